"""What the operators in time share: each is a set of weights over the slices, from least squares on the seasons.

They work on the values at the target, and so hold for any field, whatever its link or its stations. The sums over time
are taken block by block, and slices that could not be fitted are left out of them.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import or_
from typing import Any, Self

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.edges import dates_within
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Seasons
from geosph.core.network import FITTED, Status
from geosph.core.slices import spread_slices
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.reconstruction.fields.averaging import from_sum, summable
from geosph.reconstruction.fields.field import Derived, Field
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.formulas import Formula, contract
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.transformations import UNBOUNDED

# So many slices stand for the whole cycle of the seasons.
_PHASES = 89


def time_axis(source: Field, what: str) -> xr.DataArray:
    """A date within each slice, which is its label unless that lies outside it."""
    dim = time_dim(source.slices)
    if dim is None or dim not in source.slices.coords:
        raise GeosphError(f"{what} needs a series, and this field has no time axis. Fit several times together.")
    return dates_within(source.slices[dim].reset_coords(drop=True), source.bounds)


def is_fitted(status: xr.Variable) -> xr.Variable:
    return reduce(or_, (status == outcome for outcome in FITTED))


def has_reports(source: Field) -> Array:
    """For each time, whether any of its slices has enough.

    This reads lazy reports, but runs a fit only if its slices borrow.
    """

    def by_count(fit: Fit) -> Field:
        status = fit.reports["status"]
        observed = fit.reports["observed"]
        if status.chunks and not fit.borrowed_from:
            count = observed.count([dim for dim in observed.dims if dim not in status.dims]).variable.compute()
            is_few = (count < fit.method.fewest_reports(0)).set_dims(dict(status.sizes))
            status = status.copy(data=np.where(is_few, Status.TOO_FEW_REPORTS, Status.OK))
        return Fitted(replace(fit, reports=fit.reports.assign(status=status)))

    status = source.rebuilt(by_count).slices
    return is_fitted(status.variable).any([dim for dim in status.dims if dim != time_dim(status)]).values


def as_indexer(rows: Array) -> Any:
    """A slice, if the rows follow one another. dask then keeps the chunks as they are."""
    if rows.ndim == 1 and len(rows) and (np.diff(rows) == 1).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


class Regression:
    """Least squares along time on the columns of `design`, over those of the `chosen` slices that were fitted."""

    def __init__(self, source: Field, dim: Any, chosen: Array, design: Array) -> None:
        self._dim = dim
        self._chosen = {dim: as_indexer(chosen)}
        self._slices = source.slices.variable.isel(self._chosen)
        self._fitted = Formula(is_fitted, (self._slices,))
        self._design = xr.Variable((dim, "_term"), design[chosen])
        self.gram = self.sums(Formula.of(xr.Variable((dim, "_other"), design)))

    def sums(self, values: Formula) -> xr.Variable:
        """The design's columns times the values, along `_term`."""
        fitted = values.isel(self._chosen).where(self._fitted, 0)
        return contract(self._design, fitted, self._dim).lazy_sum(self._slices, self._dim)

    def of_gram(self, function: Callable[[Array], Array]) -> Formula:
        """A matrix (_term, _other) that is made from each Gram matrix."""
        return Formula(partial(_of_matrices, function), (self.gram,))


def _of_matrices(function: Callable[[Array], Array], gram: xr.Variable) -> xr.Variable:
    gram = gram.transpose(..., "_term", "_other")
    return gram.copy(data=function(gram.values))


def _inverse(gram: Array) -> Array:
    """NaN if no slice at all was fitted."""
    is_empty = (np.einsum("...ii->...i", gram) == 0).all(axis=-1)
    return np.linalg.pinv(gram, rtol=1e-10, hermitian=True) + np.where(is_empty, np.nan, 0)[..., None, None]


