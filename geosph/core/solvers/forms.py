"""The three ways to solve a penalised fit. Each is built for a network, and `solve(values, exact)` gives Fits."""

from functools import cached_property

import numpy as np

from geosph.core.covariance.kernel import Expansion
from geosph.core.harmonics.basis import Y00, harmonic_rows
from geosph.core.memory import require_memory
from geosph.core.network import Fits, Status
from geosph.core.screening.by_patches import screen_by_patches
from geosph.core.screening.residuals import residual_models
from geosph.core.screening.rounds import screen, smallest_error
from geosph.core.slices import same_rows
from geosph.core.sphere import Array
from geosph.core.systems.coefficient_space import CoefficientSystem
from geosph.core.systems.columns import Columns
from geosph.core.systems.iterative import solve_iteratively
from geosph.core.systems.station_space import Precision, constrain, cutting_cost, invert_system, stretches


class Form:
    """Values are (slice, station), with NaN for gaps. `exact` marks only values that are there."""

    def __init__(self, expansion: Expansion, reject: bool) -> None:
        self.expansion, self.reject = expansion, reject
        self.kernel, self.network, self.features = expansion.kernel, expansion.network, expansion.features
        self.noise = self.kernel.smoothing.penalty / self.network.weights

    def solve(self, values: Array, exact: Array) -> Fits:
        raise NotImplementedError

    def _start(self, values: Array) -> tuple[Fits, Array, Array]:
        fits = Fits.blank(values.shape, self.network.covariates.shape[1], self.kernel.degree, self.kernel.slope_degree)
        fits.status[:] = Status.OK
        return fits, np.zeros(values.shape), np.zeros((len(values), self.features.trend.shape[1]))

    def _record(self, fits: Fits, i: int, gross: Array, scores: Array, exact: Array) -> None:
        fits.rejected[i, gross], fits.suspect[i, gross] = ~exact[i, gross], exact[i, gross]
        fits.noise_std[i] = np.sqrt(self.kernel.smoothing.penalty * np.mean(scores**2))

    def _screen_by_patches(self, values: Array, exact: Array, fits: Fits) -> None:
        for i, row in enumerate(values):
            which = np.flatnonzero(np.isfinite(row))
            elevation = None if self.network.elevation is None else self.network.elevation[which]
            gross, scores = screen_by_patches(
                self.kernel, self.features[which], self.noise[which], row[which], elevation, self.reject
            )
            self._record(fits, i, which[gross], scores, exact)


class DenseForm(Form):
    """One inverse for a stretch of slices. Absent, rejected and exact stations are corrections to it."""

    _inverse: Array | None = None

    def invert_whole_network(self) -> None:
        self._inverse = invert_system(self.kernel, self.features, self.noise)

    def solve(self, values: Array, exact: Array) -> Fits:
        fits, alpha, beta = self._start(values)
        known = None if self._inverse is None else len(self.network)
        for slices, union in stretches(np.isfinite(values), known):
            matrix, stations = self._inverse_for(union, len(slices))
            data = values[np.ix_(slices, stations)]
            present = np.isfinite(data)
            products = np.where(present, data, 0) @ matrix[: len(stations)]
            heights = self.network.elevation if self.reject else None
            height_products = products if heights is None else (present * heights[stations]) @ matrix[: len(stations)]
            for group in same_rows(present):
                which = stations[present[group[0]]]
                if np.linalg.matrix_rank(self.features.trend[which], rtol=1e-8) < beta.shape[1]:
                    fits.status[slices[group]] = Status.RANK_DEFICIENT
                    continue
                precision = Precision(matrix, present[group[0]])
                elevation = None if heights is None else heights[which]
                height_solution = precision.solution(height_products[group[0]])
                for row, i in zip(group, slices[group], strict=True):
                    solution = precision.solution(products[row])
                    plain, informed = residual_models(precision, solution, elevation, height_solution)
                    gross, scores = np.empty(0, int), plain.scores()
                    if self.reject:
                        floor = smallest_error(values[i, which])
                        gross, scores = screen(plain, informed, self.features.points[which], floor)
                    self._record(fits, i, which[gross], np.delete(scores, gross), exact)
                    dropped, pinned = np.flatnonzero(fits.rejected[i, which]), np.flatnonzero(exact[i, which])
                    solution = constrain(precision, solution, dropped, pinned, self.noise[which])
                    alpha[i, which], beta[i] = solution[: len(which)], solution[len(which) :]
        fits.coefficients, fits.slopes = self.expansion.coefficients(alpha, beta)
        return fits

    def _inverse_for(self, union: Array, slices: int) -> tuple[Array, Array]:
        """An inverse that covers `union`, and the stations that it is for."""
        size = float(union.sum())
        if self._inverse is None or cutting_cost(len(union), size) > size**3:
            return invert_system(self.kernel, self.features[union], self.noise[union]), np.flatnonzero(union)
        if slices == 1 or size > 0.98 * len(union):
            return self._inverse, np.arange(len(union))
        return Precision(self._inverse, union).formed(), np.flatnonzero(union)


