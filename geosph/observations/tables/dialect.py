"""From text to a table of cells: the delimiter, the header, a units row and the decimal mark."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from geosph.errors import GeosphError, option
from geosph.intake.names import candidates, count_roles, looks_like_units, ranked, units_in_name
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.tables.fixed_width import by_alignment, by_widths
from geosph.observations.values.numbers import MISSING_WORDS, decimal_mark, is_number
from geosph.observations.values.rows import LINE, at_row

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "whitespace"}
_TEXT_ROLES = ("station_id", "time", "clock")
_HEADER_SEARCH = 500
_NAME_THEM = (
    "Name its columns in order, as in names=['id', 'lat', 'lon', 'tas'] (--names id,lat,lon,tas), with their widths "
    "if they run together: names={'id': 11, 'year': 4} (--names id:11,year:4)."
)


@dataclass
class Table:
    """Cells under distinct column names, indexed by line if they were text. `decimal` is the mark plainly used."""

    cells: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None

    def units_of(self, name: str) -> str | None:
        return self.units.get(name) or units_in_name(name)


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


def _delimiters(options: ReadOptions) -> list[str]:
    given = {"tab": "\t", "\\t": "\t", "whitespace": " "}.get(options.delimiter or "", options.delimiter)
    if given and len(given) != 1:
        raise GeosphError(f"The delimiter must be one character, 'tab' or 'whitespace', not {given!r}.")
    return [given] if given else list(_DELIMITERS)


def _find_header(lines: list[str], options: ReadOptions) -> tuple[int, str]:
    """The line that names most known columns, preferring one as wide as the rows below it."""
    best, choice = None, None
    searched = _HEADER_SEARCH
    for rank, delimiter in enumerate(_delimiters(options)):
        for i, line in enumerate(lines[:searched]):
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
                searched = i + 20
                break
    if choice is None:
        raise GeosphError(
            f"The table has no header, or no delimiter. {_NAME_THEM} Or say how the file is laid out: "
            f"{option('delimiter', ';')}, {option('header', 1)}."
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


@dataclass(frozen=True)
class Dialect:
    """`start` lines come before the first row."""

    names: list[str]
    delimiter: str
    start: int
    units: dict[str, str] = field(default_factory=dict)
    header: str | None = None

    def offset_in(self, text: bytes) -> int:
        offset = 0
        for _ in range(self.start):
            offset = text.find(b"\n", offset) + 1 or len(text)
        return offset


def _first_lines(text: bytes) -> list[str]:
    return text[: 2**21].decode(errors="ignore").split("\n", 4 * _HEADER_SEARCH)[: 4 * _HEADER_SEARCH]


def _is_row(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("#")


def _named_by_user(lines: list[str], options: ReadOptions) -> Dialect:
    """With the delimiter that gives as many cells as there are names. `header` is the last line to skip."""
    names, start = distinct([str(name) for name in options.names or ()]), options.header or 0
    rows = [line for line in lines[start : start + 50] if _is_row(line)]
    if rows and count_roles(split(re.sub("[,;|]", " ", rows[0]), " "), {}) >= 2:  # a header that the names replace
        start, rows = lines.index(rows[0], start) + 1, rows[1:]
    fitting = [
        mark
        for mark in _delimiters(options)
        if rows and all(len(split(row, mark)) >= max(2, len(names)) for row in rows)
    ]
    return Dialect(names, (fitting or _delimiters(options)[-1:])[0], start)


def _is_data(names: list[str], line: str, lines: list[str], delimiter: str) -> bool:
    """Whether a line with no known name has its numbers where the next row has."""
    numbers = [is_number(cell) for cell in split(line, delimiter)]
    below = next(([is_number(cell) for cell in split(row, delimiter)] for row in lines if _is_row(row)), numbers)
    return all(is_number(name) for name in names[1:]) or (
        any(numbers) and numbers[: len(below)] == below[: len(numbers)]
    )


def find_dialect(text: bytes, options: ReadOptions, notes: Notes) -> Dialect:
    lines = _first_lines(text)
    if options.names:
        return _named_by_user(lines, options)
    header, delimiter = _find_header(lines, options)
    names = distinct(_header_cells(lines[header], delimiter))
    if not count_roles(names, options.roles) and _is_data(names, lines[header], lines[header + 1 :], delimiter):
        raise GeosphError(f"The table has no header{', and fixed widths or spaces' * (delimiter == ' ')}. {_NAME_THEM}")
    notes.add(f"Header on line {header + 1}; columns separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    start, units = header + 1, dict[str, str]()
    for i, line in enumerate(lines[start : start + 6], start):
        if not re.search(r"[^\s,;|=+#-]", line):  # blank, or a rule under the header
            start = i + 1
        elif not units and _is_units_row(cells := split(line.lstrip("#"), delimiter), names):
            if delimiter == " " and len(cells) != len(names):
                notes.warn(f"The units on line {i + 1} do not line up with the columns, and were left out.")
            else:
                units = {name: cell.strip("()[] ") for name, cell in zip(names, cells, strict=False) if cell}
            start = i + 1
        elif not line.startswith("#"):
            break
    return Dialect(names, delimiter, start, units, lines[header].replace("#", " "))


def parse_table(text: bytes, options: ReadOptions, notes: Notes) -> Table:
    dialect = find_dialect(text, options, notes)
    names, offset = dialect.names, dialect.offset_in(text)
    if not re.compile(rb"(?m)^(?!# ).*[^\s,;|]").search(text, offset):
        raise GeosphError("The table has a header but no rows. Check that it was copied or downloaded whole.")
    if isinstance(options.names, Mapping):
        return Table(by_widths(text[offset:], dialect.start, list(options.names.values())).set_axis(names, axis=1))
    sample = [split(line, dialect.delimiter) for line in _first_lines(text)[dialect.start :] if _is_row(line)]
    place = [names.index(name) for role in ("lat", "lon") for name in candidates(names, role)]
    decimal = options.decimal or decimal_mark(
        {cell for row in sample for cell in row}, {row[i] for row in sample for i in place if i < len(row)}
    )
    as_text = {name for role in _TEXT_ROLES for group in ranked(names, role) for name in group}
    as_text = (as_text | set(map(str, options.roles.values()))) - {options.lat, options.lon, options.elevation}
    spare = max([len(names), *map(len, sample)]) - len(names) + 1
    if (cells := _aligned_cells(text, dialect)) is not None:
        notes.add("The columns have fixed widths, and were read by their alignment.")
    else:
        cells = _read_cells(text, dialect, [name in as_text for name in names], spare, decimal)
    return Table(cells.set_axis(names, axis=1), dialect.units, decimal)


def _aligned_cells(text: bytes, dialect: Dialect) -> pd.DataFrame | None:
    """For a table whose columns line up, and have blank cells or spaces that would shift them if they were split."""
    body, count = text[dialect.offset_in(text) :], len(dialect.names)
    if dialect.delimiter != " " or b'"' in body or not body.endswith(b"\n"):
        return None
    first = by_alignment(b"\n".join(body.split(b"\n", 2000)[:2000]), dialect.start, count, dialect.header)
    if first is None or not any((first[i].isna() | first[i].str.contains(" ")).any() for i in first):
        return None
    return by_alignment(body, dialect.start, count, dialect.header)


def _without_comments(body: bytes, dialect: Dialect) -> bytes:
    """A full row whose id starts with # is no comment."""

    def unless_comment(match: re.Match[bytes]) -> bytes:
        is_row = match[0][1:2].isalnum() and len(split(match[0].decode(), dialect.delimiter)) == len(dialect.names)
        return match[0] if is_row else b""

    return re.sub(rb"(?m)^#.*", unless_comment, body) if body.startswith(b"#") or b"\n#" in body else body


