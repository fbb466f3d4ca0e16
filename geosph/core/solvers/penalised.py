"""The penalised fit of many slices on one network: screen, solve in the cheapest form, verify."""

from functools import cached_property
from typing import Literal

import numpy as np

from geosph.core.covariance.kernel import Expansion, Kernel
from geosph.core.harmonics.basis import Y00, harmonic_rows
from geosph.core.linalg import mirror_lower
from geosph.core.memory import require_memory
from geosph.core.network import Fits, Network, Status
from geosph.core.screening.by_patches import screen_by_patches
from geosph.core.screening.residuals import residual_models
from geosph.core.screening.rounds import screen, smallest_error, wild_values
from geosph.core.slices import missed, same_rows
from geosph.core.sphere import Array
from geosph.core.systems.coefficient_space import CoefficientSystem
from geosph.core.systems.columns import Design
from geosph.core.systems.iterative import solve_iteratively
from geosph.core.systems.station_space import (
    DENSE_STATIONS,
    LARGEST_UNION,
    Precision,
    constrain,
    cutting_cost,
    invert_system,
    solve_semidefinite,
    stretches,
)

Form = Literal["dense", "iterative", "coefficients"]


class PenalisedSolver:
    """What the slices of one network share. `form` overrides the choice by cost.

    With `many_slices`, the inverse for the whole network is formed now if it is small enough.
    """

    def __init__(
        self, network: Network, kernel: Kernel, *, reject: bool, many_slices: bool = False, form: Form | None = None
    ) -> None:
        self.network, self.kernel, self.reject, self._form = network, kernel, reject, form
        self.degree, self.slope_degree = kernel.degree, kernel.slope_degree
        self.fewest = 4 + network.covariates.shape[1]
        self.noise = kernel.smoothing.penalty / network.weights
        self.expansion = Expansion(kernel, network, repeated=self.form(len(network)) == "iterative")
        self._inverse = None
        if many_slices and len(network) <= LARGEST_UNION and self.form(min(len(network), DENSE_STATIONS)) == "dense":
            self._inverse = invert_system(kernel, self.expansion.sites, self.noise)

    def form(self, reports: int) -> Form:
        """Depends on the slice alone, so that the result cannot depend on how slices are grouped."""
        if self._form:
            return self._form
        unknowns = len(self.kernel.spectrum) + self.network.covariates.shape[1] * len(self.kernel.slope_spectrum)
        # With more stations than unknowns K is singular, and only the noise keeps the station form solvable.
        if (
            reports > unknowns
            and self.kernel.smoothing.penalty < 1e-7 * self.network.weights.mean()
            and unknowns < 8000
        ):
            return "coefficients"
        if reports <= DENSE_STATIONS:
            return "dense"
        return "coefficients" if unknowns < min(reports / 2, 4500) else "iterative"

    def solve(self, values: Array, exact: Array) -> Fits:
        """Fit (slice, station) values, with NaN for gaps. `exact` marks only values that are there."""
        fits = Fits.blank(values.shape, self.network.covariates.shape[1], self.degree, self.slope_degree)
        fits.status[:] = Status.OK
        values, present = values.copy(), np.isfinite(values)
        for i in range(len(values) if self.reject else 0):
            fits.rejected[i, present[i]] = wild_values(values[i, present[i]]) & ~exact[i, present[i]]
        values[fits.rejected], present = np.nan, present & ~fits.rejected

        alpha, beta = np.zeros(values.shape), np.zeros((len(values), self.expansion.sites.trend.shape[1]))
        forms = np.array([self.form(count) for count in present.sum(axis=1)])
        dense = np.flatnonzero(forms == "dense")
        known = None if self._inverse is None else len(self.network)
        for run, union in stretches(present[dense], known):
            self._solve_dense(dense[run], union, values, exact, fits, alpha, beta)
        for i in np.flatnonzero(forms != "dense").tolist():
            which = np.flatnonzero(present[i])
            elevation = None if self.network.elevation is None else self.network.elevation[which]
            sites = self.expansion.sites[which]
            gross, scores = screen_by_patches(
                self.kernel, sites, self.noise[which], values[i, which], elevation, self.reject
            )
            self._record(fits, i, which[gross], scores, exact)
            if forms[i] == "iterative":
                used = np.flatnonzero(present[i] & ~fits.rejected[i])
                try:
                    noise = np.where(exact[i], 0, self.noise)[used]
                    alpha[i], beta[i] = solve_iteratively(self.expansion, used, noise, values[i, used])
                except np.linalg.LinAlgError:
                    fits.status[i] = Status.RANK_DEFICIENT

        fits.coefficients, fits.slopes = self.expansion.coefficients(alpha, beta)
        if len(by_coefficients := np.flatnonzero(forms == "coefficients")):
            kept = np.where(fits.rejected, np.nan, values)
            self._solve_coefficients(by_coefficients, kept[by_coefficients], exact[by_coefficients], fits)
        fits.fitted = self.expansion.values(fits.coefficients, fits.slopes)
        self._polish(values, exact, fits)
        return fits

    def _record(self, fits: Fits, i: int, gross: Array, scores: Array, exact: Array) -> None:
        fits.rejected[i, gross], fits.suspect[i, gross] = ~exact[i, gross], exact[i, gross]
        fits.noise_std[i] = np.sqrt(self.kernel.smoothing.penalty * np.mean(scores**2))

    def _inverse_for(self, union: Array, slices: int) -> tuple[Array, Array]:
        """An inverse that covers `union`, and the stations that it is for."""
        size = float(union.sum())
        if self._inverse is None or cutting_cost(len(union), size) > size**3:
            return invert_system(self.kernel, self.expansion.sites[union], self.noise[union]), np.flatnonzero(union)
        if slices == 1 or size > 0.98 * len(union):
            return self._inverse, np.arange(len(union))
        return Precision(self._inverse, union).formed(), np.flatnonzero(union)

    def _solve_dense(
        self, slices: Array, union: Array, values: Array, exact: Array, fits: Fits, alpha: Array, beta: Array
    ) -> None:
        matrix, stations = self._inverse_for(union, len(slices))
        data = values[np.ix_(slices, stations)]
        present = np.isfinite(data)
        products = np.where(present, data, 0) @ matrix[: len(stations)]
        heights = self.network.elevation if self.reject else None
        height_products = products if heights is None else (present * heights[stations]) @ matrix[: len(stations)]
        for group in same_rows(present):
            which = stations[present[group[0]]]
            if np.linalg.matrix_rank(self.expansion.sites.trend[which], rtol=1e-8) < beta.shape[1]:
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
                    gross, scores = screen(
                        plain, informed, self.expansion.sites.points[which], smallest_error(values[i, which])
                    )
                self._record(fits, i, which[gross], np.delete(scores, gross), exact)
                dropped, pinned = np.flatnonzero(fits.rejected[i, which]), np.flatnonzero(exact[i, which])
                solution = constrain(precision, solution, dropped, pinned, self.noise[which])
                alpha[i, which], beta[i] = solution[: len(which)], solution[len(which) :]

    @cached_property
    def _coefficient_system(self) -> CoefficientSystem:
        """Columns: harmonics, covariates, then the varying slopes and the terrain at unit prior variance."""
        kernel, network, sites = self.kernel, self.network, self.expansion.sites
        varying = sites.offsets.shape[1] * (len(kernel.slope_spectrum) - 1)
        require_memory(24 * varying * len(network), "Fitting slopes that vary in space", "Thin the network.")
        shapes = (harmonic_rows(network.lat, network.lon, self.slope_degree).T * np.sqrt(kernel.slope_spectrum))[:, 1:]
        penalised = [shapes * offset[:, None] for offset in sites.offsets.T]
        penalised += [] if kernel.terrain is None else [sites.patterns[:, -1:]]
        extra = np.hstack([sites.trend[:, 1:], *penalised])
        free = sites.trend.shape[1] - 1
        penalty = np.r_[0, 1 / kernel.spectrum[1:], np.zeros(free), np.ones(extra.shape[1] - free)]
        design = Design(network.lat, network.lon, self.degree, extra)
        return CoefficientSystem(design, network.weights, kernel.smoothing.penalty * penalty)

    def _solve_coefficients(self, slices: Array, values: Array, exact: Array, fits: Fits) -> None:
        kernel, count = self.kernel, self.network.covariates.shape[1]
        solved = self._coefficient_system.solve(values, exact)
        field, uniform, rest = np.split(solved.unknowns, np.cumsum([len(kernel.spectrum), count]), axis=1)
        if kernel.terrain is not None:
            field, rest = field + np.outer(rest[:, -1], kernel.terrain), rest[:, :-1]
        slopes = np.zeros((len(slices), count, len(kernel.slope_spectrum)))
        if self.slope_degree:
            slopes[:, :, 1:] = rest.reshape(len(slices), count, -1)
            slopes *= np.outer(kernel.slope_scales, np.sqrt(kernel.slope_spectrum))
            field[:, : slopes.shape[2]] -= kernel.centres @ slopes
        constant, uniform = self.network.untrend(np.c_[np.zeros(len(slices)), uniform])
        field[:, 0] += constant / Y00
        slopes[:, :, 0] += uniform / Y00
        fits.coefficients[slices], fits.slopes[slices] = field, slopes
        fits.status[slices[np.isinf(solved.condition)]] = Status.RANK_DEFICIENT

    def _polish(self, values: Array, exact: Array, fits: Fits) -> None:
        """Remove what the kernel table and rounding left at the exact stations, with the smoothest field that does."""
        for _ in range(3):
            slices = np.flatnonzero(missed(fits.fitted, values, exact, 2e-11) & (fits.status == Status.OK))
            if not len(slices):
                return
            miss, alpha = values - fits.fitted, np.zeros((len(slices), len(self.network)))
            for group in same_rows(exact[slices]):
                which = np.flatnonzero(exact[slices[group[0]]])
                matrix = mirror_lower(self.kernel.among(self.expansion.sites[which], np.zeros(len(which))))
                alpha[np.ix_(group, which)] = solve_semidefinite(matrix, miss[np.ix_(slices[group], which)].T).T
            field, slopes = self.expansion.coefficients(
                alpha, np.zeros((len(slices), self.expansion.sites.trend.shape[1]))
            )
            fits.coefficients[slices] += field
            fits.slopes[slices] += slopes
            fits.fitted[slices] = self.expansion.values(fits.coefficients[slices], fits.slopes[slices])
