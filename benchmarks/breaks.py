"""What breaks=True costs beside a fit with a history alone, and what it does to a real land trend.

Usage: python benchmarks/breaks.py [REPORTS VARIABLE [LAND_SERIES.csv]]

Without arguments the networks are made up. The CSV has a date and a published monthly land anomaly.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import as_dataset, cartesian, timed

import geosph


def network(stations, years, rng):
    """Central Europe, with a break in every 17 years."""
    lat, lon, shape = rng.uniform(46, 54, stations), rng.uniform(4, 16, stations), (12 * years, stations)
    vectors = rng.normal(size=(3, 400)) / np.sqrt(rng.chisquare(1, 400)) * 6371 / 1100
    waves = np.cos(cartesian(lat, lon) @ vectors + rng.uniform(0, 2 * np.pi, 400)) / np.sqrt(200)
    values = 1.4 * rng.normal(size=(shape[0], 400)) @ waves.T + rng.normal(0, 0.3, shape)
    values += ((rng.random(shape) < 1 / 204) * rng.normal(-0.25, 0.8, shape)).cumsum(axis=0)
    values[rng.random(shape) < 0.05] = np.nan
    return as_dataset(lat, lon, values).assign_coords(time=pd.date_range("1901", periods=shape[0], freq="MS"))


def compared(what, obs, variable, repeats=3):
    fits, seconds = {}, {False: [], True: []}
    for breaks in [False, True] * repeats:

        def fit(breaks=breaks):
            fits[breaks] = geosph.fit(obs, variable, history=True, breaks=breaks).compute()

        seconds[breaks].append(timed(fit))
    without, ours = np.median(seconds[False]), np.median(seconds[True])
    print(f"{what}: {ours:.1f} s, {ours / without:.2f} times a history alone; {len(fits[True].breaks):,} breaks")
    return fits


def decadal(series):
    series = series - series.groupby(series.index.month).transform("mean")
    return np.polyfit(np.arange(len(series)) / 120, series.values, 1)[0]


def main(path=None, variable=None, published=None):
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    rng = np.random.default_rng(0)
    geosph.fit(network(20, 10, rng), "f", history=True, breaks=True).compute()
    if path is None:
        for stations, years in ((40, 60), (400, 60), (400, 6), (4000, 6)):
            compared(f"{stations:,} stations for {years} years", network(stations, years, rng), "f")
        return
    for breaks, fitted in compared(path, geosph.open_observations(path), variable).items():
        land = fitted.anomalies().area_mean(mask="land")[variable].to_series()
        print(f"Land trend with breaks={breaks}: {decadal(land):.3f} a decade")
    if published:
        theirs = pd.read_csv(published, index_col=0, parse_dates=True).iloc[:, 0]
        print(f"Published: {decadal(theirs.reindex(land.index.to_period('M').to_timestamp())):.3f} a decade")


if __name__ == "__main__":
    main(*sys.argv[1:])
