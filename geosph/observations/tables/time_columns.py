"""Which columns of a table hold its times: one, several parts, or the header itself."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from geosph.conventions.names import candidates, choose, rank, ranked
from geosph.conventions.time_axis import standard
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, option
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.elements import row_keys
from geosph.observations.tables import wide
from geosph.observations.tables.parsing import Table
from geosph.observations.tables.time_parts import NEXT, finest_part, further_part, part_values, refined
from geosph.observations.values.clocks import LOCAL, clock_named_in, clock_stated_as
from geosph.observations.values.decimal_years import are_decimal_years
from geosph.observations.values.times import from_parts, parse_times, says_utc, time_of_day, utc_offsets

_DATE = (
    r"(?:1[5-9]|2[01])\d\d[-/.](?:0?[1-9]|1[0-2])(?:[-/.]\d\d?(?:[T ].*)?)?|\d\d?[-/.]\d\d?[-/.](?:1[5-9]|2[01])\d\d.*"
)
_DIGITS = r"(?:1[5-9]|2[01])\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d(?:\d\d){0,3})?"


@dataclass
class Times:
    """The table with one row per report, the time of each row, and the columns that this used up."""

    cells: pd.DataFrame
    values: Array | None = None
    used: list[str] = field(default_factory=list)
    offsets: Array | None = None
    # The finest part that the times have, if they were made of parts.
    finest: str | None = None
    # What each is written in, unless that is UTC.
    clocks: Array | None = None


def holds_dates(column: pd.Series) -> bool:
    """Bare digits count only under a name that hints at a date."""
    if pd.api.types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype):
        return True
    hinted = re.search("dat|time|zeit|day|month|ymd|yyyy|period|fecha|jour", str(column.name).casefold())
    if pd.api.types.is_numeric_dtype(column) and not hinted:
        return False
    words = [str(cell).strip().removesuffix(".0") for cell in column.head(500).dropna().unique()[:20]]
    pattern = f"{_DATE}|{_DIGITS}" if hinted else _DATE
    return bool(words) and all(re.fullmatch(pattern, word) and not re.fullmatch(r"\d+\.\d+", word) for word in words)


def _named_column(cells: pd.DataFrame, names: list[str], options: ReadOptions) -> str | None:
    """Of those with the name of a time, one that holds dates comes before one that is empty or a mere clock."""
    groups = [[name for name in group if cells[name].notna().any()] for group in ranked(names, "time")]
    dated = [[name for name in group if holds_dates(cells[name])] for group in groups]
    if best := next((group for group in (*dated, *groups) if group), None):
        return choose("time", names, options.roles, best)
    return choose("time", names, options.roles)


def _column_that_tells(cells: pd.DataFrame, names: list[str], stations: list[str]) -> str | None:
    """The one column of dates that tells a station's rows apart, whatever it is called."""
    dated = [name for name in names if holds_dates(cells[name])]
    if not (dated and stations):
        return dated[0] if len(dated) == 1 else None
    alone = row_keys(cells, stations).max()
    gains = {name: row_keys(cells, [*stations, name]).max() - alone for name in dated}
    # Beside a time of day, the date has only the days to tell apart.
    has_clock = bool(candidates(names, "clock") or candidates(names, "hour"))
    least = -1 if has_clock and len(dated) == 1 else 0.2 * len(cells)
    best = [name for name in dated if gains[name] == max(gains.values()) > least]
    if len(best) > 1:
        raise GeosphError(f"{listing(best)} could each be the time. Say which: {option('time', best[0])}.")
    return best[0] if best else None


def _time_parts(names: list[str]) -> dict[str, str]:
    """Year, month, day and so on, each only after the one before: 'min' alone is no minute."""
    parts: dict[str, str] = {}
    for role, after in (
        ("year", []),
        ("month", ["year"]),
        ("day", ["month"]),
        ("day_of_year", ["year"]),
        ("hour", ["day", "day_of_year"]),
        ("minute", ["hour"]),
        ("second", ["minute"]),
    ):
        found = candidates([name for name in names if name not in parts.values()], role)
        if role == "day" and not found and "month" in parts:  # what stands between a month and an hour
            following = names[names.index(parts["month"]) + 1 :]
            found = following[:1] if candidates(following[1:2], "hour") else []
        if found and (not after or parts.keys() & after) and not (role == "day_of_year" and "month" in parts):
            # 'min' and 'mm' are also a minimum and millimetres, so a minute must follow its hour.
            beside = (
                role != "minute"
                or found[0].casefold().startswith("minute")
                or names.index(found[0]) == names.index(parts["hour"]) + 1
            )
            if beside:
                parts[role] = found[0]
    return parts


