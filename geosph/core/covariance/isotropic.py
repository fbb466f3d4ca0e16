"""The part of the covariance that depends on distance alone, with the spectrum (κ² + l(l+1))^−ν."""

from dataclasses import dataclass

import numpy as np

from geosph.core.covariance.matern import matern, matern_variances
from geosph.core.covariance.prior import Smoothing, isotropic_variances
from geosph.core.covariance.tables import Spacing
from geosph.core.sphere import Array


@dataclass(frozen=True)
class Spectrum:
    """Cut off at a degree, so that the field is a polynomial."""

    kappa: float
    nu: float
    degree: int
    centred: bool = False

    @property
    def variances(self) -> Array:
        """At a point, by degree."""
        return isotropic_variances(self.kappa, self.nu, centred=self.centred)[: self.degree + 1]

    def spacing(self, *, rough: bool) -> Spacing:
        """Rough tables have a quarter of the intervals, which is enough to tune with."""
        return Spacing.for_degree(self.degree, 16 if rough else 64)

    def table(self, spacing: Spacing) -> Array:
        return spacing.of_series(self.variances)

    def fine_variance(self, station_spacing: float) -> float:
        """At scales near the stations' spacing, which the data pin down whatever κ and ν are."""
        lowest = int(np.clip(0.08 * np.pi / station_spacing, 1, max(1, self.degree // 4)))
        return float(isotropic_variances(self.kappa, self.nu)[lowest : self.degree + 1].sum())


class Matern(Spectrum):
    """In closed form, with no highest degree. `degree` is only that of its projection on harmonics."""

    @property
    def variances(self) -> Array:
        return matern_variances(self.kappa, self.nu, self.degree)

    def spacing(self, *, rough: bool) -> Spacing:
        return Spacing.by_octave(4 if rough else 6)

    def table(self, spacing: Spacing) -> Array:
        return spacing.of_function(lambda d: (matern(d, self.kappa, self.nu), matern(d, self.kappa, self.nu, 1)))

    def fine_variance(self, station_spacing: float) -> float:
        return float(1 - matern(np.array([min(4 * station_spacing, 2) ** 2]), self.kappa, self.nu)[0])


def isotropic_part(smoothing: Smoothing, degree: int) -> Spectrum:
    return (Matern if smoothing.closed_form else Spectrum)(smoothing.kappa, smoothing.nu, degree, smoothing.centred)
