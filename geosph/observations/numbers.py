"""Numbers as people write them, and the markers that stand for no number."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import GeosphError, option

MISSING_WORDS = frozenset(
    {"", "NA", "N/A", "#N/A", "NAN", "<NA>", "NULL", "NONE", "M", "MM", "MISSING", "-", "--", "---", ".", "?", "///"}
)
_TRUTH = {"TRUE": 1.0, "YES": 1.0, "FALSE": 0.0, "NO": 0.0}
_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_TIDY = str.maketrans({"−": "-", "–": "-", "’": " ", "'": " "})
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 9) for part in range(4)]
_MARKERS = np.array([*(-n for n in _NINES), *(n for n in _NINES if n > 100), -8888, -7777, -32768, -32767, 32767])


def plain_number(cell: str) -> str:
    """With ordinary digits and spaces, and with (3.4) and 3.4-, as spreadsheets and printouts have them, as -3.4."""
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).strip()
    match = re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", cell) if cell.endswith((")", "-")) else None
    return f"-{match[1] or match[2]}" if match else cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _plain_mark(cell: str) -> str | None:
    """The decimal mark of a number that can be read only one way. 1,013 can be read in two."""
    if match := re.fullmatch(r"[-+−]?\d{1,3}(?:([.,])\d{3})+(?!\1)([.,])\d+", cell):
        return match[2]
    if match := re.fullmatch(r"[-+−]?(\d*)([.,])(\d+)([eEdD][-+]?\d+)?", cell):
        grouped = len(match[3]) == 3 and 1 <= len(match[1]) <= 3 and match[1][0] != "0" and not match[4]
        return None if grouped else match[2]
    return None


def decimal_mark(cells: Iterable[str], position_cells: Iterable[str]) -> str | None:
    """The one mark that a table plainly uses. No position reaches a thousand, so those always tell."""
    marks = {_plain_mark(cell) for cell in cells} - {None}
    marks |= {match[1] for cell in position_cells if (match := re.fullmatch(r"-?\d+([.,])\d+", cell))}
    return marks.pop() if len(marks) == 1 else None


def _column_mark(words: list[str], name: str, table_mark: str | None, given: str | None) -> str:
    if given:
        return given
    marks = {_plain_mark(word) for word in words} - {None}
    unclear = [word for word in words if re.fullmatch(r"[-+]?\d{1,3}[.,]\d{3}", word) and not _plain_mark(word)]
    if len(marks) == 1:
        return marks.pop() or "."
    mark = table_mark or "."
    if doubtful := [word for word in unclear if mark not in word]:
        raise GeosphError(
            f"In column {name!r}, {doubtful[0]!r} could have decimals or be in thousands. Name the decimal mark: "
            f"{option('decimal', '.')} or {option('decimal', ',')}."
        )
    return mark


def _to_float(word: str, mark: str) -> float:
    group = "[, ]" if mark == "." else r"[. ]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{re.escape(mark)}\d*)?", word):
        word = re.sub(group, "", word)
    if not is_number(word) and word.casefold().lstrip("+-") not in ("inf", "infinity"):
        return _TRUTH.get(word.upper(), np.nan)
    try:
        return float(re.sub("[dD]", "e", word.replace(",", ".")))
    except ValueError:
        return np.nan


def parse_numbers(
    column: pd.Series, table_mark: str | None = None, given_mark: str | None = None, words_missing: Sequence[str] = ()
) -> tuple[Array | None, pd.Series]:
    """A column as floats, or None if it is mostly words; and how often each stray word occurs."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), pd.Series(dtype=int)
    codes, cells = pd.factorize(column.to_numpy(object))
    values = np.full(len(cells) + 1, np.nan)  # the last entry serves code -1, an empty cell
    ready = np.array([isinstance(cell, int | float | np.number) for cell in cells], bool)
    values[:-1][ready] = cells[ready]
    words = [plain_number(str(cell)).translate(_TIDY) for cell in cells[~ready]]
    blank = np.zeros(len(cells), bool)
    blank[~ready] = [word.upper() in MISSING_WORDS or word in words_missing for word in words]
    numeric = [word for word in words if is_number(word.replace(" ", ""))]
    # In a column of remarks, an odd 1,013 is no reason to ask about the decimal mark.
    remarks = (~blank[~ready]).sum() > 2 * len(numeric) + 8
    mark = "." if remarks else _column_mark(numeric, str(column.name), table_mark, given_mark)
    values[:-1][~ready] = [_to_float(word, mark) for word in words]
    values[:-1][blank] = np.nan

    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    numbers = ~np.isnan(values[:-1])
    stray = ~numbers & ~blank
    if counts[stray].sum() > counts[numbers].sum() and (stray.sum() > max(2, numbers.sum()) or not numbers.any()):
        return None, pd.Series(dtype=int)
    return values[codes], pd.Series(counts[stray], index=cells[stray])


def find_markers(values: Array) -> Array:
    """The values such as -9999 or 999.9 that lie far outside the rest of a column."""
    near = np.isin(values, _MARKERS.astype(values.dtype)) | (np.isfinite(values) & (np.abs(values) >= 1e20))
    suspects, rest = np.unique(values[near]), values[~near & np.isfinite(values)]
    if not (suspects.size and rest.size):
        return suspects[(suspects <= -999) | (suspects >= 9999)]
    low, high = float(rest.min()), float(rest.max())
    gap = np.maximum(low - suspects, suspects - high)
    # A real value can be a large positive one, such as 999 mm of rain; a lone large negative one cannot.
    negative = (suspects < 0) & ((low >= 0) | ((gap > 0.25 * (high - low)) & (gap > 0.2 * abs(low))))
    return suspects[negative | ((gap > high - low) & (gap > 0.5 * max(abs(low), abs(high))))]


def blank_markers(values: Array, missing: Sequence[str | float] | None) -> tuple[Array, str]:
    """Values with their missing markers as NaN, and a phrase that counts those that were guessed."""
    if missing is not None:
        given = [float(marker) for marker in missing if not np.isnan(_to_float(str(marker), "."))]
        return np.where(np.isin(values, np.array(given, values.dtype)), np.nan, values), ""
    markers = find_markers(values)
    if not markers.size:
        return values, ""
    hit = np.isin(values, markers)
    return np.where(hit, np.nan, values), f"{hit.sum():,} × {' or '.join(f'{m:g}' for m in markers[:3])}"
