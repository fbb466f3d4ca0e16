"""Overlapping subsets of a network, each small enough to solve densely.

A patch holds the stations of one small area, its core, and a halo that thins with distance out to the
antipode. Near stations screen off far ones, so a patch tells nearly what the whole network would.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosph.core.compiling import compiled, inner
from geosph.core.lanes import LANES, if_less, lane_rows, load, minimum, store
from geosph.core.nodes import fibonacci_nodes
from geosph.core.sphere import Array, unit_vectors
from geosph.core.systems.neighbours import interleaved

_LEVELS = 16
# Among so many, a few hundred neighbours are found sooner by trying all than through a tree.
_FEW_POINTS = 4000
# A patch's area has six sides on average, and seldom more than this.
_SIDES = 10
# A point that stands for an area twice as wide may be 2 to this power times as far. One on the border of a patch counts
# as this share of the patch's radius away. Both give about the least error beside the exact posterior.
_WORTH = 0.6
_ON_BORDER = 0.02


def reach(points: Array) -> Array:
    """For each point, the size of the largest cell of an octree in which it is the first."""
    paths = interleaved(((points[:, ::-1] + 1.01) * 2**_LEVELS).astype(np.int64))
    # Sorted by their paths from the root, the points of any cell lie side by side.
    firsts = np.argsort(paths)
    paths = paths[firsts]
    sizes = np.full(len(points), 2.0 ** -(_LEVELS + 1))
    for level in range(_LEVELS, 0, -1):
        starts = np.flatnonzero(np.concatenate([[True], paths[1:] != paths[:-1]]))
        firsts = np.minimum.reduceat(firsts, starts)
        paths = paths[starts] >> 3
        sizes[firsts] = 2.0**-level
    return sizes


def split(points: Array, size: int, *, fewest: bool = False) -> list[Array]:
    """Indices in compact groups of at most `size`, by cuts across the widest direction, all groups at once.

    Each cut halves its group, unless the groups are to be the `fewest` that will do.
    """
    places = np.arange(len(points))
    order = places
    starts = np.array([0, len(points)])
    ranks = np.array([np.unique(axis, return_inverse=True)[1] for axis in points.T])  # integers sort faster
    while (large := (counts := np.diff(starts)) > size).any():
        in_order = points.take(order, axis=0)
        group = np.repeat(np.arange(len(counts)), counts)
        widest = (np.maximum.reduceat(in_order, starts[:-1]) - np.minimum.reduceat(in_order, starts[:-1])).argmax(
            axis=1
        )
        # Along each large group's widest axis, with ties and small groups left as they are; then group by group.
        along = np.sort(ranks[widest[group], order] * large[group] * len(points) + places) % len(points)
        order = order[along[np.argsort(group[along].astype(np.min_scalar_type(len(counts))), kind="stable")]]
        parts = -(-counts // size) if fewest else 2
        starts = np.union1d(starts, (starts[:-1] - (-counts * (parts // 2) // parts))[large])
    return [order[start:end] for start, end in pairwise(starts.tolist()) if end > start][::-1]


@inner
def _squared_distances(points: Array, centre: Array) -> Any:
    dx = load(points, 0) - centre[0]
    dy = load(points, 1) - centre[1]
    dz = load(points, 2) - centre[2]
    return dx * dx + dy * dy + dz * dz


@compiled
def _find_nearest(owner: Array, points: Array, centres: Array, apart: Array, work: Array) -> None:
    """Of the centres, to each point. `apart` holds the squared distances between the centres.

    A point's nearest is likely to be that of the point before, and no centre twice as far from that one can beat it.
    """
    guess = 0
    for start in range(0, len(points), LANES):
        run = points[start : start + LANES]
        for lane in range(len(run)):
            for axis in range(3):
                work[axis, lane] = run[lane, axis]
        store(work, 3, _squared_distances(work, centres[guess]))
        limit = 1e-12
        for lane in range(len(run)):
            limit = max(limit, 4.001 * work[3, lane])
        store(work, 3, np.inf)
        store(work, 4, 0.0)
        least = load(work, 3)
        nearest = load(work, 4)
        from_guess = apart[guess]
        for c in range(len(centres)):
            if from_guess[c] <= limit:
                square = _squared_distances(work, centres[c])
                least, nearest = minimum(square, least), if_less(square, least, c, nearest)
        store(work, 3, nearest)
        for lane in range(len(run)):
            owner[start + lane] = guess = int(work[3, lane])


@cache
def _even_points(count: int) -> Array:
    return unit_vectors(*fibonacci_nodes(count))


@dataclass(frozen=True)
class Patch:
    stations: Array  # the core first
    core: int


class Patches:
    """The sphere divided among patches. `background` evenly spread points keep empty areas divided too."""

    def __init__(self, points: Array, core: int, halo: int, background: int = 0) -> None:
        seeds = np.r_[points, _even_points(background)] if background else points
        if len(points) > 2 * (core + halo):
            groups = split(seeds, core)
        else:
            groups = [np.arange(len(seeds))]
        counts = np.array([len(group) for group in groups])
        grouped = seeds[np.concatenate(groups)]
        starts = np.cumsum(counts) - counts
        centres = np.add.reduceat(grouped, starts) / counts[:, None]
        radii = np.maximum.reduceat(np.linalg.norm(grouped - np.repeat(centres, counts, axis=0), axis=1), starts)
        self._centres = centres
        cores = self.divide(points)
        halos = _halos(points, cores, centres, radii, halo) if len(cores) > 1 else [np.empty(0, int)]
        self._patches = [Patch(np.concatenate(pair), len(pair[0])) for pair in zip(cores, halos, strict=True)]

    def __len__(self) -> int:
        return len(self._patches)

    def __getitem__(self, i: int) -> Patch:
        return self._patches[i]

    def __iter__(self) -> Iterator[Patch]:
        return (patch for patch in self._patches if patch.core)

    def divide(self, points: Array) -> list[Array]:
        """For each patch, the indices of the points that lie in its area."""
        count = len(self._centres)
        owner = np.empty(len(points), np.int64)
        if count <= 1024:
            apart = cdist(self._centres, self._centres, "sqeuclidean")
            _find_nearest(owner, np.array(points, order="C", copy=None), self._centres, apart, lane_rows(5))
        else:
            owner[:] = KDTree(self._centres).query(points)[1]
        order = np.argsort(owner.astype(np.min_scalar_type(count)), kind="stable")
        sizes = np.bincount(owner, None, count)
        return [order[end - size : end] for size, end in zip(sizes.tolist(), sizes.cumsum().tolist(), strict=True)]


def _nearest(points: Array, centres: Array, count: int) -> Array:
    """For each centre, so many of the points, in any order."""
    if len(points) <= _FEW_POINTS:
        return np.argpartition(cdist(centres, points), count - 1, axis=1)[:, :count]
    return KDTree(points, leafsize=64, balanced_tree=False).query(centres, np.arange(1, count + 1))[1]


def _borders(centres: Array) -> Array:
    """(patch, side, 4): the planes that part each patch from the nearest others, as an outward normal and an offset."""
    neighbours = KDTree(centres).query(centres, np.arange(2, min(_SIDES + 1, len(centres)) + 1))[1]
    others = centres[neighbours]
    normals = others - centres[:, None]
    normals /= np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), 1e-300)
    offsets = (normals * (others + centres[:, None])).sum(axis=-1, keepdims=True) / 2
    return np.concatenate([normals, offsets], axis=-1)


@compiled
def _fill_distances(distances: Array, points: Array, homes: Array, centre: Array, borders: Array) -> None:
    """Of `points` from the area around a centre: how far they lie beyond its `borders`, or beyond that with their own.

    `homes` are the centres of their own patches. Both are (axis, point). A point of this patch gets infinity.
    """
    for i in range(len(distances)):
        beyond = 0.0
        square = 0.0
        for axis in range(3):
            step = homes[axis, i] - centre[axis]
            beyond += step * (points[axis, i] - (homes[axis, i] + centre[axis]) / 2)
            square += step * step
        distances[i] = beyond / np.sqrt(square) if square > 0 else np.inf
    x = points[0]
    y = points[1]
    z = points[2]
    for side in range(len(borders)):
        along_x = borders[side, 0]
        along_y = borders[side, 1]
        along_z = borders[side, 2]
        offset = borders[side, 3]
        for i in range(len(distances)):
            beyond = along_x * x[i] + along_y * y[i] + along_z * z[i] - offset
            distances[i] = beyond if beyond > distances[i] else distances[i]


def _halos(points: Array, cores: list[Array], centres: Array, radii: Array, count: int) -> Iterator[Array]:
    """For each patch, the other points that say most about its area: those nearest to it, for the area they stand for.

    Where the network thins out, that area reaches far beyond the core's stations.
    """
    sizes = reach(points)
    homes = np.empty_like(points)
    homes[np.concatenate(cores)] = np.repeat(centres, [len(core) for core in cores], axis=0)
    table = np.c_[points, homes, sizes**-_WORTH].T
    # Each patch tries all of the coarse points, and the nearest of the others.
    coarse, fine = np.split(np.argsort(-sizes, kind="stable"), [_FEW_POINTS])
    close = np.empty((len(cores), 0), int)
    if len(fine):
        close = fine[_nearest(points[fine], centres, min(len(fine), max(map(len, cores)) + 3 * count))]
    tried = np.r_[coarse, close[0]]
    columns = np.ascontiguousarray(table[:, tried])
    cost = np.empty(len(tried))
    for centre, radius, borders, near in zip(centres, radii, _borders(centres), close, strict=True):
        tried[len(coarse) :] = near
        columns[:, len(coarse) :] = table[:, near]
        _fill_distances(cost, columns[:3], columns[3:6], centre, borders)
        cost += _ON_BORDER * radius
        cost *= columns[6]
        best = np.argpartition(cost, count)[:count]
        yield tried[best[cost[best] < np.inf]]
