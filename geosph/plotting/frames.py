"""The frame of a map: projection, extent, coastlines and graticule."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.collections import LineCollection
from matplotlib.path import Path

from geosph.bundled import coastlines
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.intake.extents import Box
from geosph.reconstruction.targets import Region, check_region

RegionOption = Region | Literal["auto", "global"]

PROJECTIONS = ("auto", "robinson", "platecarree", "orthographic", "north-polar", "south-polar")
LAT_LON = ccrs.PlateCarree()
_GRATICULE: dict[str, Any] = {"color": "0.4", "linewidth": 0.3, "alpha": 0.5}


def chosen_box(region: RegionOption, found: Box | None) -> Box | None:
    if isinstance(region, str) and region in ("auto", "global"):
        return found if region == "auto" else None
    return check_region(region)  # type: ignore[arg-type]


def _polar_cap(box: Box | None, *, north: bool) -> Box:
    """Out to the edge of a box within that hemisphere, and otherwise to 40°."""
    if north:
        return -180, 180, box[2] if box and box[2] > 0 else 40, 90
    return -180, 180, -90, box[3] if box and box[3] < 0 else -40


@dataclass(frozen=True)
class Frame:
    crs: ccrs.Projection
    box: Box | None

    @classmethod
    def choose(cls, projection: str | ccrs.Projection, box: Box | None) -> "Frame":
        if not isinstance(projection, str):
            return cls(projection, box)
        name = projection.casefold().replace("_", "-").replace("plate-carree", "platecarree")
        lon, lat = (0.0, 30.0) if box is None else ((box[0] + box[1]) / 2, (box[2] + box[3]) / 2)
        if name == "auto":
            cap = box is not None and box[1] - box[0] >= 360 and (box[2] > 0 or box[3] < 0)
            name = "robinson" if box is None else "platecarree"
            if cap:
                name = "north-polar" if lat > 0 else "south-polar"
        if name == "north-polar":
            return cls(ccrs.NorthPolarStereo(), _polar_cap(box, north=True))
        if name == "south-polar":
            return cls(ccrs.SouthPolarStereo(), _polar_cap(box, north=False))
        if name == "orthographic":
            return cls(ccrs.Orthographic(lon, lat), None)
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

    def apply(self, ax: GeoAxes, *, labels: bool = True, extent: bool = True) -> None:
        if extent:
            self._set_extent(ax)
        fine = self.box is not None and self.box[1] - self.box[0] < 120
        coasts = _projected(ax, coastlines("50m" if fine else "110m"))
        ax.add_collection(LineCollection(coasts, colors="0.1", linewidths=0.5, zorder=3), autolim=False)
        if labels and (isinstance(self.crs, ccrs.PlateCarree | ccrs.Mercator) or self.is_polar):
            lines = ax.gridlines(draw_labels=True, rotate_labels=False, y_inline=self.is_polar, **_GRATICULE)
            lines.top_labels = lines.right_labels = self.is_polar
            lines.xlabel_style = lines.ylabel_style = {"size": 8}
        else:  # cartopy would project its lines anew at each draw, which takes longer than the rest of the map
            graticule = _projected(ax, _graticule(self.box))
            ax.add_collection(LineCollection(graticule, zorder=2, **_GRATICULE), autolim=False)

    def _set_extent(self, ax: GeoAxes) -> None:
        if self.box is None:
            ax.set_global()
            return
        west, east, south, north = self.box
        lon, lat = np.meshgrid(np.linspace(west + 1e-6, east - 1e-6, 73), np.linspace(south, north, 37))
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


def _graticule(box: Box | None) -> list[Array]:
    """Meridians and parallels as (point, lon and lat), about six of each across the box."""
    west, east, south, north = box or (-180, 180, -90, 90)
    lon_step, lat_step = (
        next(step for step in (0.5, 1, 2, 5, 10, 20, 30, 60) if step >= min(span / 6, 60))
        for span in (east - west, north - south)
    )
    lon, lat = np.linspace(-180, 180, 721), np.linspace(-90, 90, 361)
    meridians = [np.c_[np.full_like(lat, x), lat] for x in lon[:-1] if x % lon_step == 0]
    return meridians + [np.c_[lon, np.full_like(lon, y)] for y in lat[1:-1] if y % lat_step == 0]


def _projected(ax: Any, lines: Sequence[Array]) -> list[Array]:
    """In the axes' coordinates, and broken where a line leaves one edge of the map for another."""
    points = np.concatenate(lines)
    projected = ax.projection.transform_points(LAT_LON, points[:, 0], points[:, 1])[:, :2]
    projected[~np.isfinite(projected)] = np.nan
    jumps = np.flatnonzero(np.abs(np.diff(projected, axis=0)).max(axis=1) > 0.1 * np.ptp(ax.projection.x_limits)) + 1
    return [
        line
        for line in np.split(projected, np.union1d(np.cumsum([len(line) for line in lines]), jumps))
        if len(line) > 1
    ]


def frame_for(ax: Any, projection: str | ccrs.Projection, box: Box | None) -> tuple[Frame, GeoAxes]:
    """The user's axes with their projection, or new ones."""
    if ax is not None and not isinstance(ax, GeoAxes):
        raise GeosphError(
            "ax must be cartopy axes. Make them with plt.subplots(subplot_kw={'projection': ccrs.Robinson()})."
        )
    frame = Frame.choose(projection if ax is None else ax.projection, box)
    if ax is not None and frame.is_polar and box is None:
        frame = Frame(frame.crs, _polar_cap(None, north=isinstance(frame.crs, ccrs.NorthPolarStereo)))
    return frame, frame.new_axes() if ax is None else ax
