"""The weights that carry a gridded field to other places, as sparse matrices (place, cell)."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack
from scipy.spatial import Delaunay, KDTree, QhullError

from geosph.caching import cached_property
from geosph.core.nodes import fibonacci_nodes
from geosph.core.sphere import Array, tangent_axes, unit_vectors


def eastward_order(lon: Array) -> tuple[Array, Array, bool]:
    """Distinct longitudes ascending from their widest gap on, their indices, and whether they go round the globe."""
    around, index = np.unique(lon % 360, return_index=True)
    gaps = np.diff(around, append=around[0] + 360)
    start = gaps.argmax() + 1
    closed = len(gaps) > 2 and gaps.max() < 1.5 * np.median(gaps)
    return np.r_[around[start:], around[:start] + 360], np.roll(index, -start), bool(closed)


def apply_weights(weights: csr_array, cells: Array) -> Array:
    """(..., cell) to (..., place). Weighting by validity keeps a blank cell from blanking its neighbours too."""
    columns = cells.reshape(-1, cells.shape[-1]).T
    if (valid := np.isfinite(columns)).all():
        values = weights @ columns
        share = weights.sum(axis=1)[:, None]
    else:
        values = weights @ np.where(valid, columns, 0)
        share = weights @ valid.astype(float)
    values = np.where(share >= 0.5, values, np.nan) / np.maximum(share, 0.5)
    return values.T.reshape(*cells.shape[:-1], -1)


def _margin(axis: Array) -> float:
    """A grid covers its outer cells to their edges."""
    return 0.501 * np.abs(np.diff(axis)).max(initial=0) + 1e-9


def _bracket(axis: Array, wanted: Array) -> tuple[Array, Array]:
    """The two neighbours on an ascending axis, and their shares, each as (place, 2)."""
    position = np.interp(wanted, axis, np.arange(len(axis)))
    below = np.minimum(position.astype(int), max(len(axis) - 2, 0))
    return np.c_[below, np.minimum(below + 1, len(axis) - 1)], np.c_[1 + below - position, position - below]


def _bilinear(cells: Array, y: Array, x: Array, at_y: Array, at_x: Array, margins: tuple[float, float]) -> csr_array:
    """`cells` numbers the cells at the crossings of two ascending axes. A place outside them gets no weights."""
    covered = (y[0] - margins[0] <= at_y) & (at_y <= y[-1] + margins[0])
    covered &= (x[0] - margins[1] <= at_x) & (at_x <= x[-1] + margins[1])
    rows, up = _bracket(y, np.where(covered, at_y, 0))
    columns, right = _bracket(x, np.where(covered, at_x, 0))
    shares = up[:, :, None] * right[:, None] * covered[:, None, None]
    return _matrix(shares.reshape(-1, 4), cells[rows[:, :, None], columns[:, None]].reshape(-1, 4), cells.max() + 1)


def _matrix(shares: Array, cells: Array, count: int) -> csr_array:
    starts = np.arange(0, shares.size + 1, shares.shape[1])
    return csr_array((shares.ravel(), cells.ravel(), starts), shape=(len(shares), count))


def on_map_axes(y: Array, x: Array, at_y: Array, at_x: Array) -> csr_array:
    """Bilinear, in the plane of a projection."""
    rows = np.argsort(y)
    columns = np.argsort(x)
    y = y[rows]
    x = x[columns]
    return _bilinear(rows[:, None] * len(x) + columns, y, x, at_y, at_x, (_margin(y), _margin(x)))


def on_lat_lon(lat: Array, lon: Array, at_lat: Array, at_lon: Array) -> csr_array:
    """Bilinear. A global grid closes at ±180°, and at each pole through the mean of its last ring."""
    around, columns, closed = eastward_order(lon)
    rows = np.argsort(lat)
    count = len(lat) * len(lon)
    lat = lat[rows]
    cells = rows[:, None] * len(lon) + columns
    margins = (_margin(lat), _margin(around))
    extended = [eye_array(count, format="csr")]
    if closed:
        for end, pole in ((0, -90), (-1, 90)):
            if 0 < abs(lat[end] - pole) <= 2 * margins[0]:
                ring = cells[end][None]
                place = len(lat) * -end
                lat = np.insert(lat, place, pole)
                cells = np.insert(cells, place, count + len(extended) - 1, axis=0)
                extended.append(_matrix(np.full(ring.shape, 1 / ring.size), ring, count))
        around = np.r_[around, around[0] + 360]
        cells = np.c_[cells, cells[:, 0]]
        margins = (margins[0], 1e-9)
    start = around[0] - margins[1]
    weights = _bilinear(cells, lat, around, at_lat, (at_lon - start) % 360 + start, margins)
    weights.resize((len(at_lat), count + len(extended) - 1))
    return weights @ vstack(extended, format="csr")


class Mesh:
    """Any cells, as unit vectors. Its tree and its triangles are costly, so ask `mesh_of` for one."""

    def __init__(self, cells: Array) -> None:
        self._cells = cells
        self._tree = KDTree(cells)

    def nearest(self, places: Array, spans: Array) -> tuple[Array, Array, Array]:
        """For each place: the cell, its distance, and whether that is within the cell's span or its near neighbours."""
        distance, nearest = self._tree.query(places)
        distinct, which = np.unique(nearest, return_inverse=True)
        to_neighbours = self._tree.query(self._cells[distinct], k=[min(5, len(self._cells))])[0][:, 0]
        reach = np.maximum(to_neighbours, spans[distinct])
        return nearest, distance, distance <= np.maximum(reach[which], 1e-7)

    @cached_property
    def _pole(self) -> Array:
        """Of a stereographic projection, which keeps circles, and so Delaunay triangles. It is an empty place."""
        opposite = -self._cells[(self._cells @ self._cells.mean(axis=0)).argmax()]
        if self._tree.query(opposite)[0] > 1e-3:
            return opposite
        candidates = unit_vectors(*fibonacci_nodes(1000))
        return candidates[self._tree.query(candidates)[0].argmax()]

    def _projected(self, points: Array) -> Array:
        return points @ np.array(tangent_axes(self._pole)).T / np.maximum(1 - points @ self._pole, 1e-9)[:, None]

    @cached_property
    def _triangles(self) -> Delaunay | None:
        try:
            return Delaunay(self._projected(self._cells))
        except (QhullError, ValueError):  # too few cells, or all on a line
            return None

    def weights(self, places: Array, spans: Array) -> csr_array:
        """Linear on its Delaunay triangles. Beside them, a place takes the nearest cell."""
        nearest, distance, covered = self.nearest(places, spans)
        corners = np.repeat(nearest[:, None], 3, axis=1)
        shares = np.tile([1.0, 0, 0], (len(places), 1))
        if self._triangles is None:
            return _matrix(shares * (distance <= 1e-7)[:, None], corners, len(self._cells))
        found = self._triangles.find_simplex(self._projected(places))
        inside = np.flatnonzero((found >= 0) & (distance > 1e-7))
        corners[inside] = self._triangles.simplices[found[inside]]
        vertices = self._cells[corners[inside]].swapaxes(1, 2)
        solved = (np.linalg.pinv(vertices) @ places[inside, :, None])[..., 0].clip(0)
        shares[inside] = solved / solved.sum(axis=1, keepdims=True)
        return _matrix(shares * covered[:, None], corners, len(self._cells))


def mesh_of(cells: Array) -> Mesh:
    """The last few are kept, since a fit asks for its background's in every call."""
    return _mesh(np.ascontiguousarray(cells, float).tobytes())


@lru_cache(maxsize=2)
def _mesh(cells: bytes) -> Mesh:
    return Mesh(np.frombuffer(cells).reshape(-1, 3))
