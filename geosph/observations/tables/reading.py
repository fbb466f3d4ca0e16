"""From a table of cells to reports."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from geosph.conventions.decoding import in_numpy_types
from geosph.conventions.names import candidates, rank, ranked
from geosph.conventions.text import as_text
from geosph.errors import GeosphError
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.binning import UTC_OFFSET
from geosph.observations.reports.record import CLOCK, CODES, Reports, as_rows, text_column, variable_name
from geosph.observations.tables import roles, wide
from geosph.observations.tables.dialect import distinct
from geosph.observations.tables.flags import GIVE_UNITS, heeding_flags
from geosph.observations.tables.parsing import Table
from geosph.observations.tables.per_file import ZONE_COLUMN, FileFacts, with_facts, with_moves
from geosph.observations.tables.statements import OF_VALUES
from geosph.observations.tables.time_columns import holds_dates, read_times
from geosph.observations.values.markers import UNDECLARED, given_markers, without
from geosph.observations.values.marks import read_numbers
from geosph.observations.values.numbers import is_number, parse_numbers, split_flags
from geosph.observations.values.rows import NO_ROWS, factorized

_MOST_FLAGS = 40
_UNIT_TAG = re.compile(r'(.+?)\s*\[units?="?([^"\]]*)"?\]')


def from_frame(frame: pd.DataFrame, notes: Notes) -> Table:
    if frame.empty:
        raise GeosphError(NO_ROWS)
    is_unnamed = frame.index.nlevels == 1 and frame.index.name is None
    if is_unnamed and not candidates(map(str, frame.columns), "time") and holds_dates(frame.index.to_series()):
        frame = frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    cells: dict[str, Any] = {}
    for name, (_, column) in zip(distinct([str(name) for name in frame.columns]), frame.items(), strict=True):
        column = in_numpy_types(column)
        if column.dtype.kind == "c":
            notes.warn(f"{name!r} holds complex numbers, and became {f'{name}_real'!r} and {f'{name}_imag'!r}.")
            cells |= {f"{name}_real": column.to_numpy().real, f"{name}_imag": column.to_numpy().imag}
        else:
            cells[name] = column
    return Table(pd.DataFrame(cells, copy=False))


def _tidied(table: Table, options: ReadOptions, notes: Notes) -> Table:
    """With one row for each station, no header among the rows, and no units in the names that only tag them."""
    cells = table.cells
    names = list(table.cells.columns)
    tags = {
        name: match for name in names if (match := _UNIT_TAG.fullmatch(name)) and name not in options.roles.values()
    }
    renamed = distinct([tags[name][1] if name in tags else name for name in names])
    units = {new: tags[old][2] for old, new in zip(names, renamed, strict=True) if old in tags}
    cells = cells.set_axis(renamed, axis=1)
    first = renamed[0]
    if cells[first].dtype.kind == "O" and (again := cells[first] == names[0]).any():  # files joined end to end
        cells = cells[~(again & (cells.iloc[:, -1] == names[-1]))]
    if not (candidates(renamed, "lat") or options.lat) and (
        (long := wide.by_station(cells, frozenset() if ranked(renamed[1:], "station_id") else options.listed))
        is not None
    ):
        notes.add("Each station has a column. Their values became 'value'.")
        cells = long
    if cells.empty:
        raise GeosphError(NO_ROWS)
    given = {name: text for name, text in options.units.items() if name in cells}
    notes.heeded |= {f"units of {name}" for name in given}
    return replace(table, cells=cells, units=table.units | units | given)


def _only_present(options: ReadOptions, table: Table) -> ReadOptions:
    """With two tables, a column that the user names need be in only one of them."""
    absent = [role for role, name in options.roles.items() if name and name not in table.cells]
    return replace(options, **dict.fromkeys(absent))  # type: ignore[arg-type]


def table_reports(table: Table, options: ReadOptions, notes: Notes, facts: Sequence[FileFacts] = ()) -> Reports:
    table = _tidied(table, options, notes)
    own_columns = set(table.cells)
    cells, options = with_facts(table.cells, facts, options, notes)
    table = replace(table, cells=cells)
    options = _only_present(options, table) if options.two_tables else options
    place = roles.position_columns(table.cells, options)
    heights = roles.elevation_columns(table.cells, options)
    ids = [options.station_id] if options.station_id in table.cells else candidates(table.cells.columns, "station_id")
    free = [name for name in table.cells.columns if name not in (*(place or ()), *heights, *ids)]
    times = read_times(table, free, [str(name) for name in place or ids], options, notes)
    table = replace(table, cells=times.cells)

    rows: dict[str, Any] = {} if times.values is None else {"time": times.values}
    rows |= {} if times.offsets is None else {UTC_OFFSET: times.offsets}
    rows |= {} if times.clocks is None else {CLOCK: times.clocks}
    rows |= roles.read_positions(table, place, options, notes) if place else {}
    found = dict(zip(("lat", "lon"), place, strict=True)) if place and "lat" in rows else {}
    if station := roles.station_column(table.cells.drop(columns=times.used), rows, options, notes):
        found["station_id"] = station
        rows["station"] = _as_ids(table.cells[station])
    for height in heights:
        if (metres := roles.read_elevation(table, height, rows, options, notes)) is not None:
            found["elevation"] = height
            rows["elevation"] = metres
            break
    if found.get("lat") not in own_columns:
        rows = with_moves(rows, table.cells.index, facts, notes)
    notes.add("Columns: " + ", ".join(f"{role} = {name!r}" for role, name in found.items()) + ".")
    notes.chose(**{role: name if name in own_columns and not options.crs else None for role, name in found.items()})

    names = [name for name in table.cells.columns if name not in (*times.used, *found.values(), ZONE_COLUMN)]
    names = [name for name in names if not (name.startswith("column_") and table.cells[name].isna().all())]
    table = _with_lone_units(table, names, notes)
    attrs: dict[str, dict[str, Any]] = {}
    for name in names:
        own, attrs[variable_name(name)] = _variables(table, name, options, notes)
        rows |= own
        attrs |= {flags: {CODES: True} for flags in list(own)[1:] if (own[flags] == "").any()}
    rows |= heeding_flags(rows, attrs, table.statements.legends, options, notes)
    return Reports(as_rows(rows), attrs, (found.get("lat", "lat"), found.get("lon", "lon")))


def _with_lone_units(table: Table, names: list[str], notes: Notes) -> Table:
    """Units above the table that do not say of what are those of its only numbers. Other scales are named."""
    for line in table.statements.doubts if not any(name in table.units for name in names) else ():
        notes.warn(f"A line above the table gives a scale, which was not applied: {line[:80]!r}. {GIVE_UNITS}")
    if (units := table.units.get(OF_VALUES)) is None:
        return table
    numeric = [name for name in names if table.cells[name].dtype.kind in "iuf" and rank(name, "flag") is None]
    bare = [name for name in numeric if not table.units_of(name)]
    if len(numeric) == len(bare) == 1:
        return replace(table, units=table.units | {bare[0]: units})
    if bare:
        notes.warn(f"A line above the table gives the units {units!r}, but not of which column. {GIVE_UNITS}")
    return table


def _as_ids(column: pd.Series) -> pd.Categorical:
    codes, cells = factorized(column)
    return text_column(as_text(cells), codes)


def _holds_flags(column: pd.Series) -> bool:
    """Few short codes under the name of a flag; or single characters, several of them letters, under any name."""
    is_named = rank(str(column.name), "flag") is not None
    if not (is_named or column.dtype.kind == "O") or len(distinct := column.dropna().unique()) > _MOST_FLAGS:
        return False
    codes = [str(code).strip().removesuffix(".0") for code in distinct]
    if is_named:
        return not (all(map(is_number, codes)) and any(re.search("[.,]", code) for code in codes))
    return all(len(code) == 1 for code in codes) and sum(code.isalpha() and code not in "MT" for code in codes) > 1


def _variables(table: Table, name: str, options: ReadOptions, notes: Notes) -> tuple[dict[str, Any], dict[str, Any]]:
    """A column as numbers or as text, or as both if its numbers carry flags; and its attributes."""
    column = table.cells[name]
    units = table.units_of(name)
    flags = {}
    if name in table.statements.legends or _holds_flags(column):
        values, strays = parse_numbers(column, given_mark=".")
        if values is None or len(strays):
            return {variable_name(name): as_text(column)}, {CODES: True}
        return {variable_name(name): without(values, given_markers(options.missing, values.dtype))}, {CODES: True}
    if table.decimal != "," and options.decimal is None and (parts := split_flags(column)):
        column = parts[0]
        flags = {f"{name}_flag": as_text(parts[1])}
        notes.count(
            "Cells such as +0213,1 were read as a number and a flag, with no scale: {}.", len(column), f"in {name!r}"
        )
    missing = table.statements.markers if options.missing is None else options.missing
    words = [str(word) for word in missing]
    read = (
        None if column.dtype.kind in "Mm" else read_numbers(column, units, notes, table.decimal, options.decimal, words)
    )
    attrs = {UNDECLARED: "yes"} if options.missing is None else {}
    attrs |= {"units": units} if (units := read.units if read else units) else {}
    if read is None:
        return {variable_name(name): as_text(column)}, attrs
    if read.marks is not None:
        flags[f"{name}_mark_flag" if f"{name}_flag" in table.cells else f"{name}_flag"] = read.marks
    values = without(read.values, given_markers(missing, read.values.dtype))
    if "units" not in attrs and (implied := roles.units_by_name(name, values, notes)):
        attrs["units"] = implied
    return {variable_name(name): values} | flags, attrs
