"""Keeping work within memory: cut it into batches, or refuse it before anything is allocated."""

from collections.abc import Iterator
from pathlib import Path

import psutil

from geosph.errors import GeosphError

WORK_ENTRIES = 2**22
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def batches(count: int, entries_each: int, entries: int = WORK_ENTRIES) -> Iterator[slice]:
    """Cut `count` items into runs whose work arrays hold about `entries` numbers."""
    step = max(1, entries // max(1, entries_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def memory_limit() -> int:
    """Bytes of memory on this machine, or in this container if that is less."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > 2**28 and needed > 0.8 * (limit := memory_limit()):
        raise GeosphError(
            f"{task} needs about {needed / 2**30:,.1f} GiB of memory, but this machine has "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )
