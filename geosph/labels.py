"""Words for slices and quantities, shared by messages, titles and files."""

import calendar
import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np


def value_label(value: Any) -> str:
    """A coordinate value, with a date's empty clock left off."""
    if isinstance(value, np.datetime64):
        text = np.datetime_as_string(value, unit="s")
    elif isinstance(value, np.timedelta64 | datetime.timedelta):
        seconds = float(value / np.timedelta64(1, "s")) if isinstance(value, np.timedelta64) else value.total_seconds()
        return f"{seconds / 3600:g} h" if seconds % 900 == 0 else f"{seconds:g} s"
    elif isinstance(value, tuple):  # of a stacked dimension
        return " ".join(map(value_label, value))
    elif hasattr(value, "isoformat"):
        text = value.isoformat()
    else:
        return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
    return text.replace("T", " ").removesuffix(" 00:00:00").removesuffix(":00")


def slice_label(coords: Mapping[Any, Any]) -> str:
    """'2020-07-01, level 500' for one value of each slice dimension."""
    return ", ".join(
        value_label(value)
        if dim == "time" and not isinstance(value, int | float | np.number)
        else f"{dim} {value_label(value)}"
        for dim, value in coords.items()
    )


def period_label(period: str, year: int, month: int, day: int) -> str:
    """'July 1990', 'DJF 2010/11', '2001 to 2010'. `period` is "month", "year" or "3 months", perhaps "of the year".

    A period of several months starts on its date, unless that is the end of a month, or they are "to here".
    """
    is_dated = not period.endswith(" of the year")
    period = period.removesuffix(" of the year")
    ends_here = period.endswith(" to here") or day >= 28
    period = period.removesuffix(" to here")
    if period == "year":
        return str(year) if is_dated else ""
    if not (match := re.fullmatch(r"(?:(\d+) )?months?", period)):
        return ""
    count = int(match[1] or 1)
    start = 12 * year + month - 1 - (count - 1) * ends_here
    first_year, first = divmod(start, 12)
    last_year, last = divmod(start + count - 1, 12)
    if count <= 6:
        initials = "".join(calendar.month_name[(first + i) % 12 + 1][0] for i in range(count))
        years = f"{first_year}" if first_year == last_year else f"{first_year}/{last_year % 100:02}"
        return f"{calendar.month_name[month] if count == 1 else initials} {years * is_dated}".strip()
    if not is_dated:
        return f"{calendar.month_name[first + 1]} to {calendar.month_name[last + 1]}"
    if (first, last) == (0, 11):
        return f"{first_year}" if count == 12 else f"{first_year} to {last_year}"
    return f"{calendar.month_abbr[first + 1]} {first_year} to {calendar.month_abbr[last + 1]} {last_year}"
