"""
A sparse early network
======================

A made-up ocean in which distant places move together. Forty well-observed years teach the fit of 14 early stations how.
"""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import geosph

rng = np.random.default_rng(3)
REGION = (140, 270, -25, 25)
sizes = rng.normal(size=(48, 4))


def ocean(lat, lon):
    """48 years: a tongue along the equator with a horseshoe of the other sign, and three lesser patterns."""
    east = (lon - 140) / 130
    tongue = 2.4 * east * np.exp(-((lat / 7) ** 2)) - np.exp(-(((abs(lat) - 14) / 7) ** 2) - ((east - 0.3) / 0.3) ** 2)
    lesser = [np.sin(9 * east + lat / 9), np.sin(lat / 5) * east, np.cos(14 * east) * np.exp(-((lat / 15) ** 2))]
    return sizes @ np.array([tongue, *(0.3 * pattern for pattern in lesser)])


def reports(count, years):
    lat, lon = rng.uniform(*REGION[2:], count), rng.uniform(*REGION[:2], count)
    sst = ocean(lat, lon) + rng.normal(0, 0.1, (48, count))
    coords = {"time": xr.date_range("1971", periods=48, freq="YS"), "lat": ("station", lat), "lon": ("station", lon)}
    obs = xr.Dataset({"sst": (("time", "station"), sst, {"units": "K", "long_name": "anomaly"})}, coords)
    return obs.isel(time=years)


early, late = reports(14, slice(8)), reports(400, slice(8, None))

# %%
# The sample is the grid of the later years. It holds none of the early ones.

sample = geosph.fit(late, "sst").to_grid(2.0, region=REGION)["sst"]
learned = geosph.fit(early, "sst", covariance=sample)
print(learned)

year = int(abs(sizes[:8, 0]).argmax())
plain, with_sample = (
    fit.isel(time=year).to_grid(1.0, region=REGION)["sst"] for fit in (geosph.fit(early, "sst"), learned)
)
truth = plain.copy(
    data=ocean(*(axis.values.ravel() for axis in xr.broadcast(plain.lat, plain.lon)))[year].reshape(plain.shape)
)

figure, axes = plt.subplots(3, figsize=(7, 8.4), subplot_kw={"projection": ccrs.PlateCarree(180)}, layout="constrained")
limit = float(abs(truth).max())
for ax, field, title in zip(
    axes, (truth, plain, with_sample), ("Made-up truth", "By distance", "With the sample"), strict=True
):
    error = float(np.sqrt(((field - truth) ** 2).mean()))
    mesh = ax.pcolormesh(
        field.lon, field.lat, field, cmap="RdBu_r", vmin=-limit, vmax=limit, transform=ccrs.PlateCarree()
    )
    ax.plot(early.lon, early.lat, "o", color="0.15", markersize=3.5, transform=ccrs.PlateCarree())
    ax.set_title(f"{title}: error {error:.2f} K" if error else title)
figure.colorbar(mesh, ax=axes, label="anomaly (K)", orientation="horizontal", shrink=0.6, aspect=30, pad=0.02)
figure.savefig("early_network.png", dpi=90)
