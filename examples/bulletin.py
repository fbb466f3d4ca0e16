"""
A monthly bulletin
==================

New monthly temperatures ``tas`` join a saved record, and one figure says where the month stands.

Usage: ``python examples/bulletin.py RECORD NEW_REPORTS [WEST,EAST,SOUTH,NORTH [FIRST/LAST [CREDIT]]]``
"""

import sys

import cartopy.crs as ccrs
import matplotlib.pyplot as plt

import geosph

defaults = ["record.nc", "july.nc", "-12,32,35,62", "1991/2020", ""]
path, new, box, years, credit = [*sys.argv[1:], *defaults[len(sys.argv) - 1 :]]
west, east, south, north = region = tuple(map(float, box.split(",")))
baseline = years.split("/")

record = geosph.load_reconstruction(path).extend(geosph.open_observations(new), replace=True)
record.save(path)

anomalies = record.anomalies(baseline)
ranking = anomalies.ranking(region=region, mask="land")
ranking.to_csv("ranking.csv")

figure = plt.figure(figsize=(11, 8), layout="constrained")
maps, series = figure.subfigures(2, 1, height_ratios=(3, 2))
projection = ccrs.LambertAzimuthalEqualArea((west + east) / 2, (south + north) / 2)
for number, field in enumerate((anomalies, record.percentiles(baseline)), 1):
    grid = field.isel(time=-1).to_grid((east - west) / 200, region=region, mask="land")
    geosph.plot_map(grid, ax=maps.add_subplot(1, 2, number, projection=projection))
geosph.plot_series(
    ranking, ax=series.add_subplot(), title=f"The same month of every year, against {' to '.join(baseline)}"
)
figure.supxlabel(credit, x=0.995, ha="right", fontsize=8, color="0.35")
figure.savefig("bulletin.png", dpi=100)
