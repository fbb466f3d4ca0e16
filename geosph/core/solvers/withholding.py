"""Predictions at withheld stations: (error, variance), the variance in units of the noise at weight 1."""

import numpy as np

from geosph.core.covariance.bumps import kept_noise
from geosph.core.harmonics.places import Places
from geosph.core.network import Network, partners
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.solvers.variance import FieldVariance
from geosph.core.sphere import Array
from geosph.core.systems.patches import Patch, Patches
from geosph.core.systems.station_space import invert_system

# The exact inverse takes N³ operations.
_EXACT_STATIONS = 4000


def variance_at(method: Method, wanted: Network, given: Network, exact: Array) -> Array:
    variance = FieldVariance(method, Places(wanted.lat, wanted.lon), wanted.covariates)(given, exact)
    return variance if wanted.north is None else np.choose(wanted.north.astype(int), variance.reshape(2, -1))


def withhold_folds(method: Method, network: Network, values: Array, exact: Array, fold: Array) -> tuple[Array, Array]:
    """Refit without each fold in turn. Stations in fold -1 always stay, and get NaN."""
    error, variance = np.full((2, len(values)), np.nan)
    withheld = fold == np.unique(fold[fold >= 0])[:, None]
    fits = solve_slices(method.solver(network), np.where(withheld, np.nan, values), exact & ~withheld)
    for out, fitted in zip(withheld, fits.fitted, strict=True):
        if np.isfinite(fitted).all():
            error[out] = fitted[out] - values[out]
            variance[out] = variance_at(method, network[out], network[~out], exact[~out]) + 1 / network.weights[out]
    return error, variance


def _left_out(pulls: Array, matrix: Array, others: Array) -> tuple[Array, Array]:
    """From α and rows of Q, for the first stations. Each is left out together with its entry in `others`."""
    own = np.arange(len(others))
    here, there, both = matrix[own, own], matrix[others, others], np.where(others == own, 0, matrix[own, others])
    freedom = np.maximum(here - both**2 / np.maximum(there, 1e-300), 1e-12 * np.abs(matrix.diagonal()).max())
    return -(pulls[own] - both * pulls[others] / np.maximum(there, 1e-300)) / freedom, 1 / freedom


def leave_one_out(method: Method, network: Network, values: Array, exact: Array) -> tuple[Array, Array]:
    """In closed form, and by patches for a large network. Exact stations get NaN. A wind's components go together."""
    error, variance = np.full((2, len(values)), np.nan)
    others = np.arange(len(values)) if network.north is None else partners(network.north)
    if method.smoothing is None and network.north is not None:
        system = UnpenalisedSolver(network, method.degree).system
        spread = (
            system.covariance_root(np.flatnonzero(exact)) @ system.columns.transposed(slice(None)) * network.weights
        )
        fitted = solve_slices(method.solver(network), values[None], exact[None]).fitted[0]
        error, variance = _left_out(
            (values - fitted) * network.weights, np.diag(network.weights) - spread.T @ spread, others
        )
    elif method.smoothing is None:
        fitted = solve_slices(method.solver(network), values[None], exact[None]).fitted[0]
        freedom = np.maximum(1 - network.weights * variance_at(method, network, network, exact), 1e-12)
        error, variance = (fitted - values) / freedom, 1 / (network.weights * freedom)
    else:
        kernel, penalty = method.kernel, method.smoothing.penalty
        features, noise = kernel.station_features(network), penalty / network.weights
        noise[exact] = kept_noise(kernel, network.keys[exact], noise[exact]) + 1e-10 * kernel.variance(features[exact])
        whole, level = [Patch(np.arange(len(values)), len(values))], values.mean() * kernel.has_constant
        for patch in whole if len(values) <= _EXACT_STATIONS else Patches(features.points, 300, 500):
            which, core = patch.stations, patch.stations[: patch.core]
            matrix, place = invert_system(kernel, features[which], noise[which]), np.empty(len(values), int)
            place[which] = np.arange(len(which))
            error[core], variance[core] = _left_out(matrix @ (values[which] - level), matrix, place[others[core]])
            variance[core] /= penalty
    return np.where(exact, np.nan, error), np.where(exact, np.nan, variance)
