"""VᵀWV in O(N·degree²) operations, without V.

A product of two harmonics is a trigonometric polynomial of twice the degree, so the Gram matrix
depends on the points only through their Fourier moments up to that degree.
"""

import numpy as np

from geosph.core.harmonics.basis import degrees_and_orders, legendre, zonal_columns
from geosph.core.harmonics.rings import node_latitudes
from geosph.core.harmonics.synthesis import scattering
from geosph.core.sphere import Array


def gram_matrix(lat: Array, lon: Array, weights: Array, degree: int) -> Array:
    """VᵀWV for non-negative weights, in the usual order of coefficients."""
    # The weights move onto rings such that every such product sums as it does over the points.
    moments = scattering(lat, lon, 2 * degree).adjoint(weights[None])[:, :, 0]
    cosine, sine = moments[:, 0] / 2, moments[:, 1] / 2
    tables = list(legendre(node_latitudes(2 * degree + 1), degree))

    ell, own_order = degrees_and_orders(degree)
    stacked = np.array([tables[abs(m)][k - abs(m)] for k, m in zip(ell, own_order, strict=True)])
    signed = np.arange(-degree, degree + 1)
    order, is_sine = np.abs(signed), (signed < 0)[:, None]
    gram, weighted = np.empty((len(ell),) * 2), np.empty_like(stacked)
    for m, of_sine in zip(order, signed < 0, strict=True):  # the rows of one signed order are one matrix product
        total, gap, sign = m + order, np.abs(m - order), np.sign(m - order)[:, None]
        if of_sine:
            products = np.where(is_sine, cosine[gap] - cosine[total], sine[total] + sign * sine[gap])
        else:
            products = np.where(is_sine, sine[total] - sign * sine[gap], cosine[gap] + cosine[total])
        for k in range(degree + 1):
            of_degree = slice(k**2, (k + 1) ** 2)
            np.multiply(stacked[of_degree], products[degree - k : degree + k + 1], out=weighted[of_degree])
        gram[zonal_columns(degree)[m:] + (-m if of_sine else m)] = tables[m] @ weighted.T
    return gram
