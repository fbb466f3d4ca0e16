"""Options that several commands share. Each group reaches its command as one dict of Python keywords."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from geosph.observations.options import STATION_LIST_OPTIONS

Keywords = dict[str, Any]
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path)


def _group(name: str, options: dict[str, Decorator]) -> Decorator:
    """Options by the keyword that they set. Those not given are left out, so the package's defaults hold."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gathering(**given: Any) -> Any:
            own = {key: given.pop(key) for key in options}
            return command(
                **given, **{name: {key: value for key, value in own.items() if value is not None and value != ()}}
            )

        for option in reversed(options.values()):
            gathering = option(gathering)  # type: ignore[assignment]
        return gathering

    return decorate


def _converted(convert: Callable[[Any], Any], expected: str) -> Callable[..., Any]:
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


def _names(text: str) -> list[str] | dict[str, int]:
    parts = [part.strip() for part in text.split(",")]
    return {name: int(width) for name, width in (part.split(":") for part in parts)} if ":" in text else parts


def _levels(given: tuple[str, ...]) -> dict[str, list[float] | None] | None:
    parts = (item.partition("=") for item in given)
    return {name: list(map(float, levels.split(","))) if levels else None for name, _, levels in parts} or None


def _bounds(text: str) -> Any:
    if text in ("auto", "none"):
        return text
    low, high = (None if end.strip() in ("", "none") else float(end) for end in text.split(","))
    return low, high


def _span(text: str) -> tuple[str, str]:
    first, last = text.split("/") if "/" in text else text.split("," if "," in text else "-")
    return first, last


class _ChoiceOrNumber(click.Choice):  # type: ignore[type-arg]
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return float(value)
        except ValueError:
            return super().convert(value, param, ctx)


def _flag(name: str, text: str) -> Decorator:
    return click.option(name, is_flag=True, default=None, help=text)


def _threshold(name: str, text: str) -> Decorator:
    callback = _converted(lambda given: Path(given) if Path(given).is_file() else float(given), "a number or a file")
    return click.option(name, metavar="X", callback=callback, help=text)


_NAME_OR_NONE = _converted(lambda text: False if text == "none" else text, "a name")
_TIME = _converted(lambda text: False if text == "none" else text.split(",") if "," in text else text, "a name")
_NAMES = _converted(_names, "NAME,NAME or NAME:WIDTH,NAME:WIDTH")
_REGION = _converted(lambda text: text if text == "auto" else _region(text), "'auto' or WEST,EAST,SOUTH,NORTH")


def _of_the_station_list(keyword: str) -> Decorator:
    """Hidden, since the help of --stations describes them all."""
    settings: dict[str, Keywords] = {
        "station_id": {"callback": _NAME_OR_NONE},
        "elevation": {"callback": _NAME_OR_NONE},
        "header": {"type": click.IntRange(1)},
        "missing": {"multiple": True},
        "max_gib": {"type": float},
        "names": {"callback": _NAMES},
    }
    return click.option(f"--stations-{keyword.replace('_', '-')}", hidden=True, **settings.get(keyword, {}))


