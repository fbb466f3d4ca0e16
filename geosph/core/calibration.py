"""Whether intervals hold in calm places and in rough ones alike."""

import numpy as np
from scipy.spatial import KDTree

from geosph.core.sphere import Array

# The half width of a 95% interval, in standard deviations.
INTERVAL = 1.96
FIFTHS = 5
# Enough for a median that one station does not sway.
_AROUND = 30


def fifths_by_roughness(keys: Array, values: Array) -> Array:
    """For each site, from 0 for the calmest fifth to 4 for the roughest. Its own value has next to no say.

    A place is as rough as the median difference between a station and its nearest neighbour, over those around it.
    """
    count = len(values)
    if count < 3:
        return np.full(count, FIFTHS // 2)
    others = KDTree(keys).query(keys, k=np.arange(2, max(min(_AROUND, count // FIFTHS), 2) + 2))[1]
    roughness = np.median(np.abs(values - values[others[:, 0]])[others], axis=1)
    return FIFTHS * roughness.argsort(kind="stable").argsort() // count


def coverage_by_fifth(is_inside: Array, fifths: Array) -> Array:
    """Both are NaN where nothing was scored, and so is the result for an empty fifth."""
    is_scored = np.isfinite(is_inside + fifths)
    groups = fifths[is_scored].astype(int)
    with np.errstate(invalid="ignore"):
        return np.bincount(groups, is_inside[is_scored], FIFTHS) / np.bincount(groups, minlength=FIFTHS)
