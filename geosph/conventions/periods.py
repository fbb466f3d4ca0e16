"""The stretch of time that each slice stands for, and longer periods made of whole slices."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr

from geosph.conventions.seasons import Clock, period_named
from geosph.conventions.time_axis import DAY, as_dates, calendar_of
from geosph.core.sphere import Array
from geosph.errors import GeosphError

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


def _by_months(dates: Array) -> Array:
    fields = xr.DataArray(dates).dt
    months = fields.month.values
    step = min(int(np.diff(np.unique(12 * fields.year.values + months)).min()), 12)
    if step == 12:
        first = 1 - months
    elif (fields.day == 1).all():
        first = 0
    else:
        first = 1 - step if (fields.day == fields.days_in_month).all() else -(step // 2)
    return np.c_[month_starts(dates, first), month_starts(dates, first + step)]


def slice_edges(axis: xr.DataArray, bounds: xr.Variable | None) -> Array:
    """(slice, 2), as dates: the bounds; or else the month, the year, the day or the usual step in which each lies."""
    if (dates := as_dates(axis)) is None:
        raise GeosphError("This needs dates along time, and these slices have mere labels. Give them dates.")
    if bounds is not None:
        return np.sort(bounds.transpose(..., "bnds").values.reshape(-1, 2), axis=1)
    if (cadence := Clock.of(axis).cadence) is None:
        raise GeosphError("A single slice with no time bounds does not say how long it is. Fit several times together.")
    if cadence in ("monthly", "yearly"):
        return _by_months(dates)
    stamps = seconds(dates)
    steps, counts = np.unique(np.diff(np.unique(stamps)).round(), return_counts=True)
    step = steps[counts.argmax()]
    starts = shifted(dates, -(stamps % DAY % (DAY if step >= DAY else step)))
    return np.c_[starts, shifted(starts, np.array(step))]


@dataclass(frozen=True)
class Periods:
    """A slice belongs to the period that holds its middle. The labels are those of xarray's `resample`.

    `lengths` are the slices', in seconds, and `expected` is for each period what they would add up to with no gap.
    """

    name: str
    labels: Array
    edges: Array
    of_slices: Array
    lengths: Array
    expected: Array

    @classmethod
    def of(cls, slices: Array, freq: str) -> "Periods":
        """`slices` are edges, as `slice_edges` gives them."""
        starts, ends = seconds(slices).T
        lengths = ends - starts
        if not (lengths > 0).all():
            raise GeosphError("The time bounds give some slices no length. Correct them, or drop them.")
        order = starts.argsort()
        if (ends[order][:-1] - starts[order][1:] > 0.1 * lengths.min()).any():
            raise GeosphError("Some slices repeat or overlap in time, and would count twice. Merge or drop them.")
        labels, borders = _labels_and_borders(shifted(slices[:, 0], lengths / 2), freq)
        limits = seconds(borders)
        of_slices, spans = np.searchsorted(limits, starts + lengths / 2, "right") - 1, np.diff(limits)
        if np.median(lengths) > 1.15 * spans.max():
            raise GeosphError(f"Periods of {freq!r} are shorter than the slices. Give a longer frequency.")

        # A gap of less than half a slice is a matter of where the slices' edges fall.
        elapsed = np.cumsum(np.c_[0 * lengths, lengths][order].ravel())
        gaps = spans - np.diff(np.interp(limits, np.c_[starts, ends][order].ravel(), elapsed))
        expected = np.bincount(of_slices, lengths, len(labels)) + np.where(gaps > lengths.min() / 2, gaps, 0)
        return cls(period_named(freq), labels, np.c_[borders[:-1], borders[1:]], of_slices, lengths, expected)

    def members(self, wanted: Array) -> tuple[Array, Array, Array]:
        """The slices of these periods in turn, the position of each one's period, and its length.

        A period with no slice gets a neighbour's, with a length of 0.
        """
        order = self.of_slices.argsort(kind="stable")
        firsts, lasts = (np.searchsorted(self.of_slices[order], wanted, side) for side in ("left", "right"))
        counts = np.maximum(lasts - firsts, 1)
        groups = np.repeat(np.arange(len(wanted)), counts)
        within = np.arange(counts.sum()) - (counts.cumsum() - counts)[groups]
        rows = order[np.minimum(firsts[groups] + within, len(order) - 1)]
        return rows, groups, self.lengths[rows] * (lasts > firsts)[groups]


def _labels_and_borders(middles: Array, freq: str) -> tuple[Array, Array]:
    calendar = {"calendar": calendar_of(middles), "use_cftime": True} if middles.dtype == object else {"unit": "s"}
    ends = np.array([middles.min(), middles.max()])
    try:
        if not isinstance(freq, str) or re.match(r"\d*(?:[BC]|SM)", freq):
            raise ValueError(freq)
        labels = xr.DataArray([0, 0], {"time": ends}).resample(time=freq).count()["time"].values
        is_at_end = bool(re.match(r"\d*(?:[MQY](?!S)|W)", freq))
        side: dict[str, Any] = {"end": labels[-1]} if is_at_end else {"start": labels[0]}
        borders = xr.date_range(**side, periods=len(labels) + 1, freq=freq, **calendar).values  # type: ignore[arg-type]
    except (ValueError, TypeError, KeyError):
        raise GeosphError(
            f"The frequency {freq!r} is not understood. Give one of xarray's, such as 'YS' for years, 'QS-DEC' for "
            "seasons, 'YS-OCT' for water years, '10YS', 'MS' or '1D'."
        ) from None
    return labels, shifted(borders, np.array(DAY * is_at_end)).astype(labels.dtype)
