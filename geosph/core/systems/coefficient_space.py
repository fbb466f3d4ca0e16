"""The fit with the coefficients as unknowns: the form for no penalty, or for N far above R.

    minimise  Σ w_i (a_iᵀc − f_i)² + Σ p_k c_k²    subject to  a_jᵀc = f_j on the exact set

One Cholesky factor of the whole network's Gram matrix G serves every slice. A gap is closed by the
value that the fit itself takes there, and a constraint by a shift of its datum, so a slice costs one
small system in H = A G⁻¹Aᵀ. Where that would lose accuracy, the slice is refactorised, and as a
last resort solved by orthogonal factorisations alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from geosph.caching import cached_property
from geosph.core.linalg import (
    cholesky,
    clear_upper,
    invert_factor,
    multiply_lower,
    solve_cholesky,
    solve_factor,
    submatrix,
)
from geosph.core.memory import batches
from geosph.core.slices import missed, same_rows
from geosph.core.sphere import Array
from geosph.core.systems.columns import Columns, HeldColumns

# Limits on cond(A). Normal equations square it, and one step of refinement squares their error.
_NO_REFINEMENT, _DOWNDATE, _NORMAL_EQUATIONS, SINGULAR = 30.0, 1e3, 1e5, 1e13


@dataclass
class Solved:
    """Per slice. `unknowns` and `fitted` are NaN, and `condition` infinite, where the rank is deficient."""

    unknowns: Array
    fitted: Array
    condition: Array

    def put(self, slices: Array, other: "Solved") -> None:
        self.unknowns[slices], self.fitted[slices] = other.unknowns, other.fitted
        self.condition[slices] = other.condition


class CoefficientSystem:
    """A factorised network. A weight of zero takes a station out of it.

    `gram_scale` says that G is that multiple of the identity, as on a spherical design, and so needs
    no factorisation. `many_gaps` forms all of H once (8·N² bytes), which pays over a long gappy series.
    """

    def __init__(
        self,
        columns: Columns | HeldColumns,
        weights: Array,
        penalty: Array | None = None,
        *,
        gram_scale: float | None = None,
        many_gaps: bool = False,
    ) -> None:
        self.columns, self.weights, self.penalty, self.gram_scale = columns, weights, penalty, gram_scale
        self._even = columns.even_gram(weights) if penalty is None and not gram_scale else None
        self.condition = self._even.condition if self._even else self._factorised[1]
        self._hat = None
        if many_gaps and self.condition < _DOWNDATE:
            whitened = self._whiten(slice(None))
            self._hat = whitened.T @ whitened

    @property
    def _factor(self) -> Array:
        return self._factorised[0]

    @cached_property
    def _factorised(self) -> tuple[Array, float]:
        if self.gram_scale:
            return np.empty((0, 0)), 1.0
        if self.penalty is None and np.count_nonzero(self.weights) < self.columns.size:
            return np.empty((0, 0)), np.inf
        gram = self.columns.gram(self.weights)
        if self.penalty is not None:
            gram[np.diag_indices_from(gram)] += self.penalty
        try:
            factor = cholesky(gram)
            if (condition := self._estimate_condition(factor)) < _NORMAL_EQUATIONS:
                return factor, condition
        except np.linalg.LinAlgError:
            pass
        factor = self._triangularise(np.empty((0, len(self.weights)))).T.copy()
        return factor, self._estimate_condition(factor)

    def _estimate_condition(self, factor: Array) -> float:
        """cond(A) by a few power iterations, within a factor of about two."""
        clear_upper(factor)
        if not (np.abs(factor.diagonal()) > 1e-100).all():
            return np.inf
        # A penalty grades the columns, and Cholesky is blind to such scaling.
        scale = 1.0 if self.penalty is None else np.sqrt(np.einsum("ij,ij->i", factor, factor))
        large = small = np.random.default_rng(0).normal(size=len(factor))
        with np.errstate(all="ignore"):
            for _ in range(4):
                large = factor @ (large / np.linalg.norm(large) / scale @ factor) / scale
                small = solve_cholesky(factor, small / np.linalg.norm(small) * scale) * scale
            condition = np.sqrt(np.linalg.norm(large) * np.linalg.norm(small))
        return float(condition) if condition < SINGULAR else np.inf

    def _triangularise(self, values: Array) -> Array:
        """[R, Qᵀf] of the weighted problem, by QR over runs of stations."""
        size, used = self.columns.size, np.flatnonzero(self.weights)
        top = np.zeros((size, size + len(values)))
        if self.penalty is not None:
            top[np.diag_indices(size)] = np.sqrt(self.penalty)
        for part in batches(len(used), size, max(2**23, 2 * size**2)):
            rows = np.vstack([self.columns.transposed(used[part]), values[:, used[part]]])
            stacked = np.vstack([(rows * np.sqrt(self.weights[used[part]])).T, top])
            top = np.asarray(np.linalg.qr(stacked, mode="r"))[:size]
        return top

    def _whiten(self, which: Array | slice) -> Array:
        columns = self.columns.transposed(which)
        if self.gram_scale:
            return columns / np.sqrt(self.gram_scale)
        if columns.shape[1] > len(columns) and self.condition < _DOWNDATE:
            return multiply_lower(invert_factor(self._factor), np.ascontiguousarray(columns))
        return solve_factor(self._factor, columns, overwrite=True)

    def _inverse_gram(self, rows: Array) -> Array:
        if self._even:
            return self._even.solve(rows)
        return rows / self.gram_scale if self.gram_scale else solve_cholesky(self._factor, rows.T).T

    def _without(self, present: Array) -> "CoefficientSystem":
        if present[self.weights > 0].all():
            return self
        return CoefficientSystem(self.columns, self.weights * present, self.penalty)

    def solve(self, values: Array, exact: Array) -> Solved:
        """Fit (slice, station) values, with NaN for gaps. `exact` marks only values that are there."""
        present = np.isfinite(values)
        data = np.where(present, values, 0)
        count = len(values)
        result = Solved(
            np.full((count, self.columns.size), np.nan), np.full(values.shape, np.nan), np.full(count, np.inf)
        )
        if np.isinf(self.condition):
            return result

        gaps = (~present & (self.weights > 0)).sum(axis=1)
        most_gaps = 1.5 * self.columns.size + 200 if self.condition < _DOWNDATE else 0
        quick = np.flatnonzero((gaps <= most_gaps) & (self.condition < _NORMAL_EQUATIONS))
        if len(quick) == count:
            result = self._solve_normal(data, present, exact)
        elif quick.size:
            result.put(quick, self._solve_normal(data[quick], present[quick], exact[quick]))

        left = np.flatnonzero(np.isinf(result.condition))
        for group in (left[rows] for rows in same_rows(present[left], exact[left])):
            if gaps[group[0]]:
                result.put(group, self._without(present[group[0]]).solve(values[group], exact[group]))
            else:
                result.put(group, self._solve_orthogonal(data[group], np.flatnonzero(exact[group[0]])))
        return result

    def _solve_normal(self, data: Array, present: Array, exact: Array) -> Solved:
        """Slices that this cannot solve accurately come back with an infinite condition."""

        def misses(fitted: Array) -> Array:
            return missed(fitted, data, exact, 1e-12)

        unknowns, usable = self._step(data, present, exact, 0.0)
        fitted = self.columns.forward(unknowns)
        cheap = data.size * self.columns.size < 3e7
        if cheap or self.gram_scale or self.condition > _NO_REFINEMENT or misses(fitted)[usable].any():
            pull = 0.0 if self.penalty is None else self.penalty * unknowns
            unknowns += self._step((data - fitted) * present, present, exact, pull)[0]
            fitted = self.columns.forward(unknowns)
        return Solved(unknowns, fitted, np.where(usable & ~misses(fitted), self.condition, np.inf))

    def _step(self, data: Array, present: Array, exact: Array, pull: Array | float) -> tuple[Array, Array]:
        unknowns = self._inverse_gram(self.columns.adjoint(data * self.weights) - pull)
        usable = np.ones(len(data), bool)
        absent = ~present & (self.weights > 0)
        if not (absent.any() or exact.any()):
            return unknowns, usable

        misfit = data - self.columns.forward(unknowns)
        shifts = np.zeros_like(data)
        involved = np.flatnonzero((absent | exact).any(axis=0))
        whitened = None
        if self._hat is None and len(involved) * self.columns.size < 2**25:
            whitened = self._whiten(involved).T.copy()
        for group in same_rows(absent, exact):
            gaps = np.flatnonzero(absent[group[0]])
            which = np.r_[gaps, np.flatnonzero(exact[group[0]])]
            if self._hat is not None:
                hat = submatrix(self._hat, which, which, lower=True)
            else:
                rows = self._whiten(which).T if whitened is None else whitened[np.searchsorted(involved, which)]
                hat = rows @ rows.T
            try:
                shifts[np.ix_(group, which)] = _shifts(hat, self.weights[gaps], misfit[np.ix_(group, which)].T).T
            except np.linalg.LinAlgError:
                usable[group] = False
        return unknowns + self._inverse_gram(self.columns.adjoint(shifts)), usable

    def _solve_orthogonal(self, data: Array, exact: Array) -> Solved:
        """The null-space method: eliminate the constraints, then least squares in what is left."""
        size, count = self.columns.size, len(exact)
        rotation, constraint = np.linalg.qr(self.columns.transposed(exact), mode="complete")
        pivots = np.abs(constraint.diagonal())
        if count > size or (count and pivots.min() < pivots.max() / SINGULAR):
            return Solved(np.array(np.nan), np.array(np.nan), np.array(np.inf))
        top = self._triangularise(data)
        fixed = rotation[:, :count] @ solve_triangular(constraint[:count], data[:, exact].T, trans="T")
        free = rotation[:, count:]
        q, r = np.linalg.qr(top[:, :size] @ free)
        unknowns = (fixed + free @ solve_triangular(r, q.T @ (top[:, size:] - top[:, :size] @ fixed))).T
        return Solved(unknowns, self.columns.forward(unknowns), np.array(self.condition))

    def covariance_root(self, exact: Array) -> Array:
        """F with FᵀF the covariance of the unknowns under noise of variance 1/w, `exact` stations aside."""
        root = np.eye(self.columns.size) / np.sqrt(self.gram_scale) if self.gram_scale else invert_factor(self._factor)
        pinned = np.linalg.qr(self._whiten(exact))[0]
        return root - pinned @ (pinned.T @ root)


def _shifts(hat: Array, gap_weights: Array, misfit: Array) -> Array:
    """Solve [[H_aa − W⁻¹, H_ae], [H_ea, H_ee]] u = misfit, for gaps a and exact stations e.

    Only the lower triangle of `hat` is read.
    """
    k = len(gap_weights)
    projector = -hat[:k, :k]
    projector[np.diag_indices(k)] += 1 / gap_weights
    factor = cholesky(projector)
    if k and (factor.diagonal() ** 2 * gap_weights).min() < 0.02:
        raise np.linalg.LinAlgError("the gaps leave a hole that the other stations hardly see into")
    coupling, gap_part = solve_factor(factor, hat[k:, :k].T), solve_factor(factor, misfit[:k])
    schur = cholesky(hat[k:, k:] + coupling.T @ coupling)
    exact_part = solve_cholesky(schur, misfit[k:] + coupling.T @ gap_part)
    return np.vstack([solve_factor(factor, coupling @ exact_part - gap_part, transpose=True), exact_part])
