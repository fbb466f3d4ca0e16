"""Algorithm 1 of the paper: an antipodally symmetric interpolation set.

Both steps rank pairs by min(σ_min(V⁺), σ_min(V⁻)) of the even and odd rows that would result. Adding
or removing a row changes the spectrum through a secular equation, so one small eigendecomposition
per step scores every candidate.
"""

from collections.abc import Callable
from math import isqrt

import numpy as np
from numpy.typing import ArrayLike

from geosph.core.harmonics.basis import basis, check_degree, degrees_and_orders
from geosph.core.memory import require_memory
from geosph.core.nodes import antipodal_pairs, antipodal_partners
from geosph.core.sphere import Array, positions
from geosph.errors import GeosphError

# A squared singular value below this share of a row's squared norm counts as a loss of rank.
_RANK_TOLERANCE = 1e-13
# Scores this close are ties, and go to the lowest index so that rounding does not choose.
_TIE = 1e-9

# For candidates and one trial value: is each candidate's score above that value?
Exceeds = Callable[[Array, float], Array]


def _best(candidates: Array, tests: list[Exceeds], low: float, high: float) -> int | None:
    """The candidate with the highest score, by bisecting on the score. None if all are below `low`."""

    def survivors(level: float) -> Array:
        left = candidates
        for exceeds in tests:
            left = left[exceeds(left, level)]
        return left

    candidates = survivors(low) if high > low else candidates[:0]
    while len(candidates) > 1 and high > low * (1 + _TIE):
        middle = np.sqrt(low * high)
        if len(left := survivors(middle)):
            candidates = left
            low = middle
        else:
            high = middle
    return int(candidates[0]) if len(candidates) else None


class _Growing:
    """The chosen rows of one parity block, as a Gram–Schmidt factorisation that grows by a row a step."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        self._chosen = list[int]()
        self._directions = np.empty((rows.shape[1], rows.shape[1]))
        self._coordinates = np.empty((rows.shape[1], len(rows)))
        self._height = np.einsum("ij,ij->i", rows, rows)  # squared distance from the span of the chosen

    def add(self, index: int) -> None:
        count = len(self._chosen)
        direction = self._rows[index]
        for _ in range(2):  # twice is enough to stay orthogonal to rounding
            direction = direction - self._directions[:count] @ direction @ self._directions[:count]
        self._directions[count] = direction / np.linalg.norm(direction)
        self._coordinates[count] = self._rows @ self._directions[count]
        self._height -= self._coordinates[count] ** 2
        self._chosen.append(index)

    def scorer(self) -> tuple[Exceeds, float]:
        """The test for σ_min² after adding a row, and a bound that no score exceeds."""
        height = self._height
        coordinates = self._coordinates[: len(self._chosen)]
        chosen = coordinates[:, self._chosen]
        spectrum, vectors = np.linalg.eigh(chosen @ chosen.T)
        squares = coordinates.T @ vectors
        squares *= squares

        def exceeds(rows: Array, level: float) -> Array:
            gains = 1 / (spectrum - level)
            if 4 * len(rows) > len(squares):
                loss = (squares @ gains)[rows]
            else:
                loss = squares[rows] @ gains
            return height[rows] > level * (1 + loss)

        return exceeds, spectrum.min(initial=height.max())


def _removal_scorer(rows: Array) -> tuple[Exceeds, float, float]:
    """The test for σ_min² after removing a row, and the two values between which it must lie."""
    spectrum, vectors = np.linalg.eigh(rows @ rows.T)
    spectrum = np.maximum(spectrum, 1e-16 * spectrum[-1])
    squares = vectors**2

    def exceeds(which: Array, level: float) -> Array:
        if level <= spectrum[0]:
            return np.ones(len(which), bool)
        return squares[which] @ (1 / (spectrum - level)) < 0

    return exceeds, spectrum[0], spectrum[1]


def grow_pairs(blocks: list[Array]) -> list[int]:
    """Step 1: add pairs greedily until none raises the rank of both blocks."""
    growing = [_Growing(block) for block in blocks]
    chosen = list[int]()
    floor = _RANK_TOLERANCE * max(block[0] @ block[0] for block in blocks)
    while len(chosen) < min(len(blocks[0]), *(block.shape[1] for block in blocks)):
        tests, bounds = zip(*(block.scorer() for block in growing), strict=True)
        pick = _best(np.delete(np.arange(len(blocks[0])), chosen), list(tests), floor, min(bounds))
        if pick is None:
            break
        chosen.append(pick)
        for block in growing:
            block.add(pick)
    return chosen


def prune_pairs(blocks: list[Array], chosen: list[int], count: int) -> list[int]:
    """Step 2: remove pairs greedily until `count` remain."""
    kept = sorted(chosen)
    while len(kept) > count:
        tests, lows, highs = zip(*(_removal_scorer(block[kept]) for block in blocks), strict=True)
        del kept[_best(np.arange(len(kept)), list(tests), min(lows), min(highs)) or 0]
    return kept


def antipodal_points(*, lat: ArrayLike, lon: ArrayLike, degree: int) -> Array:
    """Choose the exact nodes of an antipodal set, by Algorithm 1 of the paper.

    Parameters
    ----------
    lat, lon : array_like
        Nodes that all have their antipodes among them: see `antipodal_completion`.
    degree : int
        That of the reconstruction.

    Returns
    -------
    ndarray of int
        (m+1)² sorted indices, for the largest odd m below `degree` that the nodes admit; or none if there is no such m.

    Examples
    --------
    >>> from geosph import core
    >>> lat, lon = core.fibonacci_nodes(200)
    >>> lat, lon = core.antipodal_completion(lat=lat, lon=lon)
    >>> len(core.antipodal_points(lat=lat, lon=lon, degree=4))
    16
    """
    lat, lon = positions(lat, lon)
    pairs = antipodal_pairs(lat, lon)
    if pairs is None:
        alone = int((antipodal_partners(lat=lat, lon=lon) < 0).sum())
        if alone:
            cause = f"{alone:,} of {len(lat):,} stations have no station opposite"
        else:
            cause = "positions repeat"
        raise GeosphError(
            f"The network is not antipodal: {cause}. Use Fekete(m) on such a network, or sample the nodes "
            "of geosph.core.antipodal_completion."
        )
    odd = degrees_and_orders(check_degree(degree))[0] % 2 == 1
    require_memory(20 * len(lat) * len(odd), f"Algorithm 1 at degree {degree}", "Lower the degree.")
    rows = basis(lat=lat[pairs[0]], lon=lon[pairs[0]], degree=degree)
    blocks = [np.ascontiguousarray(rows[:, ~odd]), np.ascontiguousarray(rows[:, odd])]
    chosen = grow_pairs(blocks)
    side = min(isqrt(2 * len(chosen)), degree) // 2 * 2  # m + 1: even, at most the degree
    kept = prune_pairs(blocks, chosen, side**2 // 2) if side else []
    return np.sort(np.r_[pairs[0][kept], pairs[1][kept]])
