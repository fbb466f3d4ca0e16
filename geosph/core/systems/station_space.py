"""The fit with one unknown per station: (K + D)α + Hβ = f and Hᵀα = 0, with D = λ/w, solved densely.

The inverse M of that system is formed once for a union of stations, all taken as noisy. A station
that is absent, rejected or exact in one slice is then a small correction to M.
"""

from collections.abc import Iterator

import numpy as np

from geosph.core.covariance.kernel import Features, Kernel
from geosph.core.linalg import (
    cholesky,
    invert_factor,
    invert_from_factor,
    multiply_lower,
    pseudo_inverse,
    solve_cholesky,
    solve_factor,
    submatrix,
)
from geosph.core.memory import batches
from geosph.core.sphere import Array

# Slices with more reports are solved iteratively: the inverse takes 8·N² bytes and N³ operations.
DENSE_STATIONS = 8000
LARGEST_UNION = 9500


def invert_system(kernel: Kernel, features: Features, noise: Array) -> Array:
    """M, with the stations first and the columns of H last."""
    inverse = invert_from_factor(cholesky(kernel.among(features, noise)))
    count, weighted = len(features), inverse @ features.trend
    # The pseudo-inverse lets a patch of stations that share one elevation go on without that column.
    spread = pseudo_inverse(features.trend.T @ weighted)
    gain = weighted @ spread
    matrix = np.empty((count + len(spread),) * 2)
    for part in batches(count, count, 2**17):
        np.subtract(inverse[part], gain[part] @ weighted.T, out=matrix[part, :count])
    matrix[:count, count:], matrix[count:, :count], matrix[count:, count:] = gain, gain.T, -spread
    return matrix


class Precision:
    """M without some of its stations, held as M − TᵀT so that it need not be formed."""

    def __init__(self, matrix: Array, present: Array) -> None:
        self._matrix, self.absent = matrix, np.flatnonzero(~present)
        self.count = int(present.sum())
        self.kept = np.r_[np.flatnonzero(present), np.arange(len(present), len(matrix))]
        self._root = invert_factor(cholesky(submatrix(matrix, self.absent, self.absent, lower=True)))
        self._loss = multiply_lower(self._root, submatrix(matrix, self.absent, self.kept))
        self._rows: dict[int, Array] = {}
        self.diagonal = (matrix.diagonal()[self.kept] - np.einsum("ij,ij->j", self._loss, self._loss))[: self.count]

    def solution(self, product: Array) -> Array:
        """(α, β) of the present stations, from M times data that are zero at the absent ones."""
        return product[self.kept] - self._root @ product[self.absent] @ self._loss

    def rows(self, which: Array) -> Array:
        """Remembered, as each call reads all of T. Asking ahead for several is therefore cheap."""
        if len(new := np.array([i for i in which if i not in self._rows], int)):
            found = submatrix(self._matrix, self.kept[new], self.kept) - self._loss[:, new].T @ self._loss
            self._rows.update(zip(new.tolist(), found, strict=True))
        return np.array([self._rows[i] for i in which]).reshape(len(which), len(self.kept))

    def blocks(self, groups: Array) -> Array:
        """The square block of each (group, station) row."""
        index, loss = self.kept[groups], np.moveaxis(self._loss[:, groups], 0, -1)
        return self._matrix[index[:, :, None], index[:, None]] - loss @ loss.swapaxes(1, 2)

    def formed(self) -> Array:
        matrix = self._loss.T @ self._loss
        for part in batches(len(matrix), len(matrix), 2**16):
            np.subtract(submatrix(self._matrix, self.kept[part], self.kept), matrix[part], out=matrix[part])
        return matrix


def constrain(precision: Precision, solution: Array, dropped: Array, exact: Array, noise: Array) -> Array:
    """(α, β) once the `dropped` stations are left out and the `exact` ones have lost their noise.

    Either amounts to shifting the station's datum: until its α is zero, or by its own residual.
    """
    which, k = np.r_[dropped, exact], len(dropped)
    rows = precision.rows(which)
    block, alpha = rows[:, which], solution[which]
    factor = cholesky(block[:k, :k].copy())
    coupling, dropped_part = solve_factor(factor, block[:k, k:]), solve_factor(factor, alpha[:k])
    freed = np.diag(1 / noise[exact]) - block[k:, k:] + coupling.T @ coupling
    exact_shift = solve_semidefinite(freed, alpha[k:] - coupling.T @ dropped_part)
    dropped_shift = -solve_factor(factor, dropped_part + coupling @ exact_shift, transpose=True)
    solution = solution + np.r_[dropped_shift, exact_shift] @ rows
    solution[dropped] = 0
    return solution


def solve_semidefinite(matrix: Array, right: Array) -> Array:
    """Exact stations too close for the degree make their system singular; it is then met as nearly as can be."""
    try:
        factor = cholesky(matrix.copy())
        if not len(matrix) or (factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all():
            return solve_cholesky(factor, right)
    except np.linalg.LinAlgError:
        pass
    return pseudo_inverse(matrix) @ right


def stretches(present: Array, known: int | None) -> Iterator[tuple[Array, Array]]:
    """Runs of slices that are cheapest solved from one inverse, each with the union of its stations.

    `known` is the size of an inverse that is already there to be cut down, if any.
    """
    counts, start = present.sum(axis=1).astype(float), 0
    while start < len(present):
        union, stop, best = np.zeros(present.shape[1], bool), start, np.inf
        while stop < len(present):
            wider = union | present[stop]
            size, run = float(wider.sum()), counts[start : stop + 1]
            cost = (min(size**3, cutting_cost(known, size)) + ((size - run) ** 2 * size).sum()) / len(run)
            if stop > start and (cost > 1.15 * best or size > LARGEST_UNION):
                break
            union, stop, best = wider, stop + 1, min(best, cost)
        yield np.arange(start, stop), union
        start = stop


def cutting_cost(known: int | None, size: float) -> float:
    """Operations to get the inverse for `size` stations from that for `known` ones."""
    return np.inf if known is None else (known - size) * size * known + (known - size) ** 3 / 3
