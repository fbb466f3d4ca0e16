"""Single lines of a table: their cells, and whether they are rows or remarks."""

import csv
import re

from geosph.errors import counted
from geosph.observations.notes import Notes
from geosph.observations.values.numbers import MISSING_WORDS

_VALUE = re.compile(r"[-+−(<]?\.?\d[^A-Za-z]*(?:T\d[\d:.+-]*)?[A-Za-z]?")
_TAIL_BYTES = 2**15


def split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def is_value(cell: str) -> bool:
    """A number, a date or an angle."""
    return bool(_VALUE.fullmatch(cell))


def is_row(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#")


def _is_note(line: str, delimiter: str, first_row: list[str], *, stands_apart: bool) -> bool:
    """A note has words where the rows have values. One that touches the table must not look like a part of a row."""
    cells = split(line.rstrip(f"{delimiter} \t"), delimiter)
    places = [
        i for i, cell in enumerate(first_row[: len(cells)]) if is_value(cell) and cells[i].upper() not in MISSING_WORDS
    ]
    values = [is_value(cells[i]) for i in places]
    if delimiter == " " and values:
        return not values[0] and 2 * sum(values) <= len(values) and (stands_apart or len(cells) != len(first_row))
    if any(values) or (places and len(cells) == len(first_row) and not stands_apart):
        return False
    is_prose = bool(re.search(r"[^\W\d]{2}.* .|:", line))
    return is_prose or (stands_apart and len(cells) == 1 and not is_value(cells[0]))


def _without_appendix(text: bytes, rows_start: int, delimiter: str, width: int, notes: Notes) -> bytes:
    """Without a short table of another width that follows a blank line, under a heading of its own."""
    gap = text.rfind(b"\n\n", max(rows_start, len(text) - _TAIL_BYTES), len(text.rstrip()))
    if gap < 0 or delimiter == " ":
        return text
    heading, *rows = (split(line, delimiter) for line in text[gap:].decode().strip().split("\n"))
    if any(map(is_value, heading)) or not any(is_value(cell) for row in rows for cell in row):
        return text
    if any(len(row) == width for row in rows) or 2 * text.count(b"\n", rows_start, gap + 1) < len(rows):
        return text
    notes.warn(f"Left out a second table below the first, from {delimiter.join(heading)[:60]!r} on.")
    return text[: gap + 1]


def without_notes(text: bytes, rows_start: int, delimiter: str, notes: Notes) -> bytes:
    """Without the remarks below the table. A row that is cut short stays, and is refused later."""
    top = text[rows_start : rows_start + 2**13].decode(errors="ignore").split("\n")
    first_row = split(next(filter(is_row, top), ""), delimiter)
    text = _without_appendix(text, rows_start, delimiter, len(first_row), notes)
    last = text[text.rfind(b"\n", 0, len(text) - 1) + 1 :].decode()
    is_blank = not last.strip(f"{delimiter} \t\n")
    if not any(map(is_value, first_row)) or not (
        is_blank or _is_note(last.strip("\n"), delimiter, first_row, stands_apart=True)
    ):
        return text
    begin = max(rows_start, text.find(b"\n", max(0, len(text) - _TAIL_BYTES)) + 1)
    lines = text[begin:].decode().split("\n")
    blank = [not line.strip(f"{delimiter} \t") for line in lines]
    keep = len(lines)
    while keep and (blank[keep - 1] or _is_note(lines[keep - 1], delimiter, first_row, stands_apart=True)):
        keep -= 1
    while keep < len(lines) and not (blank[keep] or _is_note(lines[keep], delimiter, first_row, stands_apart=False)):
        keep += 1
    remarks = [line.strip() for line, is_empty in zip(lines[keep:], blank[keep:], strict=True) if not is_empty]
    if not remarks or (begin == rows_start and not any(map(is_row, lines[:keep]))):
        return text
    notes.add(f"Left out {counted(len(remarks), 'line')} of notes below the table, from {remarks[0][:60]!r} on.")
    return text[:begin] + "".join(f"{line}\n" for line in lines[:keep]).encode()


def without_remarks(body: bytes, width: int, notes: Notes) -> bytes:
    """Of rows between spaces: without words, such as 'Provisional', that follow a value in the last column."""

    def unless_remark(match: re.Match[bytes]) -> bytes:
        cells = match[0].decode().split()
        row = cells[:width]
        words = cells[width:]
        ends_in_value = words and (is_value(row[-1]) or row[-1] in MISSING_WORDS)
        if not ends_in_value or not " ".join(words).replace(" ", "").isalpha() or len(words[0]) < 3:
            return match[0]
        notes.count("Words after a row's last column were left out: {}.", 1, f"of {' '.join(words)!r}")
        return match[0].rsplit(None, len(words))[0]

    return re.sub(rb"(?m)^[^#\n].*[A-Za-z]$", unless_remark, body) if re.search(rb"[A-Za-z]\n", body) else body
