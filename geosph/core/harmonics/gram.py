"""VᵀWV in O(N·degree²) operations, without V.

A product of two harmonics is a trigonometric polynomial of twice the degree, so the Gram matrix
depends on the points only through their Fourier moments up to that degree.
"""

import numpy as np

from geosph.core.harmonics.basis import degrees_and_orders, legendre, zonal_columns
from geosph.core.harmonics.rings import Rings, node_latitudes
from geosph.core.harmonics.synthesis import scattering
from geosph.core.sphere import Array


def _moments(lat: Array, lon: Array, weights: Array, degree: int) -> Array:
    """(order, cosine or sine, ring): the weights, moved onto rings so that every product sums as over the points."""
    return scattering(lat, lon, 2 * degree).adjoint(weights[None])[:, :, 0]


class GramProduct:
    """Takes c to VᵀWVc in O(degree³) operations, as a weighted sum over a grid."""

    def __init__(self, lat: Array, lon: Array, weights: Array, degree: int) -> None:
        count = 4 * degree + 2
        angles = np.outer(np.arange(2 * degree + 1), np.arange(count)) % count * (2 * np.pi / count)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        moments = _moments(lat, lon, weights, degree)
        moments[1:] *= 2
        self._weights = np.tensordot(moments, waves, ([0, 1], [0, 1])) / count
        self._waves = waves[: degree + 1].reshape(-1, count)
        self._rings = Rings(node_latitudes(2 * degree + 1), degree)

    def __call__(self, coefficients: Array) -> Array:
        series = self._rings.synthesise(coefficients.reshape(1, -1))
        weighted = series.reshape(len(self._waves), -1).T @ self._waves * self._weights
        return self._rings.adjoint((self._waves @ weighted.T).reshape(series.shape))[0]


def gram_matrix(lat: Array, lon: Array, weights: Array, degree: int) -> Array:
    """VᵀWV for non-negative weights, in the usual order of coefficients."""
    cosine, sine = _moments(lat, lon, weights, degree).swapaxes(0, 1) / 2
    tables = list(legendre(node_latitudes(2 * degree + 1), degree))

    ell, own_order = degrees_and_orders(degree)
    stacked = np.array([tables[abs(m)][k - abs(m)] for k, m in zip(ell, own_order, strict=True)])
    signed = np.arange(-degree, degree + 1)
    order = np.abs(signed)
    is_sine = (signed < 0)[:, None]
    gram = np.empty((len(ell),) * 2)
    weighted = np.empty_like(stacked)
    for m, of_sine in zip(order, signed < 0, strict=True):  # the rows of one signed order are one matrix product
        total = m + order
        gap = np.abs(m - order)
        sign = np.sign(m - order)[:, None]
        if of_sine:
            products = np.where(is_sine, cosine[gap] - cosine[total], sine[total] + sign * sine[gap])
        else:
            products = np.where(is_sine, sine[total] - sign * sine[gap], cosine[gap] + cosine[total])
        for k in range(degree + 1):
            of_degree = slice(k**2, (k + 1) ** 2)
            np.multiply(stacked[of_degree], products[degree - k : degree + k + 1], out=weighted[of_degree])
        gram[zonal_columns(degree)[m:] + (-m if of_sine else m)] = tables[m] @ weighted.T
    return gram
