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
from geosph.plotting.frames import RegionOption, frame_for
from geosph.plotting.scene import Field, Hatch, Scene, Stations
from geosph.plotting.winds import WindStyle, draw_wind, reference_speed
from geosph.reconstruction.wind import Wind


def plot_map(
    field: Field,
    *,
    ax: GeoAxes | None = None,
    stations: Stations = None,
    projection: str | ccrs.Projection = "auto",
    region: RegionOption = "auto",
    style: layers.Style = "filled",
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
    """
    scene = Scene.of(field, stations, hatch, region, wind, polygons)
    if scene.slices:
        raise GeosphError(
            f"A map shows one slice, and the field has {scene.slices}. Select one, as with "
            f".isel({next(iter(scene.slices))}=0), or use plot_panels."
        )
    scene = scene.load()
    keep_extent = ax is not None and isinstance(region, str) and region == "auto" and not ax.get_autoscale_on()
    frame, ax = frame_for(ax, projection, region, scene.box())
    frame.apply(ax, extent=not keep_extent, provinces=provinces)
    scale = choose_scale(
        scene.field, scene.values_in(frame.box), cmap=cmap, vmin=vmin, vmax=vmax, center=center, levels=levels, log=log
    )
    entries = layers.draw_field(ax, scene, scale, style, layers.hatch_level(scene, hatch))
    if scene.wind is not None:
        entries += draw_wind(ax, scene, wind_style, reference_speed(scene))
    if scene.stations is not None:
        entries = layers.draw_stations(ax, scene.marks(scale.width), scale) + entries
    layers.add_legend(ax, entries)
    layers.set_title(ax, scene.title if title is None else title)
    if colorbar:
        scale.add_bar([ax])
    return ax
