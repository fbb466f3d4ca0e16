"""Fields that wrap a fit slice by slice: members, an increment, fixed covariates, and filters by degree."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.harmonics.basis import degrees_and_orders
from geosph.core.sphere import EARTH_RADIUS_KM, Array
from geosph.errors import GeosphError
from geosph.quantity import Quantity
from geosph.reconstruction.fields.censored import censored_draws
from geosph.reconstruction.fields.field import Derived, Field, WithoutErrors
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.fields.fitted import Fitted
from geosph.reconstruction.formulas import Formula
from geosph.reconstruction.places.requests import Request
from geosph.reconstruction.terms.polynomial import polynomial_values
from geosph.transformations import UNBOUNDED, Link


class Members(WithoutErrors, kind="members"):
    """A fit whose terms each hold a draw of their error, along a dimension `member`."""

    @classmethod
    def of(cls, fit: Fit, count: int, seed: int) -> "Members":
        if "member" in fit.reports.dims:
            raise GeosphError("The fit has a dimension 'member' already. Select one, or rename it before fitting.")
        fit = fit.with_origin()
        mixture = fit.memory().for_draws()
        if fit.link.is_censored:
            terms = censored_draws(fit, count, (seed,), mixture)
        else:
            terms = tuple(term.drawn(count, (seed,), mixture) for term in fit.terms)
        status = fit.reports["status"].variable
        labels = ("member", np.arange(count), {"standard_name": "realization", "long_name": "member", "units": "1"})
        reports = fit.reports.rename({"member": "member_of_reports"} if "member" in fit.reports.coords else {})
        reports = reports.assign(status=status.set_dims({"member": count, **status.sizes}).chunk({"member": -1}))
        return cls(Fitted(replace(fit, terms=terms, reports=reports.assign_coords(member=labels))))

    @property
    def description(self) -> str:
        return "member"


class Increment(Derived, kind="increment"):
    """The field less its background."""

    @classmethod
    def of(cls, fit: Fit) -> "Increment":
        """Through a linear link the increment is the other terms, and so it needs no background and has no holes."""
        is_apart = fit.link.is_linear and not any(term.changes_covariates for term in fit.terms)
        return cls(Fitted(fit.only(lambda term: not term.is_given) if is_apart else fit))

    @property
    def description(self) -> str:
        return "increment"

    @property
    def keeps_quantiles(self) -> bool:
        return True

    @property
    def quantity(self) -> Quantity:
        return self.source.quantity.difference(f"{self.source.quantity.long_name} minus background")

    def outside_record(self) -> str | None:
        return self.fit.outside_record

    def values(self, request: Request) -> Formula:
        return self.source.values(request) - self._background(request)

    def report_variance(self, request: Request) -> Formula:
        return self.source.report_variance(request)

    def chance_above(self, request: Request, threshold: Any) -> Formula:
        return self.source.chance_above(request, self._background(request) + threshold)

    def coefficients(self, request: Request) -> Formula:
        return Field.coefficients(self, request) if self.fit.has_given_terms else self.source.coefficients(request)

    def _background(self, request: Request) -> Any:
        if not self.fit.has_given_terms:
            return 0
        statistic = "latent" if request.statistic == "latent" else "median"
        return Fitted(self.fit.only(lambda term: term.is_given)).values(request.but(part="normal", statistic=statistic))


@dataclass(frozen=True, eq=False)
class FixedCovariates(Derived, kind="fixed covariates"):
    """The field with each covariate held at one value."""

    held: dict[str, float]

    @property
    def description(self) -> str:
        return ", ".join(f"{name} fixed at {value:g}" for name, value in self.held.items())

    @property
    def covariates(self) -> tuple[str, ...]:
        return ()

    @property
    def keeps_quantiles(self) -> bool:
        return True

    def passed_on(self, request: Request) -> Request:
        return request.but(covariates=self.held)

    def report_variance(self, request: Request) -> Formula:
        return self.source.report_variance(self.passed_on(request))


class Filtered(WithoutErrors):
    """The polynomial whose coefficients are the source's, each times a factor for its degree."""

    @abstractmethod
    def factors(self, degrees: Array) -> Array: ...

    @property
    def closed_form(self) -> bool:
        return False

    @property
    def is_polynomial(self) -> bool:
        return True

    @property
    def link(self) -> Link:
        return Link()

    @property
    def limits(self) -> tuple[float, float]:
        return UNBOUNDED

    def coefficients(self, request: Request) -> Formula:
        degrees = degrees_and_orders(self.degree)[0]
        kept = self.source.coefficients(request).take("coefficient", slice(len(degrees)))
        return kept * xr.Variable("coefficient", self.factors(degrees))

    def values(self, request: Request) -> Formula:
        return polynomial_values(self.coefficients(request), self.slices.variable, request.target)


@dataclass(frozen=True, eq=False)
class Truncation(Filtered, kind="truncation"):
    highest: int

    @property
    def description(self) -> str:
        return f"truncated to degree {self.highest}"

    @property
    def degree(self) -> int:
        return self.highest

    def factors(self, degrees: Array) -> Array:
        return np.ones(len(degrees))


@dataclass(frozen=True, eq=False)
class Laplacian(Filtered, kind="laplacian"):
    comment: str = ""

    @property
    def description(self) -> str:
        return "Laplacian"

    @property
    def quantity(self) -> Quantity:
        source = self.source.quantity
        attrs = {"long_name": f"Laplacian of {source.long_name}", "comment": self.comment}
        return Quantity.named(f"{source.name}_laplacian", attrs | source.difference_attr(per="m-2"))

    def factors(self, degrees: Array) -> Array:
        return -degrees * (degrees + 1) / (1000 * EARTH_RADIUS_KM) ** 2


@dataclass(frozen=True, eq=False)
class Described(WithoutErrors, kind="described"):
    """A step that an earlier format had applied to the arrays themselves, so that only its words are left."""

    words: str

    @property
    def description(self) -> str:
        return self.words
