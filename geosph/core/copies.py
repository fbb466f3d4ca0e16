"""The same station under two ids. Its reports would vouch for each other, and so seem to have no noise.

Stations at one place are *twins*. A twin's report is a *copy* if it says much the same as the other's, its *original*.
"""

from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosph.core.sites import Sites
from geosph.core.sphere import EARTH_RADIUS_KM, SAME_PLACE, Array

# Stations are twins within this share of the usual distance between places.
TWIN_SHARE = 0.05
# A twin's report is a copy if it differs by less than this share of what neighbours typically do.
_ALIKE = 0.3
# This many ids at one place are still seen through.
_MOST_COPIES = 6
# Among scattered points, the sixth neighbour is so many times as far as the first.
_SIXTH_OVER_FIRST = 2.8


def twin_distance(points: Array) -> float:
    """The chord within which stations count as being at one place."""
    distinct = np.unique(points.round(8), axis=0)
    if len(distinct) <= 2 * _MOST_COPIES:
        return SAME_PLACE
    probes = distinct[:: 1 + len(distinct) // 5000]
    to_sixth = KDTree(distinct).query(probes, k=[_MOST_COPIES + 1])[0]
    return max(SAME_PLACE, TWIN_SHARE * float(np.quantile(to_sixth, 0.25)) / _SIXTH_OVER_FIRST)


def twin_km_of(points: Array) -> float:
    """The same as `Smoothing` holds it."""
    return float(f"{twin_distance(points) * EARTH_RADIUS_KM:.2g}")


def _twin_pairs(keys: Array, distance: float) -> Array:
    """(pair, earlier or later site), in order. Each site is paired with a few of its twins at most."""
    if len(keys) < 2 or not distance:
        return np.empty((0, 2), int)
    return _remembered_pairs(keys.astype(float).tobytes(), keys.shape[1], distance)


@lru_cache(maxsize=2)
def _remembered_pairs(keys_as_bytes: bytes, width: int, distance: float) -> Array:
    """Every block of a series with fixed stations asks for the same."""
    keys = np.frombuffer(keys_as_bytes).reshape(-1, width)
    near = KDTree(keys).query(keys, k=_MOST_COPIES + 1, distance_upper_bound=distance)[1]
    site = np.repeat(np.arange(len(keys)), near.shape[1])
    pairs = np.sort(np.c_[site, near.ravel()], axis=1)
    is_pair = (pairs[:, 0] < pairs[:, 1]) & (pairs[:, 1] < len(keys))
    return np.unique(pairs[is_pair], axis=0)


def first_twins(keys: Array, distance: float) -> Array:
    """For each site, the first one at its place."""
    first = np.arange(len(keys))
    earlier, later = _twin_pairs(keys, distance).T
    np.minimum.at(first, later, earlier)
    return _roots(first)


def first_of_twins(keys: Array, distance: float) -> Array:
    """A mask with one site for each place."""
    return first_twins(keys, distance) == np.arange(len(keys))


def _roots(parents: Array) -> Array:
    while (parents[parents] != parents).any():
        parents = parents[parents]
    return parents


def find_originals(sites: Sites, values: Array, exact: Array, twin_km: float) -> Array:
    """(slice, site): the site whose report each one copies, or -1. An exact report is never a copy."""
    distance = twin_km / EARTH_RADIUS_KM
    originals = np.full(values.shape, -1, np.int32)
    pairs = _twin_pairs(sites.keys, distance)
    if not len(pairs):
        return originals
    for i, row in enumerate(values):
        alike = _alike_pairs(sites, pairs, row, distance)
        alike = alike[~exact[i, alike].all(axis=1)]
        alike = np.where(exact[i, alike[:, 1:]], alike[:, ::-1], alike)
        copies, first = np.unique(alike[:, 1], return_index=True)
        parents = np.arange(len(row))
        parents[copies] = alike[first, 0]
        originals[i, copies] = _roots(parents)[copies]
    # A wind is a copy only as a whole.
    originals[originals[:, sites.partners] < 0] = -1
    return originals


def without_copies(sites: Sites, values: Array, exact: Array, twin_km: float) -> Array:
    """The values (slice, site), with NaN for each copy."""
    return np.where(find_originals(sites, values, exact, twin_km) < 0, values, np.nan)


def _alike_pairs(sites: Sites, pairs: Array, values: Array, distance: float) -> Array:
    """Those that both report in one slice, and much the same."""
    pairs = pairs[np.isfinite(values[pairs]).all(axis=1)]
    differences = np.abs(values[pairs[:, 0]] - values[pairs[:, 1]])
    if not differences.any():
        return pairs
    usual = _usual_difference(sites.keys, values, np.unique(pairs), distance)
    return pairs[differences <= _ALIKE * usual]


def _usual_difference(keys: Array, values: Array, twins: Array, distance: float) -> float:
    """Between these twins and their nearest other stations."""
    present = np.flatnonzero(np.isfinite(values))
    twins = twins[:: 1 + len(twins) // 50]
    squares = cdist(keys[twins], keys[present], "sqeuclidean")
    is_elsewhere = squares > 4 * distance**2 + 1e-15
    nearest = present[np.where(is_elsewhere, squares, np.inf).argmin(axis=1)]
    return float(np.median(np.abs(values[nearest] - values[twins])))
