"""Running inside dask: BLAS threads, and warnings that reach the user once."""

import multiprocessing
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from geosph.errors import GeosphWarning, warn

_lock = threading.Lock()
_holders: list[Any] = []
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


@contextmanager
def blas_threads(*, alone: bool) -> Iterator[None]:
    """One BLAS thread per task, unless the task has the machine to itself.

    The setting belongs to the process, so the first task to start sets it and the last to end restores it.
    """
    if alone and multiprocessing.parent_process() is None and not _on_cluster():
        yield
        return
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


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
