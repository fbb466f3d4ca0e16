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
from geosph.fitting.series import Series, set_up
from geosph.fitting.tasks import Plan
from geosph.intake.sources import source_files
from geosph.intake.stations import conform
from geosph.observations.exact import Antipodal, Exact, settle_exact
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
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    sources = source_files(obs, exact, weights, getattr(exact, "include", None))
    obs = conform(obs, [variable, *covariates, *([weights] if isinstance(weights, str) else [])])
    series = set_up(obs, variable, weights, covariates, transform)
    chooser = Chooser(series)
    if isinstance(exact, Antipodal) and exact.degree is None:  # Algorithm 1 needs the degree first
        degree = chooser.method(degree, smoothing, outliers == "auto", np.zeros(obs.sizes["station"], bool)).degree
    exact_set = settle_exact(obs, exact, series.observed, None if degree == "auto" else degree)
    series = series.with_arrays(exact=exact_set.flags)

    known = _known_block(series)
    known.check()
    method = chooser.method(degree, smoothing, outliers == "auto", exact_set.ever)
    network, stations, said = _check_ahead(series, known, method)
    chunks = graph.block_chunks(series, method)
    plan = Plan(
        token=uuid.uuid4().hex,
        layout=series.layout,
        array_names=tuple(series.arrays),
        method=method,
        network=network,
        stations=stations,
        slices=series.count,
        blocks=prod(map(len, chunks)),
        gappy=not (series.in_memory and stations is not None and known.used[:, stations].all()),
        said=said,
    )
    model = Model(variable, dict(series.observed.attrs), method, tuple(covariates), transform, exact_set.ids)
    units = [obs[name].attrs.get("units") for name in covariates]
    data = assemble(model, series.observed, graph.build(series, plan, chunks), series.arrays, units)
    return Reconstruction(data, model, sources)


def _known_block(series: Series) -> Block:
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


def _check_ahead(series: Series, known: Block, method: Method) -> tuple[Network | None, Array | None, frozenset[str]]:
    """Raise and warn now of what can be known now. Returns any shared network, its stations, and the topics raised."""
    count = len(series.layout.covariates)
    if method.smoothing is None:
        require_room(len(known.ids), method.degree, count)
    found = alerts.about_data(known, method, whole=True) if series.in_memory else {}
    if series.in_memory and not known.used.any():
        series.refuse_as_empty()
    network = stations = None
    if series.steady:
        # An exact station counts even at zero weight, and a mask that changes may yet make it exact.
        stations = np.flatnonzero(
            known.used.any(axis=0) | (known.placed[0] & (known.weights[0] == 0) & (series.arrays["exact"].ndim > 1))
        )
        network = known.network(0, stations)
        network.check_covariates()
        if series.in_memory and known.exact.any():
            known.exact_sites(network, np.arange(series.count), stations, known.data[:, stations])
        if method.smoothing is None and len(network) * method.fewest_reports(count) < 2**24:
            solver = UnpenalisedSolver(network, method.degree)
            solver.require_full_rank()
            if solver.condition > SWINGING:
                found["swing"] = alerts.swing_message(solver.condition, method.degree)
    for message in found.values():
        warn(message)
    return network, stations, frozenset(found)
