"""Independent references and small data sets for the tests."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import lapack
from scipy.special import sph_harm_y

from geosph.core import Smoothing, evaluate
from geosph.core.covariance.prior import isotropic_variances, per_coefficient
from geosph.core.network import Network

SMOOTHING = Smoothing(penalty=0.01, kappa=3, nu=2.5, zonal=1, degree=20)


def scattered(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)


def xyz(lat, lon):
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    return np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)


def wavy(lat, lon):
    """A polynomial of degree 3 whose mean is 15."""
    x, y, z = xyz(lat, lon)
    return 15 + 10 * z + 6 * x * y + 8 * x * y * z


def scipy_basis(lat, lon, degree):
    def column(ell, m):
        value = (-1) ** m * sph_harm_y(ell, abs(m), np.radians(90 - lat), np.radians(lon))
        return np.sqrt(2 - (m == 0)) * (value.imag if m < 0 else value.real)

    return np.stack([column(ell, m) for ell in range(degree + 1) for m in range(-ell, ell + 1)], axis=1)


def dgglse(matrix, values, exact, weights=1.0, penalty=None):
    """LAPACK's constrained least squares. NaN values are left out, and a penalty is further rows."""
    seen, root = np.isfinite(values), np.sqrt(weights * np.ones(len(values)))
    rows, data = (matrix * root[:, None])[seen], (values * root)[seen]
    if penalty is not None:
        rows, data = np.vstack([rows, np.diag(np.sqrt(penalty))]), np.r_[data, 0 * penalty]
    if not (exact & seen).any():
        return np.linalg.lstsq(rows, data)[0]
    return lapack.dgglse(rows, matrix[exact & seen], data, values[exact & seen])[3]


def plain_network(lat, lon):
    return Network.at(lat, lon)


def random_field(seed, degree=60, nu=2.5):
    """A function of (lat, lon), drawn from the isotropic prior with a standard deviation of 10."""
    deviations = np.sqrt(per_coefficient(isotropic_variances(3, nu)[: degree + 1]))
    coefficients = 10 * deviations * np.random.default_rng(seed).normal(size=len(deviations))
    return lambda lat, lon: evaluate(coefficients, lat=lat, lon=lon)


def weather(slices, length=0.35, seed=0):
    """A function from (lat, lon) to (slice, place): independent fields of unit variance. `length` is an angle."""
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(0, 1 / length, (slices, 60, 3)), rng.uniform(0, 2 * np.pi, (slices, 60, 1))
    return lambda lat, lon: np.cos(waves @ np.array(xyz(lat, lon)) + phases).sum(axis=1) / np.sqrt(30)


def dataset(lat, lon, values, **station_coords):
    values = np.atleast_2d(values)
    return xr.Dataset(
        {"tas": (("time", "station"), values, {"units": "degC", "standard_name": "air_temperature"})},
        {
            "time": pd.date_range("2020-01-01", periods=len(values), freq="MS"),
            "station": [f"s{i}" for i in range(len(lat))],
            **{name: ("station", v) for name, v in {"lat": lat, "lon": lon, **station_coords}.items()},
        },
    )


def series(stations=300, slices=5, gaps=0.15, noise=0.3, seed=0):
    """Noisy reports of `wavy`, one degree warmer in each slice, with gaps that differ between slices."""
    rng, (lat, lon) = np.random.default_rng(seed), scattered(stations, seed)
    values = wavy(lat, lon) + np.arange(slices)[:, None] + noise * rng.normal(size=(slices, stations))
    return dataset(lat, lon, np.where(rng.random(values.shape) < gaps, np.nan, values))


def city(count=40, seed=0):
    """Sensors within 10 km of 48°N 11°E, and the function that they sample."""
    rng = np.random.default_rng(seed)

    def truth(lat, lon):
        return 20 + 2 * np.sin(30 * (lat - 48)) * np.cos(25 * (lon - 11))

    lat, lon = 48 + rng.uniform(-0.08, 0.08, count), 11 + rng.uniform(-0.12, 0.12, count)
    return dataset(lat, lon, truth(lat, lon) + np.arange(2)[:, None] + rng.normal(0, 0.05, (2, count))), truth


def record(times, stations=70, seed=0, rise=1.0):
    """A world that warms by `rise` over these times, seen by biased stations of which the cold ones open late."""
    rng, (lat, lon), along = (
        np.random.default_rng(seed),
        scattered(stations, seed),
        np.linspace(0, 1, len(times))[:, None],
    )
    clock = xr.DataArray(times, dims="time").dt
    season = np.cos(2 * np.pi * (clock.dayofyear.values / clock.days_in_year.values))[:, None] * xyz(lat, lon)[2]
    weather = rng.normal(0, 0.5, (len(times), 3)) @ np.array(xyz(lat, lon))
    bias = rng.normal(0, 2, stations)
    values = wavy(lat, lon) + bias - 5 * season + weather + rise * along + rng.normal(0, 0.1, weather.shape)
    complete = dataset(lat, lon, values).assign_coords(time=times)
    return complete.where(xr.DataArray((along > 0.45) | (bias > -0.5), dims=("time", "station"))), complete


def assert_cf(*paths):
    checker = Path(sys.executable).with_name("compliance-checker")
    report = subprocess.run([checker, "-t", "cf:1.10", "-c", "strict", *paths], capture_output=True, text=True)
    assert report.returncode == 0, report.stdout


def region(count, seed=0, box=(0, 20, 40, 55)):
    """Random (lat, lon) in (west, east, south, north)."""
    rng = np.random.default_rng([seed, 1])
    return rng.uniform(*box[2:], count), rng.uniform(*box[:2], count)


def dated(lat, lon, values, freq="MS", name="tas", **station_coords):
    """From 1991 on. Any other variable than `tas` has no attributes."""
    obs = dataset(lat, lon, values, **station_coords)
    obs = obs.assign_coords(time=pd.date_range("1991", periods=obs.sizes["time"], freq=freq))
    return obs if name == "tas" else obs.drop_attrs().rename(tas=name)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values)))))


def covered(found, truth, name="tas"):
    """The share of the truth that lies within the 95% interval."""
    return float((abs(found[name].values - truth) < 1.96 * found[f"{name}_std"].values).mean())
