"""What the solvers take and what they give back."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from geosph.caching import cached_property
from geosph.core.sites import ScalarSites, Sites
from geosph.core.sphere import Array
from geosph.errors import GeosphError

# A direction of the drift is not determined if its singular value is below this share of the largest.
DEPENDENT = 1e-8


@dataclass(frozen=True)
class Network:
    """Sites with positive weights and finite covariates (site, covariate).

    `elevation`, if known and not a covariate already, serves only to tell mountains from gross errors. The
    network of one slice knows its `sample_set`, if the covariance has several.
    """

    sites: Sites
    weights: Array
    covariates: Array
    elevation: Array | None = None
    sample_set: int = 0

    @classmethod
    def at(cls, lat: Array, lon: Array, weights: Array | float = 1.0, covariates: Array | None = None) -> "Network":
        """Of a scalar."""
        if covariates is None:
            covariates = np.empty((len(lat), 0))
        return cls(ScalarSites.at(lat, lon), weights * np.ones(len(lat)), covariates)

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, which: Array) -> "Network":
        elevation = None if self.elevation is None else self.elevation[which]
        return Network(self.sites[which], self.weights[which], self.covariates[which], elevation, self.sample_set)

    def joined(self, other: "Network") -> "Network":
        """With the other's stations after its own, and with no elevations."""
        lat = np.r_[self.lat, other.lat]
        lon = np.r_[self.lon, other.lon]
        component = np.r_[self.sites.component, other.sites.component]
        sites = type(self.sites)(lat, lon, component)
        both = Network(sites, np.r_[self.weights, other.weights], np.vstack([self.covariates, other.covariates]))
        return both[np.argsort(component, kind="stable")]

    def of_first_component(self) -> "Network":
        """Its stations, as those of a scalar."""
        first = self[self.sites.component == 0]
        return Network(ScalarSites.at(first.lat, first.lon), first.weights, first.covariates, first.elevation)

    @property
    def lat(self) -> Array:
        return self.sites.lat

    @property
    def lon(self) -> Array:
        return self.sites.lon

    @cached_property
    def _standard(self) -> tuple[Array, Array]:
        spread = self.covariates.std(axis=0)
        return self.covariates.mean(axis=0), np.where(spread > 0, spread, 1)

    def drift(self, covariates: Array) -> Array:
        """The unpenalised columns H: a constant, and the covariates standardised over this network."""
        centre, spread = self._standard
        return np.c_[np.ones(len(covariates)), (covariates - centre) / spread]

    def in_covariate_units(self, beta: Array) -> Array:
        """From (slice, column of H) to the constant and the slopes in the covariates' own units."""
        centre, spread = self._standard
        slopes = beta[:, 1:] / spread
        return np.c_[beta[:, 0] - slopes @ centre, slopes]

    def check_covariates(self) -> None:
        drift = self.drift(self.covariates)
        if len(self) > drift.shape[1] > 1 and not has_full_rank(drift):
            raise GeosphError(
                "A covariate has the same value at every station, or repeats another, so its effect cannot be "
                "told apart. Leave it out of covariates=."
            )


def has_full_rank(drift: Array) -> bool:
    return not drift.size or bool(np.linalg.matrix_rank(drift, rtol=DEPENDENT) == drift.shape[1])


def positive_weights(weights: Array) -> Array:
    """With the least of its slice for each zero: an exact station is matched whatever its weight."""
    if (weights > 0).all():
        return weights
    least = weights.min(axis=-1, where=weights > 0, initial=np.inf, keepdims=True)
    return np.where(weights == 0, np.where(least < np.inf, least, 1), weights)


class Status(IntEnum):
    """How the fit of a slice went. The numbers are stored in files, and never change."""

    OK = 0
    TOO_FEW_REPORTS = 1
    RANK_DEFICIENT = 2
    INEXACT = 3
    UNBRIDGED = 4  # with a time scale: no report lies within it
    NOT_CONVERGED = 5  # the iterations stalled near the solution
    DIVERGED = 6  # they ended far from it, and the field is NaN


# The slices whose field counts in means and trends, and those that have no field although they were solved.
FITTED = (Status.OK, Status.INEXACT, Status.NOT_CONVERGED)
FAILED = (Status.RANK_DEFICIENT, Status.DIVERGED)


# The arrays of `Fits` that hold the field.
FIELD_ARRAYS = ("coefficients", "slopes", "alpha", "trend", "bump")


@dataclass
class Fits:
    """Fitted slices. The field is p + Σ h·b, in one of two forms; the arrays of the other have no columns.

    As polynomials, p is in `coefficients` and each b in `slopes`. In station form, `alpha` weights the kernel, `trend`
    holds the constant and each covariate's uniform slope, and `bump` is what exact stations add in closed form.
    """

    coefficients: Array  # (slice, coefficient)
    slopes: Array  # (slice, covariate, coefficient)
    trend: Array
    alpha: Array  # (slice, station), as are all down to `leave_one_out_residual`
    bump: Array
    fitted: Array
    rejected: Array
    suspect: Array  # exact stations that would have been rejected
    leave_one_out_residual: Array  # the report less what the others predict for it
    noise_std: Array  # (slice,)
    condition: Array
    status: Array

    BY_STATION = ("alpha", "bump", "fitted", "rejected", "suspect", "leave_one_out_residual")

    @classmethod
    def blank(cls, shape: tuple[int, ...], covariates: int, sizes: tuple[int, int] | None) -> "Fits":
        """`sizes` are the numbers of coefficients of p and of b, or None for the station form."""
        slices, stations = shape
        of_field, of_slopes = sizes or (0, 0)
        return cls(
            coefficients=np.full((slices, of_field), np.nan),
            slopes=np.full((slices, covariates, of_slopes), np.nan),
            trend=np.full((slices, 0 if sizes else 1 + covariates), np.nan),
            alpha=np.zeros((slices, 0 if sizes else stations)),
            bump=np.zeros((slices, 0 if sizes else stations)),
            fitted=np.full(shape, np.nan),
            rejected=np.zeros(shape, bool),
            suspect=np.zeros(shape, bool),
            leave_one_out_residual=np.full(shape, np.nan, np.float32),
            noise_std=np.full(slices, np.nan),
            condition=np.full(slices, np.nan),
            status=np.full(slices, Status.TOO_FEW_REPORTS, np.int8),
        )

    def only(self, i: int) -> "Fits":
        return Fits(*(getattr(self, field.name)[i : i + 1] for field in fields(self)))

    def put(self, slices: Array, other: "Fits", stations: Array | None = None, active: Array | None = None) -> None:
        """Take over the fits of some slices, whose columns stand for `stations` wherever they are `active`."""
        for field in fields(self):
            target = getattr(self, field.name)
            source = getattr(other, field.name)
            if not target.size:
                continue
            if stations is None or field.name not in self.BY_STATION:
                target[slices] = source
            elif active is None:
                target[np.ix_(slices, stations)] = source
            else:
                rows, columns = np.nonzero(active)
                target[slices[rows], stations[columns]] = source[active]
