"""What stands beside a number in its cell: units, as in '400 ft', or a mark, as in '12.3*' and '(7.1)'."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosph.conventions.names import looks_like_units
from geosph.core.sphere import Array
from geosph.observations.notes import Notes
from geosph.observations.values.numbers import MISSING_WORDS, count_strays, is_number, parse_numbers
from geosph.observations.values.rows import factorized
from geosph.observations.values.stated_units import in_one_unit
from geosph.quantity import Kind, Quantity
from geosph.units import spelled

_NUMBER = r"[-+−]?(?:\d{1,3}(?: \d{3})+(?:[.,]\d+)?|\d[\d.,]*|[.,]\d+)"
_MARKED = re.compile(rf"(?P<before>[*#~<>≤≥]?) ?(?P<number>{_NUMBER})(?P<after> ?[^\d\s.,:/(-]\S{{0,11}}(?: \S+)?)?")
_BRACKETED = re.compile(rf"(?P<before>[(\[])(?P<number>{_NUMBER})(?P<after>[)\]])")
_MARK = re.compile(r"[^\w\s]{1,3}|[A-Za-z]{1,2}")
# A column with more kinds of mark than this holds codes.
_MOST_MARKS = 8
_NEVER_NEGATIVE = (Kind.AMOUNT, Kind.POSITIVE, Kind.FRACTION, Kind.DIRECTION)
_KEPT = "Numbers with a mark beside them were read without it: {}. The marks are in the variables that end in '_flag'."
_NEGATIVE = (
    "Numbers in brackets were read as negative, as in accounts: {}. If the brackets mark doubtful values, remove them."
)


@dataclass(frozen=True)
class Numbers:
    """A column's values in `units`, and the mark of each, or '', if any has one."""

    values: Array
    units: str | None = None
    marks: Array | None = None


def _parted(word: str, brackets_are_marks: bool) -> tuple[str, str]:
    """The number and what stands beside it; or the word itself and ''."""
    is_mark = brackets_are_marks if word.startswith("(") else "." in word  # [1] is a list
    match = _MARKED.fullmatch(word) or (_BRACKETED.fullmatch(word) if is_mark else None)
    beside = match["before"] + (match["after"] or "").strip() if match and not is_number(word) else ""
    return (match["number"], beside) if match and (_MARK.fullmatch(beside) or looks_like_units(beside)) else (word, "")


def _which_are_units(besides: set[str], stated: str | None, all_have_one: bool) -> set[str]:
    """A lone C or F may as well mean 'corrected' or 'filled'."""
    likely = {word for word in besides if looks_like_units(word)}
    if all_have_one and likely == besides:
        return likely
    return {word for word in likely if not word.isalpha() or len(word) > 1 or spelled(word) == spelled(stated)}


def read_numbers(
    column: pd.Series,
    stated: str | None,
    notes: Notes,
    table_mark: str | None = None,
    given_mark: str | None = None,
    words_missing: Sequence[str] = (),
) -> Numbers | None:
    """None if the column holds words. `stated` are the units in its header. The others go to `parse_numbers`."""
    if pd.api.types.is_numeric_dtype(column):
        return Numbers(column.to_numpy(float, na_value=np.nan), stated)
    name = str(column.name)
    codes, cells = factorized(column)
    words = [cell.strip() if isinstance(cell, str) else str(cell) for cell in cells]
    signed = any(re.match(r"[(\[]?[-−][.\d]", word) for word in words)
    brackets_are_marks = signed or Quantity.named(name, {"units": stated}).kind in _NEVER_NEGATIVE
    parts = [(word, "") if word in words_missing else _parted(word, brackets_are_marks) for word in words]
    besides = {beside for _, beside in parts} - {""}
    has_bare = any(is_number(word) for word in words)
    units = _which_are_units(besides, stated, not has_bare)
    marks = besides - units
    are_codes = (
        not has_bare and any(m.isalpha() for m in marks) and all(number.isdigit() for number, own in parts if own)
    )
    if not besides or are_codes or len(marks) > _MOST_MARKS:
        units = set()
        marks = set()
    else:
        bare = np.array([*(number for number, _ in parts), None], object)
        column = pd.Series(bare[codes], column.index, name=name, dtype=object)
    values, strays = parse_numbers(column, table_mark, given_mark, words_missing)
    if values is None:
        _tell_if_partly_numbers(name, words, notes)
        return None
    count_strays(name, values, strays, notes)
    counts = np.bincount(codes[codes >= 0], minlength=len(words))
    if negative := [i for i, word in enumerate(words) if word.startswith("(") and _BRACKETED.fullmatch(parts[i][0])]:
        notes.count(_NEGATIVE, counts[negative].sum(), f"in {name!r}, such as {words[negative[0]]}")

    def of_rows(wanted: set[str]) -> Array:
        return np.array([*(beside if beside in wanted else "" for _, beside in parts), ""], object)[codes]

    if units:
        values, stated = in_one_unit(name, values, of_rows(units), stated, notes)
    if not marks:
        return Numbers(values, stated)
    marked = [i for i, (_, beside) in enumerate(parts) if beside in marks]
    notes.count(_KEPT, counts[marked].sum(), f"in {name!r}, such as {words[marked[0]]}")
    return Numbers(values, stated, of_rows(marks))


def _tell_if_partly_numbers(name: str, words: list[str], notes: Notes) -> None:
    filled = [word for word in words if word.upper() not in MISSING_WORDS]
    odd = [word for word in filled if not is_number(word)]
    if odd and sum(bool(re.fullmatch(r"[-+]?\d+[.,]\d+", word)) for word in filled) > len(filled) / 4:
        notes.warn(
            f"The column {name!r} has too many words among its numbers, such as {odd[0]!r}, and was read as text. To "
            "read its numbers, list those words with missing= (--missing)."
        )
