"""KNMI's daily and hourly text files, with the stations that their comments list. Values stay in its tenths."""

import re
from dataclasses import replace

from geosph.observations.archives.archive import (
    DIRECTION,
    HUMIDITY,
    Archive,
    StoredQuantity,
    cloud_cover,
    codes,
    described,
    gust,
    precipitation,
    pressure,
    snow_depth,
    temperature,
    wind_speed,
)
from geosph.observations.archives.listed import NUMBER, listed_stations
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.joining import join_stations
from geosph.observations.reports.record import Reports
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.reading import table_reports
from geosph.observations.values.numbers import TRACES

_KINDS = {
    "TG": temperature("mean temperature", "mean", "0.1 degC"),
    "TN": temperature("minimum temperature", "minimum", "0.1 degC"),
    "TX": temperature("maximum temperature", "maximum", "0.1 degC"),
    "T": temperature("air temperature", units="0.1 degC"),
    "TD": temperature("dew point", units="0.1 degC"),
    "T10N": StoredQuantity("minimum temperature at 10 cm", "0.1 degC"),
    "RH RD": precipitation("0.1 mm"),
    "RHX": StoredQuantity("highest hourly precipitation", "0.1 mm"),
    "EV24": StoredQuantity("reference evapotranspiration", "0.1 mm"),
    "SQ": StoredQuantity("sunshine", "0.1 h", "duration_of_sunshine", "sum"),
    "DR": StoredQuantity("duration of precipitation", "0.1 h", method="sum"),
    "Q": StoredQuantity("global radiation", "J cm-2", method="sum"),
    "PG PX PN P": pressure(sea_level=True, units="0.1 hPa"),
    "FHVEC FF": wind_speed(units="0.1 m s-1"),
    "FG FH": StoredQuantity("mean wind speed", "0.1 m s-1", method="mean"),
    "FHX FHN": StoredQuantity("extreme hourly wind speed", "0.1 m s-1"),
    "FXX FX": gust("0.1 m s-1"),
    "DDVEC DD": DIRECTION,
    "UG UX UN U": HUMIDITY,
    "NG N": cloud_cover(missing=(9,)),
    # 998 is a broken cover, and 999 is dunes.
    "SX": snow_depth("cm", missing=(998, 999)),
    "VV VVN VVX": codes("class of visibility"),
    "WW": codes("present weather"),
    "IX": codes("kind of weather report"),
    "FHXH FHNH FXXH TNH TXH T10NH RHXH PXH PNH VVNH VVXH UXH UNH": codes("hour of the day's extreme"),
}
_QUANTITIES = {name: quantity for names, quantity in _KINDS.items() for name in names.split()}
# In hourly files, these are of the hour that ends at the row's time.
_HOURLY = _QUANTITIES | {name: _QUANTITIES[name]._replace(seconds=3600) for name in ("RH", "DR", "SQ", "Q", "FH", "FX")}
# The code for less than half a unit.
_TRACES = {"RH": -1, "RHX": -1, "SQ": -1, "SX": 997}
_LINE = rf"#? *(?P<station>\d+):? +(?P<lon>{NUMBER}) +(?P<lat>{NUMBER}) +(?P<elevation>{NUMBER}) *(?P<name>.*)"
_LIST_HEADER = rb"(?m)^#? *STN +LON\(east\) +LAT\(north\).*\n"


def _read_list(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    return listed_stations([line for line in text.decode().split("\n") if re.match(_LINE, line)], 1, _LINE, "NAME")


def _read(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    head = text[: TABLE.rows_start(text)]
    # A row of hour 1 is for the hour that ends at 01:00 UTC.
    named = re.sub(rb"(YYYYMMDD, *)H\b", rb"\1HH", head) + text[len(head) :]
    table = parse_table(named, replace(options, header=head.count(b"\n"), delimiter=","), notes)
    table.cells = table.cells[table.cells.iloc[:, 0] != "STN"]
    reports = table_reports(table, replace(options, time="YYYYMMDD" if options.time is None else options.time), notes)
    for name in (name for name in _TRACES if name in reports.rows and reports.rows[name].dtype.kind == "f"):
        notes.count(TRACES, (reports.rows[name] == _TRACES[name]).sum(), f"in {name!r}")
        reports.rows[name] = reports.rows[name].replace(_TRACES[name], 0)
    quantities = _HOURLY if "HH" in table.cells else _QUANTITIES
    reports = described(reports, quantities, options, "" if {"HH", "RD"} & set(table.cells) else "1D")
    return join_stations(reports, _read_list(head, options, notes), notes) if re.search(_LIST_HEADER, head) else reports


TABLE = Archive("KNMI's station data", re.compile(rb"(?m)^(?P<header>#? *STN, *YYYYMMDD,.*\n)"), _read, word=b"STN")
LIST = Archive("KNMI's list of stations", re.compile(_LIST_HEADER), _read_list, True, word=b"STN")
