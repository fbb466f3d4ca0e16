"""The ways to invert G = AᵀWA + diag(penalty), for the columns A of a fit in coefficient space."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from geosph.caching import cached_property
from geosph.core.harmonics.gram import GramProduct
from geosph.core.linalg import cholesky, clear_upper, invert_factor, multiply_lower, solve_cholesky, solve_factor
from geosph.core.memory import batches
from geosph.core.sphere import Array
from geosph.core.systems.columns import Columns, HeldColumns

# Limits on cond(A). Normal equations square it.
WELL_CONDITIONED = 1e3
NORMAL_EQUATIONS = 1e5
SINGULAR = 1e13
# Iterating pays below this condition number, from this degree on, and with so many points for each coefficient.
_EVEN = 3.0
_EVEN_DEGREE = 40
_EVEN_POINTS = 30


class Gram:
    """G = LLᵀ, by its Cholesky factor. `condition` is about that of A, and infinite if its rank is deficient."""

    def __init__(self, columns: Columns | HeldColumns, weights: Array, penalty: Array | None = None) -> None:
        self.columns = columns
        self.weights = weights
        self.penalty = penalty

    @property
    def condition(self) -> float:
        return self._factorised[1]

    def solve(self, rows: Array) -> Array:
        """G⁻¹ times each row."""
        return solve_cholesky(self._factorised[0], rows.T).T

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times columns that may be overwritten."""
        if columns.shape[1] > len(columns) and self.condition < WELL_CONDITIONED:
            return multiply_lower(invert_factor(self._factorised[0]), np.ascontiguousarray(columns))
        return solve_factor(self._factorised[0], columns, overwrite=True)

    def inverse_root(self) -> Array:
        """L⁻¹."""
        return invert_factor(self._factorised[0])

    @cached_property
    def _factorised(self) -> tuple[Array, float]:
        if self.penalty is None and np.count_nonzero(self.weights) < self.columns.size:
            return np.empty((0, 0)), np.inf
        gram = self.columns.gram(self.weights)
        if self.penalty is not None:
            gram[np.diag_indices_from(gram)] += self.penalty
        with suppress(np.linalg.LinAlgError):
            factor = cholesky(gram)
            if (condition := self._estimate_condition(factor)) < NORMAL_EQUATIONS:
                return factor, condition
        factor = self.triangularise(np.empty((0, len(self.weights)))).T.copy()
        return factor, self._estimate_condition(factor)

    def _estimate_condition(self, factor: Array) -> float:
        """cond(A) by a few power iterations, within a factor of about two."""
        clear_upper(factor)
        if not (np.abs(factor.diagonal()) > 1e-100).all():
            return np.inf
        # A penalty grades the columns, and Cholesky is blind to such scaling.
        if self.penalty is None:
            scale = 1.0
        else:
            scale = np.sqrt(np.einsum("ij,ij->i", factor, factor))
        large = small = np.random.default_rng(0).normal(size=len(factor))
        with np.errstate(all="ignore"):
            for _ in range(4):
                large = factor @ (large / np.linalg.norm(large) / scale @ factor) / scale
                small = solve_cholesky(factor, small / np.linalg.norm(small) * scale) * scale
            condition = np.sqrt(np.linalg.norm(large) * np.linalg.norm(small))
        return float(condition) if condition < SINGULAR else np.inf

    def triangularise(self, values: Array) -> Array:
        """[R, Qᵀf] of the weighted problem, by QR over runs of stations."""
        size = self.columns.size
        used = np.flatnonzero(self.weights)
        top = np.zeros((size, size + len(values)))
        if self.penalty is not None:
            top[np.diag_indices(size)] = np.sqrt(self.penalty)
        for part in batches(len(used), size, max(2**23, 2 * size**2)):
            rows = np.vstack([self.columns.transposed(used[part]), values[:, used[part]]])
            stacked = np.vstack([(rows * np.sqrt(self.weights[used[part]])).T, top])
            top = np.asarray(np.linalg.qr(stacked, mode="r"))[:size]
        return top


class ScaledGram(Gram):
    """A multiple of the identity, as on a spherical design."""

    def __init__(self, columns: Columns, weights: Array) -> None:
        super().__init__(columns, weights)
        self._scale = float(weights.sum() / (4 * np.pi))

    @property
    def condition(self) -> float:
        return 1.0

    def solve(self, rows: Array) -> Array:
        return rows / self._scale

    def whiten(self, columns: Array) -> Array:
        return columns / np.sqrt(self._scale)

    def inverse_root(self) -> Array:
        return self.whiten(np.eye(self.columns.size))


class EvenGram(Gram):
    """Near a multiple of the identity. Conjugate gradients invert it sooner than it could be formed.

    Gaps and exact stations need its factor after all, which then serves for everything.
    """

    def __init__(self, columns: Columns, weights: Array) -> None:
        super().__init__(columns, weights)
        self._product = GramProduct(columns.lat, columns.lon, weights, columns.degree)

    @cached_property
    def condition(self) -> float:
        steps: list[Array] = []
        probe = np.random.default_rng(0).normal(size=self.columns.size)
        solution = self._iterate(probe, 1e-8, 30, steps.append)[0]
        left, grown, shrunk = np.linalg.norm([probe - self._product(solution), self._product(probe), solution], axis=1)
        # Each step shrinks the residual by about (c − 1) / (c + 1), where c² is the matrix's condition number.
        rate = min(float(left / np.linalg.norm(probe)), 0.5) ** (1 / len(steps))
        # One hole in the network costs few steps, but shows in the size of the solution.
        return float(max((1 + rate) / (1 - rate), (grown * shrunk / (probe @ probe)) ** 2))

    def solve(self, rows: Array) -> Array:
        if "_factorised" not in vars(self):
            solutions, failures = zip(*(self._iterate(row, 1e-14, 200) for row in rows), strict=True)
            if not any(failures):
                return np.array(solutions)
        return super().solve(rows)

    def _iterate(self, right: Array, tolerance: float, steps: int, callback: Any = None) -> tuple[Array, int]:
        matrix = LinearOperator((self.columns.size,) * 2, self._product, dtype=float)
        return cg(matrix, right, rtol=tolerance, maxiter=steps, callback=callback)


def gram_of(columns: Columns | HeldColumns, weights: Array, penalty: Array | None = None) -> Gram:
    """Iterated on where it would be large, and very many points cover the sphere evenly."""
    if isinstance(columns, Columns) and penalty is None and not columns.extra.size:
        is_large = columns.degree >= _EVEN_DEGREE and np.count_nonzero(weights) >= _EVEN_POINTS * columns.size
        if is_large and (even := EvenGram(columns, weights)).condition < _EVEN:
            return even
    return Gram(columns, weights, penalty)