reading = _group(
    "reading",
    {
        "stations": click.option(
            "--stations",
            type=PATH,
            help="Table of positions to join by id. Its own options are --stations-names and the like.",
        ),
        **{f"stations_{keyword}": _of_the_station_list(keyword) for keyword in STATION_LIST_OPTIONS},
        "freq": click.option("--freq", help="Bin report times: 1h, 1D, MS, ...; 'exact' keeps them all."),
        "lat": click.option("--lat", metavar="NAME", help="Latitude column or variable."),
        "lon": click.option("--lon", metavar="NAME", help="Longitude column or variable."),
        "time": click.option(
            "--time", metavar="NAME", callback=_TIME, help="Time column, its parts as YEAR,MONTH,DAY, or 'none'."
        ),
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
        "names": click.option(
            "--names",
            callback=_NAMES,
            help="Columns of a table with no header: id,lat,lon,t or id:11,year:4.",
        ),
        "input_crs": click.option("--input-crs", metavar="CRS", help="Projection of the stations' x and y."),
        "timezone": click.option("--timezone", help="Clock for --freq: Europe/Berlin, +09:00, local or solar."),
        "day_ends": click.option("--day-ends", metavar="HH:MM", help="When a day ends, for --freq."),
        "totals": click.option("--totals", multiple=True, metavar="NAME", help="Add up within --freq, as for rain."),
        "keep_flagged": _flag("--keep-flagged", "Keep what failed an archive's quality checks."),
        "convert": _flag("--convert", "An archive's °F, knots, inches and tenths to metric units."),
        "path_pattern": click.option("--path-pattern", help="What the files' names hold: '{station}_{}.csv'."),
        "clock": click.option("--clock", help="What the times are written in: Europe/Berlin, -05:00 or solar."),
        "along": click.option(
            "--along",
            multiple=True,
            metavar="NAME[=10,100]",
            callback=_converted(_levels, "NAME or NAME=LEVEL,LEVEL"),
            help="A column to make a dimension of, and the levels to interpolate to.",
        ),
        "units": click.option(
            "--units",
            multiple=True,
            metavar="NAME=UNITS",
            callback=_converted(lambda given: dict(item.split("=", 1) for item in given) or None, "NAME=UNITS"),
            help="Give or correct a variable's units. May be repeated.",
        ),
        "recipe": click.option("--recipe", type=PATH, help="TOML file of these options, from inspect --write-recipe."),
    },
)

variable = click.option("--variable", "-v", help="Variable to use. Needed if there are several.")
variables = click.option("--variable", "-v", multiple=True, help="Variable to fit. May be repeated.")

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
        "errors": click.option(
            "--errors", metavar="NAME|X", help="Variable with each report's standard error; or one."
        ),
        "networks": click.option("--networks", metavar="NAME", help="Variable that labels networks which disagree."),
        "reference_network": click.option("--reference-network", metavar="LABEL", help="The one with no offset."),
        "networks_from": click.option("--networks-from", type=PATH, metavar="FIT", help="Use a saved fit's networks."),
        "covariates": click.option(
            "--covariates", multiple=True, metavar="NAME", help="Such as elevation. May be repeated."
        ),
        "outliers": click.option(
            "--outliers", type=click.Choice(["auto", "keep"]), help="Reject gross errors.  [default: auto]"
        ),
        "transform": click.option(
            "--transform", type=click.Choice(["sqrt", "log"]), help="Keep the field non-negative."
        ),
        "history": _flag("--history", "Learn each station's normals and errors. For any long series."),
        "history_from": click.option("--history-from", type=PATH, metavar="FIT", help="Use a saved fit's history."),
        "breaks": _flag("--breaks", "With --history: find the steps in each station's record, and remove them."),
        "known_breaks": click.option("--known-breaks", type=PATH, help="CSV of station and time, for --breaks."),
        "time_scale": click.option(
            "--time-scale", metavar="auto|36h", help="Let each slice learn from those around it: floats, ships."
        ),
        "bounds": click.option(
            "--bounds",
            metavar="LOW,HIGH",
            callback=_converted(_bounds, "'auto', 'none' or LOW,HIGH"),
            help="Such as 0,100 or 0,none; or none.  [default: auto]",
        ),
        "background": click.option("--background", type=PATH, help="Gridded first guess to correct."),
        "covariance": click.option(
            "--covariance", type=PATH, help="Complete fields that show which places move together."
        ),
        "u": click.option("--u", metavar="NAME", help="Fit a wind: its eastward component."),
        "v": click.option("--v", metavar="NAME", help="Its northward component."),
        "speed": click.option("--speed", metavar="NAME", help="Fit a wind: its speed."),
        "direction": click.option("--direction", metavar="NAME", help="The direction from which it blows."),
    },
)

