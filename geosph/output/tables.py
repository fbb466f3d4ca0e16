"""`write_csv`."""

import csv
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geosph.conventions.projections import is_grid_mapping
from geosph.conventions.sources import source_files
from geosph.labels import value_label
from geosph.output.atomic import explaining
from geosph.output.writing import Batch, as_dataset


def write_csv(data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Write values at points, or area means, as a table with a row for each.

    Parameters
    ----------
    data : Dataset or DataArray
        From `at` or `area_mean`. A missing value becomes an empty cell.
    path : str or Path
        Where to write. The file appears whole or not at all, and never replaces one that the data came from.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> geosph.write_csv(fitted.at(lat=[47.4, 52.5], lon=[8.5, 13.4]), "cities.csv")
    """
    with Batch() as batch:
        csv_in(batch, data, path)


def csv_in(batch: Batch, data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> xr.Dataset:
    """Returns what will be written, which is in memory once the batch has ended."""
    target, temporary = batch.reserve(path, source_files(data))
    ds = batch.collect(as_dataset(data), "table")
    batch.finally_run(lambda: _write(ds, target, temporary))
    return ds


def frame_in(batch: Batch, table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """A table without its index."""
    csv_in(batch, xr.Dataset({name: ("row", column.to_numpy()) for name, column in table.items()}), path)


def as_cell(value: Any) -> str:
    """Text stays text that a spreadsheet will not run as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value)
    return value_label(value)


def _write(ds: xr.Dataset, target: Path, temporary: Path) -> None:
    fields = {n: v.variable for n, v in ds.data_vars.items() if not (is_grid_mapping(v) or str(n).endswith("_bnds"))}
    sizes = {dim: size for variable in fields.values() for dim, size in variable.sizes.items()}
    labels = {n: c.variable for n, c in ds.coords.items() if set(c.dims) <= set(sizes) and not is_grid_mapping(c)}
    order = sorted(labels, key=lambda name: (name in ("lat", "lon"), name not in sizes, name != "time"))
    columns = {name: labels[name] for name in order} | fields
    with explaining(target), open(temporary, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(as_cell(str(name)) for name in columns)
        writer.writerows(zip(*(map(as_cell, v.set_dims(sizes).values.flat) for v in columns.values()), strict=True))
