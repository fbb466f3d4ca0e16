"""The commands that report on data and write nothing: inspect, validate and analyse."""

import warnings
from collections.abc import Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

import geosph
from geosph.cli import summaries
from geosph.cli.arguments import exact_option, fit_options, observations
from geosph.cli.console import print_rows, progress
from geosph.cli.options import Keywords
from geosph.errors import GeosphError
from geosph.fitting.exact.marking import settle_exact
from geosph.fitting.series import numeric_variable


def inspect(sources: Sequence[str], reading: Keywords) -> None:
    with warnings.catch_warnings(record=True) as caught:
        try:
            obs = observations(sources, reading, ())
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
