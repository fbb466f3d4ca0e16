"""Columns that refine a date: as the user lists them, or because they count as months, days, hours or minutes do."""

import re

import numpy as np
import pandas as pd

from geosph.conventions.names import rank
from geosph.conventions.time_axis import standard
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.observations.reports.elements import row_keys
from geosph.observations.values.numbers import parse_numbers
from geosph.observations.values.rows import at_row, factorized
from geosph.observations.values.times import MONTHS, time_of_day

# What can follow each part.
NEXT = {
    "year": ("month", "day_of_year"),
    "month": ("day",),
    "day": ("hour",),
    "day_of_year": ("hour",),
    "hour": ("minute",),
    "minute": ("second",),
    "second": (),
}
_SECONDS = {"day": 86400, "day_of_year": 86400, "hour": 3600, "minute": 60, "second": 1}
_LAST = {"month": 12, "day": 31, "day_of_year": 366, "minute": 59, "second": 60}
# A column is a part if the rows of one station and date hold at least this share of its values.
_COMPLETE = 0.8


def part_values(column: pd.Series) -> Array | None:
    if not pd.api.types.is_numeric_dtype(column):
        codes, cells = factorized(column)
        cells = np.array([*(MONTHS.get(str(cell).strip().casefold(), cell) for cell in cells), None], object)
        column = pd.Series(cells[codes], column.index, name=column.name, dtype=object)
    return parse_numbers(column, given_mark=".")[0]


def finest_part(column: pd.Series, times: Array) -> str:
    """Of a column that holds these dates or times."""
    known = times[~np.isnat(times)]
    for part, unit in (("second", "m"), ("minute", "h"), ("hour", "D")):
        if (known != known.astype(f"M8[{unit}]")).any():
            return part
    if (known != known.astype("M8[M]")).any() or not len(known):
        return "day"
    written = str(column.dropna().iloc[0]).removesuffix(".0")
    if len(numbers := re.findall(r"\d+|[A-Za-z]{3,}", written)) > 1:
        return "month" if len(numbers) == 2 else "day"
    return {4: "year", 6: "month"}.get(len(written), "day")


def refined(times: Array, column: pd.Series, part: str) -> Array:
    """With this column as that part."""
    if part == "hour":
        if (offsets := time_of_day(column)) is None:
            raise GeosphError(f"Column {column.name!r} holds no hours. List the parts of the time from the year on.")
        return standard(times + offsets)
    if (values := part_values(column)) is None:
        raise GeosphError(f"Column {column.name!r} holds no {part}s. List the parts of the time from the year on.")
    known = ~np.isnan(values) & ~np.isnat(times)
    first = int(part not in ("minute", "second"))
    steps = np.where(known, np.clip(values, -1, 999) - first, 0).astype(int)
    if part == "month":
        result = (times.astype("M8[M]") + steps).astype("M8[s]")
    else:
        result = times.astype("M8[s]") + _SECONDS[part] * steps
    whole = {"day": "M8[M]", "day_of_year": "M8[Y]"}.get(part)
    wrong = (values < first) | (values > _LAST[part]) | (values % 1 != 0)
    if (wrong := known & (wrong | (result.astype(whole) != times.astype(whole) if whole else False))).any():
        raise at_row(column, wrong, f"{values[wrong][0]:g} in {column.name!r} is no {part} of its date. Correct it.")
    return standard(np.where(known, result, np.datetime64("NaT", "s")))


def _goes_round(distinct: pd.Series, part: str) -> bool:
    """Whether these values go through the whole cycle of the part, in even steps."""
    if part == "hour":
        offsets = time_of_day(distinct)
        values = None if offsets is None else offsets.astype(float)
        cycle = 86400
    else:
        values = part_values(distinct)
        cycle = 60
    if values is None or len(values) < 4 or len(steps := np.unique(np.diff(np.sort(values)))) != 1:
        return False
    if part in ("hour", "minute", "second"):
        return bool(steps[0] * len(values) == cycle and 0 <= values.min() <= steps[0])
    lengths = {"month": (12,), "day": (28, 29, 30, 31), "day_of_year": (365, 366)}[part]
    return bool(steps[0] == 1 and values.min() == 1 and len(values) in lengths)


def further_part(cells: pd.DataFrame, names: list[str], keys: Array, finest: str) -> tuple[str, str] | None:
    """The column among `names` that tells apart the rows with the same `keys` as the next part does, and that part."""
    groups = keys.max() + 1
    for name in (name for name in names if rank(name, "level") is None and rank(name, "element") is None):
        distinct = pd.Series(cells[name].dropna().unique(), name=name)
        for part in NEXT[finest] if 1 < len(distinct) <= 1440 else ():
            is_named = rank(name, part) == 0
            if not (is_named or _goes_round(distinct, part)):
                continue
            apart = row_keys(pd.DataFrame({"key": keys, "part": cells[name].array}), ["key", "part"]).max() + 1
            if apart >= _COMPLETE * len(distinct) * groups or (apart == len(cells) and apart >= 2 * groups):
                return name, part
    return None
