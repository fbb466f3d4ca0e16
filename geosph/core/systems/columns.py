"""The matrix of a fit in coefficient space: harmonics, then any further columns."""

import numpy as np

from geosph.core.harmonics.gram import gram_matrix
from geosph.core.harmonics.synthesis import Vandermonde
from geosph.core.sphere import Array


class Columns:
    """A = [V, extra] at fixed points, applied through fast transforms."""

    def __init__(self, lat: Array, lon: Array, degree: int, extra: Array) -> None:
        self.lat = lat
        self.lon = lon
        self.degree = degree
        self.extra = extra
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


def _product_gram(columns: Columns | HeldColumns, weights: Array) -> Array:
    gram = np.zeros((columns.size, columns.size))
    for start in range(0, len(weights), 4096):
        part = slice(start, start + 4096)
        scaled = columns.transposed(part)
        scaled *= np.sqrt(weights[part])
        gram += scaled @ scaled.T
    return gram
