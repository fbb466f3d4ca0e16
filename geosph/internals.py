"""Every use of a name that numba, xarray or dask does not promise to keep.

Each has a fallback that gives the same results, and only costs time. Nothing is imported before it is needed.
"""

import hashlib
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np


def _private(module: str, *names: str) -> Any:
    """An attribute of a module, or one of that; None if it has gone."""
    try:
        found = import_module(module)
        for name in names:
            found = getattr(found, name)
    except (ImportError, AttributeError):
        return None
    return found


# numba


def known_numba_options(**options: Any) -> dict[str, Any]:
    """Those of these undocumented options that numba takes. Without them it compiles more slowly."""
    return {name: value for name, value in options.items() if _private("numba.core.cpu", "CPUTargetOptions", name)}


def keep_machine_code(dispatcher: Any, digest: str, on_compiling: Callable[[bool], None]) -> None:
    """Keep what numba compiles on disk, for sources with this digest. Otherwise each process compiles it anew.

    `on_compiling` is told, before each compilation, whether the code will be kept.
    """
    try:
        checked_cache, no_cache = _cache_classes()
        try:
            dispatcher._cache = checked_cache(dispatcher.py_func, digest, on_compiling)
        except (RuntimeError, OSError):  # there is no folder to keep it in
            dispatcher._cache = no_cache(on_compiling)
    except (AttributeError, TypeError):
        on_compiling(False)


@cache
def _cache_classes() -> tuple[Any, Any]:
    caching = _private("numba.core.caching")

    class CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[name-defined]
        """Each holds the digest and the key that it was made for, and a checksum: damaged machine code may still load.

        numba writes the index before the code, so on a full disk the index can point to what an earlier version left.
        """

        def __init__(self, folder: str, name: str, digest: str) -> None:
            super().__init__(folder, name, digest)
            self.digest = digest

        def save(self, key: Any, data: Any) -> None:
            code = self._dump((self.digest, key, data))
            super().save(key, (hashlib.sha256(code).digest(), code))

        def load(self, key: Any) -> Any:
            if (stored := super().load(key)) is None:
                return None
            checksum, code = stored
            if hashlib.sha256(code).digest() != checksum:
                return None
            digest, stored_key, data = pickle.loads(code)
            return data if (digest, stored_key) == (self.digest, key) else None

    class CheckedCache(caching.FunctionCache):  # type: ignore[name-defined]
        """Whatever is wrong with it costs a compilation, and nothing else."""

        def __init__(self, function: Callable[..., Any], digest: str, on_compiling: Callable[[bool], None]) -> None:
            super().__init__(function)
            if not hasattr(self, "_cache_file"):  # numba's own would look only at the file that holds the function
                raise AttributeError("_cache_file")
            self._cache_file = CheckedFiles(self.cache_path, self._impl.filename_base, digest)
            self.on_compiling = on_compiling

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                if (code := super().load_overload(sig, target_context)) is not None:
                    return code
            except Exception:
                with suppress(OSError):
                    self.flush()
            self.on_compiling(True)
            return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(Exception):
                super().save_overload(sig, data)

    class NoCache(caching.NullCache):  # type: ignore[name-defined]
        def __init__(self, on_compiling: Callable[[bool], None]) -> None:
            self.on_compiling = on_compiling

        def load_overload(self, sig: Any, target_context: Any) -> None:
            self.on_compiling(False)

    return CheckedCache, NoCache


# xarray


@cache
def netcdf_lock() -> Any:
    """That which xarray holds while it uses the netCDF library, which is not safe from two threads."""
    if (lock := _private("xarray.backends.netCDF4_", "NETCDF4_PYTHON_LOCK")) is not None:
        return lock
    with _file_in_memory() as file:
        return import_module("xarray.backends").NetCDF4DataStore(file).lock


def netcdf_lock_to_try() -> Any:
    """A part of that lock which can be tried without waiting. If there is none, files stay open a little longer."""
    return _private("xarray.backends.locks", "NETCDFC_LOCK")


def _file_in_memory() -> Any:
    return import_module("netCDF4").Dataset("in memory", "w", diskless=True)


def as_stored(variable: Any) -> Any:
    """The values of a lazy xarray Variable, packed and filled as its encoding says."""
    if (encode := _private("xarray.conventions", "encode_cf_variable")) is not None:
        return encode(variable).data
    encoding = {key: value for key, value in variable.encoding.items() if key in _PACKING}
    through_file = partial(_through_a_file, variable.dims, encoding)
    meta = through_file(np.zeros((1,) * variable.ndim, variable.dtype))
    return variable.data.map_blocks(through_file, dtype=meta.dtype, meta=meta)


_PACKING = ("dtype", "_FillValue", "missing_value", "scale_factor", "add_offset")


def _through_a_file(dims: tuple[Any, ...], encoding: dict[str, Any], block: np.ndarray) -> np.ndarray:
    xarray = import_module("xarray")
    data = xarray.Dataset({"block": xarray.Variable(dims, block, encoding=encoding)})
    with netcdf_lock(), _file_in_memory() as file:
        data.dump_to_store(xarray.backends.NetCDF4DataStore(file, lock=False))
        file.set_auto_maskandscale(False)
        return np.asarray(file["block"][...])


def holder_of_files(data: Any) -> Any:
    """The least part of a Dataset or a DataArray that knows the files that it was read from, even once it is loaded."""
    has_closer = _private("xarray", type(data).__name__, "_close") is not None
    return getattr(data, "_close", None) if has_closer else data


# dask


def cpu_count() -> int:
    """The cores that this process may use."""
    return _private("dask.system", "CPU_COUNT") or os.cpu_count() or 1


def scheduler_of(arrays: list[Any]) -> Any:
    """The function with which dask would compute these arrays. If it is None, blocks must be computed in turn."""
    get_scheduler = _private("dask.base", "get_scheduler")
    return get_scheduler and get_scheduler(collections=arrays)


def registered_callbacks() -> Iterator[Any] | None:
    """Such as a progress bar that the user has turned on."""
    return _private("dask.callbacks", "Callback", "active")
