"""
A warming curve with a known truth
==================================

From station reports to a warming curve, a map of the trend, and one station's record.

The reports are made up, so that the truth is known: a warming world with weather, seen by 300 of the bundled SYNOP
stations, of which the high ones open late. For real reports, start from open_observations instead.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import geosph


def made_up_reports(count=300):
    """Yearly means, and the true global mean."""
    rng, years = np.random.default_rng(0), np.arange(1941, 2021)
    synop = geosph.open_observations(geosph.sample_path("synop")).dropna("station", subset=["elevation"])
    places = synop.isel(station=geosph.core.fekete_points(lat=synop.lat, lon=synop.lon, degree=16)[:count])
    lat, lon, km = places.lat.values, places.lon.values, places.elevation.values / 1000
    sine, mean = np.sin(np.radians(lat)), 1.1 * ((years - 1941) / 79) ** 2.5 + rng.normal(0, 0.08, len(years))
    degrees = np.repeat(np.arange(13), 2 * np.arange(13) + 1)
    weather = geosph.core.evaluate(rng.normal(size=(len(years), 169)) * (degrees > 0) / (1 + degrees), lat=lat, lon=lon)
    tas = 28 - 45 * sine**2 - 6.5 * km + mean[:, None] * (1 + sine) + weather + rng.normal(0, 0.15, weather.shape)
    opens = 1925 + rng.exponential(8 + 40 * km.clip(0, 1.5))
    tas[(years[:, None] < opens) | (rng.random(tas.shape) < 0.06)] = np.nan
    attrs = {"standard_name": "air_temperature", "units": "degC"}
    coords = {"time": pd.to_datetime(years.astype(str)), **places.drop_vars("time").coords}
    return xr.Dataset({"tas": (("time", "station"), tas, attrs)}, coords), mean - mean[20:50].mean()


obs, truth = made_up_reports()
record = obs.tas.count("time").where(obs.tas[:10].count("time") == 0).idxmax().item()
obs.tas.loc["2005", record] = obs.tas.sel(station=record).mean() + 4  # a gross error

fitted = geosph.fit(obs, "tas", history=True).compute()
warming = fitted.anomalies(("1961", "1990"))
means = warming.area_mean(uncertainty=True)
geosph.write_csv(means, "warming.csv")

with warnings.catch_warnings(action="ignore", category=geosph.GeosphWarning):  # it says to use history=True
    plain = geosph.fit(obs, "tas").compute().anomalies(("1961", "1990")).area_mean()
ax = plt.subplots(figsize=(9, 4.2), layout="constrained")[1]
ax.plot(obs.time, truth, "k.", markersize=3, label="truth")
ax.plot(obs.time, plain.tas, color="C3", linewidth=0.8, label="each year on its own")
ax.plot([], [], color="C0", linewidth=1, label="history=True")
geosph.plot_series(means, ax=ax, title="The global mean from made-up reports of a growing network")
plt.savefig("warming.png", dpi=100)

trend = warming.sel(time=slice("1981", None)).trend()
geosph.plot_map(trend.to_grid(2.0, uncertainty=True), hatch=True, title="1981 to 2020").figure.savefig(
    "trend.png", dpi=90
)
geosph.plot_station(fitted, record).figure.savefig("station.png", dpi=90)
true_trend = 10 * np.polyfit(range(40), truth[40:], 1)[0]
print(f"{trend.area_mean().tas.item():.2f} K a decade since 1981; truth {true_trend:.2f}")
