"""The slices of a block with a time scale, each fitted through the estimates at its sites.

A slice has a slot for each station. Unless the network is steady, it has further slots for places of other slices.
"""

from dataclasses import replace

import numpy as np

from geosph.core.network import FIELD_ARRAYS, Fits, Network, Status
from geosph.core.noise import Noise
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.penalised import EstimateSolver
from geosph.core.spacetime.estimates import GroupEstimates
from geosph.core.spacetime.window import Window, WindowSettings
from geosph.core.sphere import Array
from geosph.fitting.block import Block
from geosph.fitting.series import Series

_DIRECT_SITES = 2000
# All of the lingering noise counts as carried once two thirds of the sites are in a gap.
_GAPS_FOR_ALL = 1.5


def slots_of(series: Series, settings: WindowSettings) -> int:
    """The stations alone, if they stay put. Profiles that each count as a station are too many for that."""
    stations = len(series.layout.ids)
    is_steady = series.steady and stations <= 1.5 * settings.capacity
    return stations if is_steady else stations + settings.capacity


class SlottedFits:
    """Those of one block. `stations` gives the station of each of the window's sites."""

    def __init__(
        self, method: Method, settings: WindowSettings, slots: int, block: Block, window: Window, stations: Array
    ) -> None:
        self._method = method
        self._settings = settings
        self._slots = slots
        self._block = block
        self._window = window
        self._stations = stations
        self._is_steady = slots == len(block.layout.ids)
        self._numbers = method.site_kind.numbers
        self._shared_solver: EstimateSolver | None = None

        self._reports = Fits.blank(block.values.shape, len(block.covariates), method.sizes)
        self._reports.status[~block.used.any(axis=1)] = Status.UNBRIDGED
        by_component = len(block), method.components * slots
        self._fields = Fits.blank(by_component, len(block.covariates), method.sizes)
        self._used = np.zeros(by_component, bool)
        self._exact = np.zeros(by_component, bool)
        self._site = np.full((len(block), slots), -1)
        self._weights = np.ones((len(block), slots))
        self._common = np.zeros((len(block), 2))

    def add(self, first: int, estimates: GroupEstimates) -> None:
        """`first` is the window's number for the block's first slice."""
        rows = np.array(estimates.slices) - first
        # A steady network is solved whole, so that its absent stations are estimated too.
        sites = np.arange(len(self._window.points)) if self._is_steady else estimates.sites
        values, exact, weights = self._to_go_through(first, estimates, sites)
        solver = self._shared_solver or self._solver(sites, estimates.mean[0].size)
        if self._is_steady and len(sites) == len(estimates.sites):
            self._shared_solver = solver
        else:
            self._shared_solver = None
        solved = solve_slices(solver, values, exact)
        for k, i in enumerate(rows):
            slots = self._slots_of(sites, estimates, first + i)
            columns = self._numbers(slots, self._slots)
            self._fields.put(np.array([i]), solved.only(k), columns)
            self._site[i, slots] = sites
            self._weights[i, slots] = weights[k]
            self._used[i, columns] = np.isfinite(values[k] + solved.fitted[k])
            self._exact[i, columns] = exact[k]
        self._common[rows] = estimates.common
        self._reports.noise_std[rows] = Noise.of(self._method.kernel, self._window.network).level(estimates.variance)
        self._reports.status[rows] = np.where(solved.status == Status.OK, estimates.status, solved.status)

    def _solver(self, sites: Array, estimated: int) -> EstimateSolver:
        """The ordinary fit, which goes through estimates at so many of these sites."""
        method = self._method
        network = self._window.network[self._window.of_components(sites)]
        network = replace(network, weights=np.full(len(network), self._settings.weight))
        # The slices of a group share one factorisation, and with so little noise iterations would be many.
        is_small = estimated <= _DIRECT_SITES and (method.closed_form or estimated < (method.degree + 1) ** 2)
        return EstimateSolver(
            network, method.kernel, in_stations=method.in_stations, form="direct" if is_small else None
        )

    def _to_go_through(self, first: int, estimates: GroupEstimates, sites: Array) -> tuple[Array, Array, Array]:
        """At these sites: the estimates, or the reports that are marked exact; which to match; and the weights."""
        count = len(estimates.slices)
        position = np.full(len(self._window.points), -1)
        position[sites] = np.arange(len(sites))
        values = np.full((count, self._method.components * len(sites)), np.nan)
        values[:, self._numbers(position[estimates.sites], len(sites))] = estimates.mean.reshape(count, -1)
        weights = np.ones((count, len(sites)))
        weights[:, position[estimates.sites]] = estimates.weights
        exact = np.zeros(values.shape, bool)
        for k, number in enumerate(estimates.slices):
            of_slice = np.flatnonzero(estimates.reports.slice == number)
            is_marked, is_exact, data = self._judged(number - first, estimates, of_slice)
            reporting = position[estimates.reports.site[of_slice]]
            columns = self._numbers(reporting, len(sites))
            values[k, columns[is_marked]] = data[is_marked]
            exact[k, columns] = is_exact
            weights[k, reporting[is_marked[: len(reporting)]]] = self._settings.weight
        return values, exact, weights

    def _slots_of(self, sites: Array, estimates: GroupEstimates, number: int) -> Array:
        """A slice's own sites are in their stations' slots, and the others after those."""
        if self._is_steady:
            return self._stations
        reports = estimates.reports[estimates.reports.slice == number]
        slots = np.full(len(self._window.points), -1)
        slots[reports.site] = reports.station
        slots = slots[sites]
        slots[slots < 0] = len(self._block.layout.ids) + np.arange((slots < 0).sum())
        return slots

    def _judged(self, i: int, estimates: GroupEstimates, reports: Array) -> tuple[Array, Array, Array]:
        """Notes the verdicts on a slice's reports. Returns those marked exact, one for each place, and the data."""
        block = self._block
        columns = self._numbers(estimates.reports.station[reports], len(block.layout.ids))
        data = estimates.reports.values[:, reports].ravel()
        is_marked = np.broadcast_to(block.exact, block.values.shape)[i, columns]
        is_exact = is_marked
        if is_marked.any():
            is_exact = block.exact_sites(block.network(i, columns), np.array([i]), columns, data[None])[0]
        is_gross = np.tile(estimates.is_gross[reports], self._method.components)
        self._reports.rejected[i, columns] = is_gross & ~is_marked
        self._reports.suspect[i, columns] = is_gross & is_marked
        self._reports.leave_one_out_residual[i, columns] = estimates.residual[:, reports].ravel()
        return is_marked, is_exact, data

    def _carried_share(self) -> Array:
        """Of the noise at a slice's sites, what the field holds already, as it was carried into their gaps."""
        assert self._method.kernel.smoothing.time
        in_gaps = 1 - self._block.counted.sum(axis=1) / np.maximum(self._used.sum(axis=1), 1)
        return self._method.kernel.smoothing.time[2] * np.clip(_GAPS_FOR_ALL * in_gaps, 0, 1)

    def results(self, variances: Array | None = None) -> tuple[Fits, dict[str, Array]]:
        """What became of the reports; and the field, with where and how sure its sites are.

        Slices take these `variances` of the field where they are known, and otherwise those of their groups.
        """
        of_stations = self._numbers(np.arange(len(self._block.layout.ids)), self._slots)
        level = self._reports.noise_std
        if variances is not None:
            known = np.sqrt(variances) * Noise.of(self._method.kernel, self._window.network).level(1.0)
            level = np.where(np.isnan(known + level), level, known)
        noise_std = level * np.sqrt(1 - self._carried_share())
        reports = replace(self._reports, fitted=self._fields.fitted[:, of_stations], noise_std=noise_std)
        outputs = {name: getattr(self._fields, name) for name in FIELD_ARRAYS}
        outputs |= {"site_level": level, "site_used": self._used, "site_exact": self._exact}
        outputs |= {"site_weight": self._weights, "site_common": self._common}
        if not self._is_steady:
            for name, column in _columns_of(self._window.network).items():
                outputs[f"site_{name}"] = np.r_[column, np.nan][self._site]
        return reports, outputs


def _columns_of(network: Network) -> dict[str, Array]:
    covariates = {f"covariate_{k}": column for k, column in enumerate(network.covariates.T)}
    return {"lat": network.lat, "lon": network.lon, **covariates}
