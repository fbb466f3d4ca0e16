"""What runs inside dask for a fit with a time scale: one task for each block of slices, which gets a halo of others."""

from dataclasses import dataclass, field, replace

import numpy as np

from geosph.core.network import FIELD_ARRAYS, Fits, Network, Status
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.penalised import EstimateSolver, FormName
from geosph.core.spacetime.estimates import GroupEstimates, WindowKriging
from geosph.core.spacetime.window import Window
from geosph.core.sphere import Array
from geosph.errors import counted
from geosph.fitting import alerts
from geosph.fitting.block import Block, Layout
from geosph.fitting.spacetime.choosing import Timed
from geosph.fitting.spacetime.windows import window_of
from geosph.fitting.tasks import mark_absurd, outputs_for
from geosph.parallel import blas_threads, room_for, warn_once

_DIRECT_SITES = 2000


@dataclass(frozen=True)
class WindowPlan:
    """A slice has `slots` sites: first the stations, and then, unless they are `steady`, places of other slices."""

    token: str
    layout: Layout
    array_names: tuple[str, ...]
    timed: Timed
    levels: int
    said: frozenset[str]
    output_shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)  # for one slice

    @property
    def method(self) -> Method:
        return self.timed.settings.method

    @property
    def steady(self) -> bool:
        return self.timed.steady

    @property
    def slots(self) -> int:
        return len(self.layout.ids) + (0 if self.steady else self.timed.settings.capacity)


def through(timed: Timed, network: Network, sites: int) -> EstimateSolver:
    """The ordinary fit, which goes through estimates at so many sites of this network."""
    method, network = timed.settings.method, replace(network, weights=np.full(len(network), timed.weight))
    # The slices of a group share one factorisation, and with so little noise iterations would be many.
    is_small = sites <= _DIRECT_SITES and (method.closed_form or sites < (method.degree + 1) ** 2)
    form: FormName | None = "direct" if is_small else None
    return EstimateSolver(network, method.kernel, in_stations=method.in_stations, form=form)


class _Slices:
    """The slices that a task fits at one level. Arrays are (slice, slot), or (slice, component and slot)."""

    def __init__(self, plan: WindowPlan, block: Block, window: Window, stations: Array) -> None:
        self._plan, self._block, self._window, self._stations = plan, block, window, stations
        count, covariates, self._components = len(block.values), len(block.covariates), window.components
        shape = count, self._components * plan.slots
        self.fields = Fits.blank(shape, covariates, plan.method.sizes)
        self.reports = Fits.blank(block.values.shape, covariates, plan.method.sizes)
        self.reports.status[~block.used.any(axis=1)] = Status.UNBRIDGED
        self.used, self.exact = np.zeros((2, *shape), bool)
        self._shared: EstimateSolver | None = None
        self.site, self.weights = np.full((count, plan.slots), -1), np.ones((count, plan.slots))

    def _both(self, columns: Array, width: int) -> Array:
        return (columns + width * np.arange(self._components)[:, None]).ravel()

    def add(self, first: int, borrowed: GroupEstimates) -> None:
        """`first` is the window's number for the block's first slice."""
        window, rows = self._window, np.array(borrowed.slices) - first
        # A steady network is solved whole, so that its absent stations are estimated too.
        sites = np.arange(len(window.points)) if self._plan.steady else borrowed.sites
        place = np.full(len(window.points), -1)
        place[sites] = np.arange(len(sites))
        values, exact, weights = self._estimates(first, borrowed, place)
        solver = self._shared or through(
            self._plan.timed, window.network[window.of_components(sites)], borrowed.mean[0].size
        )
        self._shared = solver if self._plan.steady and len(sites) == len(borrowed.sites) else None
        solved = solve_slices(solver, values.copy(), exact)
        for k, i in enumerate(rows):
            slots = self._slots(borrowed, sites, first + i)
            columns = self._both(slots, self._plan.slots)
            self.fields.put(np.array([i]), solved.only(k), columns)
            self.site[i, slots], self.weights[i, slots] = sites, weights[k]
            self.used[i, columns], self.exact[i, columns] = np.isfinite(values[k] + solved.fitted[k]), exact[k]
        self.reports.noise_std[rows] = np.sqrt(self._plan.method.kernel.smoothing.penalty * borrowed.variance)
        self.reports.status[rows] = np.where(solved.status == Status.OK, borrowed.status, solved.status)

    def _estimates(self, first: int, borrowed: GroupEstimates, place: Array) -> tuple[Array, Array, Array]:
        """What the fit goes through, its exact marks and its weights. `place` gives each site's column, or -1."""
        count, sites = len(borrowed.slices), place.max() + 1
        values, weights = np.full((count, self._components * sites), np.nan), np.ones((count, sites))
        values[:, self._both(place[borrowed.sites], sites)] = borrowed.mean.reshape(count, -1)
        weights[:, place[borrowed.sites]] = borrowed.weights
        exact = np.zeros(values.shape, bool)
        for k, number in enumerate(borrowed.slices):
            own = np.flatnonzero(borrowed.own.slice == number)
            is_marked, is_exact, data = self._judged(number - first, borrowed, own)
            columns = self._both(place[borrowed.own.site[own]], sites)
            values[k, columns[is_marked]], exact[k, columns] = data[is_marked], is_exact
            weights[k, place[borrowed.own.site[own[is_marked[: len(own)]]]]] = self._plan.timed.weight
        return values, exact, weights

    def _slots(self, borrowed: GroupEstimates, sites: Array, number: int) -> Array:
        """A slice's own sites are in their stations' slots, and the others after those."""
        if self._plan.steady:
            return self._stations
        own, slots = borrowed.own.slice == number, np.full(len(self._window.points), -1)
        slots[borrowed.own.site[own]] = borrowed.own.station[own]
        slots = slots[sites]
        slots[slots < 0] = len(self._block.layout.ids) + np.arange((slots < 0).sum())
        return slots

    def _judged(self, i: int, borrowed: GroupEstimates, own: Array) -> tuple[Array, Array, Array]:
        """Notes the verdicts on a slice's reports.

        Returns which are marked exact, one for each place, and their values.
        """
        block, reports, window = self._block, self.reports, self._window
        columns = self._both(borrowed.own.station[own], len(block.layout.ids))
        data, is_marked = block.data[i, columns], np.broadcast_to(block.exact, block.values.shape)[i, columns]
        is_gross, is_exact = np.tile(borrowed.is_gross[own], self._components), is_marked
        if is_marked.any():
            network = window.network[window.of_components(borrowed.own.site[own])]
            is_exact = block.exact_sites(network, np.array([i]), columns, data[None])[0]
        reports.rejected[i, columns], reports.suspect[i, columns] = is_gross & ~is_marked, is_gross & is_marked
        reports.leave_one_out_residual[i, columns] = borrowed.residual[:, own].ravel()
        return is_marked, is_exact, data

    def _carried_share(self) -> Array:
        """Of the noise at a slice's sites, what the field holds already, as it was carried into their gaps."""
        assert self._plan.method.kernel.smoothing.time
        in_gaps = 1 - self._block.used.sum(axis=1) / np.maximum(self.used.sum(axis=1), 1)
        return self._plan.method.kernel.smoothing.time[2] * np.clip(1.5 * in_gaps, 0, 1)

    def outputs(self) -> dict[str, Array]:
        block, network, reports = self._block, self._window.network, self.reports
        reports.fitted = self.fields.fitted[:, self._both(np.arange(len(block.layout.ids)), self._plan.slots)]
        mark_absurd(block, reports)
        level = reports.noise_std
        reports.noise_std = level * np.sqrt(1 - self._carried_share())
        outputs = outputs_for(block, reports) | {name: getattr(self.fields, name) for name in FIELD_ARRAYS}
        outputs |= {"site_level": level, "site_used": self.used, "site_exact": self.exact, "site_weight": self.weights}
        if not self._plan.steady:
            columns = {
                "lat": network.lat,
                "lon": network.lon,
                **{f"covariate_{k}": c for k, c in enumerate(network.covariates.T)},
            }
            outputs |= {f"site_{name}": np.r_[column, np.nan][self.site] for name, column in columns.items()}
        return outputs


