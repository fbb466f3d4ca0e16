"""Writing beside the destination, and moving into place only when all is done."""

import errno
import glob
import os
import shutil
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from geosph.errors import GeosphError

# With less than this free, a disk counts as full.
_ROOM = 2**20
# What GDAL keeps beside a file: statistics, or a CRS that the format cannot hold; overviews; masks.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux")
# What this process is writing. Any other output under its id is that of an earlier one, as in a restarted container.
_being_written: set[str] = set()


def remove(path: Path) -> None:
    if path.is_dir():
        # A worker may still be finishing a chunk, and would fail a plain removal.
        for _ in range(5):
            shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _host() -> str:
    return socket.gethostname().split(".")[0][:40]


def _is_running(process: int, output: Path) -> bool:
    if process == os.getpid():
        return output.name in _being_written
    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return bool(psutil.pid_exists(process))


def unfinished(target: Path, *, any_host: bool = False) -> list[Path]:
    """What runs that have ended left of this output, the newest first. Of another host's run there is no telling."""
    found = []
    for path in target.parent.glob(f".{glob.escape(target.name[:120])}.*.*.*.part"):
        host, process, *rest = path.name[len(target.name[:120]) + 2 :].split(".")
        if (
            len(rest) == 2
            and process.isdigit()
            and (not _is_running(int(process), path) if host == _host() else any_host)
        ):
            found.append(path)
    return sorted(found, key=os.path.getmtime, reverse=True)


def _take_permissions(old: Path, new: Path) -> None:
    """The group goes to all that a store holds, as far as the user may give it."""
    group = old.stat().st_gid
    if hasattr(os, "chown") and group != new.stat().st_gid:
        with suppress(OSError):
            for path in (new, *(new.rglob("*") if new.is_dir() else ())):
                os.chown(path, -1, group)
    shutil.copymode(old, new)


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def _move_into_place(temporary: Path, target: Path) -> None:
    if target.exists():
        _take_permissions(target, temporary)
    if not target.is_dir():
        temporary.replace(target)
        for ending in _SIDECARS:
            remove(_beside(target, ending))
        if _beside(temporary, _SIDECARS[0]).exists():
            _beside(temporary, _SIDECARS[0]).replace(_beside(target, _SIDECARS[0]))
        return
    old = temporary.with_suffix(".old")  # a folder cannot be replaced in one step
    target.rename(old)
    try:
        temporary.rename(target)
    except BaseException:
        old.rename(target)
        raise
    remove(old)


@contextmanager
def replacing(target: Path, *, resuming: Path | None = None, keep: bool = False) -> Iterator[Path]:
    """A temporary path that becomes `target` if the block ends well, and is removed if not, unless it is to `keep`.

    It starts as the unfinished output `resuming`, if there is one.
    """
    temporary = target.with_name(f".{target.name[:120]}.{_host()}.{os.getpid()}.{uuid.uuid4().hex[:8]}.part")
    _being_written.add(temporary.name)
    if resuming:
        resuming.rename(temporary)
    for stale in unfinished(target):
        remove(stale)
        remove(_beside(stale, _SIDECARS[0]))
    try:
        yield temporary
        with explaining(target):
            _move_into_place(temporary, target)
    finally:
        if not keep:
            remove(temporary)
        remove(_beside(temporary, _SIDECARS[0]))
        _being_written.discard(temporary.name)


def _cause(error: Exception, folder: Path) -> str:
    """The netCDF library calls any failure to create a file a matter of permission, so the disk is asked."""
    code = getattr(error, "errno", None)
    if code == errno.ENOSPC or (folder.exists() and shutil.disk_usage(folder).free < _ROOM):
        return "the disk is full. Free some space, or write elsewhere"
    if code == errno.EROFS or not os.access(folder, os.W_OK):
        return "there is no permission to write there. Choose another folder"
    reason = "it could not be created" if code == errno.EACCES else getattr(error, "strerror", None) or error
    return f"{reason}. Check for a full disk, a quota or a limit on the size of files"


@contextmanager
def explaining(target: Path) -> Iterator[None]:
    """Turn the failures of a disk, and of the netCDF library on it, into plain words."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        cause = _cause(error, target.parent)
        raise GeosphError(f"Could not write {target}: {cause}; any earlier file is unchanged.") from error
