"""For each point, its nearest among those that come before it in an order from coarse to fine.

The order and the neighbours depend only on the points that are there. A slice is therefore treated the same alone as
in any series.
"""

import numpy as np

from geosph.core.compiling import bits_of, compiled, inner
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
    opened = opened[np.searchsorted(codes, codes)]  # both components of a wind stand side by side
    scrambled = (codes.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(24)).astype(np.int64)
    ranks = np.empty(len(codes), np.int32)
    ranks[np.argsort((-opened << 40) + scrambled, kind="stable")] = np.arange(len(codes))
    return ranks


def coarse_to_fine(points: Array) -> Array:
    """An order in which the first so many are spread over all."""
    codes = _morton_codes(np.ascontiguousarray(points))
    order = np.argsort(codes, kind="stable")
    return order[np.argsort(_ranks(codes[order]))]


def _boxes(axes: Array, ranks: Array) -> Array:
    """A binary heap over runs of sorted points: each node's two corners, lowest rank and first point."""
    firsts = np.arange(0, len(ranks), _LEAF)
    leaves = 1 << (len(firsts) - 1).bit_length()
    boxes = np.full((2 * leaves, 8), np.inf)
    lowest = [np.minimum.reduceat(own, firsts) for own in (*axes, *-axes, ranks)]
    boxes[leaves : leaves + len(firsts)] = np.column_stack([*lowest, firsts])
    while leaves > 1:
        np.minimum(boxes[leaves : 2 * leaves : 2], boxes[leaves + 1 : 2 * leaves : 2], out=boxes[leaves // 2 : leaves])
        leaves //= 2
    boxes[:, 3:6] *= -1
    return boxes


@inner
def _outside(place: float, low: float, high: float) -> float:
    gap = low - place if low - place > place - high else place - high
    return gap * gap if gap > 0 else 0.0


@compiled
def _search(axes: Array, ranks: Array, boxes: Array, wanted: Array, found: Array, work: Array) -> None:
    """From each wanted point's own leaf upward, passing over every box that is too far or holds only later points."""
    leaves, count = len(boxes) // 2, found.shape[1]
    # A key is a squared distance with the point's number in its last bits, so that one sorted row holds both.
    best, before, stack, keys, numbers = work[0], work[1], work[2], work[3], leaves * _LEAF - 1
    for row in range(len(wanted)):
        i = wanted[row]
        x, y, z, rank = axes[0, i], axes[1, i], axes[2, i], ranks[i]
        best[0] = 0
        for k in range(count):
            best[k + 1] = _FAR
        node, depth = leaves + i // _LEAF, 0
        while node >> depth > 1:
            depth += 1
        for level in range(depth):
            stack[level] = (node >> (depth - 1 - level)) ^ 1
        stack[depth], top = node, depth + 1
        while top:
            top -= 1
            node = stack[top]
            box = boxes[node]
            if box[6] >= rank:
                continue
            square = _outside(x, box[0], box[3]) + _outside(y, box[1], box[4]) + _outside(z, box[2], box[5])
            if bits_of(square) >= best[count]:
                continue
            if node < leaves:
                after = box[7] > i  # the half that is nearer in order goes on top
                stack[top], stack[top + 1], top = 2 * node + after, 2 * node + 1 - after, top + 2
                continue
            first = (node - leaves) * _LEAF
            size = _LEAF if first + _LEAF < len(ranks) else len(ranks) - first
            leaf_x, leaf_y, leaf_z, leaf_ranks = axes[0, first:], axes[1, first:], axes[2, first:], ranks[first:]
            for j in range(size):
                dx, dy, dz = leaf_x[j] - x, leaf_y[j] - y, leaf_z[j] - z
                keys[j] = bits_of(dx * dx + dy * dy + dz * dz if leaf_ranks[j] < rank else 16.0)
            for j in range(size):
                key = keys[j] & ~numbers | first + j
                if key < best[count]:  # an insertion with no branch, which runs as vector instructions
                    for k in range(count):
                        before[k] = best[k] if best[k] > key else key
                    for k in range(count):
                        best[k + 1] = before[k] if before[k] < best[k + 1] else best[k + 1]
        for k in range(count):
            found[row, k] = best[k + 1] & numbers if best[k + 1] < _FAR else -1


def earlier_neighbours(points: Array, which: Array, count: int) -> Array:
    """For some of the points, as (point, neighbour): nearest first, with -1 where a point has fewer."""
    codes = _morton_codes(np.ascontiguousarray(points))
    order = np.argsort(codes, kind="stable").astype(np.int32)
    ranks, neighbours = _ranks(codes[order]), np.empty((len(points), count), np.int32)
    is_wanted = np.zeros(len(points), bool)
    is_wanted[which] = True
    # The later two thirds at a time, so that an early point need not look through all the later ones.
    while len(order):
        early = ranks < (len(order) // 3 if len(order) > 200 else 0)
        axes, wanted = points[order].T.copy(), np.flatnonzero(~early & is_wanted[order])
        found, work = np.empty((len(wanted), count), np.int32), np.empty((4, max(count + 1, 128)), np.int64)
        _search(axes, ranks, _boxes(axes, ranks), wanted, found, work)
        neighbours[order[wanted]] = np.append(order, np.int32(-1))[found]
        order, ranks = order[early], ranks[early]
    return neighbours[which]


@compiled
def _try_all(axes: Array, which: Array, found: Array, squares: Array, best: Array) -> None:
    size, count = axes.shape[1], found.shape[1]
    for i in range(len(which)):
        x, y, z = axes[0, which[i]], axes[1, which[i]], axes[2, which[i]]
        for j in range(size):
            dx, dy, dz = axes[0, j] - x, axes[1, j] - y, axes[2, j] - z
            squares[j] = dx * dx + dy * dy + dz * dz
        for place in range(count):
            best[place] = np.inf
        start = which[i] - count if which[i] > count else 0  # just before its own place, where near ones often stand
        for step in range(start, start + size):
            j = step - size * (step >= size)
            if squares[j] < best[count - 1]:
                place = count - 1
                while place and best[place - 1] > squares[j]:
                    best[place], found[i, place] = best[place - 1], found[i, place - 1]
                    place -= 1
                best[place], found[i, place] = squares[j], j


def nearest_of_all(points: Array, which: Array, count: int) -> Array:
    """For a few of the points, that many of the nearest, in order."""
    found = np.empty((len(which), count), np.int64)
    _try_all(np.ascontiguousarray(points.T), which.astype(np.int64), found, np.empty(len(points)), np.empty(count))
    return found
