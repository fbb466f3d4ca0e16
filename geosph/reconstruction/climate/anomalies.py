"""A series less its normal, or as a percentage of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.climate.operators import InTime
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.averaging import difference
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.term import Variance

# Up to these sizes, values and the costlier variances are kept while their mean is taken, and not evaluated again.
_KEPT_BYTES, _KEPT_VARIANCE_BYTES = 2**26, 2**30


@dataclass(frozen=True, eq=False)
class Anomalies(InTime, kind="anomalies"):
    """With an empty baseline, they are from a record that was learned elsewhere: from its normals, or from `years`."""

    relative: bool = False
    years: tuple[int, int] | None = None

    @property
    def description(self) -> str:
        span = span_of(self.axis[self.baseline]) if len(self.baseline) else self.fit.outside_record
        span = "{} to {}".format(*self.years) if self.years else span
        return f"{'percentage of' if self.relative else 'anomaly from'} the mean over {span}"

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity.anomaly(relative=self.relative)

    @property
    def rows(self) -> Array:
        return np.arange(self.axis.size)

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return {} if self.dropped else {name: edges.isel(self.selection) for name, edges in self.source.bounds.items()}

    @property
    def is_polynomial(self) -> bool:
        return self.source.is_polynomial and not self.relative

    def passed_on(self, request: Request) -> Request:
        return request.but(part="changes" if self._is_linear else "all")

    @property
    def _is_linear(self) -> bool:
        """Whether they are a weighted sum of the source's slices."""
        is_direction = self.source.quantity.kind is Kind.DIRECTION
        return bool(len(self.baseline)) and not (self.relative or is_direction or self.may_overshoot)

    def applied(self, values: Formula) -> Formula:
        values = self._kept(values, _KEPT_BYTES)
        return self._second_pass(values - self.seasonal_mean(values))

    def values(self, request: Request) -> Formula:
        values, normal = self._values_and_normal(request)
        if self.relative:
            return self._second_pass(100 * values / normal.where(normal > 0))
        return self._second_pass(difference(self.source.quantity, values, normal))

    def mean(self, request: Request, weights: Formula, dims: Sequence[Any]) -> Formula:
        """Where it is linear, the anomaly of the mean is the same, and takes one pass."""
        if not self._is_linear:
            return super().mean(request, weights, dims)
        return self.applied(self.source.mean(self.passed_on(request), weights, dims))

    def coefficients(self, request: Request) -> Formula:
        if self.relative:
            raise GeosphError("A percentage of normal has no exact harmonics. Work from to_grid.")
        return super().coefficients(request) if len(self.baseline) else Field.coefficients(self, request)

    def reach(self, target: Target, distance_km: float) -> Formula:
        return self.source.reach(target, distance_km).isel(self.selection)

    def variance(self, request: Request) -> Variance:
        variance = self._of_difference(self.source.variance(request.but(part="changes")).changing)
        return self._as_changing(variance * self._to_percent(request) ** 2)

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        of_means = self.source.mean_variance(request.but(part="changes"), weights * self._to_percent(request))
        return self._as_changing(self._of_difference(of_means.changing))

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        normal = self._values_and_normal(request)[1]
        level = normal * threshold / 100 if self.relative else normal + threshold
        return self._second_pass(self.source.chance_above(self.passed_on(request), level))

    def _kept(self, values: Formula, most_bytes: int) -> Formula:
        is_small = 8 * prod(values.sizes.values()) <= most_bytes
        return values.kept(self.source.slices.variable) if is_small else values

    def _second_pass(self, values: Formula) -> Formula:
        return values.isel(self.selection).after_sums_along(self.dim)

    def _values_and_normal(self, request: Request) -> tuple[Formula, Formula]:
        """For all slices of the source."""
        values = self.source.values(self.passed_on(request))
        if len(self.baseline):
            values = self._kept(values, _KEPT_BYTES)
            return values, self.normal(values)
        normal = self.source.values(request.but(part="normal", years=self.years))
        if self.years:
            is_known = Formula.of(np.isfinite(normal))
            normal = normal.where(is_known, 0).sum(["_year"]) / is_known.sum(["_year"])
        return values, normal

    def _to_percent(self, request: Request) -> Any:
        """What takes the source's units to this field's. Where the normal is nothing, there is no percentage of it."""
        if not self.relative:
            return 1
        normal = self._values_and_normal(request)[1]
        return 100 / normal.where(normal > 0)

    def _of_difference(self, variance: Formula) -> Formula:
        """A slice's own error, and that of the baseline's mean, of which it may be a part."""
        if not len(self.baseline):
            return variance * (1 + 1 / (self.years[1] - self.years[0] + 1) if self.years else 1)
        variance = self._kept(variance, _KEPT_VARIANCE_BYTES)
        inside = xr.Variable(self.dim, np.isin(self.rows, self.baseline))
        of_baseline = abs(self.seasonal_mean(variance)) * self.leverage
        return np.maximum(variance * (1 - 2 * self.leverage * inside) + of_baseline, 0)

    def _as_changing(self, variance: Formula) -> Variance:
        variance = self._second_pass(variance)
        return Variance(total=variance, changing=variance)
