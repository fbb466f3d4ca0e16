"""From `degree=` and `smoothing=` to a Method, looking at a bounded sample of slices where they say "auto"."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np

from geosph.caching import cached_property
from geosph.core.copies import first_of_twins, twin_km_of
from geosph.core.covariance.kernel import Kernel
from geosph.core.covariance.prior import Smoothing
from geosph.core.covariance.sample_modes import SampleModes
from geosph.core.local_scale import LocalScale, Scores, learn_local_scale
from geosph.core.noise import Noise
from geosph.core.paper.degree_choice import cross_validated_degree
from geosph.core.screening.rounds import STANDARDISED_THRESHOLD, THRESHOLD, wild_values
from geosph.core.slices import spread_slices
from geosph.core.solvers.forms import DENSE_STATIONS
from geosph.core.solvers.lapse import with_lapse
from geosph.core.solvers.method import Method, close_pairs
from geosph.core.solvers.withholding import verdict_on
from geosph.core.spacetime.window import WindowSettings
from geosph.core.sphere import EARTH_RADIUS_KM, Array, unit_vectors
from geosph.core.tuning.degrees import (
    MAX_AUTO_DEGREE,
    Sample,
    degree_for_exact,
    degree_for_spacing,
    degree_to_resolve,
    fullest_network,
    needed_degree,
    network_spacing,
)
from geosph.core.tuning.likelihood import Mapper
from geosph.core.tuning.sample import with_share_and_gaps
from geosph.core.tuning.search import REPORTS_IN_ALL, Scope, features_of, tune, unit_slopes
from geosph.errors import GeosphError, warn
from geosph.fitting.block import Block
from geosph.fitting.options import Degree, SmoothingOption
from geosph.fitting.series import Series
from geosph.fitting.stand_ins import StandIns
from geosph.internals import cpu_count
from geosph.parallel import blas_threads
from geosph.transformations import UNBOUNDED

_SLICES = 6
# A small network is tuned on more slices, up to about this many reports.
_MOST_SLICES = 40
_FEW_REPORTS = 2000
# With fewer reports, the threads of a tuning would mostly wait for one another.
_REPORTS_FOR_THREADS = 1500
# A long series of a large worldwide network is solved by transforms that each cost degree³, so it has a lower cap.
_HEAVY_DEGREE = 240
# Up to this degree, transforms cost a large network less than the sums of the closed form do.
_QUICKER_THAN_A_TREE = 360
_HEAVY_REPORTS = 15_000
_WORLDWIDE = 0.25


def _sample_block(series: Series, count: int) -> Block:
    """So many slices from all over the series; more from further afield if those are nearly empty."""
    for most in (count, 16 * _SLICES, 128 * _SLICES):
        block = series.take(series.in_time_order(spread_slices(series.count, most)))
        block.check()
        if most >= series.count or (block.used.sum(axis=1) >= 10).sum() >= _SLICES / 2:
            break
    return block


def with_provisional_twins(series: Series, smoothing: SmoothingOption) -> Series:
    """So that copies count once in all that is learned before the tuning has settled the distance of twins."""
    if isinstance(smoothing, Smoothing) and smoothing.twin_km:
        return series.with_layout(twin_km=smoothing.twin_km)
    block = _sample_block(series, 2 * _SLICES)
    fullest = block.used.sum(axis=1).argmax()
    network = block.network(fullest, np.flatnonzero(block.used[fullest]))
    return series.with_layout(twin_km=twin_km_of(network.sites.points))


class Judged(NamedTuple):
    """(slice, site): the `values`, their standardised residuals, the share of noise in those, and the gross errors.

    `variances` are those of the field in each slice.
    """

    values: Array
    scores: Array
    noise_shares: Array
    gross: Array
    variances: Array


class Chooser:
    """Reads its sample once, and only if something is left to choose."""

    def __init__(self, series: Series, sample: SampleModes | None = None, *, is_rough: bool = False) -> None:
        """A rough tuning samples a third of the reports. It is for a fit that only helps to make another."""
        self._reports = REPORTS_IN_ALL // 3 if is_rough else REPORTS_IN_ALL
        self._series = series
        self._sample = sample
        self._layout = series.layout
        self._judged: tuple[Method, Judged] | None = None
        self._slices = int(np.clip(_FEW_REPORTS // series.layout.sites, _SLICES, _MOST_SLICES))

    @cached_property
    def _block(self) -> Block:
        return _sample_block(self._series, (6 if self._layout.spiky else 2) * self._slices)

    @cached_property
    def _chosen(self) -> Array:
        """The slices of the block that are tuned on."""
        block = self._block
        seen = np.isfinite(block.data)
        counts = seen.sum(axis=1)
        if not counts.any():
            self._series.refuse_as_empty()
        spread = np.array([row[mask].std() if mask.any() else 0 for row, mask in zip(block.data, seen, strict=True)])
        good = np.flatnonzero((counts >= counts.max() / 4) & ((spread > 0) | ~spread.any()))
        if not len(good):
            good = np.array([counts.argmax()])
        if not self._layout.spiky:
            return good[spread_slices(len(good), self._slices)]
        # Its error is nearly all in its wettest slices, and a drizzle at one gauge is mere noise.
        wettest = np.argsort(-spread[good], kind="stable")[: min(self._slices, ceil(len(good) / 3))]
        return good[np.sort(wettest)]

    @cached_property
    def samples(self) -> list[Sample]:
        block = self._block
        seen = np.isfinite(block.data)
        samples = [(block.network(int(i), np.flatnonzero(seen[i])), block.data[i, seen[i]]) for i in self._chosen]
        fullest_network(samples).check_covariates()
        return samples

    @cached_property
    def _exact_points(self) -> Array:
        """Where the stations are that are ever exact; in the sample's fullest slice, if they move."""
        exact = self._series.ever_exact
        lat = self._series.arrays["lat"]
        lon = self._series.arrays["lon"]
        if lat.ndim > 1:
            fullest = self._block.used.sum(axis=1).argmax()
            lat = self._block.lat[fullest, : len(exact)]
            lon = self._block.lon[fullest, : len(exact)]
        exact = exact & np.isfinite(lat + lon)
        return unit_vectors(lat[exact].astype(float), lon[exact].astype(float))

    def method(self, degree: Degree, smoothing: SmoothingOption, reject: bool) -> Method:
        layout = self._layout
        given_degree = None if degree == "auto" else int(degree)
        if layout.wind and given_degree == 0:
            raise GeosphError("A wind has no harmonic of degree 0. Give a degree of 1 or more.")
        if smoothing == 0:
            return Method(self._degree_without_penalty(given_degree), None, wind=layout.wind)
        if smoothing == "auto":
            screens = reject and not layout.spiky
            chosen = self._with_sample(screens) or self._tuned(self._scope(given_degree), screens)
            if self._has_usual_lapse:
                with blas_threads(alone=False):
                    chosen = with_lapse(chosen, self.samples, layout.covariates.index("elevation"))
        else:
            chosen = self._completed(smoothing, given_degree)
        assert chosen.degree is not None
        # A variable with a bound is skewed, and its true peaks lie far out.
        is_standardised = "scale" in self._series.arrays and layout.link.bounds == UNBOUNDED
        method = Method(
            chosen.degree,
            chosen,
            reject,
            spiky=layout.spiky,
            wind=layout.wind,
            threshold=STANDARDISED_THRESHOLD if is_standardised else THRESHOLD,
            believable=layout.believable,
        )
        return method.for_stations(layout.sites)

    @property
    def _has_usual_lapse(self) -> bool:
        """Whether normals hold the usual lapse rate, so that a slice has only its departure from that."""
        return "scale" in self._series.arrays and "elevation" in self._layout.covariates and not self._layout.wind

    def local_scale(self, method: Method, window: WindowSettings | None = None) -> LocalScale | None:
        """That of the errors of a fit by this method."""
        if method.smoothing is None:
            return None
        with self._mapper() as mapper:
            if self._layout.link.is_censored:
                slices = self._censored_scores(method)
            else:
                slices = self._scores(method, window, mapper)
            return learn_local_scale(slices, serves_others=len(slices) < self._series.count)

    def _scores(self, method: Method, window: WindowSettings | None, mapper: Mapper) -> list[Scores]:
        judged = self.judged(method)
        kept = [np.flatnonzero(row) for row in np.isfinite(judged.scores) & ~judged.gross]
        return [
            Scores(self._block.network(row, columns).sites.points, scores[columns])
            for row, scores, columns in zip(self._chosen, judged.scores, kept, strict=True)
        ]

    def judged(self, method: Method) -> Judged:
        """The slices that are tuned on, as this method screens them."""
        if self._judged is None or self._judged[0] is not method:
            self._judged = method, self._judge(method)
        return self._judged[1]

    def _judge(self, method: Method) -> Judged:
        values = self._block.data[self._chosen]
        scores, noise_shares = np.full((2, *values.shape), np.nan)
        judged = Judged(values, scores, noise_shares, np.zeros(values.shape, bool), np.full(len(values), np.nan))
        columns = []
        samples = []
        for row, of_slice in zip(self._chosen, values, strict=True):
            seen = np.flatnonzero(np.isfinite(of_slice))
            keys = self._block.network(row, seen).sites.keys
            seen = seen[first_of_twins(keys, method.twin_km / EARTH_RADIUS_KM) & ~wild_values(of_slice[seen])]
            columns.append(seen)
            samples.append((self._block.network(row, seen), of_slice[seen]))
        features = features_of(samples, method.kernel)
        with self._mapper() as mapper:
            verdicts = list(mapper(lambda i: verdict_on(method, *samples[i], features[i]), range(len(samples))))
        for i, verdict in enumerate(verdicts):
            if verdict and verdict.variance > 0:
                noise = Noise.of(method.kernel, samples[i][0]).variances
                judged.scores[i, columns[i]] = verdict.residuals.scores() / np.sqrt(verdict.variance)
                judged.noise_shares[i, columns[i]] = np.maximum(noise * verdict.residuals.diagonal, 1e-12)
                judged.gross[i, columns[i]] = verdict.gross
                judged.variances[i] = verdict.variance
        return judged

    def with_stated_noise(self, method: Method) -> Method:
        """With no less noise than the reports state, however little the tuning has found."""
        block = self._block
        is_seen = np.isfinite(block.data[self._chosen])
        stated = (block.array("stated_variance", 0) * block.positive_weights / block.scale**2)[self._chosen]
        wanted = np.median(stated[is_seen]) * (not self._layout.link.is_censored)
        smoothing = method.kernel.smoothing
        variances = self.judged(method).variances
        if np.isnan(variances).all() or wanted <= smoothing.penalty * smoothing.optimism * np.nanmean(variances):
            return method
        smoothing = replace(smoothing, penalty=float(wanted / np.nanmean(variances)))
        # Residuals that are smaller than stated would lower each slice's variance, and its noise with it.
        lowered = np.nanmean(variances) / np.nanmean(self.judged(replace(method, smoothing=smoothing)).variances)
        return replace(method, smoothing=replace(smoothing, optimism=max(smoothing.optimism, float(lowered))))

    def _censored_scores(self, method: Method) -> list[Scores]:
        assert self._block.numbers is not None
        block = self._block.only(self._block.numbers[self._chosen])
        scores = StandIns.of(block, method).scores
        columns = [np.flatnonzero(np.isfinite(row)) for row in scores]
        return [Scores(block.network(i, known).sites.points, scores[i, known]) for i, known in enumerate(columns)]

    @contextmanager
    def _mapper(self) -> Iterator[Mapper]:
        is_small = sum(len(values) for _, values in self.samples) < _REPORTS_FOR_THREADS
        with blas_threads(alone=False), ThreadPoolExecutor(min(cpu_count(), _SLICES)) as pool:
            yield map if is_small else pool.map

    def _with_sample(self, reject: bool) -> Smoothing | None:
        """None if there is no sample, or if it is of no use."""
        if self._sample is None:
            return None
        smoothing = self._tuned(replace(self._scope(None), closed_form=True, sample=self._sample), reject)
        if smoothing.sample and smoothing.sample_patterns:
            return with_share_and_gaps(smoothing, fullest_network(self.samples))
        kept = [name for name in ("mean", "spread") if getattr(smoothing, f"sample_{name}")]
        fate = f"Only their {' and their '.join(kept)} served." if kept else "The fit is as it would be without them."
        warn(
            f"The fields of covariance= were of no use: their patterns do not explain these reports. {fate} Check that "
            "they are of the same variable, and lie in the right place."
        )
        return smoothing if kept else None

    def _degree_without_penalty(self, given: int | None) -> int:
        if self._layout.wind and self._layout.covariates:
            raise GeosphError(
                "smoothing=0 is the paper's operator, whose winds have no covariates. Leave one of them out."
            )
        if given is not None:
            return given
        scalars = [
            (network.of_first_component(), values[network.sites.component == 0]) for network, values in self.samples[:3]
        ]
        with blas_threads(alone=True):
            return max(int(self._layout.wind), cross_validated_degree(scalars, len(self._exact_points)))

    def _completed(self, given: float | Smoothing, degree: int | None) -> Smoothing:
        """A penalty or another fit's smoothing, with all that this fit needs of it."""
        layout = self._layout
        if isinstance(given, Smoothing):
            smoothing = given
        else:
            smoothing = Smoothing(penalty=float(given))
        if layout.wind:
            smoothing = smoothing.for_wind()
        elif smoothing.divergent:
            raise GeosphError("This smoothing is that of a wind. Pass it to fit_wind, or use smoothing='auto'.")
        if self._sample and smoothing.sample:
            as_tuned = {name: getattr(smoothing.sample, name) for name in ("is_seasonal", "share")}
            smoothing = replace(smoothing, sample=replace(self._sample, **as_tuned))
        if not self._has_usual_lapse:
            smoothing = replace(smoothing, lapse=None)
        Kernel(smoothing, 0).check(layout.covariates)
        smoothing = self._with_degree(replace(smoothing, centred=layout.centred, time=None), degree)
        if layout.wind and layout.covariates and not isinstance(given, Smoothing):
            smoothing = replace(smoothing, slopes=unit_slopes(self.samples))
        return smoothing

    def _with_degree(self, smoothing: Smoothing, degree: int | None) -> Smoothing:
        if degree is not None:
            return replace(smoothing.polynomial(), degree=degree)
        if smoothing.degree is not None:
            return smoothing
        scope = self._scope(None)
        ceiling = min(scope.highest, degree_for_spacing(self._spacing))
        return replace(smoothing, degree=max(scope.lowest, needed_degree(smoothing, ceiling)))

    @cached_property
    def _spacing(self) -> float:
        return network_spacing(self.samples)

    def _scope(self, degree: int | None) -> Scope:
        """The closed form takes over where no degree up to the cap would do, between all stations or the exact ones."""
        layout = self._layout
        points = fullest_network(self.samples).sites.points
        # Departures from a normal or a background do not follow the ground, and nor does a wind.
        follows_ground = "offset" not in self._series.arrays and not (layout.wind or layout.centred)
        scope = Scope(
            degree,
            terrain=follows_ground and "elevation" not in layout.covariates,
            coast=follows_ground and "elevation" in layout.covariates,
            centred=layout.centred,
            covariates=layout.covariates,
            twin_km=twin_km_of(points),
            reports=self._reports,
        )
        if degree is not None:
            return scope
        is_worldwide = points.var(axis=0).sum() > _WORLDWIDE
        is_heavy = self._series.count > 8 and len(points) > _HEAVY_REPORTS and is_worldwide
        highest = _HEAVY_DEGREE if is_heavy else MAX_AUTO_DEGREE
        exact = self._exact_points
        lowest = min(degree_for_exact(exact), max(highest, 2 * isqrt(len(exact))))
        has_close_pairs = bool(close_pairs(exact, max(lowest, 360)))
        is_too_fine = degree_to_resolve(self._spacing) > highest or has_close_pairs
        if is_worldwide and len(points) > DENSE_STATIONS and not has_close_pairs:
            scope = replace(scope, may_be_cut_at=_QUICKER_THAN_A_TREE)
        return replace(scope, lowest=lowest, highest=highest, closed_form=is_too_fine and not is_heavy)

    def _tuned(self, scope: Scope, reject: bool) -> Smoothing:
        with self._mapper() as mapper:
            smoothing = tune(self.samples, scope, reject=reject, mapper=mapper)
        finest = np.pi / max(1, smoothing.degree or 0)
        if scope.highest < MAX_AUTO_DEGREE and smoothing.degree == scope.highest and self._spacing < finest / 2.5:
            warn(
                f"Stations are typically {self._spacing * EARTH_RADIUS_KM:.3g} km apart, but so large a series is "
                f"fitted at degree {smoothing.degree}, which resolves {finest * EARTH_RADIUS_KM:.0f} km. "
                "If smaller features matter, raise degree= (at most 1440), or fit a region on its own."
            )
        return smoothing
