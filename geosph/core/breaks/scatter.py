"""How much a station's residuals scatter, and how much more a long mean of them varies, as it does in soil and sea.

Both are measured from the changes between its reports, which a step hardly touches.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from geosph.core.breaks.whitening import Records
from geosph.core.sphere import Array

# A report that is so many deviations off is a gross error.
GROSS = 5.0
# A station's own variance and memory count as much as the network's once it has so many reports.
_OWN_VARIANCE = 12.0
_OWN_MEMORY = 1000.0
# No lag is a whole year of months, since each station's mean for the season has been taken off.
_LAGS = (1, 2, 3, 4, 6, 9, 15)
_CORRELATIONS = 1 - np.geomspace(0.9, 0.03, 24)
# The variogram must go on rising by so many standard errors.
_BEYOND_CHANCE = 3.0


def halved_squares(records: Records, scores: Array, lag: int) -> tuple[Array, Array]:
    """Of the changes over so many reports of a station; and where they start."""
    firsts = np.flatnonzero(records.station[lag:] == records.station[: max(len(scores) - lag, 0)])
    return (scores[firsts + lag] - scores[firsts]) ** 2 / 2, firsts


def variogram(records: Records, scores: Array, lags: tuple[int, ...]) -> Array:
    """For each station, drawn toward the network's."""
    squares, firsts = map(np.concatenate, zip(*(halved_squares(records, scores, lag) for lag in lags), strict=True))
    stations = records.station[firsts]
    count = records.seen.shape[1]
    usual = max(float(np.mean(squares)), 1e-300) if len(firsts) else 1.0
    counts = np.bincount(stations, minlength=count)
    prior = _OWN_VARIANCE * len(lags)
    variances = np.full(count, np.inf)
    for _ in range(2):  # the second time without what is far beyond the station's own
        totals = np.bincount(stations, np.minimum(squares, 10 * variances[stations]), count)
        variances = (totals + prior * usual) / (counts + prior)
        if len(firsts):
            usual = max(float(np.median(variances[counts > 0])), 1e-300)
    return variances


def seasonal_variances(records: Records, scores: Array, months: Array) -> Array:
    """For each report: that of its station, in its month and the two beside it."""
    usual = variogram(records, scores, (1, 2))
    squares, firsts = halved_squares(records, scores, 1)
    ratios = np.minimum(squares / usual[records.station[firsts]], 10)
    cells = 12 * records.station + months

    def pooled(weights: Array) -> Array:
        table = sum(np.bincount(cells[firsts + end], weights, 12 * len(usual)).reshape(-1, 12) for end in (0, 1))
        return np.sum([np.roll(table, shift, axis=1) for shift in (-1, 0, 1)], axis=0)

    prior = 4 * _OWN_VARIANCE
    variances = usual[:, None] * (pooled(ratios) + prior) / (pooled(np.ones(len(firsts))) + prior)
    return variances.ravel()[cells]


@dataclass(frozen=True)
class Scatter:
    """By station: the `variance` of its scores, and their long-run variance with the memory of a few reports."""

    records: Records
    variance: Array
    with_short_memory: Array

    @classmethod
    def of(cls, records: Records, scores: Array) -> "Scatter":
        counts = np.diff(records.starts)
        near = variogram(records, scores, (1,))
        far = variogram(records, scores, (3, 4, 5))
        memory = np.clip(1 - near / far, 0, 0.8)
        memory = (counts * memory + _OWN_MEMORY * np.median(memory[counts > 0])) / (counts + _OWN_MEMORY)
        variance = np.maximum(near, far)
        return cls(records, variance, variance * (1 + memory) / (1 - memory))

    def long_run(self, scores: Array, is_break: Array, *, by_station: bool) -> Array:
        """Memory that lasts is measured between the breaks found so far, so that neither is taken for the other.

        A station's own share of it can be told only once its plain steps are known.
        """
        records = self.records
        count = len(self.variance)
        scores = scores / np.sqrt(self.variance[records.station])
        runs = np.cumsum(is_break)
        totals, pairs = np.zeros((2, len(_LAGS), count))
        for i, lag in enumerate(_LAGS):
            squares, firsts = halved_squares(records, scores, lag)
            is_within = runs[firsts] == runs[firsts + lag]
            stations = records.station[firsts[is_within]]
            totals[i] = np.bincount(stations, np.minimum(squares[is_within], GROSS**2), count)
            pairs[i] = np.bincount(stations, minlength=count)
        ratio: Any = _long_run_ratio(totals.sum(axis=1) / np.maximum(pairs.sum(axis=1), 1), int(pairs[-1].sum()))
        if ratio and by_station:  # a remote one has more of the field in its residuals, and so more of its memory
            variograms = totals / np.maximum(pairs, 1)
            growth = np.maximum(variograms[-2:].mean(axis=0) - variograms[:2].mean(axis=0), 0)
            ratio *= np.maximum(growth / max(growth.mean(), 1e-300), 1)
        return np.maximum(self.with_short_memory, ratio * self.variance)


def _long_run_ratio(by_lag: Array, pairs: int) -> float:
    """The long-run variance over the variogram at lag 4. That is given at the `_LAGS`, each from about so many pairs.

    It is taken for that of white and red noise, w + r × (1 − φ^lag). The result is 0 if it has levelled off by lag 4.
    """
    middle = by_lag[_LAGS.index(4)]
    if not by_lag.all() or not by_lag[_LAGS.index(9)] > middle * (1 + _BEYOND_CHANCE * np.sqrt(2 / max(pairs, 1))):
        return 0
    fits = []
    for correlation in _CORRELATIONS:
        shapes = np.c_[np.ones(len(_LAGS)), 1 - correlation ** np.array(_LAGS)]
        (white, red), misfit = scipy.optimize.nnls(shapes / by_lag[:, None], np.ones(len(_LAGS)))
        fits.append((misfit, white + red * (1 + correlation) / (1 - correlation)))
    return float(min(fits)[1] / middle)
