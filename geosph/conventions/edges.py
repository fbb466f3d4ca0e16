"""When each slice begins and ends: by its bounds, or else by its own neighbours in time.

Periods, seasons and backgrounds all ask here. A fit keeps the answer when some of its slices are selected.
"""

import datetime
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

from geosph.conventions.seasons import PERIOD, Clock
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, DAY, as_dates, calendar_of, is_time
from geosph.core.sphere import Array
from geosph.errors import GeosphError

Bounds = Mapping[Any, xr.Variable]

# A step is a gap if it has room for a missing slice: twice the usual step, less a quarter for stamps that wander.
_GAP = 1.75
# So many steps in a row with no gap among them are a timetable of their own. That is two days of three reports each.
_RUN = 6
_EPOCH = "seconds since 1970-01-01"


def seconds(dates: Array) -> Array:
    if dates.dtype == object:
        return np.asarray(cftime.date2num(dates, _EPOCH, calendar_of(dates)), float)
    return dates.astype("M8[ms]").astype(float) / 1000


def shifted(dates: Array, by_seconds: Any) -> Array:
    steps = np.round(by_seconds).astype("m8[s]")
    return dates + (steps.astype(datetime.timedelta) if dates.dtype == object else steps)


def month_starts(dates: Array, months_on: Any = 0) -> Array:
    """Of each date's month, or of one so many later."""
    if dates.dtype != object:
        return (dates.astype("M8[M]").astype(int) + months_on).astype("M8[M]").astype(dates.dtype)
    counts = np.array([12 * date.year + date.month - 1 for date in dates]) + months_on
    midnight = dates[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in counts.tolist()])


def _stated(bounds: Bounds) -> Array | None:
    """(slice, 2). Those of a climatology span its years, and say nothing of one slice."""
    for name, edges in bounds.items():
        if name != CLIMATOLOGY_BOUNDS:
            return np.sort(edges.transpose(..., "bnds").values.reshape(-1, 2), axis=1)
    return None


def slice_edges(axis: xr.DataArray, bounds: Bounds, extents: xr.Variable | None = None) -> Array:
    """(slice, 2), as dates. `extents` are those that `extents_of` gave before any slices were selected."""
    if (dates := as_dates(axis)) is None:
        raise GeosphError("This needs dates along time, and these slices have mere labels. Give them dates.")
    if (stated := _stated(bounds)) is not None:
        return stated
    if extents is not None:
        return shifted(dates[:, None], extents.values)
    if (cadence := Clock.of(axis).cadence) is None:
        raise GeosphError("A single slice with no time bounds does not say how long it is. Fit several times together.")
    if cadence in ("monthly", "yearly"):
        return _by_months(dates, is_monthly=axis.attrs.get(PERIOD) == "month")
    stamps, which = np.unique(seconds(dates).round(), return_inverse=True)
    return shifted(dates[:, None], (_by_steps(stamps) - stamps[:, None])[which])


def extents_of(axis: xr.DataArray, bounds: Bounds) -> xr.Variable | None:
    """The seconds from each label to its slice's start and end. None where bounds say it, or where nothing does."""
    dates = as_dates(axis)
    if bounds or dates is None or axis.isnull().any() or Clock.of(axis).cadence is None:
        return None
    edges = seconds(slice_edges(axis, bounds))
    return xr.Variable((*axis.dims, "edge"), edges - seconds(dates)[:, None])


def dates_within(axis: xr.DataArray, bounds: Bounds) -> xr.DataArray:
    """The labels, with the start of its slice for each that lies outside it, as a month's does if it is stamped last.

    Slices of under a day keep their labels, since the hour of an hourly total is by custom the one that ends it.
    """
    if not is_time(axis.variable) or (edges := _stated(bounds)) is None:
        return axis
    starts, ends = seconds(edges).T
    stamps = seconds(axis.values)
    is_outside = ((stamps < starts) | (stamps >= ends)) & (ends - starts >= DAY)
    if not is_outside.any():
        return axis
    dates = axis.variable.copy(data=np.where(is_outside, edges[:, 0], axis.values))
    return xr.DataArray(dates.to_base_variable(), {axis.dims[0]: dates}, name=axis.name)


def _by_months(dates: Array, *, is_monthly: bool) -> Array:
    """Each slice has as many whole months as the shortest step, unless they are known to be single months."""
    fields = xr.DataArray(dates).dt
    months = fields.month.values
    step = 1 if is_monthly else min(int(np.diff(np.unique(12 * fields.year.values + months)).min()), 12)
    if step == 12:
        first = 1 - months
    elif (fields.day == 1).all():
        first = 0
    elif (fields.day == fields.days_in_month).all():
        first = 1 - step
    else:
        first = -(step // 2)
    return np.c_[month_starts(dates, first), month_starts(dates, first + step)]


def _timetables(steps: Array) -> Array:
    """For each step, the nearest run of steps that has no gap. If there is none, the commonest step stands for it."""
    runs = np.lib.stride_tricks.sliding_window_view(steps, min(_RUN, len(steps)))
    starts = np.flatnonzero(runs.max(axis=1) < _GAP * runs.min(axis=1))
    if not len(starts):
        distinct, counts = np.unique(steps, return_counts=True)
        return np.full((len(steps), 1), distinct[counts.argmax()])
    middles = starts + (runs.shape[1] - 1) / 2
    nearest = np.searchsorted((middles[1:] + middles[:-1]) / 2, np.arange(len(steps)))
    return runs[starts[nearest]]


def _by_steps(stamps: Array) -> Array:
    """(slice, 2) in seconds, for distinct stamps in order. A slice lasts until the next begins, or up to a gap."""
    steps = np.diff(stamps)
    timetables = _timetables(steps)[np.r_[: len(steps), -1]]
    usual = np.quantile(timetables, 0.5, axis=1, method="lower")

    # Even steps that fill a day are the clock's hours, and whole days the calendar's. Others are centred on the stamps.
    is_on_clock = (np.ptp(timetables, axis=1) == 0) & (DAY % usual == 0)
    is_in_days = (timetables % DAY == 0).all(axis=1) | (np.abs(usual - DAY) < (2 - _GAP) * DAY)
    before = np.r_[timetables[0].max(), steps]
    before = np.where(before < _GAP * usual, before, usual)
    starts = stamps - np.select([is_in_days, is_on_clock], [stamps % DAY, stamps % usual], before / 2)
    is_taken = np.r_[False, starts[1:] <= stamps[:-1]]
    starts[is_taken] = stamps[is_taken]

    to_next = np.r_[np.diff(starts), np.inf]
    usual = np.where(is_in_days, DAY * np.round(usual / DAY), usual)
    ends = starts + np.where(to_next < _GAP * usual, to_next, usual)
    return _within_their_days(np.c_[starts, ends], stamps, usual < DAY)


def _within_their_days(edges: Array, stamps: Array, is_short: Array) -> Array:
    """A slice whose middle lies in another day than its stamp is cut off at midnight."""
    midnight = (stamps - stamps % DAY)[:, None]
    strays = is_short & (edges.mean(axis=1) // DAY != stamps // DAY)
    cut = edges.copy()
    cut[strays] = np.clip(edges, midnight, midnight + DAY)[strays]
    # What it loses goes to the slice that it touched.
    touching = np.flatnonzero(edges[:-1, 1] == edges[1:, 0])
    border = np.where(strays[touching], cut[touching, 1], cut[touching + 1, 0])
    cut[touching, 1] = border
    cut[touching + 1, 0] = border
    return cut
