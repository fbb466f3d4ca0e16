"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from geosph.core.sphere import Array
from geosph.errors import option
from geosph.observations.notes import Notes
from geosph.observations.values.rows import at_cell, factorized

MISSING_WORDS = frozenset(
    {"", "NA", "N/A", "#N/A", "NAN", "<NA>", "NULL", "NONE", "M", "MM", "MISSING", "-", "--", "---", ".", "?", "///"}
)
_TRUTH = {"TRUE": 1.0, "YES": 1.0, "FALSE": 0.0, "NO": 0.0}
_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_TIDY = str.maketrans({"−": "-", "–": "-", "’": " ", "'": " "})
TRACES = "A trace was read as 0: {}."
_TRACE = ("T", "TR", "TRACE")
_FLAGGED = re.compile(r"[-+]?\d{4,},[0-9A-Z]")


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
    marks = {_plain_mark(cell) for cell in set(cells)} - {None}
    marks |= {match[1] for cell in set(position_cells) if (match := re.fullmatch(r"-?\d+([.,])\d+", cell))}
    return marks.pop() if len(marks) == 1 else None


def _column_mark(words: list[str], column: pd.Series, table_mark: str | None, given: str | None) -> str:
    if given:
        return given
    marks = {_plain_mark(word) for word in words} - {None}
    unclear = [word for word in words if re.fullmatch(r"[-+]?\d{1,3}[.,]\d{3}", word) and not _plain_mark(word)]
    if len(marks) == 1:
        return marks.pop() or "."
    if table_mark and any(re.fullmatch(r"[-+]?\d{1,3}", word) for word in words):  # 88 and 1,204 are whole numbers
        return table_mark
    mark = table_mark or "."
    if doubtful := [word for word in unclear if mark not in word]:
        raise at_cell(
            column,
            doubtful[0],
            f"In column {column.name!r}, {doubtful[0]!r} could have decimals or be in thousands. "
            f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}.",
        )
    return mark


def to_float(word: str, mark: str) -> float:
    group = "[, ]" if mark == "." else r"[. ]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{re.escape(mark)}\d*)?", word):
        word = re.sub(group, "", word)
    if not is_number(word) and word.casefold().lstrip("+-") not in ("inf", "infinity"):
        return _TRUTH.get(word.upper(), np.nan)
    try:
        return float(re.sub("[dD]", "e", word.replace(",", ".")))
    except ValueError:
        return np.nan


def is_trace(cell: object) -> bool:
    return str(cell).strip().upper() in _TRACE


def parse_numbers(
    column: pd.Series, table_mark: str | None = None, given_mark: str | None = None, words_missing: Sequence[str] = ()
) -> tuple[Array | None, pd.Series]:
    """A column as floats, or None if it is mostly words; and how often each stray word occurs. A trace is 0."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), pd.Series(dtype=int)
    codes, cells = factorized(column)
    values = np.full(len(cells) + 1, np.nan)  # the last entry serves code -1, an empty cell
    ready = np.array([isinstance(cell, int | float | np.number) for cell in cells], bool)
    values[:-1][ready] = cells[ready]
    words = [plain_number(str(cell)).translate(_TIDY) for cell in cells[~ready]]
    blank = np.zeros(len(cells), bool)
    blank[~ready] = [word.upper() in MISSING_WORDS or word in words_missing for word in words]
    numeric = [word for word in words if is_number(word.replace(" ", ""))]
    # In a column of remarks, an odd 1,013 is no reason to ask about the decimal mark.
    remarks = (~blank[~ready]).sum() > 2 * len(numeric) + 8
    mark = "." if remarks else _column_mark(numeric, column, table_mark, given_mark)
    values[:-1][~ready] = [to_float(word, mark) for word in words]
    values[:-1][blank] = np.nan

    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    numbers = ~np.isnan(values[:-1])
    stray = ~numbers & ~blank
    if counts[stray].sum() > counts[numbers].sum() and (stray.sum() > max(2, numbers.sum()) or not numbers.any()):
        return None, pd.Series(dtype=int)
    if not (values < 0).any():
        values[np.flatnonzero(stray)[[is_trace(cell) for cell in cells[stray]]]] = 0
    return values[codes], pd.Series(counts[stray], index=cells[stray])


def split_flags(column: pd.Series) -> tuple[pd.Series, pd.Series] | None:
    """The numbers and the flags of cells such as +0213,1. Padding with zeros sets them apart from decimals."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "Mm":
        return None
    if not all(_FLAGGED.fullmatch(str(cell).strip()) for cell in column.head(200).dropna()):
        return None
    cells = pd.Series(column.dropna().unique()).astype(str).str.strip()
    if cells.str.len().nunique() != 1 or not cells.str.fullmatch(_FLAGGED.pattern).all():
        return None
    parts = column.astype(object).str.strip().str.partition(",")
    return (parts[0].rename(column.name), parts[2]) if cells.str.match("[+0]|-0").any() else None


def count_strays(name: str, values: Array, strays: pd.Series, notes: Notes) -> None:
    """Of what `parse_numbers` returned."""
    traces = [word for word in strays.index if is_trace(word) and not (values < 0).any()]
    notes.count(TRACES, strays[traces].sum() if traces else 0, f"in {name!r}")
    for i, (word, count) in enumerate(strays.drop(traces).items()):
        words = repr(word) if i < 2 else "others"
        notes.count("Words among numbers were read as missing: {}.", count, f"in {name!r} ({words})")
