"""Times as people write them, to UTC."""

import calendar
import re
from collections.abc import Mapping

import cftime
import numpy as np
import pandas as pd

from geosph.conventions.time_axis import decode_offsets, standard
from geosph.core.sphere import Array
from geosph.errors import GeosphError, option
from geosph.observations.options import ReadOptions
from geosph.observations.values.clocks import with_offset_for_zone
from geosph.observations.values.decimal_years import DECIMAL_YEAR, are_decimal_years, from_decimal_years
from geosph.observations.values.numbers import MISSING_WORDS, parse_numbers
from geosph.observations.values.rows import at_cell, at_row, factorized

MONTHS = {
    name.casefold(): i for names in (calendar.month_name, calendar.month_abbr) for i, name in enumerate(names) if i
}
MONTHS["sept"] = 9
_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_EARLY_YEAR = r"(?<!\d)(1[0-6]\d\d)"
_DAYS_IN_400_YEARS = 146_097
_YEAR_LAST = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4})(?!\d)(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[./ -](\d{1,2})(?:[./ -](\d{1,2}))?(?!\d)(.*)")
_OFFSET = re.compile(r"(?::\d\d|T\d{2,6})(?:\.\d+)?\s*(?:[AP]M)?\s*(?:UTC|GMT)?\s*([-+])(\d\d):?(\d\d)?$")
_CLOCK = re.compile(
    r"[T\s,_]*(\d{1,2})(?::?(\d\d)(?::?(\d\d(?:\.\d+)?))?)?\s*([AP]M)?\s*(?:Z|UTC|GMT)?\s*([-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)


def _day_comes_first(words: list[str], name: object, options: ReadOptions) -> bool:
    if options.dayfirst is not None:
        return options.dayfirst
    pairs = [(int(match[1]), int(match[2]), word) for word in words if (match := _YEAR_LAST.fullmatch(word))]
    first = any(a > 12 for a, _, _ in pairs)
    second = any(b > 12 for _, b, _ in pairs)
    doubtful = [word for a, b, word in pairs if a != b]
    if first == second and doubtful:
        cause = "it has both orders" if first else f"{doubtful[0]!r} could be either"
        raise GeosphError(
            f"Day and month cannot be told apart in {name!r}: {cause}. Pass dayfirst=True (--dayfirst) or "
            "dayfirst=False (--monthfirst)."
        )
    return first


def _to_iso(word: str, dayfirst: bool) -> str:
    """An ISO 8601 spelling, or '' where the word is no time."""
    word = with_offset_for_zone(word)
    if match := re.search(r"[A-Za-z]{3,}", word):
        month = MONTHS.get(match[0].casefold())
        rest = f"{word[: match.start()]} {word[match.end() :]}"
        if month and (parts := re.fullmatch(r"[\s.-]*(\d{1,2})?[\s,./-]*(\d{4})[\s./-]*?((?:[\sT,].*)?)", rest)):
            word = f"{parts[2]}-{month}-{parts[1] or 1}{parts[3].rstrip()}"
    if match := _YEAR_LAST.fullmatch(word):
        day, month_text = (match[1], match[2]) if dayfirst else (match[2], match[1])
        word = f"{match[3]}-{month_text}-{day}{match[4]}"
    elif match := re.fullmatch(r"(\d{1,2})[./-](\d{4})", word):
        word = f"{match[2]}-{match[1]}"
    elif match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)([T _].*)", word):
        word = f"{match[1]}-{match[2]}-{match[3]}{match[4]}"
    # 2020.5 may be May, or the middle of the year.
    if re.fullmatch(r"\d{4}\.\d+", word) or not (match := _YEAR_FIRST.fullmatch(word)):
        return ""
    date = f"{match[1]}-{int(match[2]):02}-{int(match[3] or 1):02}"
    if not match[4].strip(" ZUTC"):
        return date
    if not (clock := _CLOCK.fullmatch(match[4])):
        return ""
    hour = int(clock[1]) % 12 + 12 * (clock[4].upper() == "PM") if clock[4] else int(clock[1])
    if hour == 24 and not pd.isna(day_start := pd.to_datetime(date, errors="coerce")):
        date = f"{day_start + pd.Timedelta(days=1):%Y-%m-%d}"
        hour = 0
    return f"{date}T{hour:02}:{clock[2] or '00'}:{clock[3] or '00'}{clock[5] or ''}"


def _to_utc(words: pd.Series, pattern: str) -> pd.Series:
    """NaT for what is no time. pandas 2 reads no year before 1678, but the calendar repeats every 400 years."""
    times = pd.to_datetime(words, format=pattern, errors="coerce", utc=True)
    years = pd.to_numeric(words[times.isna()].str.extract(_EARLY_YEAR)[0]).dropna().astype(int)
    if years.empty:
        return times
    cycles = (2099 - years) // 400
    moved = years + 400 * cycles
    later = pd.Series({i: re.sub(_EARLY_YEAR, str(year), words[i], count=1) for i, year in moved.items()})
    later = pd.to_datetime(later, format=pattern, errors="coerce", utc=True).dt.as_unit("s")
    back = (cycles.to_numpy() * _DAYS_IN_400_YEARS).astype("m8[D]").astype("m8[s]")
    return times.dt.as_unit("s").fillna(later.where(abs(later.dt.year - moved) <= 1) - back)


def parse_times(column: pd.Series, options: ReadOptions, units: str | None = None) -> Array:
    """UTC times; NaT for an empty cell. Small whole numbers are labels of slices, and stay numbers."""
    if pd.api.types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype):
        return standard(column)
    pattern = options.time_format or (units if units and " since " in units else None)
    if pattern and " since " in pattern and (numbers := parse_numbers(column)[0]) is not None:
        return decode_offsets(numbers, pattern)
    codes, cells = factorized(column)
    if len(cells) and isinstance(cells[0], cftime.datetime):
        return column.to_numpy(object)
    words = pd.Series([str(cell).strip() for cell in cells], dtype=object)
    blank = words.str.upper().isin(MISSING_WORDS).to_numpy()
    if pattern == DECIMAL_YEAR or (not pattern and are_decimal_years(words[~blank])):
        years = pd.to_numeric(words.str.replace(",", ".").mask(blank), errors="coerce").to_numpy(float)
        if (unread := ~blank & ~((years >= 1) & (years < 10_000))).any():
            message = f"{words[unread].iloc[0]!r} in {column.name!r} is no decimal year. Correct or delete that line."
            raise at_cell(column, cells[unread][0], message)
        decimals = int(words.str.len().max()) - 5
        return np.append(from_decimal_years(years, decimals), np.datetime64("NaT", "s"))[codes]
    whole = words.str.replace(r"^(\d+)\.0*$", r"\1", regex=True)
    lengths = set(whole[~blank].str.len())
    if not pattern and lengths and whole[~blank].str.fullmatch("[0-9]+").all():
        if min(lengths) < 4 and max(lengths) <= 4:
            return np.r_[pd.to_numeric(whole.mask(blank)).to_numpy(float), np.nan][codes]
        pattern = _COMPACT.get(lengths.pop()) if len(lengths) == 1 else None
        words = whole
    if pattern:
        try:
            parsed = _to_utc(words, pattern)
        except (ValueError, re.error) as error:
            raise GeosphError(f"time_format={pattern!r} is not understood: {error}.") from None
        if not options.time_format:
            parsed = parsed.where(parsed.dt.year.between(1000, 2999))
    else:
        odd = ~words.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[T ](?!24)\d\d:\d\d(?::\d\d)?Z?)?") & ~blank
        dayfirst = _day_comes_first(list(words[odd]), column.name, options)
        iso = words.copy()
        iso[odd] = [_to_iso(word, dayfirst) for word in words[odd]]
        parsed = _to_utc(iso, "ISO8601")
    if (unread := parsed.isna().to_numpy() & ~blank).any():
        raise at_cell(
            column,
            cells[unread][0],
            f"{words[unread].iloc[0]!r} in {column.name!r} cannot be read as a time. Correct it, or give the format "
            f"or CF units: {_likely_format(words[unread].iloc[0])}.",
        )
    return np.append(standard(parsed), np.datetime64("NaT", "s"))[codes]


