"""How each variable is stored: as its `encoding` asks, and otherwise in the way that CDO and NCO need."""

from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.time_axis import is_time
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.output.times import time_encodings

# NCO finds missing values by comparing, which never finds a NaN.
FILL_VALUE = 1e20
_OF_VALUES = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_OF_NETCDF = ("zlib", "complevel", "compression", "shuffle", "fletcher32", "least_significant_digit")
_OF_NETCDF += ("significant_digits", "quantize_mode")  # type: ignore[assignment]
_OF_ZARR = ("compressors", "filters")
# Along a record dimension, the netCDF library would store each slice of a short series as a chunk.
_LEAST_CHUNK = 2**13


def with_chunks_by_name(ds: xr.Dataset) -> xr.Dataset:
    """So that the chunks that were asked for follow their dimensions."""
    ds = ds.copy()
    for variable in ds.variables.values():
        sizes = variable.encoding.pop("chunksizes", None)
        if sizes is not None and len(sizes) == variable.ndim:
            variable.encoding["chunksizes"] = dict(zip(variable.dims, sizes, strict=True))
    return ds


def set_encodings(ds: xr.Dataset, *, netcdf: bool, as_cf: bool, record: Any = None) -> None:
    """In place. A saved fit is not `as_cf`, and keeps its values as they are."""
    times = time_encodings(ds)
    kept = (*_OF_VALUES, *(_OF_NETCDF if netcdf else _OF_ZARR)) if as_cf else ()
    for name, variable in ds.variables.items():
        given = variable.encoding
        encoding: dict[str, Any] = {key: None for key in ("_FillValue", "coordinates") if given.get(key, "") is None}
        if is_time(variable):
            variable.attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
            encoding |= times[name]
        elif variable.dtype.kind == "m" and as_cf:
            encoding |= {"dtype": "float64", "_FillValue": None}
        elif variable.dtype.kind in "biuf":
            encoding |= {key: given[key] for key in kept if key in given}
            encoding |= _for_numbers(variable, encoding, is_coord=name in ds.coords, netcdf=netcdf) if as_cf else {}
            encoding |= {"_FillValue": None} if name in ds.dims else {}
            if netcdf and variable.ndim > 1 and (record in variable.dims or "chunksizes" in given):
                encoding["chunksizes"] = _chunk_sizes(variable, given.get("chunksizes"), record)
            if netcdf and variable.ndim > 1 and variable.dtype == bool:
                encoding = {"zlib": True, "complevel": 1} | encoding
            if variable.dtype.kind == "f" and np.dtype(encoding.get("dtype", float)).kind in "iu":
                check = partial(_within_range, name, encoding)
                variable.data = (
                    variable.data.map_blocks(check, meta=variable.data) if variable.chunks else check(variable.data)
                )
        variable.encoding = encoding


def _for_numbers(variable: xr.Variable, asked: dict[str, Any], *, is_coord: bool, netcdf: bool) -> dict[str, Any]:
    stored = np.dtype(asked.get("dtype", variable.dtype))
    if variable.dtype.kind != "f":
        is_narrow = is_coord and stored == np.int64 and np.abs(variable.values).max(initial=0) < 2**31
        return {"dtype": "int32"} if is_narrow else {}
    fill = asked.get("_FillValue", asked.get("missing_value", np.nan))
    if fill is None or not np.isnan(fill):
        return {"_FillValue": fill}
    if is_coord and not variable.isnull().any():
        return {"_FillValue": None}
    if stored.kind == "f":
        number = stored.type(FILL_VALUE) if netcdf and stored.itemsize > 2 else np.nan
        return dict.fromkeys({"_FillValue", *asked.keys() & {"missing_value"}}, number)
    return {"_FillValue": stored.type(np.iinfo(stored).min if stored.kind == "i" else np.iinfo(stored).max)}


def _chunk_sizes(variable: xr.Variable, asked: dict[Any, int] | None, record: Any) -> tuple[int, ...]:
    if asked is None:
        sizes = {
            dim: 1 if i < variable.ndim - 2 or dim == record else size
            for i, (dim, size) in enumerate(variable.sizes.items())
        }
        asked = sizes | {record: max(1, _LEAST_CHUNK // max(1, prod(sizes.values())))}
    return tuple(max(1, min(asked.get(dim, 1), size)) for dim, size in variable.sizes.items())


def _within_range(name: Any, encoding: dict[str, Any], values: Array) -> Array:
    """Integers wrap around without a word."""
    scale = encoding.get("scale_factor", 1)
    offset = encoding.get("add_offset", 0)
    stored = np.dtype(encoding["dtype"])
    limits = np.iinfo(f"u{stored.itemsize}" if str(encoding.get("_Unsigned")).lower() == "true" else stored)
    packed = np.round((values - offset) / scale)
    if (beyond := (packed < limits.min) | (packed > limits.max)).any():
        raise GeosphError(
            f"{name!r} reaches {values[beyond].flat[0]:g}, which its encoding as {stored} with scale_factor {scale:g} "
            f"and add_offset {offset:g} cannot hold. Change those, or call drop_encoding()."
        )
    return values
