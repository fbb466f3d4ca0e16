"""Fields that follow from a series by least squares in time: its climatology, its anomalies and its trend.

They work on the values at the target, and so hold for any field, whatever its transform or its stations. The sums over
time are taken block by block, and slices that could not be fitted are left out of them.
"""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import xarray as xr

from geosph.core.network import Status
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.intake.roles import time_dim
from geosph.intake.seasons import PERIOD, Seasons
from geosph.reconstruction.climate.periods import climatology_bounds, one_cycle, span_of
from geosph.reconstruction.fields.field import Field, Request, Variance, contract
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.mapping import by_turns
from geosph.reconstruction.model import Model
from geosph.reconstruction.places.targets import Target
from geosph.units import derived_units

# Up to these sizes, values and the costlier variances are kept while their mean is taken, and not evaluated again.
_KEPT_BYTES, _KEPT_VARIANCE_BYTES = 2**26, 2**30
_WITH_ANOMALY_NAMES = ("air_temperature", "air_pressure", "geopotential_height", "surface_temperature")


def time_axis(source: Field, what: str) -> xr.DataArray:
    dim = time_dim(source.slices)
    if dim is None or dim not in source.slices.coords:
        raise GeosphError(f"{what} needs a series, and this field has no time axis. Fit several times together.")
    return source.slices[dim].reset_coords(drop=True)


class Regression:
    """Least squares along time on the columns of `design`, over those of the `chosen` slices that were fitted."""

    def __init__(self, source: Field, dim: Any, chosen: Array, design: Array) -> None:
        self._dim, self._chosen = dim, chosen
        status = source.slices.variable.isel({dim: chosen})
        self._fitted = (status == Status.OK) | (status == Status.INEXACT)
        self._design = xr.Variable((dim, "_term"), design[chosen])
        weighted = self._design * self._fitted
        self.gram = contract(xr.Variable((dim, "_other"), design[chosen]), weighted, dim)

    def sums(self, values: xr.Variable) -> xr.Variable:
        return contract(self._design, values.isel({self._dim: self._chosen}).where(self._fitted, 0), self._dim)

    def of_gram(self, function: Callable[[Array], Array]) -> xr.Variable:
        """A matrix (_term, _other) that is made from each Gram matrix."""
        dims = [["_term", "_other"]]
        return xr.apply_ufunc(
            function, self.gram, input_core_dims=dims, output_core_dims=dims, dask="parallelized", output_dtypes=[float]
        )


def _inverse(gram: Array) -> Array:
    """NaN for a season that has no slice."""
    empty = np.einsum("...ii->...i", gram) == 0
    return np.linalg.pinv(gram, rtol=1e-10, hermitian=True) + np.where(empty.all(axis=-1), np.nan, 0)[..., None, None]


@dataclass(frozen=True, eq=False)
class InTime(Field):
    """`baseline` numbers the source's slices that count. `picked` is the selection made since along time, if any."""

    source: Field
    baseline: Array
    picked: Array | None = None
    dropped: bool = False

    @cached_property
    def axis(self) -> xr.DataArray:
        return time_axis(self.source, "This")

    @property
    def dim(self) -> Any:
        return self.axis.dims[0]

    @cached_property
    def seasons(self) -> Seasons:
        return Seasons.of(self.axis)

    @cached_property
    def design(self) -> Array:
        return self.seasons.weights(self.axis)

    @property
    @abstractmethod
    def rows(self) -> Array:
        """The source's slices that label this field's own, before any selection."""

    @property
    def shown(self) -> dict[Any, Array]:
        return {self.dim: self.rows if self.picked is None else self.rows[self.picked]}

    @cached_property
    def slices(self) -> xr.DataArray:
        return self.source.slices.isel(self.shown, drop=self.dropped)

    @property
    def fit(self) -> Fitted:
        return self.source.fit

    def changed(self, change: Callable[[Fitted], Fitted]) -> Self:
        return replace(self, source=self.source.changed(change))

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        others = {dim: index for dim, index in indexers.items() if dim != self.dim}
        field = replace(self, source=self.source.isel(others, drop))
        if self.dim not in indexers:
            return field
        numbers = xr.Variable(self.dim, np.arange(len(self.rows)) if self.picked is None else self.picked)
        return replace(field, picked=np.asarray(numbers.isel({self.dim: indexers[self.dim]}).values), dropped=drop)

    @property
    def steps(self) -> list[dict[str, Any]]:
        picked = None if self.picked is None else self.picked.tolist()
        own = {
            "kind": type(self).__name__,
            "baseline": self.baseline.tolist(),
            "picked": picked,
            "dropped": self.dropped,
        }
        return [*self.source.steps, own]

    def in_order(self, values: xr.Variable) -> xr.Variable:
        return values.transpose(*self.slices.dims, ..., missing_dims="ignore")

    def described(self, attrs: Mapping[str, Any], step: str) -> Model:
        model = self.source.model
        return replace(model, attrs=attrs, derived=(*model.derived, step))

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.source, self.dim, self.baseline, self.design)

    def _solved_rows(self, rows: Any) -> xr.Variable:
        """For these slices, the weights that take the baseline's sums to the mean for their season."""
        design = xr.Variable((self.dim, "_other"), self.design).isel({self.dim: rows})
        weights = contract(design, self.regression.of_gram(_inverse), "_other")
        # A season whose every slice failed has no mean.
        reproduced = contract(weights, self.regression.gram, "_term")
        return weights.where(abs(reproduced - design).max("_other") < 1e-6)

    def seasonal_mean(self, sums: xr.Variable, rows: Any, beside: Field) -> xr.Variable:
        """Each block of it is made along with that of `beside`."""
        status = beside.slices.variable.isel({self.dim: rows})
        size = prod(n for dim, n in sums.sizes.items() if dim != "_term" and dim not in status.dims)
        return contract(by_turns(self._solved_rows(rows), status, size), sums, "_term")

    def averaged(self, values: xr.Variable, rows: Any = None) -> xr.Variable:
        """The baseline's mean for the season of each slice shown."""
        rows = self.shown[self.dim] if rows is None else rows
        return self.seasonal_mean(self.regression.sums(values), rows, self.source)

    @property
    def leverage(self) -> xr.Variable:
        """1 / n, for a season with n slices in the baseline."""
        design = xr.Variable((self.dim, "_term"), self.design).isel(self.shown)
        return (self._solved_rows(self.shown[self.dim]) * design).sum("_term", skipna=False)


