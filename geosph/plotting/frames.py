"""The frame of a map: projection, extent, coastlines and graticule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import shapely
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.collections import LineCollection
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator, MaxNLocator

from geosph.bundled import borders, coastlines, province_borders
from geosph.conventions.extents import Box
from geosph.conventions.polygons import polygons_in
from geosph.core.sphere import Array, east_and_north_vectors, latitude_and_longitude, unit_vectors, wrap_longitude
from geosph.errors import GeosphError, listing
from geosph.reconstruction.places.targets import Region, check_region

RegionOption = Region | Literal["auto", "global"]

PROJECTIONS = ("auto", "robinson", "platecarree", "orthographic", "north-polar", "south-polar")
LAT_LON = ccrs.PlateCarree()
_GRATICULE: dict[str, Any] = {"color": "0.4", "linewidth": 0.3, "alpha": 0.5}


def chosen_box(region: RegionOption, found: Box | None) -> Box | None:
    if isinstance(region, str) and region in ("auto", "global"):
        return found if region == "auto" else None
    return check_region(region)  # type: ignore[arg-type]


def _polar_cap(box: Box | None, *, north: bool) -> Box:
    """Out to the far edge of a box, and to 40° for the globe. The other pole cannot be shown."""
    edge = 40.0 if box is None else box[2] if north else -box[3]
    edge = 40.0 if edge <= -80 else edge
    return (-180, 180, edge, 90) if north else (-180, 180, -90, -edge)


@dataclass(frozen=True)
class Frame:
    crs: ccrs.Projection
    box: Box | None

    @classmethod
    def choose(cls, projection: str | ccrs.Projection, box: Box | None, *, is_asked: bool = False) -> "Frame":
        """A box that `is_asked` for is shown whole and alone, where one that was found may be part of a wider view."""
        if not isinstance(projection, str):
            return cls(projection, box)
        name = projection.casefold().replace("_", "-").replace("plate-carree", "platecarree")
        lon, lat = (0.0, 30.0) if box is None else ((box[0] + box[1]) / 2, (box[2] + box[3]) / 2)
        if name == "auto":
            cap = box is not None and box[1] - box[0] >= 360 and (box[2] > 0 or box[3] < 0)
            name = "robinson" if box is None else "platecarree"
            if cap:
                name = "north-polar" if lat > 0 else "south-polar"
        if name in ("north-polar", "south-polar"):
            north = name == "north-polar"
            is_sector = is_asked and box is not None and box[1] - box[0] < 360
            crs = (ccrs.NorthPolarStereo if north else ccrs.SouthPolarStereo)(central_longitude=lon * is_sector)
            return cls(crs, box if is_sector else _polar_cap(box, north=north))
        if name == "orthographic":
            return cls(ccrs.Orthographic(lon, lat), box if is_asked else None)
        if name not in PROJECTIONS:
            raise GeosphError(f"There is no projection {projection!r}. Use {listing(PROJECTIONS, 9)} or a cartopy CRS.")
        return cls((ccrs.Robinson if name == "robinson" else ccrs.PlateCarree)(central_longitude=lon), box)

    @property
    def is_polar(self) -> bool:
        return isinstance(self.crs, ccrs.NorthPolarStereo | ccrs.SouthPolarStereo)

    @property
    def _stretch(self) -> float:
        """Shortens the parallels of a regional plate carrée to their true length at its middle."""
        if self.box is None or not isinstance(self.crs, ccrs.PlateCarree):
            return 1.0
        return float(1 / max(0.4, np.cos(np.radians((self.box[2] + self.box[3]) / 2))))

    @property
    def height_over_width(self) -> float:
        if self.box is None or self.is_polar:
            return float(np.ptp(self.crs.y_limits) / np.ptp(self.crs.x_limits))
        return float(np.clip(self._stretch * (self.box[3] - self.box[2]) / (self.box[1] - self.box[0]), 0.25, 1.4))

    def new_axes(self) -> GeoAxes:
        width = min(9.0, 6.2 / self.height_over_width)
        figure = plt.figure(figsize=(width, width * self.height_over_width + 1.8), layout="constrained")
        return figure.add_subplot(projection=self.crs)

    def apply(
        self, ax: GeoAxes, *, labels: bool = True, extent: bool = True, provinces: bool = False, pale: bool = False
    ) -> None:
        """Coasts are `pale` where they could be taken for isolines."""
        if extent:
            self._set_extent(ax)
        across = 360 if self.box is None else max(self.box[1] - self.box[0], self.box[3] - self.box[2])
        coasts = coastlines("10m" if across < 25 else "50m" if across < 120 else "110m")
        lines = [(coasts, 0.7), (borders(), 0.5)] if across < 120 else [(coasts, 0.5)]
        if provinces:
            inner = _projected(ax, _near(province_borders(), self.box))
            ax.add_collection(LineCollection(inner, zorder=3, colors="0.25", linewidths=0.3), autolim=False)
        for own, width in lines:
            drawn = _projected(ax, _near(own, self.box) if across < 120 else own)
            halo = [withStroke(linewidth=width + 1.2, foreground="white", alpha=0.2)]  # for the dark end of a scale
            look: dict[str, Any] = {
                "colors": "0.4" if pale else "0.1",
                "linewidths": width,
                "path_effects": halo * (across < 120),
            }
            ax.add_collection(LineCollection(drawn, zorder=3, **look), autolim=False)
        if labels and (isinstance(self.crs, ccrs.PlateCarree | ccrs.Mercator) or self.is_polar):
            self._add_labels(ax)
        else:  # cartopy would project its lines anew at each draw, which takes longer than the rest of the map
            graticule = _projected(ax, _graticule(self.box))
            ax.add_collection(LineCollection(graticule, zorder=2, **_GRATICULE), autolim=False)

    def _add_labels(self, ax: GeoAxes) -> None:
        lines = ax.gridlines(draw_labels=True, rotate_labels=False, y_inline=self.is_polar, **_GRATICULE)
        lines.top_labels = lines.right_labels = self.is_polar
        lines.xlabel_style = lines.ylabel_style = {"size": 8}
        if self.box and not self.is_polar:  # cartopy takes a map across the date line to span the globe
            lon, lat = _ticks(self.box)
            lines.xlocator = FixedLocator(sorted(set(wrap_longitude(lon).round(9))))
            lines.ylocator = FixedLocator(list(lat))

    def _set_extent(self, ax: GeoAxes) -> None:
        if self.box is None:
            ax.set_global()
            return
        west, east, south, north = self.box
        lon, lat = np.meshgrid(np.linspace(west + 1e-9, east - 1e-9, 73), np.linspace(south, north, 37))
        x, y = self.crs.transform_points(LAT_LON, lon.ravel(), lat.ravel())[:, :2].T
        seen = np.isfinite(x + y)
        if not seen.any():
            raise GeosphError("The region lies outside what this projection can show. Choose another projection.")
        ax.set_xlim(x[seen].min(), x[seen].max())
        ax.set_ylim(y[seen].min(), y[seen].max())
        ax.set_aspect(self._stretch)
        if self.is_polar and east - west >= 360:
            turn = np.linspace(0, 2 * np.pi, 361)
            ax.set_boundary(Path(0.5 + 0.5 * np.c_[np.cos(turn), np.sin(turn)]), transform=ax.transAxes)


def _ticks(box: Box) -> tuple[Array, Array]:
    """Round longitudes and latitudes, about six of each across the box."""
    lon, lat = (
        MaxNLocator(6, steps=[1, 1.5, 2, 3, 6, 10] if high - low > 60 else [1, 2, 5, 10]).tick_values(low, high)
        for low, high in (box[:2], box[2:])
    )
    return np.asarray(lon), np.asarray(lat)[np.abs(lat) < 90]


def _graticule(box: Box | None) -> list[Array]:
    """Meridians and parallels as (point, lon and lat)."""
    meridians, parallels = _ticks(box or (-180, 180, -90, 90))
    lon = np.union1d(np.linspace(-180, 180, 721), wrap_longitude(meridians))
    lat = np.union1d(np.linspace(-90, 90, 361), parallels)
    return [np.c_[np.full_like(lat, x), lat] for x in meridians] + [np.c_[lon, np.full_like(lon, y)] for y in parallels]


def _near(lines: Sequence[Array], box: Box | None) -> list[Array]:
    """The stretches that pass through a box or near it."""
    west, east, south, north = box or (-180, 180, -90, 90)
    margin = 1 + max(east - west, north - south) / 2
    points = np.concatenate(lines)
    near = ((points[:, 0] - west + margin) % 360 <= east - west + 2 * margin) & (
        np.abs(points[:, 1] - (south + north) / 2) <= (north - south) / 2 + margin
    )
    cuts = np.union1d(np.cumsum([len(line) for line in lines])[:-1], np.flatnonzero(np.diff(near)) + 1)
    return [
        part for part, start in zip(np.split(points, cuts), np.r_[0, cuts], strict=True) if len(part) and near[start]
    ]


def _projected(ax: Any, lines: Sequence[Array]) -> list[Array]:
    """In the axes' coordinates, and broken where a line leaves one edge of the map for another."""
    if not lines:
        return []
    points = np.concatenate(lines)
    projected = ax.projection.transform_points(LAT_LON, points[:, 0], points[:, 1])[:, :2]
    projected[~np.isfinite(projected)] = np.nan
    jumps = np.flatnonzero(np.abs(np.diff(projected, axis=0)).max(axis=1) > 0.1 * np.ptp(ax.projection.x_limits)) + 1
    return [
        line
        for line in np.split(projected, np.union1d(np.cumsum([len(line) for line in lines]), jumps))
        if len(line) > 1
    ]


