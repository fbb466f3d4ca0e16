"""What the censored field costs beside a plain fit of the same reports, each from the reports to a grid."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import median_time

import geosph

SLICES = 24
REGION = (0, 30, 40, 60)


def gauges(count: int) -> xr.Dataset:
    """Showers that wet about a third of the gauges, with a tenth of the reports missing."""
    rng = np.random.default_rng(0)
    lat = rng.uniform(*REGION[2:], count)
    lon = rng.uniform(*REGION[:2], count)
    frequencies = np.geomspace(0.1, 6, 200)
    angles = rng.uniform(0, 2 * np.pi, (2, 200, 1))
    waves = np.sin(frequencies[:, None] * (np.cos(angles[0]) * lat + np.sin(angles[0]) * lon) + angles[1])
    latent = rng.normal(size=(SLICES, 200)) / frequencies**0.5 @ waves
    latent = latent / latent.std() + rng.normal(0, 0.2, latent.shape) - 0.4
    rain = (8 * np.maximum(latent, 0) ** 1.5).round(1)
    rain[rng.random(rain.shape) < 0.1] = np.nan
    coords = {"time": pd.date_range("2020", periods=SLICES), "lat": ("station", lat), "lon": ("station", lon)}
    return xr.Dataset({"precip": (("time", "station"), rain, {"units": "mm"})}, coords)


def seconds(obs: xr.Dataset, bounds: tuple[float, None] | None) -> float:
    return median_time(lambda: geosph.fit(obs, "precip", bounds=bounds).to_grid(0.2, region=REGION).compute())


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    for count in (150, 600, 2400, 9600):
        obs = gauges(count)
        censored = seconds(obs, (0, None))
        plain = seconds(obs, None)
        print(f"{count:,} gauges, {SLICES} days: {censored:.2f} s, which is {censored / plain:.1f} plain fits")
