"""Gross errors in a variable that comes in spikes. A shower contradicts its neighbours, so only the absurd can go."""

import numpy as np
from scipy.spatial import KDTree

from geosph.core.sphere import Array

# An absurd value is this many times the slice's upper quartile of distinct values, and its neighbours' highest.
_OVER_SLICE = 8.0
_OVER_NEIGHBOURS = 5.0
_NEIGHBOURS = 8
# Instruments read a little beyond a physical bound: up to this share of the range is no gross error.
_OVERSHOOT = 0.1


def absurd_values(points: Array, values: Array, bounds: tuple[float, float], believable: float) -> Array:
    """Of one slice. Nothing within the bounds and up to `believable` is absurd."""
    low, high = bounds
    sizes = values - (low if np.isfinite(low) else 0)
    absurd = np.zeros(len(values), bool)
    for _ in range(3):  # one absurd value can hide another
        distinct = np.unique(sizes[(sizes > 0) & ~absurd])
        usual = np.quantile(distinct, 0.75, method="lower") if len(distinct) > 1 else 0
        if len(suspects := np.flatnonzero((values > believable) & (sizes > _OVER_SLICE * usual) & ~absurd)):
            near = KDTree(points).query(points[suspects], k=np.arange(1, min(_NEIGHBOURS + 1, len(points)) + 1))[1]
            # Those that report the very same are one faulty source, not witnesses.
            witnesses = np.where((sizes[near] == sizes[suspects, None]) | absurd[near], 0, sizes[near])
            absurd[suspects] = sizes[suspects] > _OVER_NEIGHBOURS * witnesses.max(axis=1)
    slack = _OVERSHOOT * (high - low if np.isfinite(high - low) else sizes[~absurd].max(initial=0))
    return absurd | (values < low - slack) | (values > high + slack)


def piles_up(values: Array, bound: float, side: int) -> bool:
    """Whether far more values sit at a bound than at any other, and next to none lie beyond it on that `side`."""
    count = int((values == bound).sum())
    if count < max(3, 0.02 * len(values)) or (side * (values - bound) > 0).sum() > 0.02 * count + (count > 10):
        return False
    others = np.unique(values[(values != 0) & (values != bound) & (values != values.max())], return_counts=True)[1]
    return bool(count > 3 * others.max(initial=1))
