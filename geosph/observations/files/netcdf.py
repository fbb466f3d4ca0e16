"""Opening a NetCDF file or Zarr store so that its values mean what the file says."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from geosph.errors import GeosphError
from geosph.extras import import_extra
from geosph.internals import netcdf_lock, netcdf_lock_to_try
from geosph.observations.files.classic import expected_length
from geosph.parallel import uninterrupted

# Smaller files are read at once and closed.
LAZY_BYTES = 16e6
_LOCK_TO_TRY = netcdf_lock_to_try()


def open_raw(path: Path) -> xr.Dataset:
    """The file with nothing decoded and nothing read."""
    if path.is_dir():
        import_extra("zarr", "zarr", "Reading Zarr")
    with damage_named(path):
        if path.is_dir():
            return xr.open_dataset(path, engine="zarr", decode_cf=False, consolidated=False)
        with open(path, "rb") as file:
            if (missing := expected_length(file) - path.stat().st_size) > 0:
                raise ValueError(f"it lacks its last {missing:,} bytes")
        return _open_under_lock(path)


class _Manager(CachingFileManager):
    """xarray's would close a dropped file without the lock, in whichever thread collects it."""

    _dropped: ClassVar[list["_Manager"]] = []

    def __del__(self) -> None:
        self._dropped.append(self)
        if _LOCK_TO_TRY and _LOCK_TO_TRY.acquire(
            blocking=False
        ):  # this very thread may hold it, so it cannot be waited for
            try:
                self.close_dropped()
            finally:
                _LOCK_TO_TRY.release()

    @classmethod
    def close_dropped(cls) -> None:
        while cls._dropped and hasattr(CachingFileManager, "__del__"):  # xarray removes it as Python exits
            CachingFileManager.__del__(cls._dropped.pop())


def _open_under_lock(path: Path) -> xr.Dataset:
    """The netCDF library is not safe from two threads, and xarray takes its lock only to read values."""
    with uninterrupted(), netcdf_lock():
        _Manager.close_dropped()
        # All who read one file share one handle. With several, closing the first crashes the library if there is text.
        state = path.stat()
        version = state.st_ino, state.st_mtime_ns, state.st_size
        manager = _Manager(netCDF4.Dataset, str(path.resolve()), mode="r", manager_id=version)
        store = NetCDF4DataStore(manager, lock=False)
        try:
            variables, attrs = store.load()  # open_dataset would import every backend that is installed
            raw = xr.Dataset(variables, attrs=attrs)
        except BaseException:
            store.close()
            raise
        store.lock = netcdf_lock()
    raw.set_close(partial(_close, store))
    return raw


def _close(store: NetCDF4DataStore) -> None:
    with uninterrupted(), netcdf_lock():
        store.close()


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Whatever the netCDF library or Zarr makes of a damaged file, as an error that names it."""
    try:
        yield
    except (GeosphError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise GeosphError(f"{path} is truncated or damaged ({error}). Fetch or make it again.") from None


class _Guarded:
    """A variable on disk, for dask to read."""

    def __init__(self, variable: xr.Variable, path: Path) -> None:
        self._variable = variable
        self._path = path
        self.shape = variable.shape
        self.dtype = variable.dtype
        self.ndim = variable.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        with damage_named(self._path):
            return self._variable[key].values


def lazily(variable: xr.Variable, chunks: Mapping[Any, int], path: Path) -> xr.Variable:
    """As a dask array, in which damage that is met late still names the file."""
    import dask.array as da

    sizes = tuple(chunks.get(dim, -1) for dim in variable.dims)
    meta = np.empty((0,) * variable.ndim, variable.dtype)
    return variable.copy(
        data=da.from_array(_Guarded(variable, path), sizes, name=f"read-{uuid.uuid4().hex}", meta=meta, fancy=False)
    )
