"""Gross errors: reports that the other stations contradict.

Reports are first set aside, worst first, while any leave-one-out residual lies beyond a threshold, in robust
deviations, and then in clusters. Each is judged against the cleaned network, on the scale of its own
neighbourhood, and restored unless it still stands out. So is one that its neighbours confirm: see `buddies`.
"""

import numpy as np

from geosph.core.compiling import compiled
from geosph.core.screening.buddies import confirmed
from geosph.core.screening.residuals import Residuals, robust_scale
from geosph.core.sphere import Array
from geosph.core.systems.neighbours import Neighbourhood

THRESHOLD = 5.5
# Anomalies in units of their local size, from stations whose noise is known, have far lighter tails.
STANDARDISED_THRESHOLD = 4.2
_NEIGHBOURS = 16
_CLUSTER = 8
# Noise-free data leave tiny but heavy-tailed residuals. None below this share of the spread is gross.
_SMALLEST_ERROR = 0.02


def _quantiles(values: Array, *shares: float) -> Array:
    """As numpy's, whose checks take longer than sorting a slice does."""
    return np.interp(np.array(shares) * (len(values) - 1), np.arange(len(values)), np.sort(values))


def smallest_error(values: Array) -> float:
    low, high = _quantiles(values, 0.05, 0.95)
    return float(_SMALLEST_ERROR * (high - low) / 3 + 1e-9 * np.abs(values).max())


@compiled(brief=True)
def _sizes(scores: Array, alpha: Array, diagonal: Array, negligible: float) -> None:
    for i in range(len(scores)):
        if diagonal[i] > negligible:
            scores[i] = abs(alpha[i]) / np.sqrt(diagonal[i])
        else:
            scores[i] = 0.0


@compiled(brief=True)
def _worst(scores: Array, alpha: Array, diagonal: Array, floor: float, limit: float, strictness: Array) -> int:
    """The station with the highest score beyond its limit, or -1. Errors below the floor lose their score."""
    worst = -1
    highest = 0.0
    for i in range(len(scores)):
        if abs(alpha[i]) <= floor * diagonal[i]:
            scores[i] = 0
        if scores[i] > limit * strictness[i] and scores[i] > highest:
            worst = i
            highest = scores[i]
    return worst


@compiled(brief=True)
def _set_aside(station: int, row: Array, losses: Array, alpha: Array, diagonal: Array) -> None:
    """One more step of a Cholesky factor of Q, whose rows are `losses`. The last of them is filled in."""
    loss = losses[-1]
    root = np.sqrt(diagonal[station])
    score = alpha[station] / root
    for i in range(len(row)):
        loss[i] = row[i]
    for step in range(len(losses) - 1):
        earlier = losses[step]
        share = earlier[station]
        for i in range(len(row)):
            loss[i] -= share * earlier[i]
    for i in range(len(row)):
        loss[i] /= root
        alpha[i] -= score * loss[i]
        diagonal[i] -= loss[i] * loss[i]
    alpha[station] = diagonal[station] = 0


