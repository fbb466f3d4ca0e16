"""The penalised fit of many slices on one network: screen, solve in the cheapest form, verify."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.kinds import expansion_for
from geosph.core.linalg import mirror_lower
from geosph.core.network import DEPENDENT, FITTED, Fits, Network, Status, has_full_rank
from geosph.core.noise import Noise
from geosph.core.screening.rounds import wild_values
from geosph.core.screening.verdict import Verdict, judge
from geosph.core.slices import missed, same_rows
from geosph.core.solvers.forms import DENSE_STATIONS, CoefficientForm, DirectForm, IterativeForm, Screened, Solution
from geosph.core.sphere import Array
from geosph.core.systems.kriging import solve_semidefinite
from geosph.core.systems.precision import Precision

FormName = Literal["direct", "iterative", "coefficients"]

# Up to this many reports, a Cholesky factor costs no more than the iterations.
_DIRECT_REPORTS = 600


class PenalisedSolver:
    """What the slices of one network share.

    With no `threshold`, no report is rejected. `in_stations` leaves the field in station form. `form` overrides the
    choice by cost.
    """

    def __init__(
        self,
        network: Network,
        kernel: Kernel,
        *,
        threshold: float | None = None,
        in_stations: bool = False,
        form: FormName | None = None,
    ) -> None:
        self.network = network
        self.kernel = kernel
        self.noise = Noise.of(kernel, network)
        if in_stations:
            self.sizes = None
        else:
            self.sizes = ((kernel.degree + 1) ** 2, len(kernel.slope_spectrum))
        self.has_constant = kernel.has_constant
        self.fewest = 4 + network.covariates.shape[1]
        self.expansion = expansion_for(kernel, network, repeated=len(network) > DENSE_STATIONS)
        self.features = self.expansion.features
        self._threshold = threshold
        self._form = form
        self._forms = {
            "direct": DirectForm(self.expansion),
            "iterative": IterativeForm(self.expansion),
            "coefficients": CoefficientForm(self.expansion),
        }

    def form(self, reports: int) -> FormName:
        """Depends on the slice alone, so that the result cannot depend on how slices are grouped."""
        if self._form:
            return self._form
        of_slopes = self.features.slope_covariates.shape[1] * len(self.kernel.slope_spectrum)
        unknowns = (self.kernel.degree + 1) ** 2 + of_slopes
        # With more stations than unknowns K is singular, and only the noise keeps the station form solvable.
        singular = reports > unknowns and self.noise.variances.min() < 1e-7 and unknowns < 8000
        cheaper = reports > DENSE_STATIONS and unknowns < min(reports / 2, 4500)
        if self.sizes and (singular or cheaper):
            return "coefficients"
        return "direct" if reports <= _DIRECT_REPORTS else "iterative"

    def _form_for(self, seen: Array) -> FormName:
        """Only the station form can leave out a covariate that does not vary in a slice."""
        form = self.form(int(seen.sum()))
        return "iterative" if form == "coefficients" and not has_full_rank(self.features.drift[seen]) else form

    def solve(self, values: Array, exact: Array) -> Fits:
        """Fit (slice, site) values, with NaN for gaps. `exact` marks only values that are there."""
        fits, slices = self.screen(values, exact)
        names = np.array([self._form_for(seen) for seen in slices.seen])
        is_solvable = fits.status == Status.OK
        for name in np.unique(names[is_solvable]):
            rows = np.flatnonzero((names == name) & is_solvable)
            self._store(fits, rows, slices[rows], self._forms[name].solve(slices[rows]))
        fits.status[np.isnan(fits.fitted).any(axis=1)] = Status.RANK_DEFICIENT
        if self.kernel.smoothing.closed_form:
            self._add_bumps(slices, fits)
        else:
            self._polish(slices, fits)
        return fits

    def wild(self, values: Array, exact: Array) -> Array:
        """The reports that are too far out to be judged with the others."""
        wild = np.zeros(values.shape, bool)
        if self._threshold is None:
            return wild
        for i, seen in enumerate(np.isfinite(values)):
            if seen.any():
                wild[i, seen] = wild_values(values[i, seen])
        return wild & ~exact

    def verdicts(self, values: Array, slices: Array, sites: Array) -> tuple[Precision, Iterator[Verdict]]:
        """On slices that have the same sites, with their precision. Here even exact stations have their noise."""
        features = self.features[sites]
        precision = Precision(self.kernel, features, self.noise.variances[sites])
        if self.network.elevation is None:
            elevation = None
        else:
            elevation = self.network.elevation[sites]
        verdicts = (judge(precision, features.points, values[i, sites], elevation, self._threshold) for i in slices)
        return precision, verdicts

    def screen(self, values: Array, exact: Array) -> tuple[Fits, Screened]:
        """All that is known of the slices before they are solved."""
        fits = Fits.blank(values.shape, self.network.covariates.shape[1], self.sizes)
        fits.rejected = self.wild(values, exact)
        fits.status[:] = Status.RANK_DEFICIENT
        seen = np.isfinite(values) & ~fits.rejected
        precisions: dict[int, Precision] = {}
        for slices, sites in self._groups(seen):
            fits.status[slices] = Status.OK
            if precision := self._judge(fits, slices, sites, values, exact):
                precisions |= dict.fromkeys(slices.tolist(), precision)
        # A wind is right or wrong as a whole.
        fits.rejected |= fits.rejected[:, self.network.sites.partners]
        kept = np.where(fits.rejected, np.nan, values)
        by_slice = [precisions.get(i) for i in range(len(values))]
        return fits, Screened(kept, self.noise.with_exact(exact), exact, seen, by_slice)

    def _groups(self, seen: Array) -> Iterator[tuple[Array, Array]]:
        """Slices that have the same sites, and those sites, wherever there are several."""
        for slices in same_rows(seen):
            sites = np.flatnonzero(seen[slices[0]])
            if len(sites) > 1:
                yield slices, sites

    def _judge(self, fits: Fits, slices: Array, sites: Array, values: Array, exact: Array) -> Precision | None:
        """Note the gross errors, residuals and noise of slices that have the same sites.

        Returns their precision, if solving them will need it.
        """
        precision, verdicts = self.verdicts(values, slices, sites)
        for i, verdict in zip(slices, verdicts, strict=True):
            fits.rejected[i, sites] = verdict.gross & ~exact[i, sites]
            fits.suspect[i, sites] = verdict.gross & exact[i, sites]
            fits.leave_one_out_residual[i, sites] = verdict.residuals.errors()
            fits.noise_std[i] = self.noise.level(verdict.variance)
        return precision if self.form(len(sites)) == "iterative" else None

    def dual_weights(self, values: Array, noise: Array, exact: Array) -> Array:
        """α of slices that need no screening, and that have this noise."""
        seen = np.isfinite(values)
        is_small = seen.sum(axis=1).max() <= _DIRECT_REPORTS
        slices = Screened(values, noise, exact, seen, [None] * len(values))
        solution = self._forms["direct" if is_small else "iterative"].solve(slices)
        assert solution.alpha is not None
        return np.where(np.isin(solution.status, FITTED)[..., None], solution.alpha, np.nan)

    def _store(self, fits: Fits, rows: Array, slices: Screened, solution: Solution) -> None:
        fits.status[rows] = solution.status
        if (alpha := solution.alpha) is None:
            assert solution.polynomials
            fits.coefficients[rows], fits.slopes[rows] = solution.polynomials
            fits.fitted[rows] = self.expansion.at_stations(*solution.polynomials)
            return
        field = solution.field
        if field is None or not (self.sizes or slices.seen.all()):  # in station form, absent stations need it too
            field = self.expansion.fitted(alpha, self._no_trend(len(rows)))
        # What Cα leaves of the values is Hβ.
        rest = slices.values - field - slices.noise * alpha
        beta = np.full((len(rows), self.features.drift.shape[1]), np.nan)
        for group in same_rows(np.isfinite(rest)):
            if (used := np.isfinite(rest[group[0]])).any():
                beta[group] = self._drift_coefficients(self.features.drift[used], rest[group][:, used].T).T
        field += beta @ self.features.drift.T
        trend = self.kernel.in_covariate_units(self.network, beta)
        if self.sizes:
            fits.coefficients[rows], fits.slopes[rows] = self.expansion.coefficients(alpha, trend)
            field = self.expansion.at_stations(fits.coefficients[rows], fits.slopes[rows])
        else:
            fits.alpha[rows] = alpha
            fits.trend[rows] = trend
        fits.fitted[rows] = field

    def _drift_coefficients(self, drift: Array, values: Array) -> Array:
        """A covariate that does not vary among these sites gets no slope, and leaves the level to the constant."""
        if not self.has_constant or drift.shape[1] == 1:
            return np.linalg.lstsq(drift, values)[0]
        centres = np.r_[0, drift[:, 1:].mean(axis=0)]
        beta = np.linalg.lstsq(drift - centres, values, DEPENDENT)[0]
        beta[0] -= centres @ beta
        return beta

    def _no_trend(self, count: int) -> Array:
        return np.zeros((count, 1 + self.network.covariates.shape[1]))

    def _add_bumps(self, slices: Screened, fits: Fits) -> None:
        """Each makes up what its station is missed by, as direct sums have it."""
        marked = np.flatnonzero(slices.exact.any(axis=0))
        if not len(marked):
            return
        fits.fitted[:, marked] = self.expansion.at_some(marked, fits.alpha, fits.trend)
        fits.bump = np.nan_to_num(np.where(slices.exact, slices.values - fits.fitted, 0))
        for group in same_rows(slices.exact):
            if len(exact := np.flatnonzero(slices.exact[group[0]])):
                fits.fitted[group] += fits.bump[np.ix_(group, exact)] @ self.noise.bumps(exact, self.network.sites)

    def _polish(self, slices: Screened, fits: Fits) -> None:
        """Remove what the kernel table and rounding left at the exact stations, with the smoothest field that does."""
        for _ in range(3):
            is_missed = missed(fits.fitted, slices.values, slices.exact, 2e-11)
            rows = np.flatnonzero(is_missed & np.isin(fits.status, FITTED))
            if not len(rows):
                return
            misses = slices.values - fits.fitted
            alpha = np.zeros((len(rows), len(self.network)))
            for group in same_rows(slices.exact[rows]):
                exact = np.flatnonzero(slices.exact[rows[group[0]]])
                covariance = mirror_lower(self.kernel.among(self.features[exact], np.zeros(len(exact))))
                alpha[np.ix_(group, exact)] = solve_semidefinite(covariance, misses[np.ix_(rows[group], exact)].T).T
            if self.sizes:
                field, slopes = self.expansion.coefficients(alpha, self._no_trend(len(rows)))
                fits.coefficients[rows] += field
                fits.slopes[rows] += slopes
                fits.fitted[rows] = self.expansion.at_stations(fits.coefficients[rows], fits.slopes[rows])
            else:
                fits.alpha[rows] += alpha
                fits.fitted[rows] = self.expansion.fitted(fits.alpha[rows], fits.trend[rows])


class EstimateSolver(PenalisedSolver):
    """For values that are no reports, but estimates. They have no gross errors, and no noise to learn."""

    def _judge(self, fits: Fits, slices: Array, sites: Array, values: Array, exact: Array) -> None:
        return None


class StandInSolver(EstimateSolver):
    """For so many slices as `added_noise` (slice, site) has. Their values only stand in for reports."""

    def __init__(self, network: Network, kernel: Kernel, added_noise: Array, *, in_stations: bool) -> None:
        super().__init__(network, kernel, in_stations=in_stations)
        self._added_noise = added_noise

    def form(self, reports: int) -> FormName:
        """That of the coefficients needs the same noise in all slices."""
        return "direct" if reports <= _DIRECT_REPORTS else "iterative"

    def screen(self, values: Array, exact: Array) -> tuple[Fits, Screened]:
        fits, slices = super().screen(values, exact)
        return fits, replace(slices, noise=slices.noise + self._added_noise)
