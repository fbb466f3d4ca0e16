"""Several slices: side by side, or one after another."""

from collections.abc import Iterable, Iterator
from inspect import signature
from math import ceil
from os import PathLike
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, to_rgb
from matplotlib.figure import Figure
from PIL import Image

from geosph.conventions.roles import time_dim
from geosph.conventions.sources import source_files
from geosph.errors import GeosphError, listing, suggestion
from geosph.output.atomic import explaining, replacing
from geosph.output.destinations import check_destination
from geosph.plotting import layers
from geosph.plotting.colours import Scale, choose_scale
from geosph.plotting.drawing import Drawing
from geosph.plotting.fading import VEIL_GREY, VEIL_OPACITY
from geosph.plotting.frames import Frame, chosen_box
from geosph.plotting.maps import plot_map
from geosph.plotting.scene import Field, Scene
from geosph.plotting.staging import stage
from geosph.plotting.text import literal
from geosph.units import spelled

MOST_PANELS = 36
MOST_FRAMES = 600


def _taken(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


class _Series:
    """The slices of a field in memory, with the frame that they share."""

    def __init__(self, field: Field, most: int, options: dict[str, Any], *, small: bool) -> None:
        known = signature(plot_map).parameters.keys() - {"field", "ax", "title", "colorbar"}
        if unknown := options.keys() - known:
            raise TypeError(f"There is no option {listing(unknown)}.{suggestion(min(unknown), known)}")
        scene = stage(field, **_taken(options, signature(stage).parameters))
        self.count = int(np.prod(list(scene.slices.values())))
        if self.count > most:
            raise GeosphError(
                f"The field has {self.count:,} slices, and at most {most} can be shown. Select fewer (--select)."
            )
        self.scene = scene.load()
        self.drawing = Drawing(self.scene, small=small, **_taken(options, signature(Drawing).parameters))
        self.provinces = options.get("provinces", False)
        region = options.get("region", "auto")
        box = chosen_box(region, self.scene.box())
        self.frame = Frame.choose(options.get("projection", "auto"), box, is_asked=not isinstance(region, str))
        self._colours = _taken(options, signature(choose_scale).parameters)

    def scale(self, level: dict[Any, int]) -> Scale:
        """For all slices at this position along some dimensions."""
        scene = self.scene.isel(level)
        return choose_scale(
            scene.field, scene.values_in(self.frame.box), under_lines=scene.lines is not None, **self._colours
        )

    def level_dims(self) -> list[Any]:
        """Those along which one scale would leave each map in one colour, unless the user has fixed the scale."""
        is_fixed = any(self._colours.get(name) is not None for name in ("vmin", "vmax"))
        if is_fixed or not isinstance(self._colours.get("levels"), int | None):
            return []
        return [dim for dim in self.scene.slices if _is_vertical(self.scene.field, dim) or self._lies_apart(dim)]

    def _lies_apart(self, dim: Any) -> bool:
        """Whether no two slices overlap along a dimension that is not time, as the heights of pressure levels."""
        field = self.scene.field
        if dim == time_dim(field) or dim in ("month", "season", "year", "member"):
            return False
        others = [other for other in field.dims if other != dim]
        lows = np.sort(field.min(others).values)
        highs = np.sort(field.max(others).values)
        return bool((lows[1:] > highs[:-1]).all())

    def __iter__(self) -> Iterator[tuple[dict[Any, int], Scene]]:
        sizes = self.scene.slices
        for position in np.ndindex(*sizes.values()):
            index = dict(zip(sizes, position, strict=True))
            yield index, self.scene.isel(index).load()


def _is_vertical(field: xr.DataArray, dim: Any) -> bool:
    """By CF's marks of a vertical coordinate, or by its usual names."""
    attrs = field[dim].attrs
    is_marked = attrs.get("axis") == "Z" or "positive" in attrs or spelled(attrs.get("units")) in ("hPa", "Pa")
    return is_marked or str(dim).casefold() in ("level", "lev", "plev", "pressure", "depth", "height", "altitude")


def plot_panels(field: Field, *, columns: int | None = None, title: str | None = None, **options: Any) -> Figure:
    """Draw a map for each slice, with one colour bar. Each level of the atmosphere or the sea has its own.

    Parameters
    ----------
    field : DataArray, Dataset, Reconstruction or Wind
        With up to 36 slices.
    columns : int, optional
        The number of maps in a row.
    title : str, optional
        Above all maps.
    **options
        Those of `plot_map`.

    Returns
    -------
    Figure
        The maps and their colour bar.

    Examples
    --------
    >>> import geosph
    >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
    >>> fitted = geosph.fit(ships, "tas", degree=20)
    >>> figure = geosph.plot_panels(fitted.isel(time=[0, 6]).to_grid(5.0, mask="sea"))
    """
    series = _Series(field, MOST_PANELS, options, small=True)
    level_dims = series.level_dims()
    shape = series.frame.height_over_width
    columns = min(series.count, columns or ceil(np.sqrt(series.count * shape * 1.3)))
    rows = ceil(series.count / columns)
    width = min(4.5, 12 / columns)
    height = (width * shape + (0.9 if level_dims else 0.3)) * rows + (0.5 if level_dims else 1.1)
    figure = plt.figure(figsize=(width * columns, height), layout="constrained")
    panels: list[tuple[Any, Scene, Scale]] = []
    entries = []
    for i, (index, one) in enumerate(series):
        ax = figure.add_subplot(rows, columns, i + 1, projection=series.frame.crs)
        series.frame.apply(ax, labels=False, provinces=series.provinces, pale=series.drawing.has_lines)
        if level_dims or not panels:
            scale = series.scale({dim: index[dim] for dim in level_dims})
        entries += series.drawing.draw_field(ax, one, scale)
        layers.set_title(ax, one.title, fontsize=10)
        panels.append((ax, one, scale))
        if level_dims:
            scale.add_bar([ax], aspect=25)
    if not level_dims:
        scale.add_bar([ax for ax, _, _ in panels])
    layers.add_legend(ax, entries, whole_figure=True)
    for panel in panels:
        series.drawing.draw_reports(*panel)
    if title:
        figure.suptitle(title, **literal(title))
    return figure


def _palette(cmap: Colormap) -> Image.Image:
    """The same 256 colours for every frame, so that the colour bar does not flicker."""
    greys = np.repeat(np.linspace(0, 1, 36)[:, None], 3, axis=1)
    few = cmap(np.linspace(0, 1, 20))[:, :3]
    faded = [few + VEIL_OPACITY * doubt * (VEIL_GREY - few) for doubt in (0.25, 0.5, 0.75, 1)]
    colours = np.vstack([cmap(np.linspace(0, 1, 139))[:, :3], *faded, greys, to_rgb(layers.REJECTED["facecolors"])])
    palette = Image.new("P", (1, 1))
    palette.putpalette((255 * colours).round().astype(np.uint8).tobytes())
    return palette


def write_gif(
    field: Field, path: str | PathLike[str], *, fps: float = 3, title: str | None = None, **options: Any
) -> None:
    """Write an animation with a frame for each slice, on one colour scale.

    Parameters
    ----------
    field : DataArray, Dataset, Reconstruction or Wind
        With up to 600 slices.
    path : str or Path
        Where to write. The file appears whole or not at all, and never replaces one that the data came from.
    fps : float
        Frames a second.
    title : str, optional
        Shown in every frame.
    **options
        Those of `plot_map`.

    Examples
    --------
    >>> import geosph
    >>> ships = geosph.open_observations(geosph.sample_path("ships")).thin(station=5)
    >>> fitted = geosph.fit(ships, "tas", degree=20)
    >>> geosph.write_gif(fitted.isel(time=[0, 6]).to_grid(5.0, mask="sea"), "seasons.gif")
    """
    if not fps > 0:
        raise GeosphError(f"fps must be positive, not {fps!r}.")
    series = _Series(field, MOST_FRAMES, options, small=False)
    scale = series.scale({})
    target = check_destination(path, source_files(series.scene.field))
    ax = series.frame.new_axes()
    figure = ax.figure
    frames = list[Image.Image]()
    plt.close(figure)
    canvas = FigureCanvasAgg(figure)
    series.frame.apply(ax, provinces=series.provinces, pale=series.drawing.has_lines)
    scale.add_bar([ax])
    palette = _palette(scale.cmap)
    for _, one in series:
        fixed = set(ax.get_children())
        entries = series.drawing.draw_field(ax, one, scale)
        if entries and ax.get_legend() is None:
            layers.add_legend(ax, entries)
        series.drawing.draw_reports(ax, one, scale)
        layers.set_title(ax, ", ".join(filter(None, [title, one.title])))
        canvas.draw()
        figure.set_layout_engine("none")  # so that the map holds still
        frames.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize(
                palette=palette, dither=Image.Dither.NONE
            )
        )
        for kind in (ax.images, ax.collections, ax.patches, ax.texts):  # isolines take their labels with them
            for artist in [artist for artist in kind if artist not in fixed]:
                artist.remove()
    with replacing(target) as temporary, explaining(target):
        frames[0].save(temporary, "GIF", save_all=True, append_images=frames[1:], duration=1000 / fps, loop=0)
