"""What a map shows, taken from whatever the user passed: a field, its standard error, stations and a wind."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.cells import without_repeats
from geosph.conventions.decoding import decoded_array
from geosph.conventions.extents import Box, bounding_box, network_box
from geosph.conventions.grids import Grid, find_grid, has_grid
from geosph.conventions.interpolation import apply_weights
from geosph.conventions.roles import find_position, time_dim
from geosph.conventions.seasons import PERIOD, period_of, with_true_period
from geosph.conventions.stations import conform
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.output.writing import Batch
from geosph.plotting.frames import RegionOption, chosen_box
from geosph.plotting.marks import Marks, in_units_of_field, positions_only
from geosph.plotting.regions import painted
from geosph.plotting.text import slice_title
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.exceedance import Exceedance
from geosph.reconstruction.places.features import FeatureTable
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.sliced import Evaluable
from geosph.reconstruction.wind import Wind
from geosph.units import degrees_per

Field = xr.DataArray | xr.Dataset | Reconstruction | Wind | Exceedance
Hatch = bool | float | Literal["insignificant"]
Stations = xr.Dataset | Reconstruction | Wind | bool | None


@dataclass(frozen=True)
class Scene:
    field: xr.DataArray
    error: xr.DataArray | None
    stations: xr.Dataset | None
    known_box: Box | None = None
    wind: xr.Dataset | None = None
    outlines: Array | None = None

    @classmethod
    def of(
        cls,
        data: Field,
        stations: Stations,
        hatch: Hatch,
        region: RegionOption,
        wind: Wind | xr.Dataset | None = None,
        polygons: Any = None,
    ) -> "Scene":
        box = None
        features = None if polygons is None else FeatureTable.of(polygons)
        outlines = None if features is None else features.on_the_globe(each_counts=False)
        if isinstance(data, xr.Dataset | xr.DataArray) and "region" in data.dims and not has_grid(data):
            if features is None or outlines is None:
                raise GeosphError("Means by region are drawn on their polygons. Pass those as polygons=.")
            data, box = painted(data, features, outlines)
        if isinstance(data, Evaluable):
            box = data._network_box()
            stations = (
                (data if isinstance(data, Wind) else Reconstruction(data._field)) if stations is True else stations
            )
            data = map_grid(data, chosen_box(region, box), **{"uncertainty": True} if hatch is not False else {})
        if isinstance(wind, Wind):
            wind = map_grid(wind, chosen_box(region, box or wind._network_box()), cells=150)
        if isinstance(data, xr.Dataset) and {"u", "v"} <= set(data):  # a wind is drawn over its own speed
            data, wind = _speed(data), data if wind is None else wind
        marked = _station_data(stations)
        if not isinstance(data, xr.Dataset | xr.DataArray):
            raise GeosphError(
                f"A map shows a gridded DataArray or Dataset, or a Reconstruction, not a {type(data).__name__}."
            )
        if isinstance(data, xr.Dataset):
            data = without_repeats(data)
            data = data.set_coords([name for name, v in data.data_vars.items() if not v.ndim])
        data = with_true_period(data)  # type: ignore[type-var]
        if (dim := time_dim(data)) and PERIOD not in data[dim].attrs:
            period = period_of(data if isinstance(data, xr.Dataset) else data.coords.to_dataset(), dim)
            data = data.assign_coords({dim: data[dim].assign_attrs({PERIOD: period}).variable}) if period else data
        field = decoded_array(data if isinstance(data, xr.DataArray) else data[main_variable(data)])
        error = data.get(f"{field.name}_std") if isinstance(data, xr.Dataset) and hatch is not False else None
        if hatch is not False and error is None:
            raise GeosphError(
                "Hatching needs the standard error. Pass the whole Dataset from to_grid(uncertainty=True)."
            )
        marked = None if marked is None else in_units_of_field(marked, field)
        return cls(field, error, marked, box, _components(wind), outlines)

    @cached_property
    def grid(self) -> Grid:
        if not has_grid(self.field) and all(find_position(self.field, role) for role in ("lat", "lon")):
            raise GeosphError("A map needs a field with at least two latitudes and two longitudes.")
        return find_grid(self.field, "The field")

    @property
    def spatial_dims(self) -> tuple[Any, ...]:
        if min(self.grid.places.shape) < 2:
            raise GeosphError("A map needs a field with at least two latitudes and two longitudes.")
        return self.grid.dims

    @property
    def slices(self) -> dict[Any, int]:
        return {dim: size for dim, size in self.field.sizes.items() if dim not in self.spatial_dims and size > 1}

    def _own_slices(self, other: xr.Dataset, what: str) -> xr.Dataset:
        shared = [
            dim for dim in other.indexes if dim in self.field.coords and dim not in (*self.spatial_dims, "station")
        ]
        shared = [
            dim for dim in shared if dim in other.dims and not other[dim].variable.equals(self.field[dim].variable)
        ]
        if repeated := [dim for dim in shared if not other.indexes[dim].is_unique]:
            raise GeosphError(f"The {listing(repeated)} of {what} repeats a label. Select the same slices of both.")
        try:
            return other.sel({dim: self.field[dim].values for dim in shared})
        except KeyError:
            raise GeosphError(f"The field's {listing(shared)} is not among those of {what}. Select the same.") from None

    def load(self) -> "Scene":
        """In memory, with the stations and the wind of just the field's slices. One computation serves all parts."""
        grids = xr.Dataset({"field": self.field} | ({} if self.error is None else {"error": self.error}))
        stations = wind = None
        with Batch() as batch:
            grids = batch.collect(grids)
            if self.stations is not None:
                names = (self.field.name, "observed", "exact", "rejected", "lat", "lon")
                stations = self._own_slices(self.stations, "the stations")
                stations = batch.collect(stations[[name for name in names if name in stations.variables]])
            if self.wind is not None:
                wind = batch.collect(self._own_slices(self.wind, "the wind"))
        grids = grids.squeeze(
            [dim for dim, size in self.field.sizes.items() if size == 1 and dim not in self.spatial_dims]
        )
        wind = None if wind is None else wind.squeeze()
        if wind is not None and not self.slices and wind["u"].ndim > len(find_grid(wind, "The wind").dims):
            raise GeosphError(
                "The wind has several slices, and the field does not say which it is. Select one of each."
            )
        return Scene(
            grids["field"].rename(self.field.name), grids.get("error"), stations, self.known_box, wind, self.outlines
        )

    def isel(self, index: dict[Any, Any]) -> "Scene":
        """Of a scene that is loaded, and whose stations and wind therefore have the field's slices."""

        def selected(other: xr.Dataset | None) -> xr.Dataset | None:
            return None if other is None else other.isel(index, missing_dims="ignore")

        error = None if self.error is None else self.error.isel(index)
        return Scene(
            self.field.isel(index), error, selected(self.stations), self.known_box, selected(self.wind), self.outlines
        )

    @property
    def title(self) -> str:
        return slice_title(self.field)

    def positions(self) -> tuple[Array, Array]:
        """Of every cell, in the order of `spatial_dims`."""
        lat, lon = self.grid.places.flat()
        return lat.reshape(self.grid.places.shape), lon.reshape(self.grid.places.shape)

    def box(self) -> Box | None:
        """The area of the field's values or, if they are global, of a regional network."""
        lat, lon = self.positions()
        if self.known_box:
            return self.known_box
        filled = (
            self.field.notnull()
            .any([dim for dim in self.field.dims if dim not in self.spatial_dims])
            .transpose(*self.spatial_dims)
            .values
        ) & np.isfinite(lat + lon)
        placed = np.isfinite(lat + lon)
        is_whole = filled[placed].all() or not filled.any()
        box = bounding_box(lat[placed], lon[placed]) if is_whole else bounding_box(lat[filled], lon[filled], 0.02)
        if box is None and self.stations is not None:
            return _network_box(self.stations)
        return box

    def values_in(self, box: Box | None) -> Array:
        lat, lon = self.positions()
        values = self.field.transpose(..., *self.spatial_dims).values
        if box is None:
            return values
        inside = ((lon - box[0]) % 360 <= box[1] - box[0]) & (box[2] <= lat) & (lat <= box[3])
        return values[..., inside] if inside.any() else values

    def sample(self, field: xr.DataArray, lat: Array, lon: Array) -> Array:
        """One slice of `field` at any places, NaN off the grid."""
        quantity = Quantity.of(field)
        if quantity.kind is Kind.DIRECTION:  # as a vector, since halfway from 359° to 1° is not 180°
            unit = np.radians(degrees_per(quantity.units))
            east, north = (
                self._interpolated(field.copy(data=part(field.values * unit)), lat, lon) for part in (np.sin, np.cos)
            )
            return np.arctan2(east, north) % (2 * np.pi) / unit
        return self._interpolated(field, lat, lon)

    def marks(self, width: float) -> Marks:
        """Of a single slice, whose colour scale has this width."""
        assert self.stations is not None
        marks = Marks.of(self.stations, self.field.name)
        return marks.beside(self.sample(self.field, marks.lat.astype(float), marks.lon.astype(float)), width)

    def _interpolated(self, field: xr.DataArray, lat: Array, lon: Array) -> Array:
        values = field.transpose(*self.spatial_dims).values
        if self.grid.places.regular or self.grid.projection:
            return apply_weights(self.grid.weights(lat, lon), values.ravel())
        return np.r_[values.ravel(), np.nan][self.grid.nearest(lat, lon)]


