"""The three ways to solve a penalised fit. Each is built for a network, and `solve(slices)` gives a Solution."""

from dataclasses import dataclass

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.expansion import Expansion
from geosph.core.covariance.matrix import KernelMatrix
from geosph.core.harmonics.basis import harmonic_rows
from geosph.core.memory import require_memory
from geosph.core.slices import same_rows, stretches
from geosph.core.sphere import Array
from geosph.core.systems.coefficient_space import CoefficientSystem
from geosph.core.systems.columns import Columns
from geosph.core.systems.grams import Gram
from geosph.core.systems.iterative import Equations, solve_iteratively
from geosph.core.systems.precision import Precision
from geosph.core.systems.station_space import solve_directly

# Up to this many reports K is held as a matrix, and iterations are cheap enough to run on.
DENSE_STATIONS = 8000
_LARGEST_UNION = 9500
# The error that iterations may leave, as a share of the noise; and the least variance of noise that counts for that.
DENSE_TOLERANCE, TOLERANCE, _LEAST_NOISE = 1e-4, 3e-3, 1e-6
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
    """α, or else the polynomials p and b. Either is NaN for a slice that could not be solved."""

    alpha: Array | None = None
    polynomials: tuple[Array, Array] | None = None


class Form:
    def __init__(self, expansion: Expansion) -> None:
        self.expansion, self.kernel, self.network = expansion, expansion.kernel, expansion.network

    def solve(self, slices: Screened) -> Solution:
        raise NotImplementedError


class DirectForm(Form):
    """One Cholesky factor for all slices that have the same stations."""

    def solve(self, slices: Screened) -> Solution:
        alpha, used = np.zeros(slices.values.shape), np.isfinite(slices.values)
        for group in same_rows(used, slices.exact):
            which = np.flatnonzero(used[group[0]])
            features, cells = self.expansion.features[which], np.ix_(group, which)
            alpha[cells] = solve_directly(self.kernel, features, slices.noise[group[0], which], slices.values[cells])
        return Solution(alpha)


class IterativeForm(Form):
    """Conjugate gradients, with K as a matrix or through fast transforms or a tree."""

    def solve(self, slices: Screened) -> Solution:
        alpha, left = np.zeros(slices.values.shape), np.zeros(len(slices.values))
        dense = slices.seen.sum(axis=1) <= DENSE_STATIONS
        for run, union in stretches(slices.seen[dense], _LARGEST_UNION):
            rows, stations = np.flatnonzero(dense)[run], np.flatnonzero(union)
            matrix = KernelMatrix(self.kernel, self.expansion.features[stations])
            equations = [self._equations(slices, i, union) for i in rows]
            solved = solve_iteratively(matrix.times, len(stations), equations, DENSE_TOLERANCE)
            alpha[np.ix_(rows, stations)], left[rows] = solved
        if len(rows := np.flatnonzero(~dense)):
            equations = [self._equations(slices, i, np.ones(len(self.network), bool)) for i in rows.tolist()]
            alpha[rows], left[rows] = solve_iteratively(self._product, len(self.network), equations, TOLERANCE)
        if len(rows := np.flatnonzero(dense & ~(left < 10 * DENSE_TOLERANCE))):
            alpha[rows] = DirectForm(self.expansion).solve(slices[rows]).alpha
        alpha[~dense & ~(left < self._most_left)] = np.nan
        return Solution(alpha)

    @property
    def _most_left(self) -> float:
        """With next to no noise the iterations stall. Their error then counts against the field, and not the noise."""
        noise = max(float(np.median(self.kernel.smoothing.penalty / self.network.weights)), _LEAST_NOISE)
        return max(30 * TOLERANCE, _STALLED / noise**0.5)

    def _product(self, alpha: Array) -> Array:
        return self.expansion.fitted(alpha, np.zeros((len(alpha), 1 + self.network.covariates.shape[1])))

    def _equations(self, slices: Screened, i: int, among: Array) -> Equations:
        seen = slices.seen[i]
        values, noise, precision = slices.values[i, seen], slices.noise[i, seen], slices.precisions[i]
        used, usual_noise = np.isfinite(values), self.kernel.smoothing.penalty / self.network.weights
        if precision is None or slices.exact[i].any() or (~used).sum() > _FEW_REJECTED:
            # To the preconditioner, a rejected station is one with an enormous noise.
            usual = np.median(usual_noise)
            allowed = np.where(used, np.maximum(noise, min(1e-6 * usual + 1e-12, usual)), 1e6)
            precision = Precision(self.kernel, self.expansion.features[seen], allowed, precision)
        elif not used.all():
            precision = precision.without(np.flatnonzero(~used))
        usual_noise = np.maximum(usual_noise[seen], _LEAST_NOISE)
        return Equations(np.flatnonzero(seen[among]), np.where(used, values, 0), noise, usual_noise, used, precision)


class CoefficientForm(Form):
    """The coefficients as unknowns, for a low degree with very many stations or a tiny penalty."""

    @cached_property
    def _system(self) -> CoefficientSystem:
        """Columns: harmonics, covariates, then the varying slopes and the shapes at unit prior variance."""
        kernel, network, features = self.kernel, self.network, self.expansion.features
        varying = features.slope_covariates.shape[1] * (len(kernel.slope_spectrum) - 1)
        require_memory(24 * varying * len(network), "Fitting slopes that vary in space", "Thin the network.")
        shapes = harmonic_rows(network.lat, network.lon, kernel.slope_degree).T * np.sqrt(kernel.slope_spectrum)
        penalised = [shapes[:, 1:] * offset[:, None] for offset in features.slope_covariates.T]
        extra = np.hstack([features.drift[:, 1:], *penalised, kernel.of_shapes(features.patterns)])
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
        kernel, count = self.kernel, len(slices.values)
        unknowns = self._system.solve(slices.values, slices.exact).unknowns
        per_slope = [len(kernel.slope_spectrum) - 1] * len(kernel.slope_parts)
        ends = np.cumsum([len(kernel.spectrum), self.network.covariates.shape[1], *per_slope])
        field, uniform, *slopes, shapes = np.split(unknowns, ends, axis=1)
        varying = [np.c_[np.zeros(count), slope] * np.sqrt(kernel.slope_spectrum) for slope in slopes]
        trend = self.network.in_covariate_units(np.c_[np.zeros(count), uniform])
        return Solution(polynomials=kernel.polynomials(field.copy(), varying, shapes, trend))
