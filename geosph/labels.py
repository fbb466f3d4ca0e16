"""Words for slices and quantities, shared by messages, titles and files."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def value_label(value: Any) -> str:
    """A coordinate value, with a date's empty clock left off."""
    if isinstance(value, np.datetime64):
        text = np.datetime_as_string(value, unit="s")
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
