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

# Nodes tie if their squared distances from the span differ by less than this share. That is far above rounding, which
# is up to 1e-12 by the time that the squares have fallen to the share at which they are stale.
_TIED = 1e-6
_STALE = 1e-4
# So many pivots are taken out of the columns in one matrix product.
_PANEL = 64
# About a metre, and about the rounding of a position in single precision.
_SAME_DEGREES = 1e-5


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
    draw the points into the clusters. Of nodes that tie, the northernmost is taken, so that neither rounding nor the
    nodes' order decides. It takes 24·N·(degree+1)² bytes.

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
    chosen = _greedy_pivots(columns, lat, lon, least=1e-10 * (degree + 1))
    if (independent := len(insisted) + len(chosen)) < size:
        raise GeosphError(
            f"Only {independent:,} of the stations are independent at degree {degree}, and {size:,} are needed: "
            "the network covers too little of the sphere. Choose fewer Fekete points, or list the exact stations."
        )
    return np.sort(np.r_[insisted, chosen].astype(int))


def _greedy_pivots(columns: Array, lat: Array, lon: Array, least: float) -> list[int]:
    """As many columns as there are rows, each the farthest from the span of those before, while that exceeds `least`.

    This is QR with column pivoting, but LAPACK's would leave ties to rounding, and at first all nodes tie.
    """
    chosen: list[int] = []
    while len(chosen) < len(columns):
        squares = np.einsum("ij,ij->j", columns, columns)
        if squares.max() <= least**2:
            break
        # Subtracting from the squares loses digits, so the columns themselves are brought up to date now and then.
        stale = max(_STALE * squares.max(), least**2)
        directions = np.empty((min(_PANEL, len(columns) - len(chosen)), len(columns)))
        products = np.empty((len(directions), columns.shape[1]))
        count = 0
        while count < len(directions) and squares.max() > stale:
            pivot = _northernmost(np.flatnonzero(squares >= (1 - _TIED) * squares.max()), lat, lon)
            direction = columns[:, pivot] - products[:count, pivot] @ directions[:count]
            direction -= directions[:count] @ direction @ directions[:count]
            directions[count] = direction / np.linalg.norm(direction)
            products[count] = directions[count] @ columns
            squares -= products[count] ** 2
            chosen.append(pivot)
            count += 1
        columns -= directions[:count].T @ products[:count]
    return chosen


def _northernmost(nodes: Array, lat: Array, lon: Array) -> int:
    """Among those at one latitude, the first east of Greenwich; and among those at one place, the first."""
    nodes = nodes[lat[nodes] >= lat[nodes].max() - _SAME_DEGREES]
    east = (lon[nodes] + _SAME_DEGREES) % 360
    return int(nodes[east <= east.min() + _SAME_DEGREES][0])
