"""What a map shows, taken from whatever the user passed: a field, its standard error, and stations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from geosph.core.sphere import Array, typical_spacing, unit_vectors
from geosph.errors import GeosphError, listing
from geosph.intake.decoding import decoded_array
from geosph.intake.extents import Box, bounding_box, network_box
from geosph.intake.grids import Grid, find_grid, has_grid
from geosph.intake.interpolation import apply_weights
from geosph.intake.projections import is_grid_mapping
from geosph.intake.roles import find_position
from geosph.intake.stations import conform
from geosph.labels import slice_label
from geosph.output.writing import Batch
from geosph.plotting.frames import RegionOption, chosen_box
from geosph.reconstruction.reconstruction import Reconstruction

Field = xr.DataArray | xr.Dataset | Reconstruction
Stations = xr.Dataset | Reconstruction | bool | None


@dataclass(frozen=True)
class Marks:
    """The stations that reported in one slice."""

    lat: Array
    lon: Array
    values: Array | None
    exact: Array
    rejected: Array

    @classmethod
    def of(cls, stations: xr.Dataset, name: Any) -> "Marks":
        column = name if name in stations else "observed" if "observed" in stations else None
        names = [n for n in (column, "lat", "lon", "exact", "rejected") if n in stations.variables]
        one = (
            stations.reset_coords()[names]
            .squeeze([d for d in stations[names].dims if d != "station" and stations.sizes[d] == 1])
            .compute()
        )
        if set(one.dims) != {"station"}:
            raise GeosphError(
                f"The stations have {dict(one.sizes)}, and the field does not say which slice it is. "
                "Select the same slice of both."
            )
        one = one.isel(
            station=np.isfinite(one["lat"].values + one["lon"].values + (one[column].values if column else 0))
        )
        exact, rejected = (
            one[flag].values == 1 if flag in one else np.zeros(one.sizes["station"], bool)
            for flag in ("exact", "rejected")
        )
        return cls(one["lat"].values, one["lon"].values, one[column].values if column else None, exact, rejected)


@dataclass(frozen=True)
class Scene:
    field: xr.DataArray
    error: xr.DataArray | None
    stations: xr.Dataset | None
    known_box: Box | None = None

    @classmethod
    def of(cls, data: Field, stations: Stations, hatch: bool | float, region: RegionOption) -> "Scene":
        box = None
        if isinstance(data, Reconstruction):
            box, stations = _network_box(data._field.fit.data), data if stations is True else stations
            data = _gridded(data, chosen_box(region, box), uncertainty=hatch is not False)
        marked = _station_data(stations)
        if not isinstance(data, xr.Dataset | xr.DataArray):
            raise GeosphError(
                f"A map shows a gridded DataArray or Dataset, or a Reconstruction, not a {type(data).__name__}."
            )
        if isinstance(data, xr.Dataset):
            data = data.set_coords([name for name, v in data.data_vars.items() if not v.ndim])
        field = decoded_array(data if isinstance(data, xr.DataArray) else data[main_variable(data)])
        error = data.get(f"{field.name}_std") if isinstance(data, xr.Dataset) and hatch is not False else None
        if hatch is not False and error is None:
            raise GeosphError(
                "Hatching needs the standard error. Pass the whole Dataset from to_grid(uncertainty=True)."
            )
        return cls(field, error, marked, box)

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

    def load(self) -> "Scene":
        """In memory, with the stations of just the field's slices. One computation serves all parts."""
        stations = self.stations
        if stations is not None:
            shared = {
                dim: self.field[dim].values
                for dim in stations.dims
                if dim != "station" and dim in stations.coords and dim in self.field.coords
            }
            try:
                stations = stations.sel(shared)
            except KeyError:
                raise GeosphError(
                    f"The stations lack the field's {listing(shared)}. Pass those of the same fit."
                ) from None
            stations = stations[
                [n for n in (self.field.name, "observed", "exact", "rejected", "lat", "lon") if n in stations.variables]
            ]
        with Batch() as batch:
            grids = batch.collect(
                xr.Dataset({"field": self.field} | ({} if self.error is None else {"error": self.error}))
            )
            stations = None if stations is None else batch.collect(stations)
        single = [dim for dim, size in self.field.sizes.items() if size == 1 and dim not in self.spatial_dims]
        grids = grids.squeeze(single)
        return Scene(grids["field"].rename(self.field.name), grids.get("error"), stations, self.known_box)

    def isel(self, index: dict[Any, Any]) -> "Scene":
        stations = self.stations
        if stations is not None:  # those with labels are matched by label, in `load`
            stations = stations.isel(
                {dim: i for dim, i in index.items() if dim in stations.dims and dim not in stations.indexes}
            )
        return Scene(
            self.field.isel(index), None if self.error is None else self.error.isel(index), stations, self.known_box
        )

    @property
    def title(self) -> str:
        return slice_label(
            {name: c.values[()] for name, c in self.field.coords.items() if not c.ndim and not is_grid_mapping(c)}
        )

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
        )
        box = (
            bounding_box(lat.ravel(), lon.ravel())
            if filled.all() or not filled.any()
            else bounding_box(lat[filled], lon[filled], 0.02)
        )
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
        values = field.transpose(*self.spatial_dims).values
        if self.grid.places.regular or self.grid.projection:
            return apply_weights(self.grid.weights(lat, lon), values.ravel())
        cells = unit_vectors(*self.grid.places.flat())
        nearest = KDTree(cells).query(unit_vectors(lat, lon), distance_upper_bound=2 * typical_spacing(cells))[1]
        return np.r_[values.ravel(), np.nan][nearest]


def _network_box(stations: xr.Dataset) -> Box | None:
    return network_box(stations["lat"].values, stations["lon"].values)


def _gridded(fitted: Reconstruction, shown: Box | None, *, uncertainty: bool) -> xr.Dataset:
    """Finely around a small area, with a margin, since a map may show more than its box. Otherwise the globe."""
    if shown is not None:
        west, east, south, north = shown
        if east - west < 40 and north - south < 40:
            area = (west - 10, east + 10, max(-90, south - 10), min(90, north + 10))
            return fitted.to_grid(0.1, region=area, uncertainty=uncertainty)
    return fitted.to_grid(0.5 if fitted.degree > 90 else 1.0, uncertainty=uncertainty)


def _station_data(stations: Stations) -> xr.Dataset | None:
    if stations is True:
        raise GeosphError("A grid does not hold its stations. Pass stations=fitted.stations, or plot the fit itself.")
    if stations is None or stations is False:
        return None
    return stations.stations if isinstance(stations, Reconstruction) else conform(stations)


def main_variable(grid: xr.Dataset) -> Any:
    """The one field of a Dataset, its standard error and cell bounds aside."""
    names = [name for name, v in grid.data_vars.items() if v.ndim and not str(name).endswith(("_bnds", "_bounds"))]
    names = [name for name in names if not (str(name).endswith("_std") and str(name)[:-4] in names)]
    if len(names) != 1:
        raise GeosphError(f"The Dataset has the fields {listing(names)}. Choose one, as in grid['name'] (--variable).")
    return names[0]
