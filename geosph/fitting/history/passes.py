"""A pass over a series: one dask task for each block of slices, and the sum of what they return.

The blocks depend on the series' size alone and are added in order, so neither chunks nor scheduler change the result.
"""

import uuid
from collections.abc import Callable
from math import ceil
from typing import Any

import dask
import dask.array as da
import numpy as np

from geosph.fitting.block import Block, Layout
from geosph.fitting.series import Series
from geosph.parallel import blas_threads, cores, report, split_chunks

Sums = dict[str, Any]

_REPORTS_A_BLOCK = 60_000
_FEWEST_SLICES = 32


def _task(shared: tuple[Callable[[Block], Sums], Layout], numbers: range, arrays: dict[str, Any]) -> Sums:
    work, layout = shared
    block = Block(layout, np.array(numbers), arrays)
    block.check()
    with blas_threads(alone=False):
        return work(block)


def summed(series: Series, work: Callable[[Block], Sums], what: str) -> Sums:
    """`series` has time as its one slice dimension."""
    room = max(_FEWEST_SLICES, _REPORTS_A_BLOCK // len(series.layout.ids))
    (sizes,) = split_chunks([[series.count]], ceil(series.count / (2 * ceil(series.count / room / 2))))
    lazy = {
        name: array.rechunk((sizes, -1)).to_delayed(optimize_graph=False)[:, 0]
        for name, array in series.arrays.items()
        if isinstance(array, da.Array)
    }
    shared = dask.delayed((work, series.layout), name=f"history-{uuid.uuid4().hex}", traverse=False)
    tasks = []
    for i, stop in enumerate(np.cumsum(sizes).tolist()):
        rows = slice(stop - sizes[i], stop)
        arrays = {
            name: lazy[name][i] if name in lazy else a if a.ndim == 1 else a[rows] for name, a in series.arrays.items()
        }
        tasks.append(dask.delayed(_task, pure=False)(shared, range(rows.start, stop), arrays))

    total: Sums = {}
    at_once = 2 * cores()
    for start in range(0, len(tasks), at_once):
        report(what, start, len(tasks))
        for part in dask.compute(*tasks[start : start + at_once]):
            total = {name: total[name] + value if name in total else value for name, value in part.items()}
    return total
