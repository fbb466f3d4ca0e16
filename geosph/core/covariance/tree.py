"""Kernel sums between very many points, in time proportional to their number.

Both sets are halved into trees. Seen from well outside, a cluster acts as a small Chebyshev grid that carries its
weights, and a far field is smooth enough to be interpolated from such a grid. The sums are good to about 1e-7 of their
terms, so nothing shows where one cluster ends and the next begins. Points that lie at several radii get grids with
several layers.
"""

from dataclasses import dataclass
from functools import cache
from math import dist, prod

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from geosph.core.covariance.pairs import Tables, covariances
from geosph.core.memory import batches
from geosph.core.sphere import Array, tangent_axes

_SIDE = 9
_LEAF = 170
# Two clusters are apart if their radii add up to less than this share of the distance between their centres.
_APART = 0.7
# A wider cluster is too curved for a flat grid.
_WIDEST = 0.5
# A grid with layers has fewer nodes each way, and is good to about 1e-5.
_LAYERED_SIDE = 6


@cache
def _nodes(count: int) -> Array:
    return np.cos((np.arange(count) + 0.5) * np.pi / count)


def _lagrange(positions: Array, count: int) -> Array:
    """(position, node), on -1 to 1."""
    return chebvander(positions, count - 1) @ np.linalg.inv(chebvander(_nodes(count), count - 1))


@dataclass(eq=False)
class _Cluster:
    """`members` are the rows of its points, and `proxy` of those that stand for it: its grid, or the same points."""

    members: Array
    centre: tuple[float, float, float]
    radius: float
    children: list["_Cluster"]
    proxy: Array
    # The rows that its grid stands for, and their Lagrange weights along its three axes.
    gathered: tuple[Array, Array, Array, Array] | None = None

    def transfer(self) -> tuple[Array, Array]:
        assert self.gathered
        rows, along, across, upward = self.gathered
        weights = along[:, :, None, None] * across[:, None, :, None] * upward[:, None, None]
        return rows, weights.reshape(len(rows), -1)


class _ClusterTree:
    """`points` holds the points as given, and then all grids. `gridded` lists children before their parents."""

    def __init__(self, points: Array) -> None:
        self.count = len(points)
        self._filled = len(points)
        is_layered = np.ptp(np.linalg.norm(points, axis=1)) > 1e-9
        self._sides = (_LAYERED_SIDE,) * 3 if is_layered else (_SIDE, _SIDE, 1)
        self.points = np.empty((len(points) + prod(self._sides) * (4 * len(points) // _LEAF + 1), 3))
        self.points[: len(points)] = points
        self.gridded: list[_Cluster] = []
        self.root = self._grow(np.arange(len(points)))

    def _grow(self, rows: Array) -> _Cluster:
        points = self.points[rows]
        low = points.min(axis=0)
        high = points.max(axis=0)
        centre = (low + high) / 2
        children = []
        if len(rows) > _LEAF:
            order = np.argpartition(points[:, (high - low).argmax()], len(rows) // 2)
            children = [self._grow(half) for half in np.array_split(rows[order], 2)]
        radius = float(np.sqrt(((points - centre) ** 2).sum(axis=1).max()))
        cluster = _Cluster(rows, tuple(centre.tolist()), radius, children, rows)
        if len(rows) > prod(self._sides) and radius < _WIDEST:
            self._lay_grid(cluster, np.concatenate([child.proxy for child in children]) if children else rows)
        return cluster

    def _lay_grid(self, cluster: _Cluster, rows: Array) -> None:
        up = np.array(cluster.centre) / np.linalg.norm(cluster.centre)
        axes = np.array(tangent_axes(up))
        flat = self.points[rows] @ axes.T / (self.points[rows] @ up)[:, None]
        axes = np.linalg.eigh(np.cov(flat.T))[1].T @ axes if np.ptp(flat) else axes  # along the cluster's length
        flat = self.points[rows] @ axes.T / (self.points[rows] @ up)[:, None]
        flat = np.c_[flat, np.linalg.norm(self.points[rows], axis=1)]
        middle = (flat.max(axis=0) + flat.min(axis=0)) / 2
        half = np.ptp(flat, axis=0) / 2 + 1e-12
        along, across, upward = map(_lagrange, ((flat - middle) / half).T, self._sides)
        nodes = middle + half * np.stack(np.meshgrid(*map(_nodes, self._sides), indexing="ij"), axis=-1).reshape(-1, 3)
        grid = up + nodes[:, :2] @ axes
        cluster.proxy = self._filled + np.arange(len(grid))
        cluster.gathered = (rows, along, across, upward)
        self.points[cluster.proxy] = grid * (nodes[:, 2] / np.linalg.norm(grid, axis=1))[:, None]
        cluster.radius = max(
            cluster.radius, 0.9 * float(np.linalg.norm(self.points[cluster.proxy] - cluster.centre, axis=1).max())
        )
        self._filled += len(grid)
        self.gridded.append(cluster)


class TreeSums:
    """Σ_i w_i T(x, x_i) from fixed sources to fixed targets, for any one table."""

    def __init__(self, sources: Array, targets: Array) -> None:
        self._sources = _ClusterTree(sources)
        self._targets = self._sources if targets is sources else _ClusterTree(targets)
        self._lists = self._interactions()

    def _interactions(self) -> list[tuple[Array, list[Array]]]:
        """Rows of the targets' tree, each with the rows of the sources' that are summed for them directly."""
        lists: dict[int, tuple[Array, list[Array]]] = {}
        pending = [(self._targets.root, self._sources.root)]
        while pending:
            target, source = pending.pop()
            if target.radius + source.radius < _APART * dist(target.centre, source.centre):
                rows = target.proxy
                summed = source.proxy
            elif target.children or source.children:
                split_target = target.children and (target.radius >= source.radius or not source.children)
                pending += (
                    [(c, source) for c in target.children] if split_target else [(target, c) for c in source.children]
                )
                continue
            else:
                rows = target.members
                summed = source.members
            lists.setdefault(id(rows), (rows, []))[1].append(summed)
        return list(lists.values())

    def __call__(self, table: Tables, weights: Array) -> Array:
        """(sum, source) to (sum, target)."""
        sources = self._sources
        targets = self._targets
        carried, values = (np.zeros((len(tree.points), len(weights))) for tree in (sources, targets))
        carried[: sources.count] = weights.T
        for cluster in sources.gridded:
            rows, transfer = cluster.transfer()
            carried[cluster.proxy] = transfer.T @ carried[rows]
        for rows, parts in self._lists:
            summed = np.concatenate(parts)
            for part in batches(len(summed), len(rows), 2**16):
                block = covariances(table, targets.points[rows], sources.points[summed[part]])
                values[rows] += block @ carried[summed[part]]
        for cluster in reversed(targets.gridded):
            rows, transfer = cluster.transfer()
            values[rows] += transfer @ values[cluster.proxy]
        return values[: targets.count].T
