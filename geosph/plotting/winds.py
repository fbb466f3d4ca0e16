"""A wind over a map, as arrows, barbs or streamlines."""

from typing import Any, Literal

import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from geosph.conventions.winds import KNOTS, in_metres_a_second
from geosph.core.sphere import Array
from geosph.plotting.fading import doubt, is_guess
from geosph.plotting.frames import on_screen, stretch_of
from geosph.plotting.layers import Pixels
from geosph.plotting.scene import Scene

WindStyle = Literal["arrows", "barbs", "streamlines"]
_INK = "0.1"


def _at_pixels(ax: GeoAxes, pixels: Pixels, scene: Scene) -> tuple[Array, Array]:
    """As it points on the screen. It is NaN where it would not be seen, or is a guess."""
    assert scene.wind is not None
    grid = Scene(scene.wind["u"])
    u, v = (pixels.sample(grid, in_metres_a_second(scene.wind[name])).ravel() for name in "uv")
    across, up = on_screen(ax, pixels.lat, pixels.lon, u, v)
    blank = pixels.unseen(ax) | is_guess(doubt(ax, scene, "wind", pixels))
    return np.where(blank, np.nan, across.reshape(blank.shape)), np.where(blank, np.nan, up.reshape(blank.shape))


def reference_speed(scene: Scene) -> float:
    """A round number of metres a second, near that of the strong winds in any slice."""
    assert scene.wind is not None
    speeds = np.hypot(*(in_metres_a_second(scene.wind[name]).values for name in "uv"))
    strong = np.quantile(speeds[np.isfinite(speeds)], 0.97) if np.isfinite(speeds).any() else 0
    return float(MaxNLocator(1, steps=[1, 2, 3, 5, 10]).tick_values(0, strong or 1)[-1])


def draw_wind(ax: GeoAxes, scene: Scene, style: WindStyle, reference: float, across: int = 30) -> list[Any]:
    """Returns the entry that it adds to the legend."""
    stretch = stretch_of(ax)
    shape = stretch * np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim())
    columns = round(across * {"arrows": 1, "barbs": 0.75, "streamlines": 8}[style] / np.sqrt(2 * shape))
    pixels = Pixels.of(ax, columns, max(2, round(columns * shape)))
    x, y = _at_pixels(ax, pixels, scene)
    if style == "arrows":
        Axes.quiver(
            ax,
            pixels.x,
            pixels.y,
            x,
            y,
            scale=reference * columns,
            scale_units="width",
            pivot="mid",
            width=0.0025,
            color=_INK,
            minlength=0.5,
            zorder=4,
        )
        label = f"wind: {reference:g} m/s reaches the next arrow"
    elif style == "barbs":  # the feathers point to low pressure, which is on the other side in the south
        south = (pixels.lat < 0).reshape(x.shape)
        seen = np.isfinite(x + y)
        places = np.meshgrid(pixels.x, pixels.y)
        knots = KNOTS * x[seen], KNOTS * y[seen]
        Axes.barbs(
            ax,
            places[0][seen],
            places[1][seen],
            *knots,
            flip_barb=south[seen],
            length=5,
            linewidth=0.5,
            color=_INK,
            sizes={"emptybarb": 0.08},
            zorder=4,
        )
        label = "wind: a full barb is 10 knots"
    else:
        widths = 0.2 + 1.2 * np.nan_to_num(np.hypot(x, y) / reference).clip(max=1.3)
        flow = np.ma.masked_invalid(x), np.ma.masked_invalid(y / stretch)
        Axes.streamplot(
            ax,
            pixels.x,
            pixels.y,
            *flow,
            density=across / 20,
            linewidth=widths,
            color=_INK,
            arrowsize=0.7,
            zorder=4,
            transform=ax.transData,
        )
        label = "wind: wider where stronger"
    return [Line2D([], [], color=_INK, linewidth=0.8, label=label)]
