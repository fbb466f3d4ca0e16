"""`open_observations`: send each source to its reader, and put the results together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from geosph.errors import warn_unused
from geosph.intake.decoding import decoded
from geosph.intake.roles import find_time
from geosph.intake.sources import source_files, traced
from geosph.intake.stations import with_lasting_exact
from geosph.intake.time_axis import with_durations
from geosph.observations.datasets.geometries import find_roles, read_geometry
from geosph.observations.datasets.platforms import on_one_platform, with_true_positions
from geosph.observations.files import contents
from geosph.observations.files.contents import PathLike
from geosph.observations.files.netcdf import LAZY_BYTES, damage_named, lazily, open_raw
from geosph.observations.notes import Notes
from geosph.observations.options import DEFAULT_MAX_GIB, ReadOptions, Role
from geosph.observations.reports.binning import Binning
from geosph.observations.reports.elements import by_element
from geosph.observations.reports.joining import join_stations
from geosph.observations.reports.layout import lay_out
from geosph.observations.reports.record import Reports, check_same_units, concatenate, is_text
from geosph.observations.tables import features
from geosph.observations.tables.dialect import parse_table
from geosph.observations.tables.reading import from_frame, table_reports
from geosph.observations.texts import read_texts
from geosph.observations.values.markers import UNDECLARED, without_guessed
from geosph.parallel import report

Source: TypeAlias = PathLike | Iterable[PathLike] | pd.DataFrame | xr.Dataset
Item: TypeAlias = Path | pd.DataFrame | xr.Dataset


def open_observations(
    source: Source,
    *,
    stations: PathLike | pd.DataFrame | None = None,
    freq: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
    time: Role = None,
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
) -> xr.Dataset:
    """Read station reports into a Dataset on (time, station), with NaN where nothing was reported.

    Parameters
    ----------
    source
        A path, several paths or a glob (text table, xlsx, Parquet, GeoJSON, NetCDF, Zarr), a DataFrame, a GeoDataFrame
        or a Dataset. The files of GHCN, GSOD, ISD, DWD and KNMI are recognised.
    stations
        A table of positions and other station facts, joined by id.
    freq
        Bin report times: below a day ("1h") to the nearest step, otherwise ("1D", "MS", "YS") to the
        start of the period. A station's reports in one bin are averaged, and winds as vectors.
        "exact" keeps every time.
    timezone, day_ends
        The clock by which days and months are binned: a zone such as "Europe/Berlin", an offset such as "+09:00",
        "local" for each time's own offset, or "solar". With "09:00", a day ends then, and has the date of its end.
    totals
        Variables that are added up in each bin, as rain is. A total that lacks some of its reports is missing.
    lat, lon, time, station_id, elevation
        The column or variable with that role. False says that there is no time, id or elevation.
    time_format
        A strptime format, or CF units such as "days since 1900-01-01".
    dayfirst
        Whether 01/02/2020 is in February. Needed only when no date shows it.
    delimiter, decimal, encoding, header, sheet
        The delimiter (a character, "tab" or "whitespace"), the decimal mark, the text encoding, the
        number of the header line counted from 1, and the sheet of a workbook.
    missing
        Numbers or words that mark a missing value. Stops the search for markers such as -9999.
    max_gib
        Tables larger than this, once unpacked, are refused.
    names
        The columns of a table that has no header, in order; or a dict of their widths.
    crs
        The projection of positions that are x and y, such as "EPSG:27700".
    keep_flagged, convert
        For an archive: keep the reports that failed its quality checks; and give °F, knots, inches and tenths as
        degC, m s-1, mm and whole units.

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
    options = ReadOptions(
        lat, lon, time, station_id, elevation, time_format, dayfirst, delimiter, decimal, encoding, header, sheet,
        [missing] if isinstance(missing, str | int | float) else missing, max_gib, names, crs, keep_flagged, convert,
    )  # fmt: skip
    binning, notes = Binning(freq, timezone, day_ends, [totals] if isinstance(totals, str) else totals), Notes()
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    items: list[Item] = [source] if isinstance(source, pd.DataFrame | xr.Dataset) else [*contents.expand(source)]
    lists = _station_lists(stations, items)
    obs = _open(items, lists, options, binning, notes)
    notes.tell()
    _warn_of_unused(options, [*items, *lists], notes)
    obs.encoding = {"notes": notes.lines}
    return traced(with_lasting_exact(obs), source_files(*items, *lists))


