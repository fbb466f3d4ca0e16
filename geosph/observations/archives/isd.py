"""NOAA's Integrated Surface Database, as CSV: each cell is a group of values and quality codes."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.observations.archives.archive import (
    DIRECTION,
    Archive,
    StoredQuantity,
    described,
    precipitation,
    pressure,
    temperature,
    wind_speed,
    without_failed,
)
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.elements import row_keys
from geosph.observations.reports.record import Reports, as_rows
from geosph.observations.reports.totals import overlapping
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.reading import table_reports
from geosph.observations.values.rows import at_cell, factorized

# For each variable: its column, the places of its value and its quality code in the group, and what it is.
_FIELDS = {
    "TMP": ("TMP", 0, 1, temperature("air temperature", per=10, missing=(9999,))),
    "DEW": ("DEW", 0, 1, temperature("dew point", per=10, missing=(9999,))),
    "SLP": ("SLP", 0, 1, pressure(sea_level=True, per=10, missing=(99999,))),
    "STP": ("MA1", 2, 3, pressure(sea_level=False, per=10, missing=(99999,))),
    "WND_DIRECTION": ("WND", 0, 1, DIRECTION),
    "WND_SPEED": ("WND", 3, 4, wind_speed(per=10, missing=(9999,))),
    "VIS_DISTANCE": ("VIS", 0, 1, StoredQuantity("visibility", "m", "visibility_in_air", missing=(999999,))),
}
# Suspect and erroneous.
_FAILED = ("2", "3", "6", "7")
# The conditions of an amount: impossible or inaccurate; and incomplete, for want of reports or without erroneous ones.
_UNSOUND = ("1", "I", "J")


def _part(column: pd.Series, place: int) -> Array:
    codes, cells = factorized(column)
    groups = [str(cell).split(",") for cell in cells]
    if short := [cell for cell, group in zip(cells, groups, strict=True) if len(group) <= place]:
        raise at_cell(column, short[0], f"{short[0]!r} in {column.name!r} lacks a part. Fetch the file again.")
    return np.array([*(group[place] for group in groups), ""], object)[codes]


def _values(column: pd.Series, place: int, missing: tuple[float, ...] = ()) -> Array:
    values = pd.to_numeric(_part(column, place), errors="coerce").astype(float)
    return np.where(np.isin(values, missing), np.nan, values)


def _precipitation(cells: pd.DataFrame, options: ReadOptions, notes: Notes) -> dict[str, Array]:
    """A variable for each period. A group has the hours, the depth, a condition and the quality code."""
    found: dict[str, Array] = {}
    for column in (cells[name] for name in cells.columns if re.fullmatch(r"AA\d", name)):
        hours = _values(column, 0, (0, 99))
        depth = _values(column, 1, (9999,))
        failed = np.isin(_part(column, 3), _FAILED) | np.isin(_part(column, 2), _UNSOUND)
        for period in np.unique(hours[np.isfinite(hours)]):
            name = f"PRCP_{period:.0f}H"
            own = without_failed(name, np.where(hours == period, depth, np.nan), failed, options, notes)
            found[name] = np.where(np.isnan(own), found.get(name, np.nan), own)
    return found


def whole_hours(rows: pd.DataFrame, name: str, notes: Notes) -> Array:
    """A special report gives the rain since the last routine one as an hour's, and the next routine one repeats it."""
    rain = rows[name].to_numpy().copy()
    known = np.flatnonzero(np.isfinite(rain) & rows["time"].notna().to_numpy())
    if len(known) and rows["time"].dtype.kind == "M":
        stations = rows["station"].cat.codes.to_numpy()[known]
        partial = known[overlapping(stations, rows["time"].to_numpy()[known], rain[known], 3600)]
        rain[partial] = np.nan
        if len(partial):
            notes.add(f"Running totals within an hour were left out of {name!r}: the routine report has all of it.")
    return rain


def _read(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    table = parse_table(text, replace(options, decimal="."), notes)
    cells = table.cells
    quantities = {}
    variables = _precipitation(cells, options, notes)
    for name, (column, value, quality, quantity) in _FIELDS.items():
        if column in cells:
            failed = np.isin(_part(cells[column], quality), _FAILED)
            variables[name] = without_failed(
                name, _values(cells[column], value, quantity.missing), failed, options, notes
            )
            quantities[name] = quantity
    if "WND" in cells:  # a calm may have no speed
        variables["WND_SPEED"][(_part(cells["WND"], 2) == "C") & np.isnan(variables["WND_SPEED"])] = 0
    groups = [name for name in cells.columns if name in ("WND", "CIG", "VIS") or re.fullmatch(r"[A-Z]{2}\d", name)]
    reports = table_reports(
        replace(table, cells=cells.drop(columns=[*groups, *variables], errors="ignore")), options, notes
    )
    words = as_rows({name: as_text(cells[name]) for name in groups})
    rows = pd.concat([reports.rows, pd.DataFrame(variables), words], axis=1)
    # Two kinds of report of one instant are one report.
    keys = row_keys(rows, [name for name in ("station", "time", "lat", "lon") if name in rows])
    if repeats := len(rows) - keys.max() - 1:
        notes.count("Of a station's reports at one instant, the first value was kept: {}.", repeats, "further reports")
        rows = rows.groupby(keys).first()
    for name in (name for name in variables if name.startswith("PRCP_")):
        quantities[name] = precipitation(per=10, seconds=3600 * int(name[5:-1]))
    if "PRCP_1H" in rows and {"station", "time"} <= set(rows):
        rows["PRCP_1H"] = whole_hours(rows, "PRCP_1H", notes)
    return described(replace(reports, rows=rows), quantities, options)


TABLE = Archive(
    "ISD",
    re.compile(
        rb'\A(?P<header>"?STATION"?,.*\bDATE\b.*\b(?:TMP|DEW|SLP|WND)\b.*\n).*"(?:[-+]\d{4}|\d{5}|\d{3},.,.,\d{4}),."'
    ),
    _read,
)
