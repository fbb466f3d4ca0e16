"""The terms that a history brings: the normals, and the local size of the anomalies.

Each is worked out once for every season, by tasks that all blocks share, and is then weighted for each slice.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from geosph.errors import GeosphError
from geosph.reconstruction.formulas import Formula, contract
from geosph.reconstruction.seams import Seam
from geosph.reconstruction.terms.past import past_anomalies
from geosph.reconstruction.terms.persistence import Mixture, lasting_source
from geosph.reconstruction.terms.polynomial import polynomial_values
from geosph.reconstruction.terms.term import Query, Wrapping
from geosph.reconstruction.terms.variance import Variance


@dataclass(frozen=True, eq=False)
class Normals(Wrapping, kind="normals"):
    """The inner term is fitted to the stations' normals, and has a slice for each season.

    `weights` take the seasons to the times. `by_station` are the normals of the fit's own stations, and `learned` is
    the history. It is `borrowed` if it was learned from other slices.
    """

    weights: xr.Variable
    by_station: xr.Variable
    learned: xr.Dataset
    borrowed: bool

    def followed_by(self, later: Self, seam: Seam) -> Self:
        by_station = seam.with_new_stations(self.by_station, later.by_station)
        return replace(self.with_joined(later, seam, "weights"), by_station=by_station)

    @property
    def is_prior(self) -> bool:
        return True

    @property
    def is_lasting(self) -> bool:
        return True

    @property
    def history(self) -> xr.Dataset:
        return self.learned

    @property
    def outside_record(self) -> str | None:
        return self.learned.attrs["record"] if self.borrowed else None

    @property
    def notes(self) -> dict[str, str]:
        return {"history": f"normals from {self.learned.attrs['record']}"}

    def values(self, query: Query) -> Any:
        if query.changes_only:
            return 0
        normals = self._for_times(self.inner.values(query), query)
        if query.years is None:
            return normals
        log_scale = self.learned.variables["log_scale"].isel(component=0, missing_dims="ignore")
        return normals + _scale(self.weights, log_scale, query) * past_anomalies(self.learned, self.weights, query)

    def at_stations(self, slices: xr.Variable) -> dict[str, xr.Variable]:
        normals = contract(self.weights, self.by_station, "season").lazy(slices, last=["station"])
        return {"normal": xr.Variable(normals.dims, normals.data, {"long_name": "normal of the station"})}

    def taken_from(self, reports: Formula, query: Query, stations: Any) -> Formula:
        chosen = self.by_station.isel(station=xr.Variable("point", stations))
        return reports - contract(self.weights, chosen, "season")

    def variance(self, query: Query) -> Variance:
        if query.changes_only:
            return Variance()
        return self._lasting(self.inner.variance(query), query)

    def mean_variance(self, query: Query, weights: Formula) -> Variance:
        if query.changes_only:
            return Variance()
        return self._lasting(self.inner.mean_variance(query, query.averaged(weights, self._time_dims)), query)

    def noise_variance(self, query: Query) -> Any:
        """A station's normal differs from the field of normals around it."""
        if query.changes_only:
            return 0
        return abs(self._for_times(self.inner.noise_variance(query), query))

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> Self:
        """The stations miss the same features in every season."""
        streams = mixture.streams.isel(dict.fromkeys(self._time_dims, 0))
        return replace(self, inner=self.inner.drawn(count, (*seed, 1), Mixture.lasting(streams)))

    @property
    def _time_dims(self) -> list[Any]:
        return [dim for dim in self.weights.dims if dim != "season"]

    def _for_times(self, by_season: Any, query: Query) -> Any:
        if not isinstance(by_season, Formula):
            return by_season
        if set(self._time_dims) & set(by_season.sizes):
            raise GeosphError(
                f"The covariates {', '.join(self.covariates)} do not change at the stations, and so belong to the "
                "normals. Give each as one field for all times."
            )
        return _for_times(self.weights, by_season, query)

    def _lasting(self, by_season: Variance, query: Query) -> Variance:
        variance = abs(self._for_times(by_season.total, query))
        return Variance(variance, lambda: [lasting_source(variance)])


@dataclass(frozen=True, eq=False)
class Scaled(Wrapping, kind="scaled"):
    """The inner term is fitted to standardised anomalies. `log_scale` holds harmonics for each season."""

    weights: xr.Variable
    log_scale: xr.Variable

    def values(self, query: Query) -> Formula:
        return self._scale(query) * self.inner.values(query)

    @property
    def fitted_to(self) -> Any:
        return self.inner.fitted_to

    @property
    def borrowed_from(self) -> Any:
        return self.inner.borrowed_from

    @property
    def memory_in_slices(self) -> float:
        return self.inner.memory_in_slices

    @property
    def notes(self) -> dict[str, str]:
        return self.inner.notes

    def taken_from(self, reports: Formula, query: Query, stations: Any) -> Formula:
        return reports / self._scale(query)

    def variance(self, query: Query) -> Variance:
        return self.inner.variance(query).scaled(self._scale(query))

    def mean_variance(self, query: Query, weights: Formula) -> Variance:
        return self.inner.mean_variance(query, weights * self._scale(query))

    def noise_variance(self, query: Query) -> Formula:
        return self._scale(query) ** 2 * self.inner.noise_variance(query)

    def climate_variance(self, query: Query) -> Formula:
        return self._scale(query) ** 2

    def _scale(self, query: Query) -> Formula:
        return _scale(self.weights, self.log_scale, query)


def _scale(weights: xr.Variable, log_scale: xr.Variable, query: Query) -> Formula:
    logs = polynomial_values(Formula.of(log_scale), log_scale[..., 0], query.target)
    return Formula.of(np.exp(_for_times(weights, logs, query)))


def _for_times(weights: xr.Variable, by_season: Formula, query: Query) -> Formula:
    sizes = {dim: size for dim, size in by_season.sizes.items() if dim == "season" or dim in query.slices.dims}
    seasons = xr.Variable(tuple(sizes), np.zeros(tuple(sizes.values()), bool))
    return contract(weights, by_season.lazy(seasons), "season")
