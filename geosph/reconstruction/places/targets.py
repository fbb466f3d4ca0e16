"""Where a field is wanted: a grid or a list of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.conventions.cells import without_repeats
from geosph.conventions.grids import find_grid
from geosph.conventions.projections import Projection, find_projection, lat_lon
from geosph.conventions.roles import COORDINATE_ATTRS
from geosph.core.arrays import node_labels
from geosph.core.harmonics.places import Places
from geosph.core.memory import require_memory
from geosph.core.sphere import Array, degrees, positions
from geosph.errors import GeosphError
from geosph.observations.files.contents import PathLike
from geosph.observations.files.gridded import opened
from geosph.output.bounds import cell_bounds
from geosph.units import in_degrees, units_of

Region = Sequence[float]
Auto = Literal["auto"]
Resolution = float | Auto
Like = xr.Dataset | xr.DataArray | PathLike


@dataclass(frozen=True, kw_only=True)
class Target(Places):
    """Places with the labels that a result on them gets. `labels` is the user's own index of a list of points."""

    dims: tuple[Any, ...]
    coords: dict[Any, xr.Variable]
    labels: Any = None
    # The name of the grid mapping among the coordinates, and which cells lie on the Earth if some do not.
    mapping: str | None = None
    placed: Array | None = None
    # For a list of points that stand for several areas: the number of each one's area, in order and from 0 on.
    regions: Array | None = None

    @property
    def sizes(self) -> dict[Any, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def region_sizes(self) -> dict[Any, int]:
        """The dimension that is left of it in a mean."""
        return {} if self.regions is None else {"region": int(self.regions[-1]) + 1}


def _axis(role: str, dim: Any, values: Array) -> xr.Variable:
    return xr.Variable(dim, values, COORDINATE_ATTRS[role] | {"axis": "Y" if role == "lat" else "X"})


def point_target(lat: ArrayLike, lon: ArrayLike) -> Target:
    """A list is along `point`. DataArrays keep their labels, and their dimensions if they have several."""
    labelled = [given for given in (lat, lon) if isinstance(given, xr.DataArray)]
    sizes = {dim: size for given in labelled for dim, size in given.sizes.items()}
    if len(sizes) > 1:
        try:
            lat, lon = xr.broadcast(*xr.align(*map(xr.DataArray, (lat, lon)), join="exact"))
        except ValueError:
            raise GeosphError("lat and lon are labelled differently. Give them the same coordinates.") from None
    labels = node_labels(lat)
    north, east = degrees(lat, lon)
    if {np.ndim(north), np.ndim(east)} == {0, 1}:  # a parallel or a meridian
        north, east = np.broadcast_arrays(north, east)
    dims = tuple(sizes) if len(sizes) > 1 else ("point",)
    shape = tuple(sizes.values()) if len(sizes) > 1 else (-1,)
    north, east = (
        own.reshape(shape) for own in positions(*(np.ravel(a) if len(sizes) > 1 else a for a in (north, east)))
    )
    coords: dict[Any, xr.Variable] = {}
    for name, own in (item for given in labelled[::-1] for item in given.coords.items() if item[1].ndim):
        coords[name] = xr.Variable(own.dims if len(sizes) > 1 else dims, own.values, own.attrs)
    for role, angles in (("lat", north), ("lon", east)):
        if role not in dims:
            coords[role] = xr.Variable(dims, angles, COORDINATE_ATTRS[role])
    return Target(north, east, dims=dims, coords=coords, labels=labels if len(sizes) < 2 else None)


def check_region(region: Region) -> tuple[float, float, float, float]:
    """(west, east, south, north), with east beyond west even across the date line."""
    try:
        west, east, south, north = map(float, region)
    except (TypeError, ValueError):
        raise GeosphError(f"region must be four numbers, (west, east, south, north), not {region!r}.") from None
    if not (
        -90 <= south < north <= 90 and max(abs(west), abs(east)) <= 540 and west != east and abs(east - west) <= 360
    ):
        raise GeosphError(
            f"region {tuple(region)} is no area. Give (west, east, south, north) in degrees, with south below north; "
            "(170, -170, -30, 0) crosses the date line."
        )
    if east < west:
        east += 360 if west - east < 360 else 720
    return (west - 360, east - 360, south, north) if east > 360 else (west, east, south, north)


def grid_target(resolution: float, region: Region | None, projection: Projection | None = None) -> Target:
    if not (isinstance(resolution, int | float | np.number) and 0 < resolution <= 180):
        raise GeosphError(f"The resolution must be a positive number of degrees, at most 180, not {resolution!r}.")
    west, east, south, north = (-180.0, 180.0, -90.0, 90.0) if region is None else check_region(region)
    cells = (east - west) * (north - south) / resolution**2
    require_memory(48 * cells, f"A grid of {cells:,.0f} cells", "Choose a coarser resolution or a smaller region.")
    coords = {}
    for role, low, high in (("lat", south, north), ("lon", west, east)):
        count = (high - low) / resolution
        if abs(count - round(count)) > 1e-4 * count and (high - low) in (180 * (role == "lat"), 360):
            raise GeosphError(
                f"A resolution of {resolution:g}° does not divide the globe into whole cells. Use "
                f"{180 / max(1, round(180 / resolution)):.6g}, or pass a grid of your own as like=."
            )
        if abs(count - round(count)) > 1e-4 * count:  # whole cells that cover the region
            count = np.ceil(count)
            high = min(low + count * resolution, 90) if role == "lat" else low + count * resolution
            low = high - count * resolution
        edges = np.linspace(low, high, round(count) + 1)
        coords[role] = _axis(role, role, ((edges[1:] + edges[:-1]) / 2).round(10))
        coords[f"{role}_bnds"] = xr.Variable((role, "bnds"), np.c_[edges[:-1], edges[1:]].round(10))
        coords[role].attrs["bounds"] = f"{role}_bnds"
    coords["crs"] = (projection or lat_lon()).variable
    return Target(coords["lat"].values, coords["lon"].values, True, dims=("lat", "lon"), coords=coords, mapping="crs")


def _own_bounds(like: xr.Dataset | xr.DataArray, name: Any, dims: tuple[Any, ...]) -> xr.Variable | None:
    linked = (
        like[name].attrs.get("bounds", like[name].encoding.get("bounds"))
        if name in like.coords or (isinstance(like, xr.Dataset) and name in like)
        else None
    )
    linked = linked or next((own for own in (f"bounds_{name}", f"{name}_vertices") if own in like), None)
    own = like.variables.get(linked) if isinstance(like, xr.Dataset) else None
    if own is None or own.ndim != len(dims) + 1:
        return None
    own = own.transpose(*dims, ...)
    return xr.Variable((*dims, "bnds" if own.shape[-1] == 2 else "vertices"), own.values)


def _with_bounds(name: Any, coordinate: xr.Variable, bounds: xr.Variable | None) -> dict[Any, xr.Variable]:
    attrs = {key: value for key, value in coordinate.attrs.items() if key != "bounds"}
    if bounds is None:
        return {name: xr.Variable(coordinate.dims, coordinate.values, attrs)}
    return {
        name: xr.Variable(coordinate.dims, coordinate.values, attrs | {"bounds": f"{name}_bnds"}),
        f"{name}_bnds": bounds,
    }


def like_target(like: Like) -> Target:
    """The user's grid under its own names and in its own order, with its grid mapping and its cells' corners."""
    like = opened(like)
    if not isinstance(like, xr.Dataset | xr.DataArray):
        raise GeosphError("like= must be a gridded Dataset, DataArray or file, with positions or a grid mapping.")
    if isinstance(like, xr.DataArray):
        like = like.coords.to_dataset().assign_attrs(like.encoding | like.attrs)
    like = without_repeats(like)
    grid = find_grid(like, "like=")
    places = grid.places
    placed = None
    if not places.regular and not (finite := np.isfinite(places.lat + places.lon)).all():
        placed = finite
    if not np.isfinite(places.lat).any() or (places.regular and not np.isfinite(np.r_[places.lat, places.lon]).all()):
        raise GeosphError("Cells of like= have no position. Select a part of the grid in which they have one.")
    coords: dict[Any, xr.Variable] = {}
    for dim in (dim for dim in grid.dims if dim in like.coords):
        coords |= _with_bounds(dim, like[dim].variable, _own_bounds(like, dim, (dim,)))
    for axis, attrs in zip(grid.axes or (), grid.projection.axis_attrs if grid.projection else (), strict=False):
        coords[axis.name] = coords.get(axis.name, axis.variable.copy())
        coords[axis.name].attrs = attrs | coords[axis.name].attrs
    names = grid.names or [
        role if role not in grid.dims else COORDINATE_ATTRS[role]["long_name"] for role in ("lat", "lon")
    ]
    for i, (role, name, values) in enumerate(zip(("lat", "lon"), names, (places.lat, places.lon), strict=True)):
        dims = grid.dims[i : i + 1] if places.regular else grid.dims
        unchanged = bool(grid.names) and np.array_equal(like[name].transpose(*dims).values, values, equal_nan=True)
        values = like[name].transpose(*dims).values if unchanged else values
        bounds = _own_bounds(like, name, dims) if grid.names else None
        if bounds is not None and not unchanged:  # they are in the units of their coordinate
            bounds = bounds.copy(data=in_degrees(bounds.values.astype(float), units_of(like[name]), name))
        if places.regular and values.size > 1:
            bounds = xr.Variable((*dims, "bnds"), cell_bounds(values, role)) if bounds is None else bounds
        own = _axis(role, dims, values) if places.regular else xr.Variable(dims, values, COORDINATE_ATTRS[role])
        coords |= _with_bounds(name, own, bounds)
    projection = find_projection(like) or lat_lon()
    projection = projection if projection.is_lat_lon or not places.regular else lat_lon()
    coords[projection.name] = projection.variable
    lat = np.nan_to_num(places.lat)
    lon = np.nan_to_num(places.lon)
    return Target(lat, lon, places.regular, dims=grid.dims, coords=coords, mapping=projection.name, placed=placed)


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"
