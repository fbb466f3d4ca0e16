"""A series less its own mean by season over a baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from geosph.quantity import Kind
from geosph.reconstruction.climate.departures import Departures
from geosph.reconstruction.climate.operators import AlongSource
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.averaging import difference
from geosph.reconstruction.formulas import Formula, contract, stack
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.terms.variance import Piece, Variance

# Up to these sizes, values and the costlier errors are kept while their mean is taken, and not evaluated again.
_KEPT_BYTES = 2**26
_KEPT_ERROR_BYTES = 2**30
# A spread below this share of the values is rounding.
_NO_SPREAD = 1e-9
# No day has less than this share of the year's mean variance.
_LEAST_VARIANCE = 0.03


@dataclass(frozen=True, eq=False)
class Anomalies(AlongSource, Departures, kind="anomalies"):
    @property
    def normal_words(self) -> str:
        return f"the mean over {span_of(self.axis[self.baseline])}"

    @property
    def is_polynomial(self) -> bool:
        return self.source.is_polynomial and not (self.relative or self.standardized)

    @property
    def _is_linear(self) -> bool:
        """Whether they are a weighted sum of the source's slices."""
        is_direction = self.source.quantity.kind is Kind.DIRECTION
        return not (self.relative or self.standardized or is_direction or self.may_overshoot)

    def passed_on(self, request: Request) -> Request:
        return request.but(part="changes" if self._is_linear else "all")

    def applied(self, values: Formula) -> Formula:
        values = self._kept(values, _KEPT_BYTES)
        return self.finished(values - self.seasonal_mean(values))

    def finished(self, values: Formula) -> Formula:
        return values.isel(self.selection).after_sums_along(self.dim)

    def values_and_normal(self, request: Request) -> tuple[Formula, Formula]:
        values = self._kept(self.source.values(self.passed_on(request)), _KEPT_BYTES)
        return values, self.normal(values)

    def spread(self, request: Request) -> Formula:
        values, normal = self.values_and_normal(request)
        squares = difference(self.source.quantity, values, normal) ** 2 / (1 - self.leverage)
        sums = self.regression.sums(squares.after_sums_along(self.dim))
        variance = contract(self.season_weights, sums, "_term")
        if (self.design < 0).any():  # a smooth cycle may dip below zero
            usual = Formula.of(sums).sum(["_term"]) / Formula.of(self.regression.gram).sum(["_term", "_other"])
            variance = Formula.of(np.maximum(variance, _LEAST_VARIANCE * usual))
        spread = abs(variance) ** 0.5
        return spread.where(spread > _NO_SPREAD * abs(normal), 0)

    def mean(self, request: Request, weights: Formula, dims: Sequence[Any]) -> Formula:
        """Where it is linear, the anomaly of the mean is the same, and takes one pass."""
        if not self._is_linear:
            return Departures.mean(self, request, weights, dims)
        return self.applied(self.source.mean(self.passed_on(request), weights, dims))

    def coefficients(self, request: Request) -> Formula:
        return (Departures if self.relative or self.standardized else AlongSource).coefficients(self, request)

    def of_difference(self, variance: Variance) -> Variance:
        """A slice's own error, less that of the baseline's mean. What the two share cancels."""
        sources = []
        for source in variance.sources():
            sizes = self._kept(stack([piece.size for piece in source], "_piece"), _KEPT_ERROR_BYTES)
            usual = abs(self.seasonal_mean(sizes**2)) ** 0.5
            of_slice = [Piece(sizes.take("_piece", i), piece.root) for i, piece in enumerate(source)]
            of_mean = [
                Piece(usual.take("_piece", i), -self.seasonal_mean(piece.root)) for i, piece in enumerate(source)
            ]
            sources.append((*of_slice, *of_mean))
        return Variance.of(sources)

    def _kept(self, values: Formula, most_bytes: int) -> Formula:
        is_small = 8 * prod(values.sizes.values()) <= most_bytes
        return values.kept(self.source.slices.variable) if is_small else values
