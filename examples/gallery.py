"""The pictures of the manual, each with the defaults. The rain and the city are made up; the rest is bundled.

Usage: python examples/gallery.py
"""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import geosph


def save(name):
    plt.savefig(name, dpi=90)
    plt.close()


def sample(name):
    return geosph.open_observations(geosph.sample_path(name))


def showers(lat, lon, rng):
    cells = zip(rng.uniform(47, 55, 25), rng.uniform(5, 15, 25), rng.exponential(12, 25), strict=True)
    rain = sum(depth * np.exp(-((lat - y) ** 2 + (0.63 * (lon - x)) ** 2) / 0.25) for y, x, depth in cells)
    return np.maximum(rain * rng.lognormal(0, 0.15, len(lat)) - 1, 0).round(1)


sondes, synop, rng = sample("radiosondes"), sample("synop"), np.random.default_rng(1)

height = geosph.fit(sondes, "z500", exact=geosph.Fekete(3)).compute()
geosph.plot_map(height, projection="north-polar", style="contours", levels=range(4900, 6000, 60))
save("polar.png")

jet = geosph.fit_wind(sondes, speed="speed250", direction="direction250").compute()
geosph.plot_map(jet, wind_style="streamlines", title="The jet streams at 250 hPa, 8 December 2008")
save("jet.png")
geosph.plot_map(jet.vorticity(), wind=jet, wind_style="barbs", region=(110, -150, 15, 65))
save("vorticity.png")
geosph.plot_map(jet.direction(), wind=jet, region=(-140, -50, 20, 70), title="250 hPa, 8 December 2008")
save("direction.png")

europe = synop.isel(station=(abs(synop.lat - 53) < 18) & (abs(synop.lon - 10) < 35))
geosph.plot_map(geosph.fit(europe, "mslp").compute(), region=(-15, 35, 38, 68))
save("pressure.png")

alps = synop.isel(station=(abs(synop.lat - 46.5) < 3) & (abs(synop.lon - 10.5) < 6))
geosph.plot_map(geosph.fit(alps, "tas", covariates=["elevation"]).compute(), stations=True, provinces=True)
save("alps.png")

gauges = pd.DataFrame({"lat": rng.uniform(47.5, 54.5, 500), "lon": rng.uniform(6, 14.5, 500)})
gauges = geosph.open_observations(gauges.assign(**{"rain (mm)": showers(gauges.lat, gauges.lon, rng)}))
rain = geosph.fit(gauges, "rain (mm)", bounds=(0, None)).compute()
geosph.plot_map(rain, title="Made-up showers")
save("rain.png")
geosph.plot_map(rain.exceedance(10), title="The chance of 10 mm in those showers")
save("chance.png")

seeds = shapely.multipoints(np.c_[rng.uniform(6, 14.5, 60), rng.uniform(47.5, 54.5, 60)])
cells = shapely.get_parts(shapely.voronoi_polygons(seeds)) & shapely.box(6, 47.5, 14.5, 54.5)
districts = geopandas.GeoDataFrame(geometry=cells, crs=4326)
geosph.plot_map(rain.area_mean(mask=districts), polygons=districts, title="Those showers, by made-up district")
save("districts.png")

lat, lon = rng.normal(38.73, 0.04, 80).clip(38.70), rng.uniform(-9.25, -9.1, 80)
plume = 3000 * np.exp(-np.hypot(lat - 38.74, 0.78 * (lon + 9.16)) / 0.008 + rng.normal(0, 0.2, 80))
sensors = geosph.open_observations(pd.DataFrame({"lat": lat, "lon": lon, "tracer (ng m-3)": plume}))
geosph.plot_map(
    geosph.fit(sensors, "tracer (ng m-3)", transform="log").compute(), stations=True, title="A made-up plume"
)
save("city.png")

ships = sample("ships")
november = geosph.fit(ships.sel(time="2000-11"), "mslp").to_grid(2.0).mslp.squeeze("time", drop=True)
australia = synop.isel(station=(abs(synop.lat + 28) < 20) & (abs(synop.lon - 145) < 35))
analysis = geosph.fit(australia, "mslp", background=november).compute()
geosph.plot_map(
    analysis.increment(), stations=True, region=(80, -150, -65, 15), title="What the stations add to the November mean"
)
save("increment.png")

marine = geosph.fit(ships, "tas").compute()
tas = marine.to_grid(2.0, mask="sea").tas
anomaly = (tas - tas.mean("time")).assign_attrs(long_name="air temperature less its yearly mean", units="K")
geosph.plot_panels(anomaly.isel(time=[0, 3, 6, 9]), center=0, title="The seasons at sea")
save("seasons.png")
geosph.write_gif(anomaly[::3], "seasons.gif", center=0)
geosph.plot_diagnostics(marine)
save("diagnostics.png")

wet = geosph.open_observations(
    pd.concat(
        pd.DataFrame(
            {"year": year, "lat": gauges.lat, "lon": gauges.lon, "rain (mm)": 8 + showers(gauges.lat, gauges.lon, rng)}
        )
        for year in range(1991, 2011)
    )
)
percent = geosph.fit(wet, "rain (mm)", bounds=(0, None)).anomalies(relative=True)
geosph.plot_map(percent.sel(time="2010"))
save("percent.png")
