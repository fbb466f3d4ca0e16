"""Gross errors: reports that the other stations contradict.

Reports are first set aside, worst first, while any leave-one-out residual lies beyond THRESHOLD robust
deviations, and then in clusters. Each is judged against the cleaned network, on the scale of its own
neighbourhood, and restored unless it still stands out.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from geosph.core.screening.residuals import Residuals, robust_scale
from geosph.core.sphere import Array

THRESHOLD = 5.5
_NEIGHBOURS = 16
_CLUSTER = 8
# Noise-free data leave tiny but heavy-tailed residuals. None below this share of the spread is gross.
_SMALLEST_ERROR = 0.02


def smallest_error(values: Array) -> float:
    low, high = np.quantile(values, [0.05, 0.95])
    return float(_SMALLEST_ERROR * (high - low) / 3 + 1e-9 * np.abs(values).max())


class Neighbourhood:
    """Builds its tree only if a station stands out."""

    def __init__(self, points: Array) -> None:
        self._points = points

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points, leafsize=32, balanced_tree=False, compact_nodes=False)

    def nearest(self, which: Array, count: int) -> Array:
        """For some of the points, that many of the nearest, in order and so starting with their own place."""
        return self._tree.query(self._points[which], k=min(count, len(self._points)))[1]


class _Sieve:
    """The first pass: stations that stand out, each set aside before the next is looked at."""

    def __init__(self, model: Residuals, neighbourhood: Neighbourhood, floor: float) -> None:
        self._model, self._neighbourhood, self._floor = model, neighbourhood, floor
        self._alpha, self._diagonal = model.alpha.copy(), model.diagonal.copy()
        self._losses = np.empty((min(len(model.alpha) // 6, 600), len(model.alpha)))
        self._rows: dict[int, Array] = {}
        self._aside: list[int] = []

    def run(self, scale: float | None) -> Array:
        model = self._model
        while len(self._aside) < len(self._losses):
            scores = np.abs(model.standardise(self._alpha, self._diagonal))
            limit = THRESHOLD * (scale or robust_scale(scores))
            scores[np.abs(self._alpha) <= self._floor * self._diagonal] = 0
            beyond = scores > limit * model.strictness
            if not beyond.any():
                clusters = self._clusters(np.flatnonzero(scores > 0.45 * limit), limit)
                return np.union1d(self._aside, clusters).astype(int)
            if (worst := int((scores * beyond).argmax())) not in self._rows:
                likely = np.argpartition(-scores, min(48, len(scores) - 1))[:48]
                likely = np.union1d(likely[scores[likely] > 0.75 * limit * model.strictness[likely]], [worst])
                self._rows.update(zip(likely.tolist(), model.rows(likely), strict=True))
            self._set_aside(worst)
        return np.array(self._aside, int)

    def _set_aside(self, station: int) -> None:
        done, pivot = self._losses[: len(self._aside)], self._diagonal[station]
        row = self._rows[station] - done[:, station] @ done
        self._losses[len(done)] = loss = row / np.sqrt(pivot)
        self._alpha -= row * (self._alpha[station] / pivot)
        self._diagonal -= loss**2
        self._alpha[station] = self._diagonal[station] = 0
        self._aside.append(station)

    def _clusters(self, seeds: Array, limit: float) -> Array:
        """Groups of neighbours that share an error, and so vouch for each other when left out one at a time.

        Each seed gathers those of its nearest stations that pull the same way. A common shift of a group G is
        Σ α_i / Σ Q_ij, over i and j in G, and its score is that times √(Σ Q_ij).
        """
        model, alpha = self._model, self._alpha
        if not len(seeds) or len(alpha) < 8 * _CLUSTER:
            return np.empty(0, int)
        near = self._neighbourhood.nearest(seeds, _CLUSTER)
        losses = np.moveaxis(self._losses[: len(self._aside), near], 0, -1)
        blocks = model.blocks(near) - losses @ losses.swapaxes(1, 2)
        members = np.tri(_CLUSTER) * (alpha[near] * np.sign(alpha[seeds, None]) > 0)[:, None]
        members = np.concatenate([members, np.broadcast_to(np.tri(_CLUSTER), members.shape)], axis=1)
        variances = ((members @ blocks) * members).sum(axis=2)
        scores = np.abs(model.standardise(np.einsum("cgi,ci->cg", members, alpha[near]), variances))
        best = np.arange(len(seeds)), scores.argmax(axis=1)
        # A slight shift of many stations is telling too, but would get none of them rejected.
        sharpest = (members[best] * self._diagonal[near]).max(axis=1)
        large = scores[best] ** 2 * sharpest > limit**2 * variances[best]
        found = np.unique(near[(members[best] > 0) & (large & (scores[best] > limit))[:, None]])
        return found if len(found) < len(alpha) // 6 else np.empty(0, int)


def _unexplained(errors: Array, steps: Array) -> Array:
    """The share of each error that is left if the lapse rate there may be twice the network's, as on ice sheets.

    `steps` is what the network's lapse rate makes of each station's height above its neighbours.
    """
    return 1 - np.clip(steps * errors / np.maximum(errors**2, 1e-300), 0, 1) ** 2


def _mean_around(values: Array, near: Array, aside: Array, count: int) -> Array:
    """For each row of `near`, the mean over its first `count` stations that are not set aside."""
    around = ~np.isin(near, aside, kind="table")
    around &= around.cumsum(axis=1) <= count
    return values[near].sum(axis=1, where=around) / np.maximum(around.sum(axis=1), 1)


def screen(
    plain: Residuals, informed: Residuals, points: Array, floor: float, scales: tuple[float, float] | None = None
) -> tuple[Array, Residuals]:
    """The stations in gross error, and every station's residual under `plain` once they are gone.

    `informed` may also allow for elevation. A report must stand out under both models, so neither a
    mountain top nor a station with a wrong elevation is lost. `scales` are the robust scales under
    (plain, informed), for a caller that passes only a part of the network.
    """
    neighbourhood = Neighbourhood(points)
    aside = _Sieve(informed, neighbourhood, floor).run(scales and scales[1])
    if not len(aside):
        return aside, plain
    rows, near = informed.rows(aside), neighbourhood.nearest(aside, 3 * _NEIGHBOURS)
    plain_rows = rows if informed is plain else plain.rows(aside)
    while len(aside):
        cleaned = informed.without(aside, rows)
        plain_cleaned = cleaned if informed is plain else plain.without(aside, plain_rows)
        scores, plain_scores, errors = cleaned.scores(), plain_cleaned.scores(), cleaned.errors()[aside]
        plain_scale, scale = scales or (robust_scale(plain_scores), robust_scale(scores))
        strictness, standing = informed.strictness[aside], np.abs(scores[aside])
        local = np.maximum(scale * strictness, np.sqrt(_mean_around(scores**2, near, aside, _NEIGHBOURS)))
        if informed.effect is not None:
            standing *= _unexplained(errors, informed.effect[aside] - _mean_around(informed.effect, near, aside, 4))
        gross = (standing > THRESHOLD * local) & (np.abs(errors) > floor)
        gross &= np.abs(plain_scores[aside]) > 0.7 * THRESHOLD * plain_scale * strictness
        if gross.all():
            return aside, plain_cleaned
        aside, rows, plain_rows, near = aside[gross], rows[gross], plain_rows[gross], near[gross]
    return aside, plain


def wild_values(values: Array) -> Array:
    """Values so far beyond all others that rounding alone would carry them into every other residual."""
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    return (high > low) & (np.abs(values - np.median(values)) > 1e4 * (high - low))
