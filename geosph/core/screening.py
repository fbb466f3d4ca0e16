"""Gross errors: reports that the other stations contradict.

A report's leave-one-out residual, in standard deviations, is α_i / √M_ii. Reports are first set aside,
worst first, while any lies beyond THRESHOLD robust deviations, and then in clusters. Each is judged
against the cleaned network, on the scale of its own neighbourhood, and restored unless it still stands out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from geosph.core.linalg import cholesky, invert_from_factor
from geosph.core.sphere import Array
from geosph.core.station_space import Precision

THRESHOLD = 5.5
_NEIGHBOURS = 16
_CLUSTER = 8
_FEWEST_STATIONS = 12
# Noise-free data leave tiny but heavy-tailed residuals. None below this share of the spread is gross.
_SMALLEST_ERROR = 0.02


def robust_scale(scores: Array) -> float:
    """The standard deviation of normal scores, from the upper quartile of their sizes."""
    rank = 3 * len(scores) // 4
    return float(np.partition(np.abs(scores), rank)[rank] / 1.15)


def smallest_error(values: Array) -> float:
    low, high = np.quantile(values, [0.05, 0.95])
    return float(_SMALLEST_ERROR * (high - low) / 3 + 1e-9 * np.abs(values).max())


@dataclass
class Residuals:
    """Leave-one-out residuals under one model. `extra`, if any, is a further unpenalised column's pull."""

    precision: Precision
    alpha: Array
    diagonal: Array
    extra: Array | None = None

    @classmethod
    def of(cls, precision: Precision, solution: Array) -> "Residuals":
        return cls(precision, solution[: precision.count], precision.diagonal)

    def allowing_for(self, column: Array, solution: Array) -> "Residuals":
        """The same with `column` as one more covariate; `solution` is M times that column."""
        pull = solution[: len(column)]
        if pull @ column <= 1e-9 * (self.diagonal @ column**2):
            return self
        extra = pull / np.sqrt(pull @ column)
        return Residuals(
            self.precision,
            self.alpha - pull * (column @ self.alpha) / (pull @ column),
            self.diagonal - extra**2,
            extra,
        )

    def rows(self, which: Array) -> Array:
        rows = self.precision.rows(which)[:, : len(self.alpha)]
        return rows if self.extra is None else rows - np.outer(self.extra[which], self.extra)

    def blocks(self, groups: Array) -> Array:
        blocks = self.precision.blocks(groups)
        return blocks if self.extra is None else blocks - self.extra[groups][:, :, None] * self.extra[groups][:, None]

    @cached_property
    def strictness(self) -> Array:
        """How far below the network's scale a station's own may lie.

        A remote station is predicted with the variance of the whole field, which is mostly far too much for
        its calm surroundings. Without this, no error at an island could be large enough to reject.
        """
        diagonal = np.maximum(self.precision.diagonal, 0)
        return np.clip((diagonal / np.median(diagonal)) ** 0.25, 0.55, 1)

    def scores(self) -> Array:
        return _scores(self.alpha, self.diagonal, self.precision.diagonal)

    def without(self, aside: Array, rows: Array) -> tuple[Array, Array]:
        """Every station's score, and its residual in the data's units, against the stations not set aside."""
        spread = invert_from_factor(cholesky(np.ascontiguousarray(rows[:, aside])))
        errors = spread @ self.alpha[aside]
        alpha, diagonal = (
            self.alpha - errors @ rows,
            self.diagonal - np.einsum("ij,ij->j", spread @ rows, rows),
        )
        alpha[aside], diagonal[aside] = errors / spread.diagonal(), 1 / spread.diagonal()
        return _scores(alpha, diagonal, self.precision.diagonal), alpha / np.maximum(diagonal, 1e-300)


def _scores(alpha: Array, diagonal: Array, reference: Array) -> Array:
    """Zero for a station that alone determines a covariate's slope, since nothing can contradict it."""
    usable = diagonal > 1e-10 * np.abs(reference).max()
    return np.where(usable, alpha, 0) / np.sqrt(np.where(usable, diagonal, 1))


def _nearest(points: Array, which: Array, count: int) -> Array:
    """For some of the points, that many of the nearest, in order and so starting with their own place."""
    return KDTree(points, balanced_tree=False).query(points[which], k=min(count, len(points)))[1]


