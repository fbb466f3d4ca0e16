"""Exact stations in a field of closed form.

Two close stations that differ would bend a smooth field wildly if neither had any noise. So the noise counts as a part
of the field with a very short range: an exact station keeps some of it in the solve, and gets it back as a small bump.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from geosph.core.covariance.kernel import Kernel
from geosph.core.sphere import Array


def _gaps(points: Array) -> Array:
    """The chord from each to the nearest other."""
    return np.minimum(KDTree(points).query(points, k=[2])[0][:, 0], 2)


def kept_noise(kernel: Kernel, points: Array, noise: Array) -> Array:
    """Of exact stations: all of it beside another that the field cannot differ from, and little far from any."""
    if not kernel.smoothing.closed_form or len(points) < 2:
        return np.zeros(noise.shape)
    return noise**2 / (noise + kernel.variogram(_gaps(points)))


def bumps(kernel: Kernel, points: Array, noise: Array, places: Array) -> csr_array:
    """(exact station, place): 1 at the station, and 0 from the next exact one on.

    A bump is no wider than the distance over which the field changes by as much as the noise.
    """
    chords = np.geomspace(1e-8, min(2, 1 / kernel.smoothing.kappa), 200)
    radii = np.minimum(_gaps(points), np.interp(noise, np.maximum.accumulate(kernel.variogram(chords)), chords))
    near = KDTree(places, balanced_tree=False).query_ball_point(points, radii)
    station = np.repeat(np.arange(len(points)), list(map(len, near)))
    place = np.concatenate([[], *near]).astype(int)
    share = np.minimum(np.linalg.norm(places[place] - points[station], axis=1) / radii[station], 1)
    return csr_array(((1 - share) ** 4 * (1 + 4 * share), (station, place)), shape=(len(points), len(places)))
