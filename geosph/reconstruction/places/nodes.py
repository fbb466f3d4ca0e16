"""The places at which a field is evaluated for its means over areas, and the share that each stands for.

Every part of every polygon gets a lattice of its own, and each covered cell counts by its exact area, at its centroid.
Where a mask or weights are gridded, that lattice is as fine as they are, and its cells are then merged.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr

from geosph.conventions.polygons import polygons_in
from geosph.core.rasterising import Lattices, covered_cells
from geosph.core.sphere import EARTH_RADIUS_KM, Array
from geosph.errors import GeosphError, listing, warn
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.places.cell_values import CellValues, as_field
from geosph.reconstruction.places.masks import Areas

# The areas share about so many nodes, and each gets at least so many. To resolve the field, all may get more.
_NODES = 40_000
_FEWEST_NODES = 9
_MOST_NODES = 250_000
# No lattice has more cells than the first, and about as many as the second are in memory at once.
_LARGEST_LATTICE = 2**22
_CELLS_AT_ONCE = 2**19
# Cells of a grid that is not in even rows of latitude and longitude are sampled this often each way.
_SAMPLES = 5
_PER_AREA = r"k?m(?:\^|\*\*)?-2|(?:/|per) ?(?:k?m(?:\^|\*\*)?[2²]|ha\b|sq)|ha-1|^(?:%|percent)$"


@dataclass(frozen=True)
class QuadratureNodes:
    """In the order of their `area`.

    `weight` is on the unit sphere, times any density. `sizes` are the areas' in km².
    """

    area: Array
    lat: Array
    lon: Array
    weight: Array
    sizes: Array


def density_of(given: Any) -> CellValues:
    """From amounts in each cell; or from values that are per area already, by their units or their name."""
    if not isinstance(field := as_field(given, "weights", "weights="), xr.DataArray):
        raise GeosphError(f"weights= must be a gridded DataArray or its file, not {given!r:.60}.")
    cells = CellValues.of(field, "weights=")
    quantity = Quantity.of(field)
    if (cells.values < 0).any() or np.isinf(cells.values).any():
        raise GeosphError("weights= has negative or infinite values. If they mark missing cells, make them NaN.")
    words = f"{quantity.name} {quantity.long_name}".casefold()
    is_density = bool(re.search(_PER_AREA, quantity.units or "") or re.search("dens|fraction", words))
    is_density = is_density or quantity.kind is Kind.FRACTION or field.dtype == bool
    return CellValues(cells.grid, np.nan_to_num(cells.values if is_density else cells.values / cells.areas()))


def _edges(polygons: Array) -> tuple[Array, Array, Array]:
    """Their starts and ends, with the polygon on the left, and the polygon of each."""
    rings, owner = shapely.get_rings(polygons, return_index=True)
    is_reversed = shapely.is_ccw(rings) != (np.diff(owner, prepend=-1) > 0)
    points, ring = shapely.get_coordinates(np.where(is_reversed, shapely.reverse(rings), rings), return_index=True)
    same = ring[1:] == ring[:-1]
    return points[:-1][same], points[1:][same], owner[ring[1:][same]]


def _node_steps(parts: Array, area: Array, count: int, finest_km: float) -> Array:
    """In degrees of longitude and of latitude, for each part."""
    bounds = shapely.bounds(parts)
    widest = np.cos(np.radians(np.clip(0, bounds[:, 1], bounds[:, 3])))
    sizes = np.bincount(area, shapely.area(parts) * widest, count)
    resolving = max(np.degrees(finest_km / EARTH_RADIUS_KM) / 2, np.sqrt(sizes.sum() / _MOST_NODES))
    steps = np.minimum(np.sqrt(sizes / max(_NODES / count, _FEWEST_NODES)), resolving)[area]
    # A long thin part needs no more nodes than a compact one.
    steps = np.maximum(steps, shapely.length(parts) / (4 * max(_NODES / count, 100)))
    return np.c_[steps / widest, steps]


def _lattices(bounds: Array, steps: Array, grids: list[CellValues]) -> Lattices:
    """With lines on those of the finest grid, if there is one."""
    least = (bounds[:, 2:] - bounds[:, :2]) / np.sqrt(_LARGEST_LATTICE)
    if not grids:
        return Lattices.around(bounds, np.maximum(steps, least))
    finest = min(grids, key=lambda cells: cells.spacing[1])
    is_aligned = finest.corner is not None and len(grids) == 1
    cuts = np.maximum(np.ceil(finest.spacing / steps), 1 if is_aligned else _SAMPLES)
    most = finest.spacing / least
    cuts = np.minimum(cuts, np.where(most < 1, 1 / np.ceil(1 / most), np.floor(most)))
    return Lattices.around(bounds, finest.spacing / cuts, finest.corner)


def _merged(part: Array, lat: Array, lon: Array, weight: Array, steps: Array) -> list[Array]:
    """Cells that lie within one step become one node, at their centre of weight."""
    columns, rows = (
        np.floor((own + 360) / step).astype(np.int64) for own, step in zip((lon, lat), steps[part].T, strict=True)
    )
    order = np.lexsort((rows, columns, part))
    starts = np.flatnonzero(np.diff(np.c_[part, columns, rows][order], axis=0, prepend=-1).any(axis=1))
    total = np.add.reduceat(weight[order], starts)
    return [part[order][starts], *(np.add.reduceat((own * weight)[order], starts) / total for own in (lat, lon)), total]


def nodes_of(areas: Areas, density: CellValues | None, finest_km: float) -> QuadratureNodes:
    """`finest_km` is the smallest scale that the field has."""
    each = [polygons_in(polygon) for polygon in areas.polygons]
    count = len(areas.polygons)
    parts = np.concatenate(each)
    area = np.repeat(np.arange(count), list(map(len, each)))
    parts, area = parts[shapely.area(parts) > 0], area[shapely.area(parts) > 0]
    if not len(parts):
        raise GeosphError("The mask is empty in that region. Give one that covers some area.")
    steps = _node_steps(parts, area, count, finest_km)
    grids = [own for own in (areas.cells, density) if own]
    lattices = _lattices(shapely.bounds(parts), steps, grids)

    found = []
    sizes, unweighted = np.zeros((2, count))
    for batch in np.split(
        np.arange(len(parts)), np.flatnonzero(np.diff(lattices.sizes.cumsum() // _CELLS_AT_ONCE)) + 1
    ):
        run = slice(batch[0], batch[-1] + 1)
        part, lat, lon, weight = covered_cells(lattices[run], *_edges(parts[run]))
        part = batch[part]
        weight = weight * areas.within(lat, lon, area[part]) if areas.within else weight
        sizes += np.bincount(area[part], weight, count)
        if density:
            there = density.at(lat, lon)
            unweighted += np.bincount(area[part], weight * np.isnan(there), count)
            weight = weight * np.nan_to_num(there)
        cells = [own[weight > 0] for own in (part, lat, lon, weight)]
        found.append(_merged(*cells, steps) if grids and len(cells[0]) else cells)  # type: ignore[call-arg]
    if (beyond := unweighted > 0.01 * sizes).any() and not areas.is_everywhere:
        which = "the area" if areas.labels is None else listing(areas.labels[beyond])
        warn(f"weights= does not cover all of {which}. What lies beyond its grid counts for nothing.")
    part, lat, lon, weight = map(np.concatenate, zip(*found, strict=True))
    return QuadratureNodes(area[part], lat, lon, weight, sizes * EARTH_RADIUS_KM**2)
