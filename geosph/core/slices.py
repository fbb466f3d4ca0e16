"""Questions about a stack of slices, (slice, station), that every solver asks."""

import numpy as np

from geosph.core.sphere import Array


def missed(fitted: Array, values: Array, exact: Array, tolerance: float) -> Array:
    """The slices that miss an exact station by more than this share of their largest value."""
    marked = np.flatnonzero(exact.any(axis=0))
    if not len(marked):
        return np.zeros(len(values), bool)
    miss = np.abs(fitted[:, marked] - values[:, marked]).max(axis=1, where=exact[:, marked], initial=0)
    return miss > tolerance * np.fmax.reduce(np.abs(values), axis=1)


def same_rows(*masks: Array) -> list[Array]:
    """Indices of the slices, grouped so that each group has the same row in every mask."""
    groups: dict[bytes, list[int]] = {}
    for i, row in enumerate(np.hstack([np.packbits(mask, axis=1) for mask in masks])):
        groups.setdefault(row.tobytes(), []).append(i)
    return [np.array(group) for group in groups.values()]
