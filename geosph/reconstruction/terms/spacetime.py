"""The surface of a fit with a time scale."""

from dataclasses import dataclass
from typing import Any

from geosph.core.solvers.method import Method
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.terms.stations import StationNoise, Stations
from geosph.reconstruction.terms.surface import noise_on_target
from geosph.reconstruction.terms.term import Query, Wrapping
from geosph.reconstruction.terms.variance import Variance


@dataclass(frozen=True, eq=False)
class SpaceTimeSurface(Wrapping, kind="borrowing"):
    """The inner term goes through estimates at the sites of a slice and of the slices around it.

    `reported` and `noise` are those of the slice's own reports. Slices are usually `step` apart: in days if they are
    `dated`, as the time scale is.
    """

    method: Method
    reported: Stations
    noise: StationNoise
    step: float
    dated: bool

    @property
    def _scale(self) -> float:
        assert self.method.kernel.smoothing.time
        return self.method.kernel.smoothing.time[0]

    @property
    def is_polynomial(self) -> bool:
        return self.inner.is_polynomial

    @property
    def has_potentials(self) -> bool:
        return self.inner.has_potentials

    @property
    def fitted_to(self) -> tuple[Method, Stations, StationNoise]:
        return self.method, self.reported, self.noise

    @property
    def borrowed_from(self) -> Stations:
        assert self.inner.fitted_to
        return self.inner.fitted_to[1]

    @property
    def memory_in_slices(self) -> float:
        return self._scale / self.step

    @property
    def notes(self) -> dict[str, str]:
        if self._scale < 2:
            size = 24 * self._scale
            unit = "hours"
        else:
            size = self._scale
            unit = "days"
        return {"time_scale": f"{size:.3g} {unit}" if self.dated else f"{self._scale:.3g}"}

    def values(self, query: Query) -> Any:
        return self.inner.values(query)

    def harmonics(self, request: Request) -> Formula | None:
        return self.inner.harmonics(request)

    def variance(self, query: Query) -> Variance:
        return self.inner.variance(query)

    def mean_variance(self, query: Query, weights: Formula) -> Variance:
        return self.inner.mean_variance(query, weights)

    def noise_variance(self, query: Query) -> Formula:
        return noise_on_target(self, query)