def _station_lists(stations: PathLike | pd.DataFrame | None, items: Sequence[Item]) -> list[Item]:
    """Those that were given; or else the .inv that GHCN-Monthly keeps beside its .dat."""
    if stations is not None:
        return [stations] if isinstance(stations, pd.DataFrame) else [*contents.expand(stations)]
    paths = [item for item in items if isinstance(item, Path)]
    beside = [path.with_suffix(".inv") for path in paths if path.suffix == ".dat"]
    return [path for path in beside if path.exists() and path not in paths]


def _open(items: list[Item], lists: list[Item], options: ReadOptions, binning: Binning, notes: Notes) -> xr.Dataset:
    listed = _read_stations(lists, options, notes)
    ids = frozenset(key for part in listed if "station" in part.rows for key in part.rows["station"].cat.categories)
    options = replace(options, two_tables=bool(listed), listed=ids)
    own = Notes()
    parts = _read(items, options, own, as_reports=binning.bins or bool(listed))
    if (obs := _join_in_time([part for part in parts if isinstance(part, xr.Dataset)], len(parts))) is not None:
        notes.take(own)
        for name, variable in obs.variables.items():
            if variable.attrs.pop(UNDECLARED, None) and not variable.chunks:
                variable.data = without_guessed(str(name), variable.values, notes)
        return obs
    if not all(isinstance(part, Reports) for part in parts):
        parts = _read(items, options, own := Notes(), as_reports=True)
    notes.take(own)
    tables = [part for part in parts if isinstance(part, Reports)]
    if not all(part.lists_stations for part in tables):  # a glob can catch the list of stations too
        listed += [part for part in tables if part.lists_stations]
        tables = [part for part in tables if not part.lists_stations]
    with contents.naming(items[0] if len(items) == 1 else None):
        reports = concatenate(tables, notes)
        reports = _searched(reports if reports.axes else by_element(reports, notes), notes)
        del parts, tables
        reports = join_stations(reports, _searched(concatenate(listed, notes), notes), notes) if listed else reports
        return lay_out(reports, binning, notes)


def _searched(reports: Reports, notes: Notes) -> Reports:
    """Without the markers that its sources do not declare."""
    columns = dict(reports.rows.items())
    for name, attrs in reports.attrs.items():
        if attrs.pop(UNDECLARED, None) and name in columns and not is_text(columns[name]):
            columns[name] = without_guessed(name, columns[name].to_numpy(), notes)
    return replace(reports, rows=pd.DataFrame(columns, reports.rows.index, copy=False))


def _kind(item: Item) -> str:
    with contents.naming(item):
        return (
            contents.kind_of(item)
            if isinstance(item, Path)
            else "Dataset"
            if isinstance(item, xr.Dataset)
            else "DataFrame"
        )


def _warn_of_unused(options: ReadOptions, items: Sequence[Item], notes: Notes) -> None:
    kinds = set(map(_kind, items))
    applies_to = {
        "delimiter": {"text"},
        "encoding": {"text"},
        "header": {"text", "xlsx"},
        "names": {"text", "xlsx"},
        "sheet": {"xlsx"},
        "decimal": {"text", "xlsx", "parquet", "DataFrame"},
    }
    unused = [name for name, own in applies_to.items() if getattr(options, name) is not None and not own & kinds]
    warn_unused(unused, f"the source is {' and '.join(sorted(kinds))}")
    if options.time is False:
        warn_unused([n for n in ("time_format", "dayfirst") if getattr(options, n) is not None], "there is no time")
    if not notes.archives:
        warn_unused([n for n in ("keep_flagged", "convert") if getattr(options, n)], "the source is no known archive")


