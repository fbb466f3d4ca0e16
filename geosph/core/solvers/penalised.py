"""The penalised fit of many slices on one network: screen, solve in the cheapest form, verify."""

from typing import Literal

import numpy as np

from geosph.core.covariance.bumps import bumps, kept_noise
from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.kinds import expansion_for
from geosph.core.linalg import mirror_lower
from geosph.core.network import Fits, Network, Status, partners
from geosph.core.screening.rounds import THRESHOLD, wild_values
from geosph.core.screening.twins import Twins
from geosph.core.screening.verdict import judge
from geosph.core.slices import missed, same_rows
from geosph.core.solvers.forms import DENSE_STATIONS, CoefficientForm, DirectForm, IterativeForm, Screened, Solution
from geosph.core.sphere import EARTH_RADIUS_KM, Array
from geosph.core.systems.precision import Precision, drift_directions
from geosph.core.systems.station_space import solve_semidefinite

FormName = Literal["direct", "iterative", "coefficients"]

# Up to this many reports, a Cholesky factor costs less than the iterations.
_DIRECT_REPORTS = 600


class PenalisedSolver:
    """What the slices of one network share.

    `in_stations` leaves the field in station form. `form` overrides the choice by cost.
    """

    def __init__(
        self,
        network: Network,
        kernel: Kernel,
        *,
        reject: bool,
        in_stations: bool = False,
        form: FormName | None = None,
        threshold: float = THRESHOLD,
    ) -> None:
        self.network, self.kernel, self.reject, self._form = network, kernel, reject, form
        self.threshold = threshold if reject else None
        self.sizes = None if in_stations else ((kernel.degree + 1) ** 2, len(kernel.slope_spectrum))
        self.has_constant = kernel.has_constant
        self.fewest = 4 + network.covariates.shape[1]
        self.noise = kernel.smoothing.penalty / network.weights
        self.expansion = expansion_for(kernel, network, repeated=len(network) > DENSE_STATIONS)
        self.features = self.expansion.features
        self._twins = Twins(network.keys, kernel.smoothing.twin_km / EARTH_RADIUS_KM)
        forms = {"direct": DirectForm, "iterative": IterativeForm, "coefficients": CoefficientForm}
        self._forms = {name: kind(self.expansion) for name, kind in forms.items()}

    def form(self, reports: int) -> FormName:
        """Depends on the slice alone, so that the result cannot depend on how slices are grouped."""
        if self._form:
            return self._form
        kernel = self.kernel
        unknowns = (kernel.degree + 1) ** 2 + self.features.slope_covariates.shape[1] * len(kernel.slope_spectrum)
        # With more stations than unknowns K is singular, and only the noise keeps the station form solvable.
        singular = reports > unknowns and self.noise.min() < 1e-7 and unknowns < 8000
        cheaper = reports > DENSE_STATIONS and unknowns < min(reports / 2, 4500)
        if self.sizes and (singular or cheaper):
            return "coefficients"
        return "direct" if reports <= _DIRECT_REPORTS else "iterative"

    def solve(self, values: Array, exact: Array) -> Fits:
        """Fit (slice, station) values, with NaN for gaps. `exact` marks only values that are there."""
        fits, slices = self.screen(values, exact)
        names = np.array([self.form(count) for count in slices.seen.sum(axis=1)])
        for name in np.unique(names[fits.status == Status.OK]):
            rows = np.flatnonzero((names == name) & (fits.status == Status.OK))
            self._store(fits, rows, slices[rows], self._forms[name].solve(slices[rows]))
        fits.status[np.isnan(fits.fitted).any(axis=1)] = Status.RANK_DEFICIENT
        if self.kernel.smoothing.closed_form:
            self._add_bumps(slices, fits)
        else:
            self._polish(slices, fits)
        return fits

    def distinct_reports(self, values: Array, exact: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """The reports worth judging; those too wild for that; and each slice's repeats, with what they repeat."""
        seen, wild = np.isfinite(values), np.zeros(values.shape, bool)
        repeats = [self._twins.repeats(*row) for row in zip(values, exact, strict=True)]
        for i, (again, _) in enumerate(repeats):
            seen[i, again] = False
            if self.reject and seen[i].any():
                wild[i, seen[i]] = wild_values(values[i, seen[i]]) & ~exact[i, seen[i]]
        return seen & ~wild, wild, repeats

    def screen(self, values: Array, exact: Array) -> tuple[Fits, Screened]:
        """All that is known of the slices before they are solved. Here even exact stations have their noise."""
        fits = Fits.blank(values.shape, self.network.covariates.shape[1], self.sizes)
        seen, fits.rejected, repeats = self.distinct_reports(values, exact)
        precisions: dict[int, Precision] = {}
        for group in same_rows(seen):
            which = np.flatnonzero(seen[group[0]])
            trend = self.features.drift[which]
            is_determined = len(which) > 1 and drift_directions(trend).shape == trend.shape
            fits.status[group] = Status.OK if is_determined else Status.RANK_DEFICIENT
            if is_determined and (precision := self._judge(fits, group, which, values, exact)):
                precisions |= dict.fromkeys(group.tolist(), precision)
        for i, (again, first) in enumerate(repeats):
            fits.repeated[i, again], fits.rejected[i, again] = True, fits.rejected[i, first]
        if self.network.north is not None:  # a wind is right or wrong as a whole
            fits.rejected |= fits.rejected[:, partners(self.network.north)]
        kept = np.where(seen & ~fits.rejected, values, np.nan)
        return fits, Screened(kept, self.noise_with(exact), exact, seen, [*map(precisions.get, range(len(values)))])

    def _judge(self, fits: Fits, slices: Array, which: Array, values: Array, exact: Array) -> Precision | None:
        """Note the gross errors, residuals and noise of slices that have the same stations.

        Returns their precision, if solving them will need it.
        """
        features = self.features[which]
        precision = Precision(self.kernel, features, self.noise[which])
        elevation = None if self.network.elevation is None else self.network.elevation[which]
        for i in slices:
            verdict = judge(precision, features.points, values[i, which], elevation, self.threshold)
            fits.rejected[i, which] = verdict.gross & ~exact[i, which]
            fits.suspect[i, which] = verdict.gross & exact[i, which]
            fits.leave_one_out_residual[i, which] = verdict.residuals.errors()
            fits.noise_std[i] = np.sqrt(self.kernel.smoothing.penalty * verdict.variance)
        return precision if self.form(len(which)) == "iterative" else None

    def noise_with(self, exact: Array) -> Array:
        """(slice, station), once these stations are exact."""
        noise = np.tile(self.noise, (len(exact), 1))
        for group in same_rows(exact):
            which = np.flatnonzero(exact[group[0]])
            noise[np.ix_(group, which)] = kept_noise(self.kernel, self.network.keys[which], self.noise[which])
        return noise

    def weights_for(self, slices: Screened) -> Array:
        """α of slices that need no screening."""
        small = slices.seen.sum(axis=1).max() <= _DIRECT_REPORTS
        alpha = self._forms["direct" if small else "iterative"].solve(slices).alpha
        assert alpha is not None
        return alpha

    def _store(self, fits: Fits, rows: Array, slices: Screened, solution: Solution) -> None:
        if (alpha := solution.alpha) is None:
            assert solution.polynomials
            fits.coefficients[rows], fits.slopes[rows] = solution.polynomials
            fits.fitted[rows] = self.expansion.at_stations(*solution.polynomials)
            return
        field, trend = self.expansion.fitted(alpha, self._no_trend(len(rows))), self._no_trend(len(rows))
        for i, rest in enumerate(slices.values - field - slices.noise * alpha):
            columns = self.features.drift[used := np.isfinite(rest)]
            beta = np.linalg.lstsq(columns, rest[used])[0] if used.any() else np.full(columns.shape[1], np.nan)
            field[i], trend[i] = (
                field[i] + self.features.drift @ beta,
                self.kernel.in_covariate_units(self.network, beta[None])[0],
            )
        if self.sizes:
            fits.coefficients[rows], fits.slopes[rows] = self.expansion.coefficients(alpha, trend)
            field = self.expansion.at_stations(fits.coefficients[rows], fits.slopes[rows])
        else:
            fits.alpha[rows], fits.trend[rows] = alpha, trend
        fits.fitted[rows] = field

    def _no_trend(self, count: int) -> Array:
        return np.zeros((count, 1 + self.network.covariates.shape[1]))

    def _add_bumps(self, slices: Screened, fits: Fits) -> None:
        """Each makes up what its station is missed by, as direct sums have it."""
        if not len(marked := np.flatnonzero(slices.exact.any(axis=0))):
            return
        fits.fitted[:, marked] = self.expansion.at_some(marked, fits.alpha, fits.trend)
        fits.bump = np.nan_to_num(np.where(slices.exact, slices.values - fits.fitted, 0))
        for group in same_rows(slices.exact):
            if len(which := np.flatnonzero(slices.exact[group[0]])):
                shapes = bumps(self.kernel, self.network.keys[which], self.noise[which], self.network.keys)
                fits.fitted[group] += fits.bump[np.ix_(group, which)] @ shapes

    def _polish(self, slices: Screened, fits: Fits) -> None:
        """Remove what the kernel table and rounding left at the exact stations, with the smoothest field that does."""
        values, exact = slices.values, slices.exact
        for _ in range(3):
            rows = np.flatnonzero(missed(fits.fitted, values, exact, 2e-11) & (fits.status == Status.OK))
            if not len(rows):
                return
            miss, alpha = values - fits.fitted, np.zeros((len(rows), len(self.network)))
            for group in same_rows(exact[rows]):
                which = np.flatnonzero(exact[rows[group[0]]])
                matrix = mirror_lower(self.kernel.among(self.features[which], np.zeros(len(which))))
                alpha[np.ix_(group, which)] = solve_semidefinite(matrix, miss[np.ix_(rows[group], which)].T).T
            if self.sizes:
                field, slopes = self.expansion.coefficients(alpha, self._no_trend(len(rows)))
                fits.coefficients[rows] += field
                fits.slopes[rows] += slopes
                fits.fitted[rows] = self.expansion.at_stations(fits.coefficients[rows], fits.slopes[rows])
            else:
                fits.alpha[rows] += alpha
                fits.fitted[rows] = self.expansion.fitted(fits.alpha[rows], fits.trend[rows])


class EstimateSolver(PenalisedSolver):
    """For values that are estimates, and no reports. They have no gross errors, and tell nothing of the noise."""

    def __init__(self, network: Network, kernel: Kernel, *, in_stations: bool, form: FormName | None) -> None:
        super().__init__(network, kernel, reject=False, in_stations=in_stations, form=form)

    def _judge(self, fits: Fits, slices: Array, which: Array, values: Array, exact: Array) -> None:
        return None
