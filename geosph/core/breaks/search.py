"""Finding the breaks of a network: each station against its neighbours, and then all steps together.

The steps are estimated jointly by generalised least squares, after Caussinus and Mestre (2004), so that a bias which
many stations share does not pass for climate.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.sparse import csc_array, diags_array, hstack
from scipy.sparse.linalg import splu

from geosph.core.breaks.scatter import GROSS, Scatter, halved_squares, seasonal_variances, variogram
from geosph.core.breaks.segmenting import Courses, Prices, sweep
from geosph.core.breaks.whitening import Records, column_squares, largest_around, whitening
from geosph.core.covariance.kernel import Kernel
from geosph.core.network import Network
from geosph.core.noise import noise_variances
from geosph.core.screening.residuals import robust_scale
from geosph.core.sphere import Array

# A break must take so many long-run variances from the sum of squares. At first that is a guess, and then it is twice
# the logarithm of the odds against a break, as they have proved in this network.
_FIRST_PENALTY = 16.0
_PENALTIES = (11.5, 22.0)
_KNOWN_PENALTY = 4.0
_OUT_OF_REACH = 1e100
# The passes start with the plainest breaks, whose echoes at the neighbours would otherwise be taken for breaks too.
_PASSES = (7, 3.5, 2, 1.3, 1, 1, 1, 1)
_GROSS_ROUNDS = 5
# A step of so many times the noise is taken out before that is measured.
_GROSS_STEP = 20.0
_RUNNING = 13
FEWEST_IN_A_PERIOD = 4


@dataclass(frozen=True)
class Problem:
    """`anomalies`, `weights` and `is_known` are (period, station), and `covariates` a list of such.

    `seasons` numbers each period's month. Only stations that are `tested` get breaks, `shortest` reports apart.
    """

    anomalies: Array
    weights: Array
    seasons: Array
    network: Network
    kernel: Kernel
    covariates: list[Array]
    tested: Array
    is_known: Array
    shortest: int


class BreakSearch:
    """What is left of the reports is anomalies − levels − lines − cycles, and `whitened` is U times that."""

    def __init__(self, problem: Problem, anomalies: Array, noise: Array) -> None:
        self.problem = problem
        seen = np.isfinite(anomalies)
        self.records = Records(seen & (seen.sum(axis=1, keepdims=True) >= FEWEST_IN_A_PERIOD))
        inputs = problem.kernel.station_features(problem.network).inputs
        self.matrix = whitening(self.records, problem.kernel, inputs, noise)
        self.weights = column_squares(self.matrix)
        self.values = self.records.of(anomalies)
        self.whitened = self.matrix @ self.values
        self._seasons = problem.seasons[self.records.period]
        self.levels, self.cycles = np.zeros((2, len(self.records)))
        self.is_break = np.zeros(len(self.records), bool)
        self.slopes, self.doubts = np.zeros((2, len(problem.network)))
        middles = self.records.by_station(self.records.period) / np.maximum(np.diff(self.records.starts), 1)
        self.times = (self.records.period - middles[self.records.station]) / len(anomalies)
        self._noise = noise
        self._is_next = np.diff(self.records.station) == 0
        self.variances = np.zeros(len(problem.network))
        for _ in range(2):
            self._sweep(np.ones(len(self.records)))
        self._take_out_gross_steps()

    @classmethod
    def run(cls, problem: Problem) -> "BreakSearch":
        first = cls(problem, problem.anomalies, noise_variances(problem.kernel.smoothing, problem.weights))
        search = cls(problem, *first._cleaned())
        search._equalise()
        search._find()
        return search

    @property
    def residuals(self) -> Array:
        """Each report less what its neighbours predict."""
        return self.matrix.T @ self.whitened / self.weights

    @property
    def scores(self) -> Array:
        """The residuals in standard deviations."""
        return self.residuals * np.sqrt(self.weights)

    def _sweep(self, costs: Array, line_penalty: float = _OUT_OF_REACH) -> None:
        self._take_out_covariates()
        order = np.argsort(-self._plainest_steps(), kind="stable")
        parts = self.matrix.data, self.matrix.indices.astype(np.int64), self.matrix.indptr.astype(np.int64)
        prices = Prices(costs, line_penalty * self.variances, self.variances, self.problem.shortest)
        fit = Courses(self.is_break, self.levels, self.cycles, self.slopes, self.doubts)
        sweep(order, self.records.starts, parts, self.whitened, self.weights, self._seasons, self.times, prices, fit)

    def _take_out_gross_steps(self) -> None:
        """Such as a change of units, which would swamp every measure of the noise. The search finds them again."""
        squares, _ = halved_squares(self.records, self.scores, 1)
        usual = robust_scale(np.sqrt(squares)) ** 2 if len(squares) else 0.0
        self.variances = usual * self.problem.tested
        least = _GROSS_STEP**2 * self.problem.shortest
        if (plainest := self._plainest_steps().max()) > 2 * least:
            # From the plainest down, since its share of each season's mean looks like further steps until it is found.
            for penalty in np.geomspace(plainest / 2, least, len(_PASSES)):
                self._sweep(np.full(len(self.records), penalty * usual))
                self._solve_jointly()
        self.variances = 0 * self.variances

    def _take_out_covariates(self) -> None:
        """Each has a slope of its own in every period."""
        period = self.records.period
        for covariate in self.problem.covariates:
            values = self.records.of(covariate)
            means = np.bincount(period, values) / np.maximum(np.bincount(period), 1)
            column = self.matrix @ (values - means[period])
            slopes = np.bincount(period, column * self.whitened) / np.maximum(np.bincount(period, column**2), 1e-300)
            self.whitened -= slopes[period] * column

    def _plainest_steps(self) -> Array:
        """For each station, what its best single break would gain."""
        records = self.records
        dual_weights = self.matrix.T @ self.whitened
        masses = records.by_station(self.weights)[records.station]
        totals = records.by_station(dual_weights)[records.station]
        before = np.repeat(records.starts[:-1], np.diff(records.starts))
        sums, shares = (
            np.cumsum(terms) - np.r_[0, np.cumsum(terms)][before] for terms in (dual_weights, self.weights / masses)
        )
        gains = (sums - shares * totals) ** 2 / masses / np.maximum(shares * (1 - shares), 0.01)
        plainest = np.zeros(len(self.variances))
        np.maximum.at(plainest, records.station, gains)
        return plainest / np.where(self.variances > 0, self.variances, np.inf)

    def _cleaned(self) -> tuple[Array, Array]:
        """The anomalies without gross errors and with better normals, and the noise with each station's excess."""
        is_gross = np.zeros(len(self.records), bool)
        for _ in range(_GROSS_ROUNDS):
            residuals = self.residuals
            errors = residuals - scipy.ndimage.median_filter(residuals, _RUNNING)
            scores = errors * np.sqrt(self.weights)
            usual = max(robust_scale(scores), 1e-150)
            limited = np.minimum(scores**2, 25 * usual**2)
            by_station = np.sqrt(self.records.by_station(limited) / np.maximum(np.diff(self.records.starts), 1))
            sizes = np.abs(scores) / np.maximum(by_station, usual / 2)[self.records.station]
            if not len(worst := largest_around(self.matrix, sizes, GROSS)):
                break
            is_gross[worst] = True
            self.whitened -= self.matrix[:, worst] @ errors[worst]
        self._sweep(np.ones(len(self.records)))
        variances = variogram(self.records, self.scores, (1, 2))
        spread = self.records.by_station(1 / self.weights) / np.maximum(np.diff(self.records.starts), 1)
        noise = self._noise + (variances / np.median(variances) - 1) * spread
        anomalies = self.records.table(np.where(is_gross, np.nan, self.values - self.cycles))
        return anomalies, np.clip(noise, 0.3 * self._noise, 100 * self._noise + spread)

    def _equalise(self) -> None:
        """Scale U's rows to a variance of 1 in every place and season, and measure each station's long-run variance."""
        records = self.records
        scales = 1 / np.sqrt(seasonal_variances(records, self.whitened, self._seasons))
        self.matrix.data *= scales[self.matrix.indices]
        self.whitened = self.whitened * scales
        self.weights = column_squares(self.matrix)
        self._sweep(np.ones(len(records)))
        self._scatter = Scatter.of(records, self.scores)

    def _measure_long_run(self, *, by_station: bool) -> None:
        self.long_run = self._scatter.long_run(self.scores, self.is_break, by_station=by_station)
        self.variances = np.where(self.problem.tested, self.long_run, 0)

    def _find(self) -> None:
        records = self.records
        penalty = _FIRST_PENALTY
        line_penalty = _PENALTIES[0]  # at first the climate has the benefit of the doubt
        self._measure_long_run(by_station=False)
        # A date in a gap goes to the next report.
        passed = records.of(np.cumsum(self.problem.is_known, axis=0))
        is_known = np.r_[False, ((np.diff(passed) > 0) | self._jumps()) & self._is_next]
        for factor in _PASSES:
            unknown = np.where(is_known, _KNOWN_PENALTY, penalty)
            self._sweep(factor * unknown * self.variances[records.station], factor * line_penalty)
            self._solve_jointly()
            self._measure_long_run(by_station=factor == 1)
            if factor == 1:
                line_penalty = self._penalty_for(int(np.count_nonzero(self.slopes)))
                penalty = self._penalty_for(int((self.is_break & ~is_known).sum()))
        self.penalty = penalty

    def _jumps(self) -> Array:
        """From each report to the next: a change that no two sound reports could make. It is as good as a known date.

        In red noise that shows a step far more plainly than the levels on either side do.
        """
        scores = self.scores
        deviations = np.sqrt(variogram(self.records, scores, (1,)))[self.records.station[1:]]
        return np.abs(np.diff(scores)) > 2 * GROSS * deviations

    def _penalty_for(self, found: int) -> float:
        """For one more break or line, where there are so many. None may vouch for itself."""
        odds = self.problem.tested[self.records.station].sum() / max(found - 1, 0.2)
        return float(np.clip(2 * np.log(max(odds, 1)), *_PENALTIES))

    def _solve_jointly(self) -> None:
        """The columns of a run are next to one another and share no row, so joining them costs nothing."""
        self.firsts = np.flatnonzero(self.is_break | np.r_[True, ~self._is_next])
        ends = self.matrix.indptr[np.r_[self.firsts, len(self.records)]]
        self.design = csc_array((self.matrix.data, self.matrix.indices, ends), (len(self.records), len(self.firsts)))
        with_line = np.flatnonzero(self.slopes)
        cells = np.arange(len(self.records)), self.records.station
        lines = csc_array((self.times, cells), (len(self.records), len(self.slopes)))[:, with_line]
        self.design = hstack([self.design, self.matrix @ lines], format="csc")
        normal = self.design.T @ self.design
        self.factor = splu(
            (normal + diags_array(1e-6 * normal.diagonal())).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        changes = self.factor.solve(self.design.T @ self.whitened)
        self.whitened -= self.design @ changes
        self.levels += np.repeat(changes[: len(self.firsts)], np.diff(self.firsts, append=len(self.records)))
        self.slopes[with_line] += changes[len(self.firsts) :]
