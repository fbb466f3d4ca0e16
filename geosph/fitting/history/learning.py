"""Learning the normals, the scale and the noise of one series of slices, in a few passes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from geosph.conventions.seasons import Seasons
from geosph.core.harmonics.basis import Y00
from geosph.core.harmonics.places import Places
from geosph.core.network import positive_weights
from geosph.core.noise import noise_variances
from geosph.core.normals import borrow, near_neighbours, newton_step, persistence_weights, smooth_logs
from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method
from geosph.core.sphere import Array
from geosph.fitting.choosing import Chooser
from geosph.fitting.history import sums
from geosph.fitting.history.anomalies import standardised
from geosph.fitting.history.passes import Sums, summed
from geosph.fitting.history.sums import Estimates
from geosph.fitting.series import Series

# The noise and the scale are revised in the first passes, and the normals until they settle.
_REVISING = 2
_MOST_PASSES = 10
# The normals have settled when a step is this share of their own sampling variance. The next would be a fifth of it.
# Where the steps shrink faster than that, a larger one will do.
_SETTLED = 0.05
_NEARLY_SETTLED = 0.12
_QUICKLY = 1 / 6
# A station's noise is its own once it has many more reports than this.
_SHRINKAGE = 12.0
_LEAST_NOISE = 0.15
_MOST_NOISE = 100.0
# No place or season has less than this share of the mean variance.
_LEAST_VARIANCE = 0.02


@dataclass(frozen=True)
class Learned:
    """By station, and by season where there is a second axis. `log_scale` is (season, coefficient)."""

    normals: Array
    error: Array  # of the normals
    log_scale: Array
    noise_factor: Array
    noise: Array
    counts: Array
    rejected: Array
    persistence: Array  # by lag
    unknown: float  # the variance of the normal of a station with no report
    yearly: Array  # the mean anomaly by (year, season, station)

    @classmethod
    def nothing(cls, stations: int, seasons: int, years: int) -> "Learned":
        """Where too few stations stay in one place to be compared."""
        blank = np.zeros((stations, seasons))
        ones = np.ones(stations)
        yearly = np.full((years, seasons, stations), np.nan)
        return cls(blank, ones, np.zeros((seasons, 1)), ones, blank, blank, 0 * ones, np.zeros(sums.LAGS), 1.0, yearly)

    def with_copies(self, survey: Sums, settled: Array) -> "Learned":
        """A station whose reports are mostly copies takes what was learned of the station that it copies most."""
        pairs = survey["copy pairs"]
        copied = survey["copies"].sum(axis=1)
        originals = pairs.argmax(axis=1)
        is_mostly_copy = (copied > self.counts.sum(axis=1)) & settled & self.counts[originals].any(axis=1)
        if not len(copies := np.flatnonzero(is_mostly_copy)):
            return self
        originals = originals[copies]
        taken = {name: getattr(self, name).copy() for name in ("normals", "error", "noise_factor", "noise", "counts")}
        for name in ("normals", "error", "noise_factor", "noise"):
            taken[name][copies] = taken[name][originals]
        taken["normals"][copies] += (survey["copy excess"][copies, originals] / pairs[copies, originals])[:, None]
        taken["counts"][copies] += survey["copies"][copies]
        return replace(self, **taken)


@dataclass(frozen=True)
class Survey:
    """Where the stations lie, how often each reports by season, and which stay put.

    `weights` take the seasons to the times, and `years` number the times' years from 0 on. A variable is `censored` if
    many of its reports lie on a bound.
    """

    places: Places
    counts: Array
    settled: Array
    seasons: Seasons
    weights: Array
    years: Array
    censored: bool


class Learner:
    """A censored variable gets no scale of its own for each place, and no noise for each station.

    Its spread is nothing where all reports lie on the bound, and a fit that divided by it would diverge.
    """

    def __init__(self, series: Series, survey: Survey) -> None:
        self._series = series
        self._seasons = survey.seasons
        self._places = survey.places
        self._counts = survey.counts * survey.settled[:, None]
        self._is_local = not survey.censored
        self._known = np.flatnonzero(self._counts.any(axis=1))
        blank = np.zeros(self._counts.shape)
        reports = survey.counts.sum(axis=1)
        self._now = Estimates(survey.weights, blank, blank, np.ones(len(blank)), survey.settled, survey.years, reports)
        self._harmonics = np.zeros((len(self._seasons), 1))
        self._normal_variance = np.zeros(len(blank))

    def learn(self, reject: bool) -> Learned:
        self._start()
        method = self._tuned(reject)
        noise_factors = np.ones(len(self._counts))
        coupling = None
        revising = _REVISING if self._is_local else 0
        change = 0.0
        for number in range(_MOST_PASSES):
            is_new = number < max(revising, 1)
            work = partial(sums.together, estimates=self._now, method=method, coupled=is_new)
            if is_new:
                coupling = None  # that of a large network has hundreds of megabytes
            found = summed(self._series, work, f"Histories, pass {number + 1}")
            coupling = found.pop("coupling", coupling)
            normals = self._now.normals
            variance = max(found["variance"][0] / max(found["variance"][1], 1), 1e-12)
            before = change
            change = self._improve_normals(found, coupling, variance)
            if number < revising:
                noise_factors = self._revise_noise(found, method, noise_factors, variance, rescale=number == 0)
            if number >= revising - 1 and change < max(_SETTLED, min(_NEARLY_SETTLED, _QUICKLY * before)):
                break
        if not self._is_local:
            variance *= self._scale_by_season()
        assert method.smoothing
        noise = np.sqrt(variance * noise_factors * noise_variances(method.smoothing, self._usual_weights()))
        lags = found["lags"][:, 0] / np.maximum(found["lags"][:, 1], 1)
        return Learned(
            normals=self._now.normals,
            error=np.sqrt(self._normal_variance),
            log_scale=self._harmonics,
            noise_factor=self._now.noise,
            noise=noise[:, None] * np.exp(self._now.log_scale),
            counts=self._counts,
            rejected=found["rejected"],
            persistence=persistence_weights(lags[1:] / max(lags[0], 1e-300)),
            unknown=self._unknown,
            yearly=self._yearly(found) + (normals - self._now.normals).T,
        )

    def _yearly(self, found: Sums) -> Array:
        totals = found["yearly sums"].toarray()
        counts = found["yearly counts"].toarray()
        return (totals / np.where(counts > 0.5, counts, np.nan)).reshape(-1, *self._counts.T.shape)

    def _scale_by_season(self) -> float:
        """The same at all places, which changes no fit. Returns the factor on the standardised variance."""
        found = summed(self._series, partial(sums.spread, estimates=self._now), "Histories, spread")
        variances = found["squares"] / np.maximum(found["counts"], 1e-9)
        variances = np.maximum(variances, _LEAST_VARIANCE * variances.mean() or 1)
        self._harmonics = np.log(variances)[:, None] / 2 / Y00
        self._now = replace(self._now, log_scale=self._places.synthesise(self._harmonics).T)
        return 1 / float(variances.mean())

    def _start(self) -> None:
        """Robust means and spreads of each station on its own. They carry the weather of the years that it was open."""
        for number in range(3 if self._is_local else 1):
            work = partial(sums.alone, estimates=self._now, first=not number)
            found = summed(self._series, work, "Histories, station means")
            information = found["information"] + 1e-6 * np.eye(len(self._seasons))
            step = np.linalg.solve(information, found["gradient"][..., None])[..., 0] * np.exp(self._now.log_scale)
            self._now = replace(self._now, normals=self._now.normals + step)
            if number:
                self._rescale(found["squares"], np.maximum(self._counts - 1, 0))
        self._borrow(found["information"], self._counts)

    def _rescale(self, squares: Array, freedom: Array, *, of_residuals: bool = False) -> None:
        """Multiply the scale by the root of these mean squares, pooled over nearby seasons and smoothed in space."""
        pooling = self._seasons.pooling()
        places = self._places
        known = self._known
        squares = squares[known] @ pooling
        freedom = freedom[known] @ pooling
        variances = squares / np.maximum(freedom, 1e-9)
        # A season that is always dry still needs a scale.
        if squares.any() and (freedom > 0.5).any():
            least = _LEAST_VARIANCE * np.mean(np.minimum(variances, 10 * np.quantile(variances, 0.9))[freedom > 0.5])
        else:
            least = 0
        logs = np.log(np.maximum(variances, least or 1)) / 2 + 0.5 / np.maximum(freedom, 1)
        if of_residuals:  # a station that stands out among its neighbours has more noise, and not more weather
            logs = near_neighbours(places.points[known], logs, freedom)
        harmonics = smooth_logs(places.lat[known], places.lon[known], logs, freedom)
        harmonics[:, : self._harmonics.shape[1]] += self._harmonics
        self._harmonics = harmonics
        self._now = replace(self._now, log_scale=places.synthesise(harmonics).T)

    def _borrow(self, information: Array, counts: Array) -> None:
        """`information` is that on the standardised normals."""
        known = self._known
        scale = np.exp(self._now.log_scale[self._known])
        normals = self._now.normals.copy()
        absolute = information[known] / (scale[:, :, None] * scale[:, None])
        borrowed = borrow(
            self._places.points[known], normals[known], absolute, np.maximum(counts, 1e-9 * self._counts)[known]
        )
        normals[known] = borrowed.normals
        self._normal_variance[known] = borrowed.variance
        self._unknown = borrowed.unknown
        self._now = replace(self._now, normals=normals)

    def _tuned(self, reject: bool) -> Method:
        now = self._now
        normals = np.where(now.settled[:, None], now.normals, np.nan)
        series = standardised(self._series, now.weights, normals.T, now.log_scale.T).noisier_by(now.noise)
        return Chooser(series.without_exact(), is_rough=True).method("auto", "auto", reject)

    def _improve_normals(self, found: Sums, coupling: csr_array, variance: float) -> float:
        """Returns the size of the step, as a share of the normals' sampling variance."""
        now = self._now
        before = self._now.normals
        of_seasons = now.weights.T @ now.weights / len(now.weights)
        step = newton_step(coupling, of_seasons, found["information"], found["gradient"])
        # The field's constant is free, so the normals are placed where the anomalies average to zero.
        shift = found["level"][0] / np.maximum(found["level"][1], 1e-9)
        self._now = replace(now, normals=now.normals + (step + shift) * np.exp(now.log_scale))
        self._borrow(found["information"] / variance, found["kept"])
        moved = (self._now.normals - before) / np.exp(now.log_scale) - shift
        energy = np.vdot(moved, coupling @ moved @ of_seasons)
        return float(energy / variance / max(1, np.count_nonzero(found["kept"] > 0.5)))

    def _usual_weights(self) -> Array:
        """Each station's, with all that earlier stages have said of its noise."""
        weights = self._series.arrays["weight"] / self._series.arrays.get("noise_factor", 1.0)
        if weights.ndim > 1:
            weights = np.nanmean(self._series.take(spread_slices(self._series.count, 12)).weights, axis=0)
        return positive_weights(np.nan_to_num(weights.astype(float)))

    def _revise_noise(self, found: Sums, method: Method, factors: Array, variance: float, *, rescale: bool) -> Array:
        """Each station's noise, from how far its residuals exceed what was expected, without its normals' error."""
        assert method.smoothing
        # The mean residual is the normal's error, and takes up one of its season's reports.
        freedom = np.maximum(found["scored"] - 1, 0)
        squares = np.maximum(found["squares"] - found["scores"] ** 2 / np.maximum(found["scored"], 1), 0)
        squares = squares * freedom.sum() / max(squares.sum(), 1e-300)
        if rescale:
            before = self._now.log_scale
            self._rescale(squares, freedom, of_residuals=True)
            squares = squares * np.exp(2 * (before - self._now.log_scale))
            squares = squares * freedom.sum() / max(squares.sum(), 1e-300)
        total = freedom.sum(axis=1)
        unit = noise_variances(method.smoothing, self._usual_weights())
        loo_variance = found["spread"] / np.maximum(found["scored"].sum(axis=1), 1)
        excess = (squares.sum(axis=1) / np.maximum(total, 1e-9) - 1) * loo_variance
        wanted = np.clip(factors + excess / unit, _LEAST_NOISE, _MOST_NOISE)
        factors = wanted ** (total / (total + _SHRINKAGE))
        of_normals = self._normal_variance / np.exp(2 * self._now.log_scale).mean(axis=1) / (variance * unit)
        self._now = replace(self._now, noise=factors + of_normals)
        return factors
