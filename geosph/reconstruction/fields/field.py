"""What every kind of field can answer. A Reconstruction is the public face of one of these."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
import xarray as xr
from scipy.special import ndtr

from geosph.censoring import CensoredLink
from geosph.core.harmonics.analysis import analyse_grid, gauss_grid
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.fields.averaging import from_sum, summable, weighted_sum
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.formulas import Arrays, Formula, by_slices
from geosph.reconstruction.parts import Part
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.places.targets import Target
from geosph.reconstruction.terms.variance import Variance
from geosph.transformations import UNBOUNDED, Link


class Field(Part, ABC):
    """Its results are Formulas, on the dimensions of `slices` and those of the target."""

    @property
    @abstractmethod
    def fit(self) -> Fit:
        """The fit that it rests on."""

    @property
    @abstractmethod
    def steps(self) -> tuple["Derived", ...]:
        """What was done to the fit, from first to last."""

    @property
    @abstractmethod
    def quantity(self) -> Quantity: ...

    @property
    @abstractmethod
    def slices(self) -> xr.DataArray:
        """The status of each slice, with all of its labels."""

    @property
    @abstractmethod
    def bounds(self) -> dict[Any, xr.Variable]:
        """Those of the time axis, if it has any."""

    @property
    @abstractmethod
    def extents(self) -> xr.Variable | None:
        """Where it has no bounds: how far each slice reaches from its label, as it did before any selection."""

    @property
    @abstractmethod
    def covariates(self) -> tuple[str, ...]:
        """Those that still need values."""

    @property
    @abstractmethod
    def degree(self) -> int: ...

    @property
    @abstractmethod
    def closed_form(self) -> bool: ...

    @property
    @abstractmethod
    def is_polynomial(self) -> bool:
        """Whether, with its covariates fixed and before the link is undone, it is a polynomial of its degree."""

    @property
    @abstractmethod
    def link(self) -> Link: ...

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """Between which its values lie."""

    @abstractmethod
    def outside_record(self) -> str | None:
        """The span of other slices from which its normals come, if `Request(part="normal")` can give those."""

    @abstractmethod
    def rebuilt(self, change: Callable[[Fit], "Field"]) -> "Field":
        """With the same steps, taken from another field that is made of its fit."""

    @abstractmethod
    def values(self, request: Request) -> Formula: ...

    @abstractmethod
    def coverage(self, request: Request) -> Any:
        """1 where it has values in a slice that was fitted, and 0 in the holes of a background or a covariate."""

    @abstractmethod
    def variance(self, request: Request) -> Variance: ...

    @abstractmethod
    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        """Of Σ weights × values over the target."""

    @abstractmethod
    def reach(self, target: Target, distance_km: float) -> Formula:
        """From 0 to 1: the share of its slices that have a station so near."""

    def mean(self, request: Request, weights: Formula, dims: Sequence[Any]) -> Formula:
        """Over these dimensions of the target, along which the weights sum to 1."""
        values = summable(self.quantity, self.values(request))
        return from_sum(self.quantity, weighted_sum(values, weights, request.target, dims))

    @property
    def least_measurable(self) -> float:
        """The least amount that a gauge can report, in its own units; or 0."""
        link = self.link
        reported = link.least_report if isinstance(link, CensoredLink) else 0.0
        return max(reported, self.quantity.gauge_resolution)

    def report_variance(self, request: Request) -> Formula:
        """Of a new report about the field: the field's error, and the noise of a typical station there."""
        raise GeosphError(
            f"uncertainty='report' is the error of one new report, and this field is derived: "
            f"{self.steps[-1].description}. Ask the fit itself, or pass uncertainty=True for the error of this field."
        )

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        deviation = np.maximum(np.sqrt(self.variance(request).total), 1e-150)
        return ndtr((self.values(request) - threshold) / deviation)

    def coefficients(self, request: Request) -> Formula:
        """Before the link is undone, for one value of each covariate. By default they are found by quadrature."""
        places = gauss_grid(self.degree)[0]
        target = Target(places.lat, places.lon, True, dims=("lat", "lon"), coords={})
        values = self.values(request.but(target=target, statistic="latent")).ordered(target.dims)
        size = {"coefficient": (self.degree + 1) ** 2}
        return by_slices(partial(_project, self.degree), self.slices.variable, {"values": values}, size)


def _project(degree: int, arrays: Arrays) -> Array:
    return analyse_grid(arrays["values"], degree)


@dataclass(frozen=True, eq=False)
class Derived(Field):
    """A field that wraps another, and is the same as that in all that it does not override."""

    source: Field

    @property
    @abstractmethod
    def description(self) -> str:
        """A few words for the repr and for files."""

    @property
    def keeps_quantiles(self) -> bool:
        """Whether its quantiles follow from those of its source. Those of a sum do not."""
        return False

    def passed_on(self, request: Request) -> Request:
        """What it asks of its source."""
        return request

    @property
    def fit(self) -> Fit:
        return self.source.fit

    @property
    def steps(self) -> tuple["Derived", ...]:
        return (*self.source.steps, self)

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity

    @property
    def slices(self) -> xr.DataArray:
        return self.source.slices

    @property
    def bounds(self) -> dict[Any, xr.Variable]:
        return self.source.bounds

    @property
    def extents(self) -> xr.Variable | None:
        return self.source.extents

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.source.covariates

    @property
    def degree(self) -> int:
        return self.source.degree

    @property
    def closed_form(self) -> bool:
        return self.source.closed_form

    @property
    def is_polynomial(self) -> bool:
        return self.source.is_polynomial

    @property
    def link(self) -> Link:
        return self.source.link

    @property
    def limits(self) -> tuple[float, float]:
        """A field that has become another quantity has left its limits behind."""
        return self.source.limits if self.quantity.kind is self.source.quantity.kind else UNBOUNDED

    @property
    def least_measurable(self) -> float:
        return self.source.least_measurable

    def outside_record(self) -> str | None:
        return self.source.outside_record()

    def isel(self, indexers: Mapping[Any, Any], drop: bool = False) -> Self:
        return replace(self, source=self.source.isel(indexers, drop))

    def rebuilt(self, change: Callable[[Fit], Field]) -> Field:
        return replace(self, source=self.source.rebuilt(change))

    def values(self, request: Request) -> Formula:
        return self.source.values(self.passed_on(request))

    def coverage(self, request: Request) -> Any:
        return self.source.coverage(self.passed_on(request))

    def variance(self, request: Request) -> Variance:
        return self.source.variance(self.passed_on(request))

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        return self.source.mean_variance(self.passed_on(request), weights)

    def reach(self, target: Target, distance_km: float) -> Formula:
        return self.source.reach(target, distance_km)

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        return self.source.chance_above(self.passed_on(request), threshold)

    def coefficients(self, request: Request) -> Formula:
        return self.source.coefficients(self.passed_on(request))


class WithoutErrors(Derived):
    """A derived field whose error is not known."""

    def _refuse(self) -> NoReturn:
        raise GeosphError(f"Uncertainty is known only for the fitted field, not after this: {self.description}.")

    def variance(self, request: Request) -> Variance:
        self._refuse()

    def mean_variance(self, request: Request, weights: Formula) -> Variance:
        self._refuse()

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        self._refuse()
