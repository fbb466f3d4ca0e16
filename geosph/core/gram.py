"""VᵀWV in O(N·degree²) operations, without V.

A product of two harmonics is a trigonometric polynomial of twice the degree, so the Gram matrix
depends on the points only through their Fourier moments up to that degree.
"""

import numpy as np

from geosph.core.harmonics import legendre, zonal_columns
from geosph.core.linalg import mirror_lower, submatrix
from geosph.core.rings import node_latitudes
from geosph.core.sphere import Array
from geosph.core.transforms import scattering


def gram_matrix(lat: Array, lon: Array, weights: Array, degree: int) -> Array:
    """VᵀWV for non-negative weights, in the usual order of coefficients."""
    # The weights move onto rings such that every such product sums as it does over the points.
    moments = scattering(lat, lon, 2 * degree, to_rounding=True).adjoint(weights[None])[:, :, 0]
    cosine, sine = moments[:, 0] / 2, moments[:, 1] / 2
    tables = list(legendre(node_latitudes(2 * degree + 1), degree))

    # Coefficients are grouped by signed order here, which makes each block row one matrix product.
    signed = np.arange(-degree, degree + 1)
    order, is_sine = np.abs(signed), (signed < 0)[:, None]
    sizes = degree + 1 - order
    stops = np.cumsum(sizes)
    stacked = np.concatenate([tables[m] for m in order])
    gram = np.empty((stops[-1], stops[-1]))
    for i, (m, stop) in enumerate(zip(order, stops, strict=True)):
        total, gap, sign = m + order, np.abs(m - order), np.sign(m - order)[:, None]
        if signed[i] < 0:
            products = np.where(is_sine, cosine[gap] - cosine[total], sine[total] + sign * sine[gap])
        else:
            products = np.where(is_sine, sine[total] - sign * sine[gap], cosine[gap] + cosine[total])
        weighted = np.repeat(products[: i + 1], sizes[: i + 1], axis=0)
        weighted *= stacked[:stop]
        np.matmul(tables[m], weighted.T, out=gram[stop - sizes[i] : stop, :stop])

    usual = np.argsort(np.concatenate([zonal_columns(degree)[abs(m) :] + m for m in signed]))
    return submatrix(mirror_lower(gram), usual, usual)
