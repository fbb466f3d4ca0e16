"""Each solver route that is taken for its speed, beside the route that would serve if it were gone.

Usage: python benchmarks/routes.py [design.csv]

The file has the columns lat and lon of a spherical design of strength 60 or more, such as one of Womersley's.
"""

import sys
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
from common import median_time, uniform, weather

from geosph import Smoothing, core
from geosph.core.covariance.kernel import Kernel
from geosph.core.network import Network
from geosph.core.paper.parity import ParitySolver
from geosph.core.solvers import forms, unpenalised
from geosph.core.solvers.method import solve_slices
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.systems import grams
from geosph.parallel import blas_threads

rng = np.random.default_rng(0)


def problem(stations, slices, gaps=0.1, nodes=None):
    lat, lon = nodes or uniform(stations, rng)
    values = weather(lat, lon, slices, rng, degree=40) + rng.normal(0, 0.5, (slices, len(lat)))
    return Network.at(lat, lon), np.where(rng.random(values.shape) < gaps, np.nan, values)


def penalised(network, values, degree, form):
    kernel = Kernel(Smoothing(penalty=0.01, kappa=3, nu=2.5, zonal=1), degree)
    solve_slices(PenalisedSolver(network, kernel, form=form), values)


def plain(network, values, degree, prepared=lambda solver: solver):
    solver = prepared(UnpenalisedSolver(network, degree))
    for block in np.array_split(values, -(-len(values) // 128)):
        solve_slices(solver, block)


@contextmanager
def replaced(module, name, value):
    before = getattr(module, name)
    setattr(module, name, value)
    yield
    setattr(module, name, before)


def compare(name, route, other):
    taken = median_time(route)
    instead = median_time(other)
    print(f"{name}: {taken:.2f} s against {instead:.2f} s, {instead / taken:.1f} times as fast", flush=True)


def compare_forms(name, stations, slices, gaps, degree, form, other):
    work = partial(penalised, *problem(stations, slices, gaps), degree)
    compare(name, partial(work, form), partial(work, other))


def compare_without(name, work, *replacement):
    compare(name, work, replaced(*replacement)(work))


if __name__ == "__main__":
    with blas_threads(alone=False):
        compare_forms("Direct, 128 complete slices of 100", 100, 128, 0, 60, "direct", "iterative")
        compare_forms("Iterative, 8 slices of 3,000", 3000, 8, 0.1, 90, "iterative", "direct")
        compare_forms("Coefficients, 4 slices of 40,000 at degree 30", 40_000, 4, 0, 30, "coefficients", "iterative")
        work = partial(penalised, *problem(3000, 16), 90, "iterative")
        compare_without("K as a matrix, 16 slices of 3,000", work, forms, "DENSE_STATIONS", 0)
        work = partial(plain, *problem(5000, 300), 30)
        compare("The hat matrix, 300 gappy slices of 5,000", partial(work, UnpenalisedSolver.for_many_gaps), work)
        work = partial(plain, *problem(150_000, 1, 0), 60)
        compare_without("Iterating on the Gram matrix, 150,000 points", work, grams, "_EVEN_DEGREE", 999)
        antipodal = core.antipodal_completion(**core.fibonacci_nodes(3000)._asdict())
        work = partial(plain, *problem(0, 100, 0, antipodal), 45)
        compare("The split by parity, 100 slices of 6,000", partial(work, ParitySolver.instead_of), work)
        for path in sys.argv[1:]:
            design = pd.read_csv(path)
            work = partial(plain, *problem(0, 1, 0, (design.lat.values, design.lon.values)), 30)
            compare_without(f"A design of {len(design):,} nodes", work, unpenalised, "is_design", lambda *_: False)
