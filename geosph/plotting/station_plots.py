"""Reports written on a map, as numbers or as station models, and thinned so that none overlap."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from geosph.conventions.order import is_air_temperature, is_dew_point
from geosph.conventions.winds import KNOTS, WindNames, bearings, in_metres_a_second
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.extras import import_extra
from geosph.plotting.frames import LAT_LON, on_screen
from geosph.plotting.marks import Marks
from geosph.quantity import Kind, Quantity, words_of
from geosph.units import conversion, spelled

_FONT_POINTS = 6.5
_HALO = [withStroke(linewidth=1.5, foreground="white", alpha=0.85)]
# A station model is this many font sizes wide and high, with its barb.
_MODEL_SIZE = np.array([6.2, 5.6])
_SKY_NOT_OBSERVED = 10


def _thinned(ax: GeoAxes, lat: Array, lon: Array, merit: Array, size_points: Array) -> tuple[Array, Array, Array]:
    """Stations whose boxes lie within the map and clear of one another, the best first; and their x and y."""
    figure = ax.get_figure(root=True)
    figure.draw_without_rendering()  # which settles the size of the axes
    places = ax.projection.transform_points(LAT_LON, lon, lat)[:, :2]
    screen = ax.transData.transform(places)
    size = size_points * figure.dpi / 72
    outline = ax.patch.get_path().transformed(ax.patch.get_transform())
    is_free = np.isfinite(screen).all(axis=1)
    for corner in ([1, 1], [1, -1], [-1, 1], [-1, -1]):
        is_free &= outline.contains_points(np.nan_to_num(screen, posinf=0, neginf=0) + corner * size / 2)
    for label in (text for text in ax.texts if text.get_visible()):  # those of isolines, highs and lows
        box = label.get_window_extent()
        is_free &= (np.abs(screen - box.get_points().mean(axis=0)) >= (size + box.size) / 2).any(axis=1)
    kept = []
    for station in np.argsort(-merit, kind="stable"):
        if is_free[station]:
            kept.append(station)
            is_free &= (np.abs(screen - screen[station]) >= size).any(axis=1)
    chosen = np.array(kept, int)
    return chosen, places[chosen, 0], places[chosen, 1]


def _numbers(values: Array, form: str) -> list[str]:
    return [format(value, f"z{form}").replace("-", "−") if np.isfinite(value) else "" for value in values]


def _write(ax: GeoAxes, x: Array, y: Array, texts: Iterable[str], offset: tuple[float, float], **look: Any) -> None:
    """Beside each place, by an offset in font sizes."""
    style: dict[str, Any] = {"va": "center", "path_effects": _HALO, "zorder": 7, "gid": "report", **look}
    points = (offset[0] * _FONT_POINTS, offset[1] * _FONT_POINTS)
    for text, across, up in zip(texts, x, y, strict=True):
        if text:
            written = Axes.annotate(ax, text, (across, up), points, textcoords="offset points", **style)
            written.set(fontsize=_FONT_POINTS, in_layout=False)


def draw_values(ax: GeoAxes, marks: Marks, scale_width: float) -> None:
    """Rounded to a twentieth of the colour scale or less. Exact stations come first, and rejected ones not at all."""
    if marks.values is None:
        raise GeosphError("The stations report another quantity than the map shows. Leave out station_style.")
    decimals = max(0, int(np.ceil(-np.log10(scale_width / 20))))
    texts = np.array(_numbers(marks.values, f".{decimals}f"))
    size = _FONT_POINTS * np.array([0.65 * max(map(len, texts), default=0) + 1.5, 3.0])
    good = np.flatnonzero(~marks.rejected)
    chosen, x, y = _thinned(ax, marks.lat[good], marks.lon[good], marks.exact[good].astype(int), size)
    Axes.scatter(ax, x, y, s=3, c="black", linewidths=0, zorder=5)
    _write(ax, x, y, texts[good[chosen]], (0, 0.8), ha="center")


def _first(reports: xr.Dataset, is_wanted: Callable[[Quantity], bool]) -> xr.DataArray | None:
    numeric = (variable for variable in reports.values() if variable.dtype.kind in "iuf")
    return next((variable for variable in numeric if is_wanted(Quantity.of(variable))), None)


def _converted(variable: xr.DataArray, units: str) -> xr.DataArray:
    if not variable.attrs.get("units"):
        raise GeosphError(f"A station model needs the units of {variable.name!r}. Give them to open_observations.")
    factor, shift = conversion(variable.attrs["units"], units, repr(variable.name))
    return variable * factor + shift


def _is_sea_level_pressure(quantity: Quantity) -> bool:
    words = words_of(f"{quantity.name} {quantity.attrs.get('standard_name', '')} {quantity.long_name}")
    return quantity.has_isolines and ("sea level" in words or bool({"mslp", "slp", "psl", "prmsl"} & {*words.split()}))


def _is_cloud_cover(quantity: Quantity) -> bool:
    is_cloud = "cloud" in words_of(quantity.attrs.get("standard_name", quantity.name)) or quantity.name == "clt"
    return is_cloud and quantity.kind is Kind.FRACTION and spelled(quantity.units) in ("%", "percent", "1")


def _wind(reports: xr.Dataset) -> dict[str, xr.DataArray]:
    with suppress(GeosphError):  # many reports have no wind
        names = WindNames().found_in(reports)
        if names.u:
            return {"u": in_metres_a_second(reports[names.u]), "v": in_metres_a_second(reports[names.v])}
        speed = in_metres_a_second(reports[names.speed])
        direction = reports[names.direction]
        if direction.dtype.kind in "iuf":
            angle = np.radians(bearings(direction, direction.attrs).where(speed != 0, 0))
            return {"u": -speed * np.sin(angle), "v": -speed * np.cos(angle)}
    return {}


def model_elements(sources: Iterable[xr.Dataset]) -> xr.Dataset:
    """What a station model shows, in its units, from observations or from the reports of several fits."""
    parts = []
    names = []
    for reports in sources:
        names += list(reports.data_vars)
        found = _wind(reports)
        for element, is_wanted in (("temperature", is_air_temperature), ("dew_point", is_dew_point)):
            if (variable := _first(reports, is_wanted)) is not None:
                units = "degF" if spelled(variable.attrs.get("units")) == "degF" else "degC"
                found[element] = _converted(variable, units)
        if (variable := _first(reports, _is_sea_level_pressure)) is not None:
            found["pressure"] = _converted(variable, "hPa")
        if (variable := _first(reports, _is_cloud_cover)) is not None:
            found["cloud"] = variable / (1 if spelled(variable.attrs["units"]) == "1" else 100)
        if found:
            positions = {"lat": reports["lat"].variable, "lon": reports["lon"].variable}
            variables = {name: variable.variable for name, variable in found.items()} | positions
            parts.append(xr.Dataset(variables, {dim: reports[dim].variable for dim in reports.indexes}))
    if not parts:
        raise GeosphError(
            "A station model shows temperature, dew point, sea-level pressure, wind and cloud cover, and none of "
            f"{listing(names)} is named so. Give them their CF standard names, or use station_style='values'."
        )
    together = parts[0]
    for part in parts[1:]:
        together = together.combine_first(part)
    return together


def _oktas(cover: Array) -> Array:
    """A trace of cloud is one okta, and a sky with any gap has at most seven."""
    partly = np.clip(np.round(8 * cover), 1, 7)
    return np.select([cover == 0, cover == 1, (cover > 0) & (cover < 1)], [0, 8, partly], _SKY_NOT_OBSERVED).astype(int)


def draw_models(ax: GeoAxes, elements: xr.Dataset) -> None:
    """With MetPy's symbols. The fullest reports come first."""
    plots = import_extra("metpy.plots", "charts", "A station model")
    table = elements.reset_coords(drop=True).to_dataframe()
    count = table.drop(columns=["lat", "lon"]).notna().sum(axis=1).to_numpy()
    table = table[count > 0]
    size = _FONT_POINTS * _MODEL_SIZE
    chosen, x, y = _thinned(ax, table["lat"].to_numpy(), table["lon"].to_numpy(), count[count > 0], size)
    if not len(chosen):
        return
    shown = {name: column.to_numpy(float)[chosen] for name, column in table.items()}
    # MetPy 1.7 cannot lay out its own text under matplotlib 3.11. So its symbols are placed as any other text is.
    for name, side, colour in (("temperature", 1, "#a00000"), ("dew_point", -1, "#00600f")):
        if name in shown:
            _write(ax, x, y, _numbers(shown[name], ".0f"), (-0.5, 0.8 * side), ha="right", color=colour)
    if "pressure" in shown:  # in tenths of a hectopascal, without the leading 9 or 10
        _write(ax, x, y, _numbers(np.round(10 * shown["pressure"]) % 1000, "03.0f"), (0.5, 0.8), ha="left")
    if "cloud" in shown:
        symbols = [plots.sky_cover(oktas) for oktas in _oktas(shown["cloud"])]
        _write(ax, x, y, symbols, (0, 0), ha="center", fontproperties=plots.wx_symbols.wx_symbol_font, gid="sky")
    else:
        Axes.scatter(ax, x, y, s=5, c="black", linewidths=0, zorder=6)
    if "u" in shown:
        across, up = on_screen(ax, shown["lat"], shown["lon"], shown["u"], shown["v"])
        blowing = np.isfinite(across + up)
        barbs = plots.StationPlot(ax, x[blowing], y[blowing], fontsize=_FONT_POINTS, zorder=6)
        if blowing.any():
            knots = KNOTS * across[blowing], KNOTS * up[blowing]
            barbs.plot_barb(*knots, flip_barb=shown["lat"][blowing] < 0, linewidth=0.6)
