"""`open_observations`: send each source to its reader, and put the results together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.sources import source_files, traced
from geosph.conventions.stations import with_lasting_exact
from geosph.errors import GeosphError, listing, suggestion
from geosph.observations.files import contents
from geosph.observations.files.contents import PathLike
from geosph.observations.items import Item, read_items, warn_of_unused, without_markers
from geosph.observations.notes import Notes
from geosph.observations.options import DEFAULT_MAX_GIB, ReadOptions, Role
from geosph.observations.recipes import read_recipe
from geosph.observations.reports.binning import Binning
from geosph.observations.reports.elements import by_element, by_instrument
from geosph.observations.reports.joining import join_stations
from geosph.observations.reports.layout import lay_out
from geosph.observations.reports.levels import with_axes
from geosph.observations.reports.profiles import Levels, at_levels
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
    along: str | Sequence[str] | Mapping[str, Sequence[float] | None] = (),
    units: Mapping[str, str] | None = None,
    recipe: PathLike | None = None,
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
        Keep the reports that failed an archive's own quality checks, or that a column of flags calls invalid.
    convert : bool
        Give an archive's °F, knots, inches and tenths as degC, m s-1, mm and whole units.
    path_pattern : str, optional
        What the files' names hold, as in "{station}_{}.csv". Each named field becomes a column.
    clock : str, optional
        The clock that a table's times are written in, if it is not UTC: a zone such as "Europe/Berlin", an offset such
        as "-05:00", or "solar" for the zone of each longitude.
    along : str, list of str or dict
        Columns, such as a depth or a member, that become further dimensions. With {"depth": [10, 100]}, each profile is
        interpolated to those levels.
    units : dict, optional
        The units of columns or variables, such as {"TG": "0.1 degC"}, in place of any that the source states.
    recipe : path, optional
        A TOML file of these options, as `geosph inspect --write-recipe` writes it. One that is given here comes first.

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
    given = {name: value for name, value in locals().items() if name in DEFAULTS and value is not DEFAULTS[name]}
    notes = Notes()
    obs = read(source, given, notes)
    notes.tell(obs)
    obs.encoding["notes"] = notes.lines
    return obs


DEFAULTS: dict[str, Any] = dict(open_observations.__kwdefaults__ or {})


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int | float) else given


def read(source: Source, given: Mapping[str, Any], notes: Notes) -> xr.Dataset:
    """With the options that were `given`. The `notes` hold all that was found, even if the source is then refused."""
    recipe = given.get("recipe")
    chosen = DEFAULTS | (read_recipe(recipe, DEFAULTS.keys() - {"recipe"}) if recipe else {}) | dict(given)
    along = _as_list(chosen["along"])
    levels = dict.fromkeys(along)
    if isinstance(along, Mapping):  # TOML has no None
        levels = {name: wanted if np.size(wanted) else None for name, wanted in along.items()}
    own = {"missing": _as_list(chosen["missing"]), "units": chosen["units"] or {}, "along": tuple(levels)}
    if not isinstance(chosen["time"], str | bool | None):
        own |= {"time": None, "time_parts": tuple(chosen["time"])}
    options = ReadOptions(
        **{field.name: chosen[field.name] for field in fields(ReadOptions) if field.name in chosen} | own
    )
    binning = Binning(chosen["freq"], chosen["timezone"], chosen["day_ends"], _as_list(chosen["totals"]))

    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    items: list[Item] = [source] if isinstance(source, pd.DataFrame | xr.Dataset) else [*contents.expand(source)]
    lists = _station_lists(chosen["stations"], items)
    obs = _with_units(_open(items, lists, options, binning, levels, notes), options, notes)
    warn_of_unused(options, [*items, *lists], notes)
    obs.encoding = {}
    return traced(with_lasting_exact(obs), source_files(*items, *lists, recipe))


def _with_units(obs: xr.Dataset, options: ReadOptions, notes: Notes) -> xr.Dataset:
    """For the variables that were no column of the source, such as the elements of a long table."""
    for name, units in options.units.items():
        if f"units of {name}" in notes.heeded:
            continue
        if name not in obs.data_vars:
            raise GeosphError(
                f"units= names {name!r}, which the source lacks.{suggestion(name, obs)} It has {listing(obs, 12)}."
            )
        obs[name].attrs["units"] = units
    return obs


def _station_lists(stations: PathLike | pd.DataFrame | None, items: Sequence[Item]) -> list[Item]:
    """Those that were given; or else the .inv that GHCN-Monthly keeps beside its .dat."""
    if stations is not None:
        return [stations] if isinstance(stations, pd.DataFrame) else [*contents.expand(stations)]
    paths = [item for item in items if isinstance(item, Path)]
    beside = [path.with_suffix(".inv") for path in paths if path.suffix == ".dat"]
    return [path for path in beside if path.exists() and path not in paths]


def _open(
    items: list[Item], lists: list[Item], options: ReadOptions, binning: Binning, along: Levels, notes: Notes
) -> xr.Dataset:
    listed = listed_stations(lists, options, notes)
    ids = frozenset(key for part in listed if "station" in part.rows for key in part.rows["station"].cat.categories)
    options = replace(options, two_tables=bool(listed), listed=ids)
    own = Notes()
    try:
        parts = read_items(items, options, own, as_reports=binning.bins or bool(listed or along))
        obs = _join_in_time([part for part in parts if isinstance(part, xr.Dataset)], len(parts))
        if obs is None and not all(isinstance(part, Reports) for part in parts):
            parts = read_items(items, options, own := Notes(), as_reports=True)
    finally:
        notes.take(own)
    if obs is not None:
        for name, variable in obs.variables.items():
            if variable.attrs.pop(UNDECLARED, None) and not variable.chunks:
                variable.data = without_guessed(str(name), variable.values, notes)
        return obs
    tables = [part for part in parts if isinstance(part, Reports)]
    is_list = [_lists_stations(part, tables) for part in tables]
    if not all(is_list):  # a glob or an archive can hold the list of stations too
        listed += [part for part, own in zip(tables, is_list, strict=True) if own]
        tables = [part for part, own in zip(tables, is_list, strict=True) if not own]
    with contents.naming(items[0] if len(items) == 1 else None):
        reports = concatenate(tables, notes)
        del parts, tables
        has_own_axes = bool(reports.axes)
        reports = with_axes(reports, list(along), notes)
        if not has_own_axes:
            reports = by_element(reports, notes)
        reports = without_markers(reports, notes)
        if listed:
            reports = join_stations(reports, without_markers(concatenate(listed, notes), notes), notes)
        reports = by_instrument(in_utc(reports, notes), notes)
        return lay_out(at_levels(reports, along, notes), binning, notes)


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
