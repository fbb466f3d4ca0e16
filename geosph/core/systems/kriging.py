"""The kriging system with a drift, Cα + Hβ = f and Hᵀα = 0, where C = K + D. β is eliminated here and nowhere else.

With the information M = HᵀC⁻¹H = (WᵀW)⁻¹ and E = W HᵀC⁻¹, the precision of the reports is Q = C⁻¹ − EᵀE. The dual
weights are α = Qf. At a target with the covariances k and the drift h, the estimate is kᵀα + (Wh)ᵀEf, and its variance
is the prior's less kᵀC⁻¹k − |Wh − Ek|².
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from geosph.caching import cached_property
from geosph.core.linalg import cholesky, invert_from_factor, pseudo_inverse, solve_cholesky, solve_factor
from geosph.core.memory import batches
from geosph.core.network import DEPENDENT
from geosph.core.sphere import Array


def without_directions(columns: Array, directions: Array) -> Array:
    """For orthonormal `directions`. Where there is only one, `dot` is several times as fast as @."""
    return columns - directions.dot(directions.T.dot(columns))


class DriftElimination:
    """For any way to multiply columns by C⁻¹: exact, sparse, or for a stack of systems at once.

    A direction of the drift that the sites do not determine is left out, as when they all share one elevation.
    `patterns` are further columns, whose coefficients have a prior variance of 1, and which C then leaves out.
    """

    def __init__(self, inverse_times: Callable[[Array], Array], drift: Array, patterns: Array | None = None) -> None:
        self._inverse_times = inverse_times
        directions, sizes, axes = np.linalg.svd(drift, full_matrices=False)
        self._is_determined = sizes > DEPENDENT * sizes.max(axis=-1, initial=0, keepdims=True)
        self._directions = directions * self._is_determined[..., None, :]
        self._to_directions = axes.mT / np.where(self._is_determined, sizes, np.inf)[..., None, :]

        columns = self._directions
        prior_precisions = 1.0 * ~self._is_determined
        if patterns is not None:
            columns = np.hstack([columns, without_directions(patterns, columns)])
            prior_precisions = np.r_[prior_precisions, np.ones(patterns.shape[1])]
        weighted = inverse_times(columns)
        information = columns.mT @ weighted + prior_precisions[..., None] * np.eye(columns.shape[-1])
        self._whitening = np.linalg.inv(np.linalg.cholesky(information))
        self.root = self._whitening @ weighted.mT  # E

    @property
    def directions(self) -> Array:
        """Orthonormal columns that span the drift of a single system."""
        return self._directions[:, self._is_determined]

    def dual_weights(self, values: Array) -> Array:
        """α, for values and weights as (slice, site)."""
        return self._inverse_times(values.T).T - values @ self.root.T @ self.root

    def whitened(self, target_drift: Array) -> Array:
        """Wh, as (target, direction)."""
        return target_drift @ self._to_directions @ self._whitening.T


class KrigingSystem:
    """By a Cholesky factor, which overwrites the lower triangle of C."""

    def __init__(self, covariance: Array, drift: Array) -> None:
        self._factor = cholesky(covariance)
        self._drift = DriftElimination(partial(solve_cholesky, self._factor), drift)

    def dual_weights(self, values: Array) -> Array:
        """α, for values and weights as (slice, site)."""
        return self._drift.dual_weights(values)

    @cached_property
    def precision(self) -> Array:
        """Q."""
        precision = invert_from_factor(self._factor.copy())
        root = self._drift.root
        for rows in batches(len(precision), len(precision), 2**17):
            precision[rows] -= root[:, rows].T.dot(root)
        return precision

    def fitted_drift(self, values: Array, target_drift: Array) -> Array:
        """hᵀβ at each target, for the values of one slice."""
        return self._drift.whitened(target_drift) @ (self._drift.root @ values)

    def explained_variance(self, cross_covariance: Array, target_drift: Array) -> Array:
        """What the reports take from the prior variance of each target. `cross_covariance` is (target, site)."""
        whitened = solve_factor(self._factor, cross_covariance.T)
        unmet_drift = self._drift.whitened(target_drift) - cross_covariance @ self._drift.root.T
        return np.einsum("st,st->t", whitened, whitened) - np.einsum("td,td->t", unmet_drift, unmet_drift)


def solve_semidefinite(matrix: Array, right: Array) -> Array:
    """Exact stations too close for the degree make their system singular; it is then met as nearly as can be."""
    try:
        factor = cholesky(matrix.copy())
        if not len(matrix) or (factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all():
            return solve_cholesky(factor, right)
    except np.linalg.LinAlgError:
        pass
    return pseudo_inverse(matrix) @ right
