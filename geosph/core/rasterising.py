"""The exact area and centroid of the part of each cell of a lattice that a polygon covers, on the unit sphere.

With x the longitude and s the sine of the latitude, an area is ∬ ds dx. By Green's theorem that is a sum over the
polygon's edges, which are straight in longitude and latitude. Each edge is cut at the lattice's lines. A piece then
adds the strip under it to its own cell, and its whole width to every cell below that.
"""

from dataclasses import dataclass

import numpy as np

from geosph.core.sphere import Array

_SIMPSON = np.array([[0], [0.5], [1]]), np.array([1, 4, 1]) / 6


@dataclass(frozen=True)
class Lattices:
    """One for each polygon, in degrees. `corner`, `step` and `shape` are (polygon, longitude or latitude)."""

    corner: Array
    step: Array
    shape: Array

    @classmethod
    def around(cls, bounds: Array, step: Array, origin: Array | None = None) -> "Lattices":
        """`bounds` are (west, south, east, north).

        With an `origin`, every line lies a whole number of steps from it.
        """
        low = bounds[:, :2]
        high = bounds[:, 2:]
        corner = low if origin is None else origin + np.floor((low - origin) / step) * step
        shape = np.maximum(np.ceil((high - corner) / step - 1e-9), 1).astype(np.int64)
        return cls(corner, (high - low) / shape if origin is None else step, shape)

    def __getitem__(self, which: slice) -> "Lattices":
        return Lattices(self.corner[which], self.step[which], self.shape[which])

    @property
    def sizes(self) -> Array:
        return self.shape.prod(axis=1)


def _counting(counts: Array) -> tuple[Array, Array]:
    """For counts (2, 1), the owners (0, 0, 1) and the numbers (0, 1, 0)."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def _pieces(start: Array, end: Array) -> tuple[Array, Array, Array]:
    """Edges in units of cells, cut at whole numbers: each piece's edge, and its two ends."""
    edges = [np.arange(len(start))] * 2
    along = [np.zeros(len(start)), np.ones(len(start))]
    for one, other in zip(start.T, end.T, strict=True):
        first = np.floor(np.minimum(one, other)) + 1
        edge, number = _counting(np.maximum(np.ceil(np.maximum(one, other)) - first, 0).astype(np.int64))
        edges.append(edge)
        along.append((first[edge] + number - one[edge]) / (other - one)[edge])
    edge = np.concatenate(edges)
    position = np.concatenate(along)
    order = np.lexsort((position, edge))
    edge = edge[order]
    position = position[order]
    points = start[edge] + position[:, None] * (end - start)[edge]
    same = edge[1:] == edge[:-1]
    return edge[1:][same], points[:-1][same], points[1:][same]


def covered_cells(lattices: Lattices, start: Array, end: Array, owner: Array) -> tuple[Array, Array, Array, Array]:
    """For each cell that is at all covered: its polygon, and the latitude, longitude and area of what is covered.

    Edges run from `start` to `end`, as (longitude, latitude), with their `owner` on the left.
    """
    corner = lattices.corner
    step = lattices.step
    shape = lattices.shape
    edge, one, other = _pieces((start - corner[owner]) / step[owner], (end - corner[owner]) / step[owner])
    owner = owner[edge]
    column, row = np.clip(np.floor((one + other) / 2).astype(np.int64), 0, shape[owner] - 1).T
    # Within a column, cells are numbered from north to south.
    cell = (np.cumsum(lattices.sizes) - lattices.sizes)[owner] + (column + 1) * shape[owner, 1] - 1 - row

    def sine(polygon: Array, rows: Array) -> Array:
        return np.sin(np.radians(np.clip(corner[polygon, 1] + rows * step[polygon, 1], -90, 90)))

    polygon, number = _counting(lattices.sizes)
    columns, from_north = np.divmod(number, shape[polygon, 1])
    rows = shape[polygon, 1] - 1 - from_north
    bottom = sine(polygon, rows)
    height = sine(polygon, rows + 1) - bottom

    def in_cell(values: Array) -> Array:
        return np.bincount(cell, values, len(polygon))

    def above(values: Array) -> Array:
        before = np.cumsum(inside := in_cell(values)) - inside
        return before - before[np.arange(len(polygon)) - from_north]

    width = one[:, 0] - other[:, 0]
    nodes, weights = _SIMPSON
    across = one[:, 0] - nodes * width - column
    up = sine(owner, one[:, 1] + nodes * (other[:, 1] - one[:, 1])) - bottom[cell]
    covering = above(width)
    area = in_cell(width * (weights @ up)) + covering * height
    eastward = in_cell(width * (weights @ (across * up))) + above(width * across[1]) * height
    northward = in_cell(width * (weights @ up**2)) / 2 + covering * height**2 / 2

    kept = area > 1e-9 * np.minimum(height, np.bincount(polygon, area)[polygon]) + 1e-12 * height
    polygon = polygon[kept]
    area = area[kept]
    lon = corner[polygon, 0] + (columns[kept] + np.clip(eastward[kept] / area, 0, 1)) * step[polygon, 0]
    lat = np.degrees(np.arcsin(np.clip(bottom[kept] + np.clip(northward[kept] / area, 0, height[kept]), -1, 1)))
    return polygon, lat, lon, area * np.radians(step[polygon, 0])
