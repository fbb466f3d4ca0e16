"""Height as a part of the distance, so that summits resemble other summits more than the valleys between them.

A place at height z is drawn in to the radius exp(−s·z / R). Two places a distance d apart are then about
√(d² + (s·Δz)²) apart, and the closed form, which is a covariance in all of space, holds as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from geosph.core.covariance.parts import Belief, Metric, refuse_other_covariates
from geosph.core.covariance.prior import Smoothing
from geosph.core.sphere import EARTH_RADIUS_KM, Array

_COVARIATE = "elevation"
# Beyond this many stations the kernel is no matrix, and height would cost several fits.
_MOST_STATIONS = 8000


@dataclass(frozen=True)
class Height(Metric):
    """Its `variance` is the stretch s, and `index` that of the covariate that is the elevation in metres."""

    index: int
    setting = "height"
    belief = Belief(np.log(100), 0.3, np.log(2), np.log(1000))
    is_relative = False

    @classmethod
    def all_in(cls, smoothing: Smoothing, degree: int) -> list[Self]:
        if smoothing.height:
            return [cls(smoothing.height[1], degree, smoothing.height[0])]
        return []

    @staticmethod
    def candidate(usual: Smoothing, covariates: Sequence[str], stations: int) -> Smoothing | None:
        """What the tuning sets against the `usual` candidate. Height takes the place of the slopes that vary."""
        if _COVARIATE not in covariates or usual.divergent or stations > _MOST_STATIONS:
            return None
        height = (list(covariates).index(_COVARIATE), 1.0)
        return replace(usual, closed_form=True, slopes=(), coast=0.0, height=height)

    def check(self, covariates: Sequence[str]) -> None:
        if list(covariates[self.index : self.index + 1]) != [_COVARIATE]:
            refuse_other_covariates()

    def variance_in(self, smoothing: Smoothing) -> float:
        return smoothing.height[1] if smoothing.height else 0.0

    def set_in(self, settings: dict[str, Any], size: float) -> None:
        settings["height"] = (self.index, size) if size else None

    def radii(self, covariates: Array) -> Array:
        """At most 1, as the solvers need. What lies below the sea counts as at its level."""
        return np.exp(-self.variance * np.fmax(covariates[:, self.index], 0) / (1000 * EARTH_RADIUS_KM))
