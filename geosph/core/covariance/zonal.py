"""A smooth profile from pole to pole."""

from typing import Self

import numpy as np

from geosph.core.covariance.parts import Belief, Pattern
from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import legendre, zonal_columns
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array

ZONAL_DEGREE = 12
_DEGREES = np.arange(1, ZONAL_DEGREE + 1)


class Zonal(Pattern):
    setting = "zonal"
    belief = Belief(1.5, 0.2, -8, 9)
    is_relative = is_optional = False

    @classmethod
    def all_in(cls, smoothing: Smoothing, degree: int) -> list[Self]:
        return [cls(smoothing.zonal, degree)]

    @property
    def count(self) -> int:
        return min(self.degree, ZONAL_DEGREE)

    @property
    def deviations(self) -> Array:
        """Of Y_10, Y_20, ... The variance falls as l⁻³, and odd degrees get a quarter: hemispheres tend to mirror."""
        variances = _DEGREES**-3.0 * np.where(_DEGREES % 2, 0.25, 1)
        return np.sqrt(self.variance * 4 * np.pi * variances / variances.sum())[: self.degree]

    def at(self, places: Places) -> Array:
        shapes = next(legendre(places.lat.ravel(), self.count, 0))[1:].T * self.deviations
        if places.regular:
            return np.repeat(shapes, len(places.lon), axis=0)
        return shapes

    def add_to_spectrum(self, spectrum: Array) -> None:
        spectrum[zonal_columns(self.count)[1:]] += self.deviations**2


class ZonalWind(Zonal):
    """The streamfunction of a wind along the parallels."""

    belief = Belief(0.0, 0.2, -8, 9)

    @property
    def deviations(self) -> Array:
        """Here it is the odd degrees that mirror."""
        variances = _DEGREES**-1.0 * np.where(_DEGREES % 2, 1, 0.25)
        of_wind = self.variance * 4 * np.pi * variances / variances.sum()
        return np.sqrt(of_wind / (_DEGREES * (_DEGREES + 1)))[: self.degree]

    def eastward(self, lat: Array) -> Array:
        """(place, shape)."""
        ell = _DEGREES[: self.count]
        return -self.deviations * list(legendre(lat, self.count, 1))[1].T * np.sqrt(ell * (ell + 1) / 2)
