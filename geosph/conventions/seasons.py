"""The seasons of a time axis: one for yearly data, the months for monthly, and smooth cycles for anything finer.

A normal is a weighted sum of its values at a few nodes of the year and of the day. Each node is one `season`.
"""

import re
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from geosph.conventions.roles import time_dim
from geosph.conventions.time_axis import CLIMATOLOGY_BOUNDS, MONTH, Labelled, as_dates, date_keys, is_time, time_bounds
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.labels import value_label

# Three harmonics follow a year or a day to within a few percent of its swing.
_WAVE_NODES = 7
# A cycle counts as covered if its reports leave no gap wider than this share of it.
_WIDEST_GAP = 0.13
# An attribute of a time axis whose slices stand for whole months or years: "month", "year" or "3 months", perhaps
# followed by "of the year". It outlasts the selection of one slice.
PERIOD = "geosph_period"
# Up to this share of the steps may be shorter than the cadence, as an extra report makes them.
_STRAY = 0.2


@dataclass(frozen=True)
class Cycle:
    """The nodes of a year or a day, as phases from 0 to 1.

    With "steps", each node stands alone. "waves" go round through all of them, and an "arc" is a polynomial on the part
    of the cycle from `start` on, `span` long, that has reports.
    """

    kind: Literal["steps", "waves", "arc"] = "waves"
    nodes: tuple[float, ...] = (0.0,)
    start: float = 0.0
    span: float = 1.0

    @classmethod
    def smooth(cls, phases: Array) -> "Cycle":
        seen = np.unique(phases)
        gaps = np.diff(seen, append=seen[0] + 1)
        if gaps.max() <= _WIDEST_GAP:
            return cls("waves", tuple((np.arange(_WAVE_NODES) / _WAVE_NODES).tolist()))
        start = float(seen[(gaps.argmax() + 1) % len(seen)])
        span = float(1 - gaps.max())
        count = min(
            _WAVE_NODES, 1 + int(9 * (1 - gaps[gaps > _WIDEST_GAP].sum())) + int((gaps > _WIDEST_GAP).sum()) - 1
        )
        nodes = np.quantile((seen - start) % 1, (np.arange(count) + 0.5) / count)
        return cls("arc", tuple(((start + nodes) % 1).tolist()), start, span)

    def _shapes(self, phases: Array) -> Array:
        if self.kind == "arc":
            along = (phases - self.start - self.span / 2 + 0.5) % 1 - 0.5
            return np.polynomial.chebyshev.chebvander(along / max(self.span / 2, 1e-3), len(self.nodes) - 1)
        angles = 2 * np.pi * np.outer(phases, np.arange(1, len(self.nodes) // 2 + 1))
        return np.c_[np.ones(len(phases)), np.cos(angles), np.sin(angles)]

    def weights(self, phases: Array) -> Array:
        """(time, node), with NaN for a time that the cycle does not cover."""
        if self.kind == "steps":
            weights = np.isclose(phases[:, None], self.nodes, rtol=0, atol=1e-4).astype(float)
            return np.where(weights.any(axis=1, keepdims=True), weights, np.nan)
        covered = (phases - self.start + _WIDEST_GAP / 2) % 1 <= self.span + _WIDEST_GAP
        weights = self._shapes(phases) @ np.linalg.inv(self._shapes(np.array(self.nodes)))
        return np.where(covered[:, None], weights, np.nan)


@dataclass(frozen=True)
class Clock:
    """Where the slices of a time axis lie. Labels that are no dates count as years."""

    years: Array  # with their fraction
    months: Array  # as phases
    hours: Array  # as phases
    is_dated: bool = True

    @classmethod
    def of(cls, axis: xr.DataArray) -> "Clock":
        if (dates := as_dates(axis)) is None:
            years = axis.values.astype(float) if axis.dtype.kind in "iuf" else np.arange(float(axis.size))
            return cls(years, 0 * years, 0 * years, is_dated=False)
        fields = xr.DataArray(dates, dims="time").dt
        hours = (fields.hour.values + (fields.minute.values + fields.second.values / 60).round() / 60) / 24
        years = fields.year.values + (fields.dayofyear.values - 1 + hours) / fields.days_in_year.values
        return cls(years, (fields.month.values - 0.5) / 12, hours % 1)

    @property
    def cadence(self) -> str | None:
        """By the calendar: the longest period of which nearly none has two slices. None for a single slice."""
        times, first = np.unique(self.years, return_index=True)
        if len(times) < 2:
            return None
        steps = np.diff(times) * 365.25
        months = self.months[first]
        if not self.is_dated:
            return "yearly"
        if (steps < 0.99).mean() > _STRAY:
            return "sub-daily"
        if ((steps < 27) | ((np.diff(months) == 0) & (steps < 300))).mean() > _STRAY:
            return "daily"
        spread = np.abs((months - months[0] + 0.5) % 1 - 0.5).max()
        return "monthly" if steps.min() < 300 or spread > 1.5 / 12 else "yearly"


@dataclass(frozen=True)
class Seasons:
    cadence: str
    year: Cycle
    day: Cycle

    @classmethod
    def of(cls, axis: xr.DataArray) -> "Seasons":
        clock = Clock.of(axis)
        flat = Cycle()
        cadence = clock.cadence or "yearly"
        months = np.unique(clock.months)
        hours = np.unique(clock.hours)
        if cadence in ("yearly", "monthly"):
            by_month = cadence == "monthly" or len(months) == 1
            return cls(cadence, Cycle("steps", tuple(months.tolist())) if by_month else flat, flat)
        day = Cycle("steps", tuple(hours.tolist())) if len(hours) <= 8 else Cycle.smooth(hours)
        return cls(cadence, Cycle.smooth(clock.years % 1), day if cadence == "sub-daily" else flat)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Seasons":
        year, day = (Cycle(**stored[name] | {"nodes": tuple(stored[name]["nodes"])}) for name in ("year", "day"))
        return cls(stored["cadence"], year, day)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def __len__(self) -> int:
        return len(self.year.nodes) * len(self.day.nodes)

    def weights(self, axis: xr.DataArray) -> Array:
        """(time, season). Each row sums to 1."""
        clock = Clock.of(axis)
        of_year = self.year.weights(clock.months if self.year.kind == "steps" else clock.years % 1)
        weights = (of_year[:, :, None] * self.day.weights(clock.hours)[:, None]).reshape(axis.size, -1)
        if (unknown := np.isnan(weights).any(axis=1)).any():
            raise GeosphError(
                f"The history has no normal for the season of {value_label(axis.values[unknown][0])}. Learn one from "
                "a record that covers it, with history=True."
            )
        return weights

    def coords(self) -> dict[str, xr.Variable]:
        """Labels along the dimension `season`. For monthly data, its numbers are the months."""
        year, day = (np.ravel(nodes) for nodes in np.meshgrid(self.year.nodes, self.day.nodes, indexing="ij"))
        numbers = np.ceil(12 * year) if self.cadence == "monthly" else np.arange(1, len(self) + 1)
        coords = {"season": xr.Variable("season", numbers.astype(np.int32), {"long_name": "season"})}
        if self.cadence not in ("yearly", "monthly"):
            coords["day_of_year"] = xr.Variable("season", (1 + 365 * year).round(), {"long_name": "day of the year"})
        if self.cadence == "sub-daily":
            coords["hour"] = xr.Variable("season", (24 * day).round(2), {"long_name": "hour of the day"})
        return coords

    def pooling(self) -> Array:
        """(season, season): half of each neighbour in the year and in the day, beside the season itself."""

        def around(cycle: Cycle) -> Array:
            apart = np.abs((np.subtract.outer(cycle.nodes, cycle.nodes) + 0.5) % 1 - 0.5)
            return np.where(apart == 0, 1, 0.5 * (apart < 0.15))

        return np.kron(around(self.year), around(self.day))


def same_seasons(axis: xr.DataArray) -> Array:
    """A number for each slice, which the slices of the same season in other years share."""
    clock = Clock.of(axis)
    if clock.cadence in (None, "yearly"):
        return np.zeros(axis.size, int)
    if clock.cadence == "monthly":
        return np.unique(clock.months, return_inverse=True)[1]
    fields = xr.DataArray(axis.values, dims="time").dt
    days = np.where(fields.month == 2, np.minimum(fields.day, 28), fields.day)
    return np.unique(np.c_[clock.months, days, clock.hours], axis=0, return_inverse=True)[1].ravel()


def period_of(data: xr.Dataset, dim: Any) -> str:
    """As `PERIOD` names it, or "": by the bounds, or else by times that fall in one month each."""
    if dim not in data.coords or not is_time(data[dim].variable) or data[dim].isnull().any():
        return ""
    for name, edges in time_bounds(data, dim).items():
        days = (edges.values[:, 1] - edges.values[:, 0]).astype("m8[h]").astype(float) / 24
        if name != CLIMATOLOGY_BOUNDS:
            months = round(days[0] / 30.4)
            if not months or (abs(days - 30.3 * months) > 2.6 + 0.3 * months).any():
                return ""
            starts = date_keys(edges.values[:, 0])
            is_stamped_there = (data[dim].values == edges.values[:, 0]).all()
            if months == 1 or (months == 12 and not (starts % (12 * MONTH)).any()):
                return "month" if months == 1 else "year"
            return f"{months} months" if is_stamped_there and not (starts % MONTH).any() else ""
    days = np.diff(np.sort(data[dim].values)).astype("m8[h]").astype(float) / 24
    fields = data[dim].dt
    if not len(days) or days.min() < 27 or len(set(fields.day.values) - {14, 15, 16, 17, 28, 29, 30, 31}) > 1:
        return ""
    if CLIMATOLOGY_BOUNDS in data.variables:
        return "month of the year"
    new_years = (fields.dayofyear == 1).all() or (fields.dayofyear >= 360).all()
    return "month" if days.min() < 32 else "year" if new_years else ""


def with_period(data: xr.Dataset, dim: Any) -> xr.Dataset:
    period = period_of(data, dim)
    return data.assign_coords({dim: data[dim].assign_attrs({PERIOD: period}).variable}) if period else data


def with_true_period(data: Labelled) -> Labelled:
    """Without a period that is no longer true. xarray's `resample` keeps the attributes of time, but no encoding."""
    name = time_dim(data) or "time"
    if name not in data.coords or PERIOD not in data[name].attrs or data[name].encoding:
        return data
    time = data[name].variable.copy()
    del time.attrs[PERIOD]
    if period := period_named(
        str(getattr(data.indexes.get(name), "freqstr", None) or getattr(data.indexes.get(name), "freq", ""))
    ):
        time.attrs[PERIOD] = period
    return data.assign_coords({name: time})


def period_named(freq: str) -> str:
    """That of slices with this frequency, or "" if they are no whole months."""
    if not (match := re.fullmatch(r"(\d*)([MQY])[SE](?:-\w+)?", freq)):
        return ""
    if re.fullmatch(r"1?Y(?:S(?:-JAN)?|E(?:-DEC)?)", freq):
        return "year"
    months = int(match[1] or 1) * {"M": 1, "Q": 3, "Y": 12}[match[2]]
    return "month" if months == 1 else f"{months} months"
