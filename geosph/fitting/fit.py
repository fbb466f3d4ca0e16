"""`fit`."""

import uuid
from collections.abc import Sequence
from math import prod
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.network import Network
from geosph.core.solvers.method import Method
from geosph.core.solvers.unpenalised import SWINGING, UnpenalisedSolver, require_room
from geosph.core.sphere import Array
from geosph.errors import GeosphError, warn
from geosph.fitting import alerts, graph
from geosph.fitting.block import Block
from geosph.fitting.choosing import Chooser, Degree, SmoothingOption, check_options
from geosph.fitting.problem import Inputs, Problem, set_up
from geosph.fitting.tasks import Job
from geosph.observations.conforming import conform, source_files
from geosph.observations.exact import Antipodal, Exact, exact_flags
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.schema import Model, assemble
from geosph.transformations import TRANSFORMS, Transform


def fit(
    obs: xr.Dataset,
    variable: str,
    *,
    exact: Exact | None = None,
    degree: Degree = "auto",
    smoothing: SmoothingOption = "auto",
    weights: str | ArrayLike | None = None,
    covariates: Sequence[str] = (),
    outliers: Literal["auto", "keep"] = "auto",
    transform: Transform = None,
) -> Reconstruction:
    """Fit a spherical polynomial p to each slice of a variable, lazily.

        minimise  Σ w_i (p(x_i) + h_iᵀβ − f_i)² + λ Σ c_lm²/s_lm,  with equality at the exact stations

    Whatever is "auto" is chosen now, from a few slices. The fits themselves are dask tasks.

    Parameters
    ----------
    obs
        From `open_observations`, or any Dataset with lat and lon along a station dimension. Every other
        dimension is sliced like time.
    exact
        Station ids, the `Path` of a file of ids, a boolean array over station or (time, station),
        `Fekete(m)` or `Antipodal()`. None uses the Dataset's variable `exact`, if it has one.
    degree
        Degree r resolves features down to 20,000/r km.
    smoothing
        "auto" tunes the penalty. 0 is the paper's operator: no penalty, no screening. A positive number
        is λ, the ratio of noise to field variance. Another fit's `smoothing` repeats its choice.
    weights
        A variable's name or an array: inverse noise variances, up to a factor. 0 leaves a report out.
    covariates
        Per-station variables h, such as "elevation", fitted along with p.
    outliers
        "auto" rejects reports that their neighbours contradict; "keep" uses them all.
    transform
        "sqrt" or "log" fits the transformed values, so that the field is never negative.

    Examples
    --------
    >>> import geosph
    >>> obs = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(obs, "z500", exact=["89009"])
    >>> round(fitted.at(lat=-90, lon=0)["z500"].values.item(), 2)
    4959.9
    """
    check_options(degree, smoothing, outliers)
    if transform is not None and transform not in TRANSFORMS:
        raise GeosphError(f"transform must be 'sqrt', 'log' or None, not {transform!r}.")
    obs = conform(obs)
    problem = set_up(
        obs, variable, weights, [covariates] if isinstance(covariates, str) else list(covariates), transform
    )
    chooser = Chooser(problem)
    nobody = np.zeros(obs.sizes["station"], bool)
    if isinstance(exact, Antipodal) and exact.degree is None:  # Algorithm 1 needs the degree first
        degree = chooser.method(degree, smoothing, outliers == "auto", nobody).degree
    flags = exact_flags(obs, exact, problem.observed, None if degree == "auto" else degree)
    ever_exact = flags.any([dim for dim in flags.dims if dim != "station"]).values
    problem = problem.with_exact(flags)

    known = _known_block(problem)
    known.check()
    method = chooser.method(degree, smoothing, outliers == "auto", ever_exact)
    network, stations, said = _check_ahead(problem, known, method)
    chunks = graph.block_chunks(problem, method)
    gappy = not (problem.in_memory and stations is not None and known.used[:, stations].all())
    job = Job(
        uuid.uuid4().hex, problem.names, method, network, stations, problem.count, prod(map(len, chunks)), gappy, said
    )

    packed = "station_id" in obs.coords and obs["station_id"].ndim > 1 and flags.dims == obs["station_id"].dims
    exact_ids = np.unique(obs["station_id"].values[flags.values]) if packed else problem.names.ids[ever_exact]
    model = Model(
        variable, dict(problem.observed.attrs), method, problem.names.covariates, transform, tuple(map(str, exact_ids))
    )
    given, outputs = problem.inputs, graph.build(problem, job, chunks)
    data = assemble(model, problem.observed, outputs, given.lat, given.lon, given.weights, given.covariates)
    return Reconstruction(data, model, source_files(obs))


def _known_block(problem: Problem) -> Block:
    """All the data if they are in memory. Otherwise one slice in which every station with a position reports."""
    if problem.in_memory:
        return problem.names.block(np.arange(problem.count), problem.inputs)
    given, stations = problem.inputs, len(problem.names.ids)

    def known(array: Array, otherwise: float) -> Array:
        return array if array.ndim == 1 else np.full(stations, otherwise)

    lat, lon, weights = known(given.lat, np.nan), known(given.lon, np.nan), known(given.weights, 1)
    values = np.where(np.isnan(lat + lon + weights), np.nan, 1.0)
    covariates = tuple(known(covariate, 1) for covariate in given.covariates)
    inputs = Inputs(values, known(given.exact, False), lat, lon, weights, known(given.elevation, np.nan), covariates)
    return problem.names.block(np.zeros(1, int), inputs, labelled=False)


def _check_ahead(problem: Problem, known: Block, method: Method) -> tuple[Network | None, Array | None, frozenset[str]]:
    """Raise and warn now of what can be known now. Returns any shared network, its stations, and the topics raised."""
    count = len(problem.names.covariates)
    if method.smoothing is None:
        require_room(len(known.ids), method.degree, count)
    found = alerts.about_data(known, method, whole=True) if problem.in_memory else {}
    if problem.in_memory and not known.used.any():
        problem.refuse_as_empty()
    network = stations = None
    if problem.steady:
        # An exact station counts even at zero weight, and a mask that changes may yet make it exact.
        stations = np.flatnonzero(
            known.used.any(axis=0) | (known.placed[0] & (known.weights[0] == 0) & (problem.inputs.exact.ndim > 1))
        )
        network = known.network(0, stations)
        network.check_covariates()
        if problem.in_memory and known.exact.any():
            known.exact_sites(network, np.arange(problem.count), stations, known.data[:, stations])
        if method.smoothing is None and len(network) * method.fewest_reports(count) < 2**24:
            solver = UnpenalisedSolver(network, method.degree)
            solver.require_full_rank()
            if solver.condition > SWINGING:
                found["swing"] = alerts.swing_message(solver.condition, method.degree)
    for message in found.values():
        warn(message)
    return network, stations, frozenset(found)
