"""The three ways to solve a penalised fit. Each is built for a network, and `solve(slices)` gives a Solution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.expansion import Expansion
from geosph.core.covariance.matrix import KernelMatrix
from geosph.core.harmonics.basis import harmonic_rows
from geosph.core.linalg import mirror_lower, pseudo_inverse
from geosph.core.memory import require_memory
from geosph.core.network import Status
from geosph.core.noise import Noise
from geosph.core.slices import same_rows, stretches
from geosph.core.sphere import Array
from geosph.core.systems.coefficient_space import CoefficientSystem
from geosph.core.systems.columns import Columns
from geosph.core.systems.grams import Gram
from geosph.core.systems.iterative import Equations, solve_iteratively
from geosph.core.systems.kriging import DriftElimination, KrigingSystem
from geosph.core.systems.precision import Precision

# Up to this many reports K is held as a matrix, and iterations are cheap enough to run on.
DENSE_STATIONS = 8000
_LARGEST_UNION = 9500
# The error that iterations may leave, as a share of the noise; and the least variance of noise that counts for that.
DENSE_TOLERANCE = 1e-4
TOLERANCE = 3e-3
_LEAST_NOISE = 1e-6
# Iterations that end within so many times their tolerance count as converged.
_SLACK = 10
# The error that iterations may leave if they stall, as a share of the field's standard deviation.
_STALLED = 0.02
# So many rejected reports cost less to take out of a precision than it does to make again.
_FEW_REJECTED = 100


@dataclass(frozen=True)
class Screened:
    """Slices that are ready to solve, as (slice, station).

    `values` are NaN where nothing counts, and `noise` is none or little at `exact` stations. Each of `precisions` is
    that from the screening, which saw the stations marked `seen`.
    """

    values: Array
    noise: Array
    exact: Array
    seen: Array
    precisions: list[Precision | None]

    def __getitem__(self, slices: Array) -> "Screened":
        arrays = self.values[slices], self.noise[slices], self.exact[slices], self.seen[slices]
        return Screened(*arrays, [self.precisions[i] for i in slices])


@dataclass(frozen=True)
class Solution:
    """α, or else the polynomials p and b. The `status` is that of each slice, or of all.

    `field` is Kα at the stations that were seen, if solving has given it.
    """

    alpha: Array | None = None
    polynomials: tuple[Array, Array] | None = None
    status: Array | Status = Status.OK
    field: Array | None = None


class Form(ABC):
    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        self.kernel = expansion.kernel
        self.network = expansion.network

    @abstractmethod
    def solve(self, slices: Screened) -> Solution: ...


class DirectForm(Form):
    """One Cholesky factor for all slices that have the same sites and the same noise."""

    def solve(self, slices: Screened) -> Solution:
        alpha = np.zeros(slices.values.shape)
        used = np.isfinite(slices.values)
        for group in same_rows(used, slices.noise):
            sites = np.flatnonzero(used[group[0]])
            cells = np.ix_(group, sites)
            alpha[cells] = self._dual_weights(sites, slices.noise[group[0], sites], slices.values[cells])
        return Solution(alpha)

    def _dual_weights(self, sites: Array, noise: Array, values: Array) -> Array:
        features = self.expansion.features[sites]
        # Adding HHᵀ changes neither α nor β, and keeps the matrix definite if a polynomial has all its freedom fixed.
        features = replace(features, patterns=np.hstack([features.patterns, features.drift]))
        try:
            return KrigingSystem(self.kernel.among(features, noise), features.drift).dual_weights(values)
        except np.linalg.LinAlgError:
            if (noise > 0).all():
                raise
        # Exact stations that are too close for the degree are met as nearly as can be.
        inverse = pseudo_inverse(mirror_lower(self.kernel.among(features, noise)))
        return DriftElimination(inverse.dot, features.drift).dual_weights(values)


class IterativeForm(Form):
    """Conjugate gradients, with K as a matrix or through fast transforms or a tree."""

    def solve(self, slices: Screened) -> Solution:
        alpha, field = np.zeros((2, *slices.values.shape))
        status = np.full(len(alpha), Status.OK, np.int8)
        is_dense = slices.seen.sum(axis=1) <= DENSE_STATIONS
        if len(dense := np.flatnonzero(is_dense)):
            alpha[dense], field[dense] = self._with_matrix(slices[dense])
        if len(large := np.flatnonzero(~is_dense)):
            alpha[large], field[large], status[large] = self._without_matrix(slices[large])
        return Solution(alpha, status=status, field=field)

    def _with_matrix(self, slices: Screened) -> tuple[Array, Array]:
        """α and Kα. Slices that do not converge are factorised after all."""
        alpha, field = np.zeros((2, *slices.values.shape))
        errors = np.zeros(len(alpha))
        for rows, union in stretches(slices.seen, _LARGEST_UNION):
            sites = np.flatnonzero(union)
            matrix = KernelMatrix(self.kernel, self.expansion.features[sites])
            equations = [self._equations(slices, i, union) for i in rows]
            cells = np.ix_(rows, sites)
            solved = solve_iteratively(matrix.times, len(sites), equations, DENSE_TOLERANCE)
            alpha[cells], field[cells], errors[rows] = solved
        if len(stalled := np.flatnonzero(~(errors < _SLACK * DENSE_TOLERANCE))):
            alpha[stalled] = DirectForm(self.expansion).solve(slices[stalled]).alpha
            field[stalled] = self._product(alpha[stalled])
        return alpha, field

    def _without_matrix(self, slices: Screened) -> tuple[Array, Array, Array]:
        """α, Kα and the status of each slice."""
        everywhere = np.ones(len(self.network), bool)
        equations = [self._equations(slices, i, everywhere) for i in range(len(slices.values))]
        alpha, field, errors = solve_iteratively(self._product, len(self.network), equations, TOLERANCE)
        # With next to no noise the iterations stall. Their error then counts against the field, and not the noise.
        usual_noise = max(float(np.median(self._usual_noise)), _LEAST_NOISE)
        is_near = errors < max(3 * _SLACK * TOLERANCE, _STALLED / usual_noise**0.5)
        status = np.select([errors < _SLACK * TOLERANCE, is_near], [Status.OK, Status.NOT_CONVERGED], Status.DIVERGED)
        alpha[~is_near] = 0
        field[~is_near] = 0
        return alpha, field, status

    @cached_property
    def _usual_noise(self) -> Array:
        return Noise.of(self.kernel, self.network).variances

    def _product(self, alpha: Array) -> Array:
        return self.expansion.fitted(alpha, np.zeros((len(alpha), 1 + self.network.covariates.shape[1])))

    def _equations(self, slices: Screened, i: int, among: Array) -> Equations:
        seen = slices.seen[i]
        values = slices.values[i, seen]
        noise = slices.noise[i, seen]
        precision = slices.precisions[i]
        used = np.isfinite(values)
        if precision is None or slices.exact[i].any() or (~used).sum() > _FEW_REJECTED:
            # To the preconditioner, an exact station has a trace of noise, and a rejected one an enormous noise.
            usual = np.median(self._usual_noise)
            trace = min(1e-6 * usual + 1e-12, usual)
            allowed = np.where(used, np.maximum(noise, trace), 1e6)
            precision = Precision(self.kernel, self.expansion.features[seen], allowed, precision)
        elif not used.all():
            precision = precision.without(np.flatnonzero(~used))
        yardstick = np.maximum(self._usual_noise[seen], _LEAST_NOISE)
        return Equations(np.flatnonzero(seen[among]), np.where(used, values, 0), noise, yardstick, used, precision)


class CoefficientForm(Form):
    """The coefficients as unknowns, for a low degree with very many stations or a tiny penalty."""

    @cached_property
    def _system(self) -> CoefficientSystem:
        """Columns: harmonics, covariates, then the varying slopes and the shapes at unit prior variance."""
        kernel = self.kernel
        network = self.network
        features = self.expansion.features
        varying = features.slope_covariates.shape[1] * (len(kernel.slope_spectrum) - 1)
        require_memory(24 * varying * len(network), "Fitting slopes that vary in space", "Thin the network.")
        shapes = harmonic_rows(network.lat, network.lon, kernel.slope_degree).T * np.sqrt(kernel.slope_spectrum)
        penalised = [shapes[:, 1:] * covariate[:, None] for covariate in features.slope_covariates.T]
        uniform = network.drift(network.covariates)[:, 1:]  # so many stations need no prior for a slope
        extra = np.hstack([uniform, *penalised, kernel.of_shapes(features.patterns)])
        free = network.covariates.shape[1]
        penalty = np.r_[
            0 if kernel.has_constant else 1 / kernel.spectrum[0],
            1 / kernel.spectrum[1:],
            np.zeros(free),
            np.ones(extra.shape[1] - free),
        ]
        columns = Columns(network.lat, network.lon, kernel.degree, extra)
        return CoefficientSystem(Gram(columns, network.weights, kernel.smoothing.penalty * penalty))

    def solve(self, slices: Screened) -> Solution:
        kernel = self.kernel
        count = len(slices.values)
        unknowns = self._system.solve(slices.values, slices.exact).unknowns
        per_slope = [len(kernel.slope_spectrum) - 1] * len(kernel.slope_parts)
        ends = np.cumsum([len(kernel.spectrum), self.network.covariates.shape[1], *per_slope])
        field, uniform, *slopes, shapes = np.split(unknowns, ends, axis=1)
        varying = [np.c_[np.zeros(count), slope] * np.sqrt(kernel.slope_spectrum) for slope in slopes]
        trend = self.network.in_covariate_units(np.c_[np.zeros(count), uniform])
        return Solution(polynomials=kernel.polynomials(field.copy(), varying, shapes, trend))
