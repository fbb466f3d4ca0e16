"""For each point, its nearest among those that come before it in an order from coarse to fine.

The order and the neighbours depend only on the points that are there. A slice is therefore treated the same alone as
in any series.
"""

import numpy as np

from geosph.core.compiling import compiled
from geosph.core.sphere import Array

_BITS, _LEAF = 21, 16
# Each number up to 2047, with two zeros after each of its bits.
_SPREAD = np.sum([(np.arange(2048) >> bit & 1) << 3 * bit for bit in range(11)], axis=0)
_FAR = int(np.float64(8).view(np.int64))


def _morton_codes(points: Array) -> Array:
    """Sorted by these, the points of each cell of an octree lie together."""
    cells = ((points + 1.013) * (2**_BITS / 2.03)).astype(np.int64)
    spread = _SPREAD[cells & 2047] | _SPREAD[cells >> 11] << 33
    return spread[:, 0] | spread[:, 1] << 1 | spread[:, 2] << 2


def _ranks(codes: Array) -> Array:
    """First the points that open the largest cells, and among equals a scrambled order."""
    opened = np.frexp((codes ^ np.r_[-1, codes[:-1]]).astype(np.uint64).astype(float))[1].astype(np.int64)
    scrambled = (codes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(24)).astype(np.int64)
    ranks = np.empty(len(codes), np.int32)
    ranks[np.argsort((-opened << 40) + scrambled, kind="stable")] = np.arange(len(codes))
    return ranks


def coarse_to_fine(points: Array) -> Array:
    """An order in which the first so many are spread over all."""
    codes = _morton_codes(np.ascontiguousarray(points))
    order = np.argsort(codes, kind="stable")
    return order[np.argsort(_ranks(codes[order]))]


@compiled
def _fill_boxes(boxes: Array, points: Array, ranks: Array) -> None:
    """A binary heap over runs of sorted points: each node's two corners, lowest rank and first point."""
    leaves = len(boxes) // 2
    for i in range(len(points)):
        box = boxes[leaves + i // _LEAF]
        for axis in range(3):
            box[axis], box[3 + axis] = min(box[axis], points[i, axis]), max(box[3 + axis], points[i, axis])
        box[6], box[7] = min(box[6], ranks[i]), min(box[7], i)
    for node in range(leaves - 1, 0, -1):
        for k in range(8):
            left, right = boxes[2 * node, k], boxes[2 * node + 1, k]
            boxes[node, k] = max(left, right) if 3 <= k < 6 else min(left, right)


@compiled
def _search(axes: Array, ranks: Array, boxes: Array, wanted: Array, count: int) -> Array:
    """From each wanted point's own leaf upward, passing over every box that is too far or holds only later points."""
    leaves, found = len(boxes) // 2, np.empty((len(wanted), count), np.int32)
    # A key is a squared distance with the point's number in its last bits, so that one sorted row holds both.
    best, before, stack = np.empty(count + 1, np.int64), np.empty(count + 1, np.int64), np.empty(128, np.int64)
    squares, numbers = np.empty(_LEAF), len(boxes) // 2 * _LEAF - 1
    keys, worst = squares.view(np.int64), best.view(np.float64)[count:]
    xs, ys, zs = axes[0], axes[1], axes[2]
    for row, i in enumerate(wanted):
        x, y, z, rank = xs[i], ys[i], zs[i], ranks[i]
        best[0], best[1:] = 0, _FAR
        node, depth = leaves + i // _LEAF, 0
        while node >> depth > 1:
            depth += 1
        for level in range(depth):
            stack[level] = (node >> (depth - 1 - level)) ^ 1
        stack[depth], top = node, depth + 1
        while top:
            top -= 1
            node = stack[top]
            if boxes[node, 6] >= rank:
                continue
            dx = max(boxes[node, 0] - x, x - boxes[node, 3], 0.0)
            dy = max(boxes[node, 1] - y, y - boxes[node, 4], 0.0)
            dz = max(boxes[node, 2] - z, z - boxes[node, 5], 0.0)
            if dx * dx + dy * dy + dz * dz >= worst[0]:
                continue
            if node < leaves:
                after = boxes[node, 7] > i  # the half that is nearer in order goes on top
                stack[top], stack[top + 1], top = 2 * node + after, 2 * node + 1 - after, top + 2
                continue
            first = (node - leaves) * _LEAF
            size = min(_LEAF, len(ranks) - first)
            leaf_x, leaf_y, leaf_z, leaf_ranks = xs[first:], ys[first:], zs[first:], ranks[first:]
            for j in range(size):
                square = (leaf_x[j] - x) ** 2 + (leaf_y[j] - y) ** 2 + (leaf_z[j] - z) ** 2
                squares[j] = square if leaf_ranks[j] < rank else 16.0
            for j in range(size):
                key = keys[j] & ~numbers | first + j
                if key < best[count]:  # an insertion with no branch, which runs as vector instructions
                    for k in range(count):
                        before[k] = best[k]
                    for k in range(count):
                        best[k + 1] = min(best[k + 1], max(before[k], key))
        for k in range(count):
            found[row, k] = best[k + 1] & numbers if best[k + 1] < _FAR else -1
    return found


def earlier_neighbours(points: Array, count: int) -> Array:
    """(point, neighbour), nearest first, with -1 where a point has fewer."""
    codes = _morton_codes(np.ascontiguousarray(points))
    order = np.argsort(codes, kind="stable").astype(np.int32)
    ranks, neighbours = _ranks(codes[order]), np.empty((len(points), count), np.int32)
    # The later two thirds at a time, so that an early point need not look through all the later ones.
    while len(order):
        early = ranks < (len(order) // 3 if len(order) > 200 else 0)
        leaves, in_order = 1 << ((len(order) - 1) // _LEAF).bit_length(), points[order]
        boxes = np.full((2 * leaves, 8), np.inf)
        boxes[:, 3:6] = -np.inf
        _fill_boxes(boxes, in_order, ranks)
        found = _search(in_order.T.copy(), ranks, boxes, np.flatnonzero(~early), count)
        neighbours[order[~early]] = np.append(order, np.int32(-1))[found]
        order, ranks = order[early], ranks[early]
    return neighbours


@compiled
def _try_all(coordinates: Array, which: Array, found: Array) -> None:
    (xs, ys, zs), count = (coordinates[0], coordinates[1], coordinates[2]), found.shape[1]
    squares, best = np.empty(len(xs)), np.empty(count)
    for i in range(len(which)):
        x, y, z = xs[which[i]], ys[which[i]], zs[which[i]]
        for j in range(len(xs)):
            squares[j] = (xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2
        best[:] = np.inf
        for step in range(len(xs)):  # from just before its own place in the list, where near ones often stand
            j = step + max(which[i] - count, 0)
            j -= len(xs) * (j >= len(xs))
            if squares[j] < best[-1]:
                place = count - 1
                while place and best[place - 1] > squares[j]:
                    best[place], found[i, place] = best[place - 1], found[i, place - 1]
                    place -= 1
                best[place], found[i, place] = squares[j], j


def nearest_of_all(points: Array, which: Array, count: int) -> Array:
    """For a few of the points, that many of the nearest, in order."""
    found = np.empty((len(which), count), np.int64)
    _try_all(np.ascontiguousarray(points.T), which.astype(np.int64), found)
    return found
