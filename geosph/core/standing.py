"""Where values stand among those of other years: by counting, or by a gamma distribution.

`peers` is (..., year), with NaN for a year that is not known. `values` is (..., slice).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammainc, gammaincinv, ndtr, ndtri, polygamma

from geosph.core.sphere import Array

# The index is cut off where its chance is one in a thousand (WMO-No. 1090).
SPI_LIMIT = 3.09
FEWEST_PEERS = 3
# From Thom's estimate, so many of Newton's steps find the most likely shape to rounding.
_STEPS = 4
_DRAWS = 20_000
# A year that lies so many deviations below the highest has no chance to be it.
_OUT_OF_REACH = 6.0


def percentiles(values: Array, peers: Array) -> Array:
    """The share of the peers below, from 0 to 100. Those that are equal count by half, so a dry desert is at 50."""
    below = np.zeros(values.shape)
    for peer in np.moveaxis(peers, -1, 0)[..., None]:
        below += (peer < values) + (peer == values) / 2
    count = np.isfinite(peers).sum(axis=-1, keepdims=True)
    return np.where(np.isfinite(values) & (count >= FEWEST_PEERS), 100 * below / np.maximum(count, 1), np.nan)


def value_at_percentile(percentile: float, peers: Array) -> Array:
    """(..., 1): the way back, with each peer in the middle of its share."""
    ordered = np.sort(peers, axis=-1)
    count = np.isfinite(peers).sum(axis=-1, keepdims=True)
    position = np.clip(percentile / 100 * count - 0.5, 0, np.maximum(count - 1, 0))
    low, high = (np.take_along_axis(ordered, side(position).astype(int), -1) for side in (np.floor, np.ceil))
    return np.where(count >= FEWEST_PEERS, low + (high - low) * (position % 1), np.nan)


class RainLaw(NamedTuple):
    """A chance of being `dry`, and otherwise a gamma distribution. Each is (..., 1)."""

    dry: Array
    shape: Array
    scale: Array

    @classmethod
    def most_likely(cls, peers: Array) -> "RainLaw":
        """NaN where too few peers are wet, or all are alike."""
        is_wet = peers > 0
        wet = is_wet.sum(axis=-1, keepdims=True)
        with np.errstate(all="ignore"):
            mean = peers.sum(axis=-1, where=is_wet, keepdims=True) / wet
            gap = np.log(mean) - np.log(peers).sum(axis=-1, where=is_wet, keepdims=True) / wet
            gap = np.where((wet >= FEWEST_PEERS) & (gap > 1e-12), gap, np.nan)
            shape = (1 + np.sqrt(1 + 4 * gap / 3)) / (4 * gap)
            for _ in range(_STEPS):
                slope = 1 - shape * polygamma(1, shape)
                shape = shape * np.exp(-(np.log(shape) - digamma(shape) - gap) / slope)
            return cls(1 - wet / np.isfinite(peers).sum(axis=-1, keepdims=True), shape, mean / shape)


def spi(values: Array, peers: Array) -> Array:
    dry, shape, scale = RainLaw.most_likely(peers)
    return np.clip(ndtri(dry + (1 - dry) * gammainc(shape, values / scale)), -SPI_LIMIT, SPI_LIMIT)


def value_at_spi(index: float, peers: Array) -> Array:
    """(..., 1): the way back. It is −1 where even a dry slice has a higher index."""
    dry, shape, scale = RainLaw.most_likely(peers)
    with np.errstate(all="ignore"):
        share = (ndtr(index) - dry) / (1 - dry)
    return np.where(share < 0, -1, scale * gammaincinv(shape, np.maximum(share, 0)))


def chances_of_highest(means: Array, root: Array) -> Array:
    """For normal numbers with these means and the covariance root × rootᵀ: each one's chance of being the highest."""
    apart = np.linalg.norm(root - root[means.argmax()], axis=1)
    contenders = np.flatnonzero(means.max() - means <= _OUT_OF_REACH * apart)
    variances, axes = np.linalg.eigh(root[contenders] @ root[contenders].T)
    numbers = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(contenders)))
    errors = np.vstack([numbers, -numbers]) @ (axes * np.sqrt(np.maximum(variances, 0))).T
    drawn = means[contenders] + errors
    is_highest = drawn == drawn.max(axis=1, keepdims=True)
    chances = np.zeros(len(means))
    chances[contenders] = (is_highest / is_highest.sum(axis=1, keepdims=True)).mean(axis=0)
    return chances
