"""The commands that report on data and write nothing: inspect, validate and analyse."""

import tomllib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

import geosph
from geosph.cli import summaries
from geosph.cli.arguments import exact_option, fit_options, observations, reading_options
from geosph.cli.console import print_rows, progress
from geosph.cli.options import Keywords
from geosph.conventions.sources import source_files
from geosph.errors import GeosphError
from geosph.fitting.exact.marking import settle_exact
from geosph.fitting.series import numeric_variable
from geosph.observations.files.contents import expand
from geosph.observations.notes import Notes
from geosph.observations.opening import read
from geosph.observations.recipes import recipe_text
from geosph.output.atomic import explaining
from geosph.output.writing import Batch

# With these, the account of a file fits a screen of fifty lines.
_MOST_VARIABLES = 20
_MOST_NOTES = 12


def inspect(sources: Sequence[str], *, show_all: bool, write_recipe: Path | None, reading: Keywords) -> None:
    notes = Notes()
    obs = xr.Dataset()
    refusal = None
    with warnings.catch_warnings(record=True) as caught, progress("Reading"):
        try:
            obs = read(sources, reading_options(reading), notes)
        except GeosphError as error:
            refusal = error
    doubts = [*notes.doubts, *(str(warning.message) for warning in caught)]
    if not refusal:
        print_rows(summaries.of_observations(obs, None if show_all else _MOST_VARIABLES))
    click.echo("\n".join(["", *summaries.account(doubts, notes.lines, None if show_all else _MOST_NOTES)]))
    if write_recipe:
        units = {str(name): v.attrs.get("units", "") for name, v in obs.data_vars.items() if v.dtype.kind == "f"}
        text = recipe_text(_for_recipe(reading), notes, [*doubts, *[str(refusal)] * bool(refusal)], units)
        inputs = [str(path) for path in expand(sources)] + source_files(*reading.values())
        with Batch(inputs) as batch:
            target, temporary = batch.reserve(write_recipe)
            with explaining(target):
                temporary.write_text(text, "utf-8")
        print_rows({"Wrote": write_recipe})
    if refusal:
        raise refusal


def _for_recipe(reading: Keywords) -> Keywords:
    """With those of any earlier recipe."""
    given = {key.removeprefix("input_"): value for key, value in reading.items() if not key.startswith("stations_")}
    if earlier := given.pop("recipe", None):
        given = tomllib.loads(earlier.read_text("utf-8-sig")) | given
    if of_list := {key[len("stations_") :]: value for key, value in reading.items() if key.startswith("stations_")}:
        given["stations"] = {"source": given.get("stations", ""), **of_list}
    if "along" in given and isinstance(given["along"], dict):
        given["along"] = {name: levels or [] for name, levels in given["along"].items()}
    return given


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
    obs = observations(sources, reading, select)
    with progress("Validating"):
        scores = geosph.cross_validate(obs, **scheme, **fit_options(obs, variable, exact, fitting))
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
    obs = observations(sources, reading, select)
    values = numeric_variable(obs, variable, "variable") if variable else obs["lat"]
    flags = settle_exact(obs, exact_option(**exact), values, degree).flags
    seen, lat, lon, flags = xr.broadcast(values.notnull(), obs["lat"], obs["lon"], flags)
    nodes = np.unique(np.c_[lat.values[seen.values], lon.values[seen.values], flags.values[seen.values]], axis=0)
    click.echo(geosph.core.analyse(lat=nodes[:, 0], lon=nodes[:, 1], degree=degree, exact=nodes[:, 2] > 0))
