"""The nearest neighbours of points: among all others, or among those before them in an order from coarse to fine.

The order and the neighbours depend only on the points that are there. A slice is therefore treated the same alone as
in any series.
"""

from typing import Any

import numpy as np

from geosph.core.compiling import compiled, inner
from geosph.core.lanes import LANES, any_less, if_less, lane_rows, load, maximum, minimum, store, with_last_bits
from geosph.core.sphere import Array

_BITS = 21
_LEAF = 16
# Each number up to 2047, with two zeros after each of its bits.
_SPREAD = np.sum([(np.arange(2048) >> bit & 1) << 3 * bit for bit in range(11)], axis=0)
# Squared distances lie between these. A smaller number would be subnormal, which a processor may take for zero.
_NEAR = 1e-300
_FAR = 8.0
# Rows of the points as the search takes them, after their three coordinates; and columns of a box, after two corners.
_RANK = 3
_LOWEST_RANK = 6
_FIRST = 7


def interleaved(cells: Array) -> Array:
    """The bits of three integers by turns, as a Morton code. Sorted by it, each cell of an octree lies in one piece."""
    spread = _SPREAD[cells & 2047] | _SPREAD[cells >> 11] << 33
    return spread[:, 0] | spread[:, 1] << 1 | spread[:, 2] << 2


def _morton_codes(points: Array) -> Array:
    return interleaved(((points + 1.013) * (2**_BITS / 2.03)).astype(np.int64))


def _ranks(codes: Array) -> Array:
    """First the points that open the largest cells, and among equals a scrambled order."""
    opened = np.frexp((codes ^ np.r_[-1, codes[:-1]]).astype(np.uint64).astype(float))[1].astype(np.int64)
    opened = opened[np.searchsorted(codes, codes)]  # both components of a wind stand side by side
    scrambled = (codes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(24)).astype(np.int64)
    ranks = np.empty(len(codes), np.int32)
    ranks[np.argsort((-opened << 40) + scrambled, kind="stable")] = np.arange(len(codes))
    return ranks


def coarse_to_fine(points: Array) -> Array:
    """An order in which the first so many are spread over all."""
    codes = _morton_codes(points)
    order = np.argsort(codes, kind="stable")
    return order[np.argsort(_ranks(codes[order]))]


