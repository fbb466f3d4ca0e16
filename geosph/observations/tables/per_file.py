"""What holds for all the rows of a file, from its name or the lines above its table, as further columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geosph.conventions.names import candidates, is_vague, rank
from geosph.errors import listing
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.elements import row_keys
from geosph.observations.reports.record import text_column
from geosph.observations.values.positions import parse_degrees

ZONE_COLUMN = "time zone (above the table)"
_COLUMNS = {"station_id": "station", "lat": "lat", "lon": "lon", "elevation": "elevation", "zone": ZONE_COLUMN}


@dataclass(frozen=True)
class FileFacts:
    """For the rows from `first_row` on: the facts above the table by role, and the fields of the file's name.

    `moves` are the places that its station has had, by the date from which each holds.
    """

    first_row: int = 0
    stated: dict[str, str] = field(default_factory=dict)
    in_name: dict[str, str] = field(default_factory=dict)
    moves: dict[str, dict[str, str]] = field(default_factory=dict)


def with_facts(
    cells: pd.DataFrame, files: Sequence[FileFacts], options: ReadOptions, notes: Notes
) -> tuple[pd.DataFrame, ReadOptions]:
    """The options name the new columns, so that those have their roles for certain."""
    if not any(file.stated or file.in_name for file in files):
        return cells, options
    file_of_row = np.searchsorted([file.first_row for file in files[1:]], cells.index, side="right")

    def column(facts: list[str | None]) -> pd.Series:
        return pd.Series(text_column(np.array(facts, object), file_of_row), cells.index)

    added = {}
    roles = dict[str, Any]()
    for name in files[0].in_name:
        added[name] = column([file.in_name[name] for file in files])
        roles |= {role: name for role in ("station_id", "lat", "lon", "elevation") if rank(name, role) is not None}
    stated = [role for role in _COLUMNS if role not in roles and any(role in file.stated for file in files)]
    stated = [role for role in stated if _is_lacking(role, cells, options)]
    if set(stated) - {"zone"} and not _one_station_in_each(cells, file_of_row):
        notes.add("The lines above the table describe one station, and were left out, as it holds several.")
        stated = ["zone"] * ("zone" in stated)
    for role in stated:
        name = str(options.roles.get(role) or _COLUMNS[role])
        added[name] = column([file.stated.get(role) for file in files])
        roles |= {role: name} if role != "zone" else {}
    if stated:
        notes.add(f"From the lines above the table: {listing(stated)}.")
    cells = cells.rename(columns={name: f"{name}_column" for name in added}).assign(**added)
    return cells, replace(options, **{role: name for role, name in roles.items() if role not in options.roles})


def with_moves(rows: dict[str, Any], lines: pd.Index, files: Sequence[FileFacts], notes: Notes) -> dict[str, Any]:
    """With each report at the place that its station had then. `lines` are the reports' own in the table."""
    if not any(file.moves for file in files) or "time" not in rows or rows["time"].dtype.kind != "M":
        return rows
    file_of_row = np.searchsorted([file.first_row for file in files[1:]], lines, side="right")
    placed = {role: rows[role].copy() for role in ("lat", "lon", "elevation") if role in rows}
    for number, file in enumerate(files):
        places = pd.DataFrame(list(file.moves.values()), dtype=object)
        of_file = file_of_row == number
        period = np.array(list(file.moves), "M8[s]").searchsorted(rows["time"][of_file], "right") - 1
        for role in placed.keys() & set(places):
            if role == "elevation":
                height = places[role].str.partition(" ")
                values = height[0].to_numpy(float) * np.where(height[2] == "ft", 0.3048, 1)
            else:
                values = parse_degrees(places[role], "NS" if role == "lat" else "EW")
            placed[role][of_file] = values[np.maximum(period, 0)]
    notes.add("The lines above the table give dated positions, and each report has that of its time.")
    return rows | placed


def _is_lacking(role: str, cells: pd.DataFrame, options: ReadOptions) -> bool:
    """The table's own columns, and a list of stations, come first."""
    if role in options.roles:
        return bool(options.roles[role]) and options.roles[role] not in cells
    if options.listed and role in ("lat", "lon", "elevation"):
        return False
    own = candidates(cells.columns, role)
    return not own or (role == "elevation" and is_vague(own[0], role))


def _one_station_in_each(cells: pd.DataFrame, file_of_row: np.ndarray) -> bool:
    names = [name for role in ("station_id", "lat", "lon") for name in candidates(cells.columns, role)]
    if not names:
        return True
    keys = row_keys(cells[names].assign(_file=file_of_row), [*names, "_file"])
    return bool(keys.max() + 1 == len(np.unique(file_of_row)))
