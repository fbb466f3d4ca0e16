"""A field as it was fitted: the sum of its terms, through its link."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.caching import cached_property
from geosph.conventions.roles import time_dim
from geosph.conventions.valid_time import with_periods
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.fields.censored import Censored
from geosph.reconstruction.fields.distributions import Distribution, Transformed
from geosph.reconstruction.fields.field import Derived, Field
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.formulas import Arrays, Formula, by_slices, runs_alike
from geosph.reconstruction.places.covariates import covariate_at
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.term import Query
from geosph.reconstruction.terms.variance import Variance
from geosph.transformations import Link


@dataclass(frozen=True, eq=False)
class Fitted(Field, kind="fitted"):
    model: Fit

    @property
    def fit(self) -> Fit:
        return self.model

    @property
    def steps(self) -> tuple[Derived, ...]:
        return ()

    @property
    def quantity(self) -> Quantity:
        return self.fit.quantity

    @cached_property
    def slices(self) -> xr.DataArray:
        return self.fit.reports["status"]

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return self.fit.bounds

    @property
    def extents(self) -> xr.Variable | None:
        return self.fit.slice_extents

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple({name: None for term in self.fit.terms for name in term.covariates})

    @property
    def degree(self) -> int:
        return max(term.degree for term in self.fit.terms)

    @property
    def closed_form(self) -> bool:
        return any(term.closed_form for term in self.fit.terms)

    @property
    def is_polynomial(self) -> bool:
        return all(term.is_polynomial for term in self.fit.terms) and not self.link.is_censored

    @property
    def link(self) -> Link:
        return self.fit.link

    @property
    def limits(self) -> tuple[float, float]:
        return self.link.limits

    def outside_record(self) -> str | None:
        record = self.fit.outside_record
        if record and not all(term.is_lasting for term in self.fit.terms if term.is_prior):
            raise GeosphError(
                "These anomalies would need the normals of the background, and the history has only those of the "
                "departures from it. Fit the whole record together, or take increment().anomalies()."
            )
        return record

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        return replace(self, model=self.model.isel(indexers, drop))

    def rebuilt(self, change: Callable[[Fit], Field]) -> Field:
        return change(self.fit)

    def values(self, request: Request) -> Formula:
        return self._distribution(request).values(request)

    def coverage(self, request: Request) -> Any:
        query = self._query(request)
        covered: Any = 1
        for term in self.fit.terms:
            covered = covered * term.coverage(query)
        for name in request.covariates.keys() & query.covariates.keys():
            covered = covered * np.isfinite(query.covariates[name])
        return covered

    def variance(self, request: Request) -> Variance:
        return self._distribution(request).variance()

    def report_variance(self, request: Request) -> Formula:
        return self._distribution(request).report_variance()

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        return self._distribution(request).mean_variance(weights)

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        return self._distribution(request).chance_above(threshold)

    def coefficients(self, request: Request) -> Formula:
        only, *others = (term for term in self.fit.terms if not term.adds_nothing)
        exact = None if others or self.link.is_censored else only.harmonics(request)
        return super().coefficients(request) if exact is None else exact

    def reach(self, target: Target, distance_km: float) -> Formula:
        if not (isinstance(distance_km, int | float | np.number) and distance_km > 0):
            raise GeosphError(f"max_distance_km must be a positive number, not {distance_km!r}.")
        chord = 2 * np.sin(min(distance_km / EARTH_RADIUS_KM, np.pi) / 2) * (1 + 1e-12)
        reports = self.fit.reports.variables
        sites = self.fit.borrowed_from
        kept = sites.used if sites else np.isfinite(Formula.of(reports["fitted"])) & ~Formula.of(reports["rejected"])
        lat, lon = (sites.lat, sites.lon) if sites else (reports["lat"], reports["lon"])
        inputs: dict[str, Any] = {"lat": lat, "lon": lon, "kept": kept}
        return by_slices(partial(_near_stations, target, chord), self.slices.variable, inputs, target.sizes)

    def _query(self, request: Request) -> Query:
        slices = with_periods(self.slices, self.fit.reports) if time_dim(self.slices) else self.slices
        places = request.covariates_on or request.target
        covariates = {
            name: _spread_over(request.target, covariate_at(places, quantity, request.covariates, slices))
            for term in self.fit.terms
            for name, quantity in term.covariates.items()
        }
        for term in self.fit.terms:
            covariates = {name: term.covariate(name, values, request.target) for name, values in covariates.items()}
        changes_only = request.part == "changes"
        return Query(
            request.target,
            self.slices.variable,
            covariates,
            self.fit.memory,
            changes_only,
            request.scalar,
            request.years,
            next((term for term in self.fit.terms if term.fitted_to), None),
        )

    def _distribution(self, request: Request) -> Distribution:
        kind = Censored if self.link.is_censored else Transformed
        return kind(self.fit, self._query(request))


def _spread_over(target: Target, values: Formula) -> Formula:
    lacking = {dim: size for dim, size in target.sizes.items() if dim not in values.sizes}
    if not lacking:
        return values
    return (values + xr.Variable(tuple(lacking), np.zeros(tuple(lacking.values())))).ordered(target.dims)


def _near_stations(target: Target, chord: float, arrays: Arrays) -> Array:
    """1 within the chord of a station whose report was kept, and 0 elsewhere."""
    lat = arrays["lat"]
    lon = arrays["lon"]
    kept: Any = arrays["kept"].reshape(len(lat), -1, lat.shape[1]).any(axis=1)
    near = np.empty((len(kept), target.size))
    for run in runs_alike(len(kept), kept, lat, lon):
        tree = KDTree(unit_vectors(lat[run.start], lon[run.start])[kept[run.start]])
        near[run] = np.isfinite(tree.query(target.points, distance_upper_bound=chord)[0])
    return near
