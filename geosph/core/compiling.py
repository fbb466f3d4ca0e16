"""numba, for the loops that BLAS cannot do. They are compiled once and kept on disk."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from geosph._version import __version__

_OPTIONS: dict[str, Any] = {
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


@cache
def _source_digest() -> str:
    """Of all of the core, since a compiled function takes in the functions and the constants of other files."""
    digest = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _CacheFiles(IndexDataCacheFile):
    """Each holds the digest and the key that it was made for, and a checksum: damaged machine code may still load.

    numba writes the index before the code, so on a full disk the index can point to what an earlier version left.
    """

    def save(self, key: Any, data: Any) -> None:
        code = self._dump((_source_digest(), key, data))
        super().save(key, (hashlib.sha256(code).digest(), code))

    def load(self, key: Any) -> Any:
        if (stored := super().load(key)) is None:
            return None
        checksum, code = stored
        if hashlib.sha256(code).digest() != checksum:
            return None
        digest, stored_key, data = pickle.loads(code)
        return data if (digest, stored_key) == (_source_digest(), key) else None


class _Cache(FunctionCache):
    """Whatever is wrong with it costs a compilation, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, _source_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def _compile(function: Callable[..., Any], *, nogil: bool) -> Any:
    dispatcher: Any = numba.njit(nogil=nogil, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # there is no folder to keep it in
        dispatcher._cache = _Cache(function)
    return dispatcher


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
