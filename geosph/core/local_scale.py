"""How much larger or smaller a fit's errors are in each place than one covariance for the whole network says.

Its square is the mean of the squared leave-one-out scores around the place, drawn toward 1:

    s²(x) = (Σ w_i(x) × count_i × square_i + prior) / (Σ w_i(x) × count_i + prior)

The weights are (1 − d²/h²)², times the same of the nearest place, where h is the distance to the first one beyond so
many `neighbours`. So s has no seam and follows the network's density. It returns to 1 far from the network, where all
of them are about equally far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geosph.caching import cached_property
from geosph.core.covariance.prior import Smoothing
from geosph.core.memory import batches
from geosph.core.slices import spread_slices
from geosph.core.sphere import Array

# The likelihood chooses among these.
_NEIGHBOURS = (12, 24, 48, 96)
_PRIORS = (1.0, 2.0, 4.0, 8.0, 16.0)
# A score counts as so many deviations at most. A normal one is beyond that once in 16,000 times.
_LARGEST_SCORE = 4.0
# The scale must lower the deviance by this much, as any optional part of the covariance must.
_EVIDENCE = 8.0
_MOST_PROBES = 1500
# Places this near, as a chord, are one.
_SAME = 1e-7


class Scores(NamedTuple):
    """The leave-one-out residuals of one slice in standard deviations, without gross errors, and where they are."""

    points: Array
    values: Array


def _window(distances: Array) -> Array:
    """The weights of all but the last of each row of rising distances."""
    weights = (1 - (distances[:, :-1] / distances[:, -1:]) ** 2) ** 2
    return weights * weights[:, :1]


@dataclass(frozen=True, eq=False)
class LocalScale:
    """By place: the mean of its `squares`, and for how many independent scores that `counts`."""

    points: Array
    squares: Array
    counts: Array
    neighbours: int
    prior: float

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, leafsize=32)

    def at(self, points: Array) -> Array:
        """At unit vectors."""
        scales = np.ones(len(points))
        placed = np.flatnonzero(np.isfinite(points).all(axis=1))
        for part in batches(len(placed), self.neighbours, 2**21):
            scales[placed[part]] = self._from(*self._nearest(points[placed[part]], self.neighbours + 1))
        return scales

    def at_each_without_itself(self, points: Array) -> Array:
        """As a report that is left out would find it."""
        distances, near = self._nearest(points, self.neighbours + 2)
        is_there = distances[:, :1] < _SAME
        return self._from(*(np.where(is_there, both[:, 1:], both[:, :-1]) for both in (distances, near)))

    def without(self, points: Array) -> "LocalScale":
        """As if these places had never reported."""
        is_kept = KDTree(points).query(self.points)[0] >= _SAME
        return replace(self, counts=self.counts * is_kept)

    def _nearest(self, points: Array, count: int) -> tuple[Array, Array]:
        return self._tree.query(points, k=count)

    def _from(self, distances: Array, near: Array) -> Array:
        weights = _window(distances) * self.counts[near[:, :-1]]
        total = np.einsum("pn,pn->p", weights, self.squares[near[:, :-1]])
        return np.sqrt((total + self.prior) / (weights.sum(axis=1) + self.prior))


def carrying(smoothing: Smoothing, scale: LocalScale | None) -> Smoothing:
    """The same, which hands this scale on to another fit. It is no field, so that a Smoothing stays plain numbers."""
    carrier = replace(smoothing)
    vars(carrier)["_local_scale"] = scale
    return carrier


def carried_by(smoothing: object) -> LocalScale | None:
    return getattr(smoothing, "_local_scale", None)


def learn_local_scale(slices: Sequence[Scores], *, serves_others: bool) -> LocalScale | None:
    """None unless the scores call for one. If it `serves_others` than these slices, it must hold across them."""
    slices = [scores for scores in slices if np.any(scores.values)]
    if not slices:
        return None
    points, table = _by_place(slices)
    counts = np.isfinite(table) * _independent_share(table)[:, None]
    squares = np.minimum(np.nan_to_num(table) ** 2, _LARGEST_SCORE**2)
    gain, neighbours, prior = _most_likely(points, squares, counts, serves_others and len(slices) > 1)
    if gain < _EVIDENCE:
        return None
    by_place = counts.sum(axis=1)
    return LocalScale(points, (squares * counts).sum(axis=1) / by_place, by_place, neighbours, prior)


def _by_place(slices: Sequence[Scores]) -> tuple[Array, Array]:
    """The distinct places, and (place, slice) with a mean square of 1 in each slice."""
    everywhere = np.concatenate([scores.points for scores in slices])
    points, places = np.unique(everywhere.round(8), axis=0, return_inverse=True)
    numbers = np.repeat(np.arange(len(slices)), [len(scores.values) for scores in slices])
    values = np.concatenate([scores.values / np.sqrt(np.mean(scores.values**2)) for scores in slices])
    cells = places.ravel() * len(slices) + numbers
    # Scores that share a cell, as a wind's two components do, give their root mean square the sign of their sum.
    size = len(points) * len(slices)
    with np.errstate(invalid="ignore"):
        sizes = np.sqrt(np.bincount(cells, values**2, size) / np.bincount(cells, minlength=size))
    return points, np.copysign(sizes, np.bincount(cells, values, size)).reshape(len(points), -1)


def _independent_share(table: Array) -> Array:
    """For each place. A station is often off in the same way in every slice, and then its scores say little more."""
    is_known = np.isfinite(table).astype(float)
    known = np.nan_to_num(table)
    pairs = np.triu(is_known.T @ is_known, 1)
    squares = (known**2).T @ is_known
    correlations = known.T @ known / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    # Squares of normal numbers have the square of their correlation.
    of_squares = (pairs * correlations**2).sum() / max(pairs.sum(), 1)
    return 1 / (1 + (is_known.sum(axis=1) - 1) * of_squares)


def _most_likely(points: Array, squares: Array, counts: Array, across_slices: bool) -> tuple[float, int, float]:
    """How far the best reach and prior lower the deviance of scores that are foretold from other places; and those.

    A place's nearest neighbour is left out too, since the two have their large residuals together.
    """
    skipped = 2
    candidates = [count for count in _NEIGHBOURS if count + skipped < len(points)]
    if not candidates:
        return 0, 0, 0
    probes = spread_slices(len(points), _MOST_PROBES)
    distances, near = KDTree(points).query(points[probes], k=np.arange(skipped, max(candidates) + skipped + 1) + 1)
    weighted = squares * counts
    sums = {}
    for count in candidates:
        weights = _window(distances[:, : count + 1])
        by_slice = np.array([np.einsum("pn,pns->ps", weights, table[near[:, :count]]) for table in (weighted, counts)])
        sums[count] = by_slice.sum(axis=-1, keepdims=True) - by_slice * across_slices

    def gain(count: int, prior: float) -> float:
        total, mass = sums[count]
        variance = (total + prior) / (mass + prior)
        return float((weighted[probes] * (1 - 1 / variance) - counts[probes] * np.log(variance)).sum())

    return max((gain(count, prior), count, prior) for count, prior in product(candidates, _PRIORS))
