"""What runs inside dask: one task for what all slices share, and one for each block of slices."""

from dataclasses import dataclass

import numpy as np

from geosph.core.network import FIELD_ARRAYS, Fits, Network
from geosph.core.solvers.forms import DENSE_STATIONS
from geosph.core.solvers.method import Method, Solver, solve_slices
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import Array
from geosph.fitting import alerts
from geosph.fitting.block import Block, Layout
from geosph.parallel import blas_threads, room_for, warn_once

_LONG_SERIES = 64


@dataclass(frozen=True)
class Plan:
    """What the tasks of one fit are to do. `network` and its `stations` are set if all slices share one solver."""

    token: str
    layout: Layout
    array_names: tuple[str, ...]
    output_shapes: dict[str, tuple[int, ...]]  # for one slice
    method: Method
    network: Network | None
    stations: Array | None
    slices: int
    blocks: int
    gappy: bool
    said: frozenset[str]  # topics that were raised before the graph was built
    solver: Solver | None = None  # of that network, if the checks made one

    def __getstate__(self) -> dict[str, object]:
        """Another process makes the solver again, which is quicker than sending it."""
        return vars(self) | {"solver": None}


def share(plan: Plan) -> tuple[Plan, Solver | None]:
    if plan.network is None or len(plan.network) < plan.method.fewest_reports(len(plan.layout.covariates)):
        return plan, None
    with blas_threads(alone=True):
        solver = plan.solver or plan.method.solver(plan.network)
        if isinstance(solver, UnpenalisedSolver):
            solver.require_full_rank()
            if plan.gappy and plan.slices >= _LONG_SERIES:
                solver = solver.for_many_gaps()
    return plan, solver


def fit_block(shared: tuple[Plan, Solver | None], numbers: Array, *arrays: Array) -> dict[str, Array]:
    """Every output for a block of slices, shaped like `numbers` in its leading axes."""
    plan, solver = shared
    block = Block(plan.layout, numbers, dict(zip(plan.array_names, arrays, strict=True)))
    block.check()
    found = alerts.about_data(block, plan.method, whole=plan.blocks == 1)
    reports = int(block.used.sum(axis=1).max())
    # Small matrices gain nothing from BLAS threads, and lose much.
    dense = plan.method.smoothing is None or 4000 < reports <= DENSE_STATIONS
    with room_for(plan.method.work_bytes(reports)), blas_threads(alone=plan.blocks == 1 and dense):
        fits = _solve(block, plan, solver)
    mark_absurd(block, fits)
    for topic, message in (found | alerts.about_fits(fits, block, plan.method.degree)).items():
        if not plan.said & {topic, alerts.EVERY_TOPIC}:
            warn_once(plan.token, topic, message)
    outputs = outputs_for(block, fits)
    return {name: outputs[name].reshape(numbers.shape + shape) for name, shape in plan.output_shapes.items()}


def _solve(block: Block, plan: Plan, solver: Solver | None) -> Fits:
    method = plan.method
    if solver and plan.stations is not None and len(plan.stations) == len(block.ids):
        return _solve_shared(block, solver, plan.stations, block.data)
    fits = Fits.blank(block.values.shape, len(block.covariates), method.sizes)
    if solver and plan.stations is not None:
        solved = _solve_shared(block, solver, plan.stations, block.data[:, plan.stations])
        fits.put(np.arange(len(block.values)), solved, plan.stations)
        return fits
    for network, slices, stations, active in block.groups(with_gaps=method.smoothing is not None):
        if len(network) >= method.fewest_reports(len(block.covariates)):
            data = np.where(active, block.data[np.ix_(slices, stations)], np.nan)
            solved = solve_slices(method.solver(network), data, block.exact_sites(network, slices, stations, data))
            fits.put(slices, solved, stations, active)
    return fits


def _solve_shared(block: Block, solver: Solver, stations: Array, data: Array) -> Fits:
    return solve_slices(solver, data, block.exact_sites(solver.network, np.arange(len(data)), stations, data))


def mark_absurd(block: Block, fits: Fits) -> None:
    """No solver has seen those reports, unless they are exact."""
    fits.rejected |= block.absurd & ~block.exact
    fits.suspect |= block.absurd & block.exact


def outputs_for(block: Block, fits: Fits) -> dict[str, Array]:
    estimate = block.restored(fits.fitted)
    fitted = np.where(block.used, estimate, np.nan)
    exact, kept = block.exact & block.used, block.used & ~fits.rejected
    residual = np.abs(block.values - fitted)
    with np.errstate(invalid="ignore"):
        rms = np.sqrt((residual**2).sum(axis=1, where=kept) / kept.sum(axis=1))
    counts = {
        "n_reports": ~np.isnan(block.values),
        "n_used": kept,
        "n_rejected": fits.rejected,
        "n_repeated": fits.repeated,
        "n_exact": exact,
        "n_exact_missing": block.exact & ~block.used,
        "n_exact_suspect": fits.suspect,
        "n_missing_covariate": block.lacks_covariate,
    }
    return {
        **{name: getattr(fits, name) for name in FIELD_ARRAYS},
        "filled": np.where(kept, block.values, estimate),
        "repeated": fits.repeated,
        "used": np.isfinite(fitted) & kept & ~fits.repeated,
        "leave_one_out_residual": np.where(kept, fits.leave_one_out_residual, np.nan),
        "fitted": fitted,
        "exact": exact,
        "rejected": fits.rejected,
        "suspect": fits.suspect,
        "status": fits.status,
        **{name: mask.sum(axis=1, dtype=np.int32) for name, mask in counts.items()},
        "residual_rms": rms,
        "exact_miss": np.where(np.isnan(rms), np.nan, residual.max(axis=1, where=exact, initial=0)),
        "noise_std": fits.noise_std,
    }