def _likely_format(word: str) -> str:
    if re.fullmatch(r"\d{4}\.\d+", word):
        return f"{option('time_format', '%Y.%m')} for months, or {option('time_format', DECIMAL_YEAR)}"
    return option("time_format", "%d/%m/%y")


def time_of_day(column: pd.Series) -> Array | None:
    """Offsets from midnight for cells such as 06:30, 630 or 6; None if the column holds anything else."""
    codes, cells = factorized(column)
    words = [re.sub(r"^(\d+)\.0*$", r"\1", str(cell).strip()) for cell in cells]
    if any(word.isdigit() and len(word) > 2 for word in words):
        words = [word.zfill(4) for word in words]
    spelled = [_to_iso(f"2000-01-01 {word}", False) for word in words]
    parsed = pd.to_datetime(pd.Series(spelled, dtype=object), format="ISO8601", errors="coerce", utc=True)
    if parsed.isna().any():
        return None
    return np.append(standard(parsed) - np.datetime64("2000-01-01"), np.timedelta64("NaT", "s"))[codes].astype("m8[s]")


def from_parts(parts: Mapping[str, Array], index: pd.Index) -> Array:
    """Times from numeric year, month, day, day_of_year, hour, minute and second columns."""
    frame = pd.DataFrame({"month": 1.0, "day": 1.0, **parts}, index)
    known = frame.notna().all(axis=1).to_numpy()
    frame = frame[known]
    if "minute" not in frame and "hour" in frame and frame["hour"].max() >= 100 and (frame["hour"] % 100 < 60).all():
        frame = frame.assign(hour=frame["hour"] // 100, minute=frame["hour"] % 100)  # 630 is half past six
    limits = {"year": (1000, 2999), "month": (1, 12), "day": (1, 31), "day_of_year": (1, 366), "hour": (0, 24)}
    for name, column in frame.items():
        low, high = limits.get(str(name), (0, 60))
        if (bad := ~column.between(low, high) | ((column % 1 != 0) & (name in ("year", "month", "day")))).any():
            raise at_row(
                column,
                bad,
                f"The {name} column holds {column[bad].iloc[0]:g}, but must be a whole number in {low}..{high}. "
                f"Correct it, or name one column that holds the time: {option('time', 'COLUMN')}.",
            )
    months = ((frame["year"] - 1970) * 12 + frame["month"] - 1).to_numpy(int).astype("M8[M]")
    days = months + (frame["day"].to_numpy(int) - 1).astype("m8[D]")
    if (bad := days.astype("M8[M]") != months).any():
        raise at_row(
            frame, bad, f"{months[bad][0]} has no day {frame['day'][bad].iloc[0]:g}. Correct or delete that row."
        )
    seconds = 86400 * (frame.get("day_of_year", 1) - 1)
    seconds += 3600 * frame.get("hour", 0) + 60 * frame.get("minute", 0) + frame.get("second", 0)
    times = np.full(len(known), "NaT", "M8[s]")
    times[known] = days + np.round(np.asarray(seconds)).astype("m8[s]")
    return standard(times)


def says_utc(column: pd.Series) -> bool:
    """Whether its times are marked as being in UTC, or in any zone."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return True
    words = [str(cell).strip() for cell in column.head(100).dropna()]
    return any(word.endswith(("Z", "UTC", "GMT")) or _OFFSET.search(word) for word in words)


def utc_offsets(column: pd.Series) -> Array | None:
    """The seconds by which each time's own clock is ahead of UTC, if any time says that it is."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        offsets = (column.dt.tz_localize(None) - column.dt.tz_convert(None)).dt.total_seconds().fillna(0).to_numpy()
    elif column.dtype.kind == "O":
        codes, cells = factorized(column)
        found = (_OFFSET.search(with_offset_for_zone(str(cell).strip())) for cell in cells)
        seconds = [int(f"{m[1]}1") * (3600 * int(m[2]) + 60 * int(m[3] or 0)) if m else 0 for m in found]
        offsets = np.array([*seconds, 0], float)[codes]
    else:
        return None
    return offsets if offsets.any() else None
