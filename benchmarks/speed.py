"""Speed as ratios to peers in the same run.

Usage: python benchmarks/speed.py [single] [series] [large] [terms] [derived] [operator] [million] [first]

Every time is the median of three. A peer that works slice by slice is timed on three slices, and scaled.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import ducc0
import numpy as np
import pandas as pd
import pyshtools
from common import as_dataset, cartesian, land_network, median_time, reported, timed, uniform, weather
from scipy.interpolate import RBFInterpolator

import geosph

rng = np.random.default_rng(0)


def rbf_to_grid(lat, lon, values, **options):
    cells = cartesian(*np.meshgrid(np.arange(-89.5, 90), np.arange(-179.5, 180))).reshape(-1, 3)
    RBFInterpolator(cartesian(lat, lon), values, kernel="linear", smoothing=1e-2, **options)(cells)


def ducc(degree):
    return lambda lat, lon, values: ducc0.sht.pseudo_analysis_general(
        map=values[None],
        loc=np.radians(np.c_[90 - lat, lon % 360]),
        lmax=degree,
        spin=0,
        nthreads=0,
        maxiter=1000,
        epsilon=1e-10,
    )


def report(label, ours, peers, lat, lon, values):
    for name, peer in peers.items():
        seen = np.isfinite(some := np.resize(values, (3, len(lat))))
        each = [timed(lambda k=k, v=v, p=peer: p(lat[k], lon[k], v[k])) for k, v in zip(seen, some, strict=True)]
        theirs = np.median(each) * len(values)
        print(f"| {label} | {ours:.3g} s | {name}, {theirs:.3g} s | {theirs / ours:.3g} |", flush=True)


def unsmoothed(lat, lon, values, degree):
    return median_time(lambda: geosph.fit(as_dataset(lat, lon, values), "f", degree=degree, smoothing=0).compute())


def series():
    lat, lon = land_network(3000, rng)
    values = reported(weather(lat, lon, 120, rng), 0.15, rng)
    obs = as_dataset(lat, lon, values)
    for label, uncertainty in (
        ("120 gappy slices of 3,000 stations to 1°", False),
        ("The same with uncertainty", True),
    ):
        ours = median_time(lambda u=uncertainty: geosph.fit(obs, "f").to_grid(uncertainty=u).compute())
        report(label, ours, {"SciPy RBF": rbf_to_grid}, lat, lon, values)


def single():
    for count in (400, 7800):
        lat, lon = land_network(count, rng)
        obs = as_dataset(lat, lon, values := reported(weather(lat, lon, 1, rng), 0, rng))
        ours = median_time(lambda o=obs: geosph.fit(o, "f").to_grid().compute())
        report(f"One slice of {count:,} stations to 1°", ours, {"SciPy RBF": rbf_to_grid}, lat, lon, values)


def large():
    lat, lon = land_network(27_585, rng)
    values = reported(weather(lat, lon, 60, rng), 0.25, rng)
    ours = median_time(lambda: geosph.fit(as_dataset(lat, lon, values), "f").to_grid().compute())
    peers = {"SciPy RBF with 30 neighbours": partial(rbf_to_grid, neighbors=30)}
    report("60 gappy slices of 27,585 stations to 1°", ours, peers, lat, lon, values)


def terms():
    """What a wind, a background and a history cost, beside a plain fit of the same series."""
    lat, lon = land_network(800, rng)
    obs = as_dataset(lat, lon, reported(weather(lat, lon, 120, rng), 0.15, rng))
    obs = obs.assign(g=obs.f.copy(data=obs.f.values[::-1])).assign_coords(
        time=pd.date_range("2000", periods=120, freq="MS")
    )
    guess = geosph.fit(obs, "f", degree=10).to_grid(2.0).f.compute().chunk(time=30)
    fits = {
        "A plain fit": lambda: geosph.fit(obs, "f"),
        "A wind": lambda: geosph.fit_wind(obs, u="f", v="g"),
        "With a background": lambda: geosph.fit(obs, "f", background=guess),
        "With a history": lambda: geosph.fit(obs, "f", history=True),
    }
    seconds = {name: median_time(lambda f=fit: f().to_grid().compute()) for name, fit in fits.items()}
    for name, own in seconds.items():
        print(f"| {name} | {own:.1f} s | {own / seconds['A plain fit']:.1f} |", flush=True)


def derived():
    """An area mean's errors beside that mean, and 20 members beside a plain fit and its grid."""
    lat, lon = rng.uniform(38, 62, 500), rng.uniform(-10, 30, 500)
    months = pd.date_range("1921", periods=1200, freq="MS")
    century = as_dataset(lat, lon, reported(weather(lat, lon, 1200, rng), 0.15, rng)).assign_coords(time=months)
    region = (5, 16, 45, 55)
    fitted = geosph.fit(century, "f", history=True).compute()
    years = fitted.anomalies().resample(time="YS").mean()
    without, with_errors = (
        median_time(lambda u=errors: years.area_mean(region=region, uncertainty=u).compute())
        for errors in (False, True)
    )
    print(f"| A century of yearly means with errors | {with_errors:.1f} s | {with_errors / without:.1f} |", flush=True)
    decades = slice("2001", "2020")
    plain = median_time(lambda: geosph.fit(century.sel(time=decades), "f").to_grid(0.5, region=region).compute())
    members = median_time(lambda: fitted.sel(time=decades).sample(20, seed=0).to_grid(0.5, region=region).compute())
    print(f"| 20 members of 240 months | {members:.1f} s | {members / plain:.1f} |", flush=True)


def first():
    """The README's example as a whole process, before and after the loops are compiled."""
    readme = Path(__file__).parent.parent.joinpath("README.md").read_text("utf-8")
    command, times = [sys.executable, "-c", readme.split("```python")[1].split("```")[0]], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            run = partial(subprocess.run, command, cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True)
            times.append((timed(run), timed(run)))
    print("The first process after installing: {:.1f} s; later ones: {:.1f} s".format(*np.median(times, axis=0)))


def operator():
    lat, lon = uniform(5000, rng)
    peers = {"ducc0": ducc(30), "pyshtools": lambda lat, lon, f: pyshtools.expand.SHExpandLSQ(f, lat, lon, 30)}
    for gaps in (0, 0.1):
        values = reported(np.zeros((1000, 5000)), gaps, rng)
        report(f"Degree 30, 1,000 slices, {gaps:.0%} gaps", unsmoothed(lat, lon, values, 30), peers, lat, lon, values)


def million():
    (lat, lon), values = uniform(10**6, rng), rng.normal(size=(1, 10**6))
    report("A million points, degree 60", unsmoothed(lat, lon, values, 60), {"ducc0": ducc(60)}, lat, lon, values)


if __name__ == "__main__":
    warnings.simplefilter("ignore", geosph.GeosphWarning)
    cases = {case.__name__: case for case in (single, series, large, terms, derived, operator, million, first)}
    for name in sys.argv[1:] or cases:
        cases[name]()
