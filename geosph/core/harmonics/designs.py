"""Spherical designs: node sets over which every harmonic up to some degree averages to zero."""

import numpy as np
from numpy.typing import ArrayLike

from geosph.core.harmonics.basis import Y00, degrees_and_orders
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.sphere import Array, positions, unit_vectors


def _strength(lat: Array, lon: Array, limit: int, tolerance: float) -> int:
    """The highest degree, up to `limit`, whose harmonics all average to zero over the points."""
    if abs(np.sin(np.radians(lat)).mean()) > tolerance or np.abs(unit_vectors(lat, lon).mean(axis=0)).max() > tolerance:
        return 0
    degree = 1
    while degree < limit:
        degree = min(4 * degree, limit)  # most sets fail early, at little cost
        means = Vandermonde(lat, lon, degree).adjoint(np.full((1, len(lat)), 1 / len(lat)))[0]
        failed = np.flatnonzero(np.abs(means[1:]) > tolerance * Y00)
        if failed.size:
            return int(degrees_and_orders(degree)[0][failed[0] + 1]) - 1
    return limit


def is_design(lat: Array, lon: Array, strength: int) -> bool:
    """Whether the nodes are a design of that strength, so closely that a solver may rely on it."""
    return _strength(lat, lon, strength, 1e-10) >= strength


def design_strength(*, lat: ArrayLike, lon: ArrayLike, tolerance: float = 1e-9) -> int:
    """The largest t for which the nodes are a spherical t-design.

    The mean over such nodes of any polynomial of degree t is its mean over the sphere.

    Parameters
    ----------
    lat, lon : array_like
        The nodes, in degrees.
    tolerance : float
        How far from zero the mean of a harmonic may be.

    Returns
    -------
    int
        0 if the nodes are no design.

    Examples
    --------
    >>> from geosph import core
    >>> core.design_strength(lat=[90, -90, 0, 0, 0, 0], lon=[0, 0, 0, 90, 180, 270])  # an octahedron
    3
    """
    lat, lon = positions(lat, lon)
    # A t-design has at least (t/2 + 1)² points, which bounds the search.
    return _strength(lat, lon, int(2 * np.sqrt(len(lat))), tolerance)
