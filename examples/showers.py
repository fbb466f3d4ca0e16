"""
Showers
=======

Made-up rain at 500 gauges. The field stays at zero where it is dry.
"""

import geopandas
import numpy as np
import pandas as pd
import shapely

import geosph

rng = np.random.default_rng(1)
lat, lon = rng.uniform(47.5, 54.5, 500), rng.uniform(6, 14.5, 500)


def showers():
    cells = zip(rng.uniform(47, 55, 25), rng.uniform(5, 15, 25), rng.exponential(12, 25), strict=True)
    rain = sum(depth * np.exp(-((lat - y) ** 2 + (0.63 * (lon - x)) ** 2) / 0.25) for y, x, depth in cells)
    return np.maximum(rain * rng.lognormal(0, 0.15, len(lat)) - 1, 0).round(1)


gauges = geosph.open_observations(pd.DataFrame({"lat": lat, "lon": lon, "rain (mm)": showers()}))
rain = geosph.fit(gauges, "rain (mm)", bounds=(0, None)).compute()
geosph.plot_map(rain, title="Made-up showers").figure.savefig("rain.png", dpi=90)

# %%
# The chance that a gauge at any place would have caught more than 10 mm.

ax = geosph.plot_map(rain.exceedance(10), title="The chance of 10 mm in those showers")
ax.figure.savefig("chance.png", dpi=90)

# %%
# The mean over each of 60 districts.

seeds = shapely.multipoints(np.c_[rng.uniform(6, 14.5, 60), rng.uniform(47.5, 54.5, 60)])
cells = shapely.get_parts(shapely.voronoi_polygons(seeds)) & shapely.box(6, 47.5, 14.5, 54.5)
districts = geopandas.GeoDataFrame(geometry=cells, crs=4326)
ax = geosph.plot_map(rain.area_mean(mask=districts), polygons=districts, title="Those showers, by made-up district")
ax.figure.savefig("districts.png", dpi=90)

# %%
# One year of twenty, as a percentage of normal.

years = [pd.DataFrame({"year": y, "lat": lat, "lon": lon, "rain (mm)": 8 + showers()}) for y in range(1991, 2011)]
yearly = geosph.fit(geosph.open_observations(pd.concat(years)), "rain (mm)", bounds=(0, None))
geosph.plot_map(yearly.anomalies(relative=True).sel(time="2010")).figure.savefig("percent.png", dpi=90)
