"""The warning that a network changes enough to bias a series whose slices are fitted one by one.

A station differs from its surroundings in much the same way every year. When it opens or closes, the field around it
moves by that offset. So the offsets of the stations that come or go are weighted by the area that each stands for.
"""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import comb

from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import Clock
from geosph.core.slices import spread_slices
from geosph.core.sphere import Array, typical_spacing, unit_vectors
from geosph.errors import warn
from geosph.fitting.series import Series

_FEWEST_SLICES = 12
_SAMPLED_SLICES = 48
# In fewer months a seasonal station looks like one that opens, and there is neither a trend nor a history to be had.
_FEWEST_MONTHS = 24
# The field's RMS shift from which to warn, as a share of the usual difference between neighbours.
_BIASED = 0.15
# No station's offset counts for more than this many of those differences.
_LARGEST_OFFSET = 5


def _coming_or_going(reported: Array) -> Array:
    """The stations whose reports are spread over the thirds of the record too unevenly for chance."""
    thirds = np.array_split(reported, 3)
    changed = np.zeros(reported.shape[1], bool)
    for one, other in combinations(thirds, 2):
        here = one.sum(axis=0)
        there = other.sum(axis=0)
        # Fisher's exact test, tabulated for every pair of counts.
        total, first = np.ogrid[: len(one) + len(other) + 1, : len(one) + 1]
        law = comb(len(one), first) * comb(len(other), total - first) / comb(len(one) + len(other), total)
        chance = np.minimum(law.cumsum(axis=1), law[:, ::-1].cumsum(axis=1)[:, ::-1])[here + there, here]
        level = max(2e-4, 1.01 * law[len(one), len(one)])
        changed |= (chance < level) & (np.abs(here / len(one) - there / len(other)) > 0.6)
    return changed


def warn_if_drifting(series: Series) -> None:
    """From a bounded sample of slices."""
    observed = series.observed
    lat = series.arrays["lat"]
    lon = series.arrays["lon"]
    dim = time_dim(observed)
    if dim not in observed.indexes or observed.sizes[dim] < _FEWEST_SLICES or lat.ndim > 1:
        return
    if Clock.of(observed[dim]).cadence == "monthly" and observed.sizes[dim] < _FEWEST_MONTHS:
        return
    times = np.sort(spread_slices(observed.sizes[dim], _SAMPLED_SLICES))
    data = series.take(series.in_time_order(times * (series.count // observed.sizes[dim]))).data
    seen = np.isfinite(data).any(axis=0)
    data = data[np.isfinite(data).any(axis=1)][:, seen]
    points = unit_vectors(lat[seen].astype(float), lon[seen].astype(float))
    if len(data) < _FEWEST_SLICES or seen.sum() < 8 or not (changed := _coming_or_going(np.isfinite(data))).any():
        return

    distances, near = KDTree(points).query(points, k=7)
    areas = np.minimum(distances[:, 4], 10 * typical_spacing(points)) ** 2
    if _LARGEST_OFFSET**2 * areas[changed].sum() <= _BIASED**2 * areas.sum():
        return
    around = np.ma.masked_invalid(data[:, near[:, 1:]]).mean(axis=2)
    departures = np.ma.masked_invalid(data) - around
    offsets = np.ma.median(departures, axis=0).filled(0)
    # What a median of so few departures would be by chance is no offset.
    scatter = np.ma.median(abs(departures - offsets), axis=0).filled(0)
    lasting = np.maximum(offsets**2 - 3.5 * scatter**2 / np.maximum(departures.count(axis=0), 1), 0)
    usual = 1.48 * np.ma.median(abs(departures))
    shift = np.sqrt((np.minimum(lasting, (_LARGEST_OFFSET * usual) ** 2) * areas)[changed].sum() / areas.sum())
    if shift > _BIASED * usual:
        warn(
            f"{changed.sum():,} of {len(changed):,} stations open or close during this series. Each slice is fitted on "
            "its own, so that moves the field, and biases trends and means over time. Use history=True (--history)."
        )
