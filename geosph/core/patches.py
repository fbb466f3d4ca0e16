"""Overlapping subsets of a network, each small enough to solve densely.

A patch holds the stations of one small area, its core, and a halo that thins with distance out to the
antipode. Near stations screen off far ones, so a patch tells nearly what the whole network would.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from geosph.core.nodes import fibonacci_nodes
from geosph.core.sphere import Array, unit_vectors


def reach(points: Array) -> Array:
    """For each point, the size of the largest cell of an octree for which it stands."""
    sizes, left = np.zeros(len(points)), np.arange(len(points))
    taken = np.empty(0, int)
    for level in range(1, 17):
        order = np.r_[taken, left]
        cells = ((points[order] + 1.01) * 2**level).astype(np.int64)
        first = np.unique((cells[:, 0] << 40) + (cells[:, 1] << 20) + cells[:, 2], return_index=True)[1]
        new = order[first[first >= len(taken)]]
        sizes[new] = 2.0**-level
        taken, left = np.r_[taken, new], left[sizes[left] == 0]
        if not len(left):
            break
    return np.maximum(sizes, 2.0**-17)


def split(points: Array, size: int) -> list[Array]:
    """Indices in compact groups of at most `size`, by halving along the widest direction."""
    pending, groups = [np.arange(len(points))], []
    while pending:
        group = pending.pop()
        if len(group) <= size:
            groups.append(group)
            continue
        along = points[group, np.ptp(points[group], axis=0).argmax()]
        pending += np.array_split(group[np.argsort(along, kind="stable")], 2)
    return [group for group in groups if len(group)]


def most_telling(points: Array, sizes: Array, centre: Array, radius: float, count: int) -> Array:
    """The `count` points that say most about a disc: those nearest to it, for the area they stand for."""
    if len(points) <= count:
        return np.arange(len(points))
    distance = np.linalg.norm(points - centre, axis=1)
    return np.argpartition(np.maximum(distance - 0.7 * radius, 0.1 * distance) / sizes**0.6, count)[:count]


def conditioning_blocks(
    points: Array, *, coarse: int, cluster: int, given: int, budget: int | None = None
) -> list[tuple[Array, int]]:
    """The factors of a block Vecchia approximation: their points, and how many at the front are only given.

    The first is a thinned, network-wide set. Each other is a cluster, given the most telling points before
    it. With a `budget` of points, only an evenly spread sample of the clusters is returned, each given
    mostly its near neighbours: that suits a likelihood, and a wider reach suits a preconditioner.
    """
    sizes = reach(points)
    order = np.argsort(-sizes, kind="stable")
    if budget is None and len(points) > 2 * coarse:  # a level cut short is uneven, which costs many iterations
        coarse = int((sizes > sizes[order[coarse]]).sum()) or coarse
    first, rest = np.split(order, [len(points) if len(points) <= 2 * coarse else coarse])
    clusters = [rest[group] for group in split(points[rest], cluster)]
    share = 1 if budget is None else min(1, (budget - len(first)) / max(1, len(rest)))
    chosen = set(np.linspace(0, len(clusters) - 1, max(1, round(len(clusters) * share))).round().astype(int))
    factors, earlier, tree = [(first, 0)], np.zeros(len(points), bool), KDTree(points)
    for i in np.random.default_rng(0).permutation(len(clusters)):
        own = points[clusters[i]]
        if i in chosen:
            near = tree.query(own.mean(axis=0), min(len(points), 3 * (cluster + given)))[1]
            near = np.r_[first, near[earlier[near]]]
            distance = np.sqrt(np.maximum(2 - 2 * (own @ points[near].T).max(axis=0), 0))
            telling = near[np.argsort(distance / sizes[near] ** (0.4 if budget else 1))[:given]]
            factors.append((np.r_[telling, clusters[i]], len(telling)))
        earlier[clusters[i]] = True
    return factors


@dataclass(frozen=True)
class Patch:
    stations: Array  # the core first
    core: int


class Patches:
    """The sphere divided among patches. `background` evenly spread points keep empty areas divided too."""

    def __init__(self, points: Array, core: int, halo: int, background: int = 0) -> None:
        self._points, self._halo = points, halo
        seeds = np.r_[points, unit_vectors(*fibonacci_nodes(background))] if background else points
        groups = split(seeds, core) if len(points) > 2 * (core + halo) else [np.arange(len(seeds))]
        self._centres = np.array([seeds[group].mean(axis=0) for group in groups])
        self._radii = [np.linalg.norm(seeds[g] - c, axis=1).max() for g, c in zip(groups, self._centres, strict=True)]
        self._finder, self._tree = KDTree(self._centres), KDTree(points)
        self._sizes = reach(points)
        order = np.argsort(-self._sizes, kind="stable")
        self._coarse, self._rank = order[: 8 * halo], np.argsort(order)
        self._owner, self._cores = self._finder.query(points)[1], self.divide(points)

    def __len__(self) -> int:
        return len(self._centres)

    def __iter__(self) -> Iterator[Patch]:
        return (self[i] for i in range(len(self)) if len(self._cores[i]))

    def divide(self, points: Array) -> list[Array]:
        """For each patch, the indices of the points that lie in its area."""
        owner = self._finder.query(points)[1]
        return np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner, minlength=len(self)))[:-1])

    def __getitem__(self, i: int) -> Patch:
        core, near = self._cores[i], self._coarse
        if len(near) < len(self._points):
            close = self._tree.query(self._centres[i], min(len(self._points), len(core) + 3 * self._halo))[1]
            near = np.r_[near, close[self._rank[close] >= len(near)]]
        near = near[self._owner[near] != i]
        halo = most_telling(self._points[near], self._sizes[near], self._centres[i], self._radii[i], self._halo)
        return Patch(np.r_[core, near[halo]], len(core))
