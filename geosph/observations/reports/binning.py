"""Report times to slices: by the hour, or by the day, month or year of some clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.edges import seconds, shifted
from geosph.conventions.time_axis import standard
from geosph.core.sphere import Array
from geosph.errors import GeosphError, counted, option
from geosph.labels import value_label
from geosph.observations.notes import Notes
from geosph.observations.values.clocks import solar_offsets, zone_offsets

KEEP_TIMES = "exact"
# The column of reports with the seconds by which their own clock is ahead of UTC.
UTC_OFFSET = "_utc_offset"
# A period is incomplete if no station reports in this share of it.
_LACKING = 0.2
_DAY = pd.Timedelta(days=1)
# No clock is further ahead of UTC.
_FURTHEST = pd.Timedelta(hours=14)


def _index(times: Array) -> Any:
    return xr.CFTimeIndex(times) if times.dtype == object else pd.DatetimeIndex(times)


@dataclass(frozen=True)
class Binning:
    """The keywords of `open_observations` that make slices of times."""

    freq: str | None = None
    timezone: str | None = None
    day_ends: str | None = None
    totals: Sequence[str] = ()

    def __post_init__(self) -> None:
        if (self.timezone or self.day_ends) and not (self.bins and self.by_calendar):
            raise GeosphError(f"timezone= and day_ends= say where a day ends, and need, say, {option('freq', '1D')}.")
        if self.totals and not self.bins:
            raise GeosphError(f"totals= adds up the reports of a bin, and needs, say, {option('freq', '1D')}.")

    @property
    def bins(self) -> bool:
        return self.freq not in (None, KEEP_TIMES)

    @property
    def _period(self) -> tuple[int, Any]:
        """So many months, or else a fixed step."""
        match = re.fullmatch(r"(\d*)(s|min|[hH]|[dD]|MS?|ME|YS?|YE)", str(self.freq).strip())
        if not match or not (count := int(match[1] or 1)):
            raise GeosphError(f"freq={self.freq!r} is not understood. Use, say, '10min', '1h', '1D', 'MS' or 'YS'.")
        if match[2][0] in "MY":
            return count * (12 if match[2][0] == "Y" else 1), None
        return 0, pd.Timedelta(count, {"H": "h", "d": "D"}.get(match[2], match[2]))

    @property
    def by_calendar(self) -> bool:
        months, step = self._period
        return bool(months or step >= _DAY)

    @property
    def _day_shift(self) -> int:
        """The seconds from the end of a day to the midnight after it."""
        if not self.day_ends:
            return 0
        match = re.fullmatch(r"(\d\d?)(?::?([0-5]\d))?", str(self.day_ends).strip())
        if not match or (seconds := 3600 * int(match[1]) + 60 * int(match[2] or 0)) > 86400:
            raise GeosphError(f"day_ends={self.day_ends!r} is no time of day. Give one such as '09:00'.")
        return -seconds % 86400

    @property
    def comment(self) -> str:
        parts = [self.timezone and f"in {self.timezone} time", self.day_ends and f"ending at {self.day_ends}"]
        return f"days {', '.join(filter(None, parts))}" if any(parts) else ""

    def _start(self, times: Array, periods_on: int = 0) -> Array:
        """Of each time's period, or of one so many later."""
        months, step = self._period
        if not months:
            starts = np.asarray(_index(times).floor(f"{int(step.total_seconds())}s"))
            return shifted(starts, periods_on * step.total_seconds())
        if times.dtype != object:
            return ((times.astype("M8[M]").astype(int) // months + periods_on) * months).astype("M8[M]").astype("M8[s]")
        counts = [((12 * time.year + time.month - 1) // months + periods_on) * months for time in times]
        midnight = times[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in counts])

    def _ahead(self, rows: pd.DataFrame, notes: Notes) -> Array:
        """The seconds by which the clock that counts is ahead of UTC."""
        times = rows["time"].to_numpy()
        written = rows[UTC_OFFSET].fillna(0).to_numpy() if UTC_OFFSET in rows else None
        if self.timezone == "solar":
            return solar_offsets(rows["lon"].to_numpy())
        if self.timezone == "local":
            if written is None:
                raise GeosphError("timezone='local' needs times with an offset. Name the zone, or use 'solar'.")
            return written
        if self.timezone:
            return zone_offsets(times, self.timezone)
        if written is None or times.dtype == object:
            return np.zeros(len(times))
        local = shifted(times, written)
        if (local == local.astype("M8[D]")).all():
            notes.add("Every time is a local midnight, so each was binned by its own date.")
            return written
        notes.warn(
            f"The times have offsets, and were binned by UTC. For local days, use {option('timezone', 'local')}."
        )
        return np.zeros(len(times))

    def slices(self, rows: pd.DataFrame, notes: Notes) -> tuple[Array, Array]:
        """Each report's slice, and the slices' times: the nearest step below a day, else the start of the period."""
        times = rows["time"].to_numpy() if "time" in rows else np.empty(0)
        if times.dtype.kind not in "MO":
            raise GeosphError("freq= needs report times that are dates, and this source has none. Leave it out.")
        shift = self._shift(rows, notes)
        codes, distinct = pd.factorize(shifted(times, shift) if shift.any() else times, sort=True)
        if self.by_calendar and not (shift.any() or self.timezone) and distinct.dtype != object:
            self._warn_if_local_midnights(distinct, notes)
        slots, starts = pd.factorize(self._start(distinct), sort=True)
        self._warn_if_incomplete(distinct, slots, starts, notes)
        return slots[codes], starts if starts.dtype == object else standard(starts)

    def starts_a_bin(self, rows: pd.DataFrame) -> Array:
        """Which reports come at the very start of their bin."""
        times = shifted(rows["time"].to_numpy(), self._shift(rows, Notes()))
        codes, distinct = pd.factorize(times)
        return np.asarray(self._start(distinct) == distinct)[codes]

    def _shift(self, rows: pd.DataFrame, notes: Notes) -> Array:
        """The seconds to add to each time, so that its bin is the one that starts at or before it."""
        if not self.by_calendar:
            return np.array(self._period[1].total_seconds() / 2)
        return self._ahead(rows, notes) + self._day_shift - bool(self.day_ends)  # a day's very end belongs to it

    def _warn_if_incomplete(self, times: Array, slots: Array, starts: Array, notes: Notes) -> None:
        """Of days, months or years whose reports leave out a long stretch, and so a part of a cycle."""
        if not self.by_calendar or len(times) < 2 * len(starts):
            return
        stamps = seconds(times)
        firsts = seconds(starts)
        lengths = seconds(self._start(starts, 1)) - firsts
        phases = pd.Series((stamps - firsts[slots]) / lengths[slots]).groupby(slots)
        gaps = np.fmax(phases.diff().groupby(slots).max(), 1 - phases.max() + phases.min()).to_numpy()
        step = np.median(np.diff(stamps)) / lengths
        step = step if self._period[0] else np.maximum(step, gaps.min())  # days that all have the same hours are alike
        if len(short := np.flatnonzero(gaps - step > _LACKING)):
            notes.warn(
                f"{counted(len(short), 'period')} of {self.freq} {'has' if len(short) == 1 else 'have'} incomplete "
                f"reports: that from {value_label(starts[short[0]])} lacks {(gaps - step)[short[0]]:.0%} of its "
                "length, so its mean may be biased. Drop such slices, or fit the finer reports and use resample."
            )

    def _warn_if_local_midnights(self, times: Array, notes: Notes) -> None:
        margin = _FURTHEST if self._period[0] else pd.Timedelta(hours=2)
        if len(times) > 1 and (self._start(times, 1) - times <= margin).all():
            notes.warn(
                "Every time lies just before the end of its bin in UTC. If they are local midnights, they belong to "
                f"the next: name the zone, as in {option('timezone', 'Europe/Berlin')}."
            )

    def seconds(self, times: Array) -> Array:
        """The length of each slice. A day on which the clocks change is an hour longer or shorter."""
        edges = self.bounds(times)
        lengths = pd.to_timedelta(edges[:, 1] - edges[:, 0]).total_seconds().to_numpy()
        if self.timezone in (None, "local", "solar"):
            return lengths
        utc = [shifted(edge, -zone_offsets(edge, str(self.timezone))) for edge in edges.T]
        return lengths + zone_offsets(utc[0], str(self.timezone)) - zone_offsets(utc[1], str(self.timezone))

    def bounds(self, times: Array) -> Array:
        """Of slices with these times, as (slice, 2), by the clock that they were binned by."""
        edges = np.c_[times, self._start(times, 1).astype(times.dtype)]
        return shifted(edges, -self._day_shift if self.by_calendar else -self._period[1].total_seconds() / 2)
