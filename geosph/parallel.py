"""Running inside dask: the size of a task, BLAS threads, memory, and warnings that reach the user once."""

import multiprocessing
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from math import ceil

from threadpoolctl import ThreadpoolController

from geosph.core.heap import freed_memory_kept
from geosph.core.memory import memory_limit
from geosph.errors import GeosphWarning, warn
from geosph.internals import cpu_count

STOPPING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
Chunks = tuple[tuple[int, ...], ...]

_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("listener", default=None)
_lock = threading.Lock()
_room = threading.Condition()
_claims: list[float] = []
_said: dict[tuple[str, str], None] = {}


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _on_cluster() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True


class _SharedLimit:
    """One BLAS thread in the whole process, from the start of the first task to the end of the last.

    threadpoolctl lets only the thread that set a process-wide limit lift it, so a thread of our own does both. For the
    same time, freed memory is kept.
    """

    def __init__(self) -> None:
        self._tasks = 0
        self._stack = ExitStack()

    def __enter__(self) -> None:
        with _lock:
            if not self._tasks:
                self._stack.enter_context(freed_memory_kept())
                keeper = self._stack.enter_context(ThreadPoolExecutor(1))
                limit = keeper.submit(lambda: _controller().limit(limits=1, user_api="blas").__enter__()).result()
                self._stack.callback(lambda: keeper.submit(limit.__exit__, None, None, None).result())
            self._tasks += 1

    def __exit__(self, *_: object) -> None:
        with _lock:
            self._tasks -= 1
            if not self._tasks:
                self._stack.close()


_shared_limit = _SharedLimit()


@contextmanager
def blas_threads(*, alone: bool) -> Iterator[None]:
    """One BLAS thread per task, unless the task has the machine to itself."""
    if alone and multiprocessing.parent_process() is None and not _on_cluster():
        yield
        return
    # The second limit is for libraries whose setting belongs to the calling thread.
    with _shared_limit, _controller().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def room_for(size: float) -> Iterator[None]:
    """Wait until this many bytes of work arrays fit beside those of the other threads' tasks."""
    with _room:
        _room.wait_for(lambda: not _claims or sum(_claims) + size < 0.5 * memory_limit())
        _claims.append(size)
    try:
        yield
    finally:
        with _room:
            _claims.remove(size)
            _room.notify_all()


def warn_once(job: str, topic: str, message: str) -> None:
    """Warn from a task, once per job and topic in each process. A cluster's worker tells the client."""
    with _lock:
        if (job, topic) in _said:
            return
        _said[job, topic] = None
        if len(_said) > 10_000:
            del _said[next(iter(_said))]
    if _on_cluster():
        sys.modules["distributed"].warn(message, GeosphWarning)
    else:
        warn(message)


def split_chunks(chunks: Sequence[Sequence[int]], room: int) -> Chunks:
    """The chunks of the slice dimensions, cut evenly wherever a block would hold more than `room` slices."""
    result = []
    for sizes in chunks:
        counts = [max(1, ceil(size / max(1, room))) for size in sizes]
        result.append(
            tuple((size + i) // count for size, count in zip(sizes, counts, strict=True) for i in range(count))
        )
        room //= max(1, *result[-1])
    return tuple(result)


@contextmanager
def reporting(listener: Callable[[str, int, int], None]) -> Iterator[None]:
    """Hear how the passes over a series get on, as (what, done, of how many)."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(what: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(what, done, total)


def cores() -> int:
    """The threads of the cluster in use, or else of this machine."""
    try:
        return max(cpu_count(), sum(sys.modules["distributed"].default_client().nthreads().values()))
    except (KeyError, ValueError):
        return cpu_count()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends.

    xarray releases its NetCDF lock in Python code. An interruption there would leave the lock held, and all
    later use of NetCDF in this process, the clean-up included, would hang.
    """
    held: list[int] = []
    with ExitStack() as stack:
        stack.callback(lambda: signal.raise_signal(held[0]) if held else None)
        for number in STOPPING_SIGNALS:
            if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(number)):
                stack.callback(signal.signal, number, signal.signal(number, lambda got, _: held.append(got)))
        yield
