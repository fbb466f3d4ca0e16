"""Means and sums over longer periods: seasons, years and decades, or a window that rolls."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.edges import slice_edges
from geosph.conventions.periods import Periods, Windows
from geosph.conventions.seasons import PERIOD
from geosph.core.network import Status
from geosph.core.sphere import Array
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.climate.operators import OverTime, as_indexer, is_fitted
from geosph.reconstruction.climate.sums import group_sums, window_sums
from geosph.reconstruction.fields.averaging import from_sum, summable
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.variance import Variance
from geosph.transformations import UNBOUNDED


class Aggregated(OverTime):
    """`how` is "mean" or "sum". A period is NaN unless fitted slices cover `min_coverage` of it."""

    min_coverage: float
    how: str

    @property
    @abstractmethod
    def periods(self) -> Periods | Windows: ...

    @property
    @abstractmethod
    def _entries(self) -> tuple[dict[Any, Any], xr.Variable]:
        """The source's slices that the wanted periods need, and the length of each, or 0."""

    @abstractmethod
    def _sums(self, values: xr.Variable) -> xr.Variable:
        """From those slices to the wanted periods."""

    @property
    @abstractmethod
    def _time_attrs(self) -> dict[str, Any]:
        """What its time axis says of the periods."""

    @property
    @abstractmethod
    def _period_of_slices(self) -> Array: ...

    @property
    def count(self) -> int:
        return len(self.periods.labels)

    @property
    def _covered(self) -> str:
        return f", with at least {self.min_coverage:.0%} covered" if self.min_coverage < 1 else ""

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity.over_time(self.dim, self.how)

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.source.limits
        return (low, high) if self.how == "mean" else (0, np.inf) if low >= 0 else UNBOUNDED

    @property
    def least_measurable(self) -> float:
        """That of a mean is the one report of its period."""
        slices = self.periods.expected.mean() / self.periods.lengths.mean() if self.how == "mean" else 1
        return self.source.least_measurable / max(slices, 1)

    @cached_property
    def slices(self) -> xr.DataArray:
        source = self.source.slices
        status = xr.where(self._is_complete, np.int8(Status.OK), np.int8(Status.TOO_FEW_REPORTS))
        attrs = {
            key: value
            for key, value in self.axis.attrs.items()
            if key in ("standard_name", "long_name", "axis", "comment")
        }
        labels = xr.Variable(self.dim, self.periods.labels[self._wanted], attrs | self._time_attrs)
        coords = source.drop_vars([name for name, own in source.coords.items() if self.dim in own.dims]).coords
        slices = xr.DataArray(status, name=source.name).assign_coords(coords).assign_coords({self.dim: labels})
        return slices.assign_attrs(source.attrs).isel(self._single, drop=self.dropped)

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        edges = xr.Variable((self.dim, "bnds"), self.periods.edges[self._wanted])
        return {} if self.dropped else {f"{self.dim}_bnds": edges.isel(self._single)}

    def passed_on(self, request: Request) -> Request:
        """Medians do not add up to a total. Nor may normals be left out: a leap year weights them differently."""
        is_total = self.how == "sum" and request.statistic in ("auto", "median")
        part = "all" if request.part == "changes" else request.part
        return request.but(part=part, statistic="mean" if is_total else request.statistic)

    def applied(self, values: Formula) -> Formula:
        return self._mean(values) * self._number

    def values(self, request: Request) -> Formula:
        quantity = self.source.quantity
        return from_sum(quantity, self.applied(summable(quantity, self.source.values(self.passed_on(request)))))

    def mean(self, request: Request, weights: Formula, dims: Sequence[Any]) -> Formula:
        if self.dim in weights.sizes or self.source.quantity.kind is Kind.DIRECTION:
            return super().mean(request, weights, dims)
        return self.applied(self.source.mean(self.passed_on(request), weights, dims))

    def reach(self, target: Target, distance_km: float) -> Formula:
        return self._mean(self.source.reach(target, distance_km))

    def variance(self, request: Request) -> Variance:
        return self.source.variance(request).averaged(self._mean).scaled(self._number)

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        return self.source.mean_variance(request, self._for_source(weights)).averaged(self._mean).scaled(self._number)

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        return Field.chance_above(self, request, threshold)

    @property
    def _wanted(self) -> Array:
        return np.arange(self.count) if self.picked is None else np.ravel(self.picked)

    @property
    def _single(self) -> dict[Any, int]:
        return {self.dim: 0} if self.picked is not None and not self.picked.ndim else {}

    @cached_property
    def _status(self) -> xr.Variable:
        return self.source.slices.variable.isel(self._entries[0])

    @cached_property
    def _weights(self) -> xr.Variable:
        lengths = self._entries[1]
        return is_fitted(self._status) * (lengths if self.how == "mean" else 1.0 * (lengths > 0))

    @cached_property
    def _is_complete(self) -> xr.Variable:
        fitted = self._sums(is_fitted(self._status) * self._entries[1])
        expected = xr.Variable(self.dim, self.periods.expected[self._wanted])
        return (fitted > 0) & (fitted >= expected * self.min_coverage * (1 - 1e-9))

    @cached_property
    def _total_weight(self) -> Formula:
        return Formula.of(self._sums(self._weights)).where(self._is_complete)

    @property
    def _number(self) -> Any:
        """What takes the mean to the result."""
        return 1 if self.how == "mean" else self._total_weight.isel(self._single)

    def _mean(self, values: Formula) -> Formula:
        weights = Formula.of(self._weights)
        weighted = (values.isel(self._entries[0]) * weights).where(weights > 0, 0).lazy(self._status)
        return (Formula.of(self._sums(weighted)) / self._total_weight).isel(self._single)

    def _for_source(self, weights: Formula) -> Formula:
        """Weights on the target that change from period to period, for each slice of the source."""
        if self.dim not in weights.sizes:
            return weights
        position = np.zeros(self.count, int)
        position[self._wanted] = np.arange(len(self._wanted))
        return weights.isel({self.dim: position[self._period_of_slices]})


