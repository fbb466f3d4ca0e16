"""Speed as ratios to peers in the same run.

Usage: python benchmarks/speed.py [series] [operator] [million] [single] [parity]

A peer that works slice by slice is timed on three slices, and scaled.
"""

import sys

import ducc0
import numpy as np
import pyshtools
from common import as_dataset, cartesian, land_network, reported, timed, uniform, weather
from scipy.interpolate import RBFInterpolator

import geosph
from geosph import core
from geosph.core.network import Network
from geosph.core.solvers.method import solve_slices
from geosph.core.solvers.unpenalised import UnpenalisedSolver

rng = np.random.default_rng(0)


def rbf_to_grid(lat, lon, values):
    cells = cartesian(*np.meshgrid(np.arange(-89.5, 90), np.arange(-179.5, 180))).reshape(-1, 3)
    RBFInterpolator(cartesian(lat, lon), values, kernel="linear", smoothing=1e-2)(cells)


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
        seen = np.isfinite(values[:3])
        each = [timed(lambda k=k, v=v, p=peer: p(lat[k], lon[k], v[k])) for k, v in zip(seen, values, strict=False)]
        theirs = np.median(each) * len(values)
        print(f"| {label} | {ours:.1f} s | {name}, {theirs:.3g} s | {theirs / ours:.3g} |", flush=True)


def unsmoothed(lat, lon, values, degree):
    return timed(lambda: geosph.fit(as_dataset(lat, lon, values), "f", degree=degree, smoothing=0).compute())


def series():
    lat, lon = land_network(3000, rng)
    values = reported(weather(lat, lon, 120, rng), 0.15, rng)
    obs = as_dataset(lat, lon, values)
    for label, uncertainty in (
        ("120 gappy slices of 3,000 stations to 1°", False),
        ("The same with uncertainty", True),
    ):
        ours = timed(lambda u=uncertainty: geosph.fit(obs, "f").to_grid(uncertainty=u).compute())
        report(label, ours, {"SciPy RBF": rbf_to_grid}, lat, lon, values)


def single():
    lat, lon = land_network(400, rng)
    values = reported(weather(lat, lon, 1, rng), 0, rng)
    ours = timed(lambda: geosph.fit(as_dataset(lat, lon, values), "f").to_grid().compute())
    report("One slice of 400 stations to 1°", ours, {"SciPy RBF": rbf_to_grid}, lat, lon, values)


def operator():
    lat, lon = uniform(5000, rng)
    peers = {"ducc0": ducc(30), "pyshtools": lambda lat, lon, f: pyshtools.expand.SHExpandLSQ(f, lat, lon, 30)}
    for gaps in (0, 0.1):
        values = reported(np.zeros((1000, 5000)), gaps, rng)
        report(f"Degree 30, 1,000 slices, {gaps:.0%} gaps", unsmoothed(lat, lon, values, 30), peers, lat, lon, values)


def million():
    (lat, lon), values = uniform(10**6, rng), rng.normal(size=(1, 10**6))
    report("A million points, degree 60", unsmoothed(lat, lon, values, 60), {"ducc0": ducc(60)}, lat, lon, values)


def parity():
    lat, lon = core.antipodal_completion(**core.fibonacci_nodes(3000)._asdict())
    network, values = Network(lat, lon, np.ones(6000), np.empty((6000, 0))), rng.normal(size=(100, 6000))
    exact = np.tile(np.arange(6000) % 3000 % 30 == 0, (100, 1))
    split, whole = (
        min(
            timed(lambda s=s: solve_slices(UnpenalisedSolver(network, 45, structure=s), values, exact))
            for _ in range(3)
        )
        for s in (True, False)
    )
    print(
        f"6,000 antipodal nodes, degree 45, 100 slices: {split:.2f} s by parity, {whole:.2f} s whole, "
        f"{whole / split:.1f}x"
    )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (single, series, operator, million, parity)}
    for name in sys.argv[1:] or cases:
        cases[name]()
