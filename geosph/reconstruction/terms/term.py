"""The interface of a term.

link(report) = background + normals + scale × surface + steps + noise
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import xarray as xr

from geosph.core.covariance.wind import Scalar
from geosph.core.solvers.method import Method
from geosph.quantity import Quantity
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.parts import Part
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.local_scale import ErrorScale
from geosph.reconstruction.terms.persistence import Memory, Mixture
from geosph.reconstruction.terms.stations import StationNoise, Stations
from geosph.reconstruction.terms.variance import Variance


@dataclass(frozen=True)
class Query:
    """A Request as the terms get it: with the fit's slices, and each covariate on the target in its own units.

    `memory` says how errors persist. It is called only when that is needed, since it may have to learn. The `surface`
    is the term that is fitted to each slice.
    """

    target: Target
    slices: xr.Variable
    covariates: Mapping[str, Formula]
    memory: Callable[[], Memory] | None = None
    changes_only: bool = False
    scalar: Scalar | None = None
    years: tuple[int, int] | None = None
    surface: "Term | None" = None

    def of_all(self) -> "Query":
        return replace(self, changes_only=False)

    def averaged(self, weights: Formula, dims: Iterable[Any]) -> Formula:
        """Along those of these slice dimensions that the weights have."""
        for dim in set(dims) & set(weights.sizes):
            weights = Formula.of(weights.sum([dim]).lazy_sum(self.slices, dim)) / weights.sizes[dim]
        return weights


class Term(Part, ABC):
    """One term of the sum, with its own arrays. The defaults are those of a term that is known without error."""

    @property
    def is_prior(self) -> bool:
        """Whether it is known before a slice's own reports are seen."""
        return False

    @property
    def is_given(self) -> bool:
        """Whether it owes nothing to any report. An increment is the field less such terms."""
        return False

    @property
    def is_lasting(self) -> bool:
        """Whether it is the same in every year."""
        return False

    @property
    def adds_nothing(self) -> bool:
        """Whether it has an error alone, and no values."""
        return False

    @property
    def is_polynomial(self) -> bool:
        """Whether, with its covariates held fixed, it is a polynomial of its degree."""
        return False

    @property
    def has_potentials(self) -> bool:
        """Whether it is a wind that can give its streamfunction, its velocity potential and their Laplacians."""
        return False

    @property
    def closed_form(self) -> bool:
        """Whether its covariance goes on beyond its degree."""
        return False

    @property
    def degree(self) -> int:
        return 0

    @property
    def covariates(self) -> Mapping[str, Quantity]:
        """Those whose values it needs."""
        return {}

    @property
    def fitted_to(self) -> tuple[Method, Stations, StationNoise] | None:
        """How and to which stations, if it is fitted anew to each slice."""
        return None

    @property
    def local_scale(self) -> ErrorScale | None:
        """That of its errors, if they have one."""
        return None

    @property
    def borrowed_from(self) -> Stations | None:
        """The sites of the reports that a slice draws on, if those of other slices are among them."""
        return None

    @property
    def memory_in_slices(self) -> float:
        """The time scale of its covariance, or 0."""
        return 0

    @property
    def history(self) -> xr.Dataset | None:
        """What was learned of the stations for it."""
        return None

    @property
    def breaks(self) -> pd.DataFrame | None:
        """The steps that it has taken from the stations' records."""
        return None

    @property
    def networks(self) -> pd.DataFrame | None:
        """What was learned of the networks whose offsets it has taken from the reports."""
        return None

    @property
    def outside_record(self) -> str | None:
        """The span of the record that it was learned from, if those were other slices than the fit's."""
        return None

    @property
    def notes(self) -> dict[str, str]:
        """Lines for the fit's repr, and attributes for the files made from it."""
        return {}

    @abstractmethod
    def values(self, query: Query) -> Any:
        """A Formula on the target, or 0."""

    @property
    def changes_covariates(self) -> bool:
        return False

    def covariate(self, name: str, values: Formula, target: Target) -> Formula:
        """As the terms after it were fitted to it."""
        return values

    def at_stations(self, slices: xr.Variable) -> dict[str, xr.Variable]:
        """Its columns in the table of stations, before the link is undone."""
        return {}

    def as_reported(self, table: xr.Dataset) -> xr.Dataset:
        """The table of stations, with whatever it took from the reports before they were fitted put back."""
        return table

    def taken_from(self, reports: Formula, query: Query, stations: Any) -> Formula:
        """What it leaves of these stations' reports for the terms after it. The query's points are those stations."""
        return reports

    def harmonics(self, request: Request) -> Formula | None:
        """Its coefficients for one value of each covariate, if they can be had without quadrature."""
        return None

    def coverage(self, query: Query) -> Any:
        """1 where it has a value, and 0 in its holes."""
        return 1

    def variance(self, query: Query) -> Variance:
        """Of its error."""
        return Variance()

    def mean_variance(self, query: Query, weights: Formula) -> Variance:
        """Of the error of Σ weights × values over the target."""
        return Variance()

    def noise_variance(self, query: Query) -> Any:
        """What it adds to the scatter of a typical station's reports about the true field."""
        return 0

    def climate_variance(self, query: Query) -> Any:
        """Of its values from year to year, if that is known."""
        return 0

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> "Term":
        """With a draw of its error added for each of `count` members."""
        return self


@dataclass(frozen=True, eq=False)
class Wrapping(Term):
    """A term that is made from another."""

    inner: Term

    @property
    def closed_form(self) -> bool:
        return self.inner.closed_form

    @property
    def degree(self) -> int:
        return self.inner.degree

    @property
    def covariates(self) -> Mapping[str, Quantity]:
        return self.inner.covariates

    @property
    def local_scale(self) -> ErrorScale | None:
        return self.inner.local_scale

    def drawn(self, count: int, seed: tuple[int, ...], mixture: Mixture) -> Self:
        return replace(self, inner=self.inner.drawn(count, seed, mixture))