class Climatology(InTime):
    @cached_property
    def rows(self) -> Array:
        return self.baseline[one_cycle(self.axis[self.baseline], self.seasons)]

    @cached_property
    def slices(self) -> xr.DataArray:
        """The status is the best of the baseline's."""
        labelled, status = super().slices, self.source.slices.variable.isel({self.dim: self.baseline}).min(self.dim)
        labelled = labelled.copy(data=status.set_dims(dict(labelled.sizes)).data)
        if self.dim in labelled.coords and self.bounds:
            attrs = {key: value for key, value in labelled[self.dim].attrs.items() if key != "bounds"}
            labelled[self.dim].attrs = attrs | {"climatology": "climatology_bnds"}
            if attrs.get(PERIOD):
                labelled[self.dim].attrs[PERIOD] = f"{attrs[PERIOD].split()[0]} of the year"
        return labelled

    @cached_property
    def bounds(self) -> dict[Any, xr.Variable]:
        own = next((v.isel({self.dim: self.baseline}) for v in self.source.bounds.values()), None)
        edges = climatology_bounds(
            self.axis[self.baseline], own, np.searchsorted(self.baseline, self.rows), self.seasons
        )
        if edges is None or self.dropped:
            return {}
        return {"climatology_bnds": edges if self.picked is None else edges.isel({self.dim: self.picked})}

    @property
    def model(self) -> Model:
        attrs = self.source.model.field_attrs
        within = re.search(rf"{self.dim}: (\w+)", attrs.get("cell_methods", ""))
        cycle = "days" if self.seasons.cadence == "sub-daily" and len(self.seasons.year.nodes) == 1 else "years"
        method = f"{self.dim}: {within[1] if within else 'mean'} within {cycle} {self.dim}: mean over {cycle}"
        attrs |= {"long_name": f"normal {attrs['long_name']}", "cell_methods": method}
        if not self.bounds:
            del attrs["cell_methods"]
        return self.described(attrs, f"mean by season over {span_of(self.axis[self.baseline])}")

    def values(self, request: Request) -> xr.Variable:
        return self.in_order(self.averaged(self.source.values(replace(request, changes_only=False))))

    def linear(self, quantity: Callable[[Fitted], xr.Variable]) -> xr.Variable:
        return self.in_order(self.averaged(self.source.linear(quantity)))

    def reach(self, target: Target, distance_km: float) -> xr.Variable:
        return self.in_order(self.averaged(self.source.reach(target, distance_km)))

    def _of_mean(self, variance: Variance) -> Variance:
        total, changing, lasting = (abs(self.averaged(part)) for part in variance)
        own = self.in_order((lasting + changing * self.leverage).clip(max=total))
        return Variance(own, own, own)

    def variance(self, request: Request) -> Variance:
        return self._of_mean(self.source.variance(request))

    def mean_variance(self, request: Request, weights: xr.Variable) -> Variance:
        return self._of_mean(self.source.mean_variance(request, weights))


