"""The station form by preconditioned conjugate gradients, for several slices at once.

Each slice has its own stations, noise and preconditioner, and stops on its own. They share the products with K.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geosph.core.sphere import Array
from geosph.core.systems.kriging import without_directions
from geosph.core.systems.precision import Precision

_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class Equations:
    """Those of one slice. `precision` is about (K + D)⁻¹ on its `stations`, of which only those `used` count.

    `usual_noise` is what each station would have if none were exact. The iterations' error is measured against it.
    """

    stations: Array
    values: Array
    noise: Array
    usual_noise: Array
    used: Array
    precision: Precision


class Iterated(NamedTuple):
    """α and Kα as (slice, station), which are zero at the stations that a slice lacks; and each slice's error."""

    alpha: Array
    field: Array
    errors: Array


class _Iteration:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.alpha = np.zeros(len(equations.values))
        self.field = np.zeros(len(equations.values))
        self._drift = np.linalg.qr(equations.precision.drift * equations.used[:, None])[0]
        self._residual = self._within(equations.values)
        self.direction = self._precondition()
        self.first = self.size = float(self._residual @ self.direction)

    @property
    def error(self) -> float:
        """A bound on the RMS error of the field at the stations, as a share of their noise.

        `first` is about the count of reports times the field's variance. `size` alone would not do: the precision
        hardly sees a residual that is smooth, and such a residual is an error of the field in full.
        """
        squares = max(abs(self.size), float(self._residual @ (self._residual / self.equations.usual_noise)))
        return np.sqrt(squares / self.first) if self.first > 0 else 0.0

    def _within(self, vector: Array) -> Array:
        """On the stations used, and with Hᵀα = 0."""
        return without_directions(vector * self.equations.used, self._drift)

    def _precondition(self) -> Array:
        return self._within(self.equations.precision.times(self._residual))

    def step(self, field: Array) -> None:
        """`field` is K times the direction."""
        response = self._within(field + self.equations.noise * self.direction)
        length = self.size / (self.direction @ response)
        self.alpha += length * self.direction
        self.field += length * field
        self._residual -= length * response
        guess = self._precondition()
        before = self.size
        self.size = float(self._residual @ guess)
        self.direction = guess + self.size / before * self.direction


def solve_iteratively(
    product: Callable[[Array], Array], count: int, slices: Sequence[Equations], tolerance: float
) -> Iterated:
    """Over all `count` stations. `product` takes α to Kα.

    A slice stops once its error, as a share of its noise, is within the `tolerance`.
    """
    iterations = [_Iteration(equations) for equations in slices]

    def spread(active: list[_Iteration], vectors: list[Array]) -> Array:
        rows = np.zeros((len(active), count))
        for row, iteration, vector in zip(rows, active, vectors, strict=True):
            row[iteration.equations.stations] = vector
        return rows

    for _ in range(_MOST_ITERATIONS):
        if not (active := [each for each in iterations if each.size > 0 and each.error > tolerance]):
            break
        for each, field in zip(active, product(spread(active, [each.direction for each in active])), strict=True):
            each.step(field[each.equations.stations])
    return Iterated(
        alpha=spread(iterations, [each.alpha for each in iterations]),
        field=spread(iterations, [each.field for each in iterations]),
        errors=np.array([each.error for each in iterations]),
    )
