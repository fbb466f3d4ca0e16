"""Gross errors in totals of rain, from each gauge's ratio to its usual total, beside its neighbours' ratios.

Arrays are (time, station). Ratios are those of cube roots, which are nearly normal for totals (Wilson and Hilferty,
1931), so that one slip hardly moves a gauge's usual total.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from geosph.core.screening.rounds import STANDARDISED_THRESHOLD, THRESHOLD
from geosph.core.sphere import Array

_CANDIDATES = 24
_NEIGHBOURS = 8
_FEWEST_NEIGHBOURS = 3
# A slip is tenfold, and so in the logarithm nearer to that than to its neighbours' ratio from this factor on.
_SLIP = np.sqrt(10)
# A gauge that misses the rain of so many wet slices in a row may have kept it for the next.
_FEWEST_MISSED = 2
_MOST_KEPT = 7
# What it then reports is what it missed, within this factor.
_KEPT_WITHIN = 2.0
# A run of misses is a fault if a sound gauge has it once in so many slices.
_RARE = 1e5


def nearest_stations(points: Array, is_known: Array) -> Array:
    """(station, candidate): the nearest others among those that are known."""
    known = np.flatnonzero(is_known)
    ranks = np.arange(2, min(_CANDIDATES + 1, len(known)) + 1)
    near = np.zeros((len(points), len(ranks)), int)
    near[known] = known[KDTree(points[known]).query(points[known], k=ranks)[1]]
    return near


@dataclass(frozen=True)
class Comparison:
    """Each report's `root`, and the roots that the lower quartile, the median and the upper quartile of its neighbours'
    ratios would give it. `is_widespread` says that three quarters of them are wet.
    """

    root: Array
    lower: Array
    median: Array
    upper: Array
    is_widespread: Array

    @classmethod
    def of(cls, totals: Array, usual_root: Array, softening: Array, near: Array) -> "Comparison":
        """The `softening` is added to both sides of a ratio, which would otherwise be of any size in a dry season."""
        root = np.cbrt(np.maximum(totals, 0))
        usual = np.maximum(usual_root + softening, 1e-100)
        ratios = (root + softening) / usual
        quartiles = np.full((3, *root.shape), np.nan)
        is_widespread = np.zeros(root.shape, bool)
        stations = np.arange(root.shape[1])
        for i, row in enumerate(ratios):
            around = row[near]
            is_witness = np.isfinite(around)
            is_witness &= is_witness.cumsum(axis=1) <= _NEIGHBOURS
            counts = is_witness.sum(axis=1)
            ordered = np.sort(np.where(is_witness, around, np.inf), axis=1)
            last = np.maximum(counts - 1, 0)
            middle = (ordered[stations, last // 2] + ordered[stations, (last + 1) // 2]) / 2
            found = ordered[stations, last // 4], middle, ordered[stations, last - last // 4]
            quartiles[:, i] = np.where(counts >= _FEWEST_NEIGHBOURS, found, np.nan)
            is_widespread[i] = 4 * (is_witness & (root[i, near] > 0)).sum(axis=1) >= 3 * np.maximum(counts, 1)
        lower, median, upper = np.maximum(quartiles * usual - softening, 0)
        return cls(root, lower, median, upper, is_widespread & (lower > 0))

    @property
    def residual(self) -> Array:
        return self.root - self.median

    @property
    def is_missed(self) -> Array:
        return self.is_widespread & (self.root == 0)


def slips(found: Comparison, spread: Array, highest_root: Array, record_root: Array, *, of_days: bool) -> Array:
    """Totals far beyond both their neighbours and the highest that is usual in their season.

    A few neighbours that agree make it a cloudburst, unless it is twice the `record_root`'s total, which is the highest
    of any season. A day's rain can be one storm, and so is judged more leniently, and only where rain is widespread.
    """
    threshold = THRESHOLD if of_days else STANDARDISED_THRESHOLD
    is_beyond = (found.residual > threshold * spread) & (found.root > highest_root)
    is_alone = found.root**3 > _SLIP * found.upper**3
    if of_days:
        return is_beyond & is_alone & found.is_widespread
    is_impossible = (found.root**3 > _SLIP * found.median**3) & (found.root**3 > 2 * record_root**3)
    return is_beyond & (is_alone | is_impossible)


def shared_slips(root: Array, record_root: Array, believable: float) -> Array:
    """Totals of months that no neighbour can vouch for, as when a whole country reports in tenths."""
    return (root**3 > _SLIP * record_root**3) & (root**3 > _SLIP * believable)


def _runs(is_inside: Array) -> Array:
    """A number for each run along time, which the slice that ends it has too. No two stations share one."""
    starts = np.vstack([np.ones(is_inside.shape[1], bool), ~is_inside[:-1]])
    return starts.T.cumsum().reshape(starts.T.shape).T - 1


def _run_sums(runs: Array, values: Array) -> Array:
    return np.bincount(runs.ravel(), np.nan_to_num(values).ravel())[runs]


def _sums_around(values: Array, runs: Array, reach: int) -> Array:
    """Over each slice's run, as far as so many slices from it. So they do not depend on where a block begins."""
    times = np.arange(len(runs))[:, None]
    cumulative = np.vstack([np.zeros(runs.shape[1]), np.nan_to_num(values).cumsum(axis=0)])
    is_first = np.diff(runs, axis=0, prepend=-1) != 0
    is_last = np.diff(runs, axis=0, append=-1) != 0
    first = np.maximum.accumulate(np.where(is_first, times, 0), axis=0)
    last = np.minimum.accumulate(np.where(is_last, times, len(runs))[::-1], axis=0)[::-1]
    ends = np.take_along_axis(cumulative, np.minimum(last, times + reach) + 1, axis=0)
    return ends - np.take_along_axis(cumulative, np.maximum(first, times - reach), axis=0)


def stuck(found: Comparison, miss_rate: Array, least_missed: Array, reach: int) -> Array:
    """Zeros in a run that misses widespread rain too often for a gauge with this rate, and misses so much of it."""
    runs = _runs(~(found.root > 0))
    evidence = _sums_around(found.is_missed * -np.log(miss_rate), runs, reach)
    missed = _sums_around(np.where(found.root == 0, found.median**3, 0), runs, reach)
    return (found.root == 0) & (evidence > np.log(_RARE)) & (missed > least_missed)


def accumulations(found: Comparison, spread: Array) -> Array:
    """A total that holds the rain of the days before it, which have none or no report; and their false zeros."""
    is_wet = found.root > 0
    runs = _runs(~is_wet)
    missed_days = _run_sums(runs, found.is_widespread & ~is_wet)
    is_short = _run_sums(runs, ~is_wet) <= _MOST_KEPT
    shortfall = found.root**3 / np.maximum(_run_sums(runs, found.median**3), 1e-100)
    is_kept_rain = is_short & (missed_days >= _FEWEST_MISSED) & (abs(np.log(shortfall + 1e-100)) < np.log(_KEPT_WITHIN))
    is_booked = is_wet & is_kept_rain & (found.root**3 > _KEPT_WITHIN * found.upper**3) & (found.residual > spread)
    return is_booked | (found.is_missed & (_run_sums(runs, is_booked) > 0))
