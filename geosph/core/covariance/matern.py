"""The spectrum (κ² + l(l+1))^−ν with no highest degree: a Matérn covariance of smoothness ν − 1 in the chord.

The two agree closely once κ is large, which is where a finite degree gives out.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammaln, kv

from geosph.core.sphere import Array

# Beyond this many ranges the covariance is zero to rounding.
_FARTHEST = 60.0


def matern(squared_chord: Array, kappa: float, nu: float, order: int = 0) -> Array:
    """The covariance, which is 1 at distance zero, or its derivative of that order by the squared chord."""
    smoothness = nu - 1
    distance = kappa * np.sqrt(squared_chord)
    values = np.zeros(distance.shape)
    near = distance < _FARTHEST
    scale = np.exp((1 - smoothness) * np.log(2) - gammaln(smoothness)) * (-(kappa**2) / 2) ** order
    values[near] = scale * distance[near] ** (smoothness - order) * kv(smoothness - order, distance[near])
    return values


@lru_cache(maxsize=8)
def matern_variances(kappa: float, nu: float, degree: int) -> Array:
    """The variance at a point that each degree adds, by Gauss's rule on panels that shrink toward distance zero."""
    widest = 2 * np.arcsin(min(1, _FARTHEST / kappa / 2))
    even = np.linspace(0, widest, 62 + int(widest * degree / 4))
    edges = np.r_[0, even[1] * 0.5 ** np.arange(20, 0, -1), even[1:]]
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    angle = (edges[:-1, None] + half * (nodes + 1)).ravel()
    weighted = (half * weights).ravel() * np.sin(angle) * matern(4 * np.sin(angle / 2) ** 2, kappa, nu)
    moments = weighted @ np.polynomial.legendre.legvander(np.cos(angle), degree)
    return np.maximum((np.arange(degree + 1) + 0.5) * moments, 0)
