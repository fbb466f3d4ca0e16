"""Questions about a stack of slices, (slice, station), that every solver asks."""

from collections.abc import Iterator

import numpy as np

from geosph.core.sphere import Array


def missed(fitted: Array, values: Array, exact: Array, tolerance: float) -> Array:
    """The slices that miss an exact station by more than this share of their largest value."""
    marked = np.flatnonzero(exact.any(axis=0))
    if not len(marked):
        return np.zeros(len(values), bool)
    miss = np.abs(fitted[:, marked] - values[:, marked]).max(axis=1, where=exact[:, marked], initial=0)
    return miss > tolerance * np.fmax.reduce(np.abs(values), axis=1)


def same_rows(*arrays: Array) -> list[Array]:
    """Indices of the slices, grouped so that each group has the same row in every array."""
    groups: dict[bytes, list[int]] = {}
    for i, row in enumerate(np.hstack([_as_bytes(array) for array in arrays])):
        groups.setdefault(row.tobytes(), []).append(i)
    return [np.array(group) for group in groups.values()]


def _as_bytes(array: Array) -> Array:
    if array.dtype == bool:
        return np.packbits(array, axis=1)
    return np.ascontiguousarray(array).view(np.uint8)


def stretches(present: Array, most: int) -> Iterator[tuple[Array, Array]]:
    """Runs of slices, each with the union of its stations: at most `most`, and not twice as many as it began with."""
    start = 0
    while start < len(present):
        union = present[start]
        stop = start + 1
        limit = min(most, max(1500, 2 * union.sum()))
        while stop < len(present) and (wider := union | present[stop]).sum() <= limit:
            union = wider
            stop = stop + 1
        yield np.arange(start, stop), union
        start = stop


def spread_slices(count: int, most: int) -> Array:
    """Up to `most` slice numbers that cover a series evenly without locking onto a season or an hour."""
    if count <= most:
        return np.arange(count)
    golden = (np.sqrt(5) - 1) / 2
    numbers = ((0.5 + golden * np.arange(most)) % 1 * count).astype(int)
    return numbers[np.sort(np.unique(numbers, return_index=True)[1])]
