"""What the solvers take and what they give back."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from geosph.caching import cached_property
from geosph.core.sphere import Array, unit_vectors
from geosph.errors import GeosphError


@dataclass(frozen=True)
class Network:
    """Stations with positive weights and finite covariates (station, covariate).

    `elevation`, if known and not a covariate already, serves only to tell mountains from gross errors. For a wind,
    each station stands twice, and `north` says which component it reports.
    """

    lat: Array
    lon: Array
    weights: Array
    covariates: Array
    elevation: Array | None = None
    north: Array | None = None

    def __len__(self) -> int:
        return len(self.lat)

    def __getitem__(self, which: Array) -> "Network":
        arrays = (getattr(self, field.name) for field in fields(self))
        return Network(*(None if array is None else array[which] for array in arrays))  # type: ignore[arg-type]

    @cached_property
    def keys(self) -> Array:
        return site_keys(unit_vectors(self.lat, self.lon), self.north)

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
        trend = self.drift(self.covariates)
        if len(self) > trend.shape[1] > 1 and np.linalg.matrix_rank(trend, rtol=1e-8) < trend.shape[1]:
            raise GeosphError(
                "A covariate has the same value at every station, or repeats another, so its effect cannot be "
                "told apart. Leave it out of covariates=."
            )


def site_keys(points: Array, north: Array | None) -> Array:
    """Close together only for sites that are near each other and report the same thing."""
    return points if north is None else np.c_[points, 10.0 * north]


def partners(north: Array) -> Array:
    """For each site of a wind, that of the other component. The eastward ones come first, in the same order."""
    return np.roll(np.arange(len(north)), int(north.sum()))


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
    repeated: Array  # reports that say again what a station beside them says
    leave_one_out_residual: Array  # the report less what the others predict for it
    noise_std: Array  # (slice,)
    condition: Array
    status: Array

    BY_STATION = ("alpha", "bump", "fitted", "rejected", "suspect", "repeated", "leave_one_out_residual")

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
            repeated=np.zeros(shape, bool),
            leave_one_out_residual=np.full(shape, np.nan, np.float32),
            noise_std=np.full(slices, np.nan),
            condition=np.full(slices, np.nan),
            status=np.full(slices, Status.TOO_FEW_REPORTS, np.int8),
        )

    def only(self, i: int) -> "Fits":
        return Fits(*(getattr(self, field.name)[i : i + 1] for field in fields(self)))

    def put(self, slices: Array, other: "Fits", stations: Array | None = None, active: Array | None = None) -> None:
        """Take over the fits of some slices, whose columns stand for `stations` wherever they are `active`."""
        for name in (field.name for field in fields(self) if getattr(self, field.name).size):
            mine, theirs = getattr(self, name), getattr(other, name)
            if stations is None or name not in self.BY_STATION:
                mine[slices] = theirs
            elif active is None:
                mine[np.ix_(slices, stations)] = theirs
            else:
                rows, columns = np.nonzero(active)
                mine[slices[rows], stations[columns]] = theirs[active]
