"""Isolines with their labels, and the highs and lows that stand out from the error."""

from typing import Any, NamedTuple

import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy import ndimage

from geosph.core.sphere import Array
from geosph.plotting.layers import Pixels

_HALO = [withStroke(linewidth=1.8, foreground="white", alpha=0.8)]
# Two centres of a kind that are nearer than this share of the map's width are marked as one.
_CENTRES_APART = 1 / 12
_COLOURS = {"H": "#0b3d91", "L": "#b30000"}


class Centre(NamedTuple):
    letter: str
    row: int
    column: int
    value: float


def dark_lines(width: float) -> dict[str, Any]:
    """With a pale edge, so that they show on the dark end of any colour map."""
    edge = [withStroke(linewidth=width + 1.0, foreground="white", alpha=0.45)]
    return {"colors": "0.05", "linewidths": width, "path_effects": edge}


def draw_isolines(
    ax: GeoAxes, pixels: Pixels, values: Array, levels: Array, is_guess: Array, look: dict[str, Any]
) -> None:
    """Dashed and bare where the field is a guess."""
    look = dict(look)
    effects = look.pop("path_effects", [])
    if is_guess.any():
        guessed = np.where(ndimage.binary_dilation(is_guess), values, np.nan)
        faint: dict[str, Any] = look | {"linewidths": 0.6 * look["linewidths"], "linestyles": "dashed", "alpha": 0.6}
        Axes.contour(ax, pixels.x, pixels.y, np.ma.masked_invalid(guessed), levels, zorder=4, **faint)
    known = np.ma.masked_invalid(np.where(is_guess, np.nan, values))
    if not known.count():
        return
    lines = Axes.contour(ax, pixels.x, pixels.y, known, levels, zorder=4, linestyles="solid", **look)
    lines.set_path_effects(effects)
    for label in ax.clabel(lines, fontsize=7 if len(pixels.x) > 500 else 5, fmt="%g", colors="black"):
        label.set_path_effects(_HALO)
        across, up = ax.transLimits.transform(label.get_position())
        label.set_visible(0.03 < across < 0.97 and 0.02 < up < 0.98)  # the frame would cut it


def _peaks(values: Array, least_depth: Array) -> list[tuple[int, int]]:
    """Those from which every way to higher ground, or off the map, first goes down by the least depth."""
    is_blank = ~np.isfinite(values + least_depth)
    heights = np.where(is_blank, -np.inf, values)
    is_edge = ndimage.binary_dilation(is_blank, border_value=1)
    window = max(3, round(_CENTRES_APART * values.shape[1]))
    is_top = (heights == ndimage.maximum_filter(heights, window)) & ~is_edge
    peaks = []
    taken = np.zeros(values.shape, bool)
    for row, column in zip(*np.nonzero(is_top), strict=True):
        if taken[row, column]:
            continue
        islands = ndimage.label(heights > heights[row, column] - least_depth[row, column], np.ones((3, 3)))[0]
        island = islands == islands[row, column]
        taken |= island & (heights == heights[row, column])
        if not is_edge[island].any() and heights[island].max() == heights[row, column]:
            peaks.append((int(row), int(column)))
    return peaks


def find_centres(values: Array, errors: Array, interval: float) -> list[Centre]:
    """Closed centres that are deeper than their 95% interval, and than half the step between isolines."""
    least_depth = np.maximum(1.96 * errors, interval / 2)
    return [
        Centre(letter, row, column, float(values[row, column]))
        for letter, sign in (("H", 1), ("L", -1))
        for row, column in _peaks(sign * values, least_depth)
    ]


def draw_centres(ax: GeoAxes, pixels: Pixels, centres: list[Centre], interval: float) -> None:
    size = 15 if len(pixels.x) > 500 else 9
    labels = list(ax.texts)
    decimals = max(0, -int(np.floor(np.log10(interval / 2))))
    for letter, row, column, value in centres:
        place = pixels.x[column], pixels.y[row]
        look: dict[str, Any] = {"color": _COLOURS[letter], "ha": "center", "fontweight": "bold", "zorder": 9}
        look["path_effects"] = [withStroke(linewidth=2.5, foreground="white")]
        Axes.text(ax, *place, letter, fontsize=size, va="center", gid="centre", **look)
        below: dict[str, Any] = {
            "xytext": (0, -0.5 * size),
            "textcoords": "offset points",
            "va": "top",
            "gid": "central value",
        }
        Axes.annotate(ax, f"{value:.{decimals}f}", place, fontsize=0.55 * size, **below, **look)
        for label in labels:
            apart = ax.transData.transform(label.get_position()) - ax.transData.transform(place)
            if np.hypot(*apart) < 1.5 * size * ax.figure.dpi / 72:
                label.set_visible(False)