class _Sieve:
    """The first pass: stations that stand out, each set aside before the next is looked at."""

    def __init__(self, model: Residuals, neighbourhood: Neighbourhood, floor: float) -> None:
        self._model = model
        self._neighbourhood = neighbourhood
        self._floor = floor
        self._alpha = model.alpha.copy()
        self._diagonal = model.diagonal.copy()
        self._losses = np.empty((min(len(model.alpha) // 6, 600), len(model.alpha)))
        self._rows: dict[int, Array] = {}
        self._aside: list[int] = []

    def run(self, threshold: float, scale: float | None) -> Array:
        model = self._model
        scores = np.empty(len(self._alpha))
        while len(self._aside) < len(self._losses):
            _sizes(scores, self._alpha, self._diagonal, model.negligible)
            limit = threshold * (scale or robust_scale(scores))
            worst = _worst(scores, self._alpha, self._diagonal, self._floor, limit, model.strictness)
            if worst < 0:
                clusters = self._clusters(np.flatnonzero(scores > 0.45 * limit), limit)
                return np.union1d(self._aside, clusters).astype(int)
            if worst not in self._rows:  # the rows of those that may follow cost little more than its own
                likely = np.argpartition(-scores, min(48, len(scores) - 1))[:48]
                likely = likely[scores[likely] > 0.6 * limit * model.strictness[likely]]
                lacking = sorted({worst, *likely.tolist()} - self._rows.keys())
                self._rows.update(zip(lacking, model.rows(np.array(lacking)), strict=True))
            _set_aside(worst, self._rows[worst], self._losses[: len(self._aside) + 1], self._alpha, self._diagonal)
            self._aside.append(worst)
        return np.array(self._aside, int)

    def _clusters(self, seeds: Array, limit: float) -> Array:
        """Groups of neighbours that share an error, and so vouch for each other when left out one at a time.

        Each seed gathers those of its nearest stations that pull the same way. A common shift of a group G is
        Σ α_i / Σ Q_ij, over i and j in G, and its score is that times √(Σ Q_ij).
        """
        model = self._model
        alpha = self._alpha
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
    kept = np.ones(len(values), bool)
    kept[aside] = False
    around = kept[near]
    around &= around.cumsum(axis=1) <= count
    return values[near].sum(axis=1, where=around) / np.maximum(around.sum(axis=1), 1)


def screen(
    plain: Residuals,
    informed: Residuals,
    points: Array,
    floor: float,
    threshold: float,
    scales: tuple[float, float] | None = None,
) -> tuple[Array, Residuals]:
    """The stations in gross error, and every station's residual under `plain` once they are gone.

    `informed` may also allow for elevation. A report must stand out under both models, so neither a
    mountain top nor a station with a wrong elevation is lost. `scales` are the robust scales under
    (plain, informed), for a caller that passes only a part of the network.
    """
    neighbourhood = Neighbourhood(points)
    aside = _Sieve(informed, neighbourhood, floor).run(threshold, scales and scales[1])
    if not len(aside):
        return aside, plain
    rows = informed.rows(aside)
    near = neighbourhood.nearest(aside, 3 * _NEIGHBOURS)
    plain_rows = rows if informed is plain else plain.rows(aside)
    is_first = True
    while len(aside):
        cleaned = informed.without(aside, rows)
        plain_cleaned = cleaned if informed is plain else plain.without(aside, plain_rows)
        scores = cleaned.scores()
        plain_scores = plain_cleaned.scores()
        errors = cleaned.errors()[aside]
        plain_scale, scale = scales or (robust_scale(plain_scores), robust_scale(scores))
        strictness = informed.strictness[aside]
        standing = np.abs(scores[aside])
        local = np.maximum(scale * strictness, np.sqrt(_mean_around(scores**2, near, aside, _NEIGHBOURS)))
        if informed.effect is not None:
            standing *= _unexplained(errors, informed.effect[aside] - _mean_around(informed.effect, near, aside, 4))
        gross = (standing > threshold * local) & (np.abs(errors) > floor)
        gross &= np.abs(plain_scores[aside]) > 0.7 * threshold * plain_scale * strictness
        if is_first:
            gross &= ~confirmed(aside, near, points, cleaned.errors(), scores / max(scale, 1e-300))
            is_first = False
        if gross.all():
            return aside, plain_cleaned
        aside = aside[gross]
        rows = rows[gross]
        plain_rows = plain_rows[gross]
        near = near[gross]
    return aside, plain


def wild_values(values: Array) -> Array:
    """Values so far beyond all others that rounding alone would carry them into every other residual."""
    low, middle, high = np.sort(values)[[round(share * (len(values) - 1)) for share in (0.02, 0.5, 0.98)]]
    return (high > low) & (np.abs(values - middle) > 1e4 * (high - low))
