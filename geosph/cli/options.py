"""Options that several commands share. Each group reaches its command as one dict of Python keywords."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Keywords = dict[str, Any]
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path)


def _group(name: str, options: dict[str, Decorator]) -> Decorator:
    """Options by the keyword that they set. Those not given are left out, so the package's defaults hold."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gathering(**given: Any) -> Any:
            own = {key: given.pop(key) for key in options}
            return command(**given, **{name: {key: value for key, value in own.items() if value not in (None, ())}})

        for option in reversed(options.values()):
            gathering = option(gathering)  # type: ignore[assignment]
        return gathering

    return decorate


def _converted(convert: Callable[[str], Any], expected: str) -> Callable[..., Any]:
    def callback(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
        try:
            return None if text is None else convert(text)
        except ValueError:
            raise click.BadParameter(f"{text!r} is not {expected}.") from None

    return callback


def _auto_or(kind: type) -> Callable[..., Any]:
    return _converted(
        lambda text: text if text == "auto" else kind(text), f"'auto' or a{' whole' * (kind is int)} number"
    )


def _region(text: str) -> tuple[float, ...]:
    west, east, south, north = map(float, text.replace("/", ",").split(","))
    return west, east, south, north


_NAME_OR_NONE = _converted(lambda text: False if text == "none" else text, "a name")
_REGION = _converted(_region, "WEST,EAST,SOUTH,NORTH in degrees")

reading = _group(
    "reading",
    {
        "stations": click.option("--stations", type=PATH, help="Table of positions to join by id."),
        "freq": click.option("--freq", help="Bin report times: 1h, 1D, MS, ...; 'exact' keeps them all."),
        "lat": click.option("--lat", metavar="NAME", help="Latitude column or variable."),
        "lon": click.option("--lon", metavar="NAME", help="Longitude column or variable."),
        "time": click.option("--time", metavar="NAME", callback=_NAME_OR_NONE, help="Time column, or 'none'."),
        "station_id": click.option(
            "--station-id", metavar="NAME", callback=_NAME_OR_NONE, help="Id column, or 'none'."
        ),
        "elevation": click.option(
            "--elevation", metavar="NAME", callback=_NAME_OR_NONE, help="Elevation column, or 'none'."
        ),
        "time_format": click.option("--time-format", help="strptime format, or CF units."),
        "dayfirst": click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2020."),
        "delimiter": click.option("--delimiter", help="A character, 'tab' or 'whitespace'."),
        "decimal": click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark."),
        "encoding": click.option("--encoding", help="Text encoding."),
        "header": click.option("--header", type=click.IntRange(1), help="Line number of the header."),
        "sheet": click.option("--sheet", help="Sheet of a workbook."),
        "missing": click.option("--missing", multiple=True, help="A missing marker. May be repeated."),
        "max_gib": click.option("--max-gib", type=float, help="Largest table to read.  [default: 4]"),
    },
)

variable = click.option("--variable", "-v", help="Variable to use. Needed if there are several.")

exact = _group(
    "exact",
    {
        "exact": click.option("--exact", type=PATH, help="File that lists the ids of the exact stations."),
        "fekete": click.option(
            "--fekete", type=click.IntRange(0), metavar="M", help="Choose (M+1)² exact stations, starting from --exact."
        ),
        "antipodal": click.option(
            "--antipodal", is_flag=True, default=None, help="Choose exact stations in antipodal pairs."
        ),
    },
)

fitting = _group(
    "fitting",
    {
        "degree": click.option(
            "--degree", callback=_auto_or(int), metavar="N", help="Polynomial degree.  [default: auto]"
        ),
        "smoothing": click.option(
            "--smoothing", callback=_auto_or(float), metavar="X", help="Penalty; 0 for none.  [default: auto]"
        ),
        "weights": click.option("--weights", metavar="NAME", help="Variable that holds the weights."),
        "covariates": click.option(
            "--covariates", multiple=True, metavar="NAME", help="Such as elevation. May be repeated."
        ),
        "outliers": click.option(
            "--outliers", type=click.Choice(["auto", "keep"]), help="Reject gross errors.  [default: auto]"
        ),
        "transform": click.option(
            "--transform", type=click.Choice(["sqrt", "log"]), help="Keep the field non-negative."
        ),
    },
)

gridding = _group(
    "gridding",
    {
        "resolution": click.option("--resolution", type=float, help="Cell size in degrees.  [default: 1]"),
        "region": click.option("--region", callback=_REGION, metavar="W,E,S,N", help="Grid only this area."),
        "like": click.option("--like", type=PATH, help="NetCDF file whose grid to use."),
        "covariate_file": click.option(
            "--covariate-file", type=PATH, help="NetCDF file with the covariates as gridded fields."
        ),
        "uncertainty": click.option("--uncertainty", is_flag=True, default=None, help="Add the standard error."),
        "max_distance_km": click.option("--max-distance-km", type=float, help="Blank cells farther from any station."),
    },
)

output = click.option("--output", "-o", type=PATH, help="Grid to write: NetCDF, or Zarr if it ends in .zarr.")
map_path = click.option("--map", "map_path", type=PATH, help="Picture of one slice.")
select = click.option(
    "--select", multiple=True, metavar="DIM=LABEL", help="Use only these slices: time=2020-07, time=2019/2020."
)

cluster = _group(
    "cluster",
    {
        "workers": click.option("--workers", type=click.IntRange(1), help="Run on this many local processes."),
        "scheduler": click.option("--scheduler", metavar="ADDRESS", help="Run on this dask cluster."),
    },
)

drawing = _group(
    "drawing",
    {
        "projection": click.option(
            "--projection", help="robinson, platecarree, orthographic, north-polar or south-polar."
        ),
        "region": click.option(
            "--region",
            metavar="W,E,S,N",
            callback=_converted(lambda t: t if t == "global" else _region(t), "'global' or W,E,S,N"),
            help="Area shown, or 'global'.",
        ),
        "style": click.option("--style", type=click.Choice(["filled", "contours"]), help="[default: filled]"),
        "hatch": click.option(
            "--hatch",
            is_flag=False,
            flag_value="auto",
            metavar="[X]",
            callback=_converted(lambda t: t == "auto" or float(t), "a number"),
            help="Hatch where the standard error is high, or above X.",
        ),
        "stations": click.option("--stations", is_flag=True, default=None, help="Show the stations of a saved fit."),
        "cmap": click.option("--cmap", metavar="NAME", help="A matplotlib colour map."),
        "vmin": click.option("--vmin", type=float, help="Lower end of the colour scale."),
        "vmax": click.option("--vmax", type=float, help="Upper end of the colour scale."),
        "center": click.option("--center", type=float, help="Middle of a diverging colour scale."),
        "levels": click.option("--levels", type=click.IntRange(2), help="About this many colours or isolines."),
        "title": click.option("--title"),
        "columns": click.option("--columns", type=click.IntRange(1), help="Panels in a row."),
        "fps": click.option("--fps", type=float, help="Frames a second in a GIF.  [default: 3]"),
    },
)
