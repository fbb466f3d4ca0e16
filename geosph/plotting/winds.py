"""A wind over a map, as arrows, barbs or streamlines."""

from typing import Any, Literal

import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from geosph.conventions.winds import in_metres_a_second
from geosph.core.sphere import Array, east_and_north_vectors, latitude_and_longitude, unit_vectors
from geosph.errors import GeosphError
from geosph.plotting.frames import LAT_LON
from geosph.plotting.layers import Pixels
from geosph.plotting.scene import Scene

WindStyle = Literal["arrows", "barbs", "streamlines"]
_KNOTS = 3600 / 1852
_INK = "0.1"


def _on_screen(ax: GeoAxes, pixels: Pixels, scene: Scene, stretch: float) -> tuple[Array, Array]:
    """The wind's speed, in the direction in which a parcel would move across the picture."""
    assert scene.wind is not None
    own = Scene(scene.wind["u"], None, None)
    u, v = (pixels.sample(own, in_metres_a_second(scene.wind[name])).reshape(-1, 1) for name in "uv")
    east, north = east_and_north_vectors(pixels.lat, pixels.lon)
    speed = np.hypot(u, v)
    ahead = unit_vectors(pixels.lat, pixels.lon) + 1e-7 * np.nan_to_num(
        (u * east + v * north) / np.maximum(speed, 1e-30)
    )
    places = [(pixels.lon, pixels.lat), latitude_and_longitude(ahead)[::-1]]
    here, there = (ax.projection.transform_points(LAT_LON, *place)[:, :2] for place in places)
    step = (there - here) * [1, stretch]
    x, y = (speed * step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1e-300)).T
    unseen = pixels.unseen(ax)
    return np.where(unseen, np.nan, x.reshape(unseen.shape)), np.where(unseen, np.nan, y.reshape(unseen.shape))


def reference_speed(scene: Scene) -> float:
    """A round number of metres a second, near that of the strong winds in any slice."""
    assert scene.wind is not None
    speeds = np.hypot(*(in_metres_a_second(scene.wind[name]).values for name in "uv"))
    strong = np.quantile(speeds[np.isfinite(speeds)], 0.97) if np.isfinite(speeds).any() else 0
    return float(MaxNLocator(1, steps=[1, 2, 3, 5, 10]).tick_values(0, strong or 1)[-1])


def draw_wind(ax: GeoAxes, scene: Scene, style: WindStyle, reference: float, across: int = 30) -> list[Any]:
    """Returns the entry that it adds to the legend."""
    if style not in ("arrows", "barbs", "streamlines"):
        raise GeosphError(f"wind_style must be 'arrows', 'barbs' or 'streamlines', not {style!r}.")
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    aspect = ax.get_aspect()
    stretch = 1.0 if isinstance(aspect, str) else aspect
    shape = stretch * np.ptp(limits["ylim"]) / np.ptp(limits["xlim"])
    columns = round(across * {"arrows": 1, "barbs": 0.75, "streamlines": 8}[style] / np.sqrt(2 * shape))
    pixels = Pixels.of(ax, columns, max(2, round(columns * shape)))
    x, y = _on_screen(ax, pixels, scene, stretch)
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
        knots = _KNOTS * x[seen], _KNOTS * y[seen]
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
    ax.set(**limits)
    return [Line2D([], [], color=_INK, linewidth=0.8, label=label)]
