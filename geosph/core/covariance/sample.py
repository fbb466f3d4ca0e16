"""The parts of a covariance that a sample of complete fields gives.

    K(x, y) = a·S(x, y) + m·μ(x)μ(y) + k(x, y)·(1 + v·σ(x)σ(y) + g·γ(x)γ(y))

S is the sample's covariance, μ its mean and σ its spread. γ rises to 1 where it has no values, and k is the isotropic
part. With a, m, v and g at 0 this is the covariance of any other fit, so the likelihood decides how far the sample is
trusted. These parts have no harmonics, and so belong to the closed form.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from geosph.core.covariance.parts import Belief, Covariance, Pattern, VaryingSlope
from geosph.core.covariance.prior import Smoothing
from geosph.core.covariance.sample_modes import SampleModes
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array


@dataclass(frozen=True)
class OfSample(Covariance):
    sample: SampleModes

    keeps_harmonics = False
    is_of_sample = True

    @classmethod
    def all_in(cls, smoothing: Smoothing, degree: int) -> list[Self]:
        variance = getattr(smoothing, cls.setting)
        return [cls(variance, degree, smoothing.sample)] if variance and smoothing.sample else []


class SamplePatterns(OfSample, Pattern):
    setting = "sample_patterns"
    belief = Belief(1.0, 0.01, -12, 12)

    @property
    def count(self) -> int:
        return self.sample.modes

    def at(self, places: Places) -> Array:
        return np.sqrt(self.variance) * self.sample.at(places.points).patterns


class SampleMean(OfSample, Pattern):
    """It serves where the reports are no anomalies."""

    setting = "sample_mean"
    belief = Belief(-1.0, 0.01, -12, 14)

    @property
    def count(self) -> int:
        return 1

    def at(self, places: Places) -> Array:
        return np.sqrt(self.variance) * self.sample.at(places.points).mean[:, None]


class SampleSpread(OfSample, VaryingSlope):
    """The spread times a second field, which has the isotropic part's own covariance."""

    setting = "sample_spread"
    belief = Belief(0.5, 0.2, -6, 5)
    is_relative = False
    is_isotropic = True
    stays_with = "sample_patterns"  # a sample that knows which places move together also knows how far each moves

    def covariate_at(self, places: Places, covariates: Array) -> Array:
        return np.sqrt(self.variance) * self.sample.at(places.points).spread

    def add_to_polynomials(self, field: Array, slopes: Array, slope: Array) -> None:
        """It has none."""

    def factors(self, places: Places) -> dict[int, Array | float]:
        return {0: self.covariate_at(places, np.empty((places.size, 0)))}


class SampleGaps(SampleSpread):
    """Where the sample has no values, a field with the isotropic part's covariance makes up for its patterns."""

    setting = "sample_gaps"
    belief = Belief(1.0, 0.05, -6, 12)
    is_optional = False

    def covariate_at(self, places: Places, covariates: Array) -> Array:
        return np.sqrt(self.variance) * (1 - self.sample.at(places.points).coverage)
