"""A field in station form, Σ α_i k(x, x_i) plus its trend: its values anywhere, and its harmonics.

Like any field it is p + Σ h·b, with one part b for each covariate h. The values come from kernel sums or, if the degree
is finite, from transforms, whichever costs less. The choice depends on the places alone, not on the slices.
"""

from collections.abc import Callable

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.pairs import Tables, covariances
from geosph.core.covariance.tree import TreeSums
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.sphere import Array

# Takes α (slice, station) and the trend (slice, constant and slopes) to (slice, p and each b, place).
Evaluator = Callable[[Array, Array], Array]
Sums = Callable[[Tables, Array], Array]

# Pairs of points that cost as much as setting up a transform, and as a tree does for each point.
_TRANSFORM_PAIRS = 2e7
_TREE_PAIRS = 6000


def kernel_sums(sources: Array, targets: Array) -> Sums:
    """For any one table, from weights (sum, source) to (sum, target)."""
    is_layered = np.ptp(np.linalg.norm(sources, axis=1)) > 1e-9
    if len(sources) * len(targets) > _TREE_PAIRS * (2.5 if is_layered else 1) * (len(sources) + len(targets)):
        return TreeSums(sources, targets)

    def directly(table: Tables, weights: Array) -> Array:
        values = np.empty((len(weights), len(targets)))
        for part in batches(len(targets), len(sources), 2**18):
            values[:, part] = weights @ covariances(table, sources, targets[part])
        return values

    return directly


def with_covariates(parts: Array, covariates: Array) -> Array:
    """p + Σ h·b, for covariates (place, covariate)."""
    if covariates.size:
        return parts[:, 0] + np.einsum("scp,pc->sp", parts[:, 1:], covariates)
    return parts[:, 0]


class Expansion:
    """A kernel on fixed stations. `repeated` keeps the transforms' tables, for a caller that iterates."""

    def __init__(self, kernel: Kernel, network: Network, *, repeated: bool = False) -> None:
        self.kernel = kernel
        self.network = network
        self._repeated = repeated

    @cached_property
    def features(self) -> Features:
        return self.kernel.station_features(self.network)

    @cached_property
    def _vandermonde(self) -> tuple[Vandermonde, Vandermonde]:
        """For the field and for its slopes."""
        lat = self.network.lat
        lon = self.network.lon
        return (
            Vandermonde(lat, lon, self.kernel.degree, repeated=self._repeated),
            Vandermonde(lat, lon, self.kernel.slope_degree),
        )

    def coefficients(self, alpha: Array, trend: Array) -> tuple[Array, Array]:
        """p (slice, coefficient) and b (slice, covariate, coefficient). For a closed form, its projection."""
        kernel = self.kernel
        of_field, of_slopes = self._vandermonde
        field = of_field.adjoint(alpha) * kernel.spectrum
        varying = [
            of_slopes.adjoint(alpha * covariate) * kernel.slope_spectrum
            for covariate in self.features.slope_covariates.T
        ]
        trend = kernel.whole_trend(trend, alpha, self.features)
        return kernel.polynomials(field, varying, alpha @ kernel.of_shapes(self.features.patterns), trend)

    def at_stations(self, field: Array, slopes: Array) -> Array:
        """Of polynomials, as (slice, station)."""
        values = self._vandermonde[0].synthesise(field)
        for i, covariate in enumerate(self.network.covariates.T):
            values += self._vandermonde[1].synthesise(slopes[:, i]) * covariate
        return values

    def suits_transforms(self, count: int) -> bool:
        pairs = len(self.network) * count
        return not self.kernel.smoothing.closed_form and pairs > _TRANSFORM_PAIRS + self.kernel.degree**3

    def to(self, places: Places, covariates: Array) -> Evaluator:
        """The `covariates` (place, covariate) matter here only if the kernel needs them."""
        if not self.suits_transforms(places.size):
            return self._by_sums(places, self.kernel.moved(places.points, covariates), self.kernel.patterns(places))

        def by_transforms(alpha: Array, trend: Array) -> Array:
            field, slopes = self.coefficients(alpha, trend)
            return np.stack([places.synthesise(part) for part in (field, *slopes.swapaxes(0, 1))], axis=1)

        return by_transforms

    @cached_property
    def _to_stations(self) -> Evaluator:
        patterns = self.kernel.of_places(self.features.patterns)
        return self._by_sums(Places(self.network.lat, self.network.lon), None, patterns)

    def fitted(self, alpha: Array, trend: Array) -> Array:
        """The field at the stations, as (slice, station)."""
        if self.suits_transforms(len(self.network)):
            return self.at_stations(*self.coefficients(alpha, trend))
        return with_covariates(self._to_stations(alpha, trend), self.network.covariates)

    def at_some(self, which: Array, alpha: Array, trend: Array) -> Array:
        """The field at a few of the stations."""
        some = self.network[which]
        return with_covariates(self.to(Places(some.lat, some.lon), some.covariates)(alpha, trend), some.covariates)

    def _by_sums(self, places: Places, points: Array | None, patterns: Array) -> Evaluator:
        kernel = self.kernel
        stations = self.features
        sources = np.ascontiguousarray(stations.points)
        sums = kernel_sums(sources, sources if points is None else points)
        of_field, of_slopes = (Tables(kernel.tables.pieces[[i]], kernel.tables.bits) for i in (0, -1))
        factors = [part.factors(places) for part in kernel.slope_parts]

        def by_sums(alpha: Array, trend: Array) -> Array:
            parts = np.repeat(kernel.whole_trend(trend, alpha, stations)[:, :, None], places.size, axis=2)
            weights = (alpha[:, None] * stations.slope_covariates.T).reshape(-1, len(stations))
            if kernel.spread_parts:  # both tables are the same
                isotropic, varying = np.split(sums(of_field, np.vstack([alpha, weights])), [len(alpha)])
            else:
                isotropic = sums(of_field, alpha)
                varying = sums(of_slopes, weights) if factors else np.empty(0)
            parts[:, 0] += isotropic + alpha @ kernel.of_places(stations.patterns) @ patterns.T
            for i, by_part in enumerate(factors):
                for part, factor in by_part.items():
                    parts[:, part] += factor * varying[i :: len(factors)]
            return parts

        return by_sums
