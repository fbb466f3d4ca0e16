"""numba, for the loops that BLAS cannot do. They are compiled once and kept on disk."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache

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


@cache
def _announce(remark: str) -> None:
    """Once in each process. It is no warning, since nothing is wrong."""
    logging.getLogger("geosph").warning("geosph is compiling its inner loops, which takes a few seconds. %s", remark)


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
            if (code := super().load_overload(sig, target_context)) is not None:
                return code
        except Exception:
            with suppress(OSError):
                self.flush()
        _announce("They are kept for later runs.")
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("To keep them for later runs, set NUMBA_CACHE_DIR to a folder that you can write to.")


def compiled(function: Callable[..., Any] | None = None, *, brief: bool = False, allocates: bool = False) -> Any:
    """A loop that Python calls. Other threads run meanwhile, unless it is too `brief` for one of them to wake.

    Unless it `allocates`, it makes and returns no array. numba then counts no references, and compiles far sooner.
    """
    if function is None:
        return partial(compiled, brief=brief, allocates=allocates)
    options: dict[str, Any] = _OPTIONS | {"nogil": not brief, "_nrt": allocates}
    dispatcher: Any = numba.njit(**options)(function)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):  # there is no folder to keep it in
        dispatcher._cache = _NoCache()
    return dispatcher


def inner(function: Callable[..., Any] | None = None, *, allocates: bool = False) -> Any:
    """A loop that only compiled ones call. It becomes a part of each, and has no way in from Python."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": allocates, "forceinline": True}
    return numba.njit(**options)(function) if function else numba.njit(**options)
