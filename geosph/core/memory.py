"""Refuse work that cannot fit, before anything is allocated."""

from pathlib import Path

import psutil

from geosph.errors import GeosphError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
