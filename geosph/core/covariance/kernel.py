"""K = V S Vᵀ without V: a function of distance by the addition theorem, plus a few patterns."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from geosph.core.covariance import prior
from geosph.core.covariance.matern import matern, matern_variances
from geosph.core.covariance.pairs import Tables, covariances
from geosph.core.covariance.prior import Smoothing
from geosph.core.covariance.tables import Spacing
from geosph.core.harmonics.basis import legendre, zonal_columns
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.sphere import Array


def zonal_patterns(lat: Array, degree: int) -> Array:
    """(point, pattern): the zonal harmonics, scaled to add up to unit variance."""
    deviations = prior.zonal_deviations(degree)
    return next(legendre(lat, len(deviations), 0))[1:].T * deviations


@dataclass(frozen=True)
class Features:
    """Places as the kernel sees them.

    `carriers` are as in `pairs`. Each of `patterns` has a coefficient of unit variance, and `trend` holds the
    unpenalised columns: 1 and the covariates.
    """

    carriers: Array
    patterns: Array
    trend: Array

    @property
    def points(self) -> Array:
        return self.carriers[:, :3]

    @property
    def offsets(self) -> Array:
        return self.carriers[:, 3:]

    def __len__(self) -> int:
        return len(self.carriers)

    def __getitem__(self, which: Array | slice) -> "Features":
        return Features(self.carriers[which], self.patterns[which], self.trend[which])


class Kernel:
    """The covariance of the field between places.

    The offsets of a place are those of its covariates whose slopes vary, and then its share of land. Its patterns are
    the zonal harmonics, and then the terrain.
    """

    def __init__(self, smoothing: Smoothing, degree: int) -> None:
        self.smoothing, self.degree, self.slope_degree = smoothing, degree, smoothing.slope_degree(degree)
        self.centres, slope_variances = np.reshape(smoothing.slopes if self.slope_degree else (), (-1, 2)).T
        self.slope_scales = np.sqrt(slope_variances)
        self.slope_spectrum = prior.per_coefficient(prior.slope_variances(self.slope_degree))

    @cached_property
    def terrain(self) -> Array | None:
        variance = self.smoothing.terrain
        return np.sqrt(variance) * prior.terrain_coefficients(self.degree) if variance else None

    @cached_property
    def coast(self) -> Array | None:
        variance = self.smoothing.coast
        return np.sqrt(variance) * prior.coast_coefficients(self.degree) if variance and self.degree else None

    @cached_property
    def variances(self) -> Array:
        """Of the isotropic part, by degree."""
        if self.smoothing.closed_form:
            return matern_variances(self.smoothing.kappa, self.smoothing.nu, self.degree)
        return prior.isotropic_variances(self.smoothing.kappa, self.smoothing.nu, centred=self.smoothing.centred)[
            : self.degree + 1
        ]

    @cached_property
    def spectrum(self) -> Array:
        """The variance of each coefficient, with the zonal part."""
        spectrum, deviations = prior.per_coefficient(self.variances), prior.zonal_deviations(self.degree)
        spectrum[zonal_columns(len(deviations))[1:]] += self.smoothing.zonal * deviations**2
        return spectrum

    @cached_property
    def tables(self) -> Tables:
        return self.tabulate(rough=False)

    def tabulate(self, *, rough: bool) -> Tables:
        """Rough tables have a quarter of the intervals, which is enough to tune with."""
        kappa, nu = self.smoothing.kappa, self.smoothing.nu
        if self.smoothing.closed_form:
            spacing = Spacing.by_octave(4 if rough else 6)
            pieces = [spacing.of_function(lambda d: (matern(d, kappa, nu), matern(d, kappa, nu, 1)))]
        else:
            spacing = Spacing.for_degree(self.degree, 16 if rough else 64)
            pieces = [spacing.of_series(self.variances)]
        pieces += [_slope_table(spacing, self.slope_degree)] if self.slope_degree else []
        return Tables(np.array(pieces), spacing.bits)

    def patterns(self, places: Places) -> Array:
        zonal = np.sqrt(self.smoothing.zonal) * zonal_patterns(places.lat.ravel(), self.degree)
        zonal = np.repeat(zonal, len(places.lon), axis=0) if places.regular else zonal
        return (
            np.ascontiguousarray(zonal)
            if self.terrain is None
            else np.c_[zonal, places.synthesise(self.terrain[None])[0]]
        )

    def features(self, places: Places, covariates: Array, trend: Array) -> Features:
        offsets = [(covariates - self.centres) * self.slope_scales] if len(self.centres) else []
        offsets += [] if self.coast is None else [places.synthesise(self.coast[None]).T]
        return Features(np.hstack([places.points, *offsets]), self.patterns(places), trend)

    def station_features(self, network: Network) -> Features:
        return self.features(Places(network.lat, network.lon), network.covariates, self.trend(network))

    @property
    def has_constant(self) -> bool:
        """Whether the trend has a free constant."""
        return not self.smoothing.centred

    def trend(self, network: Network, covariates: Array | None = None) -> Array:
        """H, at the stations or for other values of the covariates."""
        return network.trend(network.covariates if covariates is None else covariates)[:, 1 - self.has_constant :]

    def untrend(self, network: Network, beta: Array) -> Array:
        return network.untrend(beta if self.has_constant else np.c_[np.zeros(len(beta)), beta])

    def between(self, a: Features, b: Features) -> Array:
        return covariances(self.tables, a.carriers, b.carriers, onto=a.patterns @ b.patterns.T)

    def among(self, features: Features, noise: Array) -> Array:
        """K + diag(noise), right in its lower triangle only."""
        matrix = features.patterns @ features.patterns.T.copy()
        covariances(self.tables, features.carriers, features.carriers, onto=matrix, lower=True)
        matrix.reshape(-1)[:: len(features) + 1] += noise
        return matrix

    def variance(self, features: Features) -> Array:
        at_zero, slopes = self.tables.pieces[:, 0, 0], (features.offsets**2).sum(axis=1)
        return at_zero[0] + (features.patterns**2).sum(axis=1) + (0 if self.tables.directed else at_zero[-1] * slopes)

    def variogram(self, chords: Array) -> Array:
        """Half the variance of the isotropic part's change over these distances."""
        carriers = np.c_[np.r_[0, chords], np.zeros((len(chords) + 1, 2))]
        values = covariances(Tables(self.tables.pieces[:1], self.tables.bits), carriers[:1], carriers)[0]
        return values[0] - values[1:]


@lru_cache(maxsize=4)
def _slope_table(spacing: Spacing, degree: int) -> Array:
    return spacing.of_series(prior.slope_variances(degree))
