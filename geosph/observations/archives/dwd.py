"""The files of DWD's Climate Data Center, and its lists of stations."""

import re
from dataclasses import replace

import numpy as np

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
from geosph.observations.reports.record import Reports
from geosph.observations.tables.parsing import parse_table
from geosph.observations.tables.reading import table_reports

_KINDS = {
    "TMK MO_TT JA_TT": temperature("mean temperature", "mean"),
    "TXK": temperature("maximum temperature", "maximum"),
    "TNK": temperature("minimum temperature", "minimum"),
    "TT_TU TT_10 TT": temperature("air temperature"),
    "TD TD_10": temperature("dew point"),
    "TGK": StoredQuantity("minimum temperature at 5 cm", "degC", method="minimum"),
    "MO_TX JA_TX": temperature("mean daily maximum temperature", "mean"),
    "MO_TN JA_TN": temperature("mean daily minimum temperature", "mean"),
    "RSK RS MO_RR JA_RR": precipitation(),
    "R1": precipitation(seconds=3600),
    "RWS_10": precipitation(seconds=600),
    "RWS_DAU_10": StoredQuantity("duration of precipitation", "min", method="sum", seconds=600),
    "SD_SO SD_LBERG": StoredQuantity("sunshine", "min", "duration_of_sunshine", "sum", seconds=3600),
    "SD_10": StoredQuantity("sunshine", "h", "duration_of_sunshine", "sum", seconds=600),
    "FG_LBERG": StoredQuantity("global radiation", "J cm-2", method="sum", seconds=3600),
    "FD_LBERG": StoredQuantity("diffuse radiation", "J cm-2", method="sum", seconds=3600),
    "GS_10": StoredQuantity("global radiation", "J cm-2", method="sum", seconds=600),
    "DS_10": StoredQuantity("diffuse radiation", "J cm-2", method="sum", seconds=600),
    # -1 is a sky that cannot be seen.
    "V_N NM V_S1_NS V_S2_NS V_S3_NS V_S4_NS": cloud_cover(missing=(-1,)),
    "RSKF RSF WRTR": codes("form of precipitation"),
    "RS_IND RWS_IND_10": codes("whether precipitation fell"),
    "WW": codes("present weather"),
    "V_S1_CS V_S2_CS V_S3_CS V_S4_CS": codes("genus of cloud"),
    "FM F FF_10": wind_speed("mean"),
    "FX": gust(),
    "D DD_10": DIRECTION,
    "UPM RF_TU RF_10": HUMIDITY,
    "PM P0 PP_10": pressure(sea_level=False),
    "P": pressure(sea_level=True),
    "VPM": StoredQuantity("vapour pressure", "hPa", "water_vapor_partial_pressure_in_air", "mean"),
    "SDK": StoredQuantity("sunshine", "h", "duration_of_sunshine", "sum"),
    "SHK_TAG SH_TAG": snow_depth("cm"),
}
_QUANTITIES = {name: quantity for names, quantity in _KINDS.items() for name in names.split()}
_MISSING = -999
# Before then, values for ten minutes or less are stamped in Central European Time.
_UTC_SINCE = np.datetime64("2000-01-01")
_LINE = (
    rf"\s*0*(?P<station>\d+) +\d{{8}} +\d{{8}} +(?P<elevation>{NUMBER}) +(?P<lat>{NUMBER}) +(?P<lon>{NUMBER})"
    r" *(?P<name>\S+(?: \S+)*)?"
)


def _read(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    table = parse_table(text, options, notes)
    time = next(name for name in ("MESS_DATUM_BEGINN", "MESS_DATUM", None) if name is None or name in table.cells)
    options = replace(
        options, time=time if options.time is None else options.time, missing=[_MISSING, *(options.missing or ())]
    )
    stamp = str(table.cells[time].iloc[0]).strip() if time else ""
    if re.fullmatch(r"\d{10}:\d\d", stamp) and not options.time_format:
        options = replace(options, time_format="%Y%m%d%H:%M")
    reports = table_reports(table, options, notes)
    if re.fullmatch(r"\d{12}", stamp) and options.time == time and (early := reports.rows["time"] < _UTC_SINCE).any():
        reports.rows["time"] = reports.rows["time"].mask(early, reports.rows["time"] - np.timedelta64(1, "h"))
        notes.add("Times before 2000 were moved from Central European Time to UTC.")
    # A day's rain runs from one morning to the next, so only months and years have one period for all.
    period = next(
        (freq for stem, freq in (("MO_", "MS"), ("JA_", "YS")) if any(n.startswith(stem) for n in table.cells)), ""
    )
    return described(reports, _QUANTITIES, options, period)


def _read_list(text: bytes, options: ReadOptions, notes: Notes) -> Reports:
    """The data files write the ids without their leading zeros, and so does this."""
    return listed_stations(text.decode().split("\n")[2:], 3, _LINE, "Stationsname")


TABLE = Archive("DWD's station data", re.compile(rb"\A(?P<header> *STATIONS_ID; *MESS_DATUM.*\n)"), _read)
LIST = Archive(
    "DWD's list of stations", re.compile(rb"\AStations_id +von_datum +bis_datum +Stationshoehe .*\n-"), _read_list, True
)
