"""`write_netcdf` and `write_zarr`, and the batch that writes several outputs from one computation."""

import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import DummyFileManager, NetCDF4DataStore

from geosph.conventions.cells import without_repeats
from geosph.conventions.decoding import without_pint
from geosph.conventions.roles import time_dim
from geosph.conventions.sources import source_files
from geosph.conventions.time_axis import as_dataset_with_bounds, with_standard_times
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.extras import import_extra
from geosph.internals import as_stored, netcdf_lock
from geosph.output.atomic import explaining, replacing
from geosph.output.cf import to_cf
from geosph.output.destinations import check_destination
from geosph.output.encodings import set_encodings, with_chunks_by_name
from geosph.output.journal import Journal, Trust, recorded_chunks, store_to_resume
from geosph.output.streaming import Job, Progress, Sink, stream
from geosph.parallel import uninterrupted


def write_netcdf(data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Compute a result chunk by chunk into a CF 1.10 NetCDF file, on any dask scheduler.

    If the run fails or is killed, an earlier file stays as it was.

    Parameters
    ----------
    data : Dataset or DataArray
        A grid, points or means, lazy or not. Each variable's `encoding` is honoured, as in xarray.
    path : str or Path
        Where to write. The file appears whole or not at all, and never replaces one that the data came from.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> geosph.write_netcdf(fitted.to_grid(5.0), "z500.nc")
    """
    with Batch() as batch:
        batch.netcdf(data, path)


def write_zarr(data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Compute a result chunk by chunk into a Zarr store with CF metadata.

    It needs the extra `zarr`.

    Parameters
    ----------
    data : Dataset or DataArray
        A grid, points or means, lazy or not.
    path : str or Path
        The store, which appears whole or not at all. Workers write their own chunks, so all must see it.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> geosph.write_zarr(fitted.to_grid(5.0), "z500.zarr")
    """
    with Batch() as batch:
        batch.zarr(data, path)


class Batch:
    """Outputs that are computed together when the `with` block ends, and then all moved into place."""

    def __init__(self, inputs: Iterable[str] = (), progress: Progress | None = None) -> None:
        self._inputs = list(inputs)
        self._progress = progress
        self._jobs: list[Job] = []
        self._journal: Journal | None = None
        self._finishers: list[Callable[[], None]] = []
        self._targets: list[Path] = []
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if error is not None:
            self._stack.__exit__(kind, error, trace)
            return
        with self._stack:
            stream(self._jobs, self._progress)
            for finish in self._finishers:
                finish()

    def reserve(
        self,
        path: str | PathLike[str],
        inputs: Iterable[str] = (),
        *,
        folder: bool = False,
        may_replace: Sequence[str] = (),
        **how: Any,
    ) -> tuple[Path, Path]:
        """The destination, which is no input unless it `may_replace` that; and the path to write in its stead."""
        protected = [read for read in (*self._inputs, *inputs) if os.path.abspath(read) not in may_replace]
        target = Path(path).expanduser().resolve()
        if any(target.is_relative_to(other) or other.is_relative_to(target) for other in self._targets):
            raise GeosphError(f"{path} is named for two outputs, or one lies inside the other. Give each its own path.")
        check_destination(path, protected, folder=folder)
        self._targets.append(target)
        return target, self._stack.enter_context(replacing(target, **how))

    def feed(self, array: Any, sink: Sink, name: str = "", trusted: Trust | None = None) -> None:
        """Hand each block of an array to `sink`, with its place. Under a `name`, small ones outlast a killed run."""
        if not isinstance(array, da.Array):
            sink(tuple(slice(0, size) for size in array.shape), array)
        elif name and self._journal:
            self._jobs.append(self._journal.job(name, array, sink, trusted))
        else:
            self._jobs.append(Job(array, sink))

    def finally_run(self, finish: Callable[[], None]) -> None:
        self._finishers.append(finish)

    def always_run(self, close: Callable[[], None]) -> None:
        """Whether or not all goes well, and before the output that was reserved last is moved."""
        self._stack.callback(close)

    def collect(self, data: xr.Dataset, name: str = "") -> xr.Dataset:
        """An in-memory copy, which is filled in when the batch ends."""
        result = data.copy()
        for own, variable in result.variables.items():
            if isinstance(lazy := variable.data, da.Array):
                variable.data = np.empty(lazy.shape, lazy.dtype)
                self.feed(lazy, variable.data.__setitem__, name and f"{name}/{own}")
        return result

    def netcdf(self, data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
        ds = _prepared(data, as_cf=True, netcdf=True)
        self._netcdf(ds, *self.reserve(path, source_files(data)))

    def record(self, data: xr.Dataset, path: str | PathLike[str], replaces: Sequence[str]) -> None:
        """A saved fit, which is stored as it is. It holds all that the files which it `replaces` do."""
        ds = _prepared(data, as_cf=False, netcdf=True)
        self._netcdf(ds, *self.reserve(path, source_files(data), may_replace=replaces))

    def _netcdf(self, ds: xr.Dataset, target: Path, temporary: Path) -> None:
        lazy = {str(name): v for name, v in ds.variables.items() if isinstance(v.data, da.Array)}
        with uninterrupted(), explaining(target), netcdf_lock():
            file = netCDF4.Dataset(temporary, "w")

        def write(name: str, place: tuple[slice, ...], block: Array) -> None:
            with uninterrupted(), explaining(target), netcdf_lock():
                file[name][place or ...] = np.asarray(block, file[name].dtype)

        def close() -> None:
            with uninterrupted(), explaining(target), netcdf_lock():
                if file.isopen():
                    file.close()

        def abandon() -> None:
            with suppress(GeosphError):
                close()

        self.always_run(abandon)
        self.finally_run(close)
        # xarray lays out the file, all under the lock. The lazy variables stay empty, to be filled block by block.
        with uninterrupted(), explaining(target), netcdf_lock():
            store = NetCDF4DataStore(DummyFileManager(file), mode="w", lock=False)
            ds.dump_to_store(store, unlimited_dims=ds.encoding.get("unlimited_dims"))
            file.set_auto_maskandscale(False)
        for name, variable in lazy.items():
            self.feed(as_stored(variable), partial(write, name))

    def zarr(
        self,
        data: xr.Dataset | xr.DataArray,
        path: str | PathLike[str],
        *,
        run: Mapping[str, str] | None = None,
        resume: bool = False,
    ) -> None:
        """With the fingerprint of its `run`, it keeps a journal. To `resume` goes on from one, and leaves one."""
        zarr = import_extra("zarr", "zarr", "Writing Zarr")
        ds = _prepared(data, as_cf=True, netcdf=False)
        earlier = store_to_resume(Path(path).expanduser().resolve(), run) if run and resume else None
        target, temporary = self.reserve(path, source_files(data), folder=True, resuming=earlier, keep=resume)
        lazy = {str(name): v for name, v in ds.variables.items() if isinstance(v.data, da.Array)}
        recorded = recorded_chunks(temporary) if earlier else {}
        for name, variable in lazy.items():  # stored chunks must be equal, and no two tasks may share one
            variable.data = variable.data.rechunk(recorded.get(f"{name} stored", variable.data.chunksize))
        with explaining(target):
            # What a killed run left of the metadata and the coordinates is not trusted.
            fresh = temporary / ".fresh" if earlier else temporary
            ds.to_zarr(fresh, mode="w", compute=False, consolidated=False)
            if earlier:
                shutil.copytree(fresh, temporary, dirs_exist_ok=True)
                shutil.rmtree(fresh)
            if run:
                self._journal = Journal(temporary, run)
                self._stack.push(partial(_close_if_whole, self._journal))
        for name, variable in lazy.items():
            stored = zarr.open_array(temporary / name, mode="r+")
            if self._journal:
                self._journal.record_chunks(f"{name} stored", variable.data.chunks)
            checksums = (
                as_stored(variable)
                .rechunk(stored.chunks)
                .map_blocks(
                    partial(_store_block, stored, temporary, target),
                    chunks=(1,) * variable.ndim,
                    meta=np.empty((0,) * variable.ndim, np.int64),
                )
            )
            self.feed(checksums, lambda place, block: None, name, partial(_is_whole, stored))


def _close_if_whole(journal: Journal, kind: type[BaseException] | None, *_: Any) -> None:
    if kind is None:
        journal.close()


def _store_block(stored: Any, folder: Path, target: Path, block: Array, block_info: Any = None) -> Array:
    if not folder.is_dir():
        raise GeosphError(f"A worker cannot see {target.parent}. Write Zarr to a shared disk, or write NetCDF.")
    with explaining(target):
        stored[tuple(slice(*span) for span in block_info[0]["array-location"])] = block
    return np.full((1,) * block.ndim, _checksum(block, stored.dtype))


def _checksum(block: Array, dtype: Any) -> int:
    values = np.asarray(block, dtype)
    return zlib.crc32((np.nan_to_num(values, nan=np.pi) if values.dtype.kind == "f" else values).tobytes())


def _is_whole(stored: Any, place: tuple[slice, ...], checksum: Array) -> bool:
    """A machine that goes down can lose a chunk, or a part of one, that had been reported as written."""
    try:
        return bool(_checksum(stored.blocks[tuple(part.start for part in place)], stored.dtype) == checksum.item())
    except Exception:  # each codec fails in its own way
        return False


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        data = as_dataset_with_bounds(data, "value" if data.name is None else data.name)
    if not isinstance(data, xr.Dataset):
        raise GeosphError(
            f"Only a Dataset or a DataArray can be written, not a {type(data).__name__}. For a Reconstruction, write "
            "its to_grid(), or call its save()."
        )
    stacked = [dim for dim, index in data.indexes.items() if dim in data.dims and index.nlevels > 1]
    selected = [name for name, coord in data.coords.items() if not coord.ndim and isinstance(coord.values[()], tuple)]
    return without_repeats(with_standard_times(without_pint(data.reset_index(stacked).drop_vars(selected))))


def _prepared(data: xr.Dataset | xr.DataArray, *, as_cf: bool, netcdf: bool) -> xr.Dataset:
    """A copy whose lazy variables are plain numbers, with the encodings that it is to be stored in."""
    ds = with_chunks_by_name(as_dataset(data))
    ds = to_cf(ds) if as_cf else ds
    for variable in ds.variables.values():
        if variable.dtype.kind not in "biuf" or not variable.chunks:  # nothing is to be read while the lock is held
            variable.load()
    record = time_dim(ds) if as_cf and netcdf else None
    set_encodings(ds, netcdf=netcdf, as_cf=as_cf, record=record)
    ds.encoding = {"unlimited_dims": [record]} if record else {}
    return ds
