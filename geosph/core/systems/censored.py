"""Reports that say only on which side of a limit they lie, as a dry gauge does.

Expectation propagation (Minka, 2001) gives each a value and an added noise, with which an ordinary fit has the mean and
the variance that the limits imply. Those follow from what the others predict for it, so all are revised in sweeps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.sphere import Array
from geosph.core.systems.precision import Precision

# New noise needs a new precision, and new values do not. So the values are revised several times in each sweep.
_SWEEPS = 4
_REVISIONS = 4
# Neighbours that are revised at once each make up for the same shortfall, and so each goes only part of the way.
_DAMPING = 0.8
# A limit that is sure to be met tells nothing. Its noise is at most this many times the variance of its prediction.
_MOST_NOISE = 1000.0
# The noise that a limit has at first, beside that of a report, as a share of the field's variance.
_FIRST_NOISE = 0.1


@dataclass(frozen=True)
class Propagated:
    """One slice, whose `values` and `added_noise` stand in for its limits. That noise is a share of the `variance`.

    Each report is `predicted` from the others, with this `deviation`. `likely` is its mean given its own limit too, and
    `scores` are the root mean squares of its standardised residual, with that residual's sign.
    """

    values: Array
    added_noise: Array
    variance: float
    predicted: Array
    deviation: Array
    likely: Array
    scores: Array


def _hazard(limit: Array) -> Array:
    """The mean of a standard normal number that lies above the limit."""
    return np.sqrt(2 / np.pi) / erfcx(np.maximum(limit, -25) / np.sqrt(2))


class _Sweeps:
    """`_cavity` is the variance of each report given the others, and `_beyond` its limit in those deviations."""

    def __init__(self, kernel: Kernel, features: Features, noise: Array, values: Array, sides: Array) -> None:
        self._kernel = kernel
        self._features = features
        self._noise = noise
        self._is_limit = sides != 0
        self._sides = sides[self._is_limit]
        self._limits = values[self._is_limit]
        self._precision: Precision | None = None
        self._values = values.copy()
        self._added = self._is_limit * (np.median(noise) + _FIRST_NOISE)
        if self._is_limit.any():
            is_apart = sides != self._sides[0]
            self._values[self._is_limit] += self._sides * np.sqrt(
                np.mean((values[is_apart] - self._limits.mean()) ** 2)
            )

    def run(self) -> Propagated:
        for sweep in range(_SWEEPS if self._is_limit.any() else 1):
            if sweep:
                self._revise_noise()
            self._factorise()
            self._predict()
            for _ in range(_REVISIONS - 1 if self._is_limit.any() else 0):
                self._revise_values()
                self._predict()
        likely = self._values.copy()
        likely[self._is_limit] = self._predicted[self._is_limit] + self._shift
        scores = (likely - self._predicted) / self._deviation
        scores[self._is_limit] = self._sides * np.sqrt(1 + self._beyond * _hazard(self._beyond))
        return Propagated(self._values, self._added, self._variance, self._predicted, self._deviation, likely, scores)

    def _factorise(self) -> None:
        self._precision = Precision(self._kernel, self._features, self._noise + self._added, self._precision)
        self._diagonal = np.maximum(self._precision.diagonal, 1e-12)
        self._cavity = np.maximum(1 / self._diagonal - self._added, self._noise)
        self._freedom = max(len(self._values) - self._features.drift.shape[1] - self._added @ self._diagonal, 0.5)

    def _predict(self) -> None:
        """The variance is the one at which the likelihood is level (MacKay, 1992)."""
        assert self._precision
        dual_weights = self._precision.times(self._values)
        squares = dual_weights @ self._values - self._added @ dual_weights**2
        self._variance = max(float(squares / self._freedom), 1e-200)
        self._predicted = self._values - dual_weights / self._diagonal
        self._deviation = np.sqrt(self._variance * self._cavity)
        deviation = self._deviation[self._is_limit]
        self._beyond = self._sides * (self._limits - self._predicted[self._is_limit]) / deviation
        self._shift = self._sides * deviation * _hazard(self._beyond)

    def _revise_values(self) -> None:
        """Toward those that give each report its right mean, with the noise as it is."""
        is_limit = self._is_limit
        wanted = self._predicted[is_limit] + self._shift * (1 + self._added[is_limit] / self._cavity[is_limit])
        self._values[is_limit] += _DAMPING * (wanted - self._values[is_limit])

    def _revise_noise(self) -> None:
        """Toward the value and the noise that give each report its right variance too."""
        is_limit = self._is_limit
        hazard = _hazard(self._beyond)
        lost_share = np.clip(hazard * (hazard - self._beyond), 1 / _MOST_NOISE, 1 - 1e-6)
        wanted = self._predicted[is_limit] + self._shift / lost_share
        old_precision = (1 - _DAMPING) / self._added[is_limit]
        new_precision = _DAMPING * lost_share / (1 - lost_share) / self._cavity[is_limit]
        self._added[is_limit] = 1 / (old_precision + new_precision)
        self._values[is_limit] = self._added[is_limit] * (
            old_precision * self._values[is_limit] + new_precision * wanted
        )


def propagate(kernel: Kernel, features: Features, noise: Array, values: Array, sides: Array) -> Propagated:
    """`sides` is −1 for a report below its value, 1 for one above, and 0 for one at it. Not all are on one side."""
    return _Sweeps(kernel, features, noise, values, sides).run()
