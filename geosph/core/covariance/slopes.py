"""Slopes that vary in space: that of a covariate, and the contrast between land and sea."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.parts import Covariance, Pattern, VaryingSlope, stored_harmonics
from geosph.core.covariance.prior import SLOPE_DEGREE, Smoothing
from geosph.core.harmonics.analysis import add_polynomials, multiply
from geosph.core.harmonics.basis import Y00, degrees_and_orders
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array

COAST_DEGREE = 156
# The share of land about which the coast acts: that around a typical station.
_USUAL_LAND = 0.8


def slope_variances(degree: int) -> Array:
    """The variance at a point that each degree adds to a slope of unit variance, up to `degree`."""
    ell = np.arange(1.0, SLOPE_DEGREE + 1)
    variances = (2 * ell + 1) * (ell + 1) ** -1.5
    return np.r_[0, variances / variances.sum()][: degree + 1]


@dataclass(frozen=True)
class _OfCovariate(Covariance):
    """Of the covariate with this `index`, about the value `centre`."""

    index: int
    centre: float
    setting = "slopes"

    @classmethod
    def all_in(cls, smoothing: Smoothing, degree: int) -> list[Self]:
        slopes = smoothing.slopes if smoothing.slope_degree(degree) else ()
        return [cls(variance, degree, i, centre) for i, (centre, variance) in enumerate(slopes)]

    @property
    def name(self) -> str:
        return f"slope_{self.index}"

    def variance_in(self, smoothing: Smoothing) -> float:
        return smoothing.slopes[self.index][1] if smoothing.slopes else 0.0

    def set_in(self, settings: dict[str, Any], size: float) -> None:
        settings["slopes"] = (*settings.get("slopes", ()), (self.centre, size * self.variance))

    def standardised(self, covariates: Array) -> Array:
        return (covariates[:, self.index] - self.centre) * np.sqrt(self.variance)


class WindSlope(_OfCovariate, Pattern):
    """The change of the eastward and of the northward wind for a unit of the covariate, the same at all places."""

    @property
    def count(self) -> int:
        return 2

    def at(self, places: Places) -> Array:
        raise TypeError("The shapes of a wind's slope depend on its covariate: see `directed`.")

    def directed(self, covariates: Array, component: Array) -> Array:
        """(site, shape)."""
        return self.standardised(covariates)[:, None] * np.eye(2)[component]


class CovariateSlope(_OfCovariate, VaryingSlope):
    def covariate_at(self, places: Places, covariates: Array) -> Array:
        return self.standardised(covariates)

    def add_to_polynomials(self, field: Array, slopes: Array, slope: Array) -> None:
        slopes[:, self.index] += np.sqrt(self.variance) * slope
        add_polynomials(field, -self.centre * np.sqrt(self.variance) * slope)

    def factors(self, places: Places) -> dict[int, Array | float]:
        return {0: -self.centre * np.sqrt(self.variance), 1 + self.index: np.sqrt(self.variance)}


@dataclass(frozen=True)
class Lapse:
    """The slope of the covariate `index` that is the same at all places, where it has a prior and so is no drift.

    It is the first of the patterns at the stations, and a part of the trend wherever the field is evaluated.
    """

    index: int
    centre: float
    variance: float

    def pattern(self, covariates: Array) -> Array:
        return np.sqrt(self.variance) * (covariates[:, self.index] - self.centre)

    def added_to(self, trend: Array, weights: Array) -> Array:
        """The trend (slice, constant and slopes), with these weights of the pattern."""
        trend = trend.copy()
        trend[:, 1 + self.index] += np.sqrt(self.variance) * weights
        trend[:, 0] -= self.centre * np.sqrt(self.variance) * weights
        return trend


class Coast(VaryingSlope):
    setting = "coast"
    needed_degree = COAST_DEGREE + SLOPE_DEGREE

    @classmethod
    def all_in(cls, smoothing: Smoothing, degree: int) -> list[Self]:
        return super().all_in(smoothing, degree) if degree else []

    @cached_property
    def _land(self) -> Array:
        """The share of land nearby, less its usual value. Times a slope, it is still a polynomial of the degree."""
        top = int(np.clip(self.degree - SLOPE_DEGREE, 0, COAST_DEGREE))
        ell = degrees_and_orders(top)[0]
        coefficients = stored_harmonics("land_share.npy")[: len(ell)] * np.exp(-2 * (ell / (top + 1)) ** 2)
        coefficients[0] -= _USUAL_LAND / Y00
        return np.sqrt(self.variance) * coefficients

    def covariate_at(self, places: Places, covariates: Array) -> Array:
        return places.synthesise(self._land[None])[0]

    def add_to_polynomials(self, field: Array, slopes: Array, slope: Array) -> None:
        add_polynomials(field, multiply(self._land, slope))

    def factors(self, places: Places) -> dict[int, Array | float]:
        return {0: places.synthesise(self._land[None])}
