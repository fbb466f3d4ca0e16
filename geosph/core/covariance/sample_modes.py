"""A sample of complete fields, reduced to its leading patterns; and those at any places."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from geosph.core.memory import batches
from geosph.core.sphere import Array

_NEIGHBOURS = 8
# The slope of a local plane is damped by this share of its cells' mean square distance, so that it levels off outside.
_RIDGE = 0.02
# Beyond its cells the sample fades, over this share of its radius, and over no fewer than so many cells.
_FADING_SHARE = 0.1
_FADING_CELLS = 3.0


class ModesAtPlaces(NamedTuple):
    """(place, mode) and (place,). Where the sample has no values, the `spread` is 1 and the others are 0."""

    patterns: Array
    mean: Array
    spread: Array
    coverage: Array


@dataclass(frozen=True)
class SampleModes:
    """At the cells that have values, which lie at `points`, in units of the sample's usual standard deviation.

    A group is what has a sample of its own: each time of an ensemble, or each level. `groups` has the labels of each
    such dimension. A set is one season of one group, and each slice has a set. Its patterns are `mixing` (group,
    season, mode, mode) times the `basis` (group, mode, cell). The `remainder` (group, cell) is the variance that they
    leave, and the `means` (group, season, cell) have a variance of 1 in space. Of several seasons, the first is the
    whole year, and the JSON `seasons` has the others.

    Two are the same if they have the same `token` and have `chosen` the same set. `share` is how much of the field's
    variance among the stations the patterns have.
    """

    token: str
    points: Array = field(compare=False, repr=False)
    basis: Array = field(compare=False, repr=False)
    mixing: Array = field(compare=False, repr=False)
    remainder: Array = field(compare=False, repr=False)
    means: Array = field(compare=False, repr=False)
    groups: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), compare=False, repr=False)
    seasons: str = field(default="", compare=False, repr=False)
    count: int = field(default=0, compare=False)
    is_seasonal: bool = False
    is_standardised: bool = False
    chosen: int = 0
    share: float = field(default=0.0, compare=False)

    @property
    def modes(self) -> int:
        return self.basis.shape[1]

    @property
    def sets(self) -> int:
        return self.mixing.shape[0] * self.mixing.shape[1]

    def for_set(self, number: int) -> "SampleModes":
        return replace(self, chosen=number)

    def at(self, points: Array) -> ModesAtPlaces:
        """If it `is_standardised`, as the anomalies of a history are, its patterns are those of the correlation."""
        group, season = divmod(self.chosen, self.mixing.shape[1])
        of_group = (
            replace(self, is_seasonal=False, is_standardised=False, chosen=0),
            np.asarray(points, float).tobytes(),
        )
        weights, coverage = _weights(*of_group)
        patterns = _basis(*of_group, group)
        if self.is_seasonal:
            patterns = patterns @ self.mixing[group, season].T
        variance = np.einsum("pm,pm->p", patterns, patterns) + np.maximum(weights @ self.remainder[group], 0)
        spread = np.sqrt(np.maximum(variance, 1e-4))
        if self.is_standardised:
            patterns = patterns / spread[:, None]
        mean = weights @ self.means[group, season]
        return ModesAtPlaces(patterns * coverage[:, None], mean * coverage, 1 + (spread - 1) * coverage, coverage)


@lru_cache(maxsize=2)
def _layout(sample: SampleModes) -> tuple[KDTree, float, float]:
    """The tree of its cells, their spacing, and the distance over which it fades."""
    tree = KDTree(sample.points)
    some = sample.points[:: 1 + len(sample.points) // 2000]
    spacing = float(np.quantile(tree.query(some, k=[min(5, tree.n)])[0], 0.9))
    radius = float(np.sqrt(sample.points.var(axis=0).sum()))
    return tree, spacing, max(_FADING_CELLS * spacing, _FADING_SHARE * radius, 1e-9)


@lru_cache(maxsize=8)
def _weights(sample: SampleModes, places: bytes) -> tuple[csr_array, Array]:
    """(place, cell), and how much of the sample is left at each place."""
    points = np.nan_to_num(np.frombuffer(places).reshape(-1, 3))
    tree, spacing, fading = _layout(sample)
    count = min(_NEIGHBOURS, tree.n - 1)
    distances, near = tree.query(points, k=np.arange(1, count + 2))
    shares = np.empty((len(points), count))
    for part in batches(len(points), 3 * count, 2**20):
        shares[part] = _plane_weights(sample.points[near[part, :-1]] - points[part, None], distances[part])
    starts = np.arange(0, shares.size + 1, count)
    weights = csr_array((shares.ravel(), near[:, :-1].ravel(), starts), shape=(len(points), tree.n))
    return weights, np.exp(-((np.maximum(distances[:, 0] - spacing, 0) / fading) ** 2))


def _plane_weights(steps: Array, distances: Array) -> Array:
    """Those of a plane through the nearest cells, which lie these (place, cell, 3) steps away.

    The cells count by Franke and Little's weights, which are infinite at a cell and nothing at the next one beyond. So
    the result goes through each cell and has no seams, on a grid of any kind.
    """
    reach = distances[:, -1:] * (1 + 1e-9) + 1e-300
    relative = distances[:, :-1] / reach
    weights = ((1 - relative) / (relative + 1e-9)) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    steps = steps / reach[..., None]
    centre = np.einsum("pc,pcx->px", weights, steps)
    centred = steps - centre[:, None]
    ridge = _RIDGE * np.einsum("pc,pc->p", weights, relative**2) + 1e-30
    moments = (centred * weights[..., None]).mT @ centred + ridge[:, None, None] * np.eye(3)
    slopes = np.linalg.solve(moments, -centre[..., None])
    return weights * (1 + (centred @ slopes)[..., 0])


@lru_cache(maxsize=4)
def _basis(sample: SampleModes, places: bytes, group: int) -> Array:
    return _weights(sample, places)[0] @ sample.basis[group].T
