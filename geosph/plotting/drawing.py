"""How one slice is drawn, layer upon layer. Maps, panels and animations share it."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.lines import Line2D
from scipy.ndimage import maximum_filter, minimum_filter

from geosph.conventions.intervals import multiples_across, usual_interval
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.plotting import fading, isolines, layers
from geosph.plotting.colours import Scale
from geosph.plotting.frames import draw_outlines
from geosph.plotting.layers import Pixels
from geosph.plotting.scene import Hatch, Scene, StationStyle
from geosph.plotting.station_plots import draw_models, draw_values
from geosph.plotting.text import label_of
from geosph.plotting.winds import WindStyle, draw_wind, reference_speed
from geosph.quantity import Kind, Quantity

Style = Literal["filled", "contours"]


@dataclass(frozen=True)
class Drawing:
    """The choices that hold for all slices of the scene `whole`. A `small` map is one panel of many."""

    whole: Scene
    style: Style = "filled"
    hatch: Hatch = False
    wind_style: WindStyle = "arrows"
    station_style: StationStyle = "dots"
    interval: float | None = None
    extrema: bool | None = None
    small: bool = False

    def __post_init__(self) -> None:
        for name, kind in (("style", Style), ("wind_style", WindStyle), ("station_style", StationStyle)):
            if (given := getattr(self, name)) not in get_args(kind):
                raise GeosphError(f"{name} must be one of {listing(get_args(kind))}, not {given!r}.")

    @property
    def has_lines(self) -> bool:
        return self.whole.lines is not None or Quantity.of(self.whole.field).has_isolines

    def draw_field(self, ax: GeoAxes, scene: Scene, scale: Scale) -> list[Any]:
        """All but the written reports. Returns the entries of the legend."""
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        pixels = Pixels.of(ax, 450 if self.small else 900)
        faded = []
        if self.style == "filled":
            values = pixels.sample(scene, scene.field)
            layers.draw_fill(ax, values, scale)
            faded = fading.draw_veil(ax, fading.doubt(ax, scene, "field", pixels) * np.isfinite(values))
        entries = self._lines(ax, pixels, scene, scale)
        if scene.outlines is not None:
            draw_outlines(ax, scene.outlines)
        entries += layers.draw_hatching(ax, pixels, scene, layers.hatch_level(self.whole, self.hatch))
        ax.set(**limits)
        has_barbs = scene.reports is not None and "u" in scene.reports
        if scene.wind is not None and not (has_barbs and self.wind_style == "barbs"):
            entries += draw_wind(ax, scene, self.wind_style, reference_speed(self.whole), 18 if self.small else 30)
            ax.set(**limits)
        if scene.stations is not None and self.station_style == "dots":
            entries = layers.draw_stations(ax, scene.marks(scale.width), scale, 0.3 if self.small else 1) + entries
            ax.set(**limits)
        return entries + faded

    def draw_reports(self, ax: GeoAxes, scene: Scene, scale: Scale) -> None:
        """Last, since they are thinned for the size that the colour bar and the legend leave the map."""
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        if scene.reports is not None:
            draw_models(ax, scene.reports)
        elif scene.stations is not None and self.station_style == "values":
            draw_values(ax, scene.marks(scale.width), scale.width)
        ax.set(**limits)

    def _lines(self, ax: GeoAxes, pixels: Pixels, scene: Scene, scale: Scale) -> list[Any]:
        """Of the second field if there is one; and of the field itself if it is a pressure, a height or bare."""
        is_bare = self.style == "contours"
        wants_lines = Quantity.of(scene.field).has_isolines or self.interval is not None or self.extrema
        if scale.ticks is None and (is_bare or (wants_lines and scene.lines is None)):
            look = isolines.dark_lines(0.5 if self.small else 0.7)
            if is_bare and not ax.images:
                look = {"cmap": scale.cmap, "norm": scale.norm, "linewidths": 1.1}
            self._isolines(ax, pixels, scene, "field", look, scale)
        if scene.lines is None:
            return []
        interval = self._isolines(ax, pixels, scene, "lines", isolines.dark_lines(0.6 if self.small else 1.0), None)
        label = f"{label_of(Quantity.of(scene.lines['field']))}, every {interval:g}"
        return [Line2D([], [], color="0.05", linewidth=0.9, label=label)]

    def _isolines(
        self, ax: GeoAxes, pixels: Pixels, scene: Scene, layer: str, look: dict[str, Any], scale: Scale | None
    ) -> float:
        """Returns their interval."""
        field = scene.field if layer == "field" or scene.lines is None else scene.lines["field"]
        quantity = Quantity.of(field)
        # Isolines in the corners of a round map would be clipped, but their labels would not.
        values = np.where(pixels.unseen(ax), np.nan, pixels.sample(Scene(field), field))
        if quantity.kind is Kind.DIRECTION and scale:  # every level lies in the jump at north
            jumps = maximum_filter(np.nan_to_num(values), 3) - minimum_filter(np.nan_to_num(values), 3)
            values[jumps > scale.limits[1] / 2] = np.nan
        is_chief = layer == "lines" or scene.lines is None
        interval = self.interval if is_chief and self.interval is not None else usual_interval(quantity, values)
        levels = multiples_across(values, interval)
        if scale and (scale.has_own_levels or not quantity.has_isolines) and not (is_chief and self.interval):
            levels = scale.levels
        if not np.isfinite(values).any():
            return interval
        is_guess = fading.is_guess(fading.doubt(ax, scene, layer, pixels))
        isolines.draw_isolines(ax, pixels, values, levels, is_guess, look)
        if is_chief and (quantity.has_isolines if self.extrema is None else self.extrema):
            centres = isolines.find_centres(values, _errors(scene.known.get(layer), pixels), interval)
            centres = [centre for centre in centres if not is_guess[centre.row, centre.column]]
            isolines.draw_centres(ax, pixels, centres, interval)
        return interval


def _errors(known: Any, pixels: Pixels) -> Array:
    if known is None:
        return np.zeros(pixels.off_globe.shape)
    return fading.sampled(known, "error", pixels)[0].reshape(pixels.off_globe.shape)
