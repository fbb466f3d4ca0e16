"""The variance of a weighted sum of the field over many places, such as an area mean.

The kernel is summed over the places first, and then it takes one solve a slice. For any station weights λ₀ that get the
drift right, the error variance is v₀ = wᵀKw − 2λ₀ᵀk + λ₀ᵀ(K + D)λ₀. The best weights add the α of a fit to
d = k − (K + D)λ₀, and lower that by αᵀd.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from geosph.caching import cached_property
from geosph.core.copies import TWIN_SHARE
from geosph.core.covariance.expansion import Expansion, with_covariates
from geosph.core.covariance.kernel import Features
from geosph.core.harmonics.basis import Y00
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.network import Network
from geosph.core.noise import Noise, definite
from geosph.core.slices import same_rows, spread_slices
from geosph.core.solvers.method import Method
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.solvers.variance import unknowns_at
from geosph.core.sphere import EARTH_RADIUS_KM, Array, latitude_and_longitude, one_per_place
from geosph.core.systems.neighbours import interleaved

_WIND_PLACES = 2000
# So many nodes from a station to its nearest, and no fewer than so many in all, give a mean's error within 2%.
_NODES_A_SPACING = 1.5
_FEWEST_NODES = 4000
_MOST_REFINEMENTS = 12


@dataclass(frozen=True)
class Reporting:
    """Which sites of a network report in some slices, and how. The arrays are (slice, site)."""

    network: Network
    weights: Array
    used: Array
    exact: Array

    def __len__(self) -> int:
        return len(self.used)

    def __getitem__(self, slices: Array) -> "Reporting":
        return Reporting(self.network, self.weights[slices], self.used[slices], self.exact[slices])

    def alike(self) -> list[Array]:
        """The groups of slices that have the same errors."""
        return same_rows(self.weights, self.used, self.exact)

    def of_slice(self, i: int) -> tuple[Network, Array]:
        """The sites that report, and which of those are exact."""
        used = self.used[i]
        network = Network(self.network.sites[used], self.weights[i, used], self.network.covariates[used])
        return network, one_per_place(network.sites.keys, self.exact[i, used])


def merged(method: Method, area: Network, shares: Array) -> tuple[Network, Array]:
    """With nodes that lie close together as one, since the error has no finer features than the network has."""
    if not method.twin_km or len(area) < 2 * _FEWEST_NODES:
        return area, shares
    points = method.kernel.moved(area.sites.points, area.covariates)
    width = method.twin_km / TWIN_SHARE / _NODES_A_SPACING / EARTH_RADIUS_KM
    for _ in range(_MOST_REFINEMENTS):
        cells = np.unique(interleaved(np.floor(points / width).astype(np.int64) % 2**21), return_inverse=True)[1]
        if (count := cells.max() + 1) >= _FEWEST_NODES:
            break
        width *= max(0.3, min(0.9, np.sqrt(count / _FEWEST_NODES)))
    if not _FEWEST_NODES <= count < len(area) / 2:
        return area, shares
    summing = csr_array((np.ones(len(area)), (cells, np.arange(len(area)))))
    covariates = summing @ area.covariates / np.bincount(cells)[:, None]
    lat, lon = latitude_and_longitude(summing @ area.sites.points)
    return Network.at(lat, lon, covariates=covariates), (summing @ shares.T).T


class MeanVariance(ABC):
    """For one method and one area, under any reports. `shares` is (slice, node of the area).

    What depends on the area alone is worked out once, and once for all slices that have the same shares.
    """

    def __init__(self, method: Method, area: Network, shares: Array) -> None:
        self._method = method
        groups = same_rows(shares)
        self._area, self._shares = merged(method, area, shares[[group[0] for group in groups]])
        self._rows = np.empty(len(shares), int)
        for row, group in enumerate(groups):
            self._rows[group] = row

    @staticmethod
    def of(method: Method, area: Network, shares: Array) -> "MeanVariance":
        if not method.wind:
            return _OfScalar(method, area, shares)
        # A wind's kernel has no fast sums, so a sample of the nodes stands for all.
        sample = spread_slices(len(area), _WIND_PLACES)
        sampled = shares[:, sample]
        factors = shares.sum(axis=1) / np.maximum(sampled.sum(axis=1), 1e-300)
        return _OfWind(method, area[sample], sampled * factors[:, None])

    def __call__(self, slices: Array, reporting: Reporting) -> Array:
        """(slice, component), in units of the noise variance at weight 1. Each slice has some report."""
        needed, rows = np.unique(self._rows[slices], return_inverse=True)
        if self._method.smoothing:
            noise = Noise(self._method.kernel, reporting.network.sites, reporting.weights)
            solver = PenalisedSolver(reporting.network, self._method.kernel, in_stations=True)
            variances = definite(noise.with_exact(reporting.exact), solver.kernel, solver.features)
            return noise.relative(self._penalised(solver, variances, reporting, needed, rows))
        variances = np.empty((len(slices), self._method.components))
        for group in reporting.alike():
            network, exact = reporting.of_slice(group[0])
            root = UnpenalisedSolver(network, self._method.degree).system.covariance_root(np.flatnonzero(exact))
            variances[group] = (self._summed(network, root, needed[rows[group]]) ** 2).sum(axis=0).T
        return variances

    @abstractmethod
    def _penalised(
        self, solver: PenalisedSolver, noise: Array, reporting: Reporting, needed: Array, rows: Array
    ) -> Array:
        """In units of the field's variance. The slices have the shares `needed[rows]`."""

    @abstractmethod
    def _summed(self, network: Network, unknowns: Array, rows: Array) -> Array:
        """(row of unknowns, component, row of shares): the weighted sums of unpenalised fields."""


