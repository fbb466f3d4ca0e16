"""The variance of a fitted field, in units of the noise variance of a station of weight 1."""

import numpy as np

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.harmonics.basis import Y00
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.vectors import from_wind_rows, wind_values
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.noise import Noise, definite
from geosph.core.solvers.method import Method
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import Array, one_per_place
from geosph.core.systems.patches import Patches
from geosph.core.systems.posterior import PatchPosterior
from geosph.core.systems.vecchia import NEIGHBOURS, factorise_rows, row_members

_CORE = 64
_HALO = 80
_BACKGROUND = 3000
_SAMPLED = 600


class FieldVariance:
    """For one method and one set of places, the variance under any set of stations.

    With a penalty it is the posterior variance given the target's patch of stations. That is exact for
    a small network, and otherwise errs by a few percent, mostly on the high side. For a wind it is that of
    the eastward component at all places, and then that of the northward one.
    """

    def __init__(self, method: Method, places: Places, covariates: Array) -> None:
        self._method = method
        self._places = places
        self._covariates = covariates
        if method.smoothing:
            self._targets = method.kernel.features(places, covariates)
            self._prior = method.kernel.variance_without_patterns(self._targets)

    def __call__(self, network: Network, exact: Array, stations: Features | None = None) -> Array:
        """`stations` are the network's features, drift aside, if the caller has them already."""
        exact = one_per_place(network.sites.keys, exact)
        if self._method.smoothing:
            return self._penalised(network, exact, stations or self._method.kernel.station_features(network))
        root = UnpenalisedSolver(network, self._method.degree).system.covariance_root(np.flatnonzero(exact))
        variance = np.zeros(self._method.components * self._places.size)
        for rows in batches(len(root), len(variance) * self._method.components**2):
            values = unknowns_at(self._method, network, root[rows], self._places, self._covariates)
            variance += np.einsum("rcp,rcp->cp", values, values).ravel()
        return variance

    def _penalised(self, network: Network, exact: Array, stations: Features) -> Array:
        kernel = self._method.kernel
        noise = Noise.of(kernel, network)
        stations = stations.with_drift(kernel.drift(network))
        targets = self._targets.with_drift(kernel.drift(network, self._covariates))
        patches = Patches(stations.points, _CORE, _HALO, _BACKGROUND)
        precisions = np.ones(stations.patterns.shape[1])
        if kernel.shapes and len(patches) > 1:
            # The whole network knows the effect of a shape, such as the terrain, far better than any one patch would.
            precisions[-len(kernel.shapes) :] = _shape_precisions(kernel, stations, noise.variances)
        pairs = [
            (patches[i].stations, inside) for i, inside in enumerate(patches.divide(targets.points)) if len(inside)
        ]
        posterior = PatchPosterior(kernel.tables, stations, precisions, targets, self._prior)
        variance = posterior.variances(definite(noise.with_exact(exact), kernel, stations), pairs)
        if self._method.closed_form and exact.any():
            shapes = noise.bumps(exact, kernel.site_kind.at(*self._places.flat()))
            variance *= np.maximum(1 - shapes.sum(axis=0), 0)
        return noise.relative(variance)


def unknowns_at(method: Method, network: Network, unknowns: Array, places: Places, covariates: Array) -> Array:
    """(row, component, place): the field that each row of an unpenalised fit's unknowns stands for."""
    if method.wind:
        return wind_values(from_wind_rows(unknowns, method.degree), places.synthesise, *places.flat())
    coefficients, slopes = np.split(unknowns, [(method.degree + 1) ** 2], axis=1)
    drift = network.drift(covariates)[:, 1:] * Y00
    return (places.synthesise(coefficients) + slopes @ drift.T)[:, None]


def _shape_precisions(kernel: Kernel, stations: Features, noise: Array) -> Array:
    """The posterior precision of each shape's weight, judged from a sample of stations."""
    sample = np.arange(0, len(stations), 1 + len(stations) // _SAMPLED)
    members = row_members(stations.points, sample)
    entries = np.empty((len(sample), NEIGHBOURS + 1))
    factorise_rows(entries, np.arange(len(sample)), members, stations.inputs, noise, kernel.tables)
    whitened = np.einsum("rm,rms->rs", entries * (members >= 0), kernel.of_shapes(stations.patterns)[members])
    return 1 + len(stations) * np.mean(whitened**2, axis=0)
