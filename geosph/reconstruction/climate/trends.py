"""The linear trend of a series, with an error that allows for autocorrelation.

What makes a trend uncertain is the slow part of the scatter about it. That is measured directly, as the mean square of
the series' projections on the slowest cosines (Lazarus, Lewis, Stock and Watson, 2018), which allows for gaps and any
cadence. A trend is slower still, and the fit's model of persistence says how much more varies at that pace.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from geosph.caching import cached_property
from geosph.conventions.seasons import Clock
from geosph.core.sphere import Array
from geosph.quantity import Quantity
from geosph.reconstruction.climate.operators import InTime, Regression
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.field import Field
from geosph.reconstruction.formulas import Formula, contract, stack
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.variance import Variance

_MOST_COSINES = 24
# The scatter is never taken for more than this many times what the cosines show.
_MOST_REDNESS = 4.0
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
        return self._error(self.source.values(request), self.source.variance(request))

    def mean(self, request: Request, weights: Formula, dims: Any) -> Formula:
        return self.applied(self.source.mean(self.passed_on(request), weights, dims))

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        request = self.passed_on(request)
        means = self.source.mean(request, weights, request.target.dims)
        return self._error(means, self.source.mean_variance(request, weights))

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        return Field.chance_above(self, request, threshold)

    def _projected(self, values: Formula) -> Formula:
        """Along `_other`: the slope, and then the projections on the cosines, in the slope's units."""
        whitening = self.regression.of_gram(_whitening)
        at = len(self.seasons)
        unit = whitening.take("_term", at).take("_other", at)
        projector = whitening.take("_other", slice(at, None)) * unit.where(unit < 1e5 / np.ptp(self._decades))
        return contract(projector, self.regression.sums(values), "_term")

    def _scatter(self, values: Formula) -> Formula:
        """The variance of the slope, if the series varied as much at its pace as at that of the cosines."""
        return (self._projected(values).take("_other", slice(1, None)) ** 2).sum(["_other"]) / self.freedom

    def _redness(self, variance: Variance) -> Any:
        """The variance of the slope over what `_scatter` makes of it, for a series that persists as the field does."""
        roots = [piece.root for source in variance.sources() for piece in source[:1] if "_part" in piece.root.sizes]
        if not roots:
            return 1
        without_trend = self._projected(roots[0].take("_part", 1).take("_draw", slice(1, None))) ** 2
        of_slope = without_trend.take("_other", 0).sum(["_draw"])
        of_cosines = without_trend.take("_other", slice(1, None)).sum(["_draw", "_other"]) / self.freedom
        return np.minimum(np.maximum(of_slope / np.maximum(of_cosines, 1e-300), 1), _MOST_REDNESS)

    def _typical(self, variance: Formula) -> Formula:
        """Its mean over some slices, each by how much it counts in the slope."""
        some = np.unique(((np.arange(_ERROR_SLICES) + 0.5) / _ERROR_SLICES * self.axis.size).astype(int))
        variance = variance.isel({self.dim: some})
        pull = xr.Variable(self.dim, self._decades[some] ** 2)
        both = stack([variance.where(np.isfinite(variance), 0), np.isfinite(variance)], "_sum")
        slices = self.source.slices.variable.isel({self.dim: some})
        sums = Formula.of(contract(both, pull, self.dim).lazy_sum(slices, self.dim))
        return sums.take("_sum", 0) / sums.take("_sum", 1)

    def _error(self, values: Formula, variance: Variance) -> Variance:
        """From the scatter; and from the field's own error, which far from stations shows in no scatter."""
        # Widened so that 1.96 of these errors are Student's 95% interval.
        widening = (stdtrit(self.freedom, 0.975) / ndtri(0.975)) ** 2
        scatter = self._scatter(values) * self._redness(variance) * widening
        return Variance(scatter + variance.through(self.applied, self._typical).total)
