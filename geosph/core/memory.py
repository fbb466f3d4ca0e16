"""Keeping work within memory: cut it into batches, or refuse it before anything is allocated."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from geosph.errors import GeosphError

WORK_ENTRIES = 2**22


def batches(count: int, entries_each: int, entries: int = WORK_ENTRIES) -> Iterator[slice]:
    """Cut `count` items into runs whose work arrays hold about `entries` numbers."""
    step = max(1, entries // max(1, entries_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _group_limits(membership: Path, root: Path) -> Iterator[int]:
    """Those of the process's control group and of all that hold it, as a batch job's holds its steps."""
    groups = [""]
    with suppress(OSError):
        entries = (line.split(":", 2) for line in membership.read_text().splitlines())
        groups += [path for _, controllers, path in entries if not controllers or "memory" in controllers.split(",")]
    for group in (Path(group.lstrip("/")) for group in groups):
        for folder in (group, *group.parents):
            for path in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
                with suppress(OSError, ValueError):
                    yield int(path.read_text())


def _process_limits() -> Iterator[int]:
    """As set by ulimit."""
    if sys.platform != "win32":
        import resource

        limits = (
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_RSS)
        )
        yield from (limit for limit in limits if limit > 0)


def memory_limit() -> int:
    """Bytes of memory that this process may use."""
    groups = _group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
    return int(min(psutil.virtual_memory().total, *groups, *_process_limits(), sys.maxsize))


def require_memory(needed: float, task: str, remedy: str) -> None:
    if needed > 2**28 and needed > 0.8 * (limit := memory_limit()):
        raise GeosphError(
            f"{task} needs about {needed / 2**30:,.1f} GiB of memory, but this process has "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )
