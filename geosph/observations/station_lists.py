"""`open_stations`: tables of positions, on their own or beside reports."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from geosph.conventions.sources import source_files
from geosph.conventions.text import as_text
from geosph.errors import GeosphError, listing
from geosph.observations.files import contents
from geosph.observations.files.contents import PathLike
from geosph.observations.items import Item, read_items, warn_of_unused, without_markers
from geosph.observations.notes import Notes
from geosph.observations.options import DEFAULT_MAX_GIB, STATION_LIST_OPTIONS, ReadOptions, Role
from geosph.observations.reports.record import ROLES, Reports, concatenate, is_text
from geosph.observations.values.positions import tidy_longitude, usable_positions

# These describe the file of reports alone, and do not reach a list of stations beside it.
_NOT_SHARED = ("delimiter", "decimal", "header", "sheet", "names", "path_pattern", "clock")


def open_stations(
    source: PathLike | Iterable[PathLike] | pd.DataFrame,
    *,
    lat: str | None = None,
    lon: str | None = None,
    station_id: Role = None,
    elevation: Role = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | None = None,
    max_gib: float = DEFAULT_MAX_GIB,
    names: Sequence[str] | Mapping[str, int] | None = None,
    crs: Any = None,
    path_pattern: str | None = None,
) -> pd.DataFrame:
    """Read a list of stations, for `open_observations(stations=)` or for `Reconstruction.at`.

    Parameters
    ----------
    source : path, list of paths or DataFrame
        A path, several paths, a glob or a DataFrame, in any form that `open_observations` reads.
    lat, lon : str, optional
        The columns with the positions, if their names are not recognised.
    station_id, elevation : str or False, optional
        The column with that role. False says that there is none.
    delimiter : str, optional
        A character, "tab" or "whitespace".
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        That of the text, such as "cp1250".
    header : int, optional
        The number of the header's line, counted from 1.
    sheet : str, optional
        The sheet of a workbook.
    missing : list of str or float, optional
        Numbers or words that mark a missing value.
    max_gib : float
        Tables larger than this, once unpacked, are refused.
    names : list of str or dict, optional
        The columns of a table that has no header, in order; or a dict of their widths.
    crs : str or CRS, optional
        The projection of positions that are x and y, such as "EPSG:27700".
    path_pattern : str, optional
        What the files' names hold, as in "{station}.txt".

    Returns
    -------
    DataFrame
        A row for each row of the source: `station` (text), `lat` and `lon` in degrees, `elevation` in metres, and its
        other columns. A position that is out of range is NaN.

    Examples
    --------
    >>> table = pd.DataFrame({"Nr": ["06240"], "Breite": ["52-18N"], "Länge": ["004-48E"], "Höhe": ["-3 m"]})
    >>> open_stations(table, station_id="Nr")
      station   lat  lon  elevation
    0   06240  52.3  4.8       -3.0
    """
    options = ReadOptions(
        lat, lon, False, station_id, elevation, None, None, delimiter, decimal, encoding, header, sheet,
        [missing] if isinstance(missing, str | int | float) else missing, max_gib, names, crs,
        path_pattern=path_pattern,
    )  # fmt: skip
    items: list[Item] = [source] if isinstance(source, pd.DataFrame) else [*contents.expand(source)]
    notes = Notes()
    with contents.naming(items[0] if len(items) == 1 else None):
        reports = without_markers(concatenate(_tables(items, options, notes), notes), notes)
        _require_positions(reports)
        rows = reports.rows.reset_index(drop=True)
        placed = usable_positions(rows["lat"].to_numpy(), rows["lon"].to_numpy(), reports.position_names)
    if not placed.all():
        notes.warn(f"{(~placed).sum():,} of the {len(rows):,} stations have no usable position.")
    rows = rows.assign(lat=rows["lat"].where(placed), lon=tidy_longitude(rows["lon"].where(placed).to_numpy()))
    order = [*(name for name in ROLES if name in rows), *(name for name in rows if name not in ROLES)]
    table = pd.DataFrame({name: as_text(rows[name]) if is_text(rows[name]) else rows[name] for name in order})
    notes.tell()
    warn_of_unused(options, items, notes)
    table.attrs = {"sources": source_files(*items), "notes": notes.lines}
    return table


def _tables(items: list[Item], options: ReadOptions, notes: Notes) -> list[Reports]:
    return [part for part in read_items(items, options, notes, as_reports=True) if isinstance(part, Reports)]


def _require_positions(stations: Reports) -> None:
    if not {"lat", "lon"} <= set(stations.rows):
        raise GeosphError(
            f"The stations table has no latitude and longitude among {listing(stations.rows.columns, 12)}. Name them "
            "with lat= and lon= (--lat, --lon), and with crs= (--input-crs) if they are in a projection."
        )


def _as_read(item: Item) -> ReadOptions | None:
    """The options for a table that `open_stations` made, whose roles are settled and whose positions are in degrees."""
    if not (isinstance(item, pd.DataFrame) and "sources" in item.attrs and {"station", "lat", "lon"} <= set(item)):
        return None
    return ReadOptions("lat", "lon", False, "station", "elevation" if "elevation" in item else False)


def listed_stations(items: list[Item], options: ReadOptions, notes: Notes) -> list[Reports]:
    """The lists beside reports that are read with these options."""
    own: dict[str, Any] = dict.fromkeys(_NOT_SHARED) | {"time": False, "time_parts": (), "two_tables": True}
    own_notes = Notes()
    parts = []
    try:
        for item in items:
            parts += _tables([item], _as_read(item) or replace(options, **own), own_notes)
        for part in parts:
            _require_positions(part)
    except GeosphError as error:
        if not re.search(rf"\b(?:{'|'.join(STATION_LIST_OPTIONS)})=", str(error)):
            raise
        source = repr(str(items[0])) if isinstance(items[0], Path) else "table"
        raise GeosphError(
            f"{for_a_list(str(error))} In Python, give such options of a list of stations to "
            f"stations=geosph.open_stations({source}, ...)."
        ) from None
    notes.take(own_notes, "Stations table: ")
    return parts


def for_a_list(message: str) -> str:
    """With the flags that reach a list of stations in place of those that reach the reports."""
    flags = "|".join(name.replace("_", "-") for name in STATION_LIST_OPTIONS)
    return re.sub(rf"(?<![\w-])--(?:input-)?({flags})\b", r"--stations-\1", message)
