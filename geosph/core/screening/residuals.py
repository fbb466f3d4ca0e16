"""Leave-one-out residuals in closed form: report i is off by α_i / Q_ii, or α_i / √Q_ii standard deviations."""

from dataclasses import dataclass

import numpy as np

from geosph.caching import cached_property
from geosph.core.linalg import cholesky, invert_from_factor
from geosph.core.sphere import Array
from geosph.core.systems.precision import Precision


def robust_scale(scores: Array) -> float:
    """The standard deviation of normal scores, from the upper quartile of their sizes."""
    rank = 3 * len(scores) // 4
    return float(np.partition(np.abs(scores), rank)[rank] / 1.15)


@dataclass
class Residuals:
    """Those of one slice under one model, at all of its stations or at the `part` of them.

    If the model has a further unpenalised column, `effect` is that column times its slope.
    """

    precision: Precision
    alpha: Array
    diagonal: Array
    effect: Array | None = None
    part: Array | None = None

    def allowing_for(self, column: Array) -> "Residuals":
        """The same with `column` as one more covariate."""
        weighted = self.precision.times(column)
        if weighted @ column <= 1e-9 * (self.diagonal @ column**2):
            return self
        precision = self.precision.less(weighted[None] / np.sqrt(weighted @ column))
        slope = (column @ self.alpha) / (weighted @ column)
        return Residuals(precision, self.alpha - slope * weighted, precision.diagonal, slope * column)

    def within(self, part: Array) -> "Residuals":
        effect = None if self.effect is None else self.effect[part]
        return Residuals(self.precision, self.alpha[part], self.diagonal[part], effect, part)

    def rows(self, which: Array) -> Array:
        if self.part is None:
            return self.precision.rows(which)
        return self.precision.rows(self.part[which], self.part)

    def blocks(self, groups: Array) -> Array:
        return self.precision.blocks(groups if self.part is None else self.part[groups])

    @cached_property
    def strictness(self) -> Array:
        """How far below the network's scale a station's own may lie.

        A remote station is predicted with the variance of the whole field, which is mostly far too much for
        its calm surroundings. Without this, no error at an island could be large enough to reject. An increment
        is another matter: a background is at its worst where stations are few.
        """
        if self.precision.centred:
            return np.ones(len(self.alpha))
        diagonal = np.maximum(self.precision.diagonal, 0)
        of_part = diagonal if self.part is None else diagonal[self.part]
        return np.clip((of_part / np.median(diagonal)) ** 0.25, 0.55, 1)

    @cached_property
    def negligible(self) -> float:
        return 1e-10 * np.abs(self.precision.diagonal).max()

    def standardise(self, alpha: Array, diagonal: Array) -> Array:
        """Zero for a station that alone determines a covariate's slope, since nothing can contradict it."""
        return alpha / np.sqrt(np.where(diagonal > self.negligible, diagonal, np.inf))

    def scores(self) -> Array:
        return self.standardise(self.alpha, self.diagonal)

    def without(self, aside: Array, rows: Array) -> "Residuals":
        """Every station's residual against the stations not set aside."""
        spread = invert_from_factor(cholesky(np.ascontiguousarray(rows[:, aside])))
        errors = spread @ self.alpha[aside]
        alpha = self.alpha - errors @ rows
        diagonal = self.diagonal - np.einsum("ij,ij->j", spread @ rows, rows)
        alpha[aside] = errors / spread.diagonal()
        diagonal[aside] = 1 / spread.diagonal()
        return Residuals(self.precision, alpha, diagonal, part=self.part)

    def errors(self) -> Array:
        """Each report less its prediction."""
        return self.alpha / np.where(self.diagonal > self.negligible, self.diagonal, np.inf)
