"""The bounds of cells, as the axes now are. xarray carries bounds through `coarsen` and shifts, which falsify them."""

from typing import Any

import numpy as np
import xarray as xr

from geosph.core.sphere import Array, latitude_and_longitude, unit_vectors
from geosph.errors import warn

# By standard name: the axes whose cells lie side by side, and what `cell_bounds` calls them.
HORIZONTAL = {
    "latitude": "lat",
    "grid_latitude": "lat",
    "projection_y_coordinate": "y",
    "longitude": "lon",
    "grid_longitude": "lon",
    "projection_x_coordinate": "x",
}


def cell_bounds(centres: Array, role: str) -> Array:
    """(cell, 2) edges halfway between centres, ending at the poles."""
    steps = np.diff(centres.astype(float))
    steps = (steps + 180) % 360 - 180 if role == "lon" else steps
    bounds = np.c_[centres - np.r_[steps[0], steps] / 2, centres + np.r_[steps, steps[-1]] / 2]
    return np.clip(bounds, -90, 90) if role == "lat" else bounds


def _extended(rows: Array) -> Array:
    """By one row at either end, along a parabola."""
    weights = np.array([3, -3, 1] if len(rows) > 2 else [2, -1])
    first, last = (np.tensordot(weights, some[: len(weights)], 1) for some in (rows, rows[::-1]))
    return np.concatenate([first[None], rows, last[None]])


def cell_corners(lat: Array, lon: Array) -> tuple[Array, Array]:
    """(row, column, 4), anticlockwise: each is the middle of the four centres around it."""
    points = _extended(_extended(unit_vectors(lat, lon)).swapaxes(0, 1)).swapaxes(0, 1)
    nodes = points[1:, 1:] + points[:-1, 1:] + points[1:, :-1] + points[:-1, :-1]
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=2)
    turn = np.cross(corners[:, :, 1] - corners[:, :, 0], corners[:, :, 2] - corners[:, :, 1]) * corners[:, :, 0]
    corners = corners if np.nansum(turn) > 0 else corners[:, :, [0, 3, 2, 1]]
    north, east = latitude_and_longitude(corners / np.linalg.norm(corners, axis=-1, keepdims=True))
    return north, lon[..., None] + (east - lon[..., None] + 180) % 360 - 180


def with_cell_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Each coordinate linked to bounds that are true of it. Positions get them if they have none."""
    given = dict[Any, xr.Variable]()
    old = []
    for name, variable in dict(ds.coords.variables).items():
        if variable.dtype.kind in "iuf" and variable.attrs.get("axis") != "T" and name != "time":
            links = (variable.attrs.pop("bounds", None), variable.encoding.pop("bounds", None), f"{name}_bnds")
            if linked := next((link for link in links if isinstance(link, str) and link in ds.variables), None):
                if ds[linked].ndim == variable.ndim + 1:
                    given[name] = ds.variables[linked].transpose(*variable.dims, ...).compute()
                old.append(linked)
    ds = ds.drop_vars(old)
    bounds = given | {name: _of_axis(ds.variables[name], given.get(name)) for name in ds.dims if name in ds.coords}
    bounds |= _of_mesh(ds, given)
    for name, edges in bounds.items():
        if edges is not None:
            ds = ds.assign_coords({f"{name}_bnds": edges})
            ds.variables[name].attrs["bounds"] = f"{name}_bnds"
    return ds


def _of_axis(axis: xr.Variable, given: xr.Variable | None) -> Any:
    role = HORIZONTAL.get(axis.attrs.get("standard_name", ""))
    centres = axis.values
    if given is not None:
        edges = np.sort(given.values, axis=1)
        holds_centres = ((edges[:, 0] - 1e-6 <= centres) & (centres <= edges[:, 1] + 1e-6)).all()
        if holds_centres and not (role and _leaves_gaps(centres, edges)):
            is_falling = len(centres) > 1 and centres[1] < centres[0]
            return xr.Variable((axis.dims[0], "bnds"), edges[:, ::-1] if is_falling else edges)
        if not role:
            warn(f"The bounds of {axis.dims[0]!r} no longer hold its values, and were left out.")
    return xr.Variable((axis.dims[0], "bnds"), cell_bounds(centres, role)) if role and len(centres) > 1 else None


def _leaves_gaps(centres: Array, edges: Array) -> bool:
    """Whether nearly no cell touches the next. Stretches that were picked from a grid keep their own cells."""
    edges = edges[np.argsort(centres)]
    apart = np.abs(edges[1:, 0] - edges[:-1, 1]) > 0.01 * np.ptp(edges[1:], axis=1)
    return bool(len(apart) and apart.mean() > 0.5)


def _of_mesh(ds: xr.Dataset, given: dict[Any, xr.Variable]) -> dict[Any, xr.Variable]:
    """Corners for positions that are on two dimensions. CDO needs them to weight the cells, and to remap."""
    names = {ds.variables[name].attrs.get("standard_name"): name for name in ds.coords}
    if not {"latitude", "longitude"} <= set(names):
        return {}
    lat = ds.variables[names["latitude"]]
    lon = ds.variables[names["longitude"]]
    if lat.ndim != 2 or lat.dims != lon.dims or min(lat.shape) < 2 or {"station", "time"} & set(lat.dims):
        return {}
    pair = names["latitude"], names["longitude"]
    if all(name in given for name in pair) and _share_corners(*(given[name].values for name in pair)):
        return {}
    corners = cell_corners(lat.values.astype(float), lon.values.astype(float))
    return {name: xr.Variable((*lat.dims, "vertices"), angles) for name, angles in zip(pair, corners, strict=True)}


def _share_corners(lat: Array, lon: Array) -> bool:
    """Whether a cell in the middle touches its neighbours both ways."""
    row, column = (size // 2 for size in lat.shape[:2])
    rows = [row, row - 1, row]
    columns = [column, column, column - 1]
    here, *beside = unit_vectors(lat[rows, columns].astype(float), lon[rows, columns].astype(float))
    width = np.ptp(here, axis=0).max()
    return not any(np.linalg.norm(here[:, None] - other, axis=-1).min() > 0.01 * width for other in beside)
