"""What time_scale="auto" costs beside a plain fit of the same made-up reports, and how that grows with the slices.

Usage: python benchmarks/time_scale.py
"""

import tracemalloc
import warnings

import numpy as np
from common import as_dataset, cartesian, median_time

import geosph


def reports(stations, slices, every, drift, rng):
    vectors, phases = rng.normal(size=(3, 100)) / np.sqrt(rng.chisquare(3, 100) / 3) * 10, rng.uniform(0, 7, 100)
    steps = drift * rng.normal(size=(2, slices, stations)).cumsum(axis=1)
    lat, lon = rng.uniform(30, 60, stations) + steps[0], rng.uniform(0, 50, stations) + steps[1]
    values, sizes = np.full(lat.shape, np.nan), rng.normal(size=100)
    for t in range(slices):
        sizes, own = 0.95 * sizes + 0.31 * rng.normal(size=100), slice(t % every, None, every)
        values[t, own] = np.cos(cartesian(lat[t, own], lon[t, own]) @ vectors + phases) @ sizes / 7
    obs = as_dataset(lat[0], lon[0], values + rng.normal(0, 0.1, values.shape))
    return obs.assign_coords(lat=(obs.f.dims, lat), lon=(obs.f.dims, lon)) if drift else obs


def seconds(obs, **options):
    return median_time(lambda: geosph.fit(obs, "f", **options).compute())


def peak(obs):
    """What the work allocates, beside the reports themselves."""
    tracemalloc.start()
    geosph.fit(obs.chunk(time=100), "f", time_scale="auto").area_mean(region="auto").compute()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def main():
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    rng = np.random.default_rng(0)
    for what, stations, slices, every, drift in (
        ("60 stations, every third slice", 60, 100, 3, 0),
        ("60 stations, every third slice", 60, 1000, 3, 0),
        ("600 stations, every third slice", 600, 100, 3, 0),
        ("300 stations, complete", 300, 100, 1, 0),
        ("300 floats, every third slice", 300, 60, 3, 0.1),
    ):
        obs = reports(stations, slices, every, drift, rng)
        ours = seconds(obs, time_scale="auto")
        print(f"{what}, {slices:,} slices: {ours:.1f} s, {ours / seconds(obs):.1f} plain fits", flush=True)
    short, long = (peak(reports(200, slices, 3, 0, rng)) for slices in (300, 3000))
    print(f"Peak memory of an area mean from 3,000 slices, over that from 300: {long / short:.2f}")


if __name__ == "__main__":
    main()
