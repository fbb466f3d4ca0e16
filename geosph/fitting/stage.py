"""A stage of a model: what is taken off the reports, or learned of their noise, before the surface is fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from geosph.core.covariance.sample_modes import SampleModes
from geosph.core.sphere import Array
from geosph.fitting.options import Options, SmoothingOption
from geosph.fitting.series import Series
from geosph.reconstruction.fields.fit import Fit


def _unchanged(fit: Fit) -> Fit:
    return fit


@dataclass(frozen=True)
class Removal:
    """The `series` that a stage leaves, and what gives a fit to that the stage's own term."""

    series: Series
    joined: Callable[[Fit], Fit] = _unchanged


class Stage(ABC):
    """`model.STAGES` lists the kinds in the order in which they act. Each sees what those before it have left."""

    # Whether it takes the slices to follow one another.
    needs_time_order: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence["Stage"]) -> Self | None:
        """From these reports; or None, if the options do not ask for it."""

    @classmethod
    @abstractmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        """As a fit holds it, in its terms or its reports; or None, if that was made without it."""

    @abstractmethod
    def remove(self, series: Series) -> Removal:
        """From any reports of the same variable, lazily."""

    @property
    def changes_of_level(self) -> Array:
        """The times before which it has brought some station's reports to another level."""
        return np.empty(0)

    @property
    def for_history(self) -> dict[Any, xr.Variable]:
        """What it has learned of the stations, for a history to keep."""
        return {}

    @property
    def sample(self) -> SampleModes | None:
        """The patterns that it offers for the surface's covariance."""
        return None

    def smoothing(self, given: SmoothingOption, series: Series) -> SmoothingOption:
        """For the surface that is fitted to `series`, if the stage knows one and the user has given none."""
        return given


class NoiseKind(Stage):
    """A stage that leaves the reports as they are, and says how far each may lie from the field.

    Later stages, the tuning, the solvers, error bars and members all take a report's noise from the product of these.
    """

    @abstractmethod
    def factors(self, series: Series) -> Any:
        """On the variance that each report has so far: by station, or with the shape of the reports."""

    def remove(self, series: Series) -> Removal:
        return Removal(series.noisier_by(self.factors(series)))