class _Sieve:
    """The first pass: stations that stand out, each set aside before the next is looked at."""

    def __init__(self, model: Residuals, points: Array, floor: float) -> None:
        self._model, self._points, self._floor = model, points, floor
        self._alpha, self._diagonal = model.alpha.copy(), model.diagonal.copy()
        self._losses = np.empty((min(len(points) // 6, 600), len(points)))
        self._rows: dict[int, Array] = {}
        self._aside: list[int] = []

    def run(self, scale: float | None) -> Array:
        model = self._model
        while len(self._aside) < len(self._losses):
            scores = np.abs(_scores(self._alpha, self._diagonal, model.precision.diagonal))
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
        Σ α_i / Σ M_ij, over i and j in G, and its score is that times √(Σ M_ij).
        """
        model, alpha = self._model, self._alpha
        if not len(seeds) or len(alpha) < 8 * _CLUSTER:
            return np.empty(0, int)
        near = _nearest(self._points, seeds, _CLUSTER)
        losses = np.moveaxis(self._losses[: len(self._aside), near], 0, -1)
        blocks = model.blocks(near) - losses @ losses.swapaxes(1, 2)
        members = np.tri(_CLUSTER) * (alpha[near] * np.sign(alpha[seeds, None]) > 0)[:, None]
        members = np.concatenate([members, np.broadcast_to(np.tri(_CLUSTER), members.shape)], axis=1)
        variances = ((members @ blocks) * members).sum(axis=2)
        scores = np.abs(_scores(np.einsum("cgi,ci->cg", members, alpha[near]), variances, model.precision.diagonal))
        best = np.arange(len(seeds)), scores.argmax(axis=1)
        # A slight shift of many stations is telling too, but would get none of them rejected.
        sharpest = (members[best] * self._diagonal[near]).max(axis=1)
        large = scores[best] ** 2 * sharpest > limit**2 * variances[best]
        found = np.unique(near[(members[best] > 0) & (large & (scores[best] > limit))[:, None]])
        return found if len(found) < len(alpha) // 6 else np.empty(0, int)


def screen(
    plain: Residuals, informed: Residuals, points: Array, floor: float, scales: tuple[float, float] | None = None
) -> tuple[Array, Array]:
    """The stations in gross error, and every station's score under `plain` once they are gone.

    `informed` may also allow for elevation. A report must stand out under both models, so neither a
    mountain top nor a station with a wrong elevation is lost. `scales` are the robust scales under
    (plain, informed), for a caller that passes only a part of the network.
    """
    if len(points) < _FEWEST_STATIONS:
        return np.empty(0, int), plain.scores()
    aside = _Sieve(informed, points, floor).run(scales and scales[1])
    if not len(aside):
        return aside, plain.scores()
    rows, near = informed.rows(aside), _nearest(points, aside, 3 * _NEIGHBOURS)
    plain_rows = rows if informed is plain else plain.rows(aside)
    while len(aside):
        scores, errors = informed.without(aside, rows)
        plain_scores = scores if informed is plain else plain.without(aside, plain_rows)[0]
        plain_scale, scale = scales or (robust_scale(plain_scores), robust_scale(scores))
        around = ~np.isin(near, aside, kind="table")
        around &= around.cumsum(axis=1) <= _NEIGHBOURS
        local = np.sqrt((scores[near] ** 2).sum(axis=1, where=around) / np.maximum(around.sum(axis=1), 1))
        strictness = informed.strictness[aside]
        gross = np.abs(scores[aside]) > THRESHOLD * np.maximum(scale * strictness, local)
        gross &= np.abs(errors[aside]) > floor
        gross &= np.abs(plain_scores[aside]) > 0.7 * THRESHOLD * plain_scale * strictness
        if gross.all():
            return aside, plain_scores
        aside, rows, plain_rows, near = aside[gross], rows[gross], plain_rows[gross], near[gross]
    return aside, plain.scores()


def wild_values(values: Array) -> Array:
    """Values so far beyond all others that rounding alone would carry them into every other residual."""
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    return (high > low) & (np.abs(values - np.median(values)) > 1e4 * (high - low))


def residual_models(
    precision: Precision, solution: Array, elevation: Array | None, elevation_solution: Array
) -> tuple[Residuals, Residuals]:
    """The `plain` and `informed` models of `screen`, from M times the values and M times the elevation."""
    plain = Residuals.of(precision, solution)
    return plain, plain if elevation is None else plain.allowing_for(elevation, elevation_solution)
