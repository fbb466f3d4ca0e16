"""The variance of a fitted field, in units of the noise variance of a station of weight 1."""

from dataclasses import replace

import numpy as np

from geosph.core.covariance.bumps import bumps, kept_noise
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.harmonics.basis import Y00
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.vectors import from_wind_rows, wind_values
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.solvers.method import Method
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import Array, one_per_place
from geosph.core.systems.patches import Patches
from geosph.core.systems.posterior import PatchPosterior
from geosph.core.systems.vecchia import NEIGHBOURS, factorise_rows, row_members

_CORE, _HALO, _BACKGROUND = 64, 80, 3000
_SAMPLED = 600


class FieldVariance:
    """For one method and one set of places, the variance under any set of stations.

    With a penalty it is the posterior variance given the target's patch of stations. That is exact for
    a small network, and otherwise errs by a few percent, mostly on the high side. For a wind it is that of
    the eastward component at all places, and then that of the northward one.
    """

    def __init__(self, method: Method, places: Places, covariates: Array) -> None:
        self._method, self._places, self._covariates = method, places, covariates
        if method.smoothing:
            self._kernel = method.kernel
            self._features = self._kernel.features(places, covariates, covariates)
            self._prior = self._kernel.variance_without_patterns(self._features)

    def __call__(self, network: Network, exact: Array, stations: Features | None = None) -> Array:
        """`stations` are the network's features, trend aside, if the caller has them already."""
        marked = np.flatnonzero(one_per_place(network.keys, exact))
        return (
            self._penalised(network, marked, stations) if self._method.smoothing else self._unpenalised(network, marked)
        )

    def _unpenalised(self, network: Network, exact: Array) -> Array:
        root = UnpenalisedSolver(network, self._method.degree, structure=False).system.covariance_root(exact)
        if self._method.wind:
            parts = (
                from_wind_rows(root[part], self._method.degree) for part in batches(len(root), 8 * self._places.size)
            )
            return sum(
                (wind_values(own, self._places.synthesise, *self._places.flat()) ** 2).sum(axis=0).ravel()
                for own in parts
            )  # type: ignore[return-value]
        size, trend = (self._method.degree + 1) ** 2, network.drift(self._covariates)[:, 1:] * Y00
        variance = np.zeros(len(trend))
        for part in batches(len(root), len(trend)):
            values = self._places.synthesise(root[part, :size]) + root[part, size:] @ trend.T
            variance += np.einsum("ij,ij->j", values, values)
        return variance

    def _penalised(self, network: Network, exact: Array, known: Features | None) -> Array:
        kernel, penalty = self._kernel, self._kernel.smoothing.penalty
        stations = known or kernel.station_features(network)
        stations = stations if self._method.wind else replace(stations, drift=kernel.drift(network))
        targets = (
            self._features
            if self._method.wind
            else replace(self._features, drift=kernel.drift(network, self._covariates))
        )
        noise = penalty / network.weights
        noise[exact] = kept_noise(kernel, network.keys[exact], noise[exact])
        noise = np.maximum(noise, 1e-12 * kernel.variance(stations))
        patches, precisions = Patches(stations.points, _CORE, _HALO, _BACKGROUND), np.ones(stations.patterns.shape[1])
        if kernel.shapes and len(patches) > 1:
            # The whole network knows the effect of a shape, such as the terrain, far better than any one patch would.
            precisions[-len(kernel.shapes) :] = _shape_precisions(kernel, stations, penalty / network.weights)
        pairs = [(patches[i].stations, own) for i, own in enumerate(patches.divide(targets.points)) if len(own)]
        variance = PatchPosterior(kernel.tables, stations, precisions, targets, self._prior).variances(noise, pairs)
        if self._method.closed_form and len(exact):
            shapes = bumps(
                kernel, network.keys[exact], penalty / network.weights[exact], self._places.keys(self._method.wind)
            )
            variance *= np.maximum(1 - shapes.sum(axis=0), 0)
        return np.maximum(variance, 0) / penalty


def _shape_precisions(kernel: Kernel, stations: Features, noise: Array) -> Array:
    """The posterior precision of each shape's weight, judged from a sample of stations."""
    sample = np.arange(0, len(stations), 1 + len(stations) // _SAMPLED)
    members, entries = row_members(stations.points, sample), np.empty((len(sample), NEIGHBOURS + 1))
    factorise_rows(entries, np.arange(len(sample)), members, stations.inputs, noise, kernel.tables)
    whitened = np.einsum("rm,rms->rs", entries * (members >= 0), kernel.of_shapes(stations.patterns)[members])
    return 1 + len(stations) * np.mean(whitened**2, axis=0)
