"""numba, for the loops that BLAS cannot do. They are compiled once and kept on disk."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def _compile(function: Callable[..., Any], *, nogil: bool) -> Any:
    try:
        return numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function)
    except RuntimeError:  # there is no folder to keep it in
        return numba.njit(nogil=nogil, **_OPTIONS)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """It lets other threads run meanwhile."""
    return _compile(function, nogil=True)


def brief(function: Callable[..., Any]) -> Any:
    """For a loop that is over sooner than another thread could wake."""
    return _compile(function, nogil=False)


def inner(function: Callable[..., Any]) -> Any:
    """For a loop that only compiled ones call. With no way in from Python, it compiles in half the time."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)
