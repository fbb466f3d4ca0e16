"""Kernel sums between very many points, in time proportional to their number.

Both sets are halved into trees. Seen from well outside, a cluster acts as a small Chebyshev grid that carries its
weights, and a far field is smooth enough to be interpolated from such a grid. The sums are good to about 1e-7 of their
terms, so nothing shows where one cluster ends and the next begins.
"""

from dataclasses import dataclass
from math import dist

import numpy as np

from geosph.core.covariance.pairs import Tables, covariances
from geosph.core.memory import batches
from geosph.core.sphere import Array, tangent_axes

_SIDE, _LEAF = 9, 170
# Two clusters are apart if their radii add up to less than this share of the distance between their centres.
_APART = 0.7
# A wider cluster is too curved for a flat grid.
_WIDEST = 0.5
_NODES = np.cos((np.arange(_SIDE) + 0.5) * np.pi / _SIDE)
_TO_LAGRANGE = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, _SIDE - 1))


@dataclass(eq=False)
class _Cluster:
    """`own` are the rows of its points, and `proxy` of those that stand for it: its grid, or else the same points."""

    own: Array
    centre: tuple[float, float, float]
    radius: float
    children: list["_Cluster"]
    proxy: Array
    # The rows that its grid stands for, and their Lagrange weights along its two axes.
    gathered: tuple[Array, Array, Array] | None = None

    def transfer(self) -> tuple[Array, Array]:
        assert self.gathered
        rows, along, across = self.gathered
        return rows, (along[:, :, None] * across[:, None]).reshape(len(rows), -1)


class _Tree:
    """`points` holds the points as given, and then all grids. `gridded` lists children before their parents."""

    def __init__(self, points: Array) -> None:
        self.count, self._filled = len(points), len(points)
        self.points = np.empty((len(points) + _SIDE**2 * (4 * len(points) // _LEAF + 1), 3))
        self.points[: len(points)] = points
        self.gridded: list[_Cluster] = []
        self.root = self._grow(np.arange(len(points)))

    def _grow(self, rows: Array) -> _Cluster:
        points = self.points[rows]
        low, high = points.min(axis=0), points.max(axis=0)
        centre, children = (low + high) / 2, []
        if len(rows) > _LEAF:
            order = np.argpartition(points[:, (high - low).argmax()], len(rows) // 2)
            children = [self._grow(half) for half in np.array_split(rows[order], 2)]
        radius = float(np.sqrt(((points - centre) ** 2).sum(axis=1).max()))
        cluster = _Cluster(rows, tuple(centre.tolist()), radius, children, rows)
        if len(rows) > _SIDE**2 and radius < _WIDEST:
            self._lay_grid(cluster, np.concatenate([child.proxy for child in children]) if children else rows)
        return cluster

    def _lay_grid(self, cluster: _Cluster, rows: Array) -> None:
        up = np.array(cluster.centre) / np.linalg.norm(cluster.centre)
        axes = np.array(tangent_axes(up))
        flat = self.points[rows] @ axes.T / (self.points[rows] @ up)[:, None]
        axes = np.linalg.eigh(np.cov(flat.T))[1].T @ axes if np.ptp(flat) else axes  # along the cluster's length
        flat = self.points[rows] @ axes.T / (self.points[rows] @ up)[:, None]
        middle, half = (flat.max(axis=0) + flat.min(axis=0)) / 2, np.ptp(flat, axis=0) / 2 + 1e-12
        along, across = np.polynomial.chebyshev.chebvander(((flat - middle) / half).T, _SIDE - 1) @ _TO_LAGRANGE
        grid = (
            up + (middle + half * np.stack(np.meshgrid(_NODES, _NODES, indexing="ij"), axis=-1)).reshape(-1, 2) @ axes
        )
        cluster.proxy, cluster.gathered = self._filled + np.arange(len(grid)), (rows, along, across)
        self.points[cluster.proxy] = grid / np.linalg.norm(grid, axis=1, keepdims=True)
        cluster.radius = max(
            cluster.radius, 0.9 * float(np.linalg.norm(self.points[cluster.proxy] - cluster.centre, axis=1).max())
        )
        self._filled += len(grid)
        self.gridded.append(cluster)


class TreeSums:
    """Σ_i w_i T(x, x_i) from fixed sources to fixed targets, for any one table."""

    def __init__(self, sources: Array, targets: Array) -> None:
        self._sources = _Tree(sources)
        self._targets = self._sources if targets is sources else _Tree(targets)
        self._lists = self._interactions()

    def _interactions(self) -> list[tuple[Array, list[Array]]]:
        """Rows of the targets' tree, each with the rows of the sources' that are summed for them directly."""
        lists: dict[int, tuple[Array, list[Array]]] = {}
        pending = [(self._targets.root, self._sources.root)]
        while pending:
            target, source = pending.pop()
            if target.radius + source.radius < _APART * dist(target.centre, source.centre):
                rows, summed = target.proxy, source.proxy
            elif target.children or source.children:
                split_target = target.children and (target.radius >= source.radius or not source.children)
                pending += (
                    [(c, source) for c in target.children] if split_target else [(target, c) for c in source.children]
                )
                continue
            else:
                rows, summed = target.own, source.own
            lists.setdefault(id(rows), (rows, []))[1].append(summed)
        return list(lists.values())

    def __call__(self, table: Tables, weights: Array) -> Array:
        """(sum, source) to (sum, target)."""
        sources, targets = self._sources, self._targets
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
