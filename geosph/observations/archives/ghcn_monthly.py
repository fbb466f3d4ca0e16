"""GHCN-Monthly, versions 3 and 4: a line for each station, year and element, in hundredths of a degree.

The precipitation of version 4 is a table of its own, with a line for each month, in tenths of a millimetre.
"""

import re
from dataclasses import replace

import numpy as np

from geosph.observations.archives.archive import Archive, described, precipitation, temperature, without_failed
from geosph.observations.archives.records import FixedWidthLines, element_reports
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.reading import table_reports
from geosph.observations.values.numbers import TRACES

_QUANTITIES = {
    "TAVG": temperature("mean temperature", "mean", per=100),
    "TMAX": temperature("mean daily maximum temperature", "mean", per=100),
    "TMIN": temperature("mean daily minimum temperature", "mean", per=100),
    "PRCP": precipitation(per=10),
}
# In the adjusted files, this quality flag only says which method of adjustment was used.
_HARMLESS = "A"
_COLUMNS = [
    "station",
    "name",
    "lat",
    "lon",
    "elevation",
    "month",
    "PRCP",
    "PRCP_flag",
    "quality",
    "source",
    "source_index",
]
_TRACE = -1


def _read(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    records = FixedWidthLines(text, 19, 12)
    years = records.integers(12, 15)
    records.refuse(years < 1000, "its year is none")
    januaries = (12 * (years - 1970)).astype("M8[M]")
    stations = records.words(1, 11)
    elements = records.words(16, 19)
    values = records.values
    failed = records.failed(_HARMLESS)
    del records
    reports = element_reports(stations, elements, januaries, values, failed, options, notes)
    return described(reports, _QUANTITIES, options, "MS")


def _read_precipitation(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    if text.count(b",") > (len(_COLUMNS) - 1) * len(text.strip().split(b"\n")):  # a name has a comma
        text = re.sub(rb'(?m)^(.{12})([^"].{39}),', lambda line: line[1] + line[2].replace(b",", b" ") + b",", text)
    layout = ReadOptions(names=_COLUMNS, delimiter=",", decimal=".", time="month", time_format="%Y%m", missing=[-9999])
    table = parse_table(text, layout, Notes())
    failed = table.cells["quality"].notna().to_numpy()
    table = replace(table, cells=table.cells.drop(columns=["quality", "source", "source_index"]))
    reports = table_reports(table, layout, Notes())
    tenths = reports.rows["PRCP"].to_numpy()
    notes.count(TRACES, (tenths == _TRACE).sum(), "in 'PRCP'")
    reports.rows["PRCP"] = without_failed("PRCP", np.where(tenths == _TRACE, 0, tenths), failed, options, notes)
    notes.add("Where PRCP_flag is A to E, the total lacks one to five days.")
    return described(reports, _QUANTITIES, options, "MS")


PRECIPITATION = Archive(
    "GHCN-Monthly precipitation",
    re.compile(rb"\A\s*\S{11},.{40,42}(?:, *-?[\d.]+){3},\d{6}, *-?\d+,.?,.?,.?,"),
    _read_precipitation,
)
RECORDS = Archive("GHCN-Monthly", re.compile(rb"\A\s*\S{11}\d{4}[A-Z]{4}(?:[- \d]{4}\d...){3}"), _read)
