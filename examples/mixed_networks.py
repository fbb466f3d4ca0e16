"""
Cheap sensors beside official stations
======================================

Made-up hourly temperatures at 30 official stations and 200 sensors, which read too high, and most so in the sun.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import geosph

rng = np.random.default_rng(0)
lat, lon = rng.uniform(51, 53, 230), rng.uniform(11.5, 15, 230)
source = np.where(np.arange(230) < 30, "official", "sensor")
time = xr.date_range("2024-07-01", periods=48, freq="h")
sun = np.maximum(-np.cos(2 * np.pi * time.hour.values / 24), 0)[:, None]

truth = 16 + 8 * sun + np.sin(2 * lat + np.arange(48)[:, None] / 9) * np.cos(lon)
true_offset = 0.5 + 1.5 * sun
tas = truth + np.where(
    source == "sensor", true_offset + rng.normal(0, 0.7, truth.shape), rng.normal(0, 0.2, truth.shape)
)
stations = {"lat": ("station", lat), "lon": ("station", lon), "source": ("station", source)}
obs = xr.Dataset({"tas": (("time", "station"), tas, {"units": "degC"})}, {"time": time, **stations})

fitted = geosph.fit(obs, "tas", networks=geosph.Networks("source", reference="official")).compute()
print(fitted.networks.round(2))

# %%
# What was taken off the sensors in each hour, beside what they were made to have.

lasting = fitted.networks.loc["sensor"]
figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
hours = np.arange(48)
ax.axhspan(*(lasting.offset + np.array([-1.96, 1.96]) * lasting.offset_std), color="0.88", label="lasting part, 95%")
ax.plot(hours, true_offset, color="0.3", linewidth=1, label="true offset")
ax.plot(hours, fitted.stations["offset"].isel(station=-1), "o", color="C3", markersize=3.5, label="learned")
ax.set(title="Offset of made-up sensors", xlabel="hours from 1 July, 00:00", ylabel="K", ylim=(0, 2.8))
ax.set_xticks(range(0, 49, 12))
ax.legend(frameon=False, ncols=3, loc="upper center")
figure.savefig("offsets.png", dpi=90)
