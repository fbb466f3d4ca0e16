"""Several slices on one colour scale: side by side, or one after another."""

from collections.abc import Iterator
from math import ceil
from os import PathLike
from typing import Any

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, to_rgb
from matplotlib.figure import Figure
from PIL import Image

from geosph.conventions.sources import source_files
from geosph.errors import GeosphError
from geosph.output.atomic import explaining, replacing
from geosph.output.destinations import check_destination
from geosph.plotting import layers
from geosph.plotting.colours import choose_scale
from geosph.plotting.frames import Frame, RegionOption, chosen_box
from geosph.plotting.scene import Field, Hatch, Scene, Stations
from geosph.plotting.text import literal
from geosph.plotting.winds import WindStyle, draw_wind, reference_speed

MOST_PANELS = 36
MOST_FRAMES = 600


class _Series:
    """The slices of a field in memory, with the frame and the scale that they share."""

    def __init__(
        self,
        field: Field,
        most: int,
        *,
        stations: Stations = None,
        projection: str | ccrs.Projection = "auto",
        region: RegionOption = "auto",
        style: layers.Style = "filled",
        hatch: Hatch = False,
        wind: Any = None,
        wind_style: WindStyle = "arrows",
        polygons: Any = None,
        provinces: bool = False,
        **colours: Any,
    ) -> None:
        scene = Scene.of(field, stations, hatch, region, wind, polygons)
        self.provinces = provinces
        self.count = int(np.prod(list(scene.slices.values())))
        if self.count > most:
            raise GeosphError(
                f"The field has {self.count:,} slices, and at most {most} can be shown. Select fewer (--select)."
            )
        self.scene = scene.load()
        self._style = style
        self._wind_style = wind_style
        self.frame = Frame.choose(
            projection, chosen_box(region, self.scene.box()), is_asked=not isinstance(region, str)
        )
        self.scale = choose_scale(self.scene.field, self.scene.values_in(self.frame.box), **colours)
        self._hatch = layers.hatch_level(self.scene, hatch)

    def __iter__(self) -> Iterator[Scene]:
        sizes = self.scene.slices
        return (self.scene.isel(dict(zip(sizes, index, strict=True))).load() for index in np.ndindex(*sizes.values()))

    def draw(self, ax: Any, one: Scene, *, small: bool) -> list[Any]:
        entries = layers.draw_field(ax, one, self.scale, self._style, self._hatch, pixels=450 if small else 800)
        if one.wind is not None:
            entries += draw_wind(ax, one, self._wind_style, reference_speed(self.scene), 18 if small else 30)
        if one.stations is not None:
            entries = layers.draw_stations(ax, one.marks(self.scale.width), self.scale, 0.3 if small else 1) + entries
        return entries


def plot_panels(field: Field, *, columns: int | None = None, title: str | None = None, **options: Any) -> Figure:
    """Draw a map for each slice, with one colour bar.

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
    series = _Series(field, MOST_PANELS, **options)
    shape = series.frame.height_over_width
    columns = min(series.count, columns or ceil(np.sqrt(series.count * shape * 1.3)))
    rows = ceil(series.count / columns)
    width = min(4.5, 12 / columns)
    figure = plt.figure(figsize=(width * columns, (width * shape + 0.3) * rows + 1.1), layout="constrained")
    axes = []
    entries = []
    for i, one in enumerate(series):
        axes.append(ax := figure.add_subplot(rows, columns, i + 1, projection=series.frame.crs))
        series.frame.apply(ax, labels=False, provinces=series.provinces)
        entries += series.draw(ax, one, small=True)
        layers.set_title(ax, one.title, fontsize=10)
    series.scale.add_bar(axes)
    layers.add_legend(axes[0], entries, whole_figure=True)
    if title:
        figure.suptitle(title, **literal(title))
    return figure


def _palette(cmap: Colormap) -> Image.Image:
    """The same 256 colours for every frame, so that the colour bar does not flicker."""
    greys = np.repeat(np.linspace(0, 1, 36)[:, None], 3, axis=1)
    colours = np.vstack([cmap(np.linspace(0, 1, 219))[:, :3], greys, to_rgb(layers.REJECTED["facecolors"])])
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
    series = _Series(field, MOST_FRAMES, **options)
    target = check_destination(path, source_files(series.scene.field))
    ax = series.frame.new_axes()
    figure = ax.figure
    frames = list[Image.Image]()
    plt.close(figure)
    canvas = FigureCanvasAgg(figure)
    series.frame.apply(ax, provinces=series.provinces)
    series.scale.add_bar([ax])
    palette = _palette(series.scale.cmap)
    for one in series:
        fixed = set(ax.get_children())
        entries = series.draw(ax, one, small=False)
        drawn = [artist for artist in (*ax.images, *ax.collections, *ax.patches) if artist not in fixed]
        if not frames:
            layers.add_legend(ax, entries)
        layers.set_title(ax, ", ".join(filter(None, [title, one.title])))
        canvas.draw()
        figure.set_layout_engine("none")  # so that the map holds still
        frames.append(
            Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3]).quantize(
                palette=palette, dither=Image.Dither.NONE
            )
        )
        for artist in drawn:
            artist.remove()
    with replacing(target) as temporary, explaining(target):
        frames[0].save(temporary, "GIF", save_all=True, append_images=frames[1:], duration=1000 / fps, loop=0)
