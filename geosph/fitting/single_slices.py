"""Fitting each slice on its own: the size of a block, the solver that slices may share, and a block's solves."""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

import numpy as np

from geosph.core.network import FIELD_ARRAYS, Fits, Network
from geosph.core.solvers.forms import DENSE_STATIONS
from geosph.core.solvers.method import Method, Solver, solve_slices
from geosph.core.solvers.penalised import StandInSolver
from geosph.core.solvers.unpenalised import SWINGING, UnpenalisedSolver, swing_message
from geosph.core.solvers.withholding import leave_one_out
from geosph.core.sphere import Array, one_per_place
from geosph.fitting import alerts
from geosph.fitting.block import Block
from geosph.fitting.series import Series
from geosph.fitting.stand_ins import StandIns
from geosph.fitting.tasks import Fitter, Task
from geosph.internals import cpu_count
from geosph.parallel import Chunks, blas_threads, room_for, split_chunks

_REPORTS_A_TASK = 20_000
_LONG_SERIES = 64
# Smaller matrices gain nothing from BLAS threads, and lose much.
_REPORTS_FOR_THREADS = 4000
# An unpenalised fit whose matrix has fewer entries is factorised ahead, to tell of its rank.
_QUICK_ENTRIES = 2**24


@dataclass(frozen=True)
class SingleSlices(Fitter):
    """The `network` and its `columns` in a block are set if all slices share one `solver`."""

    network: Network | None = None
    columns: Array | None = None
    has_many_gaps: bool = False
    solver: Solver | None = None
    is_shared: bool = False

    def __getstate__(self) -> dict[str, object]:
        """Another process makes the solver of the checks again, which is quicker than sending it."""
        return vars(self) if self.is_shared else vars(self) | {"solver": None}

    def chunks(self, series: Series) -> Chunks:
        """The data's own, split so that tasks are modest and every core gets as many."""
        fewest, most = _slices_a_task(self.method, series.layout.sites)
        tasks = ceil(series.count / (most * cpu_count())) * cpu_count()
        room = min(most, max(fewest, ceil(series.count / tasks)))
        given = series.observed.chunks or [(size,) for size in series.observed.shape]
        return split_chunks([[size for size in sizes if size] for sizes in given[: len(series.dims)]], room)

    def checked(self, series: Series, known: Block) -> tuple[Self, alerts.Alerts]:
        method = self.method
        if series.in_memory:
            found = alerts.about_few_reports(known, method, is_whole=True)
        else:
            found = {}
        if not series.steady:
            return self, found
        network, columns = _shared_network(series, known, method)
        if series.layout.link.is_censored or method.sets > 1:  # slices have their own noise, or their own covariance
            return self, found
        solver = _quick_solver(network, method)
        if solver and solver.condition > SWINGING:
            found["swing"] = swing_message(solver.condition, method.degree)
        is_complete = series.in_memory and known.used[:, columns].all()
        has_many_gaps = not is_complete and series.count >= _LONG_SERIES
        return replace(self, network=network, columns=columns, has_many_gaps=has_many_gaps, solver=solver), found

    def shared(self) -> Self:
        network = self.network
        if network is None or len(network) < self.method.fewest_reports(network.covariates.shape[1]):
            return self
        with blas_threads(alone=True):
            solver = self.solver or self.method.solver(network)
            if isinstance(solver, UnpenalisedSolver):
                solver.require_full_rank()
                if self.has_many_gaps:
                    solver = solver.for_many_gaps()
        return replace(self, solver=solver, is_shared=True)

    def fit(self, task: Task, *, is_whole: bool) -> tuple[Fits, dict[str, Array]]:
        block = task.block
        reports = int(block.used.sum(axis=1).max())
        is_dense = self.method.smoothing is None or _REPORTS_FOR_THREADS < reports <= DENSE_STATIONS
        with room_for(self.method.work_bytes(reports)), blas_threads(alone=is_whole and is_dense):
            if task.stand_ins:
                fits = self._by_stand_ins(block, task.stand_ins)
            elif self.solver is None:
                fits = self._by_groups(block)
            else:
                fits = self._by_shared_solver(block, self.solver)
        return fits, {name: getattr(fits, name) for name in FIELD_ARRAYS}

    def _by_shared_solver(self, block: Block, solver: Solver) -> Fits:
        assert self.columns is not None
        slices = np.arange(len(block))
        has_all = len(self.columns) == block.layout.sites
        data = block.data if has_all else block.data[:, self.columns]
        solved = solve_slices(solver, data, block.exact_sites(solver.network, slices, self.columns, data))
        if has_all:
            return solved
        fits = Fits.blank(block.values.shape, len(block.covariates), self.method.sizes)
        fits.put(slices, solved, self.columns)
        return fits

    def _by_groups(self, block: Block) -> Fits:
        fits = Fits.blank(block.values.shape, len(block.covariates), self.method.sizes)
        for group in block.groups(with_gaps=self.method.smoothing is not None):
            if len(group.network) >= self.method.fewest_reports(len(block.covariates)):
                data = group.of(block.data)
                exact = block.exact_sites(group.network, group.slices, group.columns, data)
                solved = solve_slices(self.method.solver(group.network), data, exact)
                fits.put(group.slices, solved, group.columns, group.active)
        return fits

    def _by_stand_ins(self, block: Block, stand_ins: StandIns) -> Fits:
        method = self.method
        fits = Fits.blank(block.values.shape, len(block.covariates), method.sizes)
        for group in block.groups(with_gaps=True):
            data = group.of(stand_ins.values)
            has_enough = np.isfinite(data).sum(axis=1) >= method.fewest_reports(len(block.covariates))
            if not has_enough.any():
                continue
            group = group._replace(slices=group.slices[has_enough], active=group.active[has_enough])
            added_noise = np.nan_to_num(group.of(stand_ins.added_noise))
            solver = StandInSolver(group.network, method.kernel, added_noise, in_stations=method.in_stations)
            exact = block.exact_sites(group.network, group.slices, group.columns, data[has_enough])
            solved = solve_slices(solver, data[has_enough], exact)
            solved.noise_std[:] = [solver.noise.level(variance) for variance in stand_ins.variance[group.slices]]
            fits.put(group.slices, solved, group.columns, group.active)
        return fits

    def about_gaps(self, block: Block, fits: Fits, *, is_whole: bool) -> alerts.Alerts:
        return alerts.about_few_reports(block, self.method, is_whole=is_whole)

    def leave_one_out(self, task: Task, sites: Array, noise_std: float) -> tuple[Array, Array]:
        block = task.block
        if task.stand_ins:
            return task.stand_ins.predicted[0, sites] - block.data[0, sites], task.stand_ins.deviation[0, sites] ** 2
        network = block.network(0, sites)
        exact = one_per_place(network.sites.keys, block.exact[0, sites])
        error, relative_variance = leave_one_out(self.method, network, block.data[0, sites], exact)
        return error, noise_std**2 * relative_variance


