"""How a text table is laid out: its delimiter, its header and its row of units."""

import re
from collections import Counter
from dataclasses import dataclass, field

from geosph.conventions.names import candidates, count_roles, looks_like_units
from geosph.errors import GeosphError, option
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.tables.body import find_body, headings_above, is_key
from geosph.observations.tables.lines import is_row, is_value, split
from geosph.observations.tables.statements import Statements, statements_in
from geosph.observations.values.numbers import MISSING_WORDS, is_number

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "whitespace"}
_HEADER_SEARCH = 500
_MOST_FACTS = 80
_DATE = re.compile(r"\d{4}[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|(?:18|19|20)\d\d[01]\d[0-3]\d")
_NAME_THEM = (
    "Name its columns in order, as in names=['id', 'lat', 'lon', 'tas'] (--names id,lat,lon,tas), with their widths "
    "if they run together: names={'id': 11, 'year': 4} (--names id:11,year:4)."
)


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
    best = None
    choice = None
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
                best = score
                choice = (i, delimiter)
            if fits and roles >= 3 and not line.startswith("#"):
                searched = i + 20
                break
    if choice is None:
        raise GeosphError(
            f"The table has no header, or no delimiter. {_NAME_THEM} Or say how the file is laid out: "
            f"{option('delimiter', ';')}, {option('header', 1)}."
        )
    if options.header:
        return choice
    return _table_below(lines, *choice, options) or _by_rows(lines, *choice, options) or choice


def _heads_its_rows(lines: list[str], header: int, delimiter: str) -> bool:
    """Whether the next rows are all as wide as it, and it is no fact."""
    cells = _header_cells(lines[header], delimiter)
    below = [split(row, delimiter) for row in lines[header + 1 : header + 7] if is_row(row)]
    whole = len(split(lines[header], delimiter))
    return not any(map(is_key, cells)) and all(len(cells) <= len(row) <= whole + 1 for row in below)


def _by_rows(lines: list[str], named: int, delimiter: str, options: ReadOptions) -> tuple[int, str] | None:
    """The heading of the longest run of rows, unless the line that was chosen by its names is borne out by its own."""
    cells = _header_cells(lines[named], delimiter)
    roles = count_roles(cells, options.roles)
    is_plain = _names_a_time(cells, options) and _heads_its_rows(lines, named, delimiter)
    if is_plain or (body := find_body(lines, _delimiters(options))) is None:
        return None
    if body.delimiter == delimiter and body.width - 1 <= len(split(lines[named], delimiter)) and roles > 1:
        return None

    def merit(i: int) -> tuple[int, bool, int]:
        names = _header_cells(lines[i], body.delimiter)
        are_units = 2 * sum(map(looks_like_units, names)) >= len(names)
        return count_roles(names, options.roles), not are_units, sum(map(bool, names))

    if headings := headings_above(lines, body):
        best = max(headings, key=merit)
        return (best, body.delimiter) if best > named or merit(best)[0] >= roles else None
    if roles < 2 and (any(map(is_key, cells)) or (not roles and 2 * sum(map(is_value, cells)) > len(cells))):
        raise GeosphError(
            f"The table has no header above line {body.first + 1}, {lines[body.first][:40]!r}. {_NAME_THEM}"
        )
    return None


def _names_a_time(cells: list[str], options: ReadOptions) -> bool:
    return bool(candidates(cells, "time") or candidates(cells, "year") or options.time in cells)


def _is_a_date_alone(cell: str) -> bool:
    """A cell that goes on past a semicolon, bar or tab was cut out of its row at the wrong delimiter."""
    return bool(_DATE.match(cell)) and not re.search(r"[;|\t]", cell)


def _table_below(lines: list[str], first: int, own: str, options: ReadOptions) -> tuple[int, str] | None:
    """The header of a series further down, which shows that the line `first` is only one of its station's facts."""
    heading = _header_cells(lines[first], own)
    if _names_a_time(heading, options) and not any(is_value(cell) or is_key(cell) for cell in heading):
        return None
    for i in range(first + 1, min(len(lines), first + _MOST_FACTS)):
        for delimiter in _delimiters(options) if not re.match(r"\s*\d", lines[i]) else ():
            cells = _header_cells(lines[i], delimiter)
            if len(cells) < 2 or not cells[0] or any(map(is_value, cells)) or cells == heading:
                continue
            below = [split(row, delimiter) for row in lines[i + 1 : i + 6] if is_row(row)]
            below = below[1:] if below and _is_units_row(below[0], cells) else below
            if not below or not any(map(is_value, below[0])) or not len(cells) - 2 <= len(below[0]) <= len(cells) + 1:
                continue
            is_new = delimiter != own or any(re.search(r"\d", line) for line in lines[first:i])
            is_dated = len(below) > 1 and all(any(map(_is_a_date_alone, row[:3])) for row in below[:2])
            is_named = _names_a_time(cells, options) and (is_new or not _is_units_row(cells, heading))
            if is_named or (is_dated and is_new):
                return i, delimiter
    return None