def _boxes(rows: Array) -> Array:
    """A binary heap over runs of points: each node's low corner, negated high corner, lowest rank and first point."""
    firsts = np.arange(0, rows.shape[1], _LEAF)
    leaves = 1 << (len(firsts) - 1).bit_length()
    boxes = np.full((2 * leaves, 8), np.inf)
    of_leaves = boxes[leaves : leaves + len(firsts)]
    of_leaves[:, [0, 1, 2, _LOWEST_RANK]] = np.minimum.reduceat(rows, firsts, axis=1).T
    of_leaves[:, 3:6] = -np.maximum.reduceat(rows[:3], firsts, axis=1).T
    of_leaves[:, _FIRST] = firsts
    while leaves > 1:
        np.minimum(boxes[leaves : 2 * leaves : 2], boxes[leaves + 1 : 2 * leaves : 2], out=boxes[leaves // 2 : leaves])
        leaves //= 2
    return boxes


@inner
def _outside(place: Any, box: Array, axis: int) -> Any:
    gap = maximum(maximum(box[axis] - place, place + box[3 + axis]), 0.0)
    return gap * gap


@inner
def _insert(best: Array, key: Any) -> None:
    """Into the sorted list of each lane, whose last entry drops out."""
    k = len(best) - 1
    held = load(best, k)
    while k:
        before = load(best, k - 1)
        store(best, k, minimum(held, maximum(before, key)))
        if not any_less(key, before):
            return
        held = before
        k = k - 1
    store(best, 0, minimum(held, key))


@compiled
def _search(rows: Array, boxes: Array, wanted: Array, seeking: Array, found: Array, stack: Array) -> None:
    """Each lane seeks for one point, from its own leaf upward. A box that can serve no lane is passed over.

    `found` holds squared distances with the points' numbers in their last bits, so that one sorted list has both.
    """
    leaves = len(boxes) // 2
    for group in range(len(found)):
        best = found[group]
        last = found.shape[1] - 1
        middle = wanted[group * LANES + LANES // 2]
        x = load(seeking, (0, group * LANES))
        y = load(seeking, (1, group * LANES))
        z = load(seeking, (2, group * LANES))
        before = load(seeking, (_RANK, group * LANES))
        node = leaves + middle // _LEAF
        depth = 0
        while node >> depth > 1:
            depth += 1
        for level in range(depth):
            stack[level] = (node >> (depth - 1 - level)) ^ 1
        stack[depth] = node
        top = depth + 1
        while top:
            top -= 1
            node = stack[top]
            box = boxes[node]
            square = _outside(x, box, 0) + _outside(y, box, 1) + _outside(z, box, 2)
            if not any_less(if_less(box[_LOWEST_RANK], before, square, _FAR), load(best, last)):
                continue
            if node < leaves:
                after = box[_FIRST] > middle  # the half that is nearer in order goes on top
                stack[top] = 2 * node + after
                stack[top + 1] = 2 * node + 1 - after
                top = top + 2
                continue
            first = (node - leaves) * _LEAF
            for j in range(first, first + _LEAF if first + _LEAF < rows.shape[1] else rows.shape[1]):
                dx = rows[0, j] - x
                dy = rows[1, j] - y
                dz = rows[2, j] - z
                square = if_less(rows[_RANK, j], before, maximum(dx * dx + dy * dy + dz * dz, _NEAR), _FAR)
                key = with_last_bits(square, leaves * _LEAF - 1, j)
                if any_less(key, load(best, last)):
                    _insert(best, key)


class _MortonTree:
    """Of points in the order of their Morton codes."""

    def __init__(self, points: Array, ranks: Array) -> None:
        self._rows = np.empty((4, len(points)))
        self._rows[:3] = points.T
        self._rows[_RANK] = ranks
        self._boxes = _boxes(self._rows)

    def nearest(self, wanted: Array, count: int, *, earlier: bool) -> Array:
        """(wanted, neighbour), nearest first, and -1 where there are no more. Sorted `wanted` are found soonest."""
        in_whole_lanes = np.concatenate([wanted, wanted[-1:].repeat(-len(wanted) % LANES)])
        seeking = self._rows.take(in_whole_lanes, axis=1)
        found = lane_rows(len(in_whole_lanes) // LANES, count)
        if not earlier:
            seeking[_RANK] = np.inf
        found.fill(_FAR)
        _search(self._rows, self._boxes, in_whole_lanes, seeking, found, np.empty(128, np.int64))
        numbers = (found.view(np.int64) & (len(self._boxes) // 2 * _LEAF - 1)).astype(np.int32)
        numbers[found >= _FAR] = -1
        return numbers.swapaxes(1, 2).reshape(-1, count)[: len(wanted)]


def earlier_neighbours(points: Array, which: Array, count: int) -> Array:
    """For some of the points, as (point, neighbour): nearest first, with -1 where a point has fewer."""
    codes = _morton_codes(points)
    order = np.argsort(codes, kind="stable").astype(np.int32)
    ranks = _ranks(codes[order])
    neighbours = np.empty((len(points), count), np.int32)
    is_wanted = np.zeros(len(points), bool)
    is_wanted[which] = True
    # The later two thirds at a time, so that an early point need not look through all the later ones.
    while len(order):
        early = ranks < (len(order) // 3 if len(order) > 200 else 0)
        wanted = np.flatnonzero(~early & is_wanted[order])
        found = _MortonTree(points[order], ranks).nearest(wanted, count, earlier=True)
        neighbours[order[wanted]] = np.append(order, np.int32(-1)).take(found)
        order = order[early]
        ranks = ranks[early]
    return neighbours[which]


class Neighbourhood:
    """The nearest among all of the points."""

    def __init__(self, points: Array) -> None:
        self._order = np.argsort(_morton_codes(points))
        self._tree = _MortonTree(points[self._order], np.zeros(len(points)))
        self._place = np.empty(len(points), int)
        self._place[self._order] = np.arange(len(points))

    def nearest(self, which: Array, count: int) -> Array:
        """For some of the points, that many of the nearest, in order and so starting with their own place."""
        wanted, back = np.unique(self._place[which], return_inverse=True)
        return self._order[self._tree.nearest(wanted, min(count, len(self._order)), earlier=False)[back]]
