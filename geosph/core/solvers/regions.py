"""The variances of the means over many regions.

A region that holds few stations is treated as a place is: it is conditioned on the patch of stations around it, and all
regions of a patch share one factorisation. A larger one is conditioned on the whole network.
"""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from geosph.core.covariance.bumps import kept_noise
from geosph.core.covariance.kernel import Features
from geosph.core.harmonics.places import Places
from geosph.core.linalg import mirror_lower
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.slices import same_rows
from geosph.core.solvers.means import MeanVariance, WindMeanVariance
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array, one_per_place
from geosph.core.systems.patches import Patches

_CORE, _HALO, _BACKGROUND = 64, 130, 3000
# A region is small if the circle around it holds no more stations than the first, and it has no more nodes than the
# second.
_FEW_STATIONS, _FEW_NODES = 50, 2500


def _in_whole_network(
    method: Method, network: Network, used: Array, exact: Array, nodes: Network, shares: Array
) -> Array:
    """(slice, component), for one region."""
    kind = WindMeanVariance if method.wind else MeanVariance
    return kind(method, nodes.lat, nodes.lon, nodes.covariates)(network, used, exact, shares).reshape(len(used), -1)


class _SmallRegions:
    """Each with the kernel averaged over it. `spans` are their runs of nodes, and `shares` sum to 1 in each."""

    def __init__(self, method: Method, network: Network, nodes: Network, spans: list[slice], shares: Array) -> None:
        kernel = self._kernel = method.kernel
        self._network, self._stations = network, kernel.station_features(network)
        places = kernel.features(Places(nodes.lat, nodes.lon), nodes.covariates, np.empty((len(nodes), 0)))
        places = Features(
            places.inputs, places.patterns, np.tile(kernel.drift(network, nodes.covariates), (method.components, 1))
        )
        self.centres = np.array([shares[span] @ places.points[span] for span in spans])
        self._prior = np.empty((method.components, len(spans)))
        self._shared = np.zeros((method.components, len(spans), len(network)))
        self._trend = np.empty((method.components, len(spans), places.drift.shape[1]))
        for component in range(method.components):
            own = places[component * len(nodes) : (component + 1) * len(nodes)]
            for i, span in enumerate(spans):
                region, weights = own[span], shares[span]
                self._prior[component, i] = weights @ kernel.between(region, region) @ weights
                self._trend[component, i] = weights @ region.drift
                for part in batches(len(region), len(network), 2**20):
                    self._shared[component, i] += weights[part] @ kernel.between(region[part], self._stations)

    def variances(self, used: Array, exact: Array) -> Array:
        """(component, region), for one pattern of stations."""
        kernel, network, penalty = self._kernel, self._network, self._kernel.smoothing.penalty
        noise, marked = penalty / network.weights, np.flatnonzero(one_per_place(network.keys, exact))
        noise[marked] = kept_noise(kernel, network.keys[marked], noise[marked])
        noise = np.maximum(noise, 1e-10 * kernel.variance(self._stations))
        reporting, variances = np.flatnonzero(used), self._prior.copy()
        patches = Patches(self._stations.points[reporting], _CORE, _HALO, _BACKGROUND)
        for i, regions in enumerate(patches.divide(self.centres)):
            if not len(regions):
                continue
            which = reporting[patches[i].stations]
            stations = self._stations[which]
            covariance, free = mirror_lower(kernel.among(stations, noise[which])), stations.drift.shape[1]
            system = np.block([[covariance, stations.drift], [stations.drift.T, -1e-9 * np.eye(free)]])
            sums = np.concatenate([self._shared[:, regions[:, None], which], self._trend[:, regions]], axis=-1)
            flat = sums.reshape(-1, sums.shape[-1])
            variances[:, regions] -= (np.linalg.solve(system, flat.T).T * flat).sum(axis=1).reshape(len(sums), -1)
        return np.maximum(variances, 0) / penalty


def _are_small(network: Network, nodes: Network, starts: Array) -> Array:
    counts, points = np.diff(starts), nodes.keys
    centres = np.add.reduceat(points, starts[:-1]) / counts[:, None]
    radii = np.maximum.reduceat(np.linalg.norm(points - np.repeat(centres, counts, axis=0), axis=1), starts[:-1])
    within = KDTree(network.keys[:, :3]).query_ball_point(centres, radii, return_length=True)
    return ((within <= _FEW_STATIONS) | (len(network) <= 2 * (_CORE + _HALO))) & (counts <= _FEW_NODES)


def regional_variances(
    method: Method, network: Network, used: Array, exact: Array, nodes: Network, regions: Array, shares: Array
) -> Array:
    """(slice, component, region), in units of the noise variance of a station of weight 1.

    `used` and `exact` are (slice, station), and `shares` (slice, node). `regions` number the nodes, in order. Within a
    small region, the shares are taken to change from slice to slice only by a common factor.
    """
    starts = np.flatnonzero(np.diff(regions, prepend=-1, append=-1))
    spans = [slice(*ends) for ends in pairwise(starts)]
    is_small = _are_small(network, nodes, starts) & (method.smoothing is not None and len(spans) > 1)
    variances = np.full((len(used), method.components, len(spans)), np.nan)
    for i in np.flatnonzero(~is_small):
        variances[..., i] = _in_whole_network(method, network, used, exact, nodes[np.r_[spans[i]]], shares[:, spans[i]])
    if len(small := np.flatnonzero(is_small)):
        usual = np.abs(shares).mean(axis=0)
        usual /= np.add.reduceat(usual, starts[:-1])[regions]
        local = _SmallRegions(method, network, nodes, [spans[i] for i in small], usual)
        factors = np.add.reduceat(shares, starts[:-1], axis=1)[:, None, small] ** 2
        for group in same_rows(used, exact):
            if (pattern := used[group[0]]).any():
                found = local.variances(pattern, exact[group[0]] & pattern)
                variances[np.ix_(group, np.arange(method.components), small)] = found * factors[group]
    return variances
