"""Errors as likely as a fit's own: a draw from the prior, less the fit to that draw and a draw of the noise."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import betainc

from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.prior import SLOPE_DEGREE
from geosph.core.harmonics.places import Places
from geosph.core.memory import batches
from geosph.core.network import Network
from geosph.core.noise import noise_variances
from geosph.core.solvers.method import Method, Solver, solve_slices
from geosph.core.solvers.penalised import EstimateSolver, StandInSolver
from geosph.core.sphere import EARTH_RADIUS_KM, Array, one_per_place

WAVES = 1500
# Every block of members asks for the same stations and the same grid, so the waves at this many points are kept.
_KEPT_POINTS = 2000


@lru_cache(maxsize=4)
def plane_waves(kernel: Kernel) -> tuple[Array, Array]:
    """Wave vectors (wave, 3) and their deviations, whose sum has the covariance of the closed form.

    Their lengths are spread evenly in the logarithm, from beyond the range down to well below the stations' spacing.
    """
    kappa = kernel.smoothing.kappa
    smoothness = kernel.smoothing.nu - 1
    if kernel.smoothing.twin_km:
        shortest = max(kernel.smoothing.twin_km / EARTH_RADIUS_KM, 1e-6 / kappa)
    else:
        shortest = 1e-3 / kappa
    edges = np.geomspace(0.03 * kappa, max(30 * kappa, 3 / shortest), WAVES + 1)
    # In three dimensions, κ² / (κ² + |ω|²) follows a beta distribution.
    longer = betainc(smoothness, 1.5, kappa**2 / (kappa**2 + edges**2))
    directions = np.random.default_rng(0).normal(size=(WAVES, 3))
    lengths = np.sqrt(edges[1:] * edges[:-1]) / np.linalg.norm(directions, axis=1)
    return directions * lengths[:, None], np.sqrt(-np.diff(np.r_[1, longer[1:-1], 0]))


def _waves(vectors: Array, points: Array) -> Array:
    phases = vectors @ points.T
    return np.vstack([np.cos(phases), np.sin(phases)])


@lru_cache(maxsize=2)
def _kept_waves(vectors: bytes, points: bytes) -> Array:
    return _waves(np.frombuffer(vectors).reshape(-1, 3), np.frombuffer(points).reshape(-1, 3))


def wave_values(vectors: Array, amplitudes: Array, points: Array) -> Array:
    """(draw, cosine and sine of each wave) to (draw, point)."""
    if len(points) <= _KEPT_POINTS:
        return amplitudes @ _kept_waves(vectors.astype(float).tobytes(), points.astype(float).tobytes())
    values = np.empty((len(amplitudes), len(points)))
    for part in batches(len(points), len(vectors), 2**18):
        values[:, part] = amplitudes @ _waves(vectors, points[part])
    return values


def _sample_deviations(kernel: Kernel) -> Array:
    """Of the weights of a sample's patterns, and then of the waves that its spread scales."""
    waves = [np.tile(plane_waves(kernel)[1], 2) for _ in kernel.spread_parts]
    return np.concatenate([np.ones(sum(part.count for part in kernel.sample_parts)), *waves])


def sample_size(method: Method) -> int:
    """How many numbers a draw has for the parts that a sample gives."""
    return len(_sample_deviations(method.kernel))


def sample_values(kernel: Kernel, numbers: Array, places: Places, points: Array) -> Array:
    """(draw, place), from those numbers. `points` are the places as the kernel has moved them."""
    patterns = np.hstack([np.empty((places.size, 0)), *(part.at(places) for part in kernel.sample_parts)])
    weights, *waves = np.split(numbers, patterns.shape[1] + 2 * WAVES * np.arange(len(kernel.spread_parts)), axis=1)
    values = weights @ patterns.T
    for part, amplitudes in zip(kernel.spread_parts, waves, strict=True):
        values += part.factors(places)[0] * wave_values(plane_waves(kernel)[0], amplitudes, points)
    return values


