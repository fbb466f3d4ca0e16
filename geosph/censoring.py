"""The link of a variable whose reports often lie on a bound, as those of rain do.

    report = low + factor × z^power, where the latent z is above `lower`; and `low` where it is not

So a dry gauge says only that z is below `lower`. A report on an upper bound says that it is above `upper`. z is normal,
and the `factor` is a slice's own, which keeps its total. All of this works on plain arrays.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from geosph.transformations import Link

Array = NDArray[Any]

# A latent value that is so many deviations short of a limit passes it once in a billion times, which counts as never.
_NEVER = 6.0


def _moment_above(limit: float, power: float, latent: Array, deviation: Array) -> Array:
    """The mean of z^power where z is above the limit, and of 0 where it is not.

    By Gauss's rule with two nodes, which have the first three moments of that tail. So it is exact for the powers 1, 2
    and 3, and right within 2% for those between.
    """
    latent, deviation = np.broadcast_arrays(latent, np.maximum(deviation, 1e-150))
    moment = np.where(np.isnan(latent + deviation), np.nan, 0)
    is_likely = limit - latent < _NEVER * deviation
    latent = latent[is_likely]
    deviation = deviation[is_likely]
    beyond = np.maximum((limit - latent) / deviation, -2 * _NEVER)
    chance = ndtr(-beyond)
    mean = np.exp(-(beyond**2) / 2) / (np.sqrt(2 * np.pi) * chance)
    variance = 1 - mean * (mean - beyond)
    lean = mean * ((mean - beyond) * (2 * mean - beyond) - 1) / (2 * variance)
    reach = np.sqrt(lean**2 + variance)
    high = latent + deviation * (mean + lean + reach)
    low = latent + deviation * (mean + lean - reach)
    if power != 1:
        high = high**power
        low = low**power
    moment[is_likely] = chance * (low + (high - low) * (1 - lean / reach) / 2)
    return moment


@cache
def _shortfalls(power: float) -> tuple[Array, Array]:
    """At a deviation of 1: the root of the mean amount, and how far the latent value lies below that."""
    latent = np.r_[np.linspace(-_NEVER + 0.5, 4, 200), np.geomspace(4.1, 1e3, 200)]
    roots = _moment_above(0, power, latent, np.ones(1)) ** (1 / power)
    return roots, roots - latent


@dataclass(frozen=True)
class CensoredLink(Link):
    """`lower` and `upper` are infinite where there is no bound. With an upper bound the `power` is 1.

    `usual` is how far the latent value of a usual report lies from its bound. Where a background or a normal expects
    less than a gauge can report, reports have the mean `least_expected`. `usual_departure` is the size of latent
    departures from what is expected, if the field returns to that away from the reports; and otherwise 0.
    """

    power: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf
    usual: float = 1.0
    least_expected: float = 0.0
    usual_departure: float = 0.0

    @property
    def is_censored(self) -> bool:
        return True

    @property
    def origin(self) -> float:
        """The report at which z is 0."""
        return self.bounds[0] if np.isfinite(self.bounds[0]) else 0.0

    @property
    def least_report(self) -> float:
        """How far above the lower bound the least of the other reports lies."""
        return 2 * max(self.lower, 0) ** self.power

    def forward(self, values: Any) -> Any:
        """A report on a bound gets the limit beyond which it lies."""
        return np.minimum(np.maximum(self._root(values - self.origin), self.lower), self.upper)

    def _root(self, amounts: Any) -> Any:
        return amounts if self.power == 1 else np.maximum(amounts, 0) ** (1 / self.power)

    def sides(self, values: Array) -> Array:
        """−1 for a report on the lower bound, 1 for one on the upper, and 0 for any other."""
        latent = self.forward(values)
        return (latent >= self.upper).astype(np.int8) - (latent <= self.lower)

    def latent_for(self, expected: Array, deviation: Array) -> Array:
        """That about which a latent value with this deviation gives reports whose mean is the `expected` one."""
        if np.isinf(self.lower):
            return expected - self.origin
        root = self._root(np.maximum(expected - self.origin, self.least_expected))
        return root - deviation * np.interp(root / np.maximum(deviation, 1e-150), *_shortfalls(self.power))

    def latent_slope(self, expected: Array, error: Array) -> Array:
        """What takes an error of what is expected to one of z. No amount is in doubt by more than itself."""
        if np.isinf(self.lower):
            return np.ones(np.broadcast(expected, error).shape)
        amount = np.maximum(expected - self.origin, 0)
        change = self._root(amount + np.minimum(error, amount)) - self._root(amount)
        return change / np.maximum(error, 1e-150)

    def median(self, latent: Any, factor: Any = 1.0) -> Any:
        amount = latent if self.power == 1 else np.maximum(latent, 0) ** self.power
        inside = self.clipped(self.origin + factor * amount)
        return np.where(latent <= self.lower, self.bounds[0], np.where(latent >= self.upper, self.bounds[1], inside))

    def mean(self, latent: Any, variance: Any, factor: Any = 1.0) -> Any:
        return self.clipped(self.origin + factor * self._moment(1, latent, variance))

    def deviation(self, latent: Array, variance: Array, factor: Array) -> Array:
        """Of a report, in its own units."""
        squares = self._moment(2, latent, variance) - self._moment(1, latent, variance) ** 2
        return factor * np.sqrt(np.maximum(squares, 0)) * (variance > 0)

    def _moment(self, order: int, latent: Array, variance: Array) -> Array:
        """Of the report less the origin."""
        deviation = np.sqrt(variance)
        moment = _moment_above(self.lower, order * self.power, latent, deviation)
        if np.isinf(self.upper):
            return moment
        at_bound = (self.bounds[1] - self.origin) ** order * _moment_above(self.upper, 0, latent, deviation)
        return moment - _moment_above(self.upper, order, latent, deviation) + at_bound

    def chance_above(self, threshold: Any, latent: Any, variance: Any, factor: Any = 1.0) -> Any:
        level = self.forward(self.origin + (threshold - self.origin) / np.maximum(factor, 1e-100))
        chance = ndtr((latent - level - 1e-12 * abs(level) - 1e-100) / np.maximum(np.sqrt(variance), 1e-150))
        return np.maximum(chance * (threshold < self.bounds[1]) * (factor > 0), threshold < self.bounds[0])
