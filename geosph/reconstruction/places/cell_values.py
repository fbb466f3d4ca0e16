"""A gridded field that is constant within each of its cells, as a mask and a count of people are."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.caching import cached_property
from geosph.conventions.decoding import decoded_array
from geosph.conventions.extents import Box, bounding_box
from geosph.conventions.grids import Grid, field_named, find_grid
from geosph.core.sphere import Array, typical_spacing
from geosph.errors import GeosphError, listing
from geosph.observations.files.gridded import opened
from geosph.output.bounds import cell_bounds


def as_field(given: Any, name: str, what: str) -> Any:
    """A file or a Dataset as its field, and anything else as it is."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.exists(given)):
        given = opened(given)
    given = field_named(given, name, what) if isinstance(given, xr.Dataset) else given
    return decoded_array(given) if isinstance(given, xr.DataArray) else given


def _along(centres: Array, wanted: Array, role: str) -> Array:
    """The cell of each, or -1."""
    edges = np.sort(cell_bounds(np.unwrap(centres, period=360) if role == "lon" else centres, role), axis=1)
    order = edges[:, 0].argsort()
    wanted = (wanted - edges.min()) % 360 + edges.min() if role == "lon" else wanted
    cells = order[np.maximum(np.searchsorted(edges[order, 0], wanted, "right") - 1, 0)]
    return np.where((edges.min() <= wanted) & (wanted <= edges[cells, 1] + 1e-9), cells, -1)


@dataclass(frozen=True)
class CellValues:
    grid: Grid
    values: Array

    @classmethod
    def of(cls, field: xr.DataArray, what: str) -> "CellValues":
        grid = find_grid(field, what)
        field = field.squeeze([dim for dim in field.dims if dim not in grid.dims and field.sizes[dim] == 1])
        if further := [dim for dim in field.dims if dim not in grid.dims]:
            raise GeosphError(f"{what} also varies along {listing(further)}. Select one.")
        return cls(grid, field.transpose(*grid.dims).values.astype(float).ravel())

    def cells_at(self, lat: Array, lon: Array) -> Array:
        """-1 off the grid."""
        places = self.grid.places
        projection = self.grid.projection
        axes = self.grid.axes
        if places.regular:
            rows = _along(places.lat, lat, "lat")
            columns = _along(places.lon, lon, "lon")
        elif projection and axes and not projection.crs.is_geographic:
            pairs = zip(axes, projection.to_map(lat, lon), "yx", strict=True)
            rows, columns = (_along(projection.axis_values(axis), wanted, role) for axis, wanted, role in pairs)
        else:
            return self.grid.nearest(lat, lon)
        return np.where((rows < 0) | (columns < 0), -1, rows * places.shape[1] + columns)

    def at(self, lat: Array, lon: Array) -> Array:
        cells = self.cells_at(lat, lon)
        return np.where(cells < 0, np.nan, self.values[cells])

    @cached_property
    def spacing(self) -> Array:
        """In degrees of longitude and of latitude."""
        places = self.grid.places
        if places.regular:
            return np.array([np.abs(np.diff(axis)).mean() for axis in (np.unwrap(places.lon, period=360), places.lat)])
        points = places.points[np.isfinite(places.points).all(axis=1)]
        return np.full(2, np.degrees(typical_spacing(points)))

    @property
    def corner(self) -> Array | None:
        """Of a cell, as longitude and latitude, if the cells lie in even rows and columns of those."""
        places = self.grid.places
        if not places.regular or np.ptp(np.diff(places.lat)) > 1e-2 * self.spacing[1]:
            return None
        return np.array([places.lon[0], places.lat[0]]) - self.spacing / 2

    def extent(self) -> Box | None:
        """Of its cells, or None for most of the globe."""
        lat, lon = self.grid.places.flat()
        if not self.grid.places.regular:
            return bounding_box(lat[np.isfinite(lat)], lon[np.isfinite(lat)])
        lat = cell_bounds(self.grid.places.lat, "lat")
        lon = cell_bounds(np.unwrap(self.grid.places.lon, period=360), "lon")
        return lon.min(), min(lon.max(), lon.min() + 360), lat.min(), lat.max()

    def areas(self) -> Array:
        """On the unit sphere. Those of an unstructured grid are judged by the distance to the nearest cells."""
        places = self.grid.places
        if places.regular:
            heights = np.ptp(np.sin(np.radians(cell_bounds(places.lat, "lat"))), axis=1)
            return np.outer(
                heights, np.radians(np.ptp(cell_bounds(np.unwrap(places.lon, period=360), "lon"), axis=1))
            ).ravel()
        if len(places.shape) == 2:
            points = places.points.reshape(*places.shape, 3)
            return np.linalg.norm(np.cross(np.gradient(points, axis=0), np.gradient(points, axis=1)), axis=-1).ravel()
        placed = np.isfinite(places.points).all(axis=1)
        areas = np.full(places.size, np.nan)
        areas[placed] = KDTree(places.points[placed]).query(places.points[placed], k=[2, 3, 4])[0].mean(axis=1) ** 2
        return areas
