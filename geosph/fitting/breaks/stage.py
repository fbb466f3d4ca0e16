"""A series brought to each station's last level, and the term that records how."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.seasons import Clock, Seasons
from geosph.conventions.time_axis import has_dates_or_years
from geosph.core.breaks.estimates import modes, year_waves
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, warn
from geosph.fitting.breaks.finding import Findings, find_breaks
from geosph.fitting.breaks.known import known_dates
from geosph.fitting.breaks.periods import Months
from geosph.fitting.history.record import checked_seasons
from geosph.fitting.options import Options
from geosph.fitting.series import Series
from geosph.fitting.stage import Removal, Stage
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.fields.fit import Fit
from geosph.reconstruction.formulas import Arrays, by_slices
from geosph.reconstruction.terms.steps import Steps

_FEWEST_YEARS = 4.5
_FEWEST_PERIODS = 12
_COLUMNS = ("size", "size_std", "cycle_amplitude")


@dataclass(frozen=True)
class _Level:
    """`onsets` are the first slices after its breaks."""

    findings: Findings
    onsets: Array


def _is_factor(series: Series) -> bool:
    """Whether the variable has a true zero, which no step may move."""
    link = series.layout.link
    has_true_zero = Quantity.of(series.observed).kind in (Kind.AMOUNT, Kind.POSITIVE)
    return (
        bool(link.transform)
        or link.bounds == (0, np.inf)
        or (has_true_zero and link.bounds[1] == np.inf and _is_never_negative(series))
    )


def _is_never_negative(series: Series) -> bool:
    return not bool((series.arrays["values"] < 0).any())


def _checked_months(axis: xr.DataArray) -> Months:
    if not has_dates_or_years(axis):
        raise GeosphError("Breaks need dates or years along time, and these slices have mere labels. Give them dates.")
    periods = Months.of(axis)
    if periods.years < _FEWEST_YEARS or len(periods) < _FEWEST_PERIODS:
        raise GeosphError(
            f"The record, {span_of(axis)}, is too short for breaks: a step cannot be told from the seasons and the "
            f"weather in less than five years and {_FEWEST_PERIODS} slices. Fit a longer one, or leave breaks out."
        )
    return periods


def _onsets(findings: Findings, periods: Months, known: tuple[Array, Array]) -> Array:
    """A break starts with its month, or on the known date that lies between it and the report before."""
    found = findings.found
    onsets = np.searchsorted(periods.number, found.period)
    for station, first in zip(*known, strict=True) if not periods.by_slice else ():
        onsets[(found.station == station) & (found.period == periods.nearest_start(first))] = first
    return onsets


def _shifts(levels: list[_Level], stations: int, arrays: Arrays) -> Array:
    """(slice, station): the sum of the steps that are still to come."""
    shifts = np.zeros((len(arrays["time"]), stations))
    for number in np.unique(arrays["level"]):
        level = levels[number]
        rows = np.flatnonzero(arrays["level"] == number)
        found = level.findings.found
        times = arrays["time"][rows]
        waves = year_waves(arrays["phase"][rows])
        to_come = (times[:, None] < level.onsets) * (found.size + waves @ found.cycle.T)
        np.add.at(shifts, (rows[:, None], found.station), to_come)
    return shifts


def _shift(series: Series, levels: list[_Level]) -> xr.Variable:
    clock = Clock.of(series.times)
    dim, *further = series.dims
    stations = len(series.layout.ids)
    inputs = {
        "time": xr.Variable(dim, np.arange(series.shape[0])),
        "phase": xr.Variable(dim, clock.months if clock.cadence in ("monthly", "yearly") else clock.years % 1),
        "level": xr.Variable(further, np.arange(len(levels)).reshape(series.shape[1:])),
    }
    slices = series.observed.variable.isel(station=0)
    shift = by_slices(partial(_shifts, levels, stations), slices, inputs, {"station": stations}).lazy(slices)
    return shift if slices.chunks else shift.compute()


def _table(series: Series, levels: list[_Level], as_factor: bool) -> xr.Dataset:
    found = [level.findings.found for level in levels]
    number = np.repeat(np.arange(len(levels)), [len(of_level.size) for of_level in found])
    station, size, std, cycle = (
        np.concatenate([getattr(of_level, name) for of_level in found])
        for name in ("station", "size", "size_std", "cycle")
    )
    onsets = np.concatenate([level.onsets for level in levels])
    further = series.dims[1:]
    indices = np.unravel_index(number, series.shape[1:]) if further else ()
    columns: dict[str, Any] = {
        f"of_{dim}": series.observed[dim].values[index] for dim, index in zip(further, indices, strict=True)
    }
    columns |= {
        "of_station": series.observed["station"].values[station],
        "of_time": series.observed[series.dims[0]].values[onsets],
    }
    if as_factor:
        numbers = (np.exp(size), np.exp(size) * std, np.hypot(*cycle.T))
    else:
        numbers = (size, std, np.hypot(*cycle.T))
    columns |= dict(zip(_COLUMNS, numbers, strict=True))
    order = np.lexsort((onsets, station, number))
    return xr.Dataset({name: ("entry", column[order]) for name, column in columns.items()})


def _error_draws(series: Series, levels: list[_Level], as_factor: bool) -> xr.Variable:
    """In the units that are fitted. A factor's error is in proportion to the station's usual amount."""
    draws = np.reshape(
        [level.findings.found.error_draws for level in levels],
        (*series.shape[1:], *levels[0].findings.found.error_draws.shape),
    )
    transform = series.layout.link.transform
    if as_factor and transform != "log":
        usual = np.nan_to_num(series.layout.link.forward(series.observed.variable).mean(series.dims[0]).values)
        draws = draws * (usual / 2 if transform else usual)[..., None, None]
    return xr.Variable((*series.dims[1:], "station", "step_mode", "step_draw"), draws)


def _tell_of_untested(series: Series, levels: list[_Level]) -> None:
    reporting = np.array([level.findings.reported.any(axis=0) for level in levels])
    untested = (reporting & ~np.array([level.findings.tested for level in levels])).any(axis=0)
    if 2 * untested.sum() > reporting.any(axis=0).sum() or not reporting.any():
        warn(
            f"{counted(int(untested.sum() or len(untested)), 'station')} could not be tested for breaks, for want of "
            "neighbours or of years, and kept their reports as they are. stations['tested'] marks the others."
        )


def _findings_by_level(series: Series, options: Options, months: Months, as_factor: bool) -> list[_Level]:
    known = np.empty(0, int), np.empty(0, int)
    if not isinstance(options.breaks, bool | np.bool_):
        known = known_dates(options.breaks, series.layout.ids, series.times)
    stations, first_slices = known
    is_known = np.zeros((len(months) + 1, len(series.layout.ids)), bool)
    is_known[months.nearest_start(first_slices), stations] = True
    seasons = Seasons.of(series.times)
    levels = []
    for scalar in series.scalars_in_time():
        findings = find_breaks(scalar, months, seasons, is_known[:-1], as_factor)
        levels.append(_Level(findings, _onsets(findings, months, known)))
    return levels


@dataclass(frozen=True)
class StepsStage(Stage):
    """The `steps` of the record that they were found in, which has these `times` and `stations`.

    Later slices are at the last level already, and a new station has no steps.
    """

    steps: Steps
    times: pd.Index
    stations: pd.Index

    needs_time_order = True

    @classmethod
    def learned(cls, series: Series, options: Options, earlier: Sequence[Stage]) -> Self | None:
        if not options.has_breaks:
            return None
        checked_seasons(series, 2)
        months = _checked_months(series.times)
        as_factor = _is_factor(series)
        levels = _findings_by_level(series, options, months, as_factor)
        _tell_of_untested(series, levels)

        def by_level(name: str) -> xr.Variable:
            values = [getattr(level.findings, name) for level in levels]
            return xr.Variable((*series.dims[1:], "station"), np.reshape(values, (*series.shape[1:], -1)))

        tested = by_level("tested")
        tested.attrs["long_name"] = "station had neighbours and years enough to be tested for breaks"
        steps = Steps(
            raw=xr.Variable(series.observed.dims, series.observed.data),
            shift=_shift(series, levels),
            as_factor=as_factor,
            table=_table(series, levels, as_factor),
            tested=tested,
            modes=xr.Variable((series.dims[0], "step_mode"), modes(len(months))[months.number]),
            doubt=_error_draws(series, levels, as_factor),
            lat=by_level("lat"),
            lon=by_level("lon"),
            exact=xr.Variable("station", series.ever_exact),
        )
        return cls(steps, series.observed.indexes[series.dims[0]], series.layout.ids)

    @classmethod
    def kept_in(cls, fit: Fit) -> Self | None:
        for term in fit.terms:
            if isinstance(term, Steps):
                return cls(term, fit.reports.indexes[term.modes.dims[0]], fit.reports.indexes["station"])
        return None

    @property
    def changes_of_level(self) -> Array:
        return self.steps.table["of_time"].values

    def remove(self, series: Series) -> Removal:
        steps = self._steps_of(series)
        raw = steps.raw
        low, high = series.layout.link.bounds
        adjusted = raw * np.exp(steps.shift) if steps.as_factor else raw + steps.shift
        if np.isfinite([low, high]).any():  # a report that lay beyond a bound is left for the screening to see
            adjusted = adjusted.clip(np.minimum(raw, low), np.maximum(raw, high))
        observed = series.observed.copy(data=adjusted.astype(np.result_type(raw.dtype, np.float32)).data)
        at_last_level = replace(series, observed=observed).with_arrays(values=observed.data, unadjusted=raw.data)
        return Removal(at_last_level, lambda fit: replace(fit, terms=(*fit.terms, steps)))

    def _steps_of(self, series: Series) -> Steps:
        steps = self.steps
        times = series.observed.indexes[series.dims[0]]
        if not times.equals(self.times):
            rows = self.times.get_indexer(times)
            if (times[rows < 0] < self.times[-1]).any():
                raise GeosphError(
                    "Some of these slices lie before the end of the record whose breaks were found, and were not in "
                    "it. Fit the whole record again, with them."
                )
            steps = steps.isel({series.dims[0]: rows})  # the last slice stands for all later ones
        if not series.layout.ids.equals(self.stations):
            columns = self.stations.get_indexer(series.layout.ids)
            is_known = xr.Variable("station", columns >= 0)
            steps = steps.isel({"station": columns})
            blanks = {"shift": 0, "doubt": 0, "tested": False, "lat": np.nan, "lon": np.nan}
            steps = replace(steps, **{name: getattr(steps, name).where(is_known, blanks[name]) for name in blanks})
        raw = xr.Variable(series.observed.dims, series.observed.data)
        return replace(steps, raw=raw, exact=xr.Variable("station", series.ever_exact))