def _slices_a_task(method: Method, sites: int) -> tuple[int, int]:
    """The fewest, below which setting up costs more than a further core gives back; and the most that are of use."""
    if method.smoothing is None:
        fewest = 32
        most = 128
    elif sites <= DENSE_STATIONS:
        fewest = 6
        most = max(64 * method.sets, _REPORTS_A_TASK // sites)  # only slices with the same covariance share work
    elif method.closed_form:  # a tree evaluates its kernels once for all slices, where transforms share little
        fewest = 4
        most = 32
    else:
        fewest = 1
        most = 8
    coefficients = 1 if method.in_stations else (method.degree + 1) ** 2
    return fewest, max(1, min(most, 256, 2**23 // coefficients, 2**22 // sites))


def _shared_network(series: Series, known: Block, method: Method) -> tuple[Network, Array]:
    """That of a series whose stations stay as they are, checked; and which columns it holds."""
    # An exact station counts even at zero weight, and a mask that changes may yet make it exact.
    may_be_exact = known.placed[0] & (known.weights[0] == 0) & (series.arrays["exact"].ndim > 1)
    # A station that never reports is still estimated, unless the paper's operator would be the slower for it.
    wanted = known.sound if method.smoothing else known.used
    columns = np.flatnonzero(wanted.any(axis=0) | may_be_exact)
    network = known.network(0, columns)
    network.check_covariates()
    if series.in_memory and known.exact.any():
        known.exact_sites(network, np.arange(series.count), columns, np.where(known.used, 0, np.nan)[:, columns])
    return network, columns


def _quick_solver(network: Network, method: Method) -> UnpenalisedSolver | None:
    if method.smoothing or len(network) * method.fewest_reports(network.covariates.shape[1]) >= _QUICK_ENTRIES:
        return None
    with blas_threads(alone=False):  # idle BLAS threads would spin, and slow the tasks that follow
        solver = UnpenalisedSolver(network, method.degree)
        solver.require_full_rank()
    return solver
