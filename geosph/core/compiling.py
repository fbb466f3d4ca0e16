"""numba, for the loops that BLAS cannot do. They are compiled once and kept on disk."""

import hashlib
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any

import numba

from geosph._version import __version__
from geosph.internals import keep_machine_code, known_numba_options

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_CONFIG: Any = numba.config
# The loops work on vectors that Python has no type for, so they are compiled even if the user's own are not.
_IS_DISABLED = bool(_CONFIG.DISABLE_JIT)
_switching = threading.RLock()


@cache
def _source_digest() -> str:
    """Of all of the core, since a compiled function takes in the functions and the constants of other files."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _announce(is_kept: bool) -> None:
    """Once in each process. It is no warning, since nothing is wrong."""
    remark = "They are kept for later runs."
    if not is_kept:
        remark = "To keep them for later runs, set NUMBA_CACHE_DIR to a folder that you can write to."
    logging.getLogger("geosph").warning("geosph is compiling its inner loops, which takes a few seconds. %s", remark)


@contextmanager
def _despite_disable_jit() -> Iterator[None]:
    with _switching:
        before = _CONFIG.DISABLE_JIT
        _CONFIG.DISABLE_JIT = False
        try:
            yield
        finally:
            _CONFIG.DISABLE_JIT = before


def _jitted(function: Callable[..., Any], **options: Any) -> Any:
    with _despite_disable_jit():
        return numba.njit(**_OPTIONS, **known_numba_options(no_cfunc_wrapper=True), **options)(function)


def compiled(function: Callable[..., Any] | None = None, *, brief: bool = False, allocates: bool = False) -> Any:
    """A loop that Python calls. Other threads run meanwhile, unless it is too `brief` for one of them to wake.

    Unless it `allocates`, it makes and returns no array. numba then counts no references, and compiles far sooner.
    """
    if function is None:
        return partial(compiled, brief=brief, allocates=allocates)
    dispatcher = _jitted(function, nogil=not brief, **known_numba_options(_nrt=allocates))
    keep_machine_code(dispatcher, _source_digest(), _announce)
    if _IS_DISABLED:
        return wraps(function)(_despite_disable_jit()(dispatcher))
    return dispatcher


def inner(function: Callable[..., Any] | None = None, *, allocates: bool = False) -> Any:
    """A loop that only compiled ones call. It becomes a part of each, and has no way in from Python."""
    if function is None:
        return partial(inner, allocates=allocates)
    return _jitted(function, forceinline=True, **known_numba_options(no_cpython_wrapper=True, _nrt=allocates))
