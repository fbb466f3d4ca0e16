"""GHCN-Daily: a station's .dly file, the CSV file of a year, and the CSV file of a station."""

import re

import numpy as np
import pandas as pd

from geosph.conventions.text import as_text
from geosph.errors import listing
from geosph.observations.archives.archive import (
    DIRECTION,
    Archive,
    StoredQuantity,
    described,
    gust,
    precipitation,
    snow_depth,
    temperature,
    wind_speed,
    without_failed,
)
from geosph.observations.archives.records import MISSING, FixedWidthLines, element_reports
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.reading import table_reports
from geosph.observations.values.rows import at_row
from geosph.observations.values.times import parse_times

_QUANTITIES = {
    "TMAX": temperature("maximum temperature", "maximum", per=10),
    "TMIN": temperature("minimum temperature", "minimum", per=10),
    "TAVG": temperature("mean temperature", "mean", per=10),
    "TOBS": temperature("temperature at the time of observation", per=10),
    "PRCP": precipitation(per=10),
    "SNOW": StoredQuantity("snowfall", "mm", "thickness_of_snowfall_amount", "sum"),
    "SNWD": snow_depth("mm"),
    "AWND": wind_speed("mean", per=10),
    "AWDR": DIRECTION,
    "WSFG": gust(per=10),
    "TSUN": StoredQuantity("sunshine", "min", "duration_of_sunshine", "sum"),
    "WESD": StoredQuantity("water equivalent of the snow", "mm", "lwe_thickness_of_surface_snow_amount", per=10),
    "WESF": StoredQuantity("water equivalent of snowfall", "mm", "lwe_thickness_of_snowfall_amount", "sum", per=10),
}
# The rarer elements, by their units and by how many stored numbers make one.
_OTHERS = {
    r"MDT[NX]|M[NX]PN|S[NX]\d\d": ("degC", 10),
    r"EVAP|MDEV|MDPR|THIC": ("mm", 10),
    r"WSF.": ("m s-1", 10),
    r"WDF.": ("degree", 1),
    r"AC[MS][CH]|PSUN": ("%", 1),
    r"FRG[BT]|FRTH|GAHT": ("cm", 1),
    r"MDWM|WDMV": ("km", 1),
}
_BY_YEAR = ["id", "date", "element", "value", "m_flag", "q_flag", "s_flag", "clock"]


def _quantities(reports: Reports) -> dict[str, StoredQuantity]:
    pairs = (
        (name, *kind) for name in reports.variables for pattern, kind in _OTHERS.items() if re.fullmatch(pattern, name)
    )
    return {name: StoredQuantity(name, units, per=per) for name, units, per in pairs} | _QUANTITIES


def _described(reports: Reports, options: ReadOptions, notes: Notes) -> Reports:
    quantities = _quantities(reports)
    if stored := [name for name in reports.variables if name not in quantities]:
        notes.add(f"Left as the archive stores them, with no units: {', '.join(stored)}.")
    return described(reports, quantities, options, "1D")


def _read_records(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    records = FixedWidthLines(text, 21, 31)
    years = records.integers(12, 15)
    months = records.integers(16, 17)
    values = records.values
    records.refuse((years < 1000) | (months < 1) | (months > 12), "its year or month is none")
    starts = (12 * (years - 1970) + months - 1).astype("M8[M]")
    days = ((starts + 1).astype("M8[D]") - starts.astype("M8[D]")).astype(int)
    values[np.arange(31) >= days[:, None]] = MISSING
    stations = records.words(1, 11)
    elements = records.words(18, 21)
    reports = element_reports(stations, elements, starts.astype("M8[D]"), values, records.failed(), options, notes)
    return _described(reports, options, notes)


def _read_year(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    layout = ReadOptions(names=_BY_YEAR, delimiter=",", header=int(not re.match(rb"\s*\S{11},\d", text)))
    cells = parse_table(text, layout, Notes()).cells
    values = pd.to_numeric(cells["value"], errors="coerce").to_numpy(float)
    dates = parse_times(cells["date"], ReadOptions(time_format="%Y%m%d"))
    if (wrong := ~np.isfinite(values) | np.isnat(dates) | cells[["id", "element"]].isna().any(axis=1)).any():
        raise at_row(cells, wrong, "It lacks its station, date, element or value. Fetch the file again.")
    stations, elements = (pd.factorize(as_text(cells[name])) for name in ("id", "element"))
    failed = cells["q_flag"].notna().to_numpy()[:, None]
    reports = element_reports(stations, elements, dates.astype("M8[D]"), values[:, None], failed, options, notes)
    return _described(reports, options, notes)


def _checked(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    reports = table_reports(parse_table(text, options, notes), options, notes)
    for name in reports.variables:
        if f"{name}_ATTRIBUTES" in reports.rows and reports.rows[name].dtype.kind == "f":
            failed = pd.Series(as_text(reports.rows[f"{name}_ATTRIBUTES"])).str.match(r"[^,]?,[A-Z]").to_numpy(bool)
            reports.rows[name] = without_failed(name, reports.rows[name].to_numpy(), failed, options, notes)
    return reports


def _read_order(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    """Whoever ordered it chose its units, and it does not say which."""
    reports = _checked(text, options, notes)
    quantities = {name: q._replace(per=1) for name, q in _quantities(reports).items() if name in reports.rows}
    if options.convert and (unknown := [name for name in quantities if name not in options.units]):
        notes.warn(
            f"An order of GHCN-Daily does not say its units, so {listing(unknown)} could not be converted. Give them, "
            "as in units={'TMAX': 'degF', 'PRCP': 'inch'} (--units TMAX=degF)."
        )
    given = {name: quantity for name, quantity in quantities.items() if name in options.units}
    return described(reports, given, options, "1D") if given else reports


def _read_station(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    """Its numbers stay as they are stored."""
    reports = _checked(text, options, notes)
    stored = {
        name: q._replace(units=f"0.1 {q.units}", per=1) if q.per == 10 else q
        for name, q in _quantities(reports).items()
    }
    return described(reports, stored, options, "1D")


RECORDS = Archive("GHCN-Daily", re.compile(rb"\A\s*\S{11}\d{6}[A-Z][A-Z\d]{3}(?:[- \d]{4}\d...){3}"), _read_records)
BY_YEAR = Archive(
    "GHCN-Daily by year",
    re.compile(
        rb"\A\s*(?P<header>ID,DATE,ELEMENT,DATA_VALUE,.*\n)?\S{11},\d{8},[A-Z][A-Z\d]{3},-?\d+,.?,.?,.?,\d*(?:\s|\Z)"
    ),
    _read_year,
)
_OF_STATION = (
    rb'\A(?P<header>"STATION",.*"(?:PRCP|TMAX|TAVG)_ATTRIBUTES".*\n)"[A-Z]{2}\S{9}",(?:".*",)?"\d{4}-\d\d-\d\d"'
)
# The stored numbers are padded to five places.
BY_STATION = Archive(
    "GHCN-Daily by station", re.compile(_OF_STATION + rb'(?s:.*?),"(?=[- \d]{5}") +-?\d+",'), _read_station
)
ORDER = Archive("an order of GHCN-Daily", re.compile(_OF_STATION), _read_order)
