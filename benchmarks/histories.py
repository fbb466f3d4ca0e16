"""A history's error at withheld stations over a plain fit's, its coverage and its cost, by variable and cadence.

The reports are made up, each kind with what makes it hard. Usage: histories.py [SEED] [PART OF A CASE'S NAME]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import cartesian

import geosph

STATIONS, WITHHELD = 80, 40


class World:
    """Stations in 10° by 15°. Every array is (time, station)."""

    def __init__(self, rng, freq, slices, south=42):
        self.rng = rng
        self.times = pd.date_range("1991", periods=slices, freq=freq)
        self.lat = rng.uniform(south, south + 10, STATIONS + WITHHELD)
        self.lon = rng.uniform(0, 15, STATIONS + WITHHELD)
        self.north = (self.lat - south) / 10
        self.summer = -np.cos(2 * np.pi * self.times.day_of_year.values / 365)[:, None]
        self.noon = -np.cos(2 * np.pi * (self.times.hour.values[:, None] + self.lon / 15) / 24)

    def field(self, km, memory=0.0, slices=None):
        """Of unit variance, with a Matérn covariance."""
        rng, waves = self.rng, 300
        vectors = rng.normal(size=(3, waves)) / np.sqrt(rng.chisquare(3, waves) / 3) * 6371 / km
        sizes = rng.normal(size=(slices or len(self.times), waves))
        for t in range(1, len(sizes)):
            sizes[t] = memory * sizes[t - 1] + np.sqrt(1 - memory**2) * sizes[t]
        phases = cartesian(self.lat, self.lon) @ vectors + rng.uniform(0, 2 * np.pi, waves)
        return sizes @ np.cos(phases).T * np.sqrt(2 / waves)

    def climate(self, km=200):
        """What lasts: a field, and each site's own part."""
        return self.field(km, slices=1) + self.rng.normal(0, 0.3, len(self.lat))

    def noise(self, size):
        return self.rng.normal(0, size, (len(self.times), len(self.lat)))


def temperature(w):
    weather = (2 - w.summer) * w.field(900, 0.3)
    return 10 + 9 * w.summer - 6 * w.north + 2 * w.climate() + weather + w.noise(0.3)


def hourly_temperature(w):
    return 8 + (4 + w.climate()) * w.noon + 2 * w.climate() + 3 * w.field(500, 0.95) + w.noise(0.5)


def showers(w):
    season = np.maximum(0, w.summer - 0.3 * w.north)
    wetness = np.maximum(0, w.field(120) + 2 * season - 1.2 + w.noise(0.15))
    return (12 * np.exp(0.2 * w.climate()) * wetness**1.5 * (season > 0)).round(1)


def hourly_rain(w):
    return (2 * np.maximum(0, w.field(150, 0.8) + 0.3 * w.noon - 1 + w.noise(0.15)) ** 1.5).round(1)


def monsoon(w):
    season = np.maximum(0, w.summer + 0.4 - 0.8 * w.north)
    return (200 * season * np.exp(0.3 * w.climate() + 0.4 * w.field(300) + w.noise(0.15))).round()


def yearly_rain(w):
    return 1500 * np.exp(-2 * w.north + 0.25 * w.climate() + 0.15 * w.field(400) + w.noise(0.05))


def snow(w):
    cold = w.north - w.summer - 0.8 + 0.3 * w.climate() + 0.4 * w.field(400, 0.97)
    return (40 * np.maximum(0, cold + w.noise(0.03))).round()


def sunshine(w):
    return ((w.noon > 0.1) * np.clip(30 + 40 * w.field(200, 0.8) + 5 * w.climate() + w.noise(8), 0, 60)).round()


def daily_sunshine(w):
    return ((12 + 4 * w.summer) * np.clip(0.4 + 0.35 * w.field(400) + 0.05 * w.climate() + w.noise(0.07), 0, 1)).round(
        1
    )


def humidity(w):
    return np.clip(82 - 14 * w.noon + 5 * w.climate() + 12 * w.field(300, 0.9) + w.noise(3), 5, 100).round()


def wind_speed(w):
    return (
        np.hypot(3 + 3 * w.field(500, 0.9), 3 * w.field(500, 0.9) + w.noise(0.7)) * np.exp(0.2 * w.climate())
    ).round(1)


def concentration(w):
    return 15 * np.exp(0.4 * w.climate(100) - 0.3 * w.summer + 0.6 * w.field(400, 0.6) + w.noise(0.2))


# The variable's name, the frequency, the number of slices, the reports, and the options of the fit.
CASES = {
    "Temperature, monthly": ("temperature", "MS", 120, temperature, {}),
    "Temperature, daily": ("temperature", "D", 730, temperature, {}),
    "Temperature, hourly": ("temperature", "h", 480, hourly_temperature, {}),
    "Rain, yearly": ("rain", "YS", 40, yearly_rain, {}),
    "Rain with a dry season, monthly": ("rain", "MS", 120, monsoon, {}),
    "Rain with a dry season, monthly, square root": ("rain", "MS", 120, monsoon, {"transform": "sqrt"}),
    "Rain with a dry season, daily": ("rain", "D", 730, showers, {}),
    "Rain with a dry season, daily, square root": ("rain", "D", 730, showers, {"transform": "sqrt"}),
    "Rain, hourly": ("rain", "h", 480, hourly_rain, {}),
    "Snow depth, daily": ("snow_depth", "D", 730, snow, {}),
    "Sunshine, daily": ("sunshine", "D", 730, daily_sunshine, {}),
    "Sunshine, hourly": ("sunshine", "h", 480, sunshine, {"bounds": (0, 60)}),
    "Relative humidity, hourly": ("humidity", "h", 480, humidity, {}),
    "Wind speed, hourly": ("wind_speed", "h", 480, wind_speed, {}),
    "Concentration, daily": ("concentration", "D", 730, concentration, {}),
    "Concentration, daily, logarithm": ("concentration", "D", 730, concentration, {"transform": "log"}),
}


def compare(rng, name, freq, slices, reports, options):
    world = World(rng, freq, slices)
    values = reports(world)
    given = np.where(rng.random(values.shape) < 0.1, np.nan, values)[:, :STATIONS]
    places = {"lat": ("station", world.lat[:STATIONS]), "lon": ("station", world.lon[:STATIONS])}
    obs = xr.Dataset({name: (("time", "station"), given)}, {"time": world.times, **places})
    errors, seconds = [], []
    for history in (False, True):
        start = time.perf_counter()
        fitted = geosph.fit(obs, name, history=history, **options).compute()
        seconds.append(time.perf_counter() - start)
        found = fitted.at(lat=world.lat[STATIONS:], lon=world.lon[STATIONS:])[name].values
        errors.append(np.sqrt(np.mean((found - values[:, STATIONS:]) ** 2)))
    coverage = geosph.cross_validate(obs, name, history=True, max_slices=48, **options)["coverage"].item()
    return errors[1] / errors[0], coverage, seconds[1] / seconds[0]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "By its", geosph.GeosphWarning)
    seed, wanted = int(sys.argv[1]) if sys.argv[1:] else 0, "".join(sys.argv[2:])
    compare(np.random.default_rng(0), "temperature", "YS", 10, temperature, {})  # compiles
    print(
        "| Case | Error over the plain fit's | Inside the 95% interval | Time over the plain fit's |\n|---|---|---|---|"
    )
    for title, case in CASES.items():
        if wanted in title:
            ratio, coverage, cost = compare(np.random.default_rng(seed), *case)
            print(f"| {title} | {ratio:.2f} | {coverage:.0%} | {cost:.1f} |", flush=True)