def draw_degree(method: Method) -> int:
    """Of the polynomial in a draw. In closed form that holds only the terms that are not isotropic."""
    if not method.closed_form:
        return method.degree
    return min(method.degree, max(SLOPE_DEGREE, *(part.needed_degree for part in method.kernel.parts)))


def _prior_deviations(method: Method) -> list[Array]:
    """Of the waves, the spectrum, the shapes, a sample's parts, the lapse rate, and each slope that varies."""
    kernel = method.kernel
    waves = np.empty(0)
    if method.closed_form:
        spectrum = kernel.with_patterns(np.zeros((draw_degree(method) + 1) ** 2))
        waves = np.tile(plane_waves(kernel)[1], 2)
    else:
        spectrum = kernel.spectrum
    slopes = [np.sqrt(kernel.slope_spectrum)] * len(kernel.slope_parts)
    lapse = np.ones(1 if kernel.lapse else 0)
    return [waves, np.sqrt(spectrum), np.ones(len(kernel.shapes)), _sample_deviations(kernel), lapse, *slopes]


def prior_size(method: Method) -> int:
    """How many random numbers a draw from the prior takes."""
    if method.smoothing:
        return sum(map(len, _prior_deviations(method)))
    return 0


def _from_prior(method: Method, covariates: int, numbers: Array) -> dict[str, Array]:
    deviations = _prior_deviations(method)
    numbers = numbers * (np.concatenate(deviations) / np.sqrt(method.kernel.smoothing.penalty))
    ends = np.cumsum([len(part) for part in deviations[:-1]])
    waves, field, shapes, of_sample, of_lapse, *varying = np.split(numbers, ends, axis=1)
    trend = np.zeros((len(numbers), 1 + covariates))
    if lapse := method.kernel.lapse:
        trend = lapse.added_to(trend, of_lapse[:, 0])
    field, slopes = method.kernel.polynomials(np.ascontiguousarray(field), varying, shapes, trend)
    return {"coefficients": field, "slopes": slopes} | (
        {"waves": waves, "sample_draw": of_sample} if method.closed_form else {}
    )


def _solver(method: Method, network: Network, weights: Array) -> Solver:
    """For draws with these weights."""
    network = replace(network, weights=weights.max(axis=0))
    if method.smoothing is None:
        return method.solver(network)
    if (weights == network.weights).all():
        return EstimateSolver(network, method.kernel, in_stations=method.in_stations)
    added_noise = noise_variances(method.smoothing, weights) - noise_variances(method.smoothing, network.weights)
    return StandInSolver(network, method.kernel, added_noise, in_stations=method.in_stations)


def draw_errors(
    method: Method, network: Network, weights: Array, exact: Array, noise: Array, prior: Array
) -> dict[str, Array]:
    """As the arrays of a field, where the noise of a station of weight 1 is 1.

    `noise` (draw, station) suits the `weights`, and is NaN where a station does not report. `prior` holds
    `prior_size` standard normal numbers for each draw. Each error is zero at the `exact` stations, and a polynomial
    unless the form is closed. The fit to the draw is in station form if the method is.
    """
    exact = np.array([one_per_place(network.sites.keys, row) for row in exact])
    reports = np.where(exact, 0, noise)
    draw = {}
    if method.smoothing:
        draw = _from_prior(method, network.covariates.shape[1], prior)
        places = Places(network.lat, network.lon)
        reports += places.synthesise(draw["coefficients"])
        for k, covariate in enumerate(network.covariates.T):
            reports += places.synthesise(draw["slopes"][:, k]) * covariate
        if method.closed_form:
            points = method.kernel.moved(places.points, network.covariates)
            reports += wave_values(plane_waves(method.kernel)[0], draw["waves"], points)
            reports += sample_values(method.kernel, draw["sample_draw"], places, points)
    fits = solve_slices(_solver(method, network, weights), -reports, exact)
    if method.in_stations:
        return draw | {"alpha": fits.alpha, "trend": fits.trend, "bump": fits.bump}
    return {name: getattr(fits, name) + draw.get(name, 0) for name in ("coefficients", "slopes")}
