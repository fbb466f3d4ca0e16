"""The station form for networks too large to invert: preconditioned conjugate gradients.

The product with K goes through the harmonic transforms, so the problem is the dense solver's own. The
preconditioner is a block Vecchia approximation of (K + D)⁻¹. Time and memory are linear in N.
"""

import numpy as np

from geosph.core.covariance.kernel import Expansion, Features, Kernel
from geosph.core.linalg import cholesky, invert_factor
from geosph.core.sphere import Array
from geosph.core.systems.patches import conditioning_blocks

# In the norm of the likelihood, so the field is off by about this share of its own standard error.
TOLERANCE = 3e-4
_MOST_ITERATIONS = 400


class _Preconditioner:
    """An approximate inverse of the bordered system. Its weights satisfy Hᵀα = 0 exactly."""

    def __init__(self, kernel: Kernel, features: Features, noise: Array) -> None:
        floor = np.maximum(noise, max(1e-10, 1e-6 * noise.max()))
        blocks = conditioning_blocks(features.points, coarse=min(2200, len(features) // 4), cluster=200, given=140)
        self._factors = [
            (which, invert_factor(cholesky(kernel.among(features[which], floor[which])))[given:].copy())
            for which, given in blocks
        ]
        self._weighted = self._apply(features.trend)
        self._spread = np.linalg.inv(features.trend.T @ self._weighted)

    def _apply(self, data: Array) -> Array:
        result = np.zeros(data.shape)
        for which, rows in self._factors:
            result[which] += rows.T @ (rows @ data[which])
        return result

    def __call__(self, data: Array) -> tuple[Array, Array]:
        beta = self._spread @ (data @ self._weighted)
        return self._apply(data) - self._weighted @ beta, beta


def solve_iteratively(expansion: Expansion, used: Array, noise: Array, values: Array) -> tuple[Array, Array]:
    """α over the whole network, and β, for data at the stations `used`. Exact stations have no noise."""
    features = expansion.features[used]
    precondition = _Preconditioner(expansion.kernel, features, noise)
    alpha, direction = np.zeros((2, len(expansion.features)))
    beta, residual = np.zeros(features.trend.shape[1]), values.copy()
    first = size = np.inf
    for _ in range(_MOST_ITERATIONS):
        guess, shift = precondition(residual)
        beta, residual = beta + shift, residual - features.trend @ shift
        before, size = size, float(residual @ guess)
        first = size if np.isinf(first) else first
        if size <= TOLERANCE**2 * first or size <= 0:
            return alpha, beta
        direction[used] = guess + size / before * direction[used]
        field = expansion.values(*expansion.coefficients(direction[None], 0 * beta[None]))[0, used]
        response = field + noise * direction[used]
        step = size / (direction[used] @ response)
        alpha += step * direction
        residual -= step * response
    if size > 1e-3 * first:
        raise np.linalg.LinAlgError("conjugate gradients did not converge")
    return alpha, beta
