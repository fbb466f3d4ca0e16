"""Independent references and small data sets for the tests."""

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
    return Network(lat, lon, np.ones(len(lat)), np.empty((len(lat), 0)))


def random_field(seed, degree=60, nu=2.5):
    """A function of (lat, lon), drawn from the isotropic prior with a standard deviation of 10."""
    deviations = np.sqrt(per_coefficient(isotropic_variances(3, nu)[: degree + 1]))
    coefficients = 10 * deviations * np.random.default_rng(seed).normal(size=len(deviations))
    return lambda lat, lon: evaluate(coefficients, lat=lat, lon=lon)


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
