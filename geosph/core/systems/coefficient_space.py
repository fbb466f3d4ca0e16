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

from geosph.core.linalg import cholesky, lower_submatrix, solve_cholesky, solve_factor
from geosph.core.slices import missed, same_rows
from geosph.core.sphere import Array
from geosph.core.systems.grams import NORMAL_EQUATIONS, SINGULAR, WELL_CONDITIONED, Gram, ScaledGram, gram_of

# Up to this cond(A), normal equations need no step of refinement.
_NO_REFINEMENT = 30.0


@dataclass
class Solved:
    """Per slice. `unknowns` and `fitted` are NaN, and `condition` infinite, where the rank is deficient."""

    unknowns: Array
    fitted: Array
    condition: Array

    def put(self, slices: Array, other: "Solved") -> None:
        self.unknowns[slices] = other.unknowns
        self.fitted[slices] = other.fitted
        self.condition[slices] = other.condition


class CoefficientSystem:
    """A factorised network. A weight of zero takes a station out of it. `hat` is all of H, if that is held."""

    def __init__(self, gram: Gram, hat: Array | None = None) -> None:
        self._gram = gram
        self._hat = hat
        self.condition = gram.condition
        self.columns = gram.columns
        self.weights = gram.weights
        self.penalty = gram.penalty

    def for_many_gaps(self) -> "CoefficientSystem":
        """With all of H formed once, at 8·N² bytes, which pays over a long gappy series."""
        if self.condition >= WELL_CONDITIONED:
            return self
        whitened = self._whiten(slice(None))
        return CoefficientSystem(self._gram, whitened.T @ whitened)

    def _whiten(self, which: Array | slice) -> Array:
        return self._gram.whiten(self.columns.transposed(which))

    def _without(self, present: Array) -> "CoefficientSystem":
        return CoefficientSystem(gram_of(self.columns, self.weights * present, self.penalty))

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
        if self.condition < WELL_CONDITIONED:
            most_gaps = 1.5 * self.columns.size + 200
        else:
            most_gaps = 0
        quick = np.flatnonzero((gaps <= most_gaps) & (self.condition < NORMAL_EQUATIONS))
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
        # A design is one only to the digits of its nodes.
        always = data.size * self.columns.size < 3e7 or isinstance(self._gram, ScaledGram)
        if always or self.condition > _NO_REFINEMENT or misses(fitted)[usable].any():
            penalty_gradient = 0.0 if self.penalty is None else self.penalty * unknowns
            unknowns += self._step((data - fitted) * present, present, exact, penalty_gradient)[0]
            fitted = self.columns.forward(unknowns)
        return Solved(unknowns, fitted, np.where(usable & ~misses(fitted), self.condition, np.inf))

    def _step(self, data: Array, present: Array, exact: Array, penalty_gradient: Array | float) -> tuple[Array, Array]:
        unknowns = self._gram.solve(self.columns.adjoint(data * self.weights) - penalty_gradient)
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
                hat = lower_submatrix(self._hat, which)
            else:
                if whitened is None:
                    rows = self._whiten(which).T
                else:
                    rows = whitened[np.searchsorted(involved, which)]
                hat = rows @ rows.T
            try:
                shifts[np.ix_(group, which)] = _shifts(hat, self.weights[gaps], misfit[np.ix_(group, which)].T).T
            except np.linalg.LinAlgError:
                usable[group] = False
        return unknowns + self._gram.solve(self.columns.adjoint(shifts)), usable

    def _solve_orthogonal(self, data: Array, exact: Array) -> Solved:
        """The null-space method: eliminate the constraints, then least squares in what is left."""
        size = self.columns.size
        count = len(exact)
        rotation, constraint = np.linalg.qr(self.columns.transposed(exact), mode="complete")
        pivots = np.abs(constraint.diagonal())
        if count > size or (count and pivots.min() < pivots.max() / SINGULAR):
            return Solved(np.array(np.nan), np.array(np.nan), np.array(np.inf))
        top = self._gram.triangularise(data)
        fixed = rotation[:, :count] @ solve_triangular(constraint[:count], data[:, exact].T, trans="T")
        free = rotation[:, count:]
        q, r = np.linalg.qr(top[:, :size] @ free)
        unknowns = (fixed + free @ solve_triangular(r, q.T @ (top[:, size:] - top[:, :size] @ fixed))).T
        return Solved(unknowns, self.columns.forward(unknowns), np.array(self.condition))

    def covariance_root(self, exact: Array) -> Array:
        """F with FᵀF the covariance of the unknowns under noise of variance 1/w, `exact` stations aside."""
        root = self._gram.inverse_root()
        pinned = np.linalg.qr(self._whiten(exact))[0]
        return root - pinned @ (pinned.T @ root)


def _shifts(hat: Array, gap_weights: Array, misfit: Array) -> Array:
    """Solve [[H_aa − W⁻¹, H_ae], [H_ea, H_ee]] u = misfit, for gaps a and exact stations e.

    Only the lower triangle of `hat` is read, and it may be overwritten.
    """
    k = len(gap_weights)
    projector = np.negative(hat, out=hat) if k == len(hat) else -hat[:k, :k]
    projector[np.diag_indices(k)] += 1 / gap_weights
    factor = cholesky(projector)
    if k and (factor.diagonal() ** 2 * gap_weights).min() < 0.02:
        raise np.linalg.LinAlgError("the gaps leave a hole that the other stations hardly see into")
    if k == len(hat):
        return -solve_cholesky(factor, misfit)
    coupling = solve_factor(factor, hat[k:, :k].T)
    gap_part = solve_factor(factor, misfit[:k])
    schur = cholesky(hat[k:, k:] + coupling.T @ coupling)
    exact_part = solve_cholesky(schur, misfit[k:] + coupling.T @ gap_part)
    return np.vstack([solve_factor(factor, coupling @ exact_part - gap_part, transpose=True), exact_part])
