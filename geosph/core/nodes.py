"""Node sets with a structure that the paper uses, and tests for that structure."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from geosph.core.sphere import SAME_PLACE, Array, positions, unit_vectors, wrap_longitude
from geosph.errors import GeosphError


class Nodes(NamedTuple):
    """Latitudes and longitudes in degrees."""

    lat: Array
    lon: Array


def xu_nodes(n: int) -> Nodes:
    """Xu's grid of (n+1)² nodes: colatitudes (j+1)π/(n+2), each with n+1 equally spaced longitudes.

    For even n it is unisolvent at degree n in theory, but numerically singular there from n = 20 on.
    At degree n/2 its condition number is about 4. The latitudes are this project's choice.

    Parameters
    ----------
    n : int
        The grid has n + 1 latitudes.

    Returns
    -------
    Nodes
        A named tuple of `lat` and `lon`, in degrees.

    Examples
    --------
    >>> from geosph import core
    >>> core.xu_nodes(2).lat[::3]
    array([ 45.,   0., -45.])
    """
    if n < 0:
        raise GeosphError(f"n must be 0 or more, not {n}.")
    j = np.arange(n + 1)
    lat = (n - 2 * j) * 90 / (n + 2)
    return Nodes(np.repeat(lat, n + 1), wrap_longitude(np.tile(360 * j / (n + 1), n + 1)))


def fibonacci_nodes(count: int) -> Nodes:
    """Nearly evenly spread points, on a golden-angle spiral.

    Parameters
    ----------
    count : int
        Their number.

    Returns
    -------
    Nodes
        A named tuple of `lat` and `lon`, in degrees.

    Examples
    --------
    >>> from geosph import core
    >>> core.fibonacci_nodes(2).lat.round()
    array([ 30., -30.])
    """
    if count < 1:
        raise GeosphError(f"count must be 1 or more, not {count}.")
    i = np.arange(count)
    lat = np.degrees(np.arcsin(1 - (2 * i + 1) / count))
    return Nodes(lat, wrap_longitude(i * (180 * (3 - np.sqrt(5)))))


def antipodal_partners(*, lat: ArrayLike, lon: ArrayLike) -> Array:
    """For each node, the node opposite it.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.

    Returns
    -------
    ndarray of int
        Its index, or -1 if there is none.

    Examples
    --------
    >>> from geosph import core
    >>> core.antipodal_partners(lat=[90, 0, -90], lon=[0, 0, 0]).tolist()
    [2, -1, 0]
    """
    points = unit_vectors(*positions(lat, lon))
    distance, index = KDTree(points).query(-points, distance_upper_bound=SAME_PLACE)
    return np.where(np.isfinite(distance), index, -1)


def antipodal_completion(*, lat: ArrayLike, lon: ArrayLike) -> Nodes:
    """The nodes, followed by those of their antipodes that are not yet among them.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.

    Returns
    -------
    Nodes
        A named tuple of `lat` and `lon`, in degrees.

    Examples
    --------
    >>> from geosph import core
    >>> core.antipodal_completion(lat=[30], lon=[10])
    Nodes(lat=array([ 30., -30.]), lon=array([  10., -170.]))
    """
    lat, lon = positions(lat, lon)
    alone = antipodal_partners(lat=lat, lon=lon) < 0
    return Nodes(np.r_[lat, -lat[alone]], np.r_[lon, wrap_longitude(lon[alone] + 180)])


def antipodal_pairs(lat: Array, lon: Array, tolerance: float = SAME_PLACE) -> tuple[Array, Array] | None:
    """Indices of the two halves of a set that consists of antipodal pairs; None for any other set."""
    if len(lat) % 2 or not len(lat) or abs(lat.mean()) > 1e-6:
        return None
    points = unit_vectors(lat, lon)
    if np.abs(points.mean(axis=0)).max() > tolerance:
        return None
    partner = antipodal_partners(lat=lat, lon=lon)
    if (partner < 0).any() or (partner[partner] != np.arange(len(lat))).any():
        return None
    first = np.flatnonzero(partner > np.arange(len(lat)))
    if np.abs(points[first] + points[partner[first]]).max() > tolerance:
        return None
    return first, partner[first]
