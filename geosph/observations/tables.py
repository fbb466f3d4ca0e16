"""From a table of cells to reports: which column is what, and what its cells mean."""

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing, option
from geosph.intake.names import candidates, choose, units_in_name
from geosph.intake.text import as_text
from geosph.intake.time_axis import standard
from geosph.observations import wide
from geosph.observations.dialect import Table, distinct
from geosph.observations.numbers import blank_markers, parse_numbers
from geosph.observations.options import Notes, ReadOptions
from geosph.observations.positions import parse_degrees, tidy_elevation
from geosph.observations.reports import Reports, variable_name
from geosph.observations.times import MONTHS, from_parts, parse_times, time_of_day
from geosph.units import metres_per


def from_frame(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise GeosphError("The table has no rows.")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return Table(frame.set_axis(distinct([str(name) for name in frame.columns]), axis=1))


def table_reports(table: Table, options: ReadOptions, notes: Notes) -> Reports:
    cells, names = table.cells, list(table.cells.columns)
    roles = {role: choose(role, names, options.roles) for role in ("station_id", "lat", "lon", "elevation")}
    for role, name in roles.items():
        if f"{name}.1" in names and role not in options.roles and not cells[name].equals(cells[f"{name}.1"]):
            raise GeosphError(f"Two different columns are called {name!r}. Say which: {option(role, f'{name}.1')}.")
    if roles["lat"] and roles["lon"]:  # a header repeated among the rows, as in files joined end to end
        cells = cells[cells[roles["lat"]].ne(roles["lat"])] if cells[roles["lat"]].dtype.kind == "O" else cells
    cells, times, used = _read_time(cells, set(roles.values()), table, options, notes)

    def units(name: str) -> str | None:
        return table.units.get(name) or units_in_name(name)

    rows = {} if times is None else {"time": times}
    if name := roles["station_id"]:
        rows["station"] = as_text(cells[name])
    for role, hemispheres in (("lat", "NS"), ("lon", "EW")):
        if name := roles[role]:
            rows[role] = parse_degrees(cells[name], hemispheres, units(name))
    others = [str(column) for column in cells.columns if column not in used and column not in roles.values()]
    if name := roles["elevation"]:
        heights = parse_numbers(cells[name], table.decimal, options.decimal)[0]
        doubtful = name.casefold() == "height" and "elevation" not in options.roles
        varies = "station" in rows and doubtful and cells[name].groupby(rows["station"]).nunique().mean() > 1.5
        if heights is None or varies:
            others, roles["elevation"] = [name, *others], None
        else:
            heights = heights if options.missing is None else blank_markers(heights, options.missing)[0]
            rows["elevation"] = tidy_elevation(
                np.where(np.abs(heights) == 9999, np.nan, heights) * metres_per(units(name), name)
            )
    notes.add("Columns: " + ", ".join(f"{role} = {name!r}" for role, name in roles.items() if name) + ".")

    rows |= _read_variables(cells[others], table, options, notes)
    attrs = {variable_name(name): {"units": unit} for name in others if (unit := units(name))}
    return Reports(pd.DataFrame(rows, copy=False), attrs, (roles["lat"] or "lat", roles["lon"] or "lon"))


def _read_variables(cells: pd.DataFrame, table: Table, options: ReadOptions, notes: Notes) -> dict[str, Array]:
    variables, strays, markers = {}, [], []
    words = [str(word) for word in options.missing or ()]
    for label, column in cells.items():
        name = str(label)
        if name.startswith("column_") and column.isna().all():
            continue
        values, stray = (
            (None, None) if column.dtype.kind in "Mm" else parse_numbers(column, table.decimal, options.decimal, words)
        )
        if values is None or stray is None:
            variables[variable_name(name)] = as_text(column)
            continue
        variables[variable_name(name)], guessed = blank_markers(values, options.missing)
        if len(stray):
            strays.append(f"{stray.sum():,} in {name!r} ({listing(stray.index, 2)})")
        if guessed:
            markers.append(f"{guessed} in {name!r}")
    if strays:
        notes.warn(f"Words among numbers were read as missing: {'; '.join(strays)}.")
    if markers:
        notes.warn(
            f"Values far outside their column were read as missing: {'; '.join(markers)}. To decide yourself, "
            "list the markers with missing= (--missing)."
        )
    return variables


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
    if not pd.api.types.is_numeric_dtype(column):
        column = column.map(lambda cell: MONTHS.get(str(cell).strip().casefold(), cell))
    values = parse_numbers(column)[0]
    if values is None:
        raise GeosphError(f"Column {column.name!r} holds no numbers. Name the time column: {option('time', 'COLUMN')}.")
    return values


def _read_time(
    cells: pd.DataFrame, taken: set[str | None], table: Table, options: ReadOptions, notes: Notes
) -> tuple[pd.DataFrame, Array | None, list[str]]:
    """The table with one row per report, the time of each row, and the columns that this used up."""
    names = [name for name in cells.columns if name not in taken]
    if options.time is False:
        return cells, None, []
    name = choose("time", names, options.roles)
    parts = {} if options.time else _time_parts(names)
    clock = next((other for other in candidates(names, "clock") if other != name), None)
    if name and "day" in parts and candidates([name], "clock") and time_of_day(cells[name]) is not None:
        name, clock = None, name
    if not name and not parts:  # a lone month or day column that holds whole dates, or numbers slices
        name = next(iter(candidates(names, "month") + candidates(names, "day")), None)
        name = name if name and name.casefold() in ("month", "day") else None

    times: Array | None = None
    used = [name] if name else list(parts.values())
    if name:
        times = parse_times(cells[name], options, table.units.get(name))
        clock = clock or next(iter(candidates(names, "hour")), None)
    elif not parts.keys() - {"year"} and (groups := wide.month_columns(names)):
        cells = wide.unfold(cells, groups)
        month = np.tile(np.arange(1.0, 13), len(cells) // 12)
        times = from_parts({"year": _part_values(cells[used[0]]), "month": month}) if parts else month
        notes.add(f"Twelve month columns became {listing(groups)}.")
    elif parts:
        times = from_parts({role: _part_values(cells[column]) for role, column in parts.items()})
        clock = None if "hour" in parts else clock
    else:
        groups, labels = wide.time_columns(names, options)
        if groups:
            times, cells = np.tile(labels, len(cells)), wide.unfold(cells, groups)
            notes.add(f"{len(labels):,} columns, one per time, became {listing(groups)}.")

    if (
        clock
        and times is not None
        and times.dtype.kind == "M"
        and not (times != times.astype("M8[D]"))[~np.isnat(times)].any()
    ):
        offsets = time_of_day(cells[clock])
        if offsets is None:
            raise GeosphError(
                f"{listing([*used, clock])} could each hold the time, and {clock!r} is no time of day. Rename one."
            )
        used.append(clock)
        if minute := next(iter(candidates([n for n in names if n.casefold().startswith("minute")], "minute")), None):
            offsets = offsets + (60 * _part_values(cells[minute])).astype("m8[s]")
            used.append(minute)
        times = standard(times + offsets)
    if used:
        notes.add(f"Time from {listing(used, 6)}.")
    return cells, times, used