def _read_stations(items: list[Item], options: ReadOptions, notes: Notes) -> list[Reports]:
    own = replace(
        options, time=False, delimiter=None, decimal=None, header=None, sheet=None, names=None, two_tables=True
    )
    parts = _read(items, own, own_notes := Notes(), as_reports=True)
    notes.take(own_notes, "Stations table: ")
    return [part for part in parts if isinstance(part, Reports)]


def _read(items: list[Item], options: ReadOptions, notes: Notes, *, as_reports: bool) -> list[xr.Dataset | Reports]:
    kinds = [_kind(item) for item in items]
    texts = [item for item, kind in zip(items, kinds, strict=True) if isinstance(item, Path) and kind == "text"]
    parts: list[xr.Dataset | Reports] = [*read_texts(texts, options, notes)] if texts else []
    for item, kind in zip(items, kinds, strict=True):
        if kind != "text":
            with contents.naming(item):
                parts.append(_read_one(item, kind, options, notes, as_reports))
            if len(items) > 1:
                report("Reading files", len(parts), len(items) - len(texts))
    return parts


def _read_one(item: Any, kind: str, options: ReadOptions, notes: Notes, as_reports: bool) -> xr.Dataset | Reports:
    if kind == "xlsx":
        table = parse_table(contents.read_workbook(item, options), replace(options, delimiter="\t"), notes)
        return table_reports(table, options, notes)
    if kind in ("parquet", "DataFrame"):
        frame = contents.read_parquet(item, options) if kind == "parquet" else item
        if features.has_geometry(frame):
            frame, options = features.from_geodataframe(frame, options), replace(options, crs=None)
        return table_reports(from_frame(frame), options, notes)
    if kind == "Dataset":
        ds = decoded(item, tell=notes.warn)
    else:
        with damage_named(item):
            ds = decoded(_chunked_or_loaded(item, options), tell=notes.warn)
    ds, added = with_true_positions(with_durations(_unstacked(ds)), options, notes)
    options = replace(options, lat=added.get("lat", options.lat), lon=added.get("lon", options.lon))
    ds = on_one_platform(ds, options)
    return read_geometry(ds, find_roles(ds, options), options, notes, as_reports=as_reports)


def _unstacked(ds: xr.Dataset) -> xr.Dataset:
    """With times apart from what they were stacked with."""
    stacked = [dim for dim, index in ds.indexes.items() if dim in ds.dims and index.nlevels > 1]
    return (
        ds.unstack([dim for dim in stacked if "time" in ds.indexes[dim].names and dim != "station"]) if stacked else ds
    )


def _chunked_or_loaded(path: Path, options: ReadOptions) -> xr.Dataset:
    """A large file that is laid out by time stays on disk."""
    raw = open_raw(path)
    time = find_time(raw, options.roles) if raw.nbytes > LAZY_BYTES else None
    if time and raw[time].ndim == 1:
        (dim,) = raw[time].dims
        tables = [
            name
            for name, v in raw.data_vars.items()
            if dim in v.dims and v.ndim > 1 and name != raw[time].attrs.get("bounds") and v.dtype.kind in "iuf"
        ]
        slices = max(1, min(512, int(32e6 * raw.sizes[dim] / max(v.nbytes for v in raw.variables.values()))))
        if tables:
            for name in set(raw.variables) - set(tables):
                raw.variables[name].load()
            return raw.assign({name: lazily(raw[name].variable, {dim: slices}, path) for name in tables})
    with raw:
        return raw.load()


def _join_in_time(parts: list[xr.Dataset], expected: int) -> xr.Dataset | None:
    """Datasets of one network and different times, joined lazily. None if they need merging report by report."""
    if len(parts) < expected:
        return None
    if len(parts) == 1:
        return parts[0]
    check_same_units([{str(name): v.attrs for name, v in part.data_vars.items()} for part in parts])
    if not all("time" in part.coords and part["time"].dtype == parts[0]["time"].dtype for part in parts):
        return None
    try:
        joined = xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="equals", join="exact")
    except (ValueError, TypeError):
        return None
    return joined.sortby("time") if joined.indexes["time"].is_unique else None
