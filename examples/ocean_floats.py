"""
Ocean floats
============

Made-up floats that surface every ten days, mapped for one day: on its own, and with a time scale.
"""

import warnings

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import geosph

REGION, FLOATS, DAYS = (55, 95, -35, -5), 200, 40
rng = np.random.default_rng(0)
waves, phases, speeds = rng.normal(0, 0.3, (2, 60)), rng.uniform(0, 7, 60), rng.normal(0, 0.03, 60)


def temperature(lat, lon, day):
    """Warm toward the equator, with eddies that change over a month."""
    angles = np.stack([lat, lon], axis=-1) @ waves + phases + np.multiply.outer(day, speeds)
    return 27 + 0.3 * lat + np.cos(angles).sum(axis=-1) / 4


day, number = np.nonzero((np.arange(DAYS)[:, None] + np.arange(FLOATS)) % 10 == 0)
drift = rng.normal(0, 0.1, (2, DAYS, FLOATS)).cumsum(axis=1)[:, day, number]
lat, lon = rng.uniform(*REGION[2:], FLOATS)[number] + drift[0], rng.uniform(*REGION[:2], FLOATS)[number] + drift[1]
profiles = pd.DataFrame({"id": number, "time": np.datetime64("2016-01-01") + day, "lat": lat, "lon": lon})
profiles["temp (degC)"] = temperature(lat, lon, day) + rng.normal(0, 0.1, len(day))
floats = geosph.open_observations(profiles, freq="exact").rename({"temp (degC)": "temperature"})

with warnings.catch_warnings(action="ignore", category=geosph.GeosphWarning):  # it points to time_scale
    fits = {"on its own": geosph.fit(floats, "temperature").isel(time=20).compute()}
fits["with a time scale"] = geosph.fit(floats, "temperature", time_scale="auto").isel(time=20).compute()

figure, axes = plt.subplots(
    1, 2, figsize=(11, 4.4), layout="constrained", subplot_kw={"projection": ccrs.PlateCarree()}
)
for (name, fitted), ax in zip(fits.items(), axes, strict=True):
    grid = fitted.to_grid(0.5, region=REGION)
    truth = temperature(*(axis.values for axis in xr.broadcast(grid["lat"], grid["lon"])), 20)
    title = f"One day {name}: error {float(((grid['temperature'] - truth) ** 2).mean()) ** 0.5:.2f} K"
    geosph.plot_map(grid, ax=ax, stations=fitted.stations, title=title, vmin=14, vmax=28)
    print(title)
figure.savefig("floats.png", dpi=130)
