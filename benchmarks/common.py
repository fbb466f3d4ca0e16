"""What the benchmarks share."""

import time

import numpy as np
import pandas as pd
import xarray as xr

import geosph
from geosph.core import evaluate
from geosph.core.covariance.prior import isotropic_variances, per_coefficient


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_time(work):
    """Of three runs. The first also pays for imports, and so is usually the slowest."""
    return float(np.median([timed(work) for _ in range(3)]))


def cartesian(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def uniform(count, rng):
    return np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)


def sample(name):
    return geosph.open_observations(geosph.sample_path(name))


def land_network(count, rng):
    """SYNOP positions; beyond their number, copies of them moved by some 50 km."""
    synop = sample("synop")
    chosen = np.resize(rng.permutation(synop.sizes["station"]), count)
    moved = rng.normal(0, 0.5, (2, count)) * (np.arange(count) >= synop.sizes["station"])
    return np.clip(synop.lat.values[chosen] + moved[0], -90, 90), synop.lon.values[chosen] + moved[1]


def weather(lat, lon, slices, rng, degree=200):
    """Random fields with the spectrum and the pole-to-pole profile of a monthly temperature."""
    deviations = 4 * np.sqrt(per_coefficient(isotropic_variances(4, 1.8)[: degree + 1]))
    anomalies = evaluate(deviations * rng.normal(size=(slices, len(deviations))), lat=lat, lon=lon)
    return anomalies + 40 * np.cos(np.radians(lat)) ** 2 - 12


def reported(truth, gaps, rng):
    return np.where(rng.random(truth.shape) < gaps, np.nan, truth + rng.normal(0, 0.5, truth.shape))


def as_dataset(lat, lon, values):
    coords = {"time": pd.date_range("2000", periods=len(values)), "lat": ("station", lat), "lon": ("station", lon)}
    return xr.Dataset({"f": (("time", "station"), values)}, coords)
