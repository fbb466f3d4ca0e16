"""From the options of `to_grid`, and from the stations for whatever is "auto", to a grid."""

from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.extents import Box, network_box
from geosph.conventions.projections import Projection, as_projection
from geosph.core.memory import require_memory
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.core.tuning.degrees import spacing_of_places
from geosph.errors import GeosphError
from geosph.reconstruction.places.targets import Like, Target, check_region, grid_target, is_auto, like_target


def chosen_grid(resolution: Any, region: Any, like: Like | None, crs: Any, stations: xr.Dataset) -> Target:
    if like is not None:
        if region is not None or resolution != 1.0 or crs is not None:
            raise GeosphError("like= sets the whole grid, so it cannot be combined with a resolution, region or crs.")
        return like_target(like)
    projection = None if crs is None else as_projection(crs)
    if projection and not projection.is_lat_lon:
        return _projected(projection, resolution, region, stations["lat"].values, stations["lon"].values)
    if not (is_auto(region) or is_auto(resolution)):
        return grid_target(resolution, region, projection)
    lat = stations["lat"].values
    lon = stations["lon"].values
    own = is_auto(region) or region is None
    box = network_box(lat, lon) if own else check_region(region)
    if is_auto(resolution):
        across = 360 if box is None else max(box[1] - box[0], box[3] - box[2])
        resolution = _suited_resolution(np.degrees(_spacing(lat, lon)), across, coarsest=1)
    if own and box is not None and _is_positive(resolution):
        west, east, south, north = _on_whole_cells(box, resolution)
        box = west, min(east, west + 360), max(south, -90), min(north, 90)
    return grid_target(resolution, box, projection)


def _is_positive(resolution: Any) -> bool:
    return isinstance(resolution, int | float | np.number) and bool(0 < resolution < np.inf)


def _spacing(lat: Array, lon: Array) -> float:
    """As an angle, in the slice that has most stations."""
    lat, lon = (angles.reshape(-1, angles.shape[-1]) for angles in (lat, lon))
    fullest = np.isfinite(lat + lon).sum(axis=1).argmax()
    placed = np.isfinite(lat[fullest] + lon[fullest])
    return spacing_of_places(unit_vectors(lat[fullest, placed], lon[fullest, placed]))


def _suited_resolution(spacing: float, across: float, coarsest: float = np.inf) -> float:
    """A round number: about a third of the stations' spacing, with from 50 to 1,500 cells across."""
    wanted = np.clip(spacing / 3, across / 1500, min(coarsest, across / 50))
    steps = np.outer(10.0 ** np.arange(-6, 7), [1, 2, 2.5, 5]).ravel()
    return float(f"{steps[np.abs(np.log(steps / wanted)).argmin()]:.2g}")


def _on_whole_cells(box: Box, resolution: float) -> Box:
    """Widened to multiples of the resolution, so that grids of different networks line up."""
    west, south = (np.floor(edge / resolution + 1e-9) * resolution for edge in box[::2])
    east, north = (np.ceil(edge / resolution - 1e-9) * resolution for edge in box[1::2])
    return west, east, south, north


def _extent_on_map(projection: Projection, lat: Array, lon: Array) -> Box:
    y, x = projection.to_map(lat.ravel(), lon.ravel())
    if not (seen := np.isfinite(y + x)).any():
        raise GeosphError("No station lies where this projection can show it. Choose another crs, or give a region.")
    margin = 0.04 * max(np.ptp(x[seen]), np.ptp(y[seen]))
    return x[seen].min() - margin, x[seen].max() + margin, y[seen].min() - margin, y[seen].max() + margin


def _projected(projection: Projection, resolution: Any, region: Any, lat: Array, lon: Array) -> Target:
    """In the projection's own units. With no region it is the network's, and then the default of 1 means "auto"."""
    rotated = projection.crs.is_geographic
    own = region is None or is_auto(region)
    try:
        west, east, south, north = _extent_on_map(projection, lat, lon) if own else map(float, region)
    except (TypeError, ValueError) as error:
        raise error if own else GeosphError(f"region must be four numbers, not {region!r}.") from None
    if is_auto(resolution) or (resolution == 1.0 and own and not rotated):
        per_radian = (
            180 / np.pi if rotated else 1000 * EARTH_RADIUS_KM / projection.crs.axis_info[0].unit_conversion_factor
        )
        resolution = _suited_resolution(_spacing(lat, lon) * per_radian, max(east - west, north - south))
    if not (
        _is_positive(resolution)
        and west < east
        and south < north
        and (own or resolution <= max(east - west, north - south))
    ):
        raise GeosphError(
            f"With crs=, the resolution and the region (x from, x to, y from, y to) are in its units, and "
            f"{resolution!r} in {region!r} makes no grid. For the network's own extent, use region='auto'."
        )
    if own:
        west, east, south, north = _on_whole_cells((west, east, south, north), resolution)
    counts = [int(np.ceil((high - low) / resolution - 1e-6)) for low, high in ((south, north), (west, east))]
    cells = counts[0] * counts[1]
    require_memory(96.0 * cells, f"A grid of {cells:,} cells", "Give a coarser resolution, in the units of the crs.")
    coords: dict[Any, Any] = {"crs": projection.variable}
    for dim, low, count, attrs in zip(
        ("rlat", "rlon") if rotated else "yx", (south, west), counts, projection.axis_attrs, strict=True
    ):
        edges = (low + resolution * np.arange(count + 1)).round(10)
        coords[dim] = (dim, ((edges[1:] + edges[:-1]) / 2).round(10), attrs | {"bounds": f"{dim}_bnds"})
        coords[f"{dim}_bnds"] = ((dim, "bnds"), np.c_[edges[:-1], edges[1:]])
    return like_target(xr.Dataset(coords=coords))
