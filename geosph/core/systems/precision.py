"""Q: the inverse of K + D with the drift taken out, so that α = Q f.

It is exact for a small slice. For a larger one, the part of K that depends on distance is inverted sparsely, and the
patterns and the drift are a correction of low rank. Screening, histories and the iterative solver all use this one Q.
"""

from copy import copy

import numpy as np
from scipy.sparse import csr_array

from geosph.caching import cached_property
from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.covariance.pairs import covariances
from geosph.core.linalg import cholesky, invert_factor
from geosph.core.sphere import Array
from geosph.core.systems.kriging import DriftElimination, without_directions
from geosph.core.systems.vecchia import SparseInverse

EXACT_REPORTS = 400


class _DenseInverse:
    def __init__(self, kernel: Kernel, features: Features, noise: Array) -> None:
        self.centred = kernel.smoothing.centred
        matrix = covariances(kernel.tables, features.inputs, features.inputs, onto=np.diag(noise), lower=True)
        self._root = invert_factor(cholesky(matrix))
        self._matrix = self._root.T @ self._root

    def times(self, columns: Array) -> Array:
        return self._matrix @ columns

    def diagonal(self) -> Array:
        return self._matrix.diagonal()

    def add_rows(self, which: Array, onto: Array) -> None:
        onto += self._matrix[which]

    def add_to(self, total: Array, stations: Array, times: int) -> None:
        total[np.ix_(stations, stations)] += times * self._matrix

    def blocks(self, groups: Array) -> Array:
        return self._matrix[groups[:, :, None], groups[:, None]]

    def root(self) -> csr_array:
        return csr_array(self._root)


class Precision:
    """Q = inverse − EᵀE. `before` is that of the same stations with other noise, from which work can be saved."""

    def __init__(self, kernel: Kernel, features: Features, noise: Array, before: "Precision | None" = None) -> None:
        self.centred = kernel.smoothing.centred
        self.inverse: _DenseInverse | SparseInverse
        if len(features) <= EXACT_REPORTS:
            self.inverse = _DenseInverse(kernel, features, noise)
        else:
            if before and isinstance(before.inverse, SparseInverse):
                earlier = before.inverse
            else:
                earlier = None
            self.inverse = SparseInverse(kernel.tables, features.inputs, noise, earlier)
        elimination = DriftElimination(self.inverse.times, features.drift, features.patterns)
        self.drift = elimination.directions
        self._correction = elimination.root

    def less(self, rows: Array) -> "Precision":
        """Q − rowsᵀrows."""
        other = copy(self)
        other._correction = np.vstack([self._correction, rows])
        other.diagonal = self.diagonal - np.einsum("ij,ij->j", rows, rows)
        return other

    def without(self, stations: Array) -> "Precision":
        """That of the other stations, with zeros for these."""
        rows = self.rows(stations)
        return self.less(invert_factor(cholesky(rows.take(stations, axis=1))) @ rows)

    def without_drift(self, columns: Array) -> Array:
        return without_directions(columns, self.drift)

    def times(self, vector: Array) -> Array:
        vector = self.without_drift(vector)  # Q would take it out too, but at a cost in digits
        return self.without_drift(self.inverse.times(vector) - self._correction @ vector @ self._correction)

    @cached_property
    def diagonal(self) -> Array:
        return self.inverse.diagonal() - np.einsum("ij,ij->j", self._correction, self._correction)

    def rows(self, which: Array, columns: Array | slice = slice(None)) -> Array:
        rows = -self._correction[:, which].T @ self._correction
        self.inverse.add_rows(which, rows)
        return rows[:, columns]

    def blocks(self, groups: Array) -> Array:
        """The square block of each (group, station) row."""
        correction = self._correction.T[groups]
        return self.inverse.blocks(groups) - correction @ correction.swapaxes(1, 2)
