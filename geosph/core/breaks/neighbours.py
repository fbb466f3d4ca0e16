"""Which stations have neighbours enough to be tested, and a quick look for steps in yearly means."""

import numpy as np
from scipy.spatial import KDTree

from geosph.core.sphere import EARTH_RADIUS_KM, Array

_NEAREST = 12
_NEEDED = 2
# A neighbour is of use if its changes correlate so well with the station's, or if it lies so near.
_CORRELATION = 0.3
_NEAR_KM = 250.0
_FEWEST_SHARED = 6
_BEYOND_CHANCE = 3.0
# In yearly means: a step is clear if it takes so many variances from the sum of squares, with so many years each side.
_CLEAR = 40.0
_YEARS_ASIDE = 3


def _nearest(points: Array) -> tuple[Array, Array]:
    distance, near = KDTree(points).query(points, k=np.arange(1, min(_NEAREST + 1, len(points)) + 1))
    return distance.T, near.T


def can_be_tested(points: Array, changes: Array) -> Array:
    """`changes` (period, station) are those of the anomalies from each period to the next."""
    useful = np.zeros(len(points), int)
    known = np.isfinite(changes)
    changes = np.nan_to_num(changes)
    for distance, near in zip(*_nearest(points), strict=True):
        both = known & known[:, near]
        here = changes * both
        there = changes[:, near] * both
        sizes = np.sqrt((here**2).sum(axis=0) * (there**2).sum(axis=0))
        least = np.maximum(_CORRELATION, _BEYOND_CHANCE / np.sqrt(np.maximum(both.sum(axis=0), 1)))
        is_alike = ((here * there).sum(axis=0) > least * sizes) | (distance * EARTH_RADIUS_KM < _NEAR_KM)
        useful += is_alike & (both.sum(axis=0) >= _FEWEST_SHARED) & (near != np.arange(len(points)))
    return useful >= _NEEDED


def clear_steps(points: Array, yearly: Array) -> tuple[int, int]:
    """How many stations' yearly anomalies (year, station) jump against their neighbours', and how many were looked at.

    A step counts only if it fits better than a steady drift, which a real difference of climate is more like.
    """
    around = np.ma.masked_invalid([yearly[:, near] for near in _nearest(points)[1][1:7]])
    differences = np.ma.masked_invalid(yearly) - np.ma.median(around, axis=0)
    counts = differences.count(axis=0)
    enough = (counts >= 4 * _YEARS_ASIDE) & can_be_tested(points, np.diff(yearly, axis=0))
    if not enough.any():
        return 0, 0
    differences = differences[:, enough]
    counts = counts[enough]
    known = ~np.ma.getmaskarray(differences)
    values = (differences - differences.mean(axis=0)).filled(0)
    before = known.cumsum(axis=0)
    has_room = np.minimum(before, counts - before) >= _YEARS_ASIDE
    of_step = (has_room * values.cumsum(axis=0) ** 2 * counts / np.maximum(before * (counts - before), 1)).max(axis=0)
    years = np.arange(len(values))[:, None] * known
    years = (years - years.sum(axis=0) / counts) * known
    of_drift = (years * values).sum(axis=0) ** 2 / (years**2).sum(axis=0)
    # From the changes between years, so that further steps do not hide the first.
    variance = np.ma.median(np.ma.diff(differences, axis=0) ** 2, axis=0).filled(np.inf) / 0.91
    is_clear = (of_step > _CLEAR * variance) & (of_step - of_drift > _CLEAR / 4 * variance)
    return int((is_clear & (variance > 1e-12 * np.nanvar(yearly))).sum()), int(enough.sum())
