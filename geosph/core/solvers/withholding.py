"""Predictions at withheld stations: (error, variance), the variance in units of the noise at weight 1."""

import numpy as np

from geosph.core.covariance.bumps import kept_noise
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.variance import FieldVariance
from geosph.core.sphere import Array
from geosph.core.systems.patches import Patch, Patches
from geosph.core.systems.station_space import invert_system

# The exact inverse takes N³ operations.
_EXACT_STATIONS = 4000


def _variance_at(method: Method, wanted: Network, given: Network, exact: Array) -> Array:
    return FieldVariance(method, Places(wanted.lat, wanted.lon), wanted.covariates)(given, exact)


def withhold_folds(method: Method, network: Network, values: Array, exact: Array, fold: Array) -> tuple[Array, Array]:
    """Refit without each fold in turn. Stations in fold -1 always stay, and get NaN."""
    error, variance = np.full((2, len(values)), np.nan)
    withheld = fold == np.unique(fold[fold >= 0])[:, None]
    fits = solve_slices(method.solver(network), np.where(withheld, np.nan, values), exact & ~withheld)
    for out, fitted in zip(withheld, fits.fitted, strict=True):
        if np.isfinite(fitted).all():
            error[out] = fitted[out] - values[out]
            variance[out] = _variance_at(method, network[out], network[~out], exact[~out]) + 1 / network.weights[out]
    return error, variance


def leave_one_out(method: Method, network: Network, values: Array, exact: Array) -> tuple[Array, Array]:
    """In closed form, and by patches for a large network. Exact stations get NaN."""
    error, variance = np.full((2, len(values)), np.nan)
    if method.smoothing is None:
        fitted = solve_slices(method.solver(network), values[None], exact[None]).fitted[0]
        freedom = np.maximum(1 - network.weights * _variance_at(method, network, network, exact), 1e-12)
        error, variance = (fitted - values) / freedom, 1 / (network.weights * freedom)
    else:
        kernel, penalty = method.kernel, method.smoothing.penalty
        features = kernel.station_features(network)
        noise = penalty / network.weights
        noise[exact] = kept_noise(kernel, features.points[exact], noise[exact]) + 1e-10 * kernel.variance(
            features[exact]
        )
        whole = [Patch(np.arange(len(values)), len(values))]
        for patch in whole if len(values) <= _EXACT_STATIONS else Patches(features.points, 300, 500):
            which, core = patch.stations, patch.stations[: patch.core]
            matrix = invert_system(kernel, features[which], noise[which])[: patch.core]
            error[core] = -(matrix @ (values[which] - values.mean())) / matrix.diagonal()
            variance[core] = 1 / (penalty * matrix.diagonal())
    return np.where(exact, np.nan, error), np.where(exact, np.nan, variance)
