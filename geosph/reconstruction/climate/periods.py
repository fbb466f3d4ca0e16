"""Baselines, and the labels and bounds of a climatology."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.seasons import Clock, Seasons
from geosph.conventions.time_axis import MONTH, as_dates, date_keys, is_time, keys_spanned
from geosph.core.sphere import Array
from geosph.errors import GeosphError, warn
from geosph.labels import value_label

Baseline = Sequence[Any]

# A baseline with less than this share of its years draws a warning.
COMPLETE = 0.8


def span_of(axis: xr.DataArray) -> str:
    """'1961-01-01 to 1990-12-01'."""
    order = Clock.of(axis).years.argsort()
    return f"{value_label(axis.values[order[0]])} to {value_label(axis.values[order[-1]])}"


def _between(times: Array, first: Any, last: Any) -> Array:
    """ISO dates go by keys: a model's calendar may lack the very day that ends a baseline, and pandas the year."""
    if times.dtype.kind in "MO":
        try:
            start = keys_spanned(first)[0] if first else -np.inf
            stop = keys_spanned(last)[1] if last else np.inf
        except ValueError:
            if times.dtype == object:
                raise
        else:
            keys = date_keys(times)
            return np.flatnonzero((start <= keys) & (keys < stop))
    numbers = xr.DataArray(np.arange(len(times)), {"time": times})
    return np.sort(numbers.sortby("time").sel(time=slice(first, last)).values)


def _years_wanted(first: Any, last: Any) -> float:
    try:
        return max((keys_spanned(last)[1] - keys_spanned(first)[0]) // MONTH / 12, 1)
    except ValueError:
        years = [re.match(r"\d+", str(end)) for end in (first, last)]
        return float(years[1][0]) - float(years[0][0]) + 1 if years[0] and years[1] else 0


def years_covered(axis: xr.DataArray) -> float:
    """How many years have slices, on average over the months that have any."""
    clock = Clock.of(axis)
    months = clock.months * (clock.cadence != "yearly")
    return len(np.unique(np.c_[np.floor(clock.years), months], axis=0)) / max(len(np.unique(months)), 1)


def baseline_slices(axis: xr.DataArray, baseline: Baseline, has_reports: Callable[[], Array]) -> Array:
    """The slices from the start of `first` to the end of `last`. Only those that have reports count as cover."""
    dates = as_dates(axis)
    example = "Give the first and the last year or date, as in ('1961', '1990')."
    try:
        first, last = (baseline.start, baseline.stop) if isinstance(baseline, slice) else baseline
        ends = [
            float(end) if dates is None else f"{end:04}" if isinstance(end, int | np.integer) else end
            for end in (first, last)
        ]
        chosen = _between(axis.values if dates is None else dates, *ends)
    except (KeyError, TypeError, ValueError):
        raise GeosphError(f"The baseline {baseline!r} is not understood. {example}") from None
    wanted = _years_wanted(first, last)
    covered = np.ptp(np.floor(Clock.of(axis).years[chosen])) + 1 if len(chosen) else 0
    if not covered or covered < wanted / 2:
        raise GeosphError(
            f"The baseline {first} to {last} lies {'mostly ' * bool(covered)}outside the record, {span_of(axis)}. "
            "Choose one within it."
        )
    if not len(reported := chosen[has_reports()[chosen]]):
        raise GeosphError(f"The baseline {first} to {last} has no reports. Choose one that has.")
    if (covered := years_covered(axis[reported])) < COMPLETE * wanted:
        warn(
            f"The reports cover only {span_of(axis[reported])} of the baseline {first} to {last}, which is "
            f"{covered:.3g} of its {wanted:.3g} years. Its mean is of that part."
        )
    return chosen


def one_cycle(axis: xr.DataArray, seasons: Seasons) -> Array:
    """Slices that stand for the seasons: those of the first whole year, or of the first day if years do not matter."""
    clock = Clock.of(axis)
    order = clock.years.argsort()
    if seasons.cadence in ("yearly", "monthly") or len(seasons.year.nodes) == 1:
        keys = (clock.months if seasons.cadence == "monthly" else clock.hours * (seasons.cadence == "sub-daily"))[order]
        from_start = np.roll(np.arange(len(order)), -int(keys.argmin()))
        chosen = order[from_start[np.unique(keys[from_start], return_index=True)[1]]]
        return chosen[clock.years[chosen].argsort()]
    years = clock.years[order]
    start = np.ceil(years[0] - 2e-3) if years[-1] - np.ceil(years[0] - 2e-3) > 0.99 else years[0]
    return order[(years > start - 1e-9) & (years < start + 1 - 1e-9)]


def climatology_bounds(
    axis: xr.DataArray, bounds: xr.Variable | None, chosen: Array, seasons: Seasons
) -> xr.Variable | None:
    """CF's: from the start of each season in the first year to its end in the last."""
    if not is_time(axis.variable):
        return None
    clock = Clock.of(axis)
    order = Clock.of(axis).years.argsort()
    if bounds is None:
        times = axis.values[order]
        ends = np.empty_like(times)
        ends[order] = np.r_[times[1:], times[-1:] + (times[-1] - times[-2] if len(times) > 1 else times[0] - times[0])]
        edges = np.c_[axis.values, ends]
    else:
        edges = bounds.transpose(..., "bnds").values
    by_day = seasons.cadence == "sub-daily" and len(seasons.year.nodes) == 1
    phases = clock.hours if by_day else clock.months if seasons.cadence == "monthly" else clock.years % 1
    slack = 1e-4 if by_day or seasons.cadence == "monthly" else 1.5 / 365 if len(seasons) > 1 else 1
    same = [np.flatnonzero(np.abs(phases - phases[i]) <= slack) for i in chosen]
    pairs = [[edges[s[clock.years[s].argmin()], 0], edges[s[clock.years[s].argmax()], 1]] for s in same]
    return xr.Variable((axis.dims[0], "bnds"), np.array(pairs))
