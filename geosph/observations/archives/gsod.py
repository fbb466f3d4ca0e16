"""NOAA's Global Surface Summary of the Day, as CSV. It keeps its own imperial units unless they are converted."""

import re

import numpy as np

from geosph.observations.archives.archive import (
    Archive,
    StoredQuantity,
    described,
    gust,
    precipitation,
    pressure,
    snow_depth,
    temperature,
    wind_speed,
)
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.reading import table_reports

_QUANTITIES = {
    "TEMP": temperature("mean temperature", "mean", "degF", missing=(9999.9,)),
    "DEWP": temperature("mean dew point", "mean", "degF", missing=(9999.9,)),
    "MAX": temperature("maximum temperature", "maximum", "degF", missing=(9999.9,)),
    "MIN": temperature("minimum temperature", "minimum", "degF", missing=(9999.9,)),
    "SLP": pressure(sea_level=True, method="mean", missing=(9999.9,)),
    "STP": pressure(sea_level=False, method="mean", missing=(9999.9,)),
    "VISIB": StoredQuantity("mean visibility", "mile", "visibility_in_air", "mean", missing=(999.9,)),
    "WDSP": wind_speed("mean", "knot", missing=(999.9,)),
    "MXSPD": wind_speed("maximum", "knot", missing=(999.9, 999)),
    "GUST": gust("knot", missing=(999.9,)),
    "PRCP": precipitation("inch", missing=(99.99,)),
    "SNDP": snow_depth("inch", missing=(999.9,)),
}


def _read(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    reports = table_reports(parse_table(text, options, notes), options, notes)
    rows = reports.rows
    if "STP" in rows and rows["STP"].dtype.kind == "f":
        # The column is a digit too narrow: 1007.8 stands as 007.8, and 999.9 is missing if it is a mean of no reports.
        unobserved = (rows["STP"] == 999.9) & (rows.get("STP_ATTRIBUTES", 0) == 0)
        rows["STP"] = np.where(unobserved, np.nan, rows["STP"] + 1000 * (rows["STP"] < 100))
    if "PRCP_ATTRIBUTES" in rows and rows["PRCP_ATTRIBUTES"].isin(["H", "I"]).any():
        notes.add("Where PRCP_ATTRIBUTES is H or I, PRCP is 0 for want of a report, and it may have rained.")
    return described(reports, _QUANTITIES, options, "1D")


TABLE = Archive(
    "GSOD",
    re.compile(rb'\A(?P<header>"?STATION"?,(?=.*\bTEMP\b)(?=.*\b(?:FRSHTT|MXSPD|TEMP_ATTRIBUTES)\b).*\n)'),
    _read,
)
