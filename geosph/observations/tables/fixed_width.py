"""Tables whose columns are told by their place in the line."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from geosph.errors import GeosphError
from geosph.observations.values.rows import LINE, NO_ROWS, at_row


def _lines(body: bytes, start: int) -> pd.Series:
    lines = pd.Series(body.decode().split("\n"), dtype=object).rename_axis(LINE).str.rstrip()
    lines.index += start + 1
    lines = lines[(lines != "") & ~lines.str.startswith("#")]
    if lines.empty:
        raise GeosphError(NO_ROWS)
    return lines


def _cut(lines: pd.Series, edges: list[int]) -> pd.DataFrame:
    cells = pd.DataFrame({i: lines.str[a:b].str.strip() for i, (a, b) in enumerate(pairwise(edges))})
    return cells.where(cells != "")


def by_widths(body: bytes, start: int, widths: list[int]) -> pd.DataFrame:
    """The rows that follow `start` lines."""
    lines = _lines(body, start)
    edges = np.cumsum([0, *widths]).tolist()
    if (cut_through := lines.str[edges[-1] - 1 : edges[-1] + 1].str.fullmatch(r"[\d.]\d")).any():
        raise at_row(lines, cut_through, f"The widths end at {edges[-1]}, in the middle of a number. Correct them.")
    return _cut(lines, edges)


def by_alignment(body: bytes, start: int, count: int, header: str | None) -> pd.DataFrame | None:
    """Cut where every line is blank, or None if that does not give `count` columns. The last may hold any text."""
    lines = _lines(body, start)
    if b"\t" in body or (longest := int(lines.str.len().max())) * len(lines) > 20 * len(body):
        return None
    width = max(longest, len(header or ""))
    characters = np.array([*lines, header or ""], f"U{width}").view(np.uint32).reshape(-1, width)
    runs = "".join(np.where((characters > ord(" ")).any(axis=0), "x", " "))
    starts = [run.start() for run in re.finditer("x+", runs)]
    if header:  # a run under no name goes on from the one before, as the second word of a name does
        starts = [a for a, b in pairwise([*starts, width]) if header[a:b].strip()]
    elif len(starts) > count and lines.str[starts[count - 1] :].str.match(r"\s*[^\W\d]").all():
        starts = starts[:count]
    return _cut(lines, [0, *starts[1:], width]) if len(starts) == count and len(lines) > 1 else None
