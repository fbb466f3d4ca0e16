"""What is missing and what a stored number means: fill values, packing, valid ranges, masks and pint units.

A file, a Dataset that xarray has decoded and one that it has not all come out the same.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from netCDF4 import default_fillvals

from geosph.conventions.time_axis import with_standard_times
from geosph.core.sphere import Array
from geosph.errors import counted, warn
from geosph.parallel import warn_once
from geosph.units import is_quantity, units_of

_ENCODED = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_NUMBERS_AS_OBJECTS = ("integer", "floating", "mixed-integer-float")
_RANGE = ("valid_range", "valid_min", "valid_max")
# xarray keeps a valid range through arithmetic. One that excludes more than this share has outlived its units.
_STALE = 0.25


def without_pint(data: xr.Dataset) -> xr.Dataset:
    """With pint's units as attributes."""
    for name, variable in dict(data.variables).items():
        units = getattr(data.xindexes.get(name), "units", None)
        if is_quantity(getattr(variable, "_data", None)) or units:
            spelled = units_of(1 * units[name]) if units and units.get(name) else units_of(variable)
            numbers = getattr(variable.data, "magnitude", variable.data)
            plain = xr.Variable(variable.dims, numbers, variable.attrs | {"units": spelled}, variable.encoding)
            data = (
                data.drop_vars([name]).assign_coords({name: plain})
                if name in data.coords
                else data.assign({name: plain})
            )
    return data


