"""The files that data came from, which no output may replace."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import xarray as xr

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
        elif isinstance(item, Mapping):
            found += source_files(*item.values())
    return sorted({path for path in found if isinstance(path, str)})


def traced(data: Labelled, sources: Sequence[str]) -> Labelled:
    """Marked with its sources. xarray drops an object's own encoding more readily than that of its variables."""
    data = data.copy(deep=False)
    for part in (data, *(data.variables if isinstance(data, xr.Dataset) else data.coords.variables).values()):
        part.encoding = part.encoding | {"sources": list(sources)}
    return data
