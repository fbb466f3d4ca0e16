"""Approximate Fekete points: the subset of nodes with, greedily, the largest Vandermonde determinant."""

from math import isqrt

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr

from geosph.core.harmonics.basis import basis, check_degree
from geosph.core.memory import require_memory
from geosph.core.paper.operator import exact_mask
from geosph.core.sphere import Array, positions
from geosph.errors import GeosphError


def paper_degrees(count: int) -> tuple[int, int]:
    """The paper's rule for the degrees: m = ⌊n/4⌋ + 1 and r = m + ⌊√(2m)⌋.

    Parameters
    ----------
    count : int
        The number of nodes, (n+1)².

    Returns
    -------
    m, r : int
        The degree of the interpolation, and that of the regression.

    Examples
    --------
    >>> from geosph import core
    >>> core.paper_degrees(51**2)
    (13, 18)
    """
    if count < 16:
        raise GeosphError(f"The paper's rule needs at least 16 nodes, not {count}. Choose the degrees yourself.")
    m = (isqrt(count) - 1) // 4 + 1
    return m, m + isqrt(2 * m)


def fekete_points(*, lat: ArrayLike, lon: ArrayLike, degree: int, include: ArrayLike = ()) -> Array:
    """Choose approximate Fekete points among the nodes.

    Each step takes the node whose row of the Vandermonde matrix lies farthest from the span of those already taken. The
    harmonics are used as they are, orthonormal on the sphere: to orthogonalise them on a clustered network first would
    draw the points into the clusters. It takes 24·N·(degree+1)² bytes.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    degree : int
        That of the interpolation.
    include : array_like
        Indices of nodes that are taken first.

    Returns
    -------
    ndarray of int
        (degree+1)² sorted indices.

    Examples
    --------
    >>> from geosph import core
    >>> lat, lon = core.fibonacci_nodes(200)
    >>> len(core.fekete_points(lat=lat, lon=lon, degree=3))
    16
    """
    insisted = np.flatnonzero(exact_mask(include, lat))
    lat, lon = positions(lat, lon)
    size = (check_degree(degree) + 1) ** 2
    if not len(insisted) <= size <= len(lat):
        raise GeosphError(
            f"Fekete points of degree {degree} number {size:,}, but there are {len(lat):,} stations to choose "
            f"from and {len(insisted):,} to include. Choose a degree m with (m+1)² between those two counts."
        )
    require_memory(24 * size * len(lat), f"Choosing {size:,} Fekete points", "Lower their degree.")
    columns = basis(lat=lat, lon=lon, degree=degree).T
    if len(insisted):
        columns = qr(columns[:, insisted])[0][:, len(insisted) :].T @ columns
    if len(insisted) == size:
        return insisted
    triangle, order = qr(columns, mode="r", pivoting=True, overwrite_a=True)
    independent = len(insisted) + int((np.abs(triangle.diagonal()) > 1e-10 * (degree + 1)).sum())
    if independent < size:
        raise GeosphError(
            f"Only {independent:,} of the stations are independent at degree {degree}, and {size:,} are needed: "
            "the network covers too little of the sphere. Choose fewer Fekete points, or list the exact stations."
        )
    return np.sort(np.r_[insisted, order[: size - len(insisted)]])
