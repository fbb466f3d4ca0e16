"""K = V S Vᵀ without V: a function of angle by the addition theorem, plus a few patterns."""

from dataclasses import dataclass

import numpy as np

from geosph.core.covariance import prior
from geosph.core.covariance.angle_tables import angle_table, locate, look_up, table_size
from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import Y00, legendre, zonal_columns
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.sphere import Array, unit_vectors


def zonal_patterns(lat: Array, degree: int) -> Array:
    """(point, pattern): the zonal harmonics, scaled to add up to unit variance."""
    deviations = prior.zonal_deviations(degree)
    return next(legendre(lat, len(deviations), 0))[1:].T * deviations


@dataclass(frozen=True)
class Features:
    """Places as the kernel sees them. `trend` holds the unpenalised columns: 1 and the covariates."""

    points: Array
    patterns: Array
    offsets: Array
    trend: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Array | slice) -> "Features":
        return Features(self.points[which], self.patterns[which], self.offsets[which], self.trend[which])


class Kernel:
    """The covariance of the field between places, and the way from station weights α to coefficients."""

    def __init__(self, smoothing: Smoothing, degree: int) -> None:
        self.smoothing, self.degree = smoothing, degree
        self.slope_degree = smoothing.slope_degree(degree)
        self.variances = prior.isotropic_variances(smoothing.kappa, smoothing.nu)[: degree + 1]
        self._size = table_size(degree)
        self._table = angle_table(self.variances, self._size)
        self._slope_table = angle_table(prior.slope_variances(self.slope_degree), self._size)
        self.terrain = np.sqrt(smoothing.terrain) * prior.terrain_coefficients(degree) if smoothing.terrain else None
        self.spectrum = prior.per_coefficient(self.variances)
        deviations = prior.zonal_deviations(degree)
        self.spectrum[zonal_columns(len(deviations))[1:]] += smoothing.zonal * deviations**2
        self.slope_spectrum = prior.per_coefficient(prior.slope_variances(self.slope_degree))
        self.centres, slope_variances = np.reshape(smoothing.slopes if self.slope_degree else (), (-1, 2)).T
        self.slope_scales = np.sqrt(slope_variances)

    def features(self, lat: Array, lon: Array, covariates: Array, trend: Array, terrain: Array | None) -> Features:
        """`terrain` holds the values of `self.terrain` at the points, if there is such a term."""
        patterns = np.sqrt(self.smoothing.zonal) * zonal_patterns(lat, self.degree)
        patterns = np.ascontiguousarray(patterns if terrain is None else np.c_[patterns, terrain])
        offsets = (covariates - self.centres) * self.slope_scales if self.slope_degree else covariates[:, :0]
        return Features(unit_vectors(lat, lon), patterns, offsets, trend)

    def station_features(self, network: Network, points: Vandermonde) -> Features:
        terrain = None if self.terrain is None else points.synthesise(self.terrain[None])[0]
        return self.features(network.lat, network.lon, network.covariates, network.trend(network.covariates), terrain)

    def between(self, a: Features, b: Features) -> Array:
        matrix = a.patterns @ b.patterns.T
        for part in batches(len(a), len(b), 2**16):
            matrix[part] += self._by_angle(a[part], b)
        return matrix

    def among(self, features: Features, noise: Array) -> Array:
        """K + diag(noise), right in its lower triangle only."""
        matrix = features.patterns @ features.patterns.T.copy()
        for part in batches(len(features), len(features), 2**14):
            matrix[part, : part.stop] += self._by_angle(features[part], features[: part.stop])
        matrix.reshape(-1)[:: len(features) + 1] += noise
        return matrix

    def _by_angle(self, a: Features, b: Features) -> Array:
        where = locate(a.points, b.points, self._size)
        values = look_up(self._table, *where)
        if self.slope_degree:
            values += look_up(self._slope_table, *where) * (a.offsets @ b.offsets.T)
        return values

    def variance(self, features: Features) -> Array:
        return (
            self._table[0, 0] + (features.patterns**2).sum(1) + self._slope_table[0, 0] * (features.offsets**2).sum(1)
        )


class Expansion:
    """c = S Vᵀα at fixed stations, for the field and for each slope."""

    def __init__(self, kernel: Kernel, network: Network, *, repeated: bool = False) -> None:
        self.kernel, self.network = kernel, network
        self._points = Vandermonde(network.lat, network.lon, kernel.degree, repeated=repeated)
        self._slope_points = Vandermonde(network.lat, network.lon, kernel.slope_degree)
        self.features = kernel.station_features(network, self._points)

    def coefficients(self, alpha: Array, beta: Array) -> tuple[Array, Array]:
        """p (slice, coefficient) and b (slice, covariate, coefficient) of the field p + Σ h·b."""
        kernel = self.kernel
        field = self._points.adjoint(alpha)
        field *= kernel.spectrum
        if kernel.terrain is not None:
            field += np.outer(alpha @ self.features.patterns[:, -1], kernel.terrain)
        slopes = np.zeros((len(alpha), self.network.covariates.shape[1], len(kernel.slope_spectrum)))
        for i, offset in enumerate(self.features.offsets.T):
            slopes[:, i] = self._slope_points.adjoint(alpha * offset) * kernel.slope_spectrum * kernel.slope_scales[i]
            field[:, : slopes.shape[2]] -= kernel.centres[i] * slopes[:, i]
        constant, uniform = self.network.untrend(beta)
        field[:, 0] += constant / Y00
        slopes[:, :, 0] += uniform / Y00
        return field, slopes

    def values(self, field: Array, slopes: Array) -> Array:
        """The field at the stations, as (slice, station)."""
        values = self._points.synthesise(field)
        for i, covariate in enumerate(self.network.covariates.T):
            values += self._slope_points.synthesise(slopes[:, i]) * covariate
        return values