def _network_box(stations: xr.Dataset) -> Box | None:
    return network_box(stations["lat"].values, stations["lon"].values)


def map_grid(fitted: Any, shown: Box | None, cells: int = 400, **options: Any) -> xr.Dataset:
    """Fine enough to show the field, and with a margin, since a map may show more than its box."""
    step = 0.5 if fitted._field.degree > 90 and cells >= 400 and not options.get("uncertainty") else 1.0
    if shown is None or shown[1] - shown[0] > 200:
        return fitted.to_grid(step, region=(-180, 180, -90, 90), **options)  # type: ignore[no-any-return]
    west, east, south, north = shown
    across = max(east - west, north - south)
    area = (west - across / 5, east + across / 5, max(-90, south - across / 5), min(90, north + across / 5))
    return fitted.to_grid(min(step, across / cells), region=area, **options)  # type: ignore[no-any-return]


def _components(wind: xr.Dataset | None) -> xr.Dataset | None:
    if wind is None:
        return None
    named = {v.attrs.get("standard_name"): name for name, v in getattr(wind, "data_vars", {}).items()}
    u = named.get("eastward_wind", "u")
    v = named.get("northward_wind", "v")
    if not isinstance(wind, xr.Dataset) or u not in wind or v not in wind:
        raise GeosphError("wind= must be a Wind, or a grid with the eastward and northward components u and v.")
    wind = wind.set_coords([name for name, own in wind.data_vars.items() if not own.ndim])
    return xr.Dataset({"u": wind[u], "v": wind[v]})


