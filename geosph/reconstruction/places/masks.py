"""`mask=`: the land, the sea, a boolean field, or a polygon."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geosph.bundled import is_land
from geosph.core.sphere import Array, typical_spacing
from geosph.errors import GeosphError, listing
from geosph.intake.decoding import decoded_array
from geosph.intake.extents import Box, bounding_box
from geosph.intake.grids import field_named, find_grid, has_grid
from geosph.observations.files.gridded import opened

_KINDS = "'land', 'sea', a boolean DataArray, or a polygon with __geo_interface__"


@dataclass(frozen=True)
class Mask:
    """`inside` takes latitudes and longitudes to booleans. `box` holds all of them, or is None for the globe."""

    inside: Callable[[Array, Array], Array]
    box: Box | None = None


def named_masks(given: Any) -> dict[Any, Any] | None:
    """The several masks of a dict, or of a DataArray with one dimension more than its grid. None for a single one."""
    if isinstance(given, Mapping) and "type" not in given:
        if not given:
            raise GeosphError("The dict of masks is empty. Give at least one, or leave it out.")
        return dict(given)
    if isinstance(given, xr.DataArray) and has_grid(given):
        further = [dim for dim in given.dims if dim not in find_grid(given, "The mask").dims and given.sizes[dim] > 1]
        if len(further) == 1:
            return {label: given.isel({further[0]: i}) for i, label in enumerate(given[further[0]].values.tolist())}
    return None


def as_mask(given: Any) -> Mask:
    if isinstance(given, str) and given in ("land", "sea"):
        return Mask(lambda lat, lon: is_land(lat, lon) == (given == "land"))
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.exists(given)):
        given = opened(given)
    if isinstance(given, xr.Dataset):
        given = field_named(given, "mask", "The mask")
    if isinstance(given, xr.DataArray):
        return _of_field(decoded_array(given))
    if getattr(given, "crs", None) is not None:
        given = given.to_crs(4326)
    shape = getattr(given, "__geo_interface__", given)
    if not (isinstance(shape, Mapping) and "type" in shape):
        raise GeosphError(f"A mask must be {_KINDS}, not {given!r:.60}.")
    return _of_polygons(shape)


def _of_field(field: xr.DataArray) -> Mask:
    grid = find_grid(field, "The mask")
    field = field.squeeze([dim for dim in field.dims if dim not in grid.dims and field.sizes[dim] == 1])
    if further := [dim for dim in field.dims if dim not in grid.dims]:
        raise GeosphError(f"The mask also varies along {listing(further)}. Select one.")
    cells = np.nan_to_num(field.transpose(*grid.dims).values.astype(float)).ravel()
    if not np.isin(cells, (0, 1)).all():
        raise GeosphError(
            "The mask holds other values than true and false. Compare it with something, as in mask > 0.5."
        )
    lat, lon = grid.places.flat()
    spacing = np.degrees(typical_spacing(grid.places.points[np.isfinite(lat)]))
    if grid.places.regular:
        spacing = max(np.abs(np.diff(axis)).min(initial=180) for axis in (grid.places.lat, grid.places.lon))

    def inside(at_lat: Array, at_lon: Array) -> Array:
        """Each place belongs to its nearest cell."""
        weights = grid.weights(at_lat, at_lon)
        return (weights.sum(axis=1) >= 0.5) & (cells[weights.argmax(axis=1)] == 1)

    return Mask(
        inside, bounding_box(lat[cells == 1], lon[cells == 1], pad=spacing * (0.5 if grid.places.regular else 3))
    )


def _geometries(shape: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    if shape["type"] == "Feature":
        return _geometries(shape["geometry"]) if shape["geometry"] else []
    parts = shape.get("features", shape.get("geometries"))
    return [shape] if parts is None else [geometry for part in parts for geometry in _geometries(part)]


def _of_polygons(shape: Mapping[str, Any]) -> Mask:
    import shapely

    try:
        area = shapely.union_all(shapely.make_valid([shapely.geometry.shape(part) for part in _geometries(shape)]))
    except (KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise GeosphError(f"The mask is no valid GeoJSON geometry ({error}). Give {_KINDS}.") from None
    if not area.area:
        raise GeosphError("The mask is empty: it has no polygon with any area. Give one that has.")
    west, south, east, north = area.bounds
    if max(-south, north) > 90.001 or max(-west, east) > 540:
        raise GeosphError("The mask's corners are no longitudes and latitudes. Convert it, as with to_crs(4326).")
    shapely.prepare(area)

    def inside(lat: Array, lon: Array) -> Array:
        return np.any(
            [shapely.intersects_xy(area, (lon + 180) % 360 - 180 + turn, lat) for turn in (-360, 0, 360)], axis=0
        )

    lon, lat = shapely.get_coordinates(shapely.segmentize(area, 1.0)).T
    return Mask(inside, bounding_box(lat.clip(-90, 90), lon))
