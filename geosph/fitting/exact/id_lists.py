"""A file that lists station ids."""

import re
from pathlib import Path

from geosph.conventions.names import candidates
from geosph.conventions.text import as_text
from geosph.errors import GeosphError
from geosph.observations.files import contents
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.tables.dialect import split


def read_ids(path: Path, known: set[str]) -> list[str]:
    """Ids from a bare list, or from the id column of a table. `known` settles what is an id."""
    options = ReadOptions()
    kind = contents.kind_of(path)
    if kind == "parquet":
        frame = contents.read_parquet(path, options)
        return list(as_text(frame[(candidates(frame.columns, "station_id") or frame.columns)[0]]))
    if kind == "xlsx":
        text = contents.read_workbook(path, options)
    else:
        text = contents.read_text(path, options, Notes())
    lines = [line.strip() for line in text.decode().split("\n") if line.strip(" \t,;")]
    delimiter = next((mark for mark in "\t;," if any(mark in line for line in lines if line[0] != "#")), " ")

    for i, line in enumerate(lines[:20]):
        cells = [line.lstrip("# ")] if candidates([line], "station_id") else split(line.lstrip("# "), delimiter)
        if set(cells) & known and line[0] != "#":
            break
        prose = line[0] == "#" and len(cells) != len(split(lines[-1], delimiter))
        if (
            (header := candidates(cells, "station_id"))
            and not prose
            and (delimiter != " " or len(cells) == 1 or len(cells) == len(split(lines[-1], " ")))
        ):
            column = cells.index(header[0])
            rows = [[row] if row in known else split(_uncommented(row), delimiter) for row in lines[i + 1 :]]
            return [row[column] for row in rows if len(row) > column and row[column]]

    ids: list[str] = []
    for line in lines:
        if line in known:
            cells = [line]
        else:
            cells = [cell for cell in split(_uncommented(line), delimiter) if cell]
        # "10384 Berlin" is an id and a remark, but in "10384 10385x" the second is a mistyped id.
        remark = len(lines) > 1 and not any(cell in known or re.search(r"\d", cell) for cell in cells[1:])
        ids += cells[:1] if remark else cells
    if not ids:
        raise GeosphError(f"{path} lists no station. Write one id on each line.")
    return ids


def _uncommented(line: str) -> str:
    return re.sub(r"(?:^|\s)#.*", "", line)