gridding = _group(
    "gridding",
    {
        "resolution": click.option(
            "--resolution", callback=_auto_or(float), metavar="X", help="Cell size in degrees, or auto.  [default: 1]"
        ),
        "region": click.option(
            "--region", callback=_REGION, metavar="W,E,S,N", help="Only this area; auto for the network's."
        ),
        "like": click.option("--like", type=PATH, help="NetCDF or GeoTIFF file whose grid to use."),
        "crs": click.option("--crs", help="Grid in this projection and its units, such as EPSG:3035."),
        "mask": click.option(
            "--mask", multiple=True, help="land, sea, or a file of polygons or a grid. Area means take several."
        ),
        "label": click.option(
            "--label", metavar="COLUMN", help="Column of the --mask that names each of its polygons."
        ),
        "area_weights": click.option(
            "--area-weights", type=PATH, help="Grid of population or the like, for area means."
        ),
        "statistic": click.option(
            "--statistic",
            type=_ChoiceOrNumber(["auto", "median", "mean"]),
            metavar="median|mean|0..1",
            help="The mean keeps totals, and is the default for rain. A number is that quantile.",
        ),
        "covariate_file": click.option(
            "--covariate-file", type=PATH, help="NetCDF or GeoTIFF file with the covariates as gridded fields."
        ),
        "uncertainty": click.option("--uncertainty", is_flag=True, default=None, help="Add the standard error."),
        "report_uncertainty": _flag("--report-uncertainty", "Add that of a new report instead, with its noise."),
        "max_distance_km": click.option("--max-distance-km", type=float, help="Blank cells farther from any station."),
        "interval": click.option("--interval", type=float, help="Between the isolines of a .geojson or .gpkg output."),
        "filled": _flag("--filled", "Write the bands between those isolines."),
    },
)

output = click.option(
    "--output", "-o", type=PATH, help="Grid to write: NetCDF, or by its ending .zarr, .tif, .geojson or .gpkg."
)
area_mean = click.option("--area-mean", type=PATH, help="CSV of the area means, with their errors.")
area_map = click.option("--area-map", type=PATH, help="Picture of the area means on the polygons of --mask.")
series = click.option("--series", type=PATH, help="Picture of the area means against time.")
ranking = click.option("--ranking", type=PATH, help="CSV of their ranks by season, which --series then shows.")
lowest = click.option("--lowest", is_flag=True, help="Rank from the lowest.")
resume = click.option("--resume", is_flag=True, help="Go on with a .zarr output that was left unfinished.")

