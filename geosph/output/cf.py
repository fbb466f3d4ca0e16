"""What a Dataset needs to be a CF 1.10 file."""

import re
import unicodedata
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from geosph._version import __version__
from geosph.core.sphere import Array
from geosph.errors import warn
from geosph.intake.roles import time_dim
from geosph.intake.time_axis import is_time
from geosph.units import spelled

_AXES = {"latitude": "lat", "longitude": "lon"}


def cell_bounds(centres: Array, role: str) -> Array:
    """(cell, 2) edges halfway between centres, ending at the poles."""
    steps = np.diff(centres.astype(float))
    steps = (steps + 180) % 360 - 180 if role == "lon" else steps
    bounds = np.c_[centres - np.r_[steps[0], steps] / 2, centres + np.r_[steps, steps[-1]] / 2]
    return np.clip(bounds, -90, 90) if role == "lat" else bounds


def _legal_name(name: object) -> str:
    plain = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
    word = str(name) if re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII) else re.sub(r"\W+", "_", plain).strip("_")
    return word if word[:1].isalpha() else f"value_{word}".rstrip("_")


def _with_legal_names(ds: xr.Dataset) -> xr.Dataset:
    """The original name lives on as `long_name`."""
    names: dict[Any, str] = {}
    for name in ds.data_vars:
        legal = _legal_name(name)
        while legal != name and (legal in ds.variables or legal in names.values()):
            legal += "_"
        names[name] = legal
    for name, variable in ds.data_vars.items():
        if "standard_name" not in variable.attrs:
            variable.attrs.setdefault("long_name", str(name))
        linked = variable.attrs.pop("ancillary_variables", "")
        if kept := [names[n] for n in ([linked] if linked in names else linked.split()) if n in names]:
            variable.attrs["ancillary_variables"] = " ".join(kept)
    return ds.rename({old: new for old, new in names.items() if old != new})


def time_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Whole units in float64, since CF has no 64-bit integers, and in the source's own calendar."""
    encoding = {key: variable.encoding[key] for key in ("calendar",) if key in variable.encoding}
    if variable.dtype.kind == "M" and not encoding and variable.size and variable.values.min() > np.datetime64("1678"):
        encoding["calendar"] = "standard"
    return encoding | {"dtype": "float64", "_FillValue": None}


def _in_time_order(data: xr.Dataset) -> xr.Dataset:
    """A CF axis is strictly monotonic."""
    if (dim := time_dim(data)) not in data.indexes:
        return data
    index = data.indexes[dim]
    if not index.is_unique:
        warn(f"The {dim} axis has repeats, which CF does not allow. Merge or drop them for tools that insist.")
    return data if index.is_monotonic_increasing or index.is_monotonic_decreasing else data.sortby(dim)


def to_cf(data: xr.Dataset) -> xr.Dataset:
    data = _in_time_order(data)
    # A source with no time has one unlabelled slice, and CF has no place for such an axis.
    ds = data.squeeze(
        [dim for dim in data.dims if dim == "time" and dim not in data.coords and data.sizes[dim] == 1]
    ).copy()
    ds = ds.drop_vars([name for name in ds.coords if str(name).endswith("_bnds") and str(name)[:-5] not in ds.dims])
    horizontal, bounds = [], {}
    for name, variable in ds.variables.items():
        attrs = variable.attrs
        if isinstance(units := attrs.get("units"), str):
            attrs["units"] = spelled(units)
        if name not in ds.coords:
            continue
        linked = attrs.pop("bounds", None) or variable.encoding.pop("bounds", None)
        role = _AXES.get(attrs.get("standard_name", ""))
        if role and name in ds.dims:
            horizontal.append((role, name))
            if linked not in ds.variables and variable.size > 1:
                linked = f"{name}_bnds"
                bounds[linked] = ((name, "bnds"), cell_bounds(variable.values, role))
        if linked in ds.variables or linked in bounds:
            attrs["bounds"] = linked
        if is_time(variable) and name == "time":
            attrs.update({"standard_name": "time", "long_name": "time"} | ({"axis": "T"} if name in ds.dims else {}))
        elif not str(name).endswith("_bnds") and "standard_name" not in attrs:
            attrs.setdefault("long_name", str(name))
    linked_bounds = [v.attrs["bounds"] for v in ds.coords.values() if "bounds" in v.attrs]
    ds = _with_legal_names(ds.set_coords([name for name in linked_bounds if name in ds.variables]))
    ds = ds.assign(bounds).reset_coords([name for name in linked_bounds if name in ds.coords])
    for name in linked_bounds:
        ds.variables[name].encoding["_FillValue"] = ds.variables[name].encoding["coordinates"] = None

    # CF wants other axes, such as members, first; then time, height, latitude and longitude.
    vertical = [
        dim
        for dim in ds.dims
        if dim in ds.coords
        and (
            ds[dim].attrs.get("axis") == "Z"
            or "positive" in ds[dim].attrs
            or ds[dim].attrs.get("units") in ("hPa", "Pa", "mbar", "millibar")
        )
    ]
    last = [*(["time"] if "time" in ds.dims else []), *vertical, *(name for _, name in sorted(horizontal))]
    if horizontal or "point" in ds.dims:
        ds = ds.transpose(..., *last, *(["bnds"] if "bnds" in ds.dims else []))
    entry = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by geosph {__version__}"
    history = "\n".join(filter(None, [ds.attrs.get("history"), entry]))
    title = ds.attrs.get("title", ", ".join(map(str, data.data_vars)))
    return ds.assign_attrs(Conventions="CF-1.10", title=title, history=history)
