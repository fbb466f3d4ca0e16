"""Compute several dask arrays in one pass, and hand each block to this process as it is done.

Only the calling process ever touches a NetCDF file. So no scheduler needs a lock across processes,
workers need not see the disk, and a worker that dies cannot damage the file.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import product
from typing import Any, NamedTuple

import dask
import dask.array as da
from dask.array.core import slices_from_chunks
from dask.base import get_scheduler
from dask.callbacks import Callback

from geosph.core.sphere import Array

Sink = Callable[[tuple[slice, ...], Array], None]
Progress = Callable[[int, int], None]


def _forget(block: Array) -> None:
    """A scheduler keeps what it is asked for. Asking for this instead lets it free each block."""


class Job(NamedTuple):
    """`done` numbers the blocks that are not wanted."""

    array: da.Array
    sink: Sink
    done: frozenset[int] = frozenset()


def stream(jobs: Sequence[Job], progress: Progress | None = None) -> None:
    graph: dict[Any, Any] = {}
    takers: dict[Any, list[tuple[Sink, tuple[slice, ...]]]] = {}
    arrays = [job.array for job in jobs]
    keys = [[(array.name, *index) for index in product(*map(range, array.numblocks))] for array in arrays]
    for own, (array, sink, done) in zip(keys, jobs, strict=True):
        for i, (key, place) in enumerate(zip(own, slices_from_chunks(array.chunks), strict=True)):
            if i not in done:
                takers.setdefault(key, []).append((sink, place))
    if not takers:
        return
    # Optimised as one graph, or each array would get a copy of the tasks that they share.
    merged = dask.highlevelgraph.HighLevelGraph.merge(*(array.dask for array in arrays))
    graph.update(merged.cull(set(takers)))
    total = len(takers)

    def deliver(key: Any, block: Array, *_: Any) -> None:
        if key in takers:
            for sink, place in takers.pop(key):
                sink(place, block)
            if progress:
                progress(total - len(takers), total)

    get = get_scheduler(collections=arrays)
    client = getattr(get, "__self__", None)
    if hasattr(client, "scheduler_info"):
        with _leaving_the_pool(client) as client:
            _stream_from_cluster(client, graph, list(takers), deliver)
        return
    ends = {(f"forget-{i}", 0): (_forget, key) for i, key in enumerate(takers)}
    # A callback that was registered for the whole process would hear other threads' blocks too.
    callbacks = [*Callback.active, (None, None, None, deliver, None)]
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
