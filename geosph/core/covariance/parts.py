"""The covariance of a field is a sum: an isotropic part of variance 1, and further parts with a variance each.

A further part is a `Pattern`, a `VaryingSlope` or a `Metric`. `kernel.PARTS` lists them, and `Smoothing` holds their
variances.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np

from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array
from geosph.errors import GeosphError


class Belief(NamedTuple):
    """Of a logarithm. Leaving `centre` by 1 costs `stiffness` in deviance: that decides what a network cannot see.

    Raising it by 1 gains `tilt`.
    """

    centre: float
    stiffness: float
    lowest: float
    highest: float
    tilt: float = 0.0

    def cost(self, log: float) -> float:
        return self.stiffness * (log - self.centre) ** 2 - self.tilt * log


@dataclass(frozen=True)
class Covariance(ABC):
    """One part of the sum, in a field of this `degree`."""

    variance: float
    degree: int

    # The attribute of Smoothing that holds its variance.
    setting: ClassVar[str]
    # What is believed of its variance before tuning.
    belief: ClassVar[Belief] = Belief(-3.0, 0.01, -12, 10)
    # Whether that is in units of the field's variance at scales near the stations' spacing.
    is_relative: ClassVar[bool] = True
    # Whether it stays only if the data call for it.
    is_optional: ClassVar[bool] = True
    # The part with which it stays in any case, if there is one.
    stays_with: ClassVar[str] = ""
    # The degree that it needs to show all that it has.
    needed_degree: ClassVar[int] = 0
    # Whether a field with it still has harmonics, in which the covariates are mere factors of the slopes.
    keeps_harmonics: ClassVar[bool] = True
    # Whether it comes from a sample of complete fields.
    is_of_sample: ClassVar[bool] = False

    @classmethod
    def all_in(cls, smoothing: Smoothing, degree: int) -> list[Self]:
        variance = getattr(smoothing, cls.setting)
        return [cls(variance, degree)] if variance else []

    @property
    def name(self) -> str:
        """Among the parameters that are tuned."""
        return self.setting

    def variance_in(self, smoothing: Smoothing) -> float:
        return float(getattr(smoothing, self.setting))

    def variance_ratio(self, smoothing: Smoothing) -> float:
        """Its variance in another smoothing, over its own."""
        return self.variance_in(smoothing) / (self.variance or 1)

    def set_in(self, settings: dict[str, Any], size: float) -> None:
        """Enter a tuned size among the keywords of a Smoothing. The tuning starts from parts of a fitting variance."""
        settings[self.setting] = size * self.variance

    def check(self, covariates: Sequence[str]) -> None:
        """Refuse a fit that lacks the covariates that this part was tuned with."""
        return None

    def rescale(self, inputs: Array, column: int, covariates: Array, smoothing: Smoothing) -> None:
        """Bring its share of the kernel's inputs, in place, to another smoothing. A slope has a `column` there."""
        return None


class Pattern(Covariance):
    """Fixed shapes, each times a random number that is the same everywhere."""

    @abstractmethod
    def at(self, places: Places) -> Array:
        """(place, shape), for numbers of unit variance."""

    @property
    def count(self) -> int:
        return len(self.polynomials)

    @property
    def polynomials(self) -> Array:
        """The shapes as (shape, coefficient). A pattern whose shapes are single harmonics has none, but a spectrum."""
        return np.empty((0, 1))

    def add_to_spectrum(self, spectrum: Array) -> None:
        """Add, in place, to the variance of each coefficient."""


class VaryingSlope(Covariance):
    """A known covariate at each place, times a smooth random field: a slope that varies in space."""

    # Whether that field has the isotropic part's covariance, and not that of a slope.
    is_isotropic: ClassVar[bool] = False

    @abstractmethod
    def covariate_at(self, places: Places, covariates: Array) -> Array:
        """At each place, for a slope of unit variance."""

    @abstractmethod
    def add_to_polynomials(self, field: Array, slopes: Array, slope: Array) -> None:
        """Add that covariate times the polynomial `slope` to p and b, in place."""

    @abstractmethod
    def factors(self, places: Places) -> dict[int, Array | float]:
        """What the slope's values are multiplied by in p, under 0, and in the b of covariate i, under 1 + i."""

    def rescale(self, inputs: Array, column: int, covariates: Array, smoothing: Smoothing) -> None:
        inputs[:, column] *= np.sqrt(self.variance_ratio(smoothing))


class Metric(Covariance):
    """It adds nothing, but moves places off the sphere, and so changes the distances in a closed form."""

    keeps_harmonics = False

    @abstractmethod
    def radii(self, covariates: Array) -> Array:
        """At each place."""

    def rescale(self, inputs: Array, column: int, covariates: Array, smoothing: Smoothing) -> None:
        other = replace(self, variance=self.variance_in(smoothing))
        inputs[:, :3] *= (other.radii(covariates) / self.radii(covariates))[:, None]


def refuse_other_covariates() -> NoReturn:
    raise GeosphError("This smoothing was tuned with other covariates. Pass the same ones, or smoothing='auto'.")


@cache
def stored_harmonics(name: str) -> Array:
    with (files("geosph") / "data" / name).open("rb") as file:
        return np.load(file).astype(float)
