"""Means and sums over longer periods: seasons, years, decades."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.edges import slice_edges
from geosph.conventions.periods import Periods
from geosph.conventions.seasons import PERIOD
from geosph.core.network import Status
from geosph.core.sphere import Array
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.climate.operators import OverTime, as_indexer, is_fitted
from geosph.reconstruction.fields.averaging import from_sum, summable
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.variance import Variance
from geosph.transformations import UNBOUNDED


def _starts(groups: Array) -> Array:
    return np.flatnonzero(np.diff(groups, prepend=groups[:1] - 1))


def _block_sums(axis: int, block: Array, groups: Array) -> Array:
    return np.add.reduceat(block, _starts(groups.ravel()), axis=axis)


def _sums_in_chunks(data: da.Array, axis: int, groups: Array) -> tuple[da.Array, Array]:
    """Each chunk's sums, and their groups."""
    pieces = np.split(groups, np.cumsum(data.chunks[axis])[:-1])
    found = [piece[_starts(piece)] for piece in pieces]
    index = tuple(range(data.ndim))
    labels = da.from_array(groups, (data.chunks[axis],))
    sizes = {axis: tuple(map(len, found))}
    meta = np.empty((0,) * data.ndim, data.dtype)
    sums = da.blockwise(partial(_block_sums, axis), index, data, index, labels, (axis,), adjust_chunks=sizes, meta=meta)
    return sums, np.concatenate(found)


def group_sums(values: xr.Variable, dim: Any, groups: Array) -> xr.Variable:
    """Over the runs of equal `groups`. Each chunk is summed first, so a long run is never in memory as a whole."""
    axis = values.get_axis_num(dim)
    if not (values.chunks and len(groups)):
        return xr.Variable(values.dims, _block_sums(axis, values.values, groups) if len(groups) else values.values)
    sums, groups = _sums_in_chunks(values.data, axis, groups)
    starts = np.r_[_starts(groups), len(groups)]
    cuts = np.unique(starts[np.searchsorted(starts, np.cumsum([0, *sums.chunks[axis]]))])
    return xr.Variable(values.dims, _sums_in_chunks(sums.rechunk({axis: tuple(np.diff(cuts))}), axis, groups)[0])


@dataclass(frozen=True, eq=False)
class Resampled(OverTime, kind="resampled"):
    """`how` is "mean" or "sum". A period is NaN unless fitted slices cover `min_coverage` of it."""

    freq: str
    min_coverage: float
    how: str

    @cached_property
    def periods(self) -> Periods:
        return Periods.of(slice_edges(self.axis, self.source.bounds, self.source.extents), self.freq)

    @property
    def count(self) -> int:
        return len(self.periods.labels)

    @property
    def description(self) -> str:
        covered = f", with at least {self.min_coverage:.0%} covered" if self.min_coverage < 1 else ""
        return f"{self.how} over periods of {self.freq}{covered}"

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
        slices = self.axis.size / max(self.count, 1) if self.how == "mean" else 1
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
        attrs |= {PERIOD: self.periods.name} if self.periods.name else {}
        labels = xr.Variable(self.dim, self.periods.labels[self._wanted], attrs)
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
    def _entries(self) -> tuple[dict[Any, Any], Array, xr.Variable]:
        """The source's slices in the wanted periods; the number of each one's period; and its length, or 0."""
        rows, groups, lengths = self.periods.members(self._wanted)
        return {self.dim: as_indexer(rows)}, groups, xr.Variable(self.dim, lengths)

    def _sums(self, values: xr.Variable) -> xr.Variable:
        return group_sums(values, self.dim, self._entries[1])

    @cached_property
    def _status(self) -> xr.Variable:
        return self.source.slices.variable.isel(self._entries[0])

    @cached_property
    def _weights(self) -> xr.Variable:
        lengths = self._entries[2]
        return is_fitted(self._status) * (lengths if self.how == "mean" else 1.0 * (lengths > 0))

    @cached_property
    def _is_complete(self) -> xr.Variable:
        fitted = self._sums(is_fitted(self._status) * self._entries[2])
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
        return weights.isel({self.dim: position[self.periods.of_slices]})
