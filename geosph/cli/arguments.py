"""From the options of a command to the arguments of the package."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

import geosph
from geosph.cli.console import progress
from geosph.cli.options import Keywords
from geosph.cli.selection import selected
from geosph.errors import GeosphError


def observations(sources: Sequence[str], reading: Keywords, select: Sequence[str]) -> xr.Dataset:
    with progress("Reading"):
        obs = geosph.open_observations(sources, **reading)
    return obs.isel(selected(obs, select))


def exact_option(exact: Path | None = None, fekete: int | None = None, antipodal: bool = False) -> Any:
    if antipodal and (exact or fekete is not None):
        raise GeosphError("--antipodal chooses the whole exact set, so it cannot go with --exact or --fekete.")
    if fekete is None:
        return geosph.Antipodal() if antipodal else exact
    return geosph.Fekete(fekete, include=exact or ())


def fit_options(obs: xr.Dataset, exact: Keywords, fitting: Keywords) -> Keywords:
    names = [name for item in fitting.get("covariates", ()) for name in ([item] if item in obs else item.split(","))]
    return fitting | {"exact": exact_option(**exact), "covariates": names}