def _read_cells(text: bytes, dialect: Dialect, as_text: list[bool], spare: int, decimal: str | None) -> pd.DataFrame:
    """Spare columns catch rows that are wider than the header."""
    body, delimiter, width = (
        _without_comments(text[dialect.offset_in(text) :], dialect),
        dialect.delimiter,
        len(as_text),
    )
    last = body[body.rfind(b"\n") + 1 :].decode()
    if last.strip() and len(split(last, delimiter)) < width and re.search(r"\d", last):
        line = text.count(b"\n") + 1
        raise GeosphError(
            f"Line {line}, the last, stops short of the {width} columns ({last[:60]!r}): the file looks truncated. "
            "Fetch it again, or delete that line."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                names=range(width + spare),
                index_col=False,
                dtype={i: object for i in range(width) if as_text[i]},
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                decimal=decimal if decimal and decimal != delimiter else ".",
            )
    except (ValueError, OverflowError, pd.errors.ParserWarning) as error:
        cause = str(error).split("error: ")[-1].strip()
        cause = re.sub(r"(line|row) (\d+)", lambda m: f"line {int(m[2]) + dialect.start + (m[1] == 'row')}", cause)
        raise GeosphError(f"The rows do not fit the header ({cause}). {_ROW_REMEDY}") from None
    cells.index = pd.RangeIndex(dialect.start + 1, dialect.start + 1 + len(cells), name=LINE)
    filled = cells.notna().to_numpy()
    if not filled.any():
        raise GeosphError("The table has a header but no rows. Check that it was copied or downloaded whole.")
    misfit = filled[:, width:].any(axis=1)
    if delimiter == " ":  # a blank cell would shift its neighbours into the wrong columns
        misfit |= ~filled[:, width - 1] & filled[:, 1]
    if misfit.any():
        row = " ".join(map(str, cells[misfit].iloc[0].dropna()))
        raise at_row(cells, misfit, f"{row[:80]!r} does not have the header's {width} columns. {_ROW_REMEDY}")
    return cells.iloc[:, :width] if filled.any(axis=1).all() else cells.iloc[filled.any(axis=1), :width]


_ROW_REMEDY = (
    "Put quotes around cells that contain the delimiter, write NA for blank cells between spaces, or name the "
    f"delimiter: {option('delimiter', ';')}. A fixed-width table is read by names= with widths (--names id:11,year:4)."
)
