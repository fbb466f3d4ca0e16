"""Drawing a field and its stations on framed axes.

The field is sampled at pixels of the map itself. So no polygon has to be cut at the date line or closed
at a pole, and every projection is drawn the same way.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import distance_transform_edt

from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.plotting.colours import Scale
from geosph.plotting.frames import LAT_LON
from geosph.plotting.marks import Marks
from geosph.plotting.scene import Hatch, Scene
from geosph.plotting.text import literal, with_units

_EXACT: dict[str, Any] = {"marker": "^", "s": 30, "edgecolors": "black", "linewidths": 0.8}
REJECTED: dict[str, Any] = {"marker": "X", "s": 30, "facecolors": "#e6007e", "edgecolors": "white", "linewidths": 0.5}


@dataclass(frozen=True)
class Pixels:
    """A lattice on the axes, and where on the globe each of its points is."""

    x: Array
    y: Array
    lat: Array
    lon: Array
    off_globe: Array

    @classmethod
    def of(cls, ax: GeoAxes, columns: int, rows: int | None = None) -> "Pixels":
        left, right = ax.get_xlim()
        bottom, top = ax.get_ylim()
        rows = rows or int(np.clip(columns * (top - bottom) / (right - left), columns / 3, columns))
        x = left + (np.arange(columns) + 0.5) * (right - left) / columns
        y = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
        lon, lat, _ = np.moveaxis(LAT_LON.transform_points(ax.projection, *np.meshgrid(x, y)), -1, 0)
        off_globe = ~np.isfinite(lat + lon)
        # Pixels off the globe copy their nearest neighbour on it, so the outline clips a clean edge.
        nearest = tuple(distance_transform_edt(off_globe, return_distances=False, return_indices=True))
        return cls(x, y, np.nan_to_num(lat[nearest]).ravel(), np.nan_to_num(lon[nearest]).ravel(), off_globe)

    def sample(self, scene: Scene, field: xr.DataArray) -> Array:
        return scene.sample(field, self.lat, self.lon).reshape(self.off_globe.shape)

    def unseen(self, ax: GeoAxes) -> Array:
        """Off the globe, or in the corners of a round map."""
        ax.get_figure(root=True).draw_without_rendering()  # which is when cartopy works out the outline
        outline = ax.patch.get_path().transformed(ax.patch.get_transform() - ax.transData)
        places = np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)
        return self.off_globe | ~outline.contains_points(places).reshape(self.off_globe.shape)


def draw_fill(ax: GeoAxes, values: Array, scale: Scale) -> None:
    ax.set_facecolor("0.8" if np.isnan(values).any() else "white")  # blank must not look like zero
    cmap = scale.cmap
    if scale.dry is not None:
        low, high = scale.limits
        below = low / 2 if isinstance(scale.norm, LogNorm) else low - abs(high)
        values = np.where(values <= scale.dry, below, values)
        cmap = cmap.with_extremes(under="white")
    extent = (*ax.get_xlim(), *ax.get_ylim())
    ax.imshow(values, cmap, scale.norm, aspect=ax.get_aspect(), origin="lower", extent=extent, transform=ax.projection)


def _hatch(ax: GeoAxes, pixels: Pixels, excess: Array, label: str) -> Patch:
    """Where `excess` is positive."""
    hatching = Axes.contourf(
        ax,
        pixels.x,
        pixels.y,
        np.nan_to_num(excess, nan=-1e-30),
        [0, np.inf],
        colors="none",
        hatches=["////"],
        zorder=2,
    )
    hatching.set_edgecolor("0.25")
    hatching.set_linewidth(0)
    hatching.set_hatch_linewidth(0.35)
    return Patch(facecolor="none", edgecolor="0.25", hatch="////", linewidth=0.5, label=label)


def draw_hatching(ax: GeoAxes, pixels: Pixels, scene: Scene, hatch: Hatch | None) -> list[Any]:
    """Returns the entries that it adds to the legend."""
    if scene.error is None or hatch is None:
        return []
    error = pixels.sample(scene, scene.error)
    if hatch == "insignificant":
        return [_hatch(ax, pixels, 1.96 * error - np.abs(pixels.sample(scene, scene.field)), "not significant at 5%")]
    return [_hatch(ax, pixels, error - hatch, with_units(f"standard error above {hatch:g}", scene.error.attrs))]


def draw_stations(ax: GeoAxes, marks: Marks, scale: Scale, size: float = 1.0) -> list[Any]:
    """Returns the entries that it adds to the legend."""
    x, y, _ = ax.projection.transform_points(LAT_LON, marks.lon, marks.lat).T
    plain = ~marks.exact & ~marks.rejected
    dot: dict[str, Any] = {
        "marker": "o",
        "s": float(np.clip(700 / np.sqrt(len(x) + 1), 3, 30)) * 0.6,
        "edgecolors": "0.15",
        "linewidths": 0.2,
    }
    entries = []
    for layer, (label, which, look) in enumerate(
        (("station", plain, dot), ("exact", marks.exact, _EXACT), ("rejected", marks.rejected, REJECTED))
    ):
        if not which.any():
            continue
        fill: dict[str, Any] = {} if look is REJECTED else {"facecolors": "white"}
        if fill and marks.values is not None:
            fill = {"c": marks.values[which], "cmap": scale.cmap, "norm": scale.norm}
        Axes.scatter(ax, x[which], y[which], zorder=5 + layer, label=label, **look | fill | {"s": look["s"] * size})
        face = look.get("facecolors", "white")
        edge = look["edgecolors"]
        entries.append(
            Line2D(
                [],
                [],
                linestyle="",
                marker=look["marker"],
                markerfacecolor=face,
                markeredgecolor=edge,
                markeredgewidth=0.7,
                label=label,
            )
        )
    return entries


def add_legend(ax: GeoAxes, entries: list[Any], *, whole_figure: bool = False) -> None:
    """In a row under the map, where it hides nothing."""
    distinct = list({entry.get_label(): entry for entry in entries}.values())
    if not distinct:
        return
    options: dict[str, Any] = {"handles": distinct, "ncols": 4, "frameon": False, "fontsize": 8, "handletextpad": 0.4}
    if whole_figure:
        legend = ax.figure.legend(loc="outside lower center", **options)
    else:
        legend = ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=1.6 if _has_labels(ax) else 0.2, **options
        )
    for text in legend.get_texts():
        text.set(**literal(text.get_text()))


def _has_labels(ax: GeoAxes) -> bool:
    return any(getattr(artist, "bottom_labels", False) for artist in ax.artists)


def hatch_level(scene: Scene, hatch: Hatch) -> Hatch | None:
    """True stands for a trend's lack of significance, and otherwise for about the upper quartile of the error."""
    if isinstance(hatch, str) and hatch != "insignificant":
        raise GeosphError(f"hatch must be True, a standard error or 'insignificant', not {hatch!r}.")
    if scene.error is None or not scene.error.notnull().any():
        return None
    if hatch is True and str(scene.field.attrs.get("long_name")).startswith("trend of"):
        return "insignificant"
    return float(f"{np.nanquantile(scene.error.values, 0.75):.2g}") if hatch is True else hatch


def set_title(ax: Any, title: str, **look: Any) -> None:
    ax.set_title(title, **literal(title), **look)
