"""From text to a table of cells: the delimiter, the header, a units row and the decimal mark."""

import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from geosph.errors import GeosphError, option
from geosph.intake.names import candidates, count_roles, looks_like_units
from geosph.observations.numbers import MISSING_WORDS, decimal_mark, is_number
from geosph.observations.options import Notes, ReadOptions

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "whitespace"}
_TEXT_ROLES = ("station_id", "time", "clock")
_HEADER_SEARCH = 500


@dataclass
class Table:
    """Cells under distinct column names. `decimal` is the mark that the table plainly uses, if any."""

    cells: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None


def split(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def distinct(names: list[str]) -> list[str]:
    """Repeated names get .1, .2, ..., and blank ones their column's number."""
    seen: Counter[str] = Counter()
    result = []
    for i, name in enumerate(names):
        name = name.strip() or f"column_{i + 1}"
        result.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return result


def _header_cells(line: str, delimiter: str) -> list[str]:
    cells = split(line.lstrip(" ").lstrip("#%") if line.lstrip(" ").startswith(("#", "%")) else line, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    if delimiter == " ":  # "Lat (deg)" is one name
        for i in range(len(cells) - 1, 0, -1):
            if re.fullmatch(r"\(.*\)|\[.*\]", cells[i]):
                cells[i - 1 : i + 1] = [f"{cells[i - 1]} {cells[i]}"]
    return cells


def _find_header(lines: list[str], options: ReadOptions) -> tuple[int, str]:
    """The line that names most known columns, preferring one as wide as the rows below it."""
    best, choice = None, None
    given = {"tab": "\t", "\\t": "\t", "whitespace": " "}.get(options.delimiter or "", options.delimiter)
    if given and len(given) != 1:
        raise GeosphError(f"The delimiter must be one character, 'tab' or 'whitespace', not {given!r}.")
    for rank, delimiter in enumerate([given] if given else _DELIMITERS):
        for i, line in enumerate(lines[:_HEADER_SEARCH]):
            cells = _header_cells(line, delimiter) if options.header in (None, i + 1) else []
            roles = count_roles(cells, options.roles) if len(cells) > 1 else 0
            if len(cells) < 2 or (best and not roles and best[1:] > (0, 0, 0)):
                continue
            below = [row for row in lines[i + 1 : i + 40] if row.strip(" \t,;") and not row.startswith("#")][:9]
            widths = [len(split(row, delimiter)) for row in below]
            whole = len(split(line, delimiter))
            fits = not widths or 2 * sum(len(cells) <= width <= whole + 1 for width in widths) >= len(widths)
            # Among equals, a comment that lists the columns comes before the header; a data row after it.
            score = (roles + 2.5 * fits * bool(roles), fits, -rank, not line.startswith("#"), -i)
            if best is None or score > best:
                best, choice = score, (i, delimiter)
            if fits and roles >= 3 and not line.startswith("#"):
                break
    if choice is None:
        raise GeosphError(
            "No line looks like the header of a table. Add a line that names the columns, or say how the file is "
            f"laid out: {option('delimiter', ';')}, {option('header', 1)}."
        )
    return choice


def _is_units_row(cells: list[str], names: list[str]) -> bool:
    if any(is_number(cell) and cell != "1" for cell in cells):
        return False
    row = dict(zip(names, cells, strict=False))
    keys = [row.get(name, "") for role in ("lat", "lon", "time") for name in candidates(names, role)]
    if any(re.match(r"[-+NSEW]?\s*\d", cell) for cell in keys):
        return False
    return any(looks_like_units(cell) and cell not in MISSING_WORDS for cell in cells)


def parse_table(text: bytes, options: ReadOptions, notes: Notes) -> Table:
    lines = text[: 2**21].decode(errors="ignore").split("\n")[: 4 * _HEADER_SEARCH]
    header, delimiter = _find_header(lines, options)
    names = distinct(_header_cells(lines[header], delimiter))
    if all(is_number(name) for name in names[1:]) and not count_roles(names, options.roles):
        raise GeosphError("The table has no header. Add a first line that names its columns, such as: id lat lon tas")
    notes.add(f"Header on line {header + 1}; columns separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")

    start, units = header + 1, dict[str, str]()
    for i, line in enumerate(lines[start : start + 3], start):
        if not re.search(r"[^\s,;|=+#-]", line):  # blank, or a rule under the header
            start = i + 1
        elif not units and _is_units_row(cells := split(line.lstrip("#"), delimiter), names):
            if delimiter == " " and len(cells) != len(names):
                notes.warn(f"The units on line {i + 1} do not line up with the columns, and were left out.")
            else:
                units = {name: cell.strip("()[] ") for name, cell in zip(names, cells, strict=False) if cell}
            start = i + 1
        else:
            break

    sample = [split(line, delimiter) for line in lines[start:] if line.strip() and not line.startswith("#")]
    place = [names.index(name) for role in ("lat", "lon") for name in candidates(names, role)]
    decimal = options.decimal or decimal_mark(
        (cell for row in sample for cell in row), (row[i] for row in sample for i in place if i < len(row))
    )
    as_text = {name for role in _TEXT_ROLES for name in candidates(names, role)} | set(options.roles.values())
    as_text -= {options.lat, options.lon, options.elevation}
    spare = max([len(names), *map(len, sample)]) - len(names) + 1
    body = _read_cells(text, start, delimiter, [name in as_text for name in names], spare, decimal)
    return Table(body.set_axis(names, axis=1), units, decimal)


def _read_cells(
    text: bytes, start: int, delimiter: str, as_text: list[bool], spare: int, decimal: str | None
) -> pd.DataFrame:
    """The rows from line `start` on. Spare columns catch rows that are wider than the header."""
    width, offset = len(as_text), 0
    for _ in range(start):
        offset = text.find(b"\n", offset) + 1 or len(text)
    if text.find(b"\n#", offset - 1) >= 0:  # comments go; a full row whose id starts with # stays

        def unless_comment(match: re.Match[bytes]) -> bytes:
            is_row = match[0][1:2].isalnum() and len(split(match[0].decode(), delimiter)) == width
            return match[0] if is_row else b""

        text = text[:offset] + re.sub(rb"(?m)^#.*", unless_comment, text[offset:])
    if not re.compile(rb"[^\s,;|]").search(text, offset):
        raise GeosphError("The table has a header but no rows. Check that it was copied or downloaded whole.")
    last = text[text.rfind(b"\n") + 1 :].decode()
    if last.strip() and len(split(last, delimiter)) < width and re.search(r"\d", last):
        raise GeosphError(
            f"The last line, {last[:60]!r}, stops short of the {width} columns: the file looks truncated. Fetch "
            "it again, or delete that line."
        )

    stream = io.BytesIO(text)
    stream.seek(offset)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                stream,
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                names=range(width + spare),
                index_col=False,
                dtype={i: object for i in range(width) if as_text[i]},
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                decimal=decimal if decimal and decimal != delimiter else ".",
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        cause = re.sub(r"line (\d+)", lambda m: f"line {int(m[1]) + start}", str(error).split("error: ")[-1].strip())
        raise GeosphError(f"The rows do not fit the header ({cause}). {_ROW_REMEDY}") from None

    cells = cells[cells.notna().any(axis=1)]
    misfit = cells.iloc[:, width:].notna().any(axis=1)
    if delimiter == " ":  # a blank cell would shift its neighbours into the wrong columns
        misfit |= cells[width - 1].isna() & cells[1].notna()
    if misfit.any():
        row = [str(cell) for cell in cells[misfit].iloc[0].dropna()]
        raise GeosphError(f"The row {' '.join(row)[:80]!r} does not have the header's {width} columns. {_ROW_REMEDY}")
    return cells.iloc[:, :width].reset_index(drop=True)


_ROW_REMEDY = (
    "Put quotes around cells that contain the delimiter, write NA for blank cells between spaces, or name the "
    f"delimiter: {option('delimiter', ';')}."
)
