"""Writing beside the destination, and moving into place only when all is done."""

import errno
import glob
import os
import shutil
import signal
import socket
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from geosph.errors import GeosphError


def _remove(path: Path) -> None:
    if path.is_dir():
        # A worker may still be finishing a chunk, and would fail a plain removal.
        for _ in range(5):
            shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A temporary path that becomes `target` if the block ends well, and is removed if not."""
    stem = f".{target.name[:120]}.{socket.gethostname().split('.')[0][:40]}"
    for stale in target.parent.glob(f"{glob.escape(stem)}.*.*.part"):  # left by a run that was killed outright
        process = stale.name.split(".")[-3]
        if process.isdigit() and not psutil.pid_exists(int(process)):
            _remove(stale)
    temporary = target.with_name(f"{stem}.{os.getpid()}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield temporary
        if target.is_dir():  # a folder cannot be replaced in one step
            old = temporary.with_suffix(".old")
            target.rename(old)
            try:
                temporary.rename(target)
            except BaseException:
                old.rename(target)
                raise
            _remove(old)
        else:
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    finally:
        _remove(temporary)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends.

    xarray releases its NetCDF lock in Python code. An interruption there would leave the lock held, and all
    later use of NetCDF in this process, the clean-up included, would hang.
    """
    held: list[int] = []
    with ExitStack() as stack:
        stack.callback(lambda: signal.raise_signal(held[0]) if held else None)
        for number in (signal.SIGINT, signal.SIGTERM):
            if threading.current_thread() is threading.main_thread() and callable(signal.getsignal(number)):
                stack.callback(signal.signal, number, signal.signal(number, lambda got, _: held.append(got)))
        yield


@contextmanager
def explaining(target: Path) -> Iterator[None]:
    """Turn the failures of a disk, and of the netCDF library on it, into plain words."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        denied = getattr(error, "errno", None) in (errno.EACCES, errno.EROFS)
        remedy = "Check that you may write there" if denied else "Check for a full disk or quota"
        raise GeosphError(
            f"Could not write {target} ({getattr(error, 'strerror', None) or error}). {remedy}; "
            "any earlier file is unchanged."
        ) from error
