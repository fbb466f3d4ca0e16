"""The linear trend of a series, with an error that allows for autocorrelation.

What makes a trend uncertain is the slow part of the scatter about it. That is measured directly, as the mean square of
the series' projections on the slowest cosines (Lazarus, Lewis, Stock and Watson, 2018), so no model of the memory is
needed, and gaps and any cadence are allowed for.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from geosph.caching import cached_property
from geosph.core.sphere import Array
from geosph.intake.seasons import Clock
from geosph.quantity import Quantity
from geosph.reconstruction.climate.operators import InTime, Regression
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula, contract, stack
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.term import Variance

_MOST_COSINES = 24
# The field's own error is taken from this many slices, spread over the series.
_ERROR_SLICES = 24


def _whitening(gram: Array) -> Array:
    """L⁻ᵀ, which takes the sums to projections on the design's columns, made orthonormal in their order."""
    ridge = np.eye(gram.shape[-1]) * (1e-12 * np.einsum("...ii->...i", gram) + 1e-30)[..., None]
    return np.linalg.inv(np.linalg.cholesky(gram + ridge)).swapaxes(-1, -2)


class Trend(InTime, kind="trend"):
    @property
    def description(self) -> str:
        return f"trend per decade over {span_of(self.axis)}"

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity.trend()

    @property
    def rows(self) -> Array:
        return np.array(0)

    @cached_property
    def slices(self) -> xr.DataArray:
        return self.source.slices.min(self.dim, keep_attrs=True)

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return {}

    @property
    def freedom(self) -> int:
        """The number of cosines. More would be steadier, but would reach periods that tell less of the trend."""
        count = self.axis.size
        return int(min(_MOST_COSINES, round(0.6 * count ** (2 / 3)), count - len(self.seasons) - 1))

    @cached_property
    def _decades(self) -> Array:
        clock = Clock.of(self.axis)
        # Months and years count as equally long, whichever day labels them.
        years = np.floor(clock.years) + clock.months if self.seasons.cadence in ("monthly", "yearly") else clock.years
        return (years - years.mean()) / 10

    @cached_property
    def regression(self) -> Regression:
        """On the seasons, then time, then the cosines. The first cosine is nearly the trend itself, and is left out."""
        along = (self._decades.argsort().argsort() + 0.5) / self.axis.size
        cosines = np.cos(np.pi * np.outer(along, np.arange(2, self.freedom + 2)))
        return Regression(self.source, self.dim, self.baseline, np.c_[self.design, self._decades, cosines])

    def passed_on(self, request: Request) -> Request:
        return request.but(part="changes")

    def applied(self, values: Formula) -> Formula:
        return self._projected(values).take("_other", 0)

    def values(self, request: Request) -> Formula:
        return self.applied(self.source.values(self.passed_on(request)))

    def reach(self, target: Target, distance_km: float) -> Formula:
        near = self.source.reach(target, distance_km).sum([self.dim])
        return Formula.of(near.lazy_sum(self.source.slices.variable, self.dim)) / self.axis.size

    def variance(self, request: Request) -> Variance:
        request = self.passed_on(request)
        return self._error(self.source.values(request), self.source.variance(request).changing)

    def mean(self, request: Request, weights: Formula, dims: Any) -> Formula:
        return self.applied(self.source.mean(self.passed_on(request), weights, dims))

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        request = self.passed_on(request)
        means = self.source.mean(request, weights, request.target.dims)
        return self._error(means, self.source.mean_variance(request, weights).changing)

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        return Field.chance_above(self, request, threshold)

    def _projected(self, values: Formula) -> Formula:
        """Along `_other`: the slope, and then the projections on the cosines, in the slope's units."""
        whitening, at = self.regression.of_gram(_whitening), len(self.seasons)
        unit = whitening.take("_term", at).take("_other", at)
        projector = whitening.take("_other", slice(at, None)) * unit.where(unit < 1e5 / np.ptp(self._decades))
        return contract(projector, self.regression.sums(values), "_term")

    def _error(self, values: Formula, variance: Formula) -> Variance:
        """From the scatter; and from the field's own error, which far from stations shows in no scatter."""
        scatter = (self._projected(values).take("_other", slice(1, None)) ** 2).sum(["_other"]) / self.freedom
        # Widened so that 1.96 of these errors are Student's 95% interval.
        scatter = scatter * (stdtrit(self.freedom, 0.975) / ndtri(0.975)) ** 2
        some = np.unique(((np.arange(_ERROR_SLICES) + 0.5) / _ERROR_SLICES * self.axis.size).astype(int))
        variance, pull = variance.isel({self.dim: some}), xr.Variable(self.dim, self._decades[some] ** 2)
        both = contract(
            stack([variance.where(np.isfinite(variance), 0), np.isfinite(variance)], "_part"), pull, self.dim
        )
        sums = Formula.of(both.lazy_sum(self.source.slices.variable.isel({self.dim: some}), self.dim))
        return Variance.undivided(scatter + sums.take("_part", 0) / sums.take("_part", 1) / (self._decades**2).sum())
