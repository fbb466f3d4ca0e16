"""Compute several dask arrays in one pass, and hand each block to this process as it is done.

Only the calling process ever touches a NetCDF file. So no scheduler needs a lock across processes,
workers need not see the disk, and a worker that dies cannot damage the file.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise, product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from geosph.core.sphere import Array
from geosph.internals import registered_callbacks, scheduler_of

Sink = Callable[[tuple[slice, ...], Array], None]
Progress = Callable[[int, int], None]


def _forget(block: Array) -> None:
    """A scheduler keeps what it is asked for. Asking for this instead lets it free each block."""


class Job(NamedTuple):
    """`done` numbers the blocks that are not wanted."""

    array: da.Array
    sink: Sink
    done: frozenset[int] = frozenset()


def places_of_blocks(array: da.Array) -> list[tuple[slice, ...]]:
    """Where each block lies in the array, in the order of their indices."""
    ends = (np.cumsum([0, *sizes]).tolist() for sizes in array.chunks)
    return list(product(*([slice(*span) for span in pairwise(along)] for along in ends)))


def _in_turn(jobs: Sequence[Job], progress: Progress | None) -> None:
    """With nothing but `dask.compute`. What blocks share is computed again for each."""
    wanted = [(job, place) for job in jobs for i, place in enumerate(places_of_blocks(job.array)) if i not in job.done]
    for count, (job, place) in enumerate(wanted, 1):
        job.sink(place, job.array[place].compute())
        if progress:
            progress(count, len(wanted))


def stream(jobs: Sequence[Job], progress: Progress | None = None) -> None:
    graph: dict[Any, Any] = {}
    takers: dict[Any, list[tuple[Sink, tuple[slice, ...]]]] = {}
    arrays = [job.array for job in jobs]
    for array, sink, done in jobs:
        for i, (index, place) in enumerate(zip(np.ndindex(array.numblocks), places_of_blocks(array), strict=True)):
            if i not in done:
                takers.setdefault((array.name, *index), []).append((sink, place))
    if not takers:
        return
    get = scheduler_of(arrays)
    registered = registered_callbacks()
    if get is None or registered is None:
        _in_turn(jobs, progress)
        return
    # Optimised as one graph, or each array would get a copy of the tasks that they share.
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    graph.update(merged.cull(set(takers)))
    total = len(takers)

    def deliver(key: Any, block: Array, *_: Any) -> None:
        if key in takers:
            for sink, place in takers.pop(key):
                sink(place, block)
            if progress:
                progress(total - len(takers), total)

    client = getattr(get, "__self__", None)
    if hasattr(client, "scheduler_info"):
        with _leaving_the_pool(client) as client:
            _stream_from_cluster(client, graph, list(takers), deliver)
        return
    ends = {(f"forget-{i}", 0): (_forget, key) for i, key in enumerate(takers)}
    # A callback that was registered for the whole process would hear other threads' blocks too.
    callbacks = [*registered, (None, None, None, deliver, None)]
    get(graph | ends, list(ends), optimize_graph=False, callbacks=callbacks)
    if takers:  # blocks that were already in memory, and so were no tasks
        for key, block in zip(list(takers), get(graph, list(takers)), strict=True):
            deliver(key, block)


def _leaving_the_pool(client: Any) -> AbstractContextManager[Any]:
    """A task that waits for other tasks gives up its thread meanwhile, or they might never get one."""
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:
        return nullcontext(client)
    return worker_client()


def _stream_from_cluster(client: Any, graph: dict[Any, Any], keys: list[Any], deliver: Callable[..., None]) -> None:
    from distributed import as_completed

    pending = {future.key: future for future in client.get(graph, keys, sync=False)}
    try:
        for batch in as_completed(list(pending.values())).batches():
            for start in range(0, len(batch), 16):
                for future, block in zip(
                    batch[start : start + 16], client.gather(batch[start : start + 16]), strict=True
                ):
                    deliver(future.key, block)
                    pending.pop(future.key).release()
    finally:
        if pending:
            client.cancel(list(pending.values()))
