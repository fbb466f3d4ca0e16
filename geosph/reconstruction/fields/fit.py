"""What was fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.edges import extents_of
from geosph.conventions.roles import time_dim
from geosph.core.local_scale import LocalScale
from geosph.core.solvers.method import Method
from geosph.core.spacetime.window import WindowSettings
from geosph.quantity import Quantity
from geosph.reconstruction.fields.residual_series import learn_persistence
from geosph.reconstruction.parts import Part
from geosph.reconstruction.seams import Seam
from geosph.reconstruction.terms.persistence import Memory, Persistence
from geosph.reconstruction.terms.stations import Stations
from geosph.reconstruction.terms.term import Term
from geosph.transformations import Link


@dataclass(frozen=True, eq=False)
class Fit(Part, kind="fit"):
    """link(report) = Σ terms + noise.

    `reports` holds what was observed and what became of it, by slice and station. `method` is how slices were solved,
    and `window` how they learned from one another, if they did.

    How errors persist is learned once, from the whole fit. So a selection keeps its `origin`, and the flat numbers
    that its slices had there as its `moments`. In a file, the `persistence` stands for the origin. It also keeps
    the `extents` of its slices in time, which its neighbours no longer tell.

    `named` are the options that named a variable of the reports or gave one number, and so hold for later reports too.
    """

    terms: tuple[Term, ...]
    link: Link
    quantity: Quantity
    method: Method
    exact_ids: tuple[str, ...]
    reports: xr.Dataset
    moments: xr.Variable | None = None
    persistence: Persistence | None = None
    window: WindowSettings | None = None
    extents: xr.Variable | None = None
    named: dict[str, str | float] = field(default_factory=dict)
    origin: Callable[[], Persistence] | None = field(default=None, metadata={"saved": False})

    @property
    def is_lazy(self) -> bool:
        return self.reports["status"].chunks is not None

    @property
    def history(self) -> xr.Dataset | None:
        return next((term.history for term in self.terms if term.history is not None), None)

    @property
    def local_scale(self) -> LocalScale | None:
        """That of the errors of the surface that is fitted to each slice."""
        held = next((term.local_scale for term in self.terms if term.fitted_to), None)
        return held.local_scale if held else None

    @property
    def breaks(self) -> pd.DataFrame | None:
        return next((term.breaks for term in self.terms if term.breaks is not None), None)

    @property
    def networks(self) -> pd.DataFrame | None:
        return next((table for term in self.terms if (table := term.networks) is not None), None)

    @property
    def outside_record(self) -> str | None:
        return next(filter(None, (term.outside_record for term in self.terms)), None)

    @property
    def borrowed_from(self) -> Stations | None:
        return next(filter(None, (term.borrowed_from for term in self.terms)), None)

    @property
    def has_given_terms(self) -> bool:
        return any(term.is_given for term in self.terms)

    def only(self, keep: Callable[[Term], bool]) -> Self:
        return replace(self.with_origin(), terms=tuple(filter(keep, self.terms)))

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        return Part.isel(self.with_origin(), indexers, drop)

    def followed_by(self, later: Self, seam: Seam) -> Self:
        """How errors persist is then learned again, from all slices."""
        reports = seam.joined_tables(self.reports, later.reports)
        joined = self.with_joined(later, seam, "terms")
        return replace(joined, reports=reports, moments=None, persistence=None, extents=None, origin=None)

    def with_origin(self) -> Self:
        """Ready to lose slices or terms."""
        return replace(self, moments=self._moments, extents=self.slice_extents, origin=self.origin or self._persistence)

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return {name: coord.variable for name, coord in self.reports.coords.items() if "bnds" in coord.dims}

    @cached_property
    def slice_extents(self) -> xr.Variable | None:
        dim = time_dim(self.reports["status"])
        if self.extents is not None or dim not in self.reports.coords:
            return self.extents
        return extents_of(self.reports[dim], self.bounds)

    def for_saving(self) -> Self:
        if self.origin is None:
            return self
        status = self.reports["status"]
        if status.sizes.get(time_dim(status), 1) < 2:
            return replace(self, moments=None, persistence=None, origin=None)
        return replace(self, persistence=self.origin(), origin=None)

    def memory(self) -> Memory:
        return Memory(self._persistence(), self._moments)

    def _persistence(self) -> Persistence:
        return self.persistence or (self.origin() if self.origin else self._learned)

    @cached_property
    def _learned(self) -> Persistence:
        return learn_persistence(self.terms, self.link, self.reports)

    @property
    def _moments(self) -> xr.Variable:
        if self.moments is not None:
            return self.moments
        status = self.reports["status"]
        ordered = status.transpose(*filter(None, [time_dim(status)]), ...)
        return xr.Variable(ordered.dims, np.arange(status.size).reshape(ordered.shape))
