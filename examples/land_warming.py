"""
Warming over land, from your own file
=====================================

The picture in the README: a year's anomaly and the yearly curve, from raw monthly temperatures ``tas``.

Usage: ``python examples/land_warming.py FILE [CREDIT]``
"""

import sys

import cartopy.crs as ccrs
import matplotlib.pyplot as plt

import geosph

path, *credit = sys.argv[1:]
obs = geosph.open_observations(path).sel(time=slice("2003", "2020"))
fitted = geosph.fit(obs, "tas", history=True, breaks=True).compute()
anomalies = fitted.anomalies(("2003", "2012"))
years = anomalies.resample(time="YS").mean()

figure = plt.figure(figsize=(12, 3.7), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(1, 1))
geosph.plot_map(
    years.sel(time="2020").to_grid(1.0, mask="land"),
    ax=left.add_subplot(projection=ccrs.Robinson()),
    title="2020, against 2003–2012",
)
geosph.plot_series(
    years.area_mean(mask="land", uncertainty=True), ax=right.add_subplot(), title="All land, with its 95% band"
)
figure.supxlabel(" ".join(credit), x=0.995, ha="right", fontsize=8, color="0.35")
figure.savefig("land_warming.png", dpi=110)
