"""Fitting slices that learn from those around them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from geosph.core.local_scale import LocalScale
from geosph.core.network import Fits, Network, Status
from geosph.core.solvers.method import Method
from geosph.core.spacetime.estimates import WindowKriging
from geosph.core.spacetime.window import Window, WindowSettings
from geosph.core.sphere import Array
from geosph.errors import counted
from geosph.fitting import alerts
from geosph.fitting.block import Block
from geosph.fitting.outputs import Shape, shapes_of, surface_of
from geosph.fitting.series import Series
from geosph.fitting.spacetime.slots import SlottedFits, slots_of
from geosph.fitting.spacetime.timing import has_dates, times_of, usual_step
from geosph.fitting.spacetime.windows import window_of
from geosph.fitting.tasks import Fitter, Task
from geosph.internals import cpu_count
from geosph.parallel import Chunks, blas_threads, room_for
from geosph.reconstruction.terms.spacetime import SpaceTimeSurface
from geosph.reconstruction.terms.stations import StationNoise, Stations
from geosph.reconstruction.terms.synthesis import BY_SITE

_FEWEST_SLICES = 4
_MOST_SLICES = 64
_CELLS_A_BLOCK = 2**20


@dataclass(frozen=True)
class SpaceTime(Fitter):
    """For a series that is sorted in time. Each of its `times` has so many `levels`, and each slice so many `slots`."""

    settings: WindowSettings
    times: Array
    are_dates: bool
    levels: int
    slots: int

    @classmethod
    def of(cls, series: Series, method: Method, settings: WindowSettings) -> "SpaceTime":
        levels = series.count // series.shape[0]
        return cls(method, settings, times_of(series), has_dates(series), levels, slots_of(series, settings))

    @property
    def halo(self) -> int:
        return self.settings.lags

    def chunks(self, series: Series) -> Chunks:
        """Whole groups of slices at one level, whatever the chunks of the data, and as many blocks for every core."""
        count = series.shape[0]
        most = int(np.clip(_CELLS_A_BLOCK // self.slots, _FEWEST_SLICES, _MOST_SLICES))
        tasks = ceil(count / (most * cpu_count())) * cpu_count()
        size = self.settings.group * ceil(max(_FEWEST_SLICES, count / tasks) / self.settings.group)
        in_time = tuple(np.diff(np.r_[0:count:size, count]).tolist())
        return in_time, *((1,) * levels for levels in series.shape[1:])

    def shapes(self, series: Series) -> dict[str, Shape]:
        """Those of any fit, with the field's own arrays along the slots; and where and how sure those are."""
        shapes = shapes_of(series, self.method)
        by_slot = {"station": self.slots}
        by_component = shapes["used"].sizes | by_slot
        shapes |= {name: Shape(by_component, float) for name in BY_SITE if name in shapes}
        shapes |= {name: Shape(by_component, bool) for name in ("site_used", "site_exact")}
        shapes |= {"site_weight": Shape(by_slot, float), "site_level": Shape({}, float)}
        shapes["site_common"] = Shape({"variance_and_share": 2}, float)
        if self.slots > len(series.layout.ids):
            names = ["lat", "lon", *(f"covariate_{k}" for k in range(len(series.covariates)))]
            shapes |= {f"site_{name}": Shape(by_slot, float) for name in names}
        return shapes

    def _window(self, task: Task) -> tuple[Window, Array, range]:
        """With the station of each of its sites, and its numbers for the block's own slices."""
        block = task.block
        with_halo = task.with_halo
        assert block.numbers is not None
        assert with_halo.numbers is not None
        times = self.times[with_halo.numbers // self.levels]
        is_steady = self.slots == len(block.layout.ids)
        first = int(np.searchsorted(with_halo.numbers, block.numbers[0]))
        window, stations = window_of(with_halo, times, steady=is_steady, spare=self._spare)
        if stand_ins := task.halo_stand_ins:
            window = replace(window, values=stand_ins.values[:, None], added_noise=stand_ins.added_noise)
        return window, stations, range(first, first + len(block))

    @property
    def _spare(self) -> Network:
        table = np.array(self.settings.spare)
        sites = self.method.site_kind.at(table[:, 0], table[:, 1])
        return Network(sites, table[sites.stations, 2], table[sites.stations, 3:])

    def fit(self, task: Task, *, is_whole: bool) -> tuple[Fits, dict[str, Array]]:
        with room_for(self.method.work_bytes(self.settings.capacity)), blas_threads(alone=False):
            window, stations, slices = self._window(task)
            kriging = WindowKriging(window, self.method, self.settings)
            fits = SlottedFits(self.method, self.settings, self.slots, task.block, window, stations)
            for start in range(0, len(slices), self.settings.group):
                for estimates in kriging.estimates(slices[start : start + self.settings.group]):
                    fits.add(slices.start, estimates)
            return fits.results(task.stand_ins.variance if task.stand_ins else None)

    def about_gaps(self, block: Block, fits: Fits, *, is_whole: bool) -> alerts.Alerts:
        slices = np.flatnonzero(np.isin(fits.status, (Status.UNBRIDGED, Status.TOO_FEW_REPORTS)))
        if not len(slices):
            return {}
        if self.settings.expected:
            fate = "returns to what is expected"
        else:
            fate = "is a guess, or NaN"
        return {
            "gap": f"At least {counted(len(slices), 'slice')}, first{block.label(slices[0])}, had too few reports "
            f"within the time scale, so the field there {fate}; see diagnostics['status']."
        }

    def leave_one_out(self, task: Task, sites: Array, noise_std: float) -> tuple[Array, Array]:
        """A station's reports at other times stay in, and exact stations count as any others do."""
        window, _, slices = self._window(task)
        error, variance = np.full((2, window.components, len(task.block.layout.ids)), np.nan)
        for estimates in WindowKriging(window, self.method, self.settings).estimates(slices):
            stations = estimates.reports.station
            error[:, stations] = -estimates.residual
            relative = 1 / np.maximum(estimates.loo_precision, 1e-300) - estimates.reports.added_noise
            variance[:, stations] = relative * (task.stand_ins.variance[0] if task.stand_ins else estimates.variance)
        if task.stand_ins:
            error += task.stand_ins.values - task.block.data
        return error.ravel()[sites], variance.ravel()[sites]

    def surface(self, series: Series, outputs: Mapping[str, Any], scale: LocalScale | None = None) -> SpaceTimeSurface:
        surface = surface_of(series, self.method, outputs, scale)
        shapes = self.shapes(series)

        def of_sites(name: str, of_stations: xr.Variable | None = None) -> xr.Variable:
            """A steady network's sites are its stations."""
            if of_stations is not None and f"site_{name}" not in outputs:
                return of_stations
            attrs = {} if of_stations is None else of_stations.attrs
            return xr.Variable((*series.dims, *shapes[f"site_{name}"].sizes), outputs[f"site_{name}"], attrs)

        reported = surface.sites
        covariates = {
            name: of_sites(f"covariate_{k}", values) for k, (name, values) in enumerate(reported.covariates.items())
        }
        lat = of_sites("lat", reported.lat)
        lon = of_sites("lon", reported.lon)
        sites = Stations(lat, lon, of_sites("used"), of_sites("exact"), covariates)
        of_estimates = StationNoise(of_sites("level"), of_sites("weight"), common=of_sites("common"))
        inner = replace(surface, sites=sites, noise=of_estimates)
        noise = replace(surface.noise, level=of_sites("level"))
        return SpaceTimeSurface(inner, self.method, reported, noise, usual_step(self.times), self.are_dates)