deriving = _group(
    "deriving",
    {
        "quantity": click.option(
            "--quantity",
            type=click.Choice(
                ["speed", "direction", "vorticity", "divergence", "streamfunction", "velocity_potential"]
            ),
            help="What to take of a wind.",
        ),
        "increment": _flag("--increment", "What the stations add to the background."),
        "members": click.option("--members", type=click.IntRange(1), help="Draw so many equally likely fields."),
        "seed": click.option("--seed", type=click.IntRange(0), help="For --members.  [default: 0]"),
        "mean_over": click.option("--mean-over", metavar="FREQ", help="Means over periods: YS, QS-DEC, 10YS, ..."),
        "sum_over": click.option("--sum-over", metavar="FREQ", help="Totals over periods: MS, YS-OCT, ..."),
        "rolling_mean": click.option(
            "--rolling-mean", type=click.IntRange(1), metavar="N", help="Means over the last N slices."
        ),
        "rolling_sum": click.option(
            "--rolling-sum", type=click.IntRange(1), metavar="N", help="Totals over the last N slices."
        ),
        "min_coverage": click.option(
            "--min-coverage",
            type=click.FloatRange(0, 1),
            help="Share of a period that must have reports.  [default: 1]",
        ),
        "anomalies": _flag("--anomalies", "Departures from the mean by season."),
        "relative": _flag("--relative", "Anomalies as a percentage of normal."),
        "standardized": _flag("--standardized", "Anomalies in units of the baseline's standard deviation."),
        "reference": click.option(
            "--reference", type=PATH, help="Anomalies from this climatology: a grid, or a saved fit."
        ),
        "climatology": _flag("--climatology", "The mean by season."),
        "percentiles": _flag("--percentiles", "The share of the baseline's years that were lower."),
        "spi": _flag("--spi", "The standardised precipitation index."),
        "baseline": click.option(
            "--baseline",
            metavar="FIRST/LAST",
            callback=_converted(_span, "FIRST/LAST, such as 1961/1990"),
            help="The years of those. Alone, it gives anomalies.",
        ),
        "trend": _flag("--trend", "The change per decade."),
        "above": _threshold("--above", "The probability of a report above X: a number, a grid or a saved fit."),
        "below": _threshold("--below", "The probability of a report at or below X."),
    },
)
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
            callback=_converted(lambda t: t == "auto" or (t if t == "insignificant" else float(t)), "a number"),
            help="Hatch where the standard error is high or above X, or what is 'insignificant'.",
        ),
        "stations": click.option("--stations", is_flag=True, default=None, help="Show the stations of a saved fit."),
        "cmap": click.option("--cmap", metavar="NAME", help="A matplotlib colour map."),
        "vmin": click.option("--vmin", type=float, help="Lower end of the colour scale."),
        "vmax": click.option("--vmax", type=float, help="Upper end of the colour scale."),
        "center": click.option("--center", type=float, help="Middle of a diverging colour scale."),
        "levels": click.option("--levels", type=click.IntRange(2), help="About this many colours or isolines."),
        "log": click.option("--log/--linear", default=None, help="A logarithmic colour scale, or not."),
        "wind": click.option("--wind", type=PATH, help="A wind's fit or grid to draw over the field."),
        "wind_style": click.option("--wind-style", type=click.Choice(["arrows", "barbs", "streamlines"])),
        "polygons": click.option("--polygons", type=PATH, help="Draw the outlines of these."),
        "provinces": _flag("--provinces", "Draw the borders of states and provinces."),
        "isolines": click.option(
            "--isolines", metavar="NAME|FILE", help="Draw this variable, or this fit or grid, as lines over the field."
        ),
        "interval": click.option("--interval", type=float, help="Between isolines.  [default: the customary one]"),
        "extrema": click.option("--extrema/--no-extrema", default=None, help="Mark highs and lows, or not."),
        "station_style": click.option(
            "--station-style", type=click.Choice(["dots", "values", "model"]), help="How stations are shown."
        ),
        "reports": click.option("--reports", type=PATH, help="Show the stations of these observations."),
        "fade": click.option(
            "--fade/--no-fade", default=None, help="Fade where the field is a guess.  [default: fade]"
        ),
        "covariates": click.option("--covariate-file", "covariates", type=PATH, help="The fit's covariates, gridded."),
        "title": click.option("--title"),
        "columns": click.option("--columns", type=click.IntRange(1), help="Panels in a row."),
        "fps": click.option("--fps", type=float, help="Frames a second in a GIF.  [default: 3]"),
    },
)

break_list = click.option("--break-list", type=PATH, help="CSV of the breaks that were found.")
adjusted = click.option("--adjusted", type=PATH, help="The reports as given and at their last level: CSV or NetCDF.")


def products(command: Callable[..., Any]) -> Callable[..., Any]:
    """What a fit can be written as."""
    for option in (adjusted, break_list, resume, lowest, ranking, series, area_map, area_mean, map_path, output):
        command = option(command)
    return command


PRODUCTS = ("output", "map_path", "area_mean", "area_map", "series", "ranking", "break_list", "adjusted")

extending = _group(
    "extending",
    {
        "exact": click.option("--exact", type=PATH, help="File of the ids to match.  [default: the record's]"),
        "weights": click.option("--weights", metavar="NAME", help="Variable with weights.  [default: the record's]"),
        "errors": click.option("--errors", metavar="NAME", help="Variable with errors.  [default: the record's]"),
        "background": click.option("--background", type=PATH, help="Gridded first guess for the new slices."),
    },
)
