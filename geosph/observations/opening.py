"""`open_observations`: send each source to its reader, and put the results together."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from geosph.errors import GeosphError, warn_unused
from geosph.intake.decoding import decoded
from geosph.intake.sources import source_files, traced
from geosph.observations import files
from geosph.observations.dialect import Table, parse_table
from geosph.observations.files import PathLike
from geosph.observations.geometries import find_roles, read_geometry
from geosph.observations.joining import join_stations
from geosph.observations.layout import KEEP_TIMES, lay_out
from geosph.observations.netcdf import LAZY_BYTES, open_raw
from geosph.observations.options import DEFAULT_MAX_GIB, Notes, ReadOptions, Role
from geosph.observations.reports import Reports, check_same_units, concatenate
from geosph.observations.tables import from_frame, table_reports

Source: TypeAlias = PathLike | Iterable[PathLike] | pd.DataFrame | xr.Dataset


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
) -> xr.Dataset:
    """Read station reports into a Dataset on (time, station), with NaN where nothing was reported.

    Parameters
    ----------
    source
        A path, several paths or a glob (text table, xlsx, Parquet, NetCDF, Zarr), a DataFrame or a Dataset.
    stations
        A table of positions and other station facts, joined by id.
    freq
        Bin report times: below a day ("1h") to the nearest step, otherwise ("1D", "MS", "YS") to the
        start of the period. A station's reports in one bin are averaged. "exact" keeps every time.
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
        [missing] if isinstance(missing, str | int | float) else missing, max_gib,
    )  # fmt: skip
    notes = Notes()
    items: Sequence[Path | pd.DataFrame | xr.Dataset]
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "value")
    items = [source] if isinstance(source, pd.DataFrame | xr.Dataset) else files.expand(source)
    paths = [item for item in items if isinstance(item, Path)]
    listed = None
    if stations is not None:
        table = stations if isinstance(stations, pd.DataFrame) else files.expand(stations)[0]
        listed = _read_stations(table, options, notes)
        paths += [table] if isinstance(table, Path) else []

    def read(as_reports: bool) -> list[xr.Dataset | Reports]:
        return [_read(item, options, notes, as_reports=as_reports, positions_elsewhere=bool(listed)) for item in items]

    parts = read(as_reports=freq not in (None, KEEP_TIMES) or listed is not None)
    obs = _join_in_time([part for part in parts if isinstance(part, xr.Dataset)], len(parts))
    if obs is None:
        if not all(isinstance(part, Reports) for part in parts):
            parts = read(as_reports=True)
        with _naming(items[0] if len(items) == 1 else None):
            reports = concatenate([part for part in parts if isinstance(part, Reports)])
            obs = lay_out(join_stations(reports, listed, notes) if listed else reports, freq, notes)
    _warn_of_unused(options, [*items, *([] if stations is None else [table])])
    obs.encoding = {"notes": notes.lines}
    return traced(obs, source_files(*paths, source))


def _warn_of_unused(options: ReadOptions, items: Sequence[Path | pd.DataFrame | xr.Dataset]) -> None:
    kinds = {files.kind_of(item) if isinstance(item, Path) else type(item).__name__ for item in items}
    applies_to = {
        "delimiter": {"text"},
        "encoding": {"text"},
        "header": {"text", "xlsx"},
        "sheet": {"xlsx"},
        "decimal": {"text", "xlsx", "parquet", "DataFrame"},
    }
    unused = [name for name, own in applies_to.items() if getattr(options, name) is not None and not own & kinds]
    warn_unused(unused, f"the source is {' and '.join(sorted(kinds))}")
    if options.time is False:
        warn_unused([n for n in ("time_format", "dayfirst") if getattr(options, n) is not None], "there is no time")


@contextmanager
def _naming(item: object) -> Iterator[None]:
    """Put the file's name before any error about it."""
    try:
        yield
    except (GeosphError, PermissionError) as error:
        if not isinstance(item, Path):
            raise
        raise GeosphError(f"{item}: {getattr(error, 'strerror', error)}") from None


def _table(item: Path | pd.DataFrame, options: ReadOptions, notes: Notes) -> Table:
    if isinstance(item, pd.DataFrame):
        return from_frame(item)
    kind = files.kind_of(item)
    if kind == "parquet":
        return from_frame(files.read_parquet(item, options))
    if kind == "xlsx":
        return parse_table(files.read_workbook(item, options), replace(options, delimiter="\t"), notes)
    return parse_table(files.read_text(item, options, notes), options, notes)


def _only_present(options: ReadOptions, table: Table, roles: Iterable[str]) -> ReadOptions:
    """With two tables, a column that the user names need be in only one of them."""
    absent = [role for role in roles if options.roles.get(role) and options.roles[role] not in table.cells]
    return replace(options, **dict.fromkeys(absent))  # type: ignore[arg-type]


def _read_stations(item: Path | pd.DataFrame, options: ReadOptions, notes: Notes) -> Reports:
    own = replace(options, time=False, delimiter=None, decimal=None, header=None, sheet=None)
    own_notes = Notes()
    with _naming(item):
        table = _table(item, own, own_notes)
        listed = table_reports(table, _only_present(own, table, ["station_id"]), own_notes)
    notes.lines += [f"Stations table: {line}" for line in own_notes.lines]
    return listed


def _read(
    item: Path | pd.DataFrame | xr.Dataset,
    options: ReadOptions,
    notes: Notes,
    *,
    as_reports: bool,
    positions_elsewhere: bool,
) -> xr.Dataset | Reports:
    with _naming(item):
        if isinstance(item, xr.Dataset):
            ds = decoded(item, tell=notes.warn)
        elif isinstance(item, Path) and files.kind_of(item) in ("netcdf", "zarr"):
            ds = decoded(_chunked_or_loaded(open_raw(item), options), tell=notes.warn)
        else:
            table = _table(item, options, notes)
            return table_reports(
                table, _only_present(options, table, options.roles) if positions_elsewhere else options, notes
            )
        return read_geometry(ds, find_roles(ds, options), options, notes, as_reports=as_reports)


def _chunked_or_loaded(raw: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    time = find_roles(xr.decode_cf(raw, decode_times=False, decode_timedelta=False), options).time
    if (
        raw.nbytes > LAZY_BYTES
        and time
        and raw[time].ndim == 1
        and any(v.ndim > 1 and v.dtype.kind != "S" for v in raw.variables.values())
    ):
        (dim,) = raw[time].dims
        slices = max(1, min(512, int(32e6 * raw.sizes[dim] / max(v.nbytes for v in raw.variables.values()))))
        return raw.assign(
            {name: v.chunk({dim: slices}) for name, v in raw.data_vars.items() if dim in v.dims and v.ndim > 1}
        )
    with raw:
        try:
            return raw.load()
        except (OSError, RuntimeError) as error:
            raise GeosphError(f"The file is truncated or damaged ({error}). Fetch it again.") from None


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
