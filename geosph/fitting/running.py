"""From a Series to its lazy fit: the checks that can be made ahead, the plan, and the Dataset of results."""

import uuid
from collections.abc import Iterable
from math import prod

import numpy as np
import xarray as xr

from geosph.core.network import Network
from geosph.core.solvers.method import Method
from geosph.core.solvers.unpenalised import SWINGING, UnpenalisedSolver, require_room
from geosph.core.sphere import Array
from geosph.errors import GeosphError, warn
from geosph.fitting import alerts, graph
from geosph.fitting.block import Block
from geosph.fitting.outputs import assemble
from geosph.fitting.series import Series
from geosph.fitting.tasks import Plan
from geosph.parallel import blas_threads
from geosph.reconstruction.terms.surface import Surface


def fit_series(series: Series, method: Method, quiet: Iterable[str] = ()) -> tuple[xr.Dataset, Surface]:
    """The table of reports and the surface, both lazy. `quiet` are topics on which nothing is to be said."""
    known = known_block(series)
    found = _check_ahead(series, known, method)
    network, stations = _shared_network(series, known, method) if series.steady else (None, None)
    if (solver := _quick_solver(network, method)) and solver.condition > SWINGING:
        found["swing"] = alerts.swing_message(solver.condition, method.degree)
    for topic, message in found.items():
        if not {topic, alerts.EVERY_TOPIC} & set(quiet):
            warn(message)
    chunks = graph.block_chunks(series, method)
    plan = Plan(
        token=uuid.uuid4().hex,
        layout=series.layout,
        array_names=tuple(series.arrays),
        output_shapes=graph.output_shapes(series, method),
        method=method,
        network=network,
        stations=stations,
        slices=series.count,
        blocks=prod(map(len, chunks)),
        gappy=not (series.in_memory and stations is not None and known.used[:, stations].all()),
        said=frozenset((*found, *quiet)),
        solver=solver,
    )
    return assemble(series, method, graph.build(series, plan, chunks))


def known_block(series: Series) -> Block:
    """All the data if they are in memory. Otherwise one slice in which every station with a position reports."""
    if series.in_memory:
        return Block(series.layout, np.arange(series.count), series.arrays)
    stand_ins = {"exact": False, "lat": np.nan, "lon": np.nan, "elevation": np.nan}
    known = {
        name: array if array.ndim == 1 else np.full(len(series.layout.ids), stand_ins.get(name, 1.0))
        for name, array in series.arrays.items()
    }
    known["values"] = np.where(np.isnan(known["lat"] + known["lon"] + known["weight"]), np.nan, 1.0)
    return Block(series.layout, None, known)


def _check_ahead(series: Series, known: Block, method: Method) -> alerts.Alerts:
    """Refuse now what can be known now. Returns what is to be said."""
    if method.smoothing is None:
        require_room(len(series.layout.ids), method.degree, len(series.layout.covariates))
    found = alerts.about_data(known, method, whole=True) if series.in_memory else {}
    if series.in_memory and not known.used.any():
        if "background" in found:
            raise GeosphError("The background covers none of the stations. Check its area, and that it is not all NaN.")
        series.refuse_as_empty()
    return found


def _shared_network(series: Series, known: Block, method: Method) -> tuple[Network, Array]:
    """That of a series whose stations stay as they are, checked; and which stations it holds."""
    # An exact station counts even at zero weight, and a mask that changes may yet make it exact.
    may_be_exact = known.placed[0] & (known.weights[0] == 0) & (series.arrays["exact"].ndim > 1)
    # A station that never reports is still estimated, unless the paper's operator would be the slower for it.
    stations = np.flatnonzero((known.sound if method.smoothing else known.used).any(axis=0) | may_be_exact)
    network = known.network(0, stations)
    network.check_covariates()
    if series.in_memory and known.exact.any():
        known.exact_sites(network, np.arange(series.count), stations, known.data[:, stations])
    return network, stations


def _quick_solver(network: Network | None, method: Method) -> UnpenalisedSolver | None:
    """For an unpenalised fit that is so small that it can be factorised now, to tell of its rank."""
    if network is None or method.smoothing:
        return None
    if len(network) * method.fewest_reports(network.covariates.shape[1]) >= 2**24:
        return None
    with blas_threads(alone=False):  # idle BLAS threads would spin, and slow the tasks that follow
        solver = UnpenalisedSolver(network, method.degree)
    solver.require_full_rank()
    return solver
