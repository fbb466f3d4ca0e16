"""What a map shows: a field, its standard error, stations, a wind and the isolines of a second field."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from geosph.caching import cached_property
from geosph.conventions.extents import Box, bounding_box, network_box
from geosph.conventions.grids import Grid, find_grid, has_grid
from geosph.conventions.interpolation import apply_weights
from geosph.conventions.roles import find_position
from geosph.core.sphere import Array
from geosph.errors import GeosphError, listing
from geosph.output.writing import Batch
from geosph.plotting.marks import Marks
from geosph.plotting.text import slice_title
from geosph.quantity import Kind, Quantity
from geosph.reconstruction.exceedance import Exceedance
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.several import Reconstructions
from geosph.reconstruction.wind import Wind
from geosph.units import degrees_per

Field = xr.DataArray | xr.Dataset | Reconstruction | Reconstructions | Wind | Exceedance
Hatch = bool | float | Literal["insignificant"]
Stations = xr.Dataset | Reconstruction | Wind | bool | None
StationStyle = Literal["dots", "values", "model"]


@dataclass(frozen=True)
class Scene:
    """`error` is for hatching. `lines` holds a second `field`, and `reports` the elements of station models.

    `known` has a coarse `field` and `error` for those of the layers "field", "lines" and "wind" that have errors.
    """

    field: xr.DataArray
    error: xr.DataArray | None = None
    stations: xr.Dataset | None = None
    known_box: Box | None = None
    wind: xr.Dataset | None = None
    outlines: Array | None = None
    lines: xr.Dataset | None = None
    reports: xr.Dataset | None = None
    known: Mapping[str, xr.Dataset] = dataclasses.field(default_factory=dict)
    fades: bool = True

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

    def _with_companions(self, change: Callable[[xr.Dataset, str], xr.Dataset]) -> "Scene":
        """`change` is given each Dataset that goes with the field, and what to call it."""
        names = {"stations": "the stations", "wind": "the wind", "lines": "the isolines", "reports": "the reports"}
        given = {key: data for key in names if (data := getattr(self, key)) is not None}
        changed: dict[str, Any] = {key: change(data, names[key]) for key, data in given.items()}
        known = {layer: change(data, names.get(layer, "the errors")) for layer, data in self.known.items()}
        return replace(self, known=known, **changed)

    def load(self) -> "Scene":
        """In memory, with the other layers of just the field's slices. One computation serves all parts."""
        grids = xr.Dataset({"field": self.field} | ({} if self.error is None else {"error": self.error}))
        with Batch() as batch:
            grids = batch.collect(grids)
            scene = self._with_companions(lambda data, what: batch.collect(self._own_slices(data, what)))
        grids = grids.squeeze([dim for dim, size in grids.sizes.items() if size == 1 and dim not in self.spatial_dims])
        scene = replace(scene, field=grids["field"].rename(self.field.name), error=grids.get("error"))
        return scene._with_companions(scene._squeezed)

    def _squeezed(self, data: xr.Dataset, what: str) -> xr.Dataset:
        own = {"station"} if "station" in data.dims else {"_part", *find_grid(data, what).dims}
        data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in own])
        if further := {dim for v in data.values() for dim in v.dims} - own - set(self.slices):
            raise GeosphError(
                f"There are several slices of {what}, along {listing(further)}, and the field does not say which it "
                "is. Select the same slice of each."
            )
        return data

    def isel(self, index: dict[Any, Any]) -> "Scene":
        """Of a scene that is loaded, and whose other layers therefore have the field's slices."""
        scene = self._with_companions(lambda data, _: data.isel(index, missing_dims="ignore"))
        return replace(
            scene, field=self.field.isel(index), error=None if self.error is None else self.error.isel(index)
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
