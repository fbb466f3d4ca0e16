"""From text to a table of cells."""

import io
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from geosph.conventions.names import candidates, ranked, units_in_name
from geosph.errors import GeosphError, option
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.tables.dialect import Dialect, find_dialect, first_lines
from geosph.observations.tables.fixed_width import by_alignment, by_widths
from geosph.observations.tables.lines import is_row, split, without_remarks
from geosph.observations.tables.statements import Statements
from geosph.observations.values.numbers import decimal_mark
from geosph.observations.values.rows import LINE, NO_ROWS, at_row

_TEXT_ROLES = ("station_id", "time", "clock")
_ROW_REMEDY = (
    "Put quotes around cells that contain the delimiter, write NA for blank cells between spaces, or name the "
    f"delimiter: {option('delimiter', ';')}. A fixed-width table is read by names= with widths (--names id:11,year:4)."
)


@dataclass
class Table:
    """Cells under distinct column names, indexed by line if they were text. `decimal` is the mark plainly used."""

    cells: pd.DataFrame
    units: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    statements: Statements = field(default_factory=Statements)

    def units_of(self, name: str) -> str | None:
        return self.units.get(name) or units_in_name(name)


def parse_table(text: bytes, options: ReadOptions, notes: Notes, dialect: Dialect | None = None) -> Table:
    dialect = dialect or find_dialect(text, options, notes)
    names = dialect.names
    offset = dialect.offset_in(text)
    if not re.compile(rb"(?m)^(?!# ).*[^\s,;|]").search(text, offset):
        raise GeosphError(NO_ROWS)
    if isinstance(options.names, Mapping):
        return Table(by_widths(text[offset:], dialect.start, list(options.names.values())).set_axis(names, axis=1))
    if dialect.delimiter == " ":
        text = text[:offset] + without_remarks(text[offset:], len(names), notes)
    sample = [split(line, dialect.delimiter) for line in first_lines(text)[dialect.start :] if is_row(line)]
    place = [names.index(name) for role in ("lat", "lon") for name in candidates(names, role)]
    decimal = options.decimal or decimal_mark(
        {cell for row in sample for cell in row}, {row[i] for row in sample for i in place if i < len(row)}
    )
    as_text = {name for role in _TEXT_ROLES for group in ranked(names, role) for name in group}
    as_text = (as_text | set(map(str, options.roles.values()))) - {options.lat, options.lon, options.elevation}
    as_text |= {name for i, name in enumerate(names) if _has_leading_zeros([row[i] for row in sample if i < len(row)])}
    spare = max([len(names), *map(len, sample)]) - len(names) + 1
    if (cells := _aligned_cells(text, dialect)) is not None:
        notes.add("The columns have fixed widths, and were read by their alignment.")
    else:
        cells = _read_cells(text, dialect, [name in as_text for name in names], spare, decimal)
    notes.chose(decimal=decimal)
    return Table(cells.set_axis(names, axis=1), dialect.statements.units | dialect.units, decimal, dialect.statements)


def _has_leading_zeros(cells: list[str]) -> bool:
    """Such a column may hold ids, whatever it is called."""
    return all(len(cell) > 2 and cell.isdigit() for cell in cells) and any(cell[0] == "0" for cell in cells)


def _aligned_cells(text: bytes, dialect: Dialect) -> pd.DataFrame | None:
    """For a table whose columns line up, and have blank cells or spaces that would shift them if they were split."""
    body = text[dialect.offset_in(text) :]
    count = len(dialect.names)
    if dialect.delimiter != " " or b'"' in body or not body.endswith(b"\n"):
        return None
    first = by_alignment(b"\n".join(body.split(b"\n", 2000)[:2000]), dialect.start, count, dialect.header)
    if first is None or not any((first[i].isna() | first[i].str.contains(" ")).any() for i in first):
        return None
    return by_alignment(body, dialect.start, count, dialect.header)


def _without_comments(body: bytes, dialect: Dialect) -> bytes:
    """A full row whose id starts with # is no comment."""

    def unless_comment(match: re.Match[bytes]) -> bytes:
        is_whole = match[0][1:2].isalnum() and len(split(match[0].decode(), dialect.delimiter)) == len(dialect.names)
        return match[0] if is_whole else b""

    return re.sub(rb"(?m)^#.*", unless_comment, body) if b"#" in body else body


def _read_cells(text: bytes, dialect: Dialect, as_text: list[bool], spare: int, decimal: str | None) -> pd.DataFrame:
    """Spare columns catch rows that are wider than the header."""
    body = _without_comments(text[dialect.offset_in(text) :], dialect)
    delimiter = dialect.delimiter
    width = len(as_text)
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
    for i in (i for i in range(width) if as_text[i]):  # they are looked through several times
        codes, words = pd.factorize(cells[i].to_numpy())
        cells[i] = pd.Categorical.from_codes(codes, pd.Index(words, object))
    filled = cells.notna().to_numpy()
    if not filled.any():
        raise GeosphError(NO_ROWS)
    misfit = filled[:, width:].any(axis=1)
    if delimiter == " ":  # a blank cell would shift its neighbours into the wrong columns
        misfit |= ~filled[:, width - 1] & filled[:, 1]
    if misfit.any():
        row = " ".join(map(str, cells[misfit].iloc[0].dropna()))
        raise at_row(cells, misfit, f"{row[:80]!r} does not have the header's {width} columns. {_ROW_REMEDY}")
    return cells.iloc[:, :width] if filled.any(axis=1).all() else cells.iloc[filled.any(axis=1), :width]