def _part_values(column: pd.Series) -> Array:
    values = part_values(column)
    if values is None:
        raise GeosphError(f"Column {column.name!r} holds no numbers. Name the time column: {option('time', 'COLUMN')}.")
    return values


def _from_columns(cells: pd.DataFrame, parts: dict[str, str]) -> Times:
    numbers = {role: _part_values(cells[column]) for role, column in parts.items()}
    return Times(cells, from_parts(numbers, cells.index), list(parts.values()), finest=list(parts)[-1])


def _from_months(cells: pd.DataFrame, groups: wide.Groups, year: str | None, notes: Notes) -> Times:
    cells = wide.unfold(cells, groups)
    month = np.tile(np.arange(1.0, 13), len(cells) // 12)
    notes.add(f"Twelve month columns became {listing(groups)}.")
    if year is None:
        return Times(cells, month)
    return Times(
        cells, from_parts({"year": _part_values(cells[year]), "month": month}, cells.index), [year], finest="month"
    )


def _add_clock(times: Times, clock: str, names: list[str]) -> None:
    """To dates that have no time of day."""
    dates = times.values
    cells = times.cells
    if dates is None or dates.dtype.kind != "M" or (dates != dates.astype("M8[D]"))[~np.isnat(dates)].any():
        return
    if (offsets := time_of_day(cells[clock])) is None:
        raise GeosphError(
            f"{listing([*times.used, clock])} could each hold the time, and {clock!r} is no time of day. Rename one."
        )
    times.used.append(clock)
    for minute in candidates([name for name in names if name.casefold().startswith("minute")], "minute")[:1]:
        offsets = offsets + (60 * _part_values(cells[minute])).astype("m8[s]")
        times.used.append(minute)
    times.values = standard(dates + offsets)
    times.offsets = utc_offsets(cells[clock])
    times.finest = "minute" if (offsets.astype(int) % 3600)[~np.isnat(offsets)].any() else "hour"


def _find(table: Table, names: list[str], stations: list[str], options: ReadOptions, notes: Notes) -> Times:
    cells = table.cells
    name = _named_column(cells, names, options)
    parts = {} if options.time else _time_parts(names)
    clock = next((other for other in candidates(names, "clock") if other != name and cells[other].notna().any()), None)
    if name and not options.time and not holds_dates(cells[name]):
        # A column such as "time" may be the mere clock of a date that is elsewhere.
        dated = [other for other in names if holds_dates(cells[other])]
        has_day = bool(parts.keys() & {"day", "day_of_year"})
        if (has_day or len(dated) == 1) and (cells[name].isna().all() or time_of_day(cells[name]) is not None):
            clock = name if candidates([name], "clock") and cells[name].notna().any() else clock
            name = None if has_day else dated[0]
        elif "month" in parts and are_decimal_years(cells[name].dropna().head(500).astype(str)):
            name = None  # the parts say the same, and without rounding
    if not name and not parts:  # a lone month or day column holds whole dates, or numbers slices
        lone = [other for other in names if other.casefold() in ("month", "day")]
        name = _column_that_tells(cells, names, stations) or min(
            lone, key=lambda n: n.casefold() != "month", default=None
        )
    if name:
        times = Times(cells, parse_times(cells[name], options, table.units.get(name)), [name], utc_offsets(cells[name]))
        clock = clock or next(iter(candidates(names, "hour")), None)
    elif not parts.keys() - {"year"} and (groups := wide.month_columns(names)):
        times = _from_months(cells, groups, parts.get("year"), notes)
    elif parts:
        times = _from_columns(cells, parts)
        clock = None if "hour" in parts else clock
    else:
        groups, labels = wide.time_columns(names, options)
        times = Times(wide.unfold(cells, groups), np.tile(labels, len(cells))) if groups else Times(cells)
        if groups:
            notes.add(f"{len(labels):,} columns, one per time, became {listing(groups)}.")
    if clock:
        _add_clock(times, clock, names)
    return times


def _finest(times: Times) -> str:
    if times.values is None or times.values.dtype.kind != "M" or not times.used:
        return "second"
    return times.finest or finest_part(times.cells[times.used[0]], times.values)


def _refine(times: Times, name: str, part: str) -> None:
    assert times.values is not None
    times.values = refined(times.values, times.cells[name], part)
    has_minutes = part == "hour" and finest_part(times.cells[name], times.values) in ("minute", "second")
    times.used = [*times.used, name]
    times.finest = "minute" if has_minutes else part


def _from_listed_parts(cells: pd.DataFrame, options: ReadOptions) -> Times:
    first, *others = (str(choose("time", list(cells.columns), {"time": name})) for name in options.time_parts)
    times = Times(cells, parse_times(cells[first], options), [first])
    for name in others:
        if not (parts := NEXT[_finest(times)]):
            raise GeosphError(f"{name!r} cannot add to {listing(times.used)}. List the time's parts from the year on.")
        counts_days = len(parts) > 1 and np.nanmax(_part_values(cells[name]), initial=0) > 12
        _refine(times, name, parts[int(counts_days)])
    return times


def _may_count(times: Times, name: str) -> bool:
    if name in times.used or name not in times.cells:
        return False
    first = times.cells[name].head(500)
    return first.dtype.kind != "f" or bool(first.notna().any() and not (first % 1).any())


def _add_unnamed_parts(times: Times, names: list[str], stations: list[str], notes: Notes) -> None:
    """While many rows share a station and a time, and a column tells them apart as the next part would."""
    guessed = []
    while (unused := [name for name in names if _may_count(times, name)]) and NEXT[finest := _finest(times)]:
        keys = row_keys(times.cells[stations].assign(_time=times.values), [*stations, "_time"])
        if 2 * keys.max() >= len(keys) or not (found := further_part(times.cells, unused, keys, finest)):
            break
        _refine(times, *found)
        guessed += [f"{found[0]!r} counts as {found[1].partition('_')[0]}s do"] * (rank(*found) is None)
    if guessed:
        notes.warn(
            f"{', and '.join(guessed)}, and was taken for a part of the time. Confirm that with "
            f"{option('time', times.used)}; or, if it is a level or a member, name the time without it and use along=."
        )


def _clocks(table: Table, times: Times, names: list[str], options: ReadOptions, notes: Notes) -> Array | None:
    """As the user says, or a column of zones, or the names and units of the time's columns. A date has no clock."""
    cells = times.cells
    values = times.values
    if values is None or values.dtype.kind != "M":
        return None
    zones = next(iter(candidates([name for name in names if name in cells], "zone")), None)
    named = next(filter(None, (clock_named_in(f"{name} {table.units.get(name, '')}") for name in times.used)), None)
    if not (options.clock or zones or named):
        return None
    is_dates = (values == values.astype("M8[D]"))[~np.isnat(values)].all() and not any(
        ":" in str(cells[name].iloc[0]) and cells[name].dtype.kind != "M" for name in times.used
    )
    if is_dates or times.offsets is not None or any(says_utc(cells[name]) for name in times.used):
        if options.clock:
            notes.warn("clock= has no effect on dates, or on times that give their own zone. Leave it out.")
        return None
    if options.clock or not zones or named not in (None, LOCAL):
        return np.full(len(cells), options.clock or named, object)
    codes, stated = pd.factorize(cells[zones].to_numpy(object))
    return np.array([*(clock_stated_as(str(zone).strip()) or LOCAL for zone in stated), named or ""], object)[codes]


def read_times(table: Table, names: list[str], stations: list[str], options: ReadOptions, notes: Notes) -> Times:
    """From among the columns `names`. The columns `stations` tell one station from another."""
    if options.time is False:
        return Times(table.cells)
    if options.time_parts:
        times = _from_listed_parts(table.cells, options)
    else:
        times = _find(table, names, stations, options, notes)
    if not (options.time or options.time_parts):
        _add_unnamed_parts(times, names, stations, notes)
    times.clocks = _clocks(table, times, names, options, notes)
    if times.used:
        notes.add(f"Time from {listing(times.used, 6)}.")
        is_whole = len(times.used) == 1 and len(times.cells) == len(table.cells) and times.used[0] in table.cells
        notes.chose(time=times.used[0] if is_whole and holds_dates(table.cells[times.used[0]]) else None)
    unused = [name for name in names if name not in times.used and name in times.cells]
    if not (options.time or options.time_parts) and (
        dated := [name for name in unused if holds_dates(times.cells[name])]
    ):
        notes.warn(
            f"{listing(dated)} looks like a time, and is not used as one. To use it: {option('time', dated[0])}."
        )
    return times
