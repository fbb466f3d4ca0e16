"""The linear trend of a series, with an error that allows for autocorrelation.

What makes a trend uncertain is the slow part of the scatter about it. That is measured directly, as the mean square of
the series' projections on the slowest cosines (Lazarus, Lewis, Stock and Watson, 2018), so no model of the memory is
needed, and gaps and any cadence are allowed for.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from geosph.core.sphere import Array
from geosph.intake.seasons import Clock
from geosph.reconstruction.climate.operators import InTime, Regression
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.field import Request, Variance, contract
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.model import Model
from geosph.reconstruction.places.targets import Target
from geosph.units import derived_units

_MOST_COSINES = 24
# The field's own error is taken from this many slices, spread over the series.
_ERROR_SLICES = 24


def _whitening(gram: Array) -> Array:
    """L⁻¹, whose rows take sums to projections on the columns made orthonormal in their order."""
    diagonal = np.einsum("...ii->...i", gram)
    return np.linalg.inv(np.linalg.cholesky(gram + np.eye(gram.shape[-1]) * (1e-12 * diagonal + 1e-30)[..., None]))


class Trend(InTime):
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
    def model(self) -> Model:
        old = self.source.model.field_attrs
        change = derived_units(old).get("units")
        units = {"units": f"{change if change.isalpha() else f'({change})'}/(10 year)"} if change else {}
        name = old["long_name"].removesuffix(" anomaly")
        return self.described({"long_name": f"trend of {name}", **units}, f"trend per decade over {span_of(self.axis)}")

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

    @cached_property
    def _projector(self) -> xr.Variable:
        """(_term, _other): from the sums to the slope, and to the cosines' projections in the slope's units."""
        rows, at = self.regression.of_gram(_whitening), len(self.seasons)
        slope = rows.isel(_term=at, _other=at)
        return rows.isel(_term=slice(at, None)) * slope.where(slope < 1e5 / np.ptp(self._decades))

    def _projected(self, values: xr.Variable) -> xr.Variable:
        sums = self.regression.sums(values)
        return contract(
            self._projector, xr.Variable([{"_term": "_other"}.get(str(d), d) for d in sums.dims], sums.data), "_other"
        )

    def _slope(self, values: xr.Variable) -> xr.Variable:
        return self.in_order(self._projected(values).isel(_term=0))

    def values(self, request: Request) -> xr.Variable:
        return self._slope(self.source.values(request.of_changes()))

    def linear(self, quantity: Callable[[Fitted], xr.Variable]) -> xr.Variable:
        return self._slope(self.source.linear(quantity))

    def reach(self, target: Target, distance_km: float) -> xr.Variable:
        return self.source.reach(target, distance_km).mean(self.dim)

    def _error(self, values: xr.Variable, variance_of: Callable[[Any], xr.Variable]) -> Variance:
        """From the scatter; and from the field's own error, which far from stations shows in no scatter."""
        scatter = (self._projected(values).isel(_term=slice(1, None)) ** 2).mean("_term", skipna=False)
        # Widened so that 1.96 of these errors are Student's 95% interval.
        scatter = scatter * (stdtrit(self.freedom, 0.975) / ndtri(0.975)) ** 2
        some = np.unique(((np.arange(_ERROR_SLICES) + 0.5) / _ERROR_SLICES * self.axis.size).astype(int))
        unseen, pull = variance_of(self.source.isel({self.dim: some})), xr.Variable(self.dim, self._decades[some] ** 2)
        unseen = (unseen * pull).sum(self.dim) / (unseen.notnull() * pull).sum(self.dim) / (self._decades**2).sum()
        own = self.in_order(scatter + unseen)
        return Variance(own, own, own)

    def variance(self, request: Request) -> Variance:
        request = request.of_changes()
        return self._error(self.source.values(request), lambda some: some.variance(request).changing)

    def mean_variance(self, request: Request, weights: xr.Variable) -> Variance:
        request = request.of_changes()
        means = self.source.mean(request, weights)
        return self._error(means, lambda some: some.mean_variance(request, weights).changing)
