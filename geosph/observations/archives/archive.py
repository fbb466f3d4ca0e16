"""What an archive has to provide, and what all of them do with their quantities and flags."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.binning import Binning
from geosph.observations.reports.record import CODES, Reports, is_text
from geosph.observations.reports.totals import ENDING
from geosph.observations.tables.flags import FAILED
from geosph.observations.values.markers import given_markers, without
from geosph.units import conversion

# What convert=True makes of the units that archives publish in.
_METRIC = {"degF": "degC", "knot": "m s-1", "inch": "mm", "mile": "km"}


@dataclass(frozen=True)
class Archive:
    """`signature` is searched for in a file's first lines. Its group `header`, if any, ends where the rows start."""

    name: str
    signature: re.Pattern[bytes]
    read: Callable[[bytes, ReadOptions, Notes], Reports]
    lists_stations: bool = False
    # A part of the signature that is quick to look for.
    word: bytes = b""

    def matches(self, start: bytes) -> bool:
        if self.signature.pattern.startswith(rb"\A"):
            return bool(self.signature.match(start))
        return self.word in start and bool(self.signature.search(start))

    def rows_start(self, text: bytes) -> int:
        match = self.signature.search(text[: 2**15])
        return max(0, match.end("header")) if match and "header" in self.signature.groupindex else 0


class StoredQuantity(NamedTuple):
    """The stored numbers over `per` are in `units`. `method` is what was done over the report's period.

    A value is of so many `seconds` before its time, if its archive says that.
    """

    long_name: str
    units: str
    standard_name: str = ""
    method: str = ""
    per: int = 1
    missing: tuple[float, ...] = ()
    seconds: int = 0
    holds_codes: bool = False


def temperature(long_name: str, method: str = "", units: str = "degC", **more: Any) -> StoredQuantity:
    name = "dew_point_temperature" if "dew" in long_name else "air_temperature"
    return StoredQuantity(long_name, units, name, method, **more)


def precipitation(units: str = "mm", **more: Any) -> StoredQuantity:
    return StoredQuantity("precipitation", units, "lwe_thickness_of_precipitation_amount", "sum", **more)


def pressure(*, sea_level: bool, units: str = "hPa", **more: Any) -> StoredQuantity:
    if sea_level:
        return StoredQuantity("sea-level pressure", units, "air_pressure_at_mean_sea_level", **more)
    return StoredQuantity("station pressure", units, "surface_air_pressure", **more)


def wind_speed(method: str = "", units: str = "m s-1", **more: Any) -> StoredQuantity:
    return StoredQuantity("wind speed", units, "wind_speed", method, **more)


def gust(units: str = "m s-1", **more: Any) -> StoredQuantity:
    return StoredQuantity("highest gust", units, "wind_speed_of_gust", "maximum", **more)


def snow_depth(units: str, **more: Any) -> StoredQuantity:
    return StoredQuantity("snow depth", units, "surface_snow_thickness", **more)


def codes(long_name: str) -> StoredQuantity:
    return StoredQuantity(long_name, "", holds_codes=True)


def cloud_cover(**more: Any) -> StoredQuantity:
    return StoredQuantity("cloud cover in eighths", "0.125", **more)


# 990 is a variable wind.
DIRECTION = StoredQuantity("wind direction", "degree", "wind_from_direction", missing=(990, 999))
HUMIDITY = StoredQuantity("relative humidity", "%", "relative_humidity")


def without_failed(name: str, values: Array, failed: Array, options: ReadOptions, notes: Notes) -> Array:
    if options.keep_flagged:
        return values
    notes.count(FAILED, (failed & ~np.isnan(values)).sum(), f"of {name!r}")
    return np.where(failed, np.nan, values)


def described(
    reports: Reports, quantities: Mapping[str, StoredQuantity], options: ReadOptions, period: str = ""
) -> Reports:
    """With these variables in their units and under their standard names. `period` is the freq of each report."""
    columns = dict(reports.rows.items())
    for name, quantity in quantities.items():
        if name not in columns or is_text(columns[name]):
            continue
        values = columns[name].to_numpy()
        units = options.units.get(name, quantity.units)
        values = without(values, [*quantity.missing, *given_markers(options.missing, values.dtype)])
        values = values / quantity.per if quantity.per != 1 else values
        if options.convert and (metric := _METRIC.get(units, units.removeprefix("0.1 "))) != units:
            factor, shift = conversion(units, metric, name)
            values = (values * factor + shift).round(8)
            units = metric
        attrs: dict[str, Any] = {
            "long_name": quantity.long_name,
            "units": units,
            "standard_name": quantity.standard_name,
        }
        attrs |= {ENDING: quantity.seconds, CODES: quantity.holds_codes}
        attrs["cell_methods"] = f"time: {quantity.method}" if quantity.method and period else ""
        columns[name] = values
        reports.attrs[name] = {key: text for key, text in attrs.items() if text}
    reports.rows = pd.DataFrame(columns, reports.rows.index, copy=False)
    if period and "time" in columns and columns["time"].dtype.kind == "M":
        times = columns["time"].dropna().unique().to_numpy()
        reports.periods = pd.DataFrame(Binning(period).bounds(times), times)
    return reports
