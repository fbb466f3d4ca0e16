"""How often the 95% intervals of means and trends hold the truth, in made-up worlds. Usage: persistence.py

Each world has 30 years of months with weather that lingers, a trend that varies in space, and stations in clusters.
"""

import numpy as np
import pandas as pd
from common import as_dataset, cartesian, uniform

import geosph

MONTHS, WORLDS = 360, 4
DECADES = (np.arange(MONTHS)[:, None] - (MONTHS - 1) / 2) / 120


def field(rng, memory):
    waves = rng.normal(size=(3, 600)) / np.sqrt(rng.chisquare(3, 600) / 3) * 6
    phases, sizes = rng.uniform(0, 2 * np.pi, 600), rng.normal(size=(MONTHS, 600))
    for t in range(1, MONTHS):
        sizes[t] = memory * sizes[t - 1] + np.sqrt(1 - memory**2) * sizes[t]
    return lambda lat, lon: sizes @ np.cos(cartesian(lat, lon) @ waves + phases).T / np.sqrt(300)


def errors(rng, history):
    """For each measure, the errors and the standard errors."""
    fast, slow, pattern, climate = (field(rng, memory) for memory in (0.4, 0.95, 1, 1))

    def slope(lat, lon):
        return 0.2 + 0.2 * pattern(lat, lon)

    def anomaly(lat, lon):
        return fast(lat, lon) + 0.3 * slow(lat, lon) + DECADES * slope(lat, lon)

    lat, lon = np.repeat(uniform(25, rng), 6, axis=1) + rng.normal(0, 3, (2, 150))
    lat = lat.clip(-89, 89)
    reports = 2 * climate(lat, lon) + anomaly(lat, lon) + rng.normal(0, 0.5, 150) + rng.normal(0, 0.2, (MONTHS, 150))
    obs = as_dataset(lat, lon, reports).assign_coords(time=pd.date_range("1991", periods=MONTHS, freq="MS"))
    anomalies = geosph.fit(obs, "f", history=history).compute().anomalies()

    places = np.array(uniform(3000, rng))
    nearest = 6371 * np.arccos((cartesian(*places) @ cartesian(lat, lon).T).max(axis=1).clip(-1, 1))
    found = {}
    for where, chosen in (("near stations", nearest < 300), ("far from them", nearest > 1500)):
        north, east = places[:, chosen][:, :150]
        truth = anomaly(north, east) - anomaly(north, east).mean(axis=0)
        for name, result, right in (
            ("Yearly anomalies", anomalies.resample(time="YS").mean(), truth.reshape(30, 12, -1).mean(axis=1)),
            ("Trends", anomalies.trend(), slope(north, east)[0]),
        ):
            at = result.at(lat=north, lon=east, uncertainty=True)
            found[f"{name} {where}"] = np.reshape([at["f"].values - right, at["f_std"].values], (2, -1))
    return found


def summary(worlds, name):
    error, spread = np.hstack([world[name] for world in worlds])
    return f"{(abs(error) < 1.96 * spread).mean():.0%}, {np.sqrt((spread**2).sum() / (error**2).sum()):.2f}"


fits = [[errors(np.random.default_rng(seed), history) for seed in range(WORLDS)] for history in (True, False)]
print("| Measure | With a history | Without |\n|---|---|---|")
for name in fits[0][0]:
    print(f"| {name} | {' | '.join(summary(worlds, name) for worlds in fits)} |")
