"""CF grid mappings, through pyproj. Positions keep the projection's own datum, which is within 200 m of any other."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.roles import Labelled, find_map_axis, variables_of
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.units import RADIANS, in_degrees, is_length, metres_per, units_of

_MARKS = ("grid_mapping_name", "crs_wkt", "spatial_ref")


@dataclass(frozen=True)
class Projection:
    """A pyproj CRS, with the name and the attributes of the variable that stands for it."""

    crs: Any
    name: str
    attrs: dict[str, Any]

    @property
    def is_lat_lon(self) -> bool:
        return bool(self.crs.is_geographic and not self.crs.is_derived)

    @property
    def variable(self) -> xr.Variable:
        """With the WKT that GDAL reads."""
        return xr.Variable((), np.int32(0), {"crs_wkt": self.crs.to_wkt()} | self.attrs)

    @property
    def axis_attrs(self) -> tuple[dict[str, str], dict[str, str]]:
        """Of y and of x."""
        if self.crs.is_geographic:
            names = ("grid_latitude", "grid_longitude")
            units = "degrees"
        else:
            metres = self.crs.axis_info[0].unit_conversion_factor
            names = ("projection_y_coordinate", "projection_x_coordinate")
            units = "m" if metres == 1 else f"{metres!r} m"
        y, x = ({"standard_name": name, "units": units, "axis": axis} for name, axis in zip(names, "YX", strict=True))
        return y, x

    def transformer(self) -> Any:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        globe = self.crs.source_crs if self.crs.is_geographic and self.crs.is_derived else "EPSG:4326"
        try:
            return Transformer.from_crs(self.crs, globe, always_xy=True)
        except ProjError as error:
            raise GeosphError(
                f"The projection {self.crs.name!r} cannot be placed on the Earth ({error}). geosph's distances, coasts "
                "and terrain are the Earth's: give a projection of that, or a grid of latitudes and longitudes."
            ) from None

    def in_units_of(self, axis: xr.Variable) -> "Projection":
        """The same with a CRS that counts as this axis does. GDAL believes the CRS, and not the axis."""
        units = axis.attrs.get("units")
        if not (self.crs.is_projected and is_length(units)):
            return self
        if abs((metres := metres_per(units, "The axis")) / self.crs.axis_info[0].unit_conversion_factor - 1) < 1e-5:
            return self
        from pyproj import CRS

        described = self.crs.to_json_dict()
        own = described.get("source_crs", described)
        own.pop("id", None)
        for direction in own["coordinate_system"]["axis"]:
            name = "kilometre" if metres == 1000 else str(units)
            direction["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
        crs = CRS.from_json_dict(described)
        kept = {key: value for key, value in self.attrs.items() if key not in ("spatial_ref", "GeoTransform")}
        return Projection(crs, self.name, kept | {"crs_wkt": crs.to_wkt()})

    def to_globe(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Latitude and longitude; NaN for a point of the map that is off the Earth."""
        lon, lat = self.transformer().transform(x, y)
        on_earth = np.isfinite(lat) & np.isfinite(lon)
        return np.where(on_earth, lat, np.nan), np.where(on_earth, lon, np.nan)

    def to_map(self, lat: Array, lon: Array) -> tuple[Array, Array]:
        """y and x."""
        x, y = self.transformer().transform(lon, lat, direction="INVERSE")
        return np.where(np.isfinite(y), y, np.nan), np.where(np.isfinite(x), x, np.nan)

    def axis_values(self, axis: xr.DataArray) -> Array:
        """In the units of the CRS, whatever the axis is in."""
        values = axis.values.astype(float)
        units = units_of(axis)
        if self.crs.is_geographic:
            return in_degrees(values, units, axis.name)
        if units in RADIANS and "perspective_point_height" in self.attrs:
            return values * float(self.attrs["perspective_point_height"])
        own = self.crs.axis_info[0].unit_conversion_factor
        factor = metres_per(units, axis.name) / own if is_length(units) else 1.0
        return values * (1.0 if abs(factor - 1) < 1e-5 else factor)  # feet are the CRS's own kind of foot


def is_grid_mapping(variable: xr.Variable | xr.DataArray) -> bool:
    return variable.size == 1 and any(mark in variable.attrs for mark in _MARKS)


def _false_origin(data: Labelled, attrs: dict[str, Any]) -> dict[str, float]:
    """In metres. CF gives it in the units of the axes, but many files have metres anyway: the axes tell which."""
    found = {}
    variables = variables_of(data)
    for key, axis in (("false_easting", find_map_axis(data, "x")), ("false_northing", find_map_axis(data, "y"))):
        if axis and attrs.get(key) and is_length(units := variables[axis].attrs.get("units")):
            factor = metres_per(units, axis)
            middle = factor * float(variables[axis].mean())
            found[key] = min((factor * float(attrs[key]), float(attrs[key])), key=lambda metres: abs(metres - middle))
    return found


def find_projection(data: Labelled) -> Projection | None:
    """That of the grid mapping, which the data name or which is their only one."""
    variables = variables_of(data)
    parts = [data, *variables.values()]
    named = {str(source.get("grid_mapping", "")).split(":")[0] for p in parts for source in (p.attrs, p.encoding)}
    marked = [name for name, v in variables.items() if is_grid_mapping(v)]
    marked = [name for name in marked if name in named] or marked
    if not marked:
        return None
    attrs = dict(variables[marked[0]].attrs)
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return Projection(CRS.from_cf(attrs | _false_origin(data, attrs)), marked[0], attrs)
    except (CRSError, KeyError) as error:
        raise GeosphError(
            f"The grid mapping {marked[0]!r} cannot be understood ({error}). Correct it, or drop it and give the "
            "latitude and longitude of each cell."
        ) from None


def as_projection(crs: Any) -> Projection:
    """From whatever pyproj takes, such as "EPSG:27700", a PROJ string, or a CRS of cartopy or rasterio."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        parsed = CRS.from_user_input(crs)
    except CRSError:
        raise GeosphError(f"crs={crs!r} is not understood. Give an EPSG code, as in 'EPSG:27700', or WKT.") from None
    parsed = parsed.sub_crs_list[0] if parsed.is_compound else parsed
    if not (parsed.is_projected or parsed.is_geographic):
        raise GeosphError(f"crs={crs!r} is neither a map projection nor latitude and longitude. Give one that is.")
    with warnings.catch_warnings():  # what CF has no attribute for is in crs_wkt
        warnings.simplefilter("ignore", UserWarning)
        try:
            return Projection(parsed, "crs", parsed.to_cf())
        except KeyError:  # a PROJ string that leaves a parameter to its default
            return Projection(parsed, "crs", {"crs_wkt": parsed.to_wkt()})


@cache
def lat_lon() -> Projection:
    """What positions are taken to be in, if nothing says otherwise."""
    return as_projection("EPSG:4326")