def stretch_of(ax: GeoAxes) -> float:
    aspect = ax.get_aspect()
    return 1.0 if isinstance(aspect, str) else float(aspect)


def on_screen(ax: GeoAxes, lat: Array, lon: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """A wind's speed, in the direction in which a parcel would move across the picture."""
    east, north = east_and_north_vectors(lat, lon)
    speed = np.hypot(u, v)[:, None]
    heading = np.nan_to_num((u[:, None] * east + v[:, None] * north) / np.maximum(speed, 1e-30))
    lat_ahead, lon_ahead = latitude_and_longitude(unit_vectors(lat, lon) + 1e-7 * heading)
    here = ax.projection.transform_points(LAT_LON, lon, lat)[:, :2]
    ahead = ax.projection.transform_points(LAT_LON, lon_ahead, lat_ahead)[:, :2]
    step = (ahead - here) * [1, stretch_of(ax)]
    across, up = (speed * step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1e-300)).T
    return across, up


def draw_outlines(ax: GeoAxes, polygons: Array) -> None:
    """Of polygons in longitude and latitude, without the edges at which the date line cuts them."""
    lines = []
    for ring in shapely.get_rings(polygons_in(shapely.segmentize(polygons, 1.0))):
        points = shapely.get_coordinates(ring)
        on_edge = (np.abs(points[:, 0]) > 179.9999) | (np.abs(points[:, 1]) > 89.9999)
        lines += np.split(points, np.flatnonzero(on_edge[1:] & on_edge[:-1]) + 1)
    width = 0.6 if len(polygons) < 100 else 0.15
    ax.add_collection(LineCollection(_projected(ax, lines), zorder=3, colors="0.15", linewidths=width), autolim=False)


def frame_for(
    ax: Any, projection: str | ccrs.Projection, region: RegionOption, found: Box | None
) -> tuple[Frame, GeoAxes]:
    """The user's axes with their projection, or new ones."""
    if ax is not None and not isinstance(ax, GeoAxes):
        raise GeosphError(
            "ax must be cartopy axes. Make them with plt.subplots(subplot_kw={'projection': ccrs.Robinson()})."
        )
    box = chosen_box(region, found)
    frame = Frame.choose(projection if ax is None else ax.projection, box, is_asked=not isinstance(region, str))
    if ax is not None and frame.is_polar and box is None:
        frame = Frame(frame.crs, _polar_cap(None, north=isinstance(frame.crs, ccrs.NorthPolarStereo)))
    return frame, frame.new_axes() if ax is None else ax
