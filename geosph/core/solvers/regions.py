"""The variances of the means over many regions.

A region that holds few stations is treated as a place is: it is conditioned on the patch of stations around it, and all
regions of a patch share one factorisation. A larger one is conditioned on the whole network.
"""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from geosph.caching import cached_property
from geosph.core.covariance.kernel import Features
from geosph.core.harmonics.places import Places
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.noise import Noise, definite
from geosph.core.solvers.means import MeanVariance, Reporting
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.core.systems.kriging import KrigingSystem
from geosph.core.systems.patches import Patches

# The sizes of a patch, as `Patches` takes them.
_CORE = 64
_HALO = 130
_BACKGROUND = 3000
# A region is small if the circle around it holds no more stations than this, and it has no more nodes than that.
_FEW_STATIONS = 50
_FEW_NODES = 2500


class RegionalVariance:
    """For one method and one set of regions, under any reports.

    `regions` number the nodes, in order, and `shares` is (slice, node). Within a small region, the shares are taken to
    change from slice to slice only by a common factor.
    """

    def __init__(self, method: Method, nodes: Network, regions: Array, shares: Array) -> None:
        self._method = method
        self._nodes = nodes
        self._regions = regions
        self._shares = shares
        self._starts = np.flatnonzero(np.diff(regions, prepend=-1, append=-1))
        self._spans = [slice(*ends) for ends in pairwise(self._starts)]
        self._large: dict[int, MeanVariance] = {}

    def __call__(self, slices: Array, reporting: Reporting) -> Array:
        """(slice, component, region), in units of the noise variance at weight 1. Each slice has some report."""
        is_small = self._are_small(reporting.network)
        variances = np.empty((len(slices), self._method.components, len(self._spans)))
        for region in np.flatnonzero(~is_small).tolist():
            if region not in self._large:
                span = self._spans[region]
                self._large[region] = MeanVariance.of(self._method, self._nodes[np.r_[span]], self._shares[:, span])
            variances[..., region] = self._large[region](slices, reporting)
        if len(small := np.flatnonzero(is_small)):
            totals = np.add.reduceat(self._shares[slices], self._starts[:-1], axis=1)
            variances[..., small] = self._in_patches(small, reporting) * totals[:, None, small] ** 2
        return variances

    def _are_small(self, network: Network) -> Array:
        counts = np.diff(self._starts)
        if self._method.smoothing is None or len(counts) == 1:
            return np.zeros(len(counts), bool)
        points = self._nodes.sites.points
        centres = np.add.reduceat(points, self._starts[:-1]) / counts[:, None]
        radii = np.maximum.reduceat(np.linalg.norm(points - centres[self._regions], axis=1), self._starts[:-1])
        within = KDTree(network.sites.points).query_ball_point(centres, radii, return_length=True)
        is_one_patch = len(network) <= 2 * (_CORE + _HALO)
        return ((within <= _FEW_STATIONS) | is_one_patch) & (counts <= _FEW_NODES)

    @cached_property
    def _usual_shares(self) -> Array:
        """They sum to 1 in each region."""
        usual = np.abs(self._shares).mean(axis=0)
        return usual / np.add.reduceat(usual, self._starts[:-1])[self._regions]

    @cached_property
    def _features(self) -> Features:
        return self._method.kernel.features(Places(self._nodes.lat, self._nodes.lon), self._nodes.covariates)

    def _averaged(self, regions: Array, network: Network, stations: Features) -> tuple[Array, Array, Array]:
        """Of each (component, region): the prior variance, the covariance with the stations, and the drift."""
        kernel = self._method.kernel
        nodes = self._features.with_drift(kernel.drift(network, self._nodes.covariates))
        shape = self._method.components, len(regions)
        prior = np.empty(shape)
        cross_covariance = np.zeros((*shape, len(network)))
        drift = np.empty((*shape, nodes.drift.shape[1]))
        for component, i in np.ndindex(shape):
            span = self._spans[regions[i]]
            inside = nodes[component * len(self._nodes) :][span]
            shares = self._usual_shares[span]
            prior[component, i] = shares @ kernel.between(inside, inside) @ shares
            drift[component, i] = shares @ inside.drift
            for some in batches(len(inside), len(network), 2**20):
                cross_covariance[component, i] += shares[some] @ kernel.between(inside[some], stations)
        return prior, cross_covariance, drift

    def _in_patches(self, regions: Array, reporting: Reporting) -> Array:
        kernel = self._method.kernel
        network = reporting.network
        stations = kernel.station_features(network)
        prior, cross_covariance, drift = self._averaged(regions, network, stations)
        weighted_points = self._usual_shares[:, None] * self._features.points[: len(self._nodes)]
        centres = np.add.reduceat(weighted_points, self._starts[:-1])[regions]
        noise = Noise(kernel, network.sites, reporting.weights)
        noise_variances = definite(noise.with_exact(reporting.exact), kernel, stations)

        variances = np.tile(prior, (len(reporting), 1, 1))
        for group in reporting.alike():
            used = np.flatnonzero(reporting.used[group[0]])
            patches = Patches(stations.points[used], _CORE, _HALO, _BACKGROUND)
            for i, inside in enumerate(patches.divide(centres)):
                if not len(inside):
                    continue
                sites = used[patches[i].stations]
                covariance = kernel.among(stations[sites], noise_variances[group[0], sites])
                system = KrigingSystem(covariance, stations.drift[sites])
                for component in range(len(prior)):
                    targets = cross_covariance[component][np.ix_(inside, sites)], drift[component, inside]
                    variances[group[:, None], component, inside] -= system.explained_variance(*targets)
        return noise.relative(variances)