@dataclass(frozen=True, eq=False)
class OverTime(Derived):
    """A field with a time axis of its own. `picked` is the selection made since along that, if any."""

    picked: Array | None = field(default=None, kw_only=True)
    dropped: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def count(self) -> int:
        """Of its times, before any selection."""

    @abstractmethod
    def applied(self, values: Formula) -> Formula:
        """Its weights on anything that the source has for each slice, and that is linear in the field."""

    @cached_property
    def axis(self) -> xr.DataArray:
        return time_axis(self.source, "This")

    @property
    def dim(self) -> Any:
        return self.axis.dims[0]

    @property
    def extents(self) -> xr.Variable | None:
        return None

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        others = {dim: index for dim, index in indexers.items() if dim != self.dim}
        selected = replace(self, source=self.source.isel(others, drop))
        if self.dim not in indexers:
            return selected
        numbers = xr.Variable(self.dim, np.arange(self.count) if self.picked is None else self.picked)
        return replace(selected, picked=np.asarray(numbers.isel({self.dim: indexers[self.dim]}).values), dropped=drop)

    def coefficients(self, request: Request) -> Formula:
        return self.applied(self.source.coefficients(request))

    def coverage(self, request: Request) -> Any:
        """Where the source has values at all times."""
        covered = self.source.coverage(request)
        if self.dim not in getattr(covered, "sizes", ()):
            return covered
        return Formula.of((covered == 0).sum([self.dim]).lazy_sum(self.source.slices.variable, self.dim)) == 0


@dataclass(frozen=True, eq=False)
class InTime(OverTime):
    """`baseline` numbers the source's slices that count."""

    baseline: Array

    @property
    def count(self) -> int:
        return self.rows.size

    def outside_record(self) -> None:
        return None

    @property
    @abstractmethod
    def rows(self) -> Array:
        """The source's slices that label this field's own, before any selection."""

    @cached_property
    def seasons(self) -> Seasons:
        return Seasons.of(self.axis)

    @cached_property
    def design(self) -> Array:
        return self.seasons.weights(self.axis)

    @property
    def selection(self) -> dict[Any, Any]:
        """The source's slices that label this field's own."""
        return {self.dim: as_indexer(self.rows if self.picked is None else self.rows[self.picked])}

    @cached_property
    def slices(self) -> xr.DataArray:
        return self.source.slices.isel(self.selection, drop=self.dropped)

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.source, self.dim, self.baseline, self.design)

    @cached_property
    def season_weights(self) -> Formula:
        """For each slice of the source, what takes the baseline's sums to the mean for its season."""
        design = xr.Variable((self.dim, "_other"), self.design)
        weights = contract(design, self.regression.of_gram(_inverse), "_other")
        # A season whose every slice failed has no mean.
        missed = abs(contract(weights, self.regression.gram, "_term") - design) > 1e-6
        return weights.where(missed.sum(["_other"]) == 0)

    def seasonal_mean(self, values: Formula) -> Formula:
        """For each slice of the source, the baseline's mean for its season."""
        return contract(self.season_weights, self.regression.sums(values), "_term")

    @property
    def may_overshoot(self) -> bool:
        """Whether a smooth cycle of the seasons may leave the source's limits."""
        return self.source.limits != UNBOUNDED and bool((self.design < 0).any())

    def normal(self, values: Formula) -> Formula:
        """`seasonal_mean` of the source's own values, as the quantity needs it and within its limits.

        What a smooth cycle loses by not going below the lower limit is taken from the rest, so the total stays.
        """
        quantity = self.source.quantity
        low, high = self.source.limits
        sums = self.regression.sums(summable(quantity, values))
        mean = from_sum(quantity, contract(self.season_weights, sums, "_term"))
        if not self.may_overshoot:
            return mean
        if np.isfinite(low):
            phases = xr.Variable(
                ("_phase", "_other"), self.design[self.baseline[spread_slices(len(self.baseline), _PHASES)]]
            )
            cycle = contract(contract(phases, self.regression.of_gram(_inverse), "_other"), sums, "_term") - low
            kept = cycle.sum(["_phase"]) / np.maximum(Formula.of(np.maximum(cycle, 0)).sum(["_phase"]), 1e-300)
            mean = low + np.maximum(mean - low, 0) * np.maximum(kept, 0)
        return Formula.of(np.minimum(mean, high))

    @property
    def leverage(self) -> Formula:
        """1 / n, for a slice whose season has n slices in the baseline."""
        return contract(self.season_weights, xr.Variable((self.dim, "_term"), self.design), "_term")


class AlongSource(InTime):
    """It has a slice for each of the source's."""

    @property
    def rows(self) -> Array:
        return np.arange(self.axis.size)

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return {} if self.dropped else {name: edges.isel(self.selection) for name, edges in self.source.bounds.items()}

    @property
    def extents(self) -> xr.Variable | None:
        extents = self.source.extents
        return None if extents is None else extents.isel(self.selection)

    def reach(self, target: Target, distance_km: float) -> Formula:
        return self.source.reach(target, distance_km).isel(self.selection)