@dataclass(frozen=True, eq=False)
class Resampled(Aggregated, kind="resampled"):
    freq: str
    min_coverage: float
    how: str

    @cached_property
    def periods(self) -> Periods:
        return Periods.of(slice_edges(self.axis, self.source.bounds, self.source.extents), self.freq)

    @property
    def description(self) -> str:
        return f"{self.how} over periods of {self.freq}{self._covered}"

    @cached_property
    def _members(self) -> tuple[Array, Array, Array]:
        return self.periods.members(self._wanted)

    @property
    def _entries(self) -> tuple[dict[Any, Any], xr.Variable]:
        rows, _, lengths = self._members
        return {self.dim: as_indexer(rows)}, xr.Variable(self.dim, lengths)

    def _sums(self, values: xr.Variable) -> xr.Variable:
        return group_sums(values, self.dim, self._members[1])

    @property
    def _time_attrs(self) -> dict[str, Any]:
        return {PERIOD: self.periods.name} if self.periods.name else {}

    @property
    def _period_of_slices(self) -> Array:
        return self.periods.of_slices


@dataclass(frozen=True, eq=False)
class Rolled(Aggregated, kind="rolled"):
    """Each slice stands for the `size` that end with it. The source's slices are evaluated once."""

    size: int
    min_coverage: float
    how: str

    @cached_property
    def periods(self) -> Windows:
        edges = slice_edges(self.axis, self.source.bounds, self.source.extents)
        return Windows.of(edges, self.axis.values, self.size)

    @property
    def description(self) -> str:
        return f"{self.how} over the last {self.size} slices{self._covered}"

    @cached_property
    def _rows(self) -> Array:
        members = self.periods.members[self._wanted]
        return np.unique(members[members >= 0])

    @property
    def _entries(self) -> tuple[dict[Any, Any], xr.Variable]:
        return {self.dim: as_indexer(self._rows)}, xr.Variable(self.dim, self.periods.lengths[self._rows])

    def _sums(self, values: xr.Variable) -> xr.Variable:
        members = self.periods.members[self._wanted]
        return window_sums(values, self.dim, np.where(members >= 0, self._rows.searchsorted(members), -1))

    @property
    def _time_attrs(self) -> dict[str, Any]:
        is_monthly = self.source.slices[self.dim].attrs.get(PERIOD) == "month"
        return {PERIOD: f"{self.size} months to here" if self.size > 1 else "month"} if is_monthly else {}

    @property
    def _period_of_slices(self) -> Array:
        return np.arange(self.count)
