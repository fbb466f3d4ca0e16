"""GHCN-hourly, which has replaced ISD: each variable has five further columns, of which one is its quality code."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.text import as_text
from geosph.core.sphere import Array
from geosph.observations.archives.archive import (
    DIRECTION,
    HUMIDITY,
    Archive,
    StoredQuantity,
    described,
    gust,
    precipitation,
    pressure,
    snow_depth,
    temperature,
    wind_speed,
    without_failed,
)
from geosph.observations.archives.isd import whole_hours
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports
from geosph.observations.tables.parsing import Table, parse_table
from geosph.observations.tables.reading import table_reports

_QUANTITIES = {
    "temperature": temperature("air temperature"),
    "dew_point_temperature": temperature("dew point"),
    "wet_bulb_temperature": StoredQuantity("wet-bulb temperature", "degC", "wet_bulb_temperature"),
    "station_level_pressure": pressure(sea_level=False),
    "sea_level_pressure": pressure(sea_level=True),
    "altimeter": StoredQuantity("altimeter setting", "hPa"),
    "pressure_3hr_change": StoredQuantity("pressure change in three hours", "hPa"),
    "wind_direction": DIRECTION,
    "wind_speed": wind_speed(),
    "wind_gust": gust(),
    "relative_humidity": HUMIDITY,
    "visibility": StoredQuantity("visibility", "km", "visibility_in_air"),
    "snow_depth": snow_depth("mm"),
    "precipitation": precipitation(seconds=3600),
    **{f"precipitation_{hours}_hour": precipitation(seconds=3600 * hours) for hours in range(3, 25, 3)},
}
_ABOUT = re.compile(r".*_(?:(?:Measurement|Quality|Source)_Code|Report_Type|Source_Station_ID)")
# Suspect and erroneous, as in ISD. A letter names a check that failed, but in the sources that came from ISD some mark
# a value that an editor has accepted or mended.
_FAILED = ("2", "3", "6", "7")
_EDITED = ("A", "U", "P", "I", "M", "R", "C")
_FROM_ISD = range(313, 349)


def has_its_columns(names: Iterable[Any]) -> bool:
    return {"temperature_Quality_Code", "temperature_Source_Code"} <= set(names)


def _failed(cells: pd.DataFrame, name: str) -> Array:
    def about(what: str) -> pd.Series:
        column = f"{name}_{what}_Code"
        return pd.Series(as_text(cells[column]) if column in cells else [""] * len(cells), dtype=object)

    quality = about("Quality")
    is_edited = quality.isin(_EDITED) & about("Source").isin(map(str, _FROM_ISD))
    letters = [code for code in quality.unique() if re.search("[A-Za-z]", code)]
    of_longer = [code for code in about("Measurement").unique() if "accum" in code]
    is_failed = quality.isin(_FAILED) | (quality.isin(letters) & ~is_edited) | about("Measurement").isin(of_longer)
    return np.asarray(is_failed)


def from_table(table: Table, options: ReadOptions, notes: Notes) -> Reports:
    cells = table.cells
    kept = [name for name in cells if not _ABOUT.fullmatch(name) and cells[name].notna().any()]
    notes.add("Left out: each variable's columns of codes, sources and report types, and the variables that are empty.")
    reports = table_reports(replace(table, cells=cells[kept]), options, notes)
    rows = reports.rows
    for name in (name for name in _QUANTITIES if name in rows and rows[name].dtype.kind == "f"):
        rows[name] = without_failed(name, rows[name].to_numpy(), _failed(cells, name), options, notes)
    if {"precipitation", "station", "time"} <= set(rows):
        rows["precipitation"] = whole_hours(rows, "precipitation", notes)
    return described(reports, _QUANTITIES, options)


def _read(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    table = parse_table(text, replace(options, decimal="."), notes)
    if (again := table.cells.iloc[:, 0] == table.cells.columns[0]).any():  # files joined end to end
        table = replace(table, cells=table.cells[~again])
    return from_table(table, options, notes)


TABLE = Archive("GHCN-hourly", re.compile(rb"\A(?P<header>.*\|temperature_Quality_Code\|.*\n)"), _read)
