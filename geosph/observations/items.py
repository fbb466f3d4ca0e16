"""Each file, table or Dataset to the reader for its kind."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from geosph.conventions.decoding import decoded
from geosph.conventions.roles import find_time
from geosph.conventions.time_axis import with_durations
from geosph.errors import GeosphError, warn_unused
from geosph.observations.archives import ghcn_hourly
from geosph.observations.datasets.geometries import find_roles, read_geometry
from geosph.observations.datasets.platforms import on_one_platform, with_true_positions
from geosph.observations.files import contents
from geosph.observations.files.netcdf import LAZY_BYTES, damage_named, lazily, open_raw
from geosph.observations.files.path_pattern import fields_of
from geosph.observations.notes import Notes
from geosph.observations.options import ReadOptions
from geosph.observations.reports.record import Reports, is_text
from geosph.observations.tables import features
from geosph.observations.tables.per_file import FileFacts
from geosph.observations.tables.reading import from_frame, table_reports
from geosph.observations.texts import read_text, read_texts
from geosph.observations.values.markers import UNDECLARED, without_guessed
from geosph.parallel import report

Item: TypeAlias = Path | pd.DataFrame | xr.Dataset

_DRAFT_ATTRS = {"CF:ragged_row_count": "sample_dimension", "CF:ragged_parent_index": "instance_dimension"}


def _kind(item: Item) -> str:
    with contents.naming(item):
        return (
            contents.kind_of(item)
            if isinstance(item, Path)
            else "Dataset"
            if isinstance(item, xr.Dataset)
            else "DataFrame"
        )


def read_items(
    items: list[Item], options: ReadOptions, notes: Notes, *, as_reports: bool
) -> list[xr.Dataset | Reports]:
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
        return read_text(item, contents.read_workbook(item, options), replace(options, delimiter="\t"), notes)
    if kind in ("parquet", "DataFrame"):
        frame = contents.read_parquet(item, options) if kind == "parquet" else item
        if features.has_geometry(frame):
            frame = features.from_geodataframe(frame, options)
            options = replace(options, crs=None)
        facts = [FileFacts(in_name=fields_of(item, options.path_pattern))] if isinstance(item, Path) else []
        if ghcn_hourly.has_its_columns(frame.columns):
            notes.archives.add(ghcn_hourly.TABLE.name)
            return ghcn_hourly.from_table(from_frame(frame, notes), options, notes)
        return table_reports(from_frame(frame, notes), options, notes, facts)
    if options.time_parts:
        raise GeosphError("The parts of a time can be listed for a table alone. Name the one variable with time=.")
    if kind == "Dataset":
        ds = decoded(item, tell=notes.warn)
    else:
        with damage_named(item):
            ds = decoded(_chunked_or_loaded(item, options), tell=notes.warn)
    ds = _with_given_attrs(ds, options, notes)
    ds, added = with_true_positions(with_durations(_unstacked(ds)), options, notes)
    options = replace(options, lat=added.get("lat", options.lat), lon=added.get("lon", options.lon))
    ds = on_one_platform(ds, options)
    return read_geometry(ds, find_roles(ds, options), options, notes, as_reports=as_reports)


def _with_given_attrs(ds: xr.Dataset, options: ReadOptions, notes: Notes) -> xr.Dataset:
    """With the user's units, and with CF's names for the attributes of its draft."""
    ds = ds.copy()
    for name, variable in ds.variables.items():
        variable.attrs = {_DRAFT_ATTRS.get(key, key): value for key, value in variable.attrs.items()}
        if name in options.units:
            variable.attrs["units"] = options.units[str(name)]
            notes.heeded.add(f"units of {name}")
    return ds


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


def without_markers(reports: Reports, notes: Notes) -> Reports:
    """Without the markers that its sources do not declare."""
    columns = dict(reports.rows.items())
    for name, attrs in reports.attrs.items():
        if attrs.pop(UNDECLARED, None) and name in columns and not is_text(columns[name]):
            columns[name] = without_guessed(name, columns[name].to_numpy(), notes)
    return replace(reports, rows=pd.DataFrame(columns, reports.rows.index, copy=False))


def warn_of_unused(options: ReadOptions, items: Sequence[Item], notes: Notes) -> None:
    kinds = set(map(_kind, items))
    applies_to = {
        "delimiter": {"text"},
        "encoding": {"text"},
        "header": {"text", "xlsx"},
        "names": {"text", "xlsx"},
        "sheet": {"xlsx"},
        "path_pattern": {"text", "xlsx", "parquet"},
        "clock": {"text", "xlsx", "parquet", "DataFrame"},
        "decimal": {"text", "xlsx", "parquet", "DataFrame"},
    }
    unused = [name for name, own in applies_to.items() if getattr(options, name) is not None and not own & kinds]
    warn_unused(unused, f"the source is {' and '.join(sorted(kinds))}")
    if options.time is False:
        warn_unused([n for n in ("time_format", "dayfirst") if getattr(options, n) is not None], "there is no time")
    if notes.archives:
        warn_unused(
            [n for n in ("path_pattern", "clock") if getattr(options, n)], "an archive's files say it themselves"
        )
    else:
        unused = [name for name in ("keep_flagged", "convert") if getattr(options, name) and name not in notes.heeded]
        warn_unused(unused, "the source is no known archive")
