"""The commands that write fields: fit and grid."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import geosph
from geosph.cli import summaries
from geosph.cli.arguments import fit_options, observations
from geosph.cli.console import print_rows, progress
from geosph.cli.files import open_grid
from geosph.cli.options import Keywords
from geosph.cli.selection import only_variable, selected
from geosph.errors import warn_unused
from geosph.intake.sources import source_files
from geosph.output.destinations import check_destination
from geosph.output.rejections import RejectionTable
from geosph.output.writing import Batch


def fit(
    sources: Sequence[str],
    *,
    variable: str | None,
    select: Sequence[str],
    exact: Keywords,
    fitting: Keywords,
    gridding: Keywords,
    reading: Keywords,
    **paths: Path | None,
) -> None:
    started = time.perf_counter()
    obs = observations(sources, reading, select)
    inputs = source_files(obs, exact, gridding)
    for path in filter(None, paths.values()):  # a bad path should not cost the user a tuning
        check_destination(path, inputs, folder=path.suffix == ".zarr")
    with progress("Tuning"):
        fitted = geosph.fit(obs, only_variable(obs, variable), **fit_options(obs, exact, fitting))
    _write(fitted, inputs, gridding, started, **paths)


def grid(path: Path, *, select: Sequence[str], gridding: Keywords, **paths: Path | None) -> None:
    started = time.perf_counter()
    fitted = geosph.load_reconstruction(path)
    _write(fitted.isel(selected(fitted.diagnostics, select)), [str(path)], gridding, started, **paths)


def _write(
    fitted: geosph.Reconstruction,
    inputs: list[str],
    gridding: Keywords,
    started: float,
    *,
    output: Path | None = None,
    map_path: Path | None = None,
    save: Path | None = None,
    rejected: Path | None = None,
) -> None:
    """Every output from one pass over the slices."""
    files = {"like": gridding.pop("like", None), "covariates": gridding.pop("covariate_file", None)}
    inputs = inputs + [str(path) for path in files.values() if path]
    if output or map_path:
        gridding.update({key: open_grid(path) for key, path in files.items() if path})
        field = fitted.to_grid(**gridding)
    elif unused := [name for name, given in (gridding | files).items() if given]:
        warn_unused(unused, "without --output or --map no grid is made")
    with progress("Computing") as report, Batch(inputs, report) as batch:
        diagnostics = batch.collect(fitted.diagnostics)
        if output:
            (batch.zarr if output.suffix == ".zarr" else batch.netcdf)(field, output)
        if save:
            fitted._save_in(batch, save)
        if rejected:
            RejectionTable(fitted.stations).write_in(batch, rejected)
        if map_path:
            from geosph.cli.pictures import map_in

            stations = None if fitted._field.model.derived else fitted.stations
            shown = dict.fromkeys(fitted.sizes, 0) if stations is None else _first_full_slice(stations["observed"])
            map_in(batch, map_path, field.isel(shown), None if stations is None else stations.isel(shown))
    written = ", ".join(str(path) for path in (output, map_path, save, rejected) if path)
    print_rows(summaries.of_fit(fitted, diagnostics) | {"Wrote": f"{written} in {time.perf_counter() - started:.0f} s"})


def _first_full_slice(observed: xr.DataArray) -> dict[Any, Any]:
    """Among the early slices, the first with at least half as many reports as any."""
    counts = observed.isel(dict.fromkeys(observed.dims[:-1], slice(100))).count("station").values
    return dict(
        zip(observed.dims[:-1], np.unravel_index(np.argmax(2 * counts >= counts.max()), counts.shape), strict=True)
    )
