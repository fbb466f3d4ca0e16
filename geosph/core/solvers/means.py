"""The variance of a weighted sum of the field over many places, such as an area mean.

The kernel is summed over the places first, and then it takes one solve a slice. For any station weights λ₀ that get the
trend right, the error variance is v₀ = wᵀKw − 2λ₀ᵀk + λ₀ᵀ(K + D)λ₀. The best weights add the α of a fit to
d = k − (K + D)λ₀, and lower that by αᵀd.
"""

import numpy as np

from geosph.core.covariance.expansion import Expansion, with_covariates
from geosph.core.harmonics.basis import Y00
from geosph.core.harmonics.places import Places
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.harmonics.vectors import from_wind_rows, wind_values
from geosph.core.network import Network
from geosph.core.slices import same_rows, spread_slices
from geosph.core.solvers.forms import Screened
from geosph.core.solvers.method import Method
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.sphere import Array, one_per_place

_WIND_PLACES = 2000


class MeanVariance:
    """For one method and one set of places, in units of the noise variance of a station of weight 1."""

    def __init__(self, method: Method, lat: Array, lon: Array, covariates: Array) -> None:
        self._method, self._area = method, Network(lat, lon, np.ones(len(lat)), covariates)

    def __call__(self, network: Network, used: Array, exact: Array, shares: Array) -> Array:
        """One for each slice, from masks (slice, station) and `shares` (slice, place)."""
        distinct: dict[bytes, int] = {}
        which = np.array([distinct.setdefault(row.tobytes(), len(distinct)) for row in shares])
        shares, rows = shares[np.unique(which, return_index=True)[1]], np.flatnonzero(used.any(axis=1))
        exact = np.array([one_per_place(network.keys, row) for row in exact & used])
        variances, solve = np.full(len(used), np.nan), self._penalised if self._method.smoothing else self._unpenalised
        variances[rows] = solve(network, used[rows], exact[rows], shares, which[rows])
        return np.maximum(variances, 0)

    def _unpenalised(self, network: Network, used: Array, exact: Array, shares: Array, which: Array) -> Array:
        area, degree, variances = self._area, self._method.degree, np.empty(len(used))
        harmonics = Vandermonde(area.lat, area.lon, degree).adjoint(shares)
        for group in same_rows(used, exact):
            own = network[used[group[0]]]
            system = UnpenalisedSolver(own, degree, structure=False).system
            root = system.covariance_root(np.flatnonzero(exact[group[0], used[group[0]]]))
            sums = np.c_[harmonics, shares @ own.drift(area.covariates)[:, 1:] * Y00][which[group]]
            variances[group] = ((sums @ root.T) ** 2).sum(axis=1)
        return variances

    def _penalised(self, network: Network, used: Array, exact: Array, shares: Array, which: Array) -> Array:
        kernel, area = self._method.kernel, self._area
        solver = PenalisedSolver(network, kernel, reject=False, in_stations=True)
        over_area, no_trend = Expansion(kernel, area), np.zeros((len(shares), 1 + area.covariates.shape[1]))
        own = np.einsum("sp,sp->s", over_area.fitted(shares, no_trend), shares)[which]
        parts = over_area.to(Places(network.lat, network.lon), network.covariates)(shares, no_trend)
        shared = with_covariates(parts, network.covariates)[which]

        columns, wanted = solver.features.drift, (shares @ kernel.drift(network, area.covariates))[which]
        start = np.zeros(used.shape)
        for i, row in enumerate(used):
            start[i, row] = np.linalg.lstsq(columns[row].T, wanted[i])[0]
        # The station form needs some noise, however slight the penalty.
        noise = np.maximum(solver.noise_with(exact), 1e-9)
        response = solver.expansion.fitted(start, no_trend[which]) + noise * start
        misfit = shared - response
        alpha = solver.weights_for(Screened(np.where(used, misfit, np.nan), noise, exact, used, [None] * len(used)))
        variances = own + (start * (response - 2 * shared)).sum(axis=1) - (alpha * misfit).sum(axis=1)
        return variances / kernel.smoothing.penalty


class WindMeanVariance:
    """The same for each component of a wind. Its kernel has no fast sums, so a sample of the places stands for all."""

    def __init__(self, method: Method, lat: Array, lon: Array, covariates: Array) -> None:
        self._method = method
        self._sample = spread_slices(len(lat), _WIND_PLACES)
        self._places, self._covariates = Places(lat[self._sample], lon[self._sample]), covariates[self._sample]

    def __call__(self, network: Network, used: Array, exact: Array, shares: Array) -> Array:
        """(slice, component)."""
        sampled = shares[:, self._sample]
        sampled = sampled * (shares.sum(axis=1) / np.maximum(sampled.sum(axis=1), 1e-300))[:, None]
        exact = np.array([one_per_place(network.keys, row) for row in exact & used])
        variances, rows = np.full((len(used), 2), np.nan), np.flatnonzero(used.any(axis=1))
        solve = self._penalised if self._method.smoothing else self._unpenalised
        variances[rows] = solve(network, used[rows], exact[rows], sampled[rows])
        return np.maximum(variances, 0)

    def _unpenalised(self, network: Network, used: Array, exact: Array, shares: Array) -> Array:
        degree, places, variances = self._method.degree, self._places, np.empty((len(used), 2))
        for group in same_rows(used, exact):
            system = UnpenalisedSolver(network[used[group[0]]], degree, structure=False).system
            root = from_wind_rows(system.covariance_root(np.flatnonzero(exact[group[0], used[group[0]]])), degree)
            variances[group] = ((wind_values(root, places.synthesise, *places.flat()) @ shares[group].T) ** 2).sum(0).T
        return variances

    def _penalised(self, network: Network, used: Array, exact: Array, shares: Array) -> Array:
        kernel = self._method.kernel
        solver = PenalisedSolver(network, kernel, reject=False, in_stations=True)
        both, noise = kernel.features(self._places, self._covariates, np.empty(0)), solver.noise_with(exact)
        variances, size = np.empty((len(used), 2)), self._places.size
        for component in range(2):
            area = both[component * size : (component + 1) * size]
            shared = shares @ kernel.between(area, solver.features)
            given = Screened(np.where(used, shared, np.nan), np.maximum(noise, 1e-9), exact, used, [None] * len(used))
            prior = np.einsum("sp,sp->s", shares @ kernel.between(area, area), shares)
            variances[:, component] = prior - (solver.weights_for(given) * shared).sum(axis=1)
        return variances / kernel.smoothing.penalty
