"""A series less a normal, or as a percentage of it. The normals here are from outside the series itself."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.fields.averaging import difference, weighted_sum
from geosph.reconstruction.fields.derived import FixedCovariates
from geosph.reconstruction.fields.field import Derived, Field, WithoutErrors
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.terms.persistence import lasting_source
from geosph.reconstruction.terms.term import Query, Term
from geosph.reconstruction.terms.variance import Variance


@dataclass(frozen=True, eq=False)
class Departures(Derived):
    """`relative` ones are a percentage of the normal, and `standardized` ones in units of the yearly spread."""

    relative: bool = field(default=False, kw_only=True)
    standardized: bool = field(default=False, kw_only=True)

    @property
    @abstractmethod
    def normal_words(self) -> str: ...

    @abstractmethod
    def values_and_normal(self, request: Request) -> tuple[Formula, Formula]:
        """For all slices of the source."""

    def spread(self, request: Request) -> Formula:
        """The standard deviation from year to year."""
        raise GeosphError("An outside climatology has no spread from year to year. Leave out standardized=.")

    def of_difference(self, variance: Variance) -> Variance:
        """From the error of the source to that of the source less its normal."""
        return variance

    def finished(self, values: Formula) -> Formula:
        """From the source's slices to its own."""
        return values

    @property
    def description(self) -> str:
        kind = (
            "percentage of" if self.relative else "standardized anomaly from" if self.standardized else "anomaly from"
        )
        return f"{kind} {self.normal_words}"

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity.anomaly(relative=self.relative, standardized=self.standardized)

    @property
    def is_polynomial(self) -> bool:
        return False

    def outside_record(self) -> None:
        return None

    def values(self, request: Request) -> Formula:
        values, normal = self.values_and_normal(request)
        departure = values if self.relative else difference(self.source.quantity, values, normal)
        return self.finished(departure * self._factor(request))

    def mean(self, request: Request, weights: Formula, dims: Sequence[Any]) -> Formula:
        """A percentage over an area is the area's total over its normal total, so a desert counts for little."""
        if not self.relative:
            return super().mean(request, weights, dims)
        values, normal = (weighted_sum(own, weights, request.target, dims) for own in self.values_and_normal(request))
        return self.finished(100 * values / self._measurable(normal))

    def variance(self, request: Request) -> Variance:
        return self._finished(self.of_difference(self.source_variance(request)).scaled(self._factor(request)))

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        if self.relative:
            normal = weighted_sum(self.values_and_normal(request)[1], weights, request.target, request.target.dims)
            variance = self.source_mean_variance(request, weights)
            return self._finished(self.of_difference(variance).scaled(100 / self._measurable(normal)))
        weights = (weights * self._factor(request)).where(weights != 0, 0) if self.standardized else weights
        return self._finished(self.of_difference(self.source_mean_variance(request, weights)))

    def source_variance(self, request: Request) -> Variance:
        return self.source.variance(request.but(part="changes"))

    def source_mean_variance(self, request: Request, weights: Formula) -> Variance:
        return self.source.mean_variance(request.but(part="changes"), weights)

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        level = threshold / self._factor(request)
        level = level if self.relative else self.values_and_normal(request)[1] + level
        return self.finished(self.source.chance_above(self.passed_on(request), level))

    def coefficients(self, request: Request) -> Formula:
        if self.relative:
            raise GeosphError("A percentage of normal has no exact harmonics. Work from to_grid.")
        return Field.coefficients(self, request)

    def _factor(self, request: Request) -> Any:
        """What takes the source's units to this field's. Where it would divide by nothing, the field is NaN."""
        if not (self.relative or self.standardized):
            return 1
        if self.relative:
            return 100 / self._measurable(self.values_and_normal(request)[1])
        spread = self.spread(request)
        return 1 / spread.where(spread > 0)

    def _measurable(self, normal: Formula) -> Formula:
        """A percentage of less than a gauge can report would be of any size."""
        return normal.where((normal > 0) & (normal >= self.source.least_measurable))

    def _finished(self, variance: Variance) -> Variance:
        return variance.changed(self.finished, self.finished(Formula.of(variance.total)), self.finished)


