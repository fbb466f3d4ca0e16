"""What a fit would predict at each station without it, in closed form."""

import numpy as np

from geosph.core.covariance.kernel import Features
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.noise import Noise, definite
from geosph.core.screening.verdict import Verdict, judge
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.solvers.variance import FieldVariance
from geosph.core.sphere import Array
from geosph.core.systems.kriging import KrigingSystem
from geosph.core.systems.patches import Patch, Patches
from geosph.core.systems.precision import Precision

# The exact inverse takes N³ operations. A larger network goes by patches, of a core and a halo of these sizes.
_EXACT_STATIONS = 4000
_CORE = 300
_HALO = 500


def leave_one_out(method: Method, network: Network, values: Array, exact: Array) -> tuple[Array, Array]:
    """The error, and its variance in units of the noise at weight 1.

    Exact stations get NaN. A wind's components are left out together.
    """
    if method.smoothing:
        error, variance = _penalised(method, network, values, exact)
    else:
        error, variance = _unpenalised(method, network, values, exact)
    return np.where(exact, np.nan, error), np.where(exact, np.nan, variance)


def verdict_on(method: Method, network: Network, values: Array, features: Features) -> Verdict | None:
    """That of the screening, in which even exact stations have their noise. None for too few reports."""
    if len(network) < method.fewest_reports(network.covariates.shape[1]):
        return None
    precision = Precision(method.kernel, features, Noise.of(method.kernel, network).variances)
    return judge(precision, features.points, values, network.elevation, method.rejection_threshold)


def _penalised(method: Method, network: Network, values: Array, exact: Array) -> tuple[Array, Array]:
    kernel = method.kernel
    features = kernel.station_features(network)
    noise = Noise.of(kernel, network)
    variances = definite(noise.with_exact(exact), kernel, features)
    values = values - values.mean() * kernel.has_constant
    whole = [Patch(np.arange(len(values)), len(values))]
    error, variance = np.full((2, len(values)), np.nan)
    for patch in whole if len(values) <= _EXACT_STATIONS else Patches(features.points, _CORE, _HALO):
        sites = patch.stations
        core = sites[: patch.core]
        precision = KrigingSystem(kernel.among(features[sites], variances[sites]), features.drift[sites]).precision
        in_patch = np.empty(len(values), int)
        in_patch[sites] = np.arange(len(sites))
        partners = in_patch[network.sites.partners[core]]
        error[core], variance[core] = _from_precision(precision @ values[sites], precision, partners)
    return error, noise.relative(variance)


def _unpenalised(method: Method, network: Network, values: Array, exact: Array) -> tuple[Array, Array]:
    solver = UnpenalisedSolver(network, method.degree)
    residuals = values - solve_slices(solver, values[None], exact[None]).fitted[0]
    weights = network.weights
    if network.sites.components == 1:  # only the diagonal of Q is needed
        of_field = FieldVariance(method, Places(network.lat, network.lon), network.covariates)(network, exact)
        unexplained = np.maximum(1 - weights * of_field, 1e-12)
        return -residuals / unexplained, 1 / (weights * unexplained)
    root = solver.system.covariance_root(np.flatnonzero(exact))
    weighted = root @ solver.system.columns.transposed(slice(None)) * weights
    return _from_precision(residuals * weights, np.diag(weights) - weighted.T @ weighted, network.sites.partners)


def _from_precision(dual_weights: Array, precision: Array, partners: Array) -> tuple[Array, Array]:
    """For as many of the first sites as have `partners`. Each is predicted without itself and without its partner."""
    sites = np.arange(len(partners))
    # What the partner's own residual says of this one, which must be taken out with it.
    regression = precision[sites, partners] / np.maximum(precision[partners, partners], 1e-300)
    regression[partners == sites] = 0
    loo_precision = precision[sites, sites] - regression * precision[sites, partners]
    loo_precision = np.maximum(loo_precision, 1e-12 * np.abs(precision.diagonal()).max())
    residuals = (dual_weights[sites] - regression * dual_weights[partners]) / loo_precision
    return -residuals, 1 / loo_precision
