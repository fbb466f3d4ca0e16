"""The clock that times are written in, and the way from it to UTC."""

import re

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError

LOCAL = "local"
SOLAR = "solar"
# Hours ahead of UTC, for the abbreviations that have one meaning.
_HOURS = {
    "UTC UT GMT WET": 0,
    "CET MEZ": 1,
    "CEST MESZ EET SAST": 2,
    "EEST MSK": 3,
    "AWST HKT SGT": 8,
    "JST KST": 9,
    "ACST": 9.5,
    "AEST": 10,
    "NZST": 12,
    "EDT": -4,
    "EST": -5,
    "MDT": -6,
    "MST PDT": -7,
    "PST": -8,
    "AKST": -9,
    "HST": -10,
}
_ZONES = {name: hours for names, hours in _HOURS.items() for name in names.split()}
# These depend on the place: CST is in America and in China.
_LOCAL_WORDS = r"lst|ldt|lt|ltc|cst|cdt|ist|bst|ast|moz|woz|lo[ck]al\w*|ortszeit|normaltid|civil"
_OFFSET = r"([-+])(\d\d?)(?::?([0-5]\d)|(\.\d+))?"


def _as_offset(hours: float) -> str:
    minutes = round(60 * abs(hours))
    return f"{'-' if hours < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"


def _hours(match: re.Match[str]) -> float:
    return int(f"{match[1]}1") * (int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0))


def clock_named_in(text: str) -> str | None:
    """An offset or a zone, LOCAL if that depends on the place, or None: '+01:00' for 'Time (CET)'."""
    if match := re.search(rf"(?:UTC|GMT) ?{_OFFSET}", text.upper().replace("−", "-")):
        return _as_offset(_hours(match))
    if match := re.search(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/[\w/-]+", text):
        return match[0]
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    if known := [word for word in words if word.upper() in _ZONES]:
        return _as_offset(_ZONES[known[0].upper()])
    return LOCAL if any(re.fullmatch(_LOCAL_WORDS, word.casefold()) for word in words) else None


def clock_stated_as(text: str) -> str | None:
    """The same for text that is known to give a zone, where a bare number is its hours."""
    match = re.fullmatch(_OFFSET, text if text.startswith(("-", "+")) else f"+{text}")
    return _as_offset(_hours(match)) if match else clock_named_in(text)


def with_offset_for_zone(time: str) -> str:
    """'12:00+01:00' for '12:00 CET'."""
    start, _, zone = time.rpartition(" ")
    return start + _as_offset(_ZONES[zone]) if _ZONES.get(zone) else time


def solar_offsets(lon: Array) -> Array:
    """The seconds by which the nautical time zone of each longitude is ahead of UTC. 180° counts as east."""
    return 3600 * np.round((180 - (180 - lon) % 360) / 15)


def zone_offsets(
    times: Array, zone: str, keyword: str = "timezone", *, are_local: bool = False, in_summer: bool = False
) -> Array:
    """The seconds by which a zone is ahead of UTC, at times that are in UTC or, if they `are_local`, in that zone.

    A local time that comes twice as the clocks change is taken for standard time, unless it is `in_summer`.
    """
    if match := re.fullmatch(f"(?:UTC|GMT)?{_OFFSET}", zone.strip()):
        return np.full(len(times), 3600.0 * _hours(match))
    try:
        index = pd.DatetimeIndex(times)
        if not are_local:
            return (index.tz_localize("UTC").tz_convert(zone).tz_localize(None) - index).total_seconds().to_numpy()
        zoned = index.tz_localize(zone, ambiguous=np.full(len(index), in_summer), nonexistent=pd.Timedelta(hours=1))
        return (index - zoned.tz_convert(None)).total_seconds().to_numpy()
    except (KeyError, TypeError, ValueError, OSError):
        own = "'local' for the times' own offsets, " * (not are_local)
        raise GeosphError(
            f"{keyword}={zone!r} cannot be applied. Give a zone such as 'Europe/Berlin' (real calendars only), an "
            f"offset such as '+09:00', {own}or 'solar'."
        ) from None
