"""`plot_map`."""

from collections.abc import Sequence
from typing import Any, Literal

import cartopy.crs as ccrs
import xarray as xr
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.colors import Colormap

from geosph.errors import GeosphError
from geosph.plotting import layers
from geosph.plotting.colours import choose_scale
from geosph.plotting.drawing import Drawing, Style
from geosph.plotting.frames import RegionOption, frame_for
from geosph.plotting.scene import Field, Hatch, Stations, StationStyle
from geosph.plotting.staging import stage
from geosph.plotting.winds import WindStyle
from geosph.reconstruction.wind import Wind


def plot_map(
    field: Field,
    *,
    ax: GeoAxes | None = None,
    stations: Stations = None,
    projection: str | ccrs.Projection = "auto",
    region: RegionOption = "auto",
    style: Style = "filled",
    hatch: Hatch = False,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    center: float | Literal[False] | None = None,
    levels: int | Sequence[float] | None = None,
    title: str | None = None,
    colorbar: bool = True,
    log: bool | None = None,
    wind: Wind | xr.Dataset | None = None,
    wind_style: WindStyle = "arrows",
    polygons: Any = None,
    provinces: bool = False,
    isolines: Field | str | None = None,
    interval: float | None = None,
    extrema: bool | None = None,
    station_style: StationStyle = "dots",
    fade: bool = True,
    covariates: Any = None,
) -> GeoAxes:
    """Draw one slice of a field on a map.

    The projection, the region and the colours suit the data unless they are given. Coasts and borders are bundled.

    Parameters
    ----------
    field : DataArray, Dataset, Reconstruction or Wind
        A gridded DataArray, a Dataset from `to_grid`, a Reconstruction, or a Wind, drawn over its speed. Or means by
        region, with their `polygons`.
    ax : GeoAxes, optional
        Cartopy axes to draw on. They keep their projection, and their extent if it has been set.
    stations : Dataset, Reconstruction or bool, optional
        A fit's `stations`, or observations; True for those of the Reconstruction drawn. They are coloured on the
        field's scale if it shows what they report, and exact and rejected ones are marked.
    projection : str or Projection
        "robinson", "platecarree", "orthographic", "north-polar", "south-polar" or a cartopy CRS.
    region : tuple or str
        (west, east, south, north) or "global". By default, the area that the data cover.
    style : {"filled", "contours"}
        "filled", or "contours" for labelled isolines alone. A filled pressure or height has isolines too.
    hatch : bool, float or "insignificant"
        Hatch where the standard error exceeds this value; True hatches about the least certain quarter. "insignificant"
        hatches where zero lies within the 95% interval, and is what True means for a trend.
    cmap : str or Colormap, optional
        The colour map.
    vmin, vmax : float, optional
        The ends of the colour scale.
    center : float or False, optional
        The middle of a diverging scale. Anomalies are centred on zero unless this is False.
    levels : int or list of float, optional
        The steps of the colour scale and the isolines, or their number.
    title : str, optional
        In place of the title that is made from the data.
    colorbar : bool
        Whether to draw the colour bar.
    log : bool, optional
        A logarithmic scale. By default it is used for a positive field that spans several decades.
    wind : Wind or Dataset, optional
        A wind or its grid, drawn over the field.
    wind_style : {"arrows", "barbs", "streamlines"}
        How the wind is drawn.
    polygons : GeoDataFrame or path, optional
        A GeoDataFrame or a file of polygons, drawn as outlines. Means from `area_mean` fill them.
    provinces : bool
        Draw the borders of states and provinces.
    isolines : Reconstruction, DataArray, Dataset or str, optional
        A second field, drawn as labelled lines over the first. A name picks it out of `field`, if that holds two.
    interval : float, optional
        Between isolines, in their units. By default 4 hPa for pressure, and 30, 60 or 120 m for heights.
    extrema : bool, optional
        Mark the highs and lows of the isolines that stand out from their error. By default for pressure and height.
    station_style : {"dots", "values", "model"}
        Values and station models are thinned so that none overlap. A model needs the extra `charts`, and shows the
        temperature, dew point, pressure, wind and cloud in `stations`, or in the fits that are drawn.
    fade : bool
        Where the standard error nears the field's own spread, fade the colours, dash the isolines and leave out the
        wind. It applies to a fit, and to a grid that holds its errors.
    covariates : dict, Dataset or path, optional
        The values of a fit's covariates, as `to_grid` takes them.

    Returns
    -------
    GeoAxes
        Those that were drawn on. Their `figure` can be saved.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> ax = geosph.plot_map(fitted, projection="north-polar", stations=True)
    >>> ax.figure.savefig("z500.png")

    Temperature, with the heights as isolines:

    >>> ax = geosph.plot_map(geosph.fit(sondes, "t500"), isolines=fitted, region=(-30, 40, 30, 70))
    """
    scene = stage(
        field,
        stations=stations,
        station_style=station_style,
        hatch=hatch,
        fade=fade,
        region=region,
        wind=wind,
        isolines=isolines,
        polygons=polygons,
        covariates=covariates,
    )
    if scene.slices:
        raise GeosphError(
            f"A map shows one slice, and the field has {scene.slices}. Select one, as with "
            f".isel({next(iter(scene.slices))}=0), or use plot_panels."
        )
    drawing = Drawing(scene.load(), style, hatch, wind_style, station_style, interval, extrema)
    colours = {"cmap": cmap, "vmin": vmin, "vmax": vmax, "center": center, "levels": levels, "log": log}
    return draw_map(drawing, region, ax, projection, title, colorbar=colorbar, provinces=provinces, **colours)


def draw_map(
    drawing: Drawing,
    region: RegionOption,
    ax: GeoAxes | None = None,
    projection: str | ccrs.Projection = "auto",
    title: str | None = None,
    *,
    colorbar: bool = True,
    provinces: bool = False,
    **colours: Any,
) -> GeoAxes:
    """Of a scene with one slice. Lines over an earlier fill leave its title and its colour bar alone."""
    scene = drawing.whole
    keep_extent = ax is not None and isinstance(region, str) and region == "auto" and not ax.get_autoscale_on()
    frame, ax = frame_for(ax, projection, region, scene.box())
    frame.apply(ax, extent=not keep_extent, provinces=provinces, pale=drawing.has_lines)
    scale = choose_scale(scene.field, scene.values_in(frame.box), under_lines=scene.lines is not None, **colours)
    is_overlay = drawing.style == "contours" and bool(ax.images)
    if title is not None or not (is_overlay and ax.get_title()):
        layers.set_title(ax, scene.title if title is None else title)
    layers.add_legend(ax, drawing.draw_field(ax, scene, scale))
    if colorbar and not is_overlay:
        scale.add_bar([ax])
    drawing.draw_reports(ax, scene, scale)
    return ax
