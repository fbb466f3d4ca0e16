"""Sums over groups of slices and over windows, chunk by chunk."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from geosph.core.sphere import Array


def _starts(groups: Array) -> Array:
    return np.flatnonzero(np.diff(groups, prepend=groups[:1] - 1))


def _block_sums(axis: int, block: Array, groups: Array) -> Array:
    return np.add.reduceat(block, _starts(groups.ravel()), axis=axis)


def _sums_in_chunks(data: da.Array, axis: int, groups: Array) -> tuple[da.Array, Array]:
    """Each chunk's sums, and their groups."""
    pieces = np.split(groups, np.cumsum(data.chunks[axis])[:-1])
    found = [piece[_starts(piece)] for piece in pieces]
    index = tuple(range(data.ndim))
    labels = da.from_array(groups, (data.chunks[axis],))
    sizes = {axis: tuple(map(len, found))}
    meta = np.empty((0,) * data.ndim, data.dtype)
    sums = da.blockwise(partial(_block_sums, axis), index, data, index, labels, (axis,), adjust_chunks=sizes, meta=meta)
    return sums, np.concatenate(found)


def group_sums(values: xr.Variable, dim: Any, groups: Array) -> xr.Variable:
    """Over the runs of equal `groups`. Each chunk is summed first, so a long run is never in memory as a whole."""
    axis = values.get_axis_num(dim)
    if not (values.chunks and len(groups)):
        return xr.Variable(values.dims, _block_sums(axis, values.values, groups) if len(groups) else values.values)
    sums, groups = _sums_in_chunks(values.data, axis, groups)
    starts = np.r_[_starts(groups), len(groups)]
    cuts = np.unique(starts[np.searchsorted(starts, np.cumsum([0, *sums.chunks[axis]]))])
    return xr.Variable(values.dims, _sums_in_chunks(sums.rechunk({axis: tuple(np.diff(cuts))}), axis, groups)[0])


def _block_windows(axis: int, members: Array, block: Array) -> Array:
    """A member of −1 takes the zeros that are added at the end."""
    padded = np.concatenate([block, np.zeros_like(block.take([0], axis))], axis)
    total = padded.take(members[:, 0], axis)
    for rows in members.T[1:]:
        total += padded.take(rows, axis)
    return total


def window_sums(values: xr.Variable, dim: Any, members: Array) -> xr.Variable:
    """Over the slices in each row of `members`, in which −1 stands for none. A task gets only the slices it needs."""
    axis = values.get_axis_num(dim)
    if not len(members):
        return values
    if not values.chunks:
        return xr.Variable(values.dims, _block_windows(axis, members, values.values))
    blocks = []
    room = max(*values.chunks[axis], members.shape[1])
    for start in range(0, len(members), room):
        some = members[start : start + room]
        rows = np.unique(some[some >= 0])
        needed = values.isel({dim: rows}).data.rechunk({axis: -1})
        work = partial(_block_windows, axis, np.where(some >= 0, rows.searchsorted(some), -1))
        chunks = (*needed.chunks[:axis], (len(some),), *needed.chunks[axis + 1 :])
        blocks.append(needed.map_blocks(work, chunks=chunks, meta=np.empty((0,) * values.ndim, values.dtype)))
    return xr.Variable(values.dims, da.concatenate(blocks, axis))
