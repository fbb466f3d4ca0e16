"""One rule for a slice of any size. A large one is worked through tile by tile, from the same residuals."""

from dataclasses import dataclass

import numpy as np

from geosph.core.screening.residuals import Residuals, robust_scale
from geosph.core.screening.rounds import screen, smallest_error
from geosph.core.sphere import Array
from geosph.core.systems.patches import split
from geosph.core.systems.precision import Precision
from geosph.core.systems.vecchia import SparseInverse

_FEWEST_STATIONS = 12
# Setting a report aside costs a row as long as the tile.
_TILE = 8000


@dataclass(frozen=True)
class Verdict:
    """Which reports are in gross error, and every report's residual against those that are not."""

    gross: Array
    residuals: Residuals

    @property
    def variance(self) -> float:
        """Of the field, where the kernel's is 1."""
        return float(np.mean(self.residuals.scores()[~self.gross] ** 2))


def judge(
    precision: Precision, points: Array, values: Array, elevation: Array | None, threshold: float | None
) -> Verdict:
    """With no `threshold`, nothing is rejected."""
    plain = Residuals(precision, precision.times(values), precision.diagonal)
    gross = np.zeros(len(values), bool)
    if threshold is None or len(values) < _FEWEST_STATIONS:
        return Verdict(gross, plain)
    informed = plain if elevation is None else plain.allowing_for(elevation)
    floor = smallest_error(values)
    if len(values) <= _TILE:
        found, cleaned = screen(plain, informed, points, floor, threshold)
        gross[found] = True
        return Verdict(gross, cleaned)

    assert isinstance(precision.inverse, SparseInverse)
    scales = robust_scale(plain.scores()), robust_scale(informed.scores())
    cleaned = Residuals(precision, plain.alpha.copy(), plain.diagonal.copy())
    for core in split(points, _TILE // 2):
        tile = np.flatnonzero(precision.inverse.around(core))
        part = plain.within(tile)
        in_core = np.isin(tile, core)
        found, after = screen(
            part, part if informed is plain else informed.within(tile), points[tile], floor, threshold, scales
        )
        gross[tile[found[in_core[found]]]] = True
        cleaned.alpha[tile[in_core]] = after.alpha[in_core]
        cleaned.diagonal[tile[in_core]] = after.diagonal[in_core]
    return Verdict(gross, cleaned)
