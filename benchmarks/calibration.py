"""Whether error bars and probabilities hold, on reports of your own.

Usage: python benchmarks/calibration.py intervals FILE VARIABLE     a monthly, worldwide series, fitted with a history
       python benchmarks/calibration.py chances FILE VARIABLE THRESHOLD [TRANSFORM]
"""

import sys
import warnings
from itertools import pairwise

import numpy as np

import geosph


def intervals(obs, variable):
    """The share of withheld reports inside the 95% interval. Summer is May to October in the north."""
    inside = geosph.cross_validate(obs, variable, history=True, max_slices=36).inside
    summer = inside.time.dt.month.isin(range(5, 11)) == (inside.lat > 0)
    for zone, (low, high) in zip(
        ("Tropics", "Mid-latitudes", "High latitudes"), pairwise([0, 23.5, 60, 91]), strict=True
    ):
        own = inside.where((abs(inside.lat) >= low) & (abs(inside.lat) < high))
        print(f"| {zone} | {float(own.where(summer).mean()):.1%} | {float(own.where(~summer).mean()):.1%} |")


def chances(obs, variable, threshold, transform=None):
    """At a quarter of the stations in turn, in up to 300 slices."""
    obs = obs.isel(time=slice(None, None, 1 + obs.sizes["time"] // 300))
    obs[variable] = obs[variable].clip(min=0) if transform else obs[variable]
    fold, pairs = np.random.default_rng(0).permutation(obs.sizes["station"]) % 4, []
    for k in range(4):
        fitted, test = (
            geosph.fit(obs.isel(station=fold != k), variable, transform=transform),
            obs.isel(station=fold == k),
        )
        chance = fitted.exceedance(float(threshold)).at(lat=test.lat, lon=test.lon)[variable]
        pairs.append([chance.values.ravel(), test[variable].values.ravel()])
    chance, report = (both := np.hstack(pairs))[:, np.isfinite(both).all(axis=0)]
    for low, high in pairwise([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.001]):
        if (own := (chance >= low) & (chance < high)).any():
            passed = (report[own] > float(threshold)).mean()
            print(f"| {low:.0%} to {high:.0%} | {own.sum():,} | {chance[own].mean():.1%} | {passed:.1%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    case, path, *rest = sys.argv[1:]
    {"intervals": intervals, "chances": chances}[case](geosph.open_observations(path), *rest)
