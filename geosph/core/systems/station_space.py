"""The fit with one unknown per station, (K + D)α + Hβ = f and Hᵀα = 0 with D = λ/w, solved by factorising."""

import numpy as np

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.linalg import cholesky, invert_from_factor, mirror_lower, pseudo_inverse, solve_cholesky
from geosph.core.memory import batches
from geosph.core.sphere import Array


def solve_directly(kernel: Kernel, features: Features, noise: Array, values: Array) -> Array:
    """α (slice, station) for complete values. Exact stations have no noise."""
    # Adding HHᵀ changes neither α nor β, and keeps the matrix definite if a polynomial has all its freedom fixed.
    features = Features(features.inputs, np.hstack([features.patterns, features.drift]), features.drift)
    right = np.hstack([features.drift, values.T])
    try:
        solved = solve_cholesky(cholesky(kernel.among(features, noise)), right)
    except np.linalg.LinAlgError:
        if (noise > 0).all():
            raise
        solved = solve_semidefinite(mirror_lower(kernel.among(features, noise)), right)
    weighted, pulls = np.split(solved, [features.drift.shape[1]], axis=1)
    beta = np.linalg.solve(features.drift.T @ weighted, features.drift.T @ pulls)
    return (pulls - weighted @ beta).T


def solve_semidefinite(matrix: Array, right: Array) -> Array:
    """Exact stations too close for the degree make their system singular; it is then met as nearly as can be."""
    try:
        factor = cholesky(matrix.copy())
        if not len(matrix) or (factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all():
            return solve_cholesky(factor, right)
    except np.linalg.LinAlgError:
        pass
    return pseudo_inverse(matrix) @ right


def invert_system(kernel: Kernel, features: Features, noise: Array) -> Array:
    """The exact Q, with α = Q f."""
    inverse = invert_from_factor(cholesky(kernel.among(features, noise)))
    weighted = inverse @ features.drift
    # The pseudo-inverse lets a patch of stations that share one elevation go on without that column.
    gain = weighted @ pseudo_inverse(features.drift.T @ weighted)
    for part in batches(len(inverse), len(inverse), 2**17):
        inverse[part] -= gain[part] @ weighted.T
    return inverse
