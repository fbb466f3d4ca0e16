"""One colour scale for a field, its stations and all of its panels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, Normalize
from matplotlib.ticker import MaxNLocator

from geosph.core.sphere import Array
from geosph.errors import GeosphError, suggestion
from geosph.plotting.text import literal, quantity

_SIGNED = re.compile(r"anom|residual|difference|departure|gradient|laplacian|trend|bias|minus")


@dataclass(frozen=True)
class Scale:
    cmap: Colormap
    norm: Normalize
    levels: Array  # for isolines
    extend: Literal["neither", "min", "max", "both"]
    label: str

    def add_bar(self, axes: Sequence[Any]) -> None:
        bar = axes[0].figure.colorbar(
            ScalarMappable(self.norm, self.cmap),
            ax=list(axes),
            orientation="horizontal",
            extend=self.extend,
            shrink=0.7,
            aspect=35,
            pad=0.04,
        )
        if isinstance(self.norm, BoundaryNorm):
            bar.set_ticks(list(self.levels[:: -(-len(self.levels) // 7)]))
        bar.set_label(self.label, **literal(self.label))


def _is_anomaly(field: xr.DataArray, values: Array) -> bool:
    """By name; or, for a quantity that is not otherwise known, by lying evenly about zero."""
    words = " ".join(
        str(part) for part in (field.name, field.attrs.get("long_name"), field.attrs.get("standard_name"))
    ).casefold()
    if "standard error" in words:
        return False
    named = "standard_name" in field.attrs or "temperature" in words
    return bool(_SIGNED.search(words) or (not named and abs(values.mean()) < 0.25 * values.std()))


def choose_scale(
    field: xr.DataArray,
    values: Array,
    *,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    center: float | Literal[False] | None = None,
    levels: int | Sequence[float] | None = None,
) -> Scale:
    """`values` are those of `field` that will be seen."""
    values = values[np.isfinite(values)]
    values = values if values.size else np.zeros(1)
    if center is None:
        center = 0.0 if _is_anomaly(field, values) else False
    if isinstance(cmap, str) and cmap not in mpl.colormaps:
        raise GeosphError(f"There is no colour map {cmap!r}.{suggestion(cmap, mpl.colormaps)}")
    colours = mpl.colormaps.get_cmap(cmap or ("viridis" if center is False else "RdBu_r"))
    low, high = np.quantile(values, [0.002, 0.998])
    if center is not False:
        given = [abs(limit - center) for limit in (vmin, vmax) if limit is not None]
        half = max(given or [abs(low - center), abs(high - center)])
        low, high = center - half, center + half
    low, high = low if vmin is None else vmin, high if vmax is None else vmax
    if low > high:
        raise GeosphError(f"The colour scale would run from {low:g} down to {high:g}. Give vmin below vmax.")
    if high - low <= 1e-9 * abs(high):
        low, high = low - 0.5, high + 0.5

    if levels is None or isinstance(levels, int):
        edges = np.asarray(MaxNLocator(levels or 16, steps=[1, 2, 2.5, 4, 5, 10]).tick_values(low, high))
    else:
        edges = np.unique(levels)
    low, high = (low, high) if levels is None else (edges[0], edges[-1])
    slack = 1e-6 * (high - low)
    extend: Any = ("neither", "max", "min", "both")[
        2 * int(values.min() < low - slack) + int(values.max() > high + slack)
    ]
    norm = Normalize(low, high) if levels is None else BoundaryNorm(edges, colours.N, extend=extend)
    return Scale(colours, norm, edges, extend, quantity(field.name, field.attrs))
