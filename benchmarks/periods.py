"""What yearly means and members cost beside the slices and the fit that they are made of. Usage: periods.py"""

import tracemalloc
from statistics import median

import numpy as np
import pandas as pd
from common import as_dataset, land_network, reported, timed, weather

import geosph


def reports(months, stations=1000):
    rng = np.random.default_rng(0)
    lat, lon = land_network(stations, rng)
    obs = as_dataset(lat, lon, reported(weather(lat, lon, months, rng, degree=100), 0.1, rng))
    return obs.assign_coords(time=pd.date_range("1950", periods=months, freq="MS"))


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def ratio(work, beside):
    return median(timed(work) / timed(beside) for _ in range(3))


obs = reports(240)
fitted = geosph.fit(obs, "f").compute()
years = fitted.resample(time="YS").mean()
for uncertainty in (False, True):
    of_years, of_months = (own.to_grid(2, uncertainty=uncertainty).mean().compute for own in (years, fitted))
    print(f"Yearly means over their months, with uncertainty={uncertainty}: {ratio(of_years, of_months):.2f}")
member = ratio(lambda: fitted.sample(1, seed=0).compute(), lambda: geosph.fit(obs, "f").compute())
print(f"A member over a fit: {member:.2f}")
short, long = (geosph.fit(reports(months, 200), "f").resample(time="10YS").mean().to_grid(1) for months in (480, 4800))
growth = peak_megabytes(long.mean().compute) / peak_megabytes(short.mean().compute)
print(f"Memory for decades at ten times the months: {growth:.2f}")
