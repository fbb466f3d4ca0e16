"""Pictures for the command line, drawn without a screen."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase

import geosph
from geosph.cli.arguments import derived, probability
from geosph.cli.console import print_rows
from geosph.cli.options import Keywords
from geosph.cli.outputs import NO_ERRORS
from geosph.cli.selection import selected
from geosph.conventions.extents import Box
from geosph.conventions.roles import time_dim
from geosph.conventions.seasons import with_period
from geosph.errors import GeosphError, listing, suggestion
from geosph.observations.files.contents import expand
from geosph.observations.files.gridded import open_grid
from geosph.output.atomic import explaining
from geosph.output.writing import Batch
from geosph.plotting.drawing import Drawing
from geosph.plotting.maps import draw_map
from geosph.plotting.staging import fields_of, stage
from geosph.reconstruction.saving.storage import is_fit

matplotlib.use("agg")

# The kinds of picture that need the reports.
_OF_STATIONS = ("residuals", "diagnostics", "station", "breaks")
_OF_ANY_MAP = {"projection", "region", "cmap", "vmin", "vmax", "center", "levels", "log", "title"}
_OTHER_FILES = ("wind", "isolines", "reports", "covariates")


def picture_in(batch: Batch, path: Path, draw: Any) -> None:
    """Save the figure that `draw` returns once the batch has been computed."""
    kind = path.suffix[1:].lower()
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise GeosphError(f"{path} is no picture format that can be written. End it in .png, .pdf or .svg.")
    target, temporary = batch.reserve(path)

    def save() -> None:
        figure = draw()
        with explaining(target):
            figure.savefig(temporary, format=kind, dpi=160)
        plt.close(figure)

    batch.finally_run(save)


def _check_drawing(drawing: Keywords, kind: str) -> None:
    unused = {
        "map": {"columns", "fps"},
        "panels": {"fps"},
        "gif": {"columns"},
        "residuals": set(drawing) - _OF_ANY_MAP,
        "station": set(drawing) - {"title"},
        "breaks": set(drawing) - {"title"},
        "diagnostics": set(drawing) - {"title"},
    }
    if given := sorted(unused[kind] & set(drawing)):
        picture = "a GIF" if kind == "gif" else f"--kind {kind}"
        raise GeosphError(f"--{given[0].replace('_', '-')} does not apply to {picture}. Leave it out.")


def _saved_fit(path: Path, variable: str | None, select: Sequence[str], deriving: Keywords) -> Any:
    fitted = geosph.load_reconstruction(path)
    if isinstance(fitted, geosph.Reconstructions):
        if variable is None:
            raise GeosphError(f"Choose a variable with --variable. {path} has {listing(fitted, 12)}.")
        fitted = fitted[variable]
    name = fitted._field.quantity.name
    fitted = derived(fitted, deriving)
    if variable not in (None, name, fitted._field.quantity.name):
        raise GeosphError(f"{path} is a fit of {name!r}, not of {variable!r}. Leave out --variable.")
    return fitted.isel(selected(fitted._field.slices.to_dataset(name="_"), select))


def _grid(path: Path, variable: str | None, select: Sequence[str]) -> xr.Dataset:
    grid = open_grid(path)
    if variable is not None:
        if variable not in grid:
            raise GeosphError(
                f"{path} has no variable {variable!r}.{suggestion(variable, grid)} It has {listing(grid)}."
            )
        grid = grid.drop_vars(
            [n for n, v in grid.data_vars.items() if v.ndim and n not in (variable, f"{variable}_std")]
        )
    return with_period(grid, time_dim(grid)).isel(selected(grid, select))


def _opened(path: Path | str) -> Any:
    return geosph.load_reconstruction(path) if is_fit(expand(path)[0]) else open_grid(path)


def _fields_in(data: Any) -> list[str]:
    if isinstance(data, xr.Dataset):
        return list(map(str, fields_of(data)))
    return list(data) if isinstance(data, geosph.Reconstructions) else []


def _the_other(path: Path, isolines: str) -> str | None:
    """The variable that is left to fill the map."""
    others = [name for name in _fields_in(_opened(path)) if name != isolines]
    return others[0] if len(others) == 1 else None


def _with_layers(drawing: Keywords, path: Path) -> Keywords:
    """With the files that the options name opened. The isolines may be another variable in the file at `path`."""
    layers = {}
    if "wind" in drawing:
        layers["wind"] = _opened(drawing["wind"])
    if "reports" in drawing:
        layers["stations"] = geosph.open_observations(drawing["reports"])
    if name := drawing.get("isolines"):
        data = _opened(path)
        if name in _fields_in(data):
            layers["isolines"] = _grid(path, name, ()) if isinstance(data, xr.Dataset) else data[name]
        elif Path(name).expanduser().exists():
            layers["isolines"] = _opened(name)
        else:
            raise GeosphError(
                f"--isolines {name} is neither a file nor a variable of {path}.{suggestion(name, _fields_in(data))}"
            )
    return {key: value for key, value in drawing.items() if key != "reports"} | layers


def plot(
    path: Path,
    *,
    output: Path,
    kind: str,
    variable: str | None,
    select: Sequence[str],
    station: str | None,
    deriving: Keywords,
    drawing: Keywords,
) -> None:
    if kind == "breaks" and not station:
        raise GeosphError("--kind breaks draws one station. Name it with --station.")
    kind = "station" if station and kind != "breaks" else kind
    animated = output.suffix.lower() == ".gif" and kind in ("map", "panels")
    _check_drawing(drawing, "gif" if animated else kind)
    path = expand(path)[0]
    inputs = [str(path), *(str(drawing[name]) for name in _OTHER_FILES if name in drawing)]
    if "isolines" in drawing:
        variable = variable or _the_other(path, drawing["isolines"])
    drawing = _with_layers(drawing, path)
    data: Any
    if is_fit(path):
        data = _saved_fit(path, variable, select, deriving)
        first = dict.fromkeys(data.sizes, 0)
        if kind in _OF_STATIONS and isinstance(data, geosph.Wind):
            raise GeosphError("That picture is for the fit of a scalar. Draw a wind as a map, with --stations.")
        if "trend" in deriving and not deriving.keys() & NO_ERRORS:
            drawing.setdefault("hatch", True)
        one = probability(data.isel(first), deriving)
        data = probability(data, deriving)
    elif kind in _OF_STATIONS or drawing.get("stations") is True or deriving:
        raise GeosphError(f"{path} is a grid, which holds no stations. Plot the file from 'geosph fit --save' instead.")
    else:
        data = _grid(path, variable, select)
        one = data.isel(dict.fromkeys(stage(data).slices, 0))

    if animated:
        geosph.write_gif(data, output, **drawing)
    else:
        draw = {
            "map": lambda: geosph.plot_map(one, **drawing).figure,
            "panels": lambda: geosph.plot_panels(data, **drawing),
            "residuals": lambda: geosph.plot_residuals(one, **drawing).figure,
            "diagnostics": lambda: geosph.plot_diagnostics(data, **drawing),
            "breaks": lambda: geosph.plot_breaks(data, str(station), **drawing),
            "station": lambda: geosph.plot_station(data, str(station), **drawing).figure,
        }
        with Batch(inputs) as batch:
            picture_in(batch, output, draw[kind])
    print_rows({"Wrote": output})


def map_in(
    batch: Batch, path: Path, grid: xr.Dataset, known: xr.Dataset | None, stations: xr.Dataset | None, box: Box | None
) -> None:
    """A map of one slice, from the same computation as the batch's other outputs. It fades by what is `known`."""
    grid = batch.collect(grid)
    stations = None if stations is None else batch.collect(stations)
    errors = {} if known is None else {"field": batch.collect(known)}
    hatch = any(f"{name}_std" in grid for name in grid)

    def draw() -> Any:
        scene = stage(grid, stations=stations, hatch=hatch)
        scene = replace(scene, known={**scene.known, **errors}).load()
        return draw_map(Drawing(scene, hatch=hatch), box or "auto").figure

    picture_in(batch, path, draw)


def series_in(batch: Batch, path: Path, means: Any) -> None:
    """`means` are a ranking, or among what the batch collects."""
    picture_in(batch, path, lambda: geosph.plot_series(means).figure)


def regions_in(batch: Batch, path: Path, means: xr.Dataset, polygons: Any) -> None:
    """Of the first slice that has values. `means` are among what the batch collects."""

    def draw() -> Any:
        known = next(iter(means.data_vars.values())).notnull().any("region")
        first = dict(zip(known.dims, np.unravel_index(known.values.argmax(), known.shape), strict=True))
        return geosph.plot_map(means.isel(first), polygons=polygons).figure

    picture_in(batch, path, draw)
