"""Gross errors: reports that the other stations contradict.

A report's leave-one-out residual, in standard deviations, is α_i / √M_ii. Reports are first set aside,
worst first, while any lies beyond THRESHOLD robust deviations, and then in clusters. Each is judged
against the cleaned network, on the scale of its own neighbourhood, and restored unless it still stands out.
"""

from dataclasses import dataclass

import numpy as np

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


def _strictness(model: Residuals) -> Array:
    """How far below the network's scale a station's own may lie.

    A remote station is predicted with the variance of the whole field, which is mostly far too much for
    its calm surroundings. Without this, no error at an island could be large enough to reject.
    """
    diagonal = np.maximum(model.precision.diagonal, 0)
    return np.clip((diagonal / np.median(diagonal)) ** 0.25, 0.55, 1)


def _set_aside(model: Residuals, points: Array, floor: float, scale: float | None) -> Array:
    """The stations that stand out: singly, worst first, and then in clusters."""
    alpha, diagonal, count = model.alpha.copy(), model.diagonal.copy(), len(model.alpha)
    strictness, aside, rows = _strictness(model), list[int](), dict[int, Array]()
    losses = np.empty((min(count // 6, 600), count))
    while len(aside) < len(losses):
        scores = np.abs(_scores(alpha, diagonal, model.precision.diagonal))
        limit = THRESHOLD * (scale or robust_scale(scores))
        scores[np.abs(alpha) <= floor * diagonal] = 0
        beyond = scores > limit * strictness
        if not beyond.any():
            seeds = np.flatnonzero(scores > 0.45 * limit)
            return np.union1d(aside, _clusters(model, points, seeds, alpha, losses[: len(aside)], limit)).astype(int)
        if (worst := int((scores * beyond).argmax())) not in rows:
            likely = np.argpartition(-scores, min(48, count - 1))[:48]
            likely = np.union1d(likely[scores[likely] > 0.75 * limit * strictness[likely]], [worst])
            rows.update(zip(likely.tolist(), model.rows(likely), strict=True))
        done = losses[: len(aside)]
        row = rows[worst] - done[:, worst] @ done
        losses[len(aside)] = row / np.sqrt(diagonal[worst])
        alpha -= row * (alpha[worst] / diagonal[worst])
        diagonal -= losses[len(aside)] ** 2
        alpha[worst] = diagonal[worst] = 0
        aside.append(worst)
    return np.array(aside, int)


def _clusters(model: Residuals, points: Array, seeds: Array, alpha: Array, losses: Array, limit: float) -> Array:
    """Groups of neighbours that share an error, and so vouch for each other when left out one at a time.

    Each seed gathers those of its nearest stations that pull the same way. A common shift of a group G has
    the score Σ α_i / √(Σ M_ij), over i and j in G.
    """
    if not len(seeds) or len(points) < 8 * _CLUSTER:
        return np.empty(0, int)
    nearness = points[seeds] @ points.T
    near = np.argpartition(-nearness, _CLUSTER, axis=1)[:, :_CLUSTER]
    near = np.take_along_axis(near, np.argsort(-np.take_along_axis(nearness, near, axis=1), axis=1), axis=1)
    blocks = model.blocks(near) - np.einsum("kci,kcj->cij", losses[:, near], losses[:, near])
    members = np.tri(_CLUSTER) * (alpha[near] * np.sign(alpha[seeds, None]) > 0)[:, None]
    members = np.concatenate([members, np.broadcast_to(np.tri(_CLUSTER), members.shape)], axis=1)
    variances = ((members @ blocks) * members).sum(axis=2)
    scores = np.abs(_scores(np.einsum("cgi,ci->cg", members, alpha[near]), variances, model.precision.diagonal))
    best = members[np.arange(len(seeds)), scores.argmax(axis=1)] > 0
    found = np.unique(near[best & (scores.max(axis=1) > limit)[:, None]])
    return found if len(found) < len(points) // 6 else np.empty(0, int)


def screen(
    plain: Residuals,
    informed: Residuals,
    points: Array,
    floor: float,
    scales: tuple[float, float] | None = None,
) -> tuple[Array, Array]:
    """The stations in gross error, and every station's score under `plain` once they are gone.

    `informed` may also allow for elevation. A report must stand out under both models, so neither a
    mountain top nor a station with a wrong elevation is lost. `scales` are the robust scales under
    (plain, informed), for a caller that passes only a part of the network.
    """
    if len(points) < _FEWEST_STATIONS:
        return np.empty(0, int), plain.scores()
    aside = _set_aside(informed, points, floor, scales and scales[1])
    rows, strictness = informed.rows(aside), _strictness(informed)
    plain_rows = rows if informed is plain else plain.rows(aside)
    while len(aside):
        scores, errors = informed.without(aside, rows)
        plain_scores = scores if informed is plain else plain.without(aside, plain_rows)[0]
        nearness = points[aside] @ points.T
        nearness[:, aside] = -2
        count = min(_NEIGHBOURS, len(points) - len(aside))
        around = np.abs(scores[np.argpartition(-nearness, count - 1, axis=1)[:, :count]])
        plain_scale, scale = scales or (robust_scale(plain_scores), robust_scale(scores))
        local = np.maximum(scale * strictness[aside], np.sqrt((around**2).mean(axis=1)))
        gross = (np.abs(scores[aside]) > THRESHOLD * local) & (np.abs(errors[aside]) > floor)
        gross &= np.abs(plain_scores[aside]) > 0.7 * THRESHOLD * plain_scale * strictness[aside]
        if gross.all():
            return aside, plain_scores
        aside, rows, plain_rows = aside[gross], rows[gross], plain_rows[gross]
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
