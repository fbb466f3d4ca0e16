"""Pictures for the command line, drawn without a screen."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.backend_bases import FigureCanvasBase

import geosph
from geosph.cli.console import print_rows
from geosph.cli.files import open_grid
from geosph.cli.options import Keywords
from geosph.cli.selection import selected
from geosph.errors import GeosphError, listing, suggestion
from geosph.observations.files import expand
from geosph.output.atomic import explaining
from geosph.output.writing import Batch
from geosph.plotting.scene import Scene
from geosph.reconstruction.storage import is_fit

matplotlib.use("agg")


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
        "residuals": {"columns", "fps", "style", "hatch", "stations"},
        "diagnostics": set(drawing) - {"title"},
    }
    if given := sorted(unused[kind] & set(drawing)):
        raise GeosphError(
            f"--{given[0]} does not apply to {'a GIF' if kind == 'gif' else f'--kind {kind}'}. Leave it out."
        )


def plot(
    path: Path, *, output: Path, kind: str, variable: str | None, select: Sequence[str], drawing: Keywords
) -> None:
    animated = output.suffix.lower() == ".gif" and kind in ("map", "panels")
    _check_drawing(drawing, "gif" if animated else kind)
    path = expand(path)[0]
    data: Any
    if is_fit(path):
        data = geosph.load_reconstruction(path)
        if variable not in (None, data.name):
            raise GeosphError(f"{path} is a fit of {data.name!r}, not of {variable!r}. Leave out --variable.")
        data, slices = data.isel(selected(data.diagnostics, select)), list(data.sizes)
    elif kind in ("residuals", "diagnostics") or drawing.get("stations"):
        raise GeosphError(f"{path} is a grid, which holds no stations. Plot the file from 'geosph fit --save' instead.")
    else:
        data = open_grid(path)
        if variable is not None:
            if variable not in data:
                raise GeosphError(
                    f"{path} has no variable {variable!r}.{suggestion(variable, data)} It has {listing(data)}."
                )
            data = data[[name for name in (variable, f"{variable}_std") if name in data]]
        data, slices = data.isel(selected(data, select)), list(Scene.of(data, None, False, "auto").slices)

    if animated:
        geosph.write_gif(data, output, **drawing)
    else:
        first = dict.fromkeys(slices, 0)
        draw = {
            "map": lambda: geosph.plot_map(data.isel(first), **drawing).figure,
            "panels": lambda: geosph.plot_panels(data, **drawing),
            "residuals": lambda: geosph.plot_residuals(data.isel(first), **drawing).figure,
            "diagnostics": lambda: geosph.plot_diagnostics(data, **drawing),
        }
        with Batch([str(path)]) as batch:
            picture_in(batch, output, draw[kind])
    print_rows({"Wrote": output})


def map_in(batch: Batch, path: Path, grid: xr.Dataset, stations: xr.Dataset | None) -> None:
    """A map of one slice, from the same computation as the batch's other outputs."""
    grid, stations = batch.collect(grid), None if stations is None else batch.collect(stations)
    hatch = any(f"{name}_std" in grid for name in grid)
    picture_in(batch, path, lambda: geosph.plot_map(grid, stations=stations, hatch=hatch).figure)