class IterativeForm(Form):
    """Conjugate gradients through fast transforms."""

    def solve(self, values: Array, exact: Array) -> Fits:
        fits, alpha, beta = self._start(values)
        self._screen_by_patches(values, exact, fits)
        for i, row in enumerate(values):
            used = np.flatnonzero(np.isfinite(row) & ~fits.rejected[i])
            noise = np.where(exact[i], 0, self.noise)[used]
            try:
                alpha[i], beta[i] = solve_iteratively(self.expansion, used, noise, row[used])
            except np.linalg.LinAlgError:
                fits.status[i] = Status.RANK_DEFICIENT
        fits.coefficients, fits.slopes = self.expansion.coefficients(alpha, beta)
        return fits


class CoefficientForm(Form):
    """The coefficients as unknowns, for a low degree with very many stations or a tiny penalty."""

    @cached_property
    def _system(self) -> CoefficientSystem:
        """Columns: harmonics, covariates, then the varying slopes and the terrain at unit prior variance."""
        kernel, network, features = self.kernel, self.network, self.features
        varying = features.offsets.shape[1] * (len(kernel.slope_spectrum) - 1)
        require_memory(24 * varying * len(network), "Fitting slopes that vary in space", "Thin the network.")
        shapes = (harmonic_rows(network.lat, network.lon, kernel.slope_degree).T * np.sqrt(kernel.slope_spectrum))[
            :, 1:
        ]
        penalised = [shapes * offset[:, None] for offset in features.offsets.T]
        penalised += [] if kernel.terrain is None else [features.patterns[:, -1:]]
        extra = np.hstack([features.trend[:, 1:], *penalised])
        free = features.trend.shape[1] - 1
        penalty = np.r_[0, 1 / kernel.spectrum[1:], np.zeros(free), np.ones(extra.shape[1] - free)]
        columns = Columns(network.lat, network.lon, kernel.degree, extra)
        return CoefficientSystem(columns, network.weights, kernel.smoothing.penalty * penalty)

    def solve(self, values: Array, exact: Array) -> Fits:
        fits = self._start(values)[0]
        self._screen_by_patches(values, exact, fits)
        kernel, count = self.kernel, self.network.covariates.shape[1]
        solved = self._system.solve(np.where(fits.rejected, np.nan, values), exact)
        field, uniform, rest = np.split(solved.unknowns, np.cumsum([len(kernel.spectrum), count]), axis=1)
        if kernel.terrain is not None:
            field, rest = field + np.outer(rest[:, -1], kernel.terrain), rest[:, :-1]
        slopes = np.zeros((len(values), count, len(kernel.slope_spectrum)))
        if kernel.slope_degree:
            slopes[:, :, 1:] = rest.reshape(len(values), count, -1)
            slopes *= np.outer(kernel.slope_scales, np.sqrt(kernel.slope_spectrum))
            field[:, : slopes.shape[2]] -= kernel.centres @ slopes
        constant, uniform = self.network.untrend(np.c_[np.zeros(len(values)), uniform])
        field[:, 0] += constant / Y00
        slopes[:, :, 0] += uniform / Y00
        fits.coefficients, fits.slopes = field, slopes
        fits.status[np.isinf(solved.condition)] = Status.RANK_DEFICIENT
        return fits
