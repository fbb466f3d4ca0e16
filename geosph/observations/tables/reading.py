"""From a table of cells to reports."""

import re
from dataclasses import replace
from typing import Any

import pandas as pd

from geosph.errors import GeosphError
from geosph.intake.names import candidates, ranked
from geosph.intake.text import as_text
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.binning import UTC_OFFSET
from geosph.observations.reports.record import Reports, as_rows, variable_name
from geosph.observations.tables import columns, wide
from geosph.observations.tables.dialect import Table, distinct
from geosph.observations.tables.time_columns import read_times
from geosph.observations.values.markers import UNDECLARED, given_markers, without
from geosph.observations.values.numbers import count_strays, parse_numbers, split_flags

_UNIT_TAG = re.compile(r'(.+?)\s*\[units?="?([^"\]]*)"?\]')


def from_frame(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise GeosphError("The table has no rows.")
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame if candidates(map(str, frame.columns), "time") else frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    frame = frame.astype({name: object for name, kind in frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)})
    return Table(frame.set_axis(distinct([str(name) for name in frame.columns]), axis=1))


def _tidied(table: Table, options: ReadOptions, notes: Notes) -> Table:
    """With one row for each station, no header among the rows, and no units in the names that only tag them."""
    cells, names = table.cells, list(table.cells.columns)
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
        raise GeosphError("The table has no rows.")
    return replace(table, cells=cells, units=table.units | units)


def _only_present(options: ReadOptions, table: Table) -> ReadOptions:
    """With two tables, a column that the user names need be in only one of them."""
    absent = [role for role, name in options.roles.items() if name and name not in table.cells]
    return replace(options, **dict.fromkeys(absent))  # type: ignore[arg-type]


def table_reports(table: Table, options: ReadOptions, notes: Notes) -> Reports:
    table = _tidied(table, options, notes)
    options = _only_present(options, table) if options.two_tables else options
    place, height = columns.position_columns(table.cells, options), columns.one_of("elevation", table.cells, options)
    ids = [options.station_id] if options.station_id in table.cells else candidates(table.cells.columns, "station_id")
    free = [name for name in table.cells.columns if name not in (*(place or ()), height, *ids)]
    times = read_times(table, free, [str(name) for name in place or ids], options, notes)
    table = replace(table, cells=times.cells)

    rows: dict[str, Any] = {} if times.values is None else {"time": times.values}
    rows |= {} if times.offsets is None else {UTC_OFFSET: times.offsets}
    rows |= columns.read_positions(table, place, options, notes) if place else {}
    roles = dict(zip(("lat", "lon"), place, strict=True)) if place and "lat" in rows else {}
    if station := columns.station_column(table.cells.drop(columns=times.used), rows, options, notes):
        roles["station_id"], rows["station"] = station, as_text(table.cells[station])
    if height and (metres := columns.read_elevation(table, height, rows.get("station"), options)) is not None:
        roles["elevation"], rows["elevation"] = height, metres
    notes.add("Columns: " + ", ".join(f"{role} = {name!r}" for role, name in roles.items()) + ".")

    attrs = {}
    for name in (name for name in table.cells.columns if name not in (*times.used, *roles.values())):
        rows |= _variables(table, name, options, notes)
        attrs[variable_name(name)] = {"units": units} if (units := table.units_of(name)) else {}
        attrs[variable_name(name)] |= {UNDECLARED: "yes"} if options.missing is None else {}
    return Reports(as_rows(rows), attrs, (roles.get("lat", "lat"), roles.get("lon", "lon")))


def _variables(table: Table, name: str, options: ReadOptions, notes: Notes) -> dict[str, Any]:
    """A column as numbers or as text; or as both, if each cell is a number and its flag."""
    column, flags = table.cells[name], {}
    if name.startswith("column_") and column.isna().all():
        return {}
    if table.decimal != "," and options.decimal is None and (parts := split_flags(column)):
        column, flags = parts[0], {f"{name}_flag": as_text(parts[1])}
        notes.count(
            "Cells such as +0213,1 were read as a number and a flag, with no scale: {}.", len(column), f"in {name!r}"
        )
    words = [str(word) for word in options.missing or ()]
    values, strays = (
        (None, None) if column.dtype.kind in "Mm" else parse_numbers(column, table.decimal, options.decimal, words)
    )
    if values is None or strays is None:
        return {variable_name(name): as_text(column)}
    count_strays(name, values, strays, notes)
    return {variable_name(name): without(values, given_markers(options.missing, values.dtype))} | flags