@dataclass(frozen=True, eq=False)
class Anomalies(InTime):
    """With an empty baseline, they are from the normals of a history that was learned elsewhere."""

    relative: bool = False

    @property
    def rows(self) -> Array:
        return np.arange(self.axis.size)

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return {} if self.dropped else {name: v.isel(self.shown) for name, v in self.source.bounds.items()}

    @property
    def steps(self) -> list[dict[str, Any]]:
        *earlier, own = super().steps
        return [*earlier, own | {"relative": self.relative}]

    @property
    def model(self) -> Model:
        old = self.source.model.field_attrs
        attrs = {key: old[key] for key in ("cell_methods",) if key in old}
        if self.relative:
            attrs |= {"long_name": f"{old['long_name']} as a percentage of normal", "units": "%"}
        else:
            attrs |= {"long_name": f"{old['long_name']} anomaly", **derived_units(old)}
            if old.get("standard_name") in _WITH_ANOMALY_NAMES:
                attrs["standard_name"] = f"{old['standard_name']}_anomaly"
        span = span_of(self.axis[self.baseline]) if len(self.baseline) else (self.fit.model.history or {})["record"]
        return self.described(attrs, f"{'percentage of' if self.relative else 'anomaly from'} the mean over {span}")

    def _normal(self, request: Request, rows: Any) -> xr.Variable:
        if len(self.baseline):
            return self.averaged(self.source.values(request), rows)
        return self.fit.expected(request).isel({self.dim: rows})

    def _percent(self, request: Request, rows: Any) -> Any:
        """What takes the source's units to this field's. Where the normal is nothing, there is no percentage of it."""
        if not self.relative:
            return 1.0
        normal = self._normal(replace(request, changes_only=False), rows)
        return 100 / normal.where(normal > 0)

    def _second_pass(self, first: xr.Variable, rows: Any, kept_bytes: int) -> tuple[Field, xr.Variable]:
        """The source as it is to be evaluated once the baseline's mean of `first` is known, and that mean."""
        sums, source = self.regression.sums(first), self.source
        if first.nbytes > kept_bytes:
            source = source.changed(lambda fit: fit.after(sums.data))
        return source, self.seasonal_mean(sums, rows, source)

    def _source_and_normal(self, request: Request, rows: Any) -> tuple[Field, xr.Variable]:
        if len(self.baseline):
            return self._second_pass(self.source.values(request), rows, _KEPT_BYTES)
        return self.source, self._normal(request, rows)

    def _of_source(self, request: Request) -> Request:
        return replace(request, changes_only=not self.relative and len(self.baseline) > 0)

    def values(self, request: Request) -> xr.Variable:
        request = self._of_source(request)
        source, normal = self._source_and_normal(request, self.shown[self.dim])
        own = source.values(request).isel(self.shown)
        return self.in_order(100 * own / normal.where(normal > 0) if self.relative else own - normal)

    def mean(self, request: Request, weights: xr.Variable) -> xr.Variable:
        """The anomaly of the mean is the same, and takes one pass."""
        if self.relative or not len(self.baseline):
            return super().mean(request, weights)
        means = self.source.mean(request.of_changes(), weights)
        return self.in_order(means.isel(self.shown) - self.averaged(means))

    def linear(self, quantity: Callable[[Fitted], xr.Variable]) -> xr.Variable:
        if self.relative:
            raise GeosphError("A percentage of normal has no exact harmonics or gradient. Work from to_grid.")
        if not len(self.baseline):
            return self.source.changed(Fitted.without_normal).linear(quantity).isel(self.shown)
        values = self.source.linear(quantity)
        return self.in_order(values.isel(self.shown) - self.averaged(values))

    def reach(self, target: Target, distance_km: float) -> xr.Variable:
        return self.source.reach(target, distance_km).isel(self.shown)

    def _of_difference(self, variance_of: Callable[[Field], Variance]) -> Variance:
        """A slice's own error, and that of the baseline's mean, of which it may be a part."""
        changing = variance_of(self.source).changing
        if len(self.baseline):
            source, usual = self._second_pass(changing, self.shown[self.dim], _KEPT_VARIANCE_BYTES)
            changing = changing if source is self.source else variance_of(source).changing
            inside = xr.Variable(self.dim, np.isin(self.rows, self.baseline)).isel(self.shown)
            own = changing.isel(self.shown) * (1 - 2 * self.leverage * inside) + abs(usual) * self.leverage
        else:
            own = changing.isel(self.shown)
        own = self.in_order(own.clip(min=0))
        return Variance(own, own, 0 * own)

    def variance(self, request: Request) -> Variance:
        variance = self._of_difference(lambda source: source.variance(request.of_changes()))
        return variance.times(self._percent(request, self.shown[self.dim]) ** 2)

    def mean_variance(self, request: Request, weights: xr.Variable) -> Variance:
        weights = weights * self._percent(request, self.rows)
        return self._of_difference(lambda source: source.mean_variance(request.of_changes(), weights))

    def chance_above(self, request: Request, threshold: Any) -> xr.Variable:
        request = self._of_source(request)
        source, normal = self._source_and_normal(request, self.rows)
        level = normal * threshold / 100 if self.relative else normal + threshold
        return self.in_order(source.chance_above(request, level).isel(self.shown))
