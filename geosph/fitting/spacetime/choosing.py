"""The method of a fit with a time scale, from a few windows of its series."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from dask.system import CPU_COUNT

from geosph.caching import cached_property
from geosph.core.covariance.prior import Smoothing
from geosph.core.network import Network
from geosph.core.slices import spread_slices
from geosph.core.spacetime.estimates import WindowSettings, group_size
from geosph.core.spacetime.tuning import Centred, Evidence, SpaceTimeFamily, most_likely
from geosph.core.spacetime.window import MOST_LAG, halo
from geosph.core.sphere import Array
from geosph.core.tuning.degrees import Sample
from geosph.core.tuning.search import Candidates, Scope
from geosph.fitting.choosing import Chooser
from geosph.fitting.options import Options, SmoothingOption
from geosph.fitting.series import Series
from geosph.fitting.spacetime.timing import scale_of, times_of, usual_step
from geosph.fitting.spacetime.windows import window_of
from geosph.parallel import blas_threads

# A small network is tuned on more windows, and a large one on shorter ones.
_WINDOWS, _MOST_WINDOWS, _CELLS_A_WINDOW = 4, 16, 400_000
# A slice has so many sites for each report that it usually has, and at least so many.
_SITES_A_REPORT, _LEAST_CAPACITY = 8, 300
# The ordinary fit takes the estimates for so many times as precise as reports, and so goes nearly through them.
_THROUGH = 50.0


@dataclass(frozen=True)
class Timed:
    """`spare` are sites for a slice that has none. The ordinary fit through the estimates gives each the `weight`."""

    settings: WindowSettings
    times: Array
    spare: Network
    weight: float
    # Whether the sites are the stations themselves. Profiles that each count as a station are too many for that.
    steady: bool


class TimeChooser(Chooser):
    """The samples are the sites of whole windows, which are where the field is held."""

    def __init__(self, series: Series, options: Options) -> None:
        super().__init__(series)
        self._options, self._times = options, times_of(series)
        self._given, self._step = scale_of(options.time_scale, series), usual_step(self._times)
        self._expected = "offset" in series.arrays

    def _windows_at(self, count: int) -> list[Centred]:
        series, windows = self._series, []
        levels, lags = (
            series.count // len(self._times),
            int(np.clip(_CELLS_A_WINDOW // series.layout.sites // 2, 4, MOST_LAG)),
        )
        for number in spread_slices(series.count, count):
            time, level = divmod(int(number), levels)
            run = np.arange(max(time - lags, 0), min(time + lags + 1, len(self._times)))
            block = series.take(run * levels + level)
            block.check()
            if block.used.any():
                windows.append((window_of(block, self._times[run], steady=False)[0], time - run[0]))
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
        max(samples, key=lambda sample: len(sample[1]))[0].check_covariates()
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
        with blas_threads(alone=False), ThreadPoolExecutor(min(CPU_COUNT, 6)) as pool:
            scoring = most_likely(family, self._evidence, expected=self._expected, reject=self._reject, mapper=pool.map)
        return family.final(scoring.logs), scoring.deviance

    def _tuned(self, scope: Scope, reject: bool) -> Smoothing:
        search = Candidates(self.samples, scope)
        found = [
            (
                *self._most_likely(SpaceTimeFamily.of(family, self._step, self._given, self._evidence.sites_repeat)),
                price,
            )
            for family, price in search.families()
        ]
        return search.finished(min(found, key=lambda own: own[1] + own[2])[0])

    def timed(self, smoothing: SmoothingOption, exact: Array) -> Timed:
        """A smoothing that was tuned with a time scale keeps it, unless another is given."""
        method = self.method(self._options.degree, smoothing, self._options.reject, exact)
        chosen = smoothing if isinstance(smoothing, Smoothing) else method.smoothing
        assert chosen is not None
        assert method.smoothing
        if not (time := chosen.time) or self._given not in (None, time[0]):
            family = SpaceTimeFamily(
                method.smoothing,
                method.degree,
                1.0,
                1.0,
                1.0,
                self._step,
                self._given,
                self._evidence.sites_repeat,
                space_is_given=True,
            )
            time = self._most_likely(family)[0].time
        assert time
        tuned = replace(method.smoothing, time=time)
        with blas_threads(alone=False):
            variance = self._evidence.judged(tuned, expected=self._expected, reject=self._reject)
        window, steady = (
            self._windows[0][0],
            self._series.steady and len(self._series.layout.ids) <= 1.5 * self._capacity,
        )
        capacity = self._capacity + (0 if steady else len(self._series.layout.ids))
        method = replace(method, smoothing=tuned).for_stations(
            self._series.layout.sites if steady else capacity * method.components
        )
        group = group_size(
            self._usual_reports, max(len(own) for own, _ in self.samples) // method.components, self._capacity
        )
        settings = WindowSettings(method, halo(self._times, time[0]), self._capacity, group, self._expected, variance)
        weight = float(np.median(window.network.weights))
        return Timed(
            settings, self._times, window.network[window.of_components(window.spare)], _THROUGH * weight, steady
        )
