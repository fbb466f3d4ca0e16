"""The matrix of a fit in coefficient space: harmonics, then any further columns."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from geosph.core.harmonics.basis import harmonic_rows
from geosph.core.harmonics.gram import GramProduct, gram_matrix
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.sphere import Array

# The condition number below which iterating pays.
_EVEN = 3.0


class Columns:
    """A = [V, extra] at fixed points, applied through fast transforms."""

    def __init__(self, lat: Array, lon: Array, degree: int, extra: Array) -> None:
        self.lat, self.lon, self.degree, self.extra = lat, lon, degree, extra
        self.points = Vandermonde(lat, lon, degree)
        self.harmonics = (degree + 1) ** 2
        self.size = self.harmonics + extra.shape[1]

    def forward(self, unknowns: Array) -> Array:
        values = self.points.synthesise(unknowns[:, : self.harmonics])
        if self.extra.size:
            values += unknowns[:, self.harmonics :] @ self.extra.T
        return values

    def adjoint(self, values: Array) -> Array:
        return np.hstack([self.points.adjoint(values), values @ self.extra])

    def transposed(self, which: Array | slice) -> Array:
        """Aᵀ for some of the points, as a new array."""
        return np.vstack([self.points.rows(which), self.extra[which].T])

    def gram(self, weights: Array) -> Array:
        if len(weights) < 2 * self.harmonics or self.degree < 12:
            return _product_gram(self, weights)
        gram = gram_matrix(self.lat, self.lon, weights, self.degree)
        if not self.extra.size:
            return gram
        border = self.adjoint(self.extra.T * weights)
        return np.block([[gram, border[:, : self.harmonics].T], [border]])

    def even_gram(self, weights: Array) -> "EvenGram | None":
        """Only where the matrix would be large, and the points are so many that they may cover the sphere evenly."""
        if self.extra.size or self.degree < 40 or np.count_nonzero(weights) < 30 * self.size:
            return None
        gram = EvenGram(GramProduct(self.lat, self.lon, weights, self.degree), self.size)
        return gram if gram.condition < _EVEN else None


class EvenGram:
    """A Gram matrix near a multiple of the identity. Conjugate gradients invert it sooner than it could be formed."""

    def __init__(self, product: GramProduct, size: int) -> None:
        self._product, self._size = product, size
        steps: list[Array] = []
        probe = np.random.default_rng(0).normal(size=size)
        solution = self._solve(probe, 1e-8, 30, steps.append)
        left, grown, shrunk = np.linalg.norm([probe - product(solution), product(probe), solution], axis=1)
        # Each step shrinks the residual by about (c − 1) / (c + 1), where c² is the matrix's condition number.
        rate = min(float(left / np.linalg.norm(probe)), 0.5) ** (1 / len(steps))
        # One hole in the network costs few steps, but shows in the size of the solution.
        self.condition = float(max((1 + rate) / (1 - rate), (grown * shrunk / (probe @ probe)) ** 2))

    def _solve(self, right: Array, tolerance: float, steps: int, callback: Any = None) -> Array:
        matrix = LinearOperator((self._size, self._size), self._product, dtype=float)
        return cg(matrix, right, rtol=tolerance, maxiter=steps, callback=callback)[0]

    def solve(self, rows: Array) -> Array:
        return np.array([self._solve(row, 1e-14, 200) for row in rows])


class HeldColumns:
    """Columns held as a matrix: one half of a problem split by parity, or the vector harmonics of a wind."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        self.size = len(rows)

    def forward(self, unknowns: Array) -> Array:
        return unknowns @ self._rows

    def adjoint(self, values: Array) -> Array:
        return values @ self._rows.T

    def transposed(self, which: Array | slice) -> Array:
        return self._rows[:, which].copy()

    def gram(self, weights: Array) -> Array:
        return _product_gram(self, weights)

    def even_gram(self, weights: Array) -> None:
        return None


def parity_columns(lat: Array, lon: Array, degree: int, odd: Array) -> tuple[HeldColumns, HeldColumns]:
    rows = harmonic_rows(lat, lon, degree)
    return HeldColumns(rows[~odd]), HeldColumns(rows[odd])


def _product_gram(columns: Columns | HeldColumns, weights: Array) -> Array:
    gram = np.zeros((columns.size, columns.size))
    for start in range(0, len(weights), 4096):
        part = slice(start, start + 4096)
        scaled = columns.transposed(part)
        scaled *= np.sqrt(weights[part])
        gram += scaled @ scaled.T
    return gram
