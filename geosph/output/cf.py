"""What a Dataset needs to be a CF 1.10 file."""

import re
import unicodedata
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from geosph._version import __version__
from geosph.conventions.projections import find_projection, is_grid_mapping, lat_lon
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import with_true_period
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, is_time
from geosph.errors import warn
from geosph.output.bounds import HORIZONTAL, with_cell_bounds
from geosph.output.times import true_methods, with_linked_bounds
from geosph.units import spelled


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


def _is_even(axis: xr.Variable) -> bool:
    steps = np.diff(axis.values.astype(float))
    return len(steps) < 2 or bool(np.ptp(steps) <= 1e-3 * abs(steps[0]))


def _with_grid_mapping(ds: xr.Dataset) -> xr.Dataset:
    """Named by each field that has positions. An even grid of latitudes and longitudes gets one if it has none.

    Other grids of latitudes and longitudes lose theirs, as in the models' own files: CDO takes them for projections.
    """
    kinds = {c.attrs.get("standard_name"): c.variable for c in ds.coords.values()}
    mapping = next((str(name) for name, v in ds.variables.items() if is_grid_mapping(v)), None)
    spatial = {dim for kind in HORIZONTAL if kind in kinds for dim in kinds[kind].dims}
    axes = [kinds[kind] for kind in ("latitude", "longitude") if kind in kinds and kinds[kind].ndim == 1]
    is_regular = len(axes) == len(spatial) == 2 and _is_even(axes[0])
    if mapping is None and is_regular and "crs" not in ds:
        ds = ds.assign(crs=lat_lon().variable)
        mapping = "crs"
    elif mapping and not is_regular and ds[mapping].attrs.get("grid_mapping_name") == "latitude_longitude":
        ds = ds.drop_vars(mapping)
        mapping = None
    if mapping and "projection_x_coordinate" in kinds and (projection := find_projection(ds)):
        ds.variables[projection.name].attrs = projection.in_units_of(kinds["projection_x_coordinate"]).attrs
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
    return ds.assign_coords({name: ids}).assign_attrs(featureType="timeSeries")


def _in_axis_order(ds: xr.Dataset) -> xr.Dataset:
    """Time first, as CDO and NCO need it; then other axes, such as members; then height, and the horizontal ones."""
    axes = {dim: ds[dim].attrs for dim in ds.dims if dim in ds.coords}
    horizontal = [dim for kind in HORIZONTAL for dim, attrs in axes.items() if attrs.get("standard_name") == kind]
    vertical = [
        dim
        for dim, attrs in axes.items()
        if attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("units") in ("hPa", "Pa", "mbar", "millibar")
    ]
    corners = [ds[c.attrs["bounds"]].dims[-1] for c in ds.coords.values() if "bounds" in c.attrs]
    named = {c.attrs.get("standard_name"): c.dims for c in ds.coords.values()}
    last = dict.fromkeys([*vertical, *named.get("latitude", ()), *horizontal, *corners, "bnds"])
    first = time_dim(ds) or "time"
    return ds.transpose(first, ..., *(dim for dim in last if dim != first), missing_dims="ignore")


def _with_time_axis(ds: xr.Dataset) -> xr.Dataset:
    """A single slice keeps a time axis, along which other tools can join it to more."""
    if "time" not in ds.coords or ds["time"].ndim or "point" in ds.dims or not is_time(ds["time"].variable):
        return ds
    of_cells = {
        source.get("bounds") for c in ds.coords.values() for source in (c.attrs, c.encoding) if c.name != "time"
    }
    timed = [name for name, v in ds.data_vars.items() if not (is_grid_mapping(v) or name in of_cells)]
    timed += [name for name in ("time_bnds", CLIMATOLOGY_BOUNDS) if name in ds.coords]
    expanded = {name: ds.variables[name].set_dims(("time", *ds[name].dims)) for name in ("time", *timed)}
    return ds.drop_vars(expanded).assign(expanded)


def _with_labels_as_text(ds: xr.Dataset) -> xr.Dataset:
    """A CF axis is numeric, so names along a dimension stand beside it."""
    named = [
        dim for dim in ds.dims if dim in ds.coords and ds[dim].dtype.kind in "OU" and not is_time(ds[dim].variable)
    ]
    named = [dim for dim in named if dim in ("region", "point", "component") and f"{dim}_name" not in ds.variables]
    return ds.drop_vars(named).assign_coords({f"{dim}_name": ds[dim].variable.to_base_variable() for dim in named})


def _with_whole_parallels(ds: xr.Dataset) -> xr.Dataset:
    """A zonal mean gets the longitude that its cell method names."""
    is_zonal = any("longitude: " in str(v.attrs.get("cell_methods")) for v in ds.data_vars.values())
    if not is_zonal or any(v.attrs.get("standard_name") == "longitude" for v in ds.variables.values()):
        return ds
    return ds.assign_coords(longitude=((), 0.0, {"standard_name": "longitude", "units": "degrees_east"}))


def to_cf(data: xr.Dataset) -> xr.Dataset:
    data = _in_time_order(with_true_period(data))
    # A source with no time has one unlabelled slice, and CF has no place for such an axis.
    ds = data.squeeze("time") if data.sizes.get("time") == 1 and "time" not in data.coords else data
    ds = with_cell_bounds(with_linked_bounds(_with_labels_as_text(_with_time_axis(ds).copy())))
    ds = _as_features(_in_axis_order(ds))
    linked = [c.attrs[key] for c in ds.coords.values() for key in ("bounds", "climatology") if key in c.attrs]
    ds = ds.drop_vars([name for name in ds.coords if str(name).endswith("_bnds") and name not in linked])
    ds = _with_whole_parallels(_with_grid_mapping(ds.set_coords(linked)))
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
