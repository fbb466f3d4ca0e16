"""One colour scale for a field, its stations and all of its panels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from geosph.core.sphere import Array
from geosph.errors import GeosphError, suggestion
from geosph.plotting.text import label_of, literal
from geosph.quantity import Kind, Quantity
from geosph.units import degrees_per

Extend = Literal["neither", "min", "max", "both"]

_CENTERS = {Kind.SIGNED: 0.0, Kind.DIFFERENCE: 0.0, Kind.PERCENT_OF_NORMAL: 100.0, Kind.DROUGHT_INDEX: 0.0}
# The customary classes. For percentiles they are NOAA's terciles and deciles, with the lowest and the highest 2%.
# For the SPI they are those of WMO-No. 1090.
_CLASSES = {
    Kind.PERCENTILE: (0, 2, 10, 33, 67, 90, 98, 100),
    Kind.DROUGHT_INDEX: (-3.09, -2, -1.5, -1, 1, 1.5, 2, 3.09),
}
# A positive field is drawn on a logarithmic scale if its middle four fifths span more than this factor.
_WIDE = 300


@dataclass(frozen=True)
class Scale:
    cmap: Colormap
    norm: Normalize
    levels: Array  # for isolines
    extend: Extend
    label: str
    # Values up to this are left blank, as dry.
    dry: float | None = None
    # The only ticks of a field that is constant or has no values.
    ticks: list[float] | None = None
    # Ticks that are always the same, with their labels.
    named: dict[float, str] | None = None

    @property
    def has_own_levels(self) -> bool:
        """Whether its colours change in steps, which isolines then follow."""
        return isinstance(self.norm, BoundaryNorm | LogNorm)

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.norm.vmin or 0), float(self.norm.vmax or 0)

    @property
    def width(self) -> float:
        return self.limits[1] - self.limits[0]

    def add_bar(self, axes: Sequence[Any], aspect: float = 35) -> None:
        bar = axes[0].figure.colorbar(
            ScalarMappable(self.norm, self.cmap),
            ax=list(axes) if len(axes) > 1 else axes[0],  # only then does a tight layout know of it
            orientation="horizontal",
            extend=self.extend,
            shrink=0.7,
            aspect=aspect,
            pad=_gap_below(axes),
        )
        ticks = self.ticks
        if ticks is None and isinstance(self.norm, BoundaryNorm):
            ticks = list(self.levels[:: -(-len(self.levels) // 7)])
        elif ticks is None and isinstance(self.norm, LogNorm):
            ticks = [level for level in self.levels if self.limits[0] <= level <= self.limits[1]]
            ticks = ticks[:: -(-len(ticks) // 9)] if ticks else list(self.limits)
        if self.named:
            bar.set_ticks(list(self.named), labels=list(self.named.values()))
            bar.minorticks_off()
        elif ticks is not None:
            bar.set_ticks(ticks, labels=[f"{tick + 0:.7g}".replace("-", "−") for tick in np.array(ticks, float)])
            bar.minorticks_off()
        else:
            bar.formatter = ScalarFormatter(useOffset=False, useMathText=True)
            bar.formatter.set_powerlimits((-3, 6))
        bar.set_label(self.label, **literal(self.label))


def _gap_below(axes: Sequence[Any]) -> float:
    """As a share of their height. Unless the figure is laid out for them, labels and a legend need room in it."""
    figure = axes[0].get_figure(root=True)
    if figure.get_constrained_layout():
        return 0.04
    figure.draw_without_rendering()
    cell = Bbox.union([ax.get_position(original=True).transformed(ax.figure.transSubfigure) for ax in axes])
    needed = min(ax.bbox.y0 for ax in axes) - min(ax.get_tightbbox().y0 for ax in axes)
    return float(np.clip((needed + figure.dpi / 10) / cell.height, 0.04, 0.5))


def _pointed_ends(*, below: bool, above: bool) -> Extend:
    """The ends of the colour bar beyond which there are values."""
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"


def _compass(quantity: Quantity, cmap: str | Colormap | None, levels: int | None) -> Scale:
    """The whole circle, whatever part of it the field takes up."""
    turn = 360 / degrees_per(quantity.units)
    colours = _colours(cmap, quantity, diverging=False, amount=False)
    edges = np.linspace(0, turn, (levels or 8) + 1)
    norm = BoundaryNorm(edges, colours.N) if levels else Normalize(0, turn)
    named = {turn * i / 4: f"{turn * i / 4:.3g}\n{point}" for i, point in enumerate("NESWN")}
    return Scale(colours, norm, edges, "neither", label_of(quantity), named=named)


def _percentages(quantity: Quantity, values: Array, cmap: str | Colormap | None, levels: int | None) -> Scale:
    """From 0, with 100 in the middle, and as far up as the field goes."""
    upper = np.asarray(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(100, max(200, np.quantile(values, 0.998))))
    upper = upper[upper > 100]
    colours = _colours(cmap, quantity, diverging=True, amount=False)
    half = -(-(levels or 16) // 2)
    edges = np.r_[np.linspace(0, 100, half + 1), np.linspace(100, upper[-1], half + 1)[1:]]
    extend = _pointed_ends(below=values.min() < 0, above=values.max() > upper[-1])
    norm = BoundaryNorm(edges, colours.N, extend=extend) if levels else TwoSlopeNorm(100, 0, upper[-1])
    named = {float(tick): f"{tick:g}" for tick in (0, 25, 50, 75, 100, *upper)}
    return Scale(colours, norm, edges, extend, label_of(quantity), named=named)


def _classes(quantity: Quantity, cmap: str | Colormap | None) -> Scale:
    edges = _CLASSES[quantity.kind]
    is_wetness = quantity.kind is Kind.DROUGHT_INDEX or quantity.concerns_precipitation
    ramp = _colours(cmap or ("BrBG" if is_wetness else "RdBu_r"), quantity, diverging=True, amount=False)
    colours = ListedColormap(ramp(np.linspace(0.03, 0.97, len(edges) - 1)))
    named = {float(edge): f"{edge:g}".replace("-", "−") for edge in edges[1:-1]}
    norm = BoundaryNorm(edges, colours.N, clip=True)
    return Scale(colours, norm, np.array(edges[1:-1]), "neither", label_of(quantity), named=named)


def _natural_center(quantity: Quantity, values: Array) -> float | Literal[False]:
    """By its kind; or, for a quantity that is not recognised, by lying evenly about zero."""
    if quantity.is_recognised:
        return _CENTERS.get(quantity.kind, False)
    is_even = abs(values.mean()) < 0.25 * values.std() and 0.2 < (values < 0).mean() < 0.8
    return 0.0 if is_even else False


def _is_amount(quantity: Quantity, values: Array) -> bool:
    """Such as rain: by its kind, or by being zero in much of the map and positive in the rest."""
    if quantity.kind in (Kind.STANDARD_ERROR, Kind.PROBABILITY) or values.min() < -0.2 * abs(values.max()):
        return False
    return bool(quantity.kind is Kind.AMOUNT or (values.min() == 0 < values.max() and (values == 0).mean() > 0.2))


def _part_of(name: str, start: float, end: float, label: str) -> Colormap:
    return ListedColormap(mpl.colormaps[name](np.linspace(start, end, 256)), label)


def _paler(name: str) -> Colormap:
    """So that dark lines and arrows show on all of it."""
    return ListedColormap(0.3 + 0.7 * mpl.colormaps[name](np.linspace(0, 1, 256)), f"pale {name}")


def _colours(cmap: str | Colormap | None, quantity: Quantity, *, diverging: bool, amount: bool) -> Colormap:
    if isinstance(cmap, str) and cmap not in mpl.colormaps:
        raise GeosphError(f"There is no colour map {cmap!r}.{suggestion(cmap, mpl.colormaps)}")
    if cmap is not None:
        return mpl.colormaps.get_cmap(cmap)
    if amount:  # its palest end would look dry
        return _part_of("YlGnBu", 0.12, 1, "rain")
    if diverging:
        return mpl.colormaps["BrBG" if quantity.concerns_precipitation else "RdBu_r"]
    # These two are mostly small, and coasts and arrows would vanish on a map that is mostly dark.
    if quantity.kind is Kind.PROBABILITY:
        return _part_of("BuPu", 0, 0.8, "probability")
    if quantity.is_wind_speed:
        return _part_of("YlOrRd", 0, 0.8, "wind speed")
    if quantity.has_isolines:
        return _paler("viridis")
    return _paler("twilight") if quantity.kind is Kind.DIRECTION else mpl.colormaps["viridis"]


def _logarithmic_levels(low: float, high: float) -> Array:
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    return np.outer(decades, [1] if high / low > 1e3 else [1, 2, 5]).ravel()


def choose_scale(
    field: xr.DataArray,
    values: Array,
    *,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    center: float | Literal[False] | None = None,
    levels: int | Sequence[float] | None = None,
    log: bool | None = None,
    under_lines: bool = False,
) -> Scale:
    """`values` are those of `field` that will be seen."""
    quantity = Quantity.of(field)
    is_probability = quantity.kind is Kind.PROBABILITY
    empty = not np.isfinite(values).any()
    values = np.zeros(1) if empty else values[np.isfinite(values)].astype(float)
    if (vmin, vmax, center) == (None, None, None) and not log and isinstance(levels, int | None):
        if quantity.kind is Kind.DIRECTION:
            return _compass(quantity, cmap, levels)
        if quantity.kind is Kind.PERCENT_OF_NORMAL:
            return _percentages(quantity, values, cmap, levels)
        if quantity.kind in _CLASSES and levels is None:
            return _classes(quantity, cmap)
    center = _natural_center(quantity, values) if center is None and not log else False if center is None else center
    amount = center is False and not empty and _is_amount(quantity, values)
    if log is None:
        plain = center is False and levels is None and not amount and values.min() > 0 and (vmin is None or vmin > 0)
        log = plain and not is_probability and np.divide(*np.quantile(values, [0.9, 0.1])) > _WIDE
    if log and (values.max() <= 0 or (vmin is not None and vmin <= 0) or center is not False):
        raise GeosphError("A logarithmic scale needs positive values and limits, and has no centre. Leave out log=.")

    low, high = np.quantile(values[values > 0] if log or (amount and values.max() > 0) else values, [0.002, 0.998])
    if center is not False:
        given = [abs(limit - center) for limit in (vmin, vmax) if limit is not None]
        half = max(given or [abs(low - center), abs(high - center)])
        low = center - half
        high = center + half
        low = max(low, 0) if quantity.kind is Kind.PERCENT_OF_NORMAL and vmin is None else low
    elif amount:
        low, high = (max(low, high / 1e3), high) if log else (0, high if high > 0 else 1)
    elif is_probability and not log:
        low = 0
        high = 1
    low = low if vmin is None else vmin
    high = high if vmax is None else vmax
    if low > high:
        raise GeosphError(f"The colour scale would run from {low:g} down to {high:g}. Give vmin below vmax.")
    ticks = None
    if high - low <= 1e-9 * abs(high):
        ticks = [] if empty else [float(high)]
        half = high / 2 if log else max(0.5, 1e-3 * abs(high))
        low = low - half
        high = high + half

    if levels is not None and not isinstance(levels, int):
        edges = np.unique(levels)
    elif log:
        edges = _logarithmic_levels(low, high)
    else:
        steps = [1, 2, 4, 5, 10] if quantity.has_isolines else [1, 2, 2.5, 4, 5, 10]
        edges = np.asarray(MaxNLocator(levels or 16, steps=steps).tick_values(low, high))
    low, high = (low, high) if levels is None else (edges[0], edges[-1])
    below = values.min() < low - 1e-6 * (high - low) and not amount
    above = values.max() > high + 1e-6 * (high - low)
    extend = _pointed_ends(below=below, above=above)
    colours = _colours(cmap, quantity, diverging=center is not False, amount=amount)
    colours = _paler(colours.name) if under_lines and cmap is None and colours.name in mpl.colormaps else colours
    norm = (
        (LogNorm if log else Normalize)(low, high) if levels is None else BoundaryNorm(edges, colours.N, extend=extend)
    )
    if center is not False and levels is None and low < center < high and not np.isclose(low + high, 2 * center):
        norm = TwoSlopeNorm(center, low, high) if quantity.kind is Kind.PERCENT_OF_NORMAL else norm
    # Less than a two-hundredth of the bar could not be told from nothing.
    dry = (low if low > 0 else high / 200 if levels is None else 0) if amount else None
    return Scale(colours, norm, edges, extend, label_of(quantity), dry, ticks)
