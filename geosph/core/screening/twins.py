"""The same station under two ids. Its reports vouch for each other, and so seem to have no noise."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosph.core.sphere import SAME_PLACE, Array

# Stations are twins within this share of the usual distance between places.
TWIN_SHARE = 0.05
# A twin repeats a report if it differs by less than this share of what neighbours typically do.
_ALIKE = 0.3
# This many ids at one place are still seen through.
_MOST_COPIES = 6


def twin_distance(points: Array) -> float:
    """The chord within which stations count as being at one place."""
    distinct = np.unique(points.round(8), axis=0)
    if len(distinct) <= 2 * _MOST_COPIES:
        return SAME_PLACE
    far = KDTree(distinct).query(distinct[:: 1 + len(distinct) // 5000], k=[_MOST_COPIES + 1])[0]
    # Among scattered points, the sixth neighbour is nearly three times as far as the first.
    return max(SAME_PLACE, TWIN_SHARE * float(np.quantile(far, 0.25)) / 2.8)


def twin_pairs(points: Array, distance: float) -> Array:
    """(pair, earlier or later station), in order. Each station is paired with a few of its twins at most."""
    if len(points) < 2 or not distance:
        return np.empty((0, 2), int)
    near = KDTree(points).query(points, k=_MOST_COPIES + 1, distance_upper_bound=distance)[1]
    pairs = np.sort(np.c_[np.repeat(np.arange(len(points)), near.shape[1]), near.ravel()], axis=1)
    return np.unique(pairs[(pairs[:, 0] < pairs[:, 1]) & (pairs[:, 1] < len(points))], axis=0)


def first_of_twins(points: Array, distance: float) -> Array:
    """A mask with one station for each place."""
    return ~np.isin(np.arange(len(points)), twin_pairs(points, distance)[:, 1])


class Twins:
    """Those of one network."""

    def __init__(self, points: Array, distance: float) -> None:
        self._points, self._distance, self._pairs = points, distance, twin_pairs(points, distance)

    def repeats(self, values: Array, exact: Array) -> tuple[Array, Array]:
        """The stations of one slice that repeat another, and the one that each repeats. An exact one stays."""
        pairs = self._pairs[np.isfinite(values[self._pairs]).all(axis=1)]
        differences = np.abs(np.diff(values[pairs], axis=1))[:, 0]
        if differences.any():
            pairs = pairs[differences <= _ALIKE * self._usual_difference(values, np.unique(pairs))]
        pairs = np.where(exact[pairs[:, 1:]], pairs[:, ::-1], pairs)[~exact[pairs].all(axis=1)]
        repeats, first = np.unique(pairs[:, 1], return_index=True)
        return repeats, pairs[first, 0]

    def _usual_difference(self, values: Array, twins: Array) -> float:
        """Between these twins and their nearest other stations."""
        present, twins = np.flatnonzero(np.isfinite(values)), twins[:: 1 + len(twins) // 50]
        squares = cdist(self._points[twins], self._points[present], "sqeuclidean")
        nearest = np.where(squares > 4 * self._distance**2 + 1e-15, squares, np.inf).argmin(axis=1)
        return float(np.median(np.abs(values[present[nearest]] - values[twins])))
