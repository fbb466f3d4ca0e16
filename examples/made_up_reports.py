"""
Made-up reports to try things on
================================

Thirty years of monthly temperatures at 64 of the bundled SYNOP stations, with warming, weather, gaps, a gross error and
a break. They are written to ``reports.nc``, which the tutorial and the pages on climate series read.
"""

import numpy as np
import xarray as xr

import geosph

rng, time = np.random.default_rng(0), xr.date_range("1991", "2020-12", freq="MS")
synop = geosph.open_observations(geosph.sample_path("synop")).dropna("station", subset=["elevation"])
network = synop.isel(station=geosph.core.fekete_points(lat=synop.lat, lon=synop.lon, degree=7)).drop_vars("time")
lat, lon, km = network.lat.values, network.lon.values, network.elevation.values / 1000

years, sine = np.arange(len(time))[:, None] / 12, np.sin(np.radians(lat))
climate = 28 - 45 * sine**2 - 6.5 * km - 15 * sine * np.cos(2 * np.pi * years)
warming = 0.02 * years * (1 + sine)
weather = geosph.core.evaluate(rng.normal(0, 0.6, (len(time), 16)), lat=lat, lon=lon)
tas = climate + warming + weather + rng.normal(0, 0.15, weather.shape)

tas[200:, 20] += 1.5  # a break
tas[years < rng.exponential(3, len(lat)) - 2] = np.nan  # stations that open late
tas[rng.random(tas.shape) < 0.05] = np.nan
tas[300, 10] = 99.9

attrs = {"standard_name": "air_temperature", "units": "degC"}
reports = xr.Dataset({"tas": (("time", "station"), tas.round(1), attrs)}, {"time": time, **network.coords})
reports.to_netcdf("reports.nc")
reports["tas"].count("station").drop_attrs().rename("reports").plot()