def in_numpy_types(column: pd.Series) -> pd.Series:
    """Without pandas' nullable, categorical and Arrow types. Zoned times and periods stay."""
    kind = column.dtype
    if isinstance(kind, np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        return column
    if isinstance(kind, pd.StringDtype) and kind.na_value is not pd.NA:
        return column
    if kind.kind == "M":
        return pd.to_datetime(column.astype(object))
    if kind.kind in "iufb" and not isinstance(kind, pd.CategoricalDtype):
        plain = float if column.hasnans and kind.kind != "f" else getattr(kind, "numpy_dtype", float)
        values = column.to_numpy(plain, na_value=np.nan) if column.hasnans else column.to_numpy(plain)
        return pd.Series(values, column.index, name=column.name)
    return pd.Series(column.to_numpy(object, na_value=None), column.index, name=column.name, dtype=object)


def _without_extension_types(data: xr.Dataset) -> xr.Dataset:
    for name, variable in dict(data.variables).items():
        if (
            name in data.indexes
            or variable.chunks
            or (isinstance(variable.dtype, np.dtype) and variable.dtype != object)
        ):
            continue
        if variable.dtype == object:
            if pd.api.types.infer_dtype(variable.values.ravel()[:1000]) not in _NUMBERS_AS_OBJECTS:
                continue
            column = pd.Series(variable.values.ravel()).convert_dtypes()
        else:
            column = pd.Series(variable.data)
        if (values := in_numpy_types(column)).dtype.kind in "iufb":
            plain = xr.Variable(variable.dims, values.to_numpy().reshape(variable.shape), variable.attrs)
            data = data.assign_coords({name: plain}) if name in data.coords else data.assign({name: plain})
    return data


def decoded(
    data: xr.Dataset, names: Iterable[Hashable] | None = None, tell: Callable[[str], None] = warn
) -> xr.Dataset:
    """In physical values, with NaN for what is missing. Only `names`, if given, are held to their valid range.

    Times that are still numbers stay so. A declared range moves to `encoding["limits"]`, which xarray forgets as soon
    as the values change.
    """
    data = with_standard_times(_without_extension_types(without_pint(data)))
    if any(v.dtype.kind == "S" or v.attrs.keys() & set(_ENCODED) for v in data.variables.values()):
        data = data.copy()
        for variable in data.variables.values():  # as_text reads bytes whether or not they are what they claim
            if (
                str(variable.attrs.get("_Encoding")).casefold() in ("utf-8", "utf8", "ascii")
                or variable.dtype.kind != "S"
            ):
                variable.attrs.pop("_Encoding", None)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            data = xr.decode_cf(data, decode_times=False, decode_timedelta=False, decode_coords=False)
    for name in list(data.variables if names is None else names):
        variable = data.variables[name]
        if variable.dtype.kind in "iuf" and name not in data.dims:
            masked = _within_range(_without_unwritten(variable), name, tell)
            if masked is not variable:
                data = data.assign_coords({name: masked}) if name in data.coords else data.assign({name: masked})
    return data


def decoded_array(array: xr.DataArray) -> xr.DataArray:
    label = "value" if array.name is None or array.name in array.coords else array.name
    return decoded(array.to_dataset(name=label))[label].rename(array.name)


def _unpacked(stored: Any, encoding: dict[Any, Any]) -> float:
    if str(encoding.get("_Unsigned", "")).lower() == "true" and stored < 0:
        stored = int(stored) + 2 ** (8 * np.dtype(encoding["dtype"]).itemsize)
    return float(stored) * float(encoding.get("scale_factor", 1)) + float(encoding.get("add_offset", 0))


def _blanked(variable: xr.Variable, wrong: Any) -> xr.Variable:
    masked = variable.where(~wrong)
    masked.attrs = dict(variable.attrs)
    masked.encoding = dict(variable.encoding)
    return masked


def _without_unwritten(variable: xr.Variable) -> xr.Variable:
    """Where a file declares no fill value, the netCDF library's default marks what was never written."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", bool))
    if stored.kind not in "iuf" or stored.itemsize == 1 or encoding.get("_FillValue") is not None:
        return variable
    marker = _unpacked(stored.type(default_fillvals.get(stored.str[1:], np.nan)), encoding)
    step = abs(float(encoding.get("scale_factor", 1))) / 2 if stored.kind != "f" else 1e-6 * abs(marker)
    unwritten = abs(variable.astype(float) - marker) < step
    return _blanked(variable, unwritten) if variable.chunks or unwritten.any() else variable


def _limits(variable: xr.Variable) -> tuple[float, float, float]:
    """The valid range in physical units, and the slack that unpacking calls for."""
    attrs = variable.attrs
    encoding = variable.encoding
    given = (
        np.ravel(attrs["valid_range"])[:2]
        if "valid_range" in attrs
        else (attrs.get("valid_min"), attrs.get("valid_max"))
    )
    whole = np.dtype(encoding.get("dtype", float)).kind in "iu"
    limits = [-np.inf, np.inf]
    slack = 0.0
    for side, limit in enumerate(given):
        if not isinstance(limit, int | float | np.number):
            continue
        # CF gives limits in packed units, but a float limit on packed integers is in unpacked ones.
        packed = not (whole and isinstance(limit, float | np.floating))
        falling = packed and float(encoding.get("scale_factor", 1)) < 0
        value = _unpacked(limit, encoding) if packed else float(limit)
        limits[1 - side if falling else side] = value
        step = abs(float(encoding.get("scale_factor", 1))) * (0.5 if packed else 0.01) if whole else 1e-7 * abs(value)
        slack = max(slack, step)
    return limits[0], limits[1], slack


def _within_range(variable: xr.Variable, name: Hashable, tell: Callable[[str], None]) -> xr.Variable:
    if not variable.attrs.keys() & set(_RANGE):
        return variable
    low, high, slack = _limits(variable)
    span = f"{low:.6g} to {high:.6g}"
    outside = (variable < low - slack) | (variable > high + slack)
    variable = variable.copy(deep=False)
    variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGE}
    if "dtype" not in variable.encoding:  # so the values are not as a file had them
        first = tuple(slice(sizes[0]) for sizes in variable.chunks or ())
        if int(outside[first].values.sum()) > _STALE * int(variable[first].count().values):
            tell(
                f"Much of {name!r} lies outside its valid range, {span}, so that range was taken to be left over from "
                "other units, and ignored. Correct or delete the attribute."
            )
            return variable

    def counting(block: Array, say: Callable[[str], None], at_least: str) -> Array:
        if count := int(block.sum()):
            say(f"Read {at_least}{counted(count, 'value')} of {name!r} outside its valid range, {span}, as missing.")
        return block

    variable.encoding["limits"] = (low, high)
    if variable.chunks:
        once = partial(warn_once, outside.data.name, "range")
        return _blanked(variable, outside.copy(data=outside.data.map_blocks(counting, once, "at least ", dtype=bool)))
    return _blanked(variable, outside) if counting(outside.values, tell, "").any() else variable


def plausible_heights(metres: Array) -> Array:
    """No station on land lies below the Dead Sea or above Everest: a few such heights are missing markers.

    Several different ones, in a network that lies mostly beyond those limits or below the sea, are true.
    """
    impossible = (metres < -450) | (metres > 8900)
    are_true = (impossible | (metres < 0)).sum() > np.isfinite(metres).sum() / 2 and len(
        np.unique(metres[impossible])
    ) > 2
    is_marker = np.isin(np.trunc(abs(metres)), (999, 9999, 99999))
    return np.where(impossible & (is_marker | (not are_true)), np.nan, metres)
