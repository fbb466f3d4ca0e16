"""A series brought to each station's last level, and the term that records how."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.seasons import Clock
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
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.climate.periods import span_of
from geosph.reconstruction.formulas import Arrays, by_slices
from geosph.reconstruction.terms.steps import Steps

_FEWEST_YEARS, _FEWEST_PERIODS = 4.5, 12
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


def _checked_periods(axis: xr.DataArray) -> Months:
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
        level, rows = levels[number], np.flatnonzero(arrays["level"] == number)
        found, times, waves = level.findings.found, arrays["time"][rows], year_waves(arrays["phase"][rows])
        to_come = (times[:, None] < level.onsets) * (found.size + waves @ found.cycle.T)
        np.add.at(shifts, (rows[:, None], found.station), to_come)
    return shifts


def _shift(series: Series, levels: list[_Level], axis: xr.DataArray) -> xr.Variable:
    clock, (dim, *further), stations = Clock.of(axis), series.dims, len(series.layout.ids)
    inputs = {
        "time": xr.Variable(dim, np.arange(axis.size)),
        "phase": xr.Variable(dim, clock.months if clock.cadence in ("monthly", "yearly") else clock.years % 1),
        "level": xr.Variable(further, np.arange(len(levels)).reshape(series.shape[1:])),
    }
    slices = series.observed.variable.isel(station=0)
    shift = by_slices(partial(_shifts, levels, stations), slices, inputs, {"station": stations}).lazy(slices)
    return shift if slices.chunks else shift.compute()


def _table(series: Series, levels: list[_Level], axis: xr.DataArray, as_factor: bool) -> xr.Dataset:
    found = [level.findings.found for level in levels]
    number = np.repeat(np.arange(len(levels)), [len(own.size) for own in found])
    station, size, std, cycle = (
        np.concatenate([getattr(own, name) for own in found]) for name in ("station", "size", "size_std", "cycle")
    )
    onsets, further = np.concatenate([level.onsets for level in levels]), series.dims[1:]
    indices = np.unravel_index(number, series.shape[1:]) if further else ()
    columns: dict[str, Any] = {
        f"of_{dim}": series.observed[dim].values[own] for dim, own in zip(further, indices, strict=True)
    }
    columns |= {"of_station": series.observed["station"].values[station], "of_time": axis.values[onsets]}
    numbers = (np.exp(size), np.exp(size) * std, np.hypot(*cycle.T)) if as_factor else (size, std, np.hypot(*cycle.T))
    columns |= dict(zip(_COLUMNS, numbers, strict=True))
    order = np.lexsort((onsets, station, number))
    return xr.Dataset({name: ("entry", column[order]) for name, column in columns.items()})


def _doubt(series: Series, levels: list[_Level], as_factor: bool) -> xr.Variable:
    """In the units that are fitted. A factor's error is in proportion to the station's usual amount."""
    doubt = np.reshape(
        [level.findings.found.doubt for level in levels], (*series.shape[1:], *levels[0].findings.found.doubt.shape)
    )
    transform = series.layout.link.transform
    if as_factor and transform != "log":
        usual = np.nan_to_num(series.layout.link.forward(series.observed.variable).mean(series.dims[0]).values)
        doubt = doubt * (usual / 2 if transform else usual)[..., None, None]
    return xr.Variable((*series.dims[1:], "station", "step_mode", "step_draw"), doubt)


def _tell_of_untested(series: Series, levels: list[_Level]) -> None:
    reporting = np.array([level.findings.reported.any(axis=0) for level in levels])
    untested = (reporting & ~np.array([level.findings.tested for level in levels])).any(axis=0)
    if 2 * untested.sum() > reporting.any(axis=0).sum() or not reporting.any():
        warn(
            f"{counted(int(untested.sum() or len(untested)), 'station')} could not be tested for breaks, for want of "
            "neighbours or of years, and kept their reports as they are. stations['tested'] marks the others."
        )


def without_breaks(series: Series, options: Options, exact: Array) -> tuple[Series, Steps]:
    """`series` is sorted in time. `exact` marks the stations that ever are."""
    (axis, seasons), as_factor = checked_seasons(series, 2), _is_factor(series)
    periods, ids, further = _checked_periods(axis), series.layout.ids, series.dims[1:]
    known = (
        (np.empty(0, int),) * 2
        if isinstance(options.breaks, bool | np.bool_)
        else known_dates(options.breaks, ids, axis)
    )
    is_known = np.zeros((len(periods) + 1, len(ids)), bool)
    is_known[periods.nearest_start(known[1]), known[0]] = True
    levels = []
    for index in np.ndindex(*series.shape[1:]):
        scalar = series.isel(dict(zip(further, index, strict=True)))
        findings = find_breaks(scalar, periods, seasons, is_known[:-1], as_factor)
        levels.append(_Level(findings, _onsets(findings, periods, known)))
    _tell_of_untested(series, levels)

    raw, shift = series.observed.variable.to_base_variable(), _shift(series, levels, axis)
    low, high = series.layout.link.bounds
    moved = raw * np.exp(shift) if as_factor else raw + shift
    # A report that lay beyond a bound is left for the screening to see.
    adjusted = moved.clip(np.minimum(raw, low), np.maximum(raw, high)) if np.isfinite([low, high]).any() else moved
    observed = series.observed.copy(data=adjusted.astype(np.result_type(raw.dtype, np.float32)).data)

    def by_level(name: str) -> xr.Variable:
        values = [getattr(level.findings, name) for level in levels]
        return xr.Variable((*further, "station"), np.reshape(values, (*series.shape[1:], -1)))

    tested = by_level("tested")
    tested.attrs["long_name"] = "station had neighbours and years enough to be tested for breaks"
    steps = Steps(
        raw=xr.Variable(raw.dims, raw.data),
        shift=shift,
        as_factor=as_factor,
        table=_table(series, levels, axis, as_factor),
        tested=tested,
        modes=xr.Variable((axis.dims[0], "step_mode"), modes(len(periods))[periods.number]),
        doubt=_doubt(series, levels, as_factor),
        lat=by_level("lat"),
        lon=by_level("lon"),
        exact=xr.Variable("station", exact),
    )
    return replace(series, observed=observed, arrays=series.arrays | {"values": observed.data}), steps