def _speed(wind: xr.Dataset) -> xr.Dataset:
    attrs = {"long_name": "wind speed", "standard_name": "wind_speed", "units": wind["u"].attrs.get("units", "")}
    if (eastward := Quantity.of(wind["u"])).kind is Kind.DIFFERENCE:
        attrs = {
            "long_name": f"magnitude of the {eastward.long_name.replace('eastward ', '')}",
            "units": attrs["units"],
        }
    added = {"speed": ((wind["u"] ** 2 + wind["v"] ** 2) ** 0.5).drop_attrs(deep=False).assign_attrs(attrs)}
    if "u_std" in wind and "v_std" in wind:
        added["speed_std"] = ((wind["u_std"] ** 2 + wind["v_std"] ** 2) / 2) ** 0.5
    return wind.drop_vars([name for name in ("u", "v", "u_std", "v_std") if name in wind]).assign(added)


def _station_data(stations: Stations) -> xr.Dataset | None:
    if stations is True:
        raise GeosphError("A grid does not hold its stations. Pass stations=fitted.stations, or plot the fit itself.")
    if stations is None or stations is False:
        return None
    if isinstance(stations, Reconstruction | Wind) and stations._field.steps:  # where they are, but not their values
        data = stations._field.fit.reports
        data = data.isel(component=0, drop=True) if "component" in data.dims else data
        return positions_only(data, data["observed"].notnull())
    marked = stations.stations if isinstance(stations, Reconstruction | Wind) else conform(stations)
    if "component" in marked.dims:
        speeds = (marked["observed"] ** 2).sum("component", skipna=False) ** 0.5
        marked = marked.isel(component=0, drop=True).assign(
            observed=speeds.drop_attrs(deep=False).assign_attrs(units=marked["observed"].attrs.get("units", ""))
        )
    return marked


def main_variable(grid: xr.Dataset) -> Any:
    """The one field of a Dataset, its standard error and cell bounds aside."""
    names = [name for name, v in grid.data_vars.items() if v.ndim and not str(name).endswith(("_bnds", "_bounds"))]
    names = [name for name in names if not (str(name).endswith("_std") and str(name)[:-4] in names)]
    if len(names) != 1:
        raise GeosphError(f"The Dataset has the fields {listing(names)}. Choose one, as in grid['name'] (--variable).")
    return names[0]
