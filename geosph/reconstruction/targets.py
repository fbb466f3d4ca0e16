"""Where a field is wanted: a grid or a list of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geosph.core.harmonics.basis import degree_of
from geosph.core.harmonics.synthesis import Vandermonde, on_grid
from geosph.core.memory import require_memory
from geosph.core.sphere import Array, positions
from geosph.errors import GeosphError
from geosph.observations.conforming import position_names
from geosph.observations.layout import COORDINATE_ATTRS
from geosph.output.cf import cell_bounds

Region = Sequence[float]


@dataclass(frozen=True)
class Target:
    """`lat` and `lon` are the two axes of a regular grid, or else have the target's own shape."""

    lat: Array
    lon: Array
    dims: tuple[Any, ...]
    coords: dict[Any, xr.Variable]
    regular: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.lat), len(self.lon)) if self.regular else self.lat.shape

    def flat(self) -> tuple[Array, Array]:
        """Latitude and longitude of every place."""
        if self.regular:
            return np.repeat(self.lat, len(self.lon)), np.tile(self.lon, len(self.lat))
        return self.lat.ravel(), self.lon.ravel()

    def synthesise(self, coefficients: Array) -> Array:
        """(polynomial, coefficient) to (polynomial, place)."""
        if self.regular:
            return on_grid(coefficients, self.lat, self.lon).reshape(len(coefficients), -1)
        return Vandermonde(*self.flat(), degree_of(coefficients)).synthesise(coefficients)


def _axis(role: str, dim: Any, values: Array) -> xr.Variable:
    return xr.Variable(dim, values, COORDINATE_ATTRS[role] | {"axis": "Y" if role == "lat" else "X"})


def point_target(lat: ArrayLike, lon: ArrayLike) -> Target:
    if {np.ndim(lat), np.ndim(lon)} == {0, 1}:  # a parallel or a meridian
        lat, lon = np.broadcast_arrays(lat, lon)
    lat, lon = positions(lat, lon)
    coords = {
        "lat": xr.Variable("point", lat, COORDINATE_ATTRS["lat"]),
        "lon": xr.Variable("point", lon, COORDINATE_ATTRS["lon"]),
    }
    return Target(lat, lon, ("point",), coords)


def check_region(region: Region) -> tuple[float, float, float, float]:
    """(west, east, south, north), with east beyond west even across the date line."""
    try:
        west, east, south, north = map(float, region)
    except (TypeError, ValueError):
        raise GeosphError(f"region must be four numbers, (west, east, south, north), not {region!r}.") from None
    if not (
        -90 <= south < north <= 90 and max(abs(west), abs(east)) <= 540 and west != east and abs(east - west) <= 360
    ):
        raise GeosphError(
            f"region {tuple(region)} is no area. Give (west, east, south, north) in degrees, with south below north; "
            "(170, -170, -30, 0) crosses the date line."
        )
    if east < west:
        east += 360 if west - east < 360 else 720
    return (west - 360, east - 360, south, north) if east > 360 else (west, east, south, north)


def grid_target(resolution: float, region: Region | None) -> Target:
    if not (isinstance(resolution, int | float | np.number) and 0 < resolution <= 180):
        raise GeosphError(f"The resolution must be a positive number of degrees, at most 180, not {resolution!r}.")
    west, east, south, north = (-180.0, 180.0, -90.0, 90.0) if region is None else check_region(region)
    cells = (east - west) * (north - south) / resolution**2
    require_memory(48 * cells, f"A grid of {cells:,.0f} cells", "Choose a coarser resolution or a smaller region.")
    coords = {}
    for role, low, high in (("lat", south, north), ("lon", west, east)):
        count = (high - low) / resolution
        if abs(count - round(count)) > 1e-4 * count and (high - low) in (180 * (role == "lat"), 360):
            raise GeosphError(
                f"A resolution of {resolution:g}° does not divide the globe into whole cells. Use "
                f"{180 / max(1, round(180 / resolution)):.6g}, or pass a grid of your own as like=."
            )
        if abs(count - round(count)) > 1e-4 * count:  # whole cells that cover the region
            count = np.ceil(count)
            high = min(low + count * resolution, 90) if role == "lat" else low + count * resolution
            low = high - count * resolution
        edges = np.linspace(low, high, round(count) + 1)
        coords[role] = _axis(role, role, ((edges[1:] + edges[:-1]) / 2).round(10))
        coords[f"{role}_bnds"] = xr.Variable((role, "bnds"), np.c_[edges[:-1], edges[1:]].round(10))
        coords[role].attrs["bounds"] = f"{role}_bnds"
    return Target(coords["lat"].values, coords["lon"].values, ("lat", "lon"), coords, regular=True)


def like_target(like: xr.Dataset | xr.DataArray) -> Target:
    """The user's grid under its own names and in its own order: regular, curvilinear or unstructured."""
    if not isinstance(like, xr.Dataset | xr.DataArray):
        raise GeosphError("like= must be an xarray Dataset or DataArray with latitude and longitude coordinates.")
    names = position_names(like)
    lat, lon = (like[name].variable for name in names)
    regular = lat.ndim == lon.ndim == 1 and lat.dims != lon.dims
    if not regular and (not lat.ndim or set(lat.dims) != set(lon.dims)):
        raise GeosphError(f"like= has latitude on {lat.dims} and longitude on {lon.dims}, which is no grid.")
    lon = lon if regular else lon.transpose(*lat.dims)
    positions(lat.values.ravel(), np.zeros(lat.size))
    positions(np.zeros(lon.size), lon.values.ravel() % 360)
    dims = lat.dims + lon.dims if regular else lat.dims
    coords = {dim: like[dim].variable for dim in dims if dim in like.coords}
    for role, name, variable in zip(("lat", "lon"), names, (lat, lon), strict=True):
        coords[name] = xr.Variable(variable.dims, variable.values, COORDINATE_ATTRS[role])
        if regular and variable.size > 1:
            own = like.variables.get(variable.attrs.get("bounds")) if isinstance(like, xr.Dataset) else None
            bounds = cell_bounds(variable.values, role) if own is None else own.transpose(*variable.dims, ...).values
            coords[name] = _axis(role, variable.dims[0], variable.values)
            coords[name].attrs["bounds"] = f"{name}_bnds"
            coords[f"{name}_bnds"] = xr.Variable((variable.dims[0], "bnds"), bounds)
    return Target(lat.values.astype(float), lon.values.astype(float), dims, coords, regular)
