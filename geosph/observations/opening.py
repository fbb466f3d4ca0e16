"""`open_observations`: send each source to its reader, and put the results together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from geosph.conventions.sources import source_files, traced
from geosph.conventions.stations import with_lasting_exact
from geosph.observations.files import contents
from geosph.observations.files.contents import PathLike
from geosph.observations.items import Item, read_items, warn_of_unused, without_markers
from geosph.observations.notes import Notes
from geosph.observations.options import DEFAULT_MAX_GIB, ReadOptions, Role
from geosph.observations.reports.binning import Binning
from geosph.observations.reports.elements import by_element
from geosph.observations.reports.joining import join_stations
from geosph.observations.reports.layout import lay_out
from geosph.observations.reports.levels import with_axes
from geosph.observations.reports.record import Reports, concatenate, differing_units
from geosph.observations.reports.zones import in_utc
from geosph.observations.station_lists import listed_stations
from geosph.observations.values.markers import UNDECLARED, without_guessed

Source: TypeAlias = PathLike | Iterable[PathLike] | pd.DataFrame | xr.Dataset


def open_observations(
    source: Source,
    *,
    stations: PathLike | pd.DataFrame | None = None,
    freq: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    time: Role | Sequence[str] = None,
    station_id: Role = None,
    elevation: Role = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | None = None,
    max_gib: float = DEFAULT_MAX_GIB,
    names: Sequence[str] | Mapping[str, int] | None = None,
    crs: Any = None,
    timezone: str | None = None,
    day_ends: str | None = None,
    totals: Sequence[str] = (),
    keep_flagged: bool = False,
    convert: bool = False,
    path_pattern: str | None = None,
    clock: str | None = None,
    along: str | Sequence[str] = (),
) -> xr.Dataset:
    """Read station reports into a Dataset on (time, station), with NaN where nothing was reported.

    Most files need no option. One that is ambiguous raises an error that names the option which settles it.

    Parameters
    ----------
    source : path, list of paths, DataFrame or Dataset
        A path, several paths or a glob (text table, xlsx, Parquet, GeoJSON, NetCDF, Zarr), a DataFrame, a GeoDataFrame
        or a Dataset. A tar or zip of text files is read whole. The files of GHCN, GSOD, ISD, DWD and KNMI are
        recognised.
    stations : path or DataFrame, optional
        A table of positions and other station facts, joined by id. `open_stations` reads one that needs options of its
        own.
    freq : str, optional
        Bin report times: below a day ("1h") to the nearest step, otherwise ("1D", "MS", "YS") to the start of the
        period. A station's reports in one bin are averaged, and winds as vectors. "exact" keeps every time.
    lat, lon : str, optional
        The columns or variables with the positions, if their names are not recognised.
    time : str, list of str or False, optional
        The column or variable with the time, or the columns that make it up, from the year or the date on. False says
        that there is none.
    station_id, elevation : str or False, optional
        The column or variable with that role. False says that there is none.
    time_format : str, optional
        A strptime format, or CF units such as "days since 1900-01-01".
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Needed only when no date shows it.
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
        Numbers or words that mark a missing value. Stops the search for markers such as -9999.
    max_gib : float
        Tables larger than this, once unpacked, are refused.
    names : list of str or dict, optional
        The columns of a table that has no header, in order; or a dict of their widths.
    crs : str or CRS, optional
        The projection of positions that are x and y, such as "EPSG:27700".
    timezone : str, optional
        The clock by which days and months are binned: a zone such as "Europe/Berlin", an offset such as "+09:00",
        "local" for each time's own offset, or "solar".
    day_ends : str, optional
        With "09:00", a day ends then, and has the date of its end.
    totals : list of str
        Variables that are added up in each bin, as rain is. A total that lacks some of its reports is missing.
    keep_flagged : bool
        Keep the reports that failed an archive's own quality checks.
    convert : bool
        Give an archive's °F, knots, inches and tenths as degC, m s-1, mm and whole units.
    path_pattern : str, optional
        What the files' names hold, as in "{station}_{}.csv". Each named field becomes a column.
    clock : str, optional
        The clock that a table's times are written in, if it is not UTC: a zone such as "Europe/Berlin", an offset such
        as "-05:00", or "solar" for the zone of each longitude.
    along : str or list of str
        Columns, such as a depth or a member, that become further dimensions.

    Returns
    -------
    Dataset
        Coordinates `station` (text), `lat`, `lon` and, if the source has it, `elevation` in metres.
        `encoding["notes"]` lists how the source was understood.

    Examples
    --------
    >>> table = pd.DataFrame({"ID": ["01001"], "Lat": ["70.9N"], "Lon": [351.3], "tas": [-3.4]})
    >>> float(open_observations(table).lon.sel(station="01001"))
    -8.7
    """
    column, parts = (time, ()) if time is None or isinstance(time, str | bool) else (None, tuple(time))
    options = ReadOptions(
        lat, lon, column, station_id, elevation, time_format, dayfirst, delimiter, decimal, encoding, header, sheet,
        [missing] if isinstance(missing, str | int | float) else missing, max_gib, names, crs, keep_flagged, convert,
        path_pattern, clock, parts,
    )  # fmt: skip
    binning = Binning(freq, timezone, day_ends, [totals] if isinstance(totals, str) else totals)
    notes = Notes()
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    items: list[Item] = [source] if isinstance(source, pd.DataFrame | xr.Dataset) else [*contents.expand(source)]
    lists = _station_lists(stations, items)
    obs = _open(items, lists, options, binning, [along] if isinstance(along, str) else along, notes)
    notes.tell()
    warn_of_unused(options, [*items, *lists], notes)
    obs.encoding = {"notes": notes.lines}
    return traced(with_lasting_exact(obs), source_files(*items, *lists))


def _station_lists(stations: PathLike | pd.DataFrame | None, items: Sequence[Item]) -> list[Item]:
    """Those that were given; or else the .inv that GHCN-Monthly keeps beside its .dat."""
    if stations is not None:
        return [stations] if isinstance(stations, pd.DataFrame) else [*contents.expand(stations)]
    paths = [item for item in items if isinstance(item, Path)]
    beside = [path.with_suffix(".inv") for path in paths if path.suffix == ".dat"]
    return [path for path in beside if path.exists() and path not in paths]


def _open(
    items: list[Item], lists: list[Item], options: ReadOptions, binning: Binning, along: Sequence[str], notes: Notes
) -> xr.Dataset:
    listed = listed_stations(lists, options, notes)
    ids = frozenset(key for part in listed if "station" in part.rows for key in part.rows["station"].cat.categories)
    options = replace(options, two_tables=bool(listed), listed=ids)
    own = Notes()
    parts = read_items(items, options, own, as_reports=binning.bins or bool(listed or along))
    if (obs := _join_in_time([part for part in parts if isinstance(part, xr.Dataset)], len(parts))) is not None:
        notes.take(own)
        for name, variable in obs.variables.items():
            if variable.attrs.pop(UNDECLARED, None) and not variable.chunks:
                variable.data = without_guessed(str(name), variable.values, notes)
        return obs
    if not all(isinstance(part, Reports) for part in parts):
        parts = read_items(items, options, own := Notes(), as_reports=True)
    notes.take(own)
    tables = [part for part in parts if isinstance(part, Reports)]
    is_list = [_lists_stations(part, tables) for part in tables]
    if not all(is_list):  # a glob or an archive can hold the list of stations too
        listed += [part for part, own in zip(tables, is_list, strict=True) if own]
        tables = [part for part, own in zip(tables, is_list, strict=True) if not own]
    with contents.naming(items[0] if len(items) == 1 else None):
        reports = concatenate(tables, notes)
        del parts, tables
        reports = (
            with_axes(reports, along, notes) if reports.axes else by_element(with_axes(reports, along, notes), notes)
        )
        reports = without_markers(reports, notes)
        reports = (
            join_stations(reports, without_markers(concatenate(listed, notes), notes), notes) if listed else reports
        )
        return lay_out(in_utc(reports, notes), binning, notes)


def _lists_stations(part: Reports, parts: Sequence[Reports]) -> bool:
    """An archive's list; or ids and positions with no time, beside series that have ids and no positions."""
    if part.lists_stations or "time" in part.rows or not {"station", "lat", "lon"} <= set(part.rows):
        return part.lists_stations
    return any({"station", "time"} <= set(other.rows) and "lat" not in other.rows for other in parts)


def _join_in_time(parts: list[xr.Dataset], expected: int) -> xr.Dataset | None:
    """Datasets of one network and different times, joined lazily. None if they need merging report by report."""
    if len(parts) < expected:
        return None
    if len(parts) == 1:
        return parts[0]
    if differing_units([{str(name): v.attrs for name, v in part.data_vars.items()} for part in parts]):
        return None
    if not all("time" in part.coords and part["time"].dtype == parts[0]["time"].dtype for part in parts):
        return None
    try:
        joined = xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="equals", join="exact")
    except (ValueError, TypeError):
        return None
    return joined.sortby("time") if joined.indexes["time"].is_unique else None