class _OfScalar(MeanVariance):
    @cached_property
    def _over_area(self) -> Expansion:
        return Expansion(self._method.kernel, self._area)

    def _no_trend(self, count: int) -> Array:
        return np.zeros((count, 1 + self._area.covariates.shape[1]))

    @cached_property
    def _prior(self) -> Array:
        """wᵀKw, for each row of shares."""
        summed = self._over_area.fitted(self._shares, self._no_trend(len(self._shares)))
        return np.einsum("sp,sp->s", summed, self._shares)

    def _penalised(
        self, solver: PenalisedSolver, noise: Array, reporting: Reporting, needed: Array, rows: Array
    ) -> Array:
        network = reporting.network
        shares = self._shares[needed]
        to_stations = self._over_area.to(Places(network.lat, network.lon), network.covariates)
        cross_covariance = with_covariates(to_stations(shares, self._no_trend(len(shares))), network.covariates)[rows]
        area_drift = (shares @ solver.kernel.drift(network, self._area.covariates))[rows]

        unbiased = np.zeros(reporting.used.shape)  # λ₀
        for i, used in enumerate(reporting.used):
            unbiased[i, used] = np.linalg.lstsq(solver.features.drift[used].T, area_drift[i])[0]
        response = solver.expansion.fitted(unbiased, self._no_trend(len(rows))) + noise * unbiased
        misfit = cross_covariance - response
        alpha = solver.dual_weights(np.where(reporting.used, misfit, np.nan), noise, reporting.exact)
        of_unbiased = self._prior[needed[rows]] + (unbiased * (response - 2 * cross_covariance)).sum(axis=1)
        return (of_unbiased - (alpha * misfit).sum(axis=1))[:, None]

    @cached_property
    def _harmonics(self) -> Array:
        return Vandermonde(self._area.lat, self._area.lon, self._method.degree).adjoint(self._shares)

    def _summed(self, network: Network, unknowns: Array, rows: Array) -> Array:
        of_covariates = self._shares @ network.drift(self._area.covariates)[:, 1:] * Y00
        return (unknowns @ np.c_[self._harmonics, of_covariates][rows].T)[:, None]


class _OfWind(MeanVariance):
    @cached_property
    def _places(self) -> Places:
        return Places(self._area.lat, self._area.lon)

    @cached_property
    def _components(self) -> list[Features]:
        both = self._method.kernel.features(self._places, self._area.covariates)
        return [both[: len(self._area)], both[len(self._area) :]]

    @cached_property
    def _priors(self) -> list[Array]:
        between = self._method.kernel.between
        return [np.einsum("sp,sp->s", self._shares @ between(area, area), self._shares) for area in self._components]

    def _penalised(
        self, solver: PenalisedSolver, noise: Array, reporting: Reporting, needed: Array, rows: Array
    ) -> Array:
        variances = []
        for area, prior in zip(self._components, self._priors, strict=True):
            cross_covariance = (self._shares[needed] @ solver.kernel.between(area, solver.features))[rows]
            alpha = solver.dual_weights(np.where(reporting.used, cross_covariance, np.nan), noise, reporting.exact)
            variances.append(prior[needed[rows]] - (alpha * cross_covariance).sum(axis=1))
        return np.transpose(variances)

    def _summed(self, network: Network, unknowns: Array, rows: Array) -> Array:
        values = unknowns_at(self._method, network, unknowns, self._places, self._area.covariates)
        return values @ self._shares[rows].T
