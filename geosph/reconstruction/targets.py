"""Where a field is wanted: a grid or a list of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.arrays import node_labels
from geosph.core.harmonics.places import Places
from geosph.core.memory import require_memory
from geosph.core.sphere import Array, degrees, positions, unit_vectors
from geosph.core.tuning.degrees import spacing_of_places
from geosph.errors import GeosphError
from geosph.intake.extents import Box, network_box
from geosph.intake.grids import find_grid
from geosph.intake.roles import COORDINATE_ATTRS
from geosph.output.cf import cell_bounds

Region = Sequence[float]
Auto = Literal["auto"]
Resolution = float | Auto


@dataclass(frozen=True, kw_only=True)
class Target(Places):
    """Places with the labels that a result on them gets. `labels` is the user's own index of a list of points."""

    dims: tuple[Any, ...]
    coords: dict[Any, xr.Variable]
    labels: Any = None

    @property
    def sizes(self) -> dict[Any, int]:
        return dict(zip(self.dims, self.shape, strict=True))


def _axis(role: str, dim: Any, values: Array) -> xr.Variable:
    return xr.Variable(dim, values, COORDINATE_ATTRS[role] | {"axis": "Y" if role == "lat" else "X"})


def point_target(lat: ArrayLike, lon: ArrayLike) -> Target:
    labels, (lat, lon) = node_labels(lat), degrees(lat, lon)
    if {np.ndim(lat), np.ndim(lon)} == {0, 1}:  # a parallel or a meridian
        lat, lon = np.broadcast_arrays(lat, lon)
    lat, lon = positions(lat, lon)
    coords = {
        "lat": xr.Variable("point", lat, COORDINATE_ATTRS["lat"]),
        "lon": xr.Variable("point", lon, COORDINATE_ATTRS["lon"]),
    }
    return Target(lat, lon, dims=("point",), coords=coords, labels=labels)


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


def grid_target(resolution: float, region: Region | None) -> Target:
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
    return Target(coords["lat"].values, coords["lon"].values, True, dims=("lat", "lon"), coords=coords)


def like_target(like: xr.Dataset | xr.DataArray) -> Target:
    """The user's grid under its own names and in its own order: regular, curvilinear or unstructured."""
    if not isinstance(like, xr.Dataset | xr.DataArray):
        raise GeosphError("like= must be an xarray Dataset or DataArray with latitude and longitude coordinates.")
    grid = find_grid(like, "like=")
    places = grid.places
    if not np.isfinite(places.lat).all() or not np.isfinite(places.lon).all():
        raise GeosphError("Some cells of like= have no position. Select a part of the grid in which all have one.")
    coords = {dim: like[dim].variable for dim in grid.dims if dim in like.coords}
    names = grid.names or [
        role if role not in grid.dims else COORDINATE_ATTRS[role]["long_name"] for role in ("lat", "lon")
    ]
    for i, (role, name, values) in enumerate(zip(("lat", "lon"), names, (places.lat, places.lon), strict=True)):
        unchanged = name in like.coords and like[name].shape == values.shape and (like[name].values == values).all()
        values = like[name].values if unchanged else values
        coords[name] = xr.Variable(grid.dims[i] if places.regular else grid.dims, values, COORDINATE_ATTRS[role])
        if places.regular and values.size > 1:
            linked = like[name].attrs.get("bounds", like[name].encoding.get("bounds"))
            own = like.variables.get(linked) if isinstance(like, xr.Dataset) and unchanged else None
            bounds = cell_bounds(values, role) if own is None else own.transpose(grid.dims[i], ...).values
            coords[name] = _axis(role, grid.dims[i], values)
            coords[name].attrs["bounds"] = f"{name}_bnds"
            coords[f"{name}_bnds"] = xr.Variable((grid.dims[i], "bnds"), bounds)
    return Target(places.lat, places.lon, places.regular, dims=grid.dims, coords=coords)


def chosen_grid(
    resolution: Resolution, region: Region | Auto | None, like: xr.Dataset | xr.DataArray | None, lat: Any, lon: Any
) -> Target:
    """From the options of `to_grid`, and the positions of the stations for whatever is "auto"."""
    if like is not None:
        if region is not None or resolution != 1.0:
            raise GeosphError("like= sets the whole grid, so it cannot be combined with a resolution or a region.")
        return like_target(like)
    box = region
    if is_auto(region) or is_auto(resolution):
        lat, lon = np.asarray(lat), np.asarray(lon)
        box = network_box(lat, lon) if is_auto(region) or region is None else check_region(region)  # type: ignore[arg-type]
        resolution = _suited_resolution(lat, lon, box) if is_auto(resolution) else resolution
        box = _on_whole_cells(box, resolution) if is_auto(region) or region is None else region  # type: ignore[arg-type]
    return grid_target(resolution, box)  # type: ignore[arg-type]


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def _suited_resolution(lat: Array, lon: Array, box: Box | None) -> float:
    """A round number of degrees: about a third of the stations' spacing, with from 50 to 1,500 cells across."""
    lat, lon = (angles.reshape(-1, angles.shape[-1]) for angles in (lat, lon))
    fullest = np.isfinite(lat + lon).sum(axis=1).argmax()
    placed = np.isfinite(lat[fullest] + lon[fullest])
    spacing = np.degrees(spacing_of_places(unit_vectors(lat[fullest, placed], lon[fullest, placed])))
    across = 360 if box is None else max(box[1] - box[0], box[3] - box[2])
    wanted = np.clip(spacing / 3, across / 1500, min(1, across / 50))
    steps = np.outer(10.0 ** np.arange(-6, 1), [1, 2, 2.5, 5]).ravel()
    return float(f"{steps[np.abs(np.log(steps / wanted)).argmin()]:.2g}")


def _on_whole_cells(box: Box | None, resolution: float) -> Box | None:
    """Widened to multiples of the resolution, so that grids of different networks line up."""
    if box is None or not (isinstance(resolution, int | float | np.number) and resolution > 0):
        return box
    west, south = (np.floor(edge / resolution + 1e-9) * resolution for edge in box[::2])
    east, north = (np.ceil(edge / resolution - 1e-9) * resolution for edge in box[1::2])
    return west, min(east, west + 360), max(south, -90), min(north, 90)
