"""Words for slices and quantities, shared by messages, titles and files."""

import datetime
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