@dataclass(frozen=True, eq=False)
class FromRecord(Departures, kind="from a record"):
    """From the earlier record that the fit's history was learned on: from its normals, or from some of its `years`."""

    years: tuple[int, int] | None = None

    @property
    def normal_words(self) -> str:
        return "the mean over " + ("{} to {}".format(*self.years) if self.years else str(self.fit.outside_record))

    def passed_on(self, request: Request) -> Request:
        return request.but(part="all")

    def values_and_normal(self, request: Request) -> tuple[Formula, Formula]:
        normal = self._past(request)
        return self.source.values(self.passed_on(request)), _over_years(normal) if self.years else normal

    def spread(self, request: Request) -> Formula:
        past = self._past(request)
        return _over_years((past - _over_years(past)) ** 2, lost=1) ** 0.5

    def of_difference(self, variance: Variance) -> Variance:
        return variance.scaled(np.sqrt(1 + 1 / (self.years[1] - self.years[0] + 1))) if self.years else variance

    def _past(self, request: Request) -> Formula:
        return self.source.values(request.but(part="normal", years=self.years))


class RecordNormal(WithoutErrors, kind="normal of a record"):
    """What its source, a `FromRecord`, takes off: the normal of each slice's season."""

    source: FromRecord

    @property
    def description(self) -> str:
        return "that mean itself"

    @property
    def quantity(self) -> Quantity:
        quantity = self.source.source.quantity
        return quantity.changed(long_name=f"normal {quantity.long_name}")

    @property
    def limits(self) -> tuple[float, float]:
        return self.source.source.limits

    def values(self, request: Request) -> Formula:
        return self.source.values_and_normal(request)[1]

    def coefficients(self, request: Request) -> Formula:
        return Field.coefficients(self, request)


def _over_years(values: Formula, lost: int = 0) -> Formula:
    is_known = Formula.of(np.isfinite(values))
    return values.where(is_known, 0).sum(["_year"]) / (is_known.sum(["_year"]) - lost)


@dataclass(frozen=True, eq=False)
class _FromOutside(Departures):
    """The error of the source's own normals counts in full, since an outside climatology does not share it."""

    @property
    def normal_words(self) -> str:
        return "an outside climatology"

    def passed_on(self, request: Request) -> Request:
        return request.but(part="all")

    def source_variance(self, request: Request) -> Variance:
        return self.source.variance(self.passed_on(request))

    def source_mean_variance(self, request: Request, weights: Formula) -> Variance:
        return self.source.mean_variance(self.passed_on(request), weights)


@dataclass(frozen=True, eq=False)
class FromGrid(_FromOutside, kind="from a grid"):
    """`reference` is a term with a field for each of the source's slices, in its units.

    It is taken to have no error.
    """

    reference: Term

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        return replace(self, source=self.source.isel(indexers, drop), reference=self.reference.isel(indexers, drop))

    def values_and_normal(self, request: Request) -> tuple[Formula, Formula]:
        return self.source.values(self.passed_on(request)), self.reference.values(self._query(request))

    def coverage(self, request: Request) -> Any:
        return self.source.coverage(request) * self.reference.coverage(self._query(request))

    def _query(self, request: Request) -> Query:
        return Query(request.target, self.slices.variable, {})


@dataclass(frozen=True, eq=False)
class FromField(_FromOutside, kind="from a field"):
    """`reference` has a slice for each of the source's. `factor` and `shift` take it to the source's units."""

    reference: Field
    factor: float
    shift: float

    @property
    def covariates(self) -> tuple[str, ...]:
        if self._held:
            return ()
        return tuple(dict.fromkeys((*self.source.covariates, *self.reference.covariates)))

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        shared = {dim: index for dim, index in indexers.items() if dim in self.reference.slices.dims}
        return replace(self, source=self.source.isel(indexers, drop), reference=self.reference.isel(shared, drop))

    def values_and_normal(self, request: Request) -> tuple[Formula, Formula]:
        normal = self.reference.values(self._of_reference(request)) * self.factor + self.shift
        return self.source.values(self.passed_on(request)), normal

    def coverage(self, request: Request) -> Any:
        return self.source.coverage(request) * self.reference.coverage(self._of_reference(request))

    def source_variance(self, request: Request) -> Variance:
        of_reference = self.reference.variance(self._of_reference(request))
        return super().source_variance(request) + self._lasting(of_reference)

    def source_mean_variance(self, request: Request, weights: Formula) -> Variance:
        of_reference = self.reference.mean_variance(self._of_reference(request), weights)
        return super().source_mean_variance(request, weights) + self._lasting(of_reference)

    def _lasting(self, variance: Variance) -> Variance:
        total = Formula.of(variance.total) * self.factor**2
        return Variance(total, lambda: [lasting_source(total)])

    @property
    def _held(self) -> dict[str, float]:
        return next((step.held for step in self.source.steps if isinstance(step, FixedCovariates)), {})

    def _of_reference(self, request: Request) -> Request:
        return request.but(part="all", covariates=self._held or request.covariates)
