"""Longer periods that are made of whole slices."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.edges import seconds, shifted
from geosph.conventions.seasons import period_named
from geosph.conventions.time_axis import DAY, calendar_of
from geosph.core.sphere import Array
from geosph.errors import GeosphError

# A slice may be so many times as long as a period: a month of 31 days beside one of 28, and a little more.
_LONGEST = 1.15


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
        middles = shifted(slices[:, 0], lengths / 2)
        # One period is asked for first, since all of a mistyped frequency might fill the memory.
        _, first_period = _labels_and_borders(middles[:1], freq)
        if np.median(lengths) > _LONGEST * np.ptp(seconds(first_period)):
            raise GeosphError(f"Periods of {freq!r} are shorter than the slices. Give a longer frequency.")
        labels, borders = _labels_and_borders(middles, freq)
        limits = seconds(borders)
        of_slices = np.searchsorted(limits, starts + lengths / 2, "right") - 1
        spans = np.diff(limits)

        # A gap of less than half a slice, in which none would fit, is a matter of where the slices' edges fall.
        slack = min(lengths.max() / 2, 0.99 * lengths.min())
        elapsed = np.cumsum(np.c_[0 * lengths, lengths][order].ravel())
        gaps = spans - np.diff(np.interp(limits, np.c_[starts, ends][order].ravel(), elapsed))
        expected = np.bincount(of_slices, lengths, len(labels)) + np.where(gaps > slack, gaps, 0)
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


@dataclass(frozen=True)
class Windows:
    """For each slice, the `size` slices that end with it. The fields are as those of Periods.

    `members` is (slice, size): the slices of each window, with −1 for those that the record lacks.
    """

    labels: Array
    edges: Array
    members: Array
    lengths: Array
    expected: Array

    @classmethod
    def of(cls, slices: Array, labels: Array, size: int) -> "Windows":
        starts, ends = seconds(slices).T
        lengths = ends - starts
        order = starts.argsort()
        gaps = starts[order][1:] - ends[order][:-1]
        if not (lengths > 0).all() or (gaps < -0.1 * lengths.min()).any():
            raise GeosphError("Some slices repeat or overlap in time, and would count twice. Merge or drop them.")
        usual = np.median(lengths)
        positions = np.empty(len(order), int)
        positions[order] = size + np.r_[0, np.cumsum(1 + np.round(gaps / usual))]
        slice_at = np.full(positions.max() + 1, -1)
        slice_at[positions] = np.arange(len(order))
        members = slice_at[positions[:, None] + np.arange(1 - size, 1)]
        first = members[np.arange(len(members)), (members >= 0).argmax(axis=1)]
        expected = np.where(members >= 0, lengths[members], usual).sum(axis=1)
        return cls(labels, np.c_[slices[first, 0], slices[:, 1]], members, lengths, expected)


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
