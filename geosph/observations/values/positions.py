"""Latitudes and longitudes as people write them, and which of them can be used."""

import re

import numpy as np
import pandas as pd

from geosph.conventions.decoding import plausible_heights
from geosph.core.sphere import Array, wrap_longitude
from geosph.errors import GeosphError, counted, listing
from geosph.observations.notes import Notes
from geosph.observations.values.markers import find_markers, is_usual_marker
from geosph.observations.values.numbers import plain_number
from geosph.observations.values.rows import at_cell, factorized
from geosph.units import in_degrees

_PART = r"(\d+(?:\.\d*)?)"
_ANGLE = re.compile(
    rf"([NSEW]?)\s*([-+]?)(\d+(?:\.\d*)?|\.\d+)(?:[°ºD:\s-]+{_PART}(?:['′’M:\s-]+{_PART})?)?[°º'′’\"″”\s]*([NSEW]?)"
)
# Degrees and minutes, and perhaps seconds, that run together before the hemisphere: 414630N, 4916.45N.
_PACKED = re.compile(r"(\d{2,3})(\d\d)(\d\d(?:\.\d+)?)\s*([NSEW])|(\d{2,3})(\d\d(?:\.\d+)?)\s*([NSEW])")
_IMPOSSIBLE = "Elevations that no station on land can have were read as missing: {}."


def _angle(cell: object, hemispheres: str, column: pd.Series) -> float:
    if isinstance(cell, int | float | np.number):
        return float(cell)
    text = plain_number(str(cell).replace("º", "°").replace("″", '"')).upper().replace("−", "-").replace(",", ".")
    if packed := _PACKED.fullmatch(text):
        *parts, hemisphere = filter(None, packed.groups())
        text = ":".join(parts) + hemisphere
    if not (match := _ANGLE.fullmatch(text)):
        return float(text) if re.fullmatch(r"[-+]?\d(?:\.\d*)?E[-+]?\d+", text) else np.nan
    before, sign, degrees, minutes, seconds, after = match.groups()
    letter = before or after
    if letter not in hemispheres:
        raise at_cell(
            column,
            cell,
            f"Column {column.name!r} holds {cell!r}, so latitude and longitude look swapped. Exchange their names, or "
            "say which is which with lat= and lon= (--lat, --lon).",
        )
    if float(minutes or 0) > 60 or float(seconds or 0) > 60 or (sign == "-" and letter in ("N", "E")):
        return np.nan
    size = float(degrees) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
    return -size if sign == "-" or letter in ("S", "W") else size


def parse_degrees(column: pd.Series, hemispheres: str, units: str | None = None) -> Array:
    """Degrees north or east from 5.63, 5.63N, 48°09'S or 30-24-07N. `hemispheres` is 'NS' or 'EW'."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
    else:
        codes, cells = factorized(column)
        values = np.array([*(_angle(cell, hemispheres, column) for cell in cells), np.nan])[codes]
    return in_degrees(values, units, column.name)


def usable_positions(lat: Array, lon: Array, names: tuple[str, str]) -> Array:
    """Where a position is in range. Refuses a pair of columns that is evidently swapped."""
    usable = (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
    beyond = (np.abs(lat) > 90) & (np.abs(lat) <= 360) & ~np.isin(lat.round(3), (-99, -99.9, -99.99, 99.9, 99.99))
    if beyond.sum() > max(1, 0.05 * usable.sum()) * usable.any() and not (np.abs(lon[usable | beyond]) > 90).any():
        raise GeosphError(
            f"The latitude {names[0]!r} reaches {lat[beyond][0]:g} while the longitude {names[1]!r} stays within "
            f"±90, so the two look swapped. If they are, pass lat={names[1]!r}, lon={names[0]!r} (--lat, --lon)."
        )
    return usable


def report_unplaced(dropped: int, total: int, who: Array, notes: Notes) -> None:
    """Warn of reports that have no usable position, or refuse if they are most."""
    if not dropped:
        return
    examples = f" ({listing(pd.unique(who), 3)})" if len(who) else ""
    if 2 * dropped > total:
        raise GeosphError(
            f"{dropped:,} of {counted(total, 'report')} have no usable position{examples}: it is missing, or outside "
            "latitude -90..90 or longitude -360..360. Check that positions are in degrees, name their columns with "
            "lat= and lon=, name their projection with crs=, or give a table with matching ids as stations=."
        )
    tell = notes.remark if 100 * dropped < total else notes.warn  # every large bulletin has a few
    tell(f"Dropped {dropped:,} of {counted(total, 'report')} with no usable position{examples}.")


def tidy_longitude(lon: Array) -> Array:
    """In -180..180, such that 351.33 and -8.67 become the same number."""
    beyond = np.abs(lon) > 180
    return np.where(beyond, wrap_longitude(lon).round(10), lon) if beyond.any() else lon


def tidy_elevation(metres: Array, notes: Notes | None = None) -> Array:
    """With impossible heights and markers such as -99.9 as NaN. The notes hear of those that are no usual marker."""
    possible = plausible_heights(metres)
    for height in np.unique(metres[np.isnan(possible) & np.isfinite(metres)]) if notes else ():
        if notes and not is_usual_marker(height):
            notes.count(_IMPOSSIBLE, (metres == height).sum(), f"× {height:g} m")
    markers = [marker for marker in find_markers(possible) if marker < 0 and marker != -99 and is_usual_marker(marker)]
    return np.where(np.isin(possible, markers), np.nan, possible)
