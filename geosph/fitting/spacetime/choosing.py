"""The method of a fit with a time scale, from a few windows of its series."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from geosph.caching import cached_property
from geosph.core.covariance.prior import Smoothing
from geosph.core.local_scale import Scores
from geosph.core.slices import spread_slices
from geosph.core.solvers.method import Method
from geosph.core.spacetime.estimates import WindowKriging, group_size
from geosph.core.spacetime.tuning import Centred, Evidence, SpaceTimeFamily, most_likely
from geosph.core.spacetime.window import MOST_LAG, WindowSettings, halo
from geosph.core.tuning.degrees import Sample, fullest_network
from geosph.core.tuning.likelihood import Mapper
from geosph.core.tuning.parameters import Family
from geosph.core.tuning.search import Candidates, Scope
from geosph.fitting.choosing import Chooser
from geosph.fitting.options import Options, SmoothingOption
from geosph.fitting.series import Series
from geosph.fitting.spacetime.slots import slots_of
from geosph.fitting.spacetime.timing import scale_of, times_of, usual_step
from geosph.fitting.spacetime.windows import window_of
from geosph.internals import cpu_count
from geosph.parallel import blas_threads

# A small network is tuned on more windows, and a large one on shorter ones.
_WINDOWS = 4
_MOST_WINDOWS = 16
_CELLS_A_WINDOW = 400_000
# A slice has so many sites for each report that it usually has, and at least so many. For floats, half as many would
# lose 4% of the accuracy, and twice as many would gain 1% in over twice the time.
_SITES_A_REPORT = 16
_LEAST_CAPACITY = 300
# The ordinary fit takes the estimates for so many times as precise as reports, and so goes nearly through them.
_THROUGH = 50.0


class TimeChooser(Chooser):
    """The samples are the sites of whole windows, which are where the field is held."""

    def __init__(self, series: Series, options: Options) -> None:
        super().__init__(series)
        self._options = options
        self._times = times_of(series)
        self._given_scale = scale_of(options.time_scale, series)
        self._step = usual_step(self._times)
        self._expected = "offset" in series.arrays

    @property
    def _has_usual_lapse(self) -> bool:
        """The slices of a window share their patterns, and settle their slopes together."""
        return False

    def _windows_at(self, count: int) -> list[Centred]:
        series = self._series
        lags = int(np.clip(_CELLS_A_WINDOW // series.layout.sites // 2, 4, MOST_LAG))
        windows = []
        for number in spread_slices(series.count, count):
            block = series.take(numbers := series.around(int(number), lags))
            block.check()
            if block.used.any():
                window, _ = window_of(block, self._times[series.time_of(numbers)], steady=False)
                windows.append((window, int(np.searchsorted(numbers, number))))
        return windows

    @cached_property
    def _windows(self) -> list[Centred]:
        count = _MOST_WINDOWS if self._series.layout.sites <= 64 else _WINDOWS
        return self._windows_at(count) or self._windows_at(16 * count) or self._series.refuse_as_empty()

    @cached_property
    def _usual_reports(self) -> float:
        counts = np.concatenate([(window.site >= 0).sum(axis=1) for window, _ in self._windows])
        return float(np.median(counts[counts > 0]))

    @property
    def _capacity(self) -> int:
        return max(_LEAST_CAPACITY, int(_SITES_A_REPORT * self._usual_reports))

    @cached_property
    def samples(self) -> list[Sample]:
        samples = []
        for window, centre in self._windows:
            reports = window.around(range(centre, centre + 1), MOST_LAG)
            sites = reports.sites(window.points, self._capacity)
            samples.append((window.network[window.of_components(sites)], np.zeros(len(sites) * window.components)))
        samples = [sample for sample in samples if len(sample[1])]
        fullest_network(samples).check_covariates()
        return samples

    @cached_property
    def _evidence(self) -> Evidence:
        evidence = Evidence(self._windows, self._step)
        if self._reject:
            evidence.without_wild_values()
        return evidence

    @property
    def _reject(self) -> bool:
        return self._options.reject and not self._series.layout.spiky

    def _most_likely(self, family: SpaceTimeFamily) -> tuple[Smoothing, float]:
        """With its deviance."""
        with blas_threads(alone=False), ThreadPoolExecutor(min(cpu_count(), 6)) as pool:
            scoring = most_likely(family, self._evidence, expected=self._expected, reject=self._reject, mapper=pool.map)
        return family.final(scoring.logs), scoring.deviance

    def _tuned(self, scope: Scope, reject: bool) -> Smoothing:
        candidates = Candidates(self.samples, scope)
        costs = {}
        for family, price in candidates.families():
            in_time = SpaceTimeFamily.of(family, self._step, self._given_scale, self._evidence.sites_repeat)
            smoothing, deviance = self._most_likely(in_time)
            costs[smoothing] = deviance + price
        return candidates.finished(min(costs, key=costs.__getitem__))

    def method_and_window(self, smoothing: SmoothingOption) -> tuple[Method, WindowSettings]:
        if self._options.smoothing == "auto" and isinstance(smoothing, Smoothing) and not smoothing.time:
            smoothing = "auto"  # a stage has tuned it on single slices
        method = self.method(self._options.degree, smoothing, self._options.reject)
        tuned = self._with_time(method, smoothing)
        assert tuned.time
        with blas_threads(alone=False):
            variance = self._evidence.judged(tuned, expected=self._expected, reject=self._reject)
        window, _ = self._windows[0]
        spare = window.network[window.spare]
        sites = len(fullest_network(self.samples)) // method.components
        settings = WindowSettings(
            lags=halo(self._times, tuned.time[0]),
            capacity=self._capacity,
            group=group_size(self._usual_reports, sites, self._capacity),
            expected=self._expected,
            variance=variance,
            weight=_THROUGH * float(np.median(window.network.weights)),
            spare=tuple(map(tuple, np.c_[spare.lat, spare.lon, spare.weights, spare.covariates].tolist())),
        )
        slots = slots_of(self._series, settings)
        return replace(method, smoothing=tuned).for_stations(slots * method.components), settings

    def _scores(self, method: Method, window: WindowSettings | None, mapper: Mapper) -> list[Scores]:
        """Those of a group of slices in each window."""
        assert window

        def of_group(centred: Centred) -> Scores:
            reports, centre = centred
            group = range(centre, min(centre + window.group, len(reports.times)))
            points = [np.empty((0, 3))]
            scores = [np.empty(0)]
            for found in WindowKriging(reports, method, window).estimates(group):
                is_kept = ~found.is_gross
                points += [reports.points[found.reports.site[is_kept]]] * reports.components
                scores += list((found.residual * np.sqrt(found.loo_precision))[:, is_kept])
            return Scores(np.concatenate(points), np.concatenate(scores))

        return list(mapper(of_group, self._windows))

    def _with_time(self, method: Method, given: SmoothingOption) -> Smoothing:
        """A smoothing that was tuned with a time scale keeps it, unless another is given."""
        assert method.smoothing
        time = given.time if isinstance(given, Smoothing) else method.smoothing.time
        if not time or self._given_scale not in (None, time[0]):
            in_space = Family(method.smoothing, method.degree, spacing=1.0, radius=1.0, weight=1.0)
            family = SpaceTimeFamily.of(in_space, self._step, self._given_scale, self._evidence.sites_repeat)
            time = self._most_likely(replace(family, space_is_given=True))[0].time
        return replace(method.smoothing, time=time)
