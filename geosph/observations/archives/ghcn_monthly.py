"""GHCN-Monthly, versions 3 and 4: a line for each station, year and element, in hundredths of a degree."""

import re

from geosph.observations.archives.archive import Archive, described, precipitation, temperature
from geosph.observations.archives.records import FixedWidthLines, element_reports
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports

_QUANTITIES = {
    "TAVG": temperature("mean temperature", "mean", per=100),
    "TMAX": temperature("mean daily maximum temperature", "mean", per=100),
    "TMIN": temperature("mean daily minimum temperature", "mean", per=100),
    "PRCP": precipitation(per=10),
}
# In the adjusted files, this quality flag only says which method of adjustment was used.
_HARMLESS = "A"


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


RECORDS = Archive("GHCN-Monthly", re.compile(rb"\A\s*\S{11}\d{4}[A-Z]{4}(?:[- \d]{4}\d...){3}"), _read)
