"""Keeping freed work arrays in the process, where glibc would hand them back to the system and fault them in again.

glibc maps a large array afresh each time, unless it has seen one as large freed. A worker of `distributed` is started
with MALLOC_TRIM_THRESHOLD_, which stops it from learning that. A fit would then take a third longer, in the kernel.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The names of malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# The threshold for mapping as it starts, and the largest that glibc learns.
_FIRST_MAPPED = 2**17
_LARGEST_KEPT = 2**25


@contextmanager
def freed_memory_kept() -> Iterator[None]:
    """A threshold that the environment has set is raised to what glibc would learn, and holds again afterwards."""
    given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not given.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
    libc.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
    try:
        yield
    finally:
        libc.mallopt(_M_MMAP_THRESHOLD, _FIRST_MAPPED)
        libc.mallopt(_M_TRIM_THRESHOLD, int(given))
        libc.malloc_trim(0)
