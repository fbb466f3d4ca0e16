"""What each command does, as calls of the package."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import geosph
from geosph.cli import summaries
from geosph.cli.console import print_rows, progress
from geosph.cli.files import open_grid
from geosph.cli.options import Keywords
from geosph.cli.selection import only_variable, selected
from geosph.errors import GeosphError
from geosph.fitting.problem import numeric_variable
from geosph.observations.conforming import source_files
from geosph.observations.exact import exact_flags
from geosph.output.destinations import check_destination
from geosph.output.rejections import RejectionTable
from geosph.output.writing import Batch


def _observations(sources: Sequence[str], reading: Keywords, select: Sequence[str]) -> xr.Dataset:
    with progress("Reading"):
        obs = geosph.open_observations(sources, **reading)
    return obs.isel(selected(obs, select))


def _exact(obs: xr.Dataset, exact: Path | None = None, fekete: int | None = None, antipodal: bool = False) -> Any:
    if antipodal and (exact or fekete is not None):
        raise GeosphError("--antipodal chooses the whole exact set, so it cannot go with --exact or --fekete.")
    if fekete is None:
        return geosph.Antipodal() if antipodal else exact
    listed = geosph.mark_exact(obs, exact or [])["exact"]
    return geosph.Fekete(fekete, include=list(obs["station"].values[listed.values]) if listed.ndim == 1 else [])


def _fit_options(obs: xr.Dataset, exact: Keywords, fitting: Keywords) -> Keywords:
    names = [name for item in fitting.get("covariates", ()) for name in ([item] if item in obs else item.split(","))]
    return fitting | {"exact": _exact(obs, **exact), "covariates": names}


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
    obs = _observations(sources, reading, select)
    inputs = [*source_files(obs), str(exact.get("exact", ""))]
    for path in filter(None, paths.values()):  # a bad path should not cost the user a tuning
        check_destination(path, inputs, folder=path.suffix == ".zarr")
    with progress("Tuning"):
        fitted = geosph.fit(obs, only_variable(obs, variable), **_fit_options(obs, exact, fitting))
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

            stations = None if fitted._model.derived else fitted.stations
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


def inspect(sources: Sequence[str], reading: Keywords) -> None:
    with warnings.catch_warnings(record=True) as caught:
        try:
            obs = _observations(sources, reading, ())
        except GeosphError:
            for warning in caught:
                click.echo(f"Warning: {warning.message}", err=True)
            raise
    print_rows(summaries.of_observations(obs))
    click.echo("\n".join(["", *obs.encoding["notes"]]))


def validate(
    sources: Sequence[str],
    *,
    variable: str | None,
    select: Sequence[str],
    exact: Keywords,
    fitting: Keywords,
    reading: Keywords,
    **scheme: Any,
) -> None:
    obs = _observations(sources, reading, select)
    with progress("Validating"):
        scores = geosph.cross_validate(obs, only_variable(obs, variable), **scheme, **_fit_options(obs, exact, fitting))
    print_rows(summaries.of_scores(scores))


def analyse(
    sources: Sequence[str],
    *,
    variable: str | None,
    degree: int,
    select: Sequence[str],
    exact: Keywords,
    reading: Keywords,
) -> None:
    obs = _observations(sources, reading, select)
    values = numeric_variable(obs, variable, "variable") if variable else obs["lat"]
    flags = exact_flags(obs, _exact(obs, **exact), values, degree)
    seen, lat, lon, flags = xr.broadcast(values.notnull(), obs["lat"], obs["lon"], flags)
    nodes = np.unique(np.c_[lat.values[seen.values], lon.values[seen.values], flags.values[seen.values]], axis=0)
    click.echo(geosph.core.analyse(lat=nodes[:, 0], lon=nodes[:, 1], degree=degree, exact=nodes[:, 2] > 0))


def demo(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for sample, variable, m, about in (
        ("synop", "mslp", 5, "Sea-level pressure from SYNOP stations"),
        ("ships", "tas", 4, "Twelve months of air temperature from ships, as means over 2° boxes"),
    ):
        click.echo(about)
        stem = folder / f"{sample}_{variable}"
        paths = {"output": stem.with_suffix(".nc"), "map_path": stem.with_suffix(".png")}
        source = [str(geosph.sample_path(sample))]
        fit(
            source,
            variable=variable,
            select=(),
            exact={"fekete": m},
            fitting={},
            gridding={"uncertainty": True},
            reading={},
            **paths,
        )
        click.echo()
