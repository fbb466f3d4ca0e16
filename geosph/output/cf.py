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
from geosph.intake.projections import is_grid_mapping, lat_lon
from geosph.intake.roles import time_dim
from geosph.intake.time_axis import CLIMATOLOGY_BOUNDS, is_time
from geosph.output.times import true_methods, with_linked_bounds
from geosph.units import spelled

_AXES = {"latitude": "lat", "longitude": "lon"}
_HORIZONTAL = (
    *("latitude", "grid_latitude", "projection_y_coordinate"),
    *("longitude", "grid_longitude", "projection_x_coordinate"),
)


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


def _in_time_order(data: xr.Dataset) -> xr.Dataset:
    """A CF axis is strictly monotonic."""
    if (dim := time_dim(data)) not in data.indexes:
        return data
    index = data.indexes[dim]
    if not index.is_unique:
        warn(f"The {dim} axis has repeats, which CF does not allow. Merge or drop them for tools that insist.")
    return data if index.is_monotonic_increasing or index.is_monotonic_decreasing else data.sortby(dim)


def _with_cell_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Each coordinate linked to the bounds that are there. A latitude or longitude axis gets them if it has none."""
    for name in list(ds.coords):
        variable = ds.variables[name]
        linked = variable.attrs.pop("bounds", None) or variable.encoding.pop("bounds", None)
        role = _AXES.get(variable.attrs.get("standard_name", ""))
        if linked in ds.variables and ds[linked].ndim == variable.ndim + 1:
            variable.attrs["bounds"] = linked
        elif role and name in ds.dims and variable.size > 1:
            variable.attrs["bounds"] = f"{name}_bnds"
            ds = ds.assign_coords({f"{name}_bnds": ((name, "bnds"), cell_bounds(variable.values, role))})
    return ds


def _with_grid_mapping(ds: xr.Dataset) -> xr.Dataset:
    """Named by each field that has positions. A grid of latitudes and longitudes gets one if it has none."""
    kinds = {c.attrs.get("standard_name"): set(c.dims) for c in ds.coords.values()}
    mapping = next((str(name) for name, v in ds.variables.items() if is_grid_mapping(v)), None)
    spatial = set().union(*(kinds.get(kind, ()) for kind in _HORIZONTAL))
    if (
        mapping is None
        and len(spatial & set(ds.coords)) == 2
        and {"latitude", "longitude"} <= set(kinds)
        and "crs" not in ds
    ):
        ds, mapping = ds.assign(crs=lat_lon().variable), "crs"
    for name, variable in ds.data_vars.items():
        variable.attrs.pop("grid_mapping", None)
        if mapping and spatial and spatial <= set(variable.dims) and not str(name).endswith("_bnds"):
            variable.attrs["grid_mapping"] = mapping
    return ds.reset_coords(mapping) if mapping in ds.coords else ds


def _as_features(ds: xr.Dataset) -> xr.Dataset:
    """Values at a list of points as one of CF's sampling geometries, if they have the time that those need."""
    if "point" not in ds.dims or not all(name in ds.coords for name in ("lat", "lon", "time")):
        return ds
    ds = ds.drop_indexes([name for name in ds.xindexes if name not in ds.dims])
    fields = [v for name, v in ds.data_vars.items() if "point" in v.dims]
    if all(v.dims == ("point",) for v in fields):
        each = ds["time"].variable.set_dims({"point": ds.sizes["point"]}).copy()
        each.attrs = {key: value for key, value in ds["time"].attrs.items() if key not in ("bounds", "climatology")}
        bounds = [name for name in ("time_bnds", CLIMATOLOGY_BOUNDS) if name in ds.variables]
        return ds.drop_vars(["time", *bounds]).assign_coords(time=each).assign_attrs(featureType="point")
    if not all(set(v.dims) == {"time", "point"} for v in fields):
        return ds
    texts = [name for name, c in ds.coords.items() if c.dims == ("point",) and c.dtype.kind in "OU" and name != "point"]
    name = next((name for name in texts if len(set(ds[name].values)) == ds.sizes["point"]), "point_id")
    ids = ds[name].variable if name in ds.coords else xr.Variable("point", np.arange(ds.sizes["point"], dtype=np.int32))
    ids.attrs |= {"cf_role": "timeseries_id", "long_name": str(name)}
    return ds.assign_coords({name: ids}).assign_attrs(featureType="timeSeries").transpose("point", "time", ...)


def _in_axis_order(ds: xr.Dataset) -> xr.Dataset:
    """CF wants other axes, such as members, first; then time, height, and the two horizontal ones."""
    axes = {dim: ds[dim].attrs for dim in ds.dims if dim in ds.coords}
    horizontal = [dim for kind in _HORIZONTAL for dim, attrs in axes.items() if attrs.get("standard_name") == kind]
    if not (horizontal or {"point", "region", "member"} & set(ds.dims)):
        return ds
    vertical = [
        dim
        for dim, attrs in axes.items()
        if attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("units") in ("hPa", "Pa", "mbar", "millibar")
    ]
    corners = [ds[c.attrs["bounds"]].dims[-1] for c in ds.coords.values() if "bounds" in c.attrs]
    return ds.transpose(..., *dict.fromkeys(["time", *vertical, *horizontal, *corners, "bnds"]), missing_dims="ignore")


def _with_labels_as_text(ds: xr.Dataset) -> xr.Dataset:
    """A CF axis is numeric, so names along a dimension stand beside it."""
    named = [
        dim for dim in ds.dims if dim in ds.coords and ds[dim].dtype.kind in "OU" and not is_time(ds[dim].variable)
    ]
    named = [dim for dim in named if dim in ("region", "point", "component") and f"{dim}_name" not in ds.variables]
    return ds.drop_vars(named).assign_coords({f"{dim}_name": ds[dim].variable.to_base_variable() for dim in named})


def to_cf(data: xr.Dataset) -> xr.Dataset:
    data = _in_time_order(data)
    # A source with no time has one unlabelled slice, and CF has no place for such an axis.
    ds = data.squeeze("time") if data.sizes.get("time") == 1 and "time" not in data.coords else data
    ds = _with_cell_bounds(with_linked_bounds(_with_labels_as_text(ds.copy())))
    ds = _as_features(_in_axis_order(ds))
    linked = [c.attrs[key] for c in ds.coords.values() for key in ("bounds", "climatology") if key in c.attrs]
    ds = ds.drop_vars([name for name in ds.coords if str(name).endswith("_bnds") and name not in linked])
    ds = _with_grid_mapping(ds.set_coords(linked))
    for name, variable in ds.variables.items():
        attrs = variable.attrs
        if isinstance(units := attrs.get("units"), str):
            attrs["units"] = spelled(units)
        if methods := true_methods(str(attrs.pop("cell_methods", "")), ds):
            attrs["cell_methods"] = methods
        if name in linked:
            variable.attrs = {}
        elif name in ds.coords and "standard_name" not in attrs:
            attrs.setdefault("long_name", str(name))
    ds = _with_legal_names(ds).reset_coords(linked)
    for name, variable in ds.variables.items():
        if name in linked or is_grid_mapping(variable):
            variable.encoding["_FillValue"] = variable.encoding["coordinates"] = None
    entry = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by geosph {__version__}"
    history = "\n".join(filter(None, [ds.attrs.get("history"), entry]))
    title = ds.attrs.get("title", ", ".join(map(str, data.data_vars)))
    return ds.assign_attrs(Conventions="CF-1.10", title=title, history=history)
