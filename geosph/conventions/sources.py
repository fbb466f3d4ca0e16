"""The files that data came from, which no output may replace."""

import io
import os
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from geosph.internals import holder_of_files

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def source_files(*given: Any) -> list[str]:
    """Of any arguments, as far as xarray and geosph have kept track."""
    found: list[Any] = []
    for item in given:
        if isinstance(item, os.PathLike) or (isinstance(item, str) and os.path.exists(item)):
            found.append(os.path.abspath(item))
        elif isinstance(item, xr.Dataset | xr.DataArray):
            for part in (item, *(item.variables if isinstance(item, xr.Dataset) else item.coords).values()):
                found += [*part.encoding.get("sources", ()), part.encoding.get("source")]
            found += _files_behind(item)
        elif isinstance(item, pd.DataFrame):
            found += item.attrs.get("sources", ())
        elif isinstance(item, Mapping):
            found += source_files(*item.values())
    return sorted({path for path in found if isinstance(path, str)})


def traced(data: Labelled, sources: Sequence[str]) -> Labelled:
    """Marked with its sources. xarray drops an object's own encoding more readily than that of its variables."""
    data = data.copy(deep=False)
    for part in (data, *(data.variables if isinstance(data, xr.Dataset) else data.coords.variables).values()):
        part.encoding = part.encoding | {"sources": list(sources)}
    return data


def _files_behind(data: xr.Dataset | xr.DataArray) -> set[str]:
    """`open_mfdataset` records its first file alone. The others are named only inside the objects that read them."""
    finder = _PathFinder()
    for reader in _readers(data):
        with suppress(Exception):  # what cannot be pickled has told what it could by then
            finder.dump(reader)
    return finder.paths


def _readers(data: xr.Dataset | xr.DataArray) -> Iterator[Any]:
    """The starting points of its dask graph; and what closes its files, which outlasts `load`."""
    yield holder_of_files(data)
    graph: Any = data.__dask_graph__()
    for name, layer in getattr(graph, "layers", {}).items():
        if not graph.dependencies[name]:
            yield layer


class _PathFinder(pickle.Pickler):
    """Every backend's reader can be pickled, for workers that open its file again. So its pickle holds the path."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.paths: set[str] = set()

    def persistent_id(self, part: Any) -> int | None:
        """Anything but None keeps pickle from looking inside."""
        if isinstance(part, str | os.PathLike):
            path = os.fspath(part)
            if os.path.isabs(path) and any(map(os.path.isfile, (path, f"{path}/zarr.json", f"{path}/.zgroup"))):
                self.paths.add(path)
            return 0
        if isinstance(part, np.ndarray | pd.Index | FunctionType):
            return 0
        return None
