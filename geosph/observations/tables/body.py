"""Where the rows of a text table lie, by their shape alone. That is the second witness of where its header is."""

import re
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from geosph.observations.tables.lines import is_value, split

# So many lines are enough to tell a table from what stands above it.
_SEARCHED = 300


class Body(NamedTuple):
    """`length` lines from the `first` on each have `width` cells, and a value among them."""

    delimiter: str
    first: int
    length: int
    width: int


def is_key(cell: str) -> bool:
    """As in 'Latitude:', which begins a fact."""
    return bool(re.search(r"[^\W\d]\)?\s*[:=](?:[\s;|]|$)", cell))


def _width(line: str, delimiter: str) -> int:
    """Of a row, or 0 if it is none."""
    cells = split(line, delimiter) if delimiter in line and not line.startswith("#") else []
    has_value = any(is_value(cell) and not re.search(r"[;|\t]", cell) for cell in cells)
    return len(cells) if len(cells) > 1 and has_value and not any(map(is_key, cells)) else 0


def find_body(lines: list[str], delimiters: Iterable[str]) -> Body | None:
    """The longest run of rows. Among equals, the delimiter that comes first wins, and then the later run."""
    best = None
    for delimiter in delimiters:
        first = 0
        for width, run in groupby(_width(line, delimiter) for line in lines[:_SEARCHED]):
            count = len(list(run))
            is_longer = best is None or count > best.length or (count == best.length and delimiter == best.delimiter)
            if width and count > 1 and is_longer:
                best = Body(delimiter, first, count, width)
            first += count
    return best


def headings_above(lines: list[str], body: Body) -> list[int]:
    """The lines just above the rows that are as wide as they are, and hold words alone. The nearest comes first."""
    found: list[int] = []
    for i in range(body.first - 1, -1, -1):
        if not re.search(r"[^\s,;|=+#-]", lines[i]):  # blank, or a rule
            if found:
                break
            continue
        cells = split(lines[i].lstrip("#"), body.delimiter)
        if not -2 <= len(cells) - body.width <= 1 or len(cells) < 2 or any(map(is_value, cells)):
            break
        if not any(map(is_key, cells)):
            found.append(i)
    return found
