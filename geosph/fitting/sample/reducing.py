"""The leading patterns of a sample of fields, in a few passes that each hold only some of the fields in memory.

A sample with more fields than patterns is reduced by a random range finder (Halko, Martinsson and Tropp, 2011).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from geosph.core.sphere import Array

_MOST_MODES = 80
_SPARE_MODES = 20
# The patterns that are kept hold this share of the variance, if so many do.
_KEPT_SHARE = 0.995
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Fields:
    """`read` gives some of the `count` fields, as (field, cell). `seasons` (field, season) take a cycle to each."""

    read: Callable[[slice], Array]
    count: int
    cells: int
    seasons: Array

    def in_parts(self) -> Iterator[tuple[slice, Array]]:
        size = max(1, _VALUES_AT_ONCE // self.cells)
        for start in range(0, self.count, size):
            part = slice(start, start + size)
            yield part, self.read(part)


@dataclass(frozen=True)
class Reduced:
    """The `basis` (mode, cell) and the `scores` (field, mode), which have a variance of 1.

    `variance` is each cell's in all, and `means` is (season, cell). A cell that lacks most values is not known.
    """

    basis: Array
    scores: Array
    variance: Array
    means: Array
    is_known: Array


def _means(fields: Fields) -> tuple[Array, Array]:
    """By season, where a value that is missing counts as its cell's mean. With the number of each cell's values."""
    sums, missing = np.zeros((2, fields.seasons.shape[1], fields.cells))
    counts = np.zeros(fields.cells)
    for part, values in fields.in_parts():
        is_missing = ~np.isfinite(values)
        if is_missing.any():
            values = np.where(is_missing, 0, values)
            missing += fields.seasons[part].T @ is_missing
        sums += fields.seasons[part].T @ values
        counts += len(values) - is_missing.sum(axis=0)
    overall = sums.sum(axis=0) / np.maximum(counts, 1)  # each field's seasons add up to 1
    return np.linalg.pinv(fields.seasons.T @ fields.seasons) @ (sums + missing * overall), counts


def reduce(fields: Fields, importance: Array) -> Reduced:
    """The patterns are those that hold most of the variance, where each cell counts by its `importance`."""
    means, counts = _means(fields)
    is_known = 2 * counts >= fields.count
    importance = importance * is_known
    freedom = max(fields.count - np.linalg.matrix_rank(fields.seasons), 1)
    squares = np.zeros(fields.cells)

    def anomalies() -> Iterator[tuple[slice, Array]]:
        for part, values in fields.in_parts():
            departures = values - fields.seasons[part] @ means
            departures[~np.isfinite(departures)] = 0
            yield part, departures

    def combined(mixtures: Array) -> Array:
        total = np.zeros((mixtures.shape[1], fields.cells))
        squares[:] = 0
        for part, departures in anomalies():
            total += mixtures[part].T @ departures
            squares[:] += np.einsum("fc,fc->c", departures, departures)
        return total

    mixtures = np.eye(fields.count)
    if fields.count > (size := _MOST_MODES + _SPARE_MODES):
        weighted = combined(np.random.default_rng(0).normal(size=(fields.count, size))) * importance
        mixtures = np.linalg.qr(np.vstack([departures @ weighted.T for _, departures in anomalies()]))[0]
    patterns = combined(mixtures)
    sizes, directions = (found[..., ::-1] for found in np.linalg.eigh((patterns * importance) @ patterns.T))
    count = min(int(np.searchsorted(np.cumsum(sizes), _KEPT_SHARE * sizes.sum())) + 1, _MOST_MODES)
    basis = directions[:, :count].T @ patterns / np.sqrt(freedom)
    return Reduced(basis, mixtures @ directions[:, :count] * np.sqrt(freedom), squares / freedom, means, is_known)