def _tell(plan: WindowPlan, block: Block, fits: Fits) -> None:
    found = alerts.about_data(block, plan.method, whole=False) | alerts.about_fits(fits, block, plan.method.degree)
    found.pop("few", None)
    if len(slices := np.flatnonzero(np.isin(fits.status, (Status.UNBRIDGED, Status.TOO_FEW_REPORTS)))):
        fate = "returns to what is expected" if plan.timed.settings.expected else "is a guess, or NaN"
        found["gap"] = (
            f"At least {counted(len(slices), 'slice')}, first{block.label(slices[0])}, had too few reports within the "
            f"time scale, so the field there {fate}; see diagnostics['status']."
        )
    for topic, message in found.items():
        if topic not in plan.said:
            warn_once(plan.token, topic, message)


def _fit_level(plan: WindowPlan, numbers: Array, is_own: Array, arrays: dict[str, Array]) -> dict[str, Array]:
    whole = Block(plan.layout, numbers, arrays)
    whole.check()
    block = Block(plan.layout, numbers[is_own], {name: a if a.ndim == 1 else a[is_own] for name, a in arrays.items()})
    window, stations = window_of(
        whole, plan.timed.times[numbers // plan.levels], steady=plan.steady, spare=plan.timed.spare
    )
    borrower, slices = WindowKriging(window, plan.timed.settings), _Slices(plan, block, window, stations)
    own, size = range(int(is_own.argmax()), int(is_own.argmax() + is_own.sum())), plan.timed.settings.group
    for start in range(0, len(own), size):
        for borrowed in borrower.estimates(own[start : start + size]):
            slices.add(own.start, borrowed)
    outputs = slices.outputs()
    _tell(plan, block, slices.reports)
    return outputs


def fit_block(plan: WindowPlan, numbers: Array, is_own: Array, *arrays: Array) -> dict[str, Array]:
    """Every output for the slices that are the block's own."""
    levels = []
    with room_for(plan.method.work_bytes(plan.timed.settings.capacity)), blas_threads(alone=False):
        for index in np.ndindex(*numbers.shape[1:]):
            where = (slice(None), *index)
            named = {name: a if a.ndim == 1 else a[where] for name, a in zip(plan.array_names, arrays, strict=True)}
            levels.append(_fit_level(plan, numbers[where], is_own, named))
    slices = (int(is_own.sum()), *numbers.shape[1:])
    return {
        name: np.stack([level[name] for level in levels], axis=1).reshape(slices + shape)
        for name, shape in plan.output_shapes.items()
    }
