"""Times such as 1950.0417, which is the middle of January 1950."""

import numpy as np
import pandas as pd

from geosph.conventions.time_axis import DAY
from geosph.core.sphere import Array

# The `time_format` that asks for them.
DECIMAL_YEAR = "decimal_year"
_YEAR = 365.25 * DAY


def are_decimal_years(words: pd.Series) -> bool:
    """Not if all could be a year and a month, as 2020.5 and 2020.11 could."""
    if words.empty or str(words.iloc[0])[4:5] not in (".", ",", ""):
        return False
    if (is_year := words.str.fullmatch(r"(?:1[5-9]|2[0-2])\d\d(?:[.,]\d+)?")).mean() <= 0.5:
        return False
    words = words[is_year]
    is_whole = words.str.fullmatch(r"\d{4}(?:[.,]0+)?").all()
    return not (is_whole or words.str.fullmatch(r"\d{4}[.,](?:0?[1-9]|1[0-2])").all())


def from_decimal_years(years: Array, decimals: int) -> Array:
    """If all lie at the start or the middle of a month, a day or an hour, as far as their digits tell, they go there.

    A month has the date of its first day.
    """
    known = np.isfinite(years)
    whole = np.floor(years[known]).astype(int)
    fraction = years[known] - whole
    rounding = 0.6 * 10.0**-decimals
    starts = (whole - 1970).astype("M8[Y]")
    times = np.full(len(years), "NaT", "M8[s]")
    for phase in (0, 0.5):
        months = np.round(12 * fraction - phase)
        # Months of their true lengths lie up to two and a half days from even twelfths.
        is_near = abs(fraction - (months + phase) / 12) < rounding + 0.007
        if is_near.all() and len(np.unique(12 * whole + months)) == len(np.unique(years[known])):
            times[known] = starts.astype("M8[M]") + months.astype(int)
            return times
    seconds = fraction * ((starts + 1).astype("M8[s]") - starts.astype("M8[s]")).astype(float)
    for step, phase in ((DAY, 0.0), (DAY, 0.5), (3600, 0.0), (1800, 0.0), (60, 0.0), (1, 0.0)):
        rounded = step * (np.round(seconds / step - phase) + phase)
        if (abs(rounded - seconds) <= max(rounding * _YEAR, 1)).all():
            break
    times[known] = starts.astype("M8[s]") + rounded.astype("m8[s]")
    return times
