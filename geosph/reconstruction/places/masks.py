"""`mask=`: the land, the sea, a boolean field or polygons; or several areas, each with its label."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from geosph.bundled import is_land
from geosph.conventions.extents import Box, bounding_box
from geosph.conventions.grids import find_grid, has_grid
from geosph.conventions.polygons import box_polygon
from geosph.core.sphere import Array, wrap_longitude
from geosph.errors import GeosphError, warn
from geosph.reconstruction.places.cell_values import CellValues, as_field
from geosph.reconstruction.places.features import FeatureTable, has_polygons, is_polygon_file

_KINDS = "'land', 'sea', a boolean DataArray, or a polygon with __geo_interface__"
_TILE_CELLS = 64


@dataclass(frozen=True)
class Mask:
    """`inside` takes latitudes and longitudes to booleans. `box` holds all of them, or is None for the globe.

    It may be made from a `polygon`, or from `cells`.
    """

    inside: Callable[[Array, Array], Array]
    box: Box | None = None
    polygon: Any = None
    cells: CellValues | None = None


@dataclass(frozen=True)
class Areas:
    """Each is a polygon in longitude and latitude, less what `within` rules out.

    `within` takes places, and the number of the area of each, to booleans. It may go by the `cells` of a grid.
    """

    polygons: Array
    labels: Array | None = None
    within: Callable[[Array, Array, Array], Array] | None = None
    cells: CellValues | None = None
    is_everywhere: bool = False

    @classmethod
    def of_one(cls, mask: Mask | None) -> "Areas":
        if mask is None or mask.polygon is not None:
            return cls(np.array([box_polygon(None) if mask is None else mask.polygon], object))
        around = _tiles_around(mask.cells) if mask.cells and mask.cells.corner is not None else box_polygon(mask.box)
        return cls(np.array([around], object), None, lambda lat, lon, _: mask.inside(lat, lon), mask.cells)


def _tiles_around(cells: CellValues) -> Any:
    """The squares of a regular grid that hold a marked cell. However fine it is, each is sampled cell by cell."""
    size = _TILE_CELLS * cells.spacing
    lat, lon = (angles[cells.values == 1] for angles in cells.grid.places.flat())
    origin = np.array([cells.grid.places.lon.min(), cells.grid.places.lat.min()]) - cells.spacing / 2
    corners = origin + size * np.unique((np.c_[lon, lat] - origin) // size, axis=0)
    ends = np.minimum(corners + size, [origin[0] + 360, 90])
    boxes = [
        box_polygon((west, east, max(south, -90), north))
        for (west, south), (east, north) in zip(corners.tolist(), ends.tolist(), strict=True)
    ]
    return shapely.GeometryCollection(boxes)


def named_masks(given: Any) -> dict[Any, Any] | None:
    """The several masks of a dict, or of a DataArray with one dimension more than its grid. None for a single one."""
    if isinstance(given, Mapping) and "type" not in given and not isinstance(given, xr.Dataset):
        if not given:
            raise GeosphError("The dict of masks is empty. Give at least one, or leave it out.")
        return dict(given)
    if isinstance(given, xr.DataArray) and has_grid(given):
        further = [dim for dim in given.dims if dim not in find_grid(given, "The mask").dims and given.sizes[dim] > 1]
        if len(further) == 1:
            return {label: given.isel({further[0]: i}) for i, label in enumerate(given[further[0]].values.tolist())}
    return None


def labelled_areas(given: Any) -> Areas | None:
    """The features of a table or a file of polygons, or the regions of a field of numbers. None for any other mask."""
    if isinstance(given, FeatureTable | pd.DataFrame) or is_polygon_file(given):
        features = FeatureTable.of(given)
        if len(features.shapes) == 1 and is_polygon_file(given):
            return None
        return Areas(features.on_the_globe(), features.labels)
    field = None if has_polygons(given) else as_field(given, "mask", "The mask")
    if not isinstance(field, xr.DataArray) or named_masks(field):
        return None
    cells = CellValues.of(field, "The mask")
    numbers = np.unique(cells.values[np.isfinite(cells.values)])
    if (numbers % 1).any():
        return None
    if not set(numbers) <= {0, 1}:
        return _numbered(cells, numbers.astype(int), field.attrs)
    if 0 in numbers and np.isnan(cells.values).any():
        if "flag_values" in field.attrs or field.attrs.get("standard_name") == "region":
            return _numbered(cells, numbers.astype(int), field.attrs)
        warn(
            "The mask holds 0, 1 and NaN, and 0 was taken for outside. If it numbers two regions, give it the "
            "standard_name 'region'. If not, pass mask == 1."
        )
    return None


def _box_of(cells: CellValues, lat: Array, lon: Array) -> Box | None:
    """Around some of its cells."""
    reach = 0.5 if cells.grid.places.regular else 3 / np.cos(np.radians(min(np.abs(lat).max(initial=0), 88)))
    return bounding_box(lat, lon, pad=cells.spacing.max() * reach)


def _numbered(cells: CellValues, numbers: Array, attrs: Mapping[Any, Any]) -> Areas:
    names = dict(zip(np.ravel(attrs.get("flag_values", ())), str(attrs.get("flag_meanings", "")).split(), strict=False))
    labels = np.array([names[number] for number in numbers], object) if set(numbers) <= set(names) else numbers
    lat, lon = cells.grid.places.flat()
    members = pd.Series(cells.values).groupby(cells.values).indices
    boxes = [box_polygon(_box_of(cells, lat[members[number]], lon[members[number]])) for number in numbers]
    return Areas(np.array(boxes, object), labels, lambda lat, lon, area: cells.at(lat, lon) == numbers[area], cells)


def as_mask(given: Any) -> Mask:
    """As one area."""
    if isinstance(given, str) and given in ("land", "sea"):
        return Mask(lambda lat, lon: is_land(lat, lon) == (given == "land"))
    if isinstance(given, FeatureTable) or has_polygons(given):
        return _of_polygon(FeatureTable.of(given).union())
    if not isinstance(field := as_field(given, "mask", "The mask"), xr.DataArray):
        raise GeosphError(f"A mask must be {_KINDS}, not {given!r:.60}.")
    cells = CellValues.of(field, "The mask")
    if not np.isin(np.nan_to_num(cells.values), (0, 1)).all():
        raise GeosphError(
            "The mask holds other values than true and false. Compare it with something, as in mask > 0.5."
        )
    lat, lon = (angles[cells.values == 1] for angles in cells.grid.places.flat())
    return Mask(lambda lat, lon: cells.at(lat, lon) == 1, _box_of(cells, lat, lon), cells=cells)


def _of_polygon(area: Any) -> Mask:
    shapely.prepare(area)
    return Mask(lambda lat, lon: shapely.intersects_xy(area, wrap_longitude(lon), lat), polygon=area)
