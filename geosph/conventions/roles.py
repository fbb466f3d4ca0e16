"""Which variable is the latitude, the longitude, the elevation or the time: by CF attributes first, then by name."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import pandas as pd
import xarray as xr

from geosph.conventions.names import candidates, choose
from geosph.conventions.time_axis import is_time
from geosph.errors import GeosphError, listing
from geosph.units import is_length

Labelled = xr.Dataset | xr.DataArray
Given = Mapping[str, str | Literal[False]]

COORDINATE_ATTRS = {
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "elevation": {"standard_name": "surface_altitude", "long_name": "elevation", "units": "m"},
}
# Axes that are often called lat and lon, and are not.
_MAP_AXES = {
    "y": ("grid_latitude", "projection_y_coordinate", "projection_y_angular_coordinate"),
    "x": ("grid_longitude", "projection_x_coordinate", "projection_x_angular_coordinate"),
}
_NOT_THE_GROUND = ("height", "depth", "geopotential_height")


def variables_of(data: Labelled) -> dict[str, xr.Variable]:
    """All that could have a role, which cell bounds cannot."""
    own = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    bounds = {
        source.get(key) for v in own.values() for source in (v.attrs, v.encoding) for key in ("bounds", "climatology")
    }
    return {str(name): v for name, v in own.items() if name not in bounds and not str(name).endswith("_bnds")}


def _with_standard_name(variables: Mapping[str, xr.Variable], *names: str) -> list[str]:
    return [name for name, v in variables.items() if v.attrs.get("standard_name") in names]


def _marked_by_cf(variables: Mapping[str, xr.Variable], key: str) -> list[str]:
    if by_name := _with_standard_name(variables, key):
        return by_name
    import cf_xarray  # noqa: F401  (registers the .cf accessor)

    marks = {
        name: ((), 0, {k: v.attrs[k] for k in ("units", "_CoordinateAxisType") if isinstance(v.attrs.get(k), str)})
        for name, v in variables.items()
        if "standard_name" not in v.attrs
    }
    return [str(name) for name in xr.Dataset(coords=marks).cf.coordinates.get(key, [])]


def pick(role: str, variables: Mapping[str, xr.Variable], found: list[str], given: Given) -> str | None:
    """Among several that CF marks, the usual name decides."""
    found = [role] if role in found else candidates(found, role) or found
    return choose(role, list(variables) if role in given else found, given, found)


def find_position(data: Labelled, role: Literal["lat", "lon"], given: Given | None = None) -> str | None:
    """The true latitude or longitude, which the axis of a rotated or projected grid is not."""
    variables = variables_of(data)
    map_axes = _with_standard_name(variables, *_MAP_AXES["y"], *_MAP_AXES["x"])
    found = _marked_by_cf(variables, COORDINATE_ATTRS[role]["standard_name"])
    if len(found) > 1 and isinstance(data, xr.Dataset):  # a data variable can have such units too
        found = [name for name in found if name in data.coords] or found
    found = found or candidates([name for name in variables if name not in map_axes], role)
    return pick(role, variables, found, given or {})


def position_names(data: Labelled, given: Given | None = None) -> tuple[str, str]:
    lat = find_position(data, "lat", given)
    lon = find_position(data, "lon", given)
    if lat and lon:
        return lat, lon
    variables = variables_of(data)
    if rotated := _with_standard_name(variables, *_MAP_AXES["y"], *_MAP_AXES["x"]):
        raise GeosphError(
            f"{listing(rotated)} are the axes of a rotated or projected grid, not true positions. Add the true "
            "latitude and longitude, or the grid mapping."
        )
    raise GeosphError(
        f"No latitude and longitude were found among {listing(variables, 12)}. Rename them to lat and lon or, when "
        "reading reports, name them with lat= and lon= (--lat, --lon)."
    )


def find_map_axis(data: Labelled, axis: Literal["x", "y"]) -> str | None:
    """The x or y of a grid that has a grid mapping."""
    axes = {name: v for name, v in variables_of(data).items() if v.ndim == 1}
    found = (
        _with_standard_name(axes, *_MAP_AXES[axis])
        or [name for name, v in axes.items() if str(v.attrs.get("axis", "")).lower() == axis]
        or [name for name in axes if name.lower() in (axis, "rlon" if axis == "x" else "rlat")]
        or candidates(axes, "lon" if axis == "x" else "lat")
    )
    return found[0] if len(found) == 1 else None


def _could_be_time(variables: Mapping[str, xr.Variable]) -> list[str]:
    dated = [name for name, v in variables.items() if is_time(v) or " since " in str(v.attrs.get("units", ""))]
    return _with_standard_name(variables, "time") or candidates(variables, "time") or dated


def find_time(data: Labelled, given: Given | None = None) -> str | None:
    variables = variables_of(data)
    return pick("time", variables, _could_be_time(variables), given or {})


def time_dim(data: Labelled) -> Hashable | None:
    """The dimension along which time runs, if one plainly does."""
    if "time" in data.dims:
        return "time"
    found = _could_be_time({name: v for name, v in variables_of(data).items() if name in data.dims})
    return found[0] if len(found) == 1 else None


def could_be_elevation(data: Labelled, dims: tuple[Any, ...]) -> list[str]:
    """The best candidates for the height of the ground, among the variables on these dimensions."""
    variables = variables_of(data)
    grounded = [
        name
        for name, v in variables.items()
        if set(v.dims) <= set(dims) and v.attrs.get("standard_name") not in _NOT_THE_GROUND
    ]
    found = _with_standard_name(variables, "surface_altitude") or candidates(grounded, "elevation")
    return ["elevation"] if "elevation" in found else candidates(found, "elevation") or found


def find_elevation(data: Labelled, dims: tuple[Any, ...]) -> str | None:
    """For data that nobody was asked about: the one plain candidate, or none."""
    variables = variables_of(data)
    found = ["elevation"] if "elevation" in variables else could_be_elevation(data, dims)
    if len(found) != 1 or not pd.api.types.is_numeric_dtype(variables[found[0]].dtype):
        return None
    return found[0] if is_length(variables[found[0]].attrs.get("units", "m")) else None