def _units_by_place(header: str, names: list[str], line: str) -> list[str] | None:
    """For a row between spaces in which some columns have no units: each goes to the one name that it stands under."""
    spans, units = [match.span() for match in re.finditer(r"[^\s#]+", header)], [""] * len(names)
    for match in re.finditer(r"[^\s#]+", line) if len(spans) == len(names) else ():
        under = [i for i, (start, end) in enumerate(spans) if start < match.end() and match.start() < end]
        if len(under) != 1 or units[under[0]]:
            return None
        units[under[0]] = match[0]
    return units if any(units) else None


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
    """`start` lines come before the first row, and `above` of them before the header."""

    names: list[str]
    delimiter: str
    start: int
    above: int
    units: dict[str, str] = field(default_factory=dict)
    header: str | None = None
    statements: Statements = field(default_factory=Statements)

    def offset_in(self, text: bytes, lines: int | None = None) -> int:
        """Of the first row, or of what follows so many lines."""
        offset = 0
        for _ in range(self.start if lines is None else lines):
            offset = text.find(b"\n", offset) + 1 or len(text)
        return offset


def first_lines(text: bytes) -> list[str]:
    return text[: 2**21].decode(errors="ignore").split("\n", 4 * _HEADER_SEARCH)[: 4 * _HEADER_SEARCH]


def _named_by_user(lines: list[str], options: ReadOptions) -> Dialect:
    """With the delimiter that gives as many cells as there are names. `header` is the last line to skip."""
    names = distinct([str(name) for name in options.names or ()])
    start = options.header or 0
    rows = [line for line in lines[start : start + 50] if is_row(line)]
    if rows and count_roles(split(re.sub("[,;|]", " ", rows[0]), " "), {}) >= 2:  # a header that the names replace
        start = lines.index(rows[0], start) + 1
        rows = rows[1:]
    while rows and lines[start].startswith("# "):
        start += 1
    fitting = [
        mark
        for mark in _delimiters(options)
        if rows and all(len(split(row, mark)) >= max(2, len(names)) for row in rows[: len(rows) // 2 + 1])
    ]
    return Dialect(names, (fitting or _delimiters(options)[-1:])[0], start, start)


def _is_data(names: list[str], line: str, lines: list[str], delimiter: str) -> bool:
    """Whether a line with no known name has its numbers where the next row has."""
    numbers = [is_number(cell) for cell in split(line, delimiter)]
    below = next(([is_number(cell) for cell in split(row, delimiter)] for row in lines if is_row(row)), numbers)
    return all(is_number(name) for name in names[1:]) or (
        any(numbers) and numbers[: len(below)] == below[: len(numbers)]
    )


def find_dialect(text: bytes, options: ReadOptions, notes: Notes) -> Dialect:
    lines = first_lines(text)
    if options.names:
        return _named_by_user(lines, options)
    header, delimiter = _find_header(lines, options)
    names = distinct(_header_cells(lines[header], delimiter))
    if not count_roles(names, options.roles) and _is_data(names, lines[header], lines[header + 1 :], delimiter):
        raise GeosphError(f"The table has no header{', and fixed widths or spaces' * (delimiter == ' ')}. {_NAME_THEM}")
    notes.add(f"Header on line {header + 1}; columns separated by {_DELIMITERS.get(delimiter, repr(delimiter))}.")
    start = header + 1
    units = dict[str, str]()
    for i, line in enumerate(lines[start : start + 6], start):
        if not re.search(r"[^\s,;|=+#-]", line):  # blank, or a rule under the header
            start = i + 1
        elif not units and _is_units_row(cells := split(line.lstrip("#"), delimiter), names):
            if delimiter == " " and len(cells) != len(names):
                cells = _units_by_place(lines[header], names, line) or []
            if not cells:
                notes.warn(f"The units on line {i + 1} do not line up with the columns, and were left out.")
            else:
                units = {name: cell.strip("()[] ") for name, cell in zip(names, cells, strict=False) if cell}
            start = i + 1
        elif _is_further_heading(line, names, lines[i + 1 : i + 4], delimiter):
            notes.add(f"Line {i + 1} is a further heading, and was left out: {line[:40]!r}.")
            start = i + 1
        elif not line.startswith("#"):
            break
    above = "".join(f"{line}\n" for line in lines[:header]).encode()
    statements = statements_in(above, tuple(names))
    notes.chose(header=header + 1, delimiter={"\t": "tab", " ": "whitespace"}.get(delimiter, delimiter))
    return Dialect(names, delimiter, start, header, units, lines[header].replace("#", " "), statements)


def _is_further_heading(line: str, names: list[str], below: list[str], delimiter: str) -> bool:
    """The widths of the USGS's RDB tables; or words, with a blank first cell, where the rows have values alone."""
    cells = split(line, delimiter)
    if len(cells) == len(names) and all(re.fullmatch(r"\d*[sndSND]", cell) for cell in cells):
        return True
    if not cells or cells[0] or any(map(is_value, cells)):
        return False
    rows = [split(row, delimiter) for row in below if is_row(row)][-1:]
    return any(row[0] and all(map(is_value, filter(None, row[: len(cells)]))) for row in rows)
