"""Where the cells of a user's grid lie: on latitude and longitude, in a projection, or each on its own."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from geosph.caching import cached_property
from geosph.conventions import interpolation
from geosph.conventions.cells import centre_names, true_names, without_repeats
from geosph.conventions.decoding import decoded
from geosph.conventions.projections import Projection, find_projection
from geosph.conventions.roles import Labelled, find_map_axis, find_position, position_names, variables_of
from geosph.conventions.valid_time import with_periods
from geosph.core.harmonics.places import Places
from geosph.core.sphere import Array, positions, unit_vectors
from geosph.errors import GeosphError, listing
from geosph.quantity import words_of
from geosph.units import in_degrees, units_of


@dataclass(frozen=True)
class Grid:
    """`names` are those of the true latitude and longitude, if it has any. `axes` are y and x in its `projection`."""

    places: Places
    dims: tuple[Any, ...]
    names: tuple[str, str] | None
    projection: Projection | None = None
    axes: tuple[xr.DataArray, xr.DataArray] | None = None

    def weights(self, lat: Array, lon: Array) -> csr_array:
        """(place, cell), with no weights for a place that the grid does not cover."""
        if self.places.regular:
            return interpolation.on_lat_lon(self.places.lat, self.places.lon, lat, lon)
        if self.projection and self.axes:
            y, x = (self.projection.axis_values(axis) for axis in self.axes)
            between = interpolation.on_lat_lon if self.projection.crs.is_geographic else interpolation.on_map_axes
            return between(y, x, *self.projection.to_map(lat, lon))
        cells, placed, spans = self._cells
        weights = interpolation.mesh_of(cells[placed]).weights(unit_vectors(lat, lon), spans[placed])
        return csr_array((weights.data, placed[weights.indices], weights.indptr), shape=(len(lat), len(cells)))

    def nearest(self, lat: Array, lon: Array) -> Array:
        """The cell that each place lies in, or -1."""
        cells, placed, spans = self._cells
        nearest, _, inside = interpolation.mesh_of(cells[placed]).nearest(unit_vectors(lat, lon), spans[placed])
        return np.where(inside, placed[nearest], -1)

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """As unit vectors; those that have a position; and how far each reaches, if it is one of rows and columns."""
        cells = unit_vectors(*self.places.flat())
        spans = np.zeros(self.places.shape)
        for axis in range(2) if len(self.places.shape) == 2 else ():
            rows = np.moveaxis(cells.reshape(*self.places.shape, 3), axis, 0)
            steps = np.pad(np.linalg.norm(np.diff(rows, axis=0), axis=-1), [(1, 1), (0, 0)], constant_values=np.nan)
            spans = np.hypot(spans, np.moveaxis(np.nan_to_num(np.fmin(steps[1:], steps[:-1])), 0, axis))
        return cells, np.flatnonzero(np.isfinite(cells).all(axis=1)), 0.6 * spans.ravel()


def _position_names(data: xr.Dataset) -> tuple[str | None, str | None]:
    """A model's file has positions for the edges and the corners of its cells too, and under names of its own."""
    try:
        names = find_position(data, "lat"), find_position(data, "lon")
    except GeosphError as error:
        if (centres := centre_names(data)) is None:
            raise GeosphError(
                f"{str(error).partition(' Say which')[0]} Pass one variable that has the wanted positions as its "
                "coordinates, or drop the others."
            ) from None
        return centres
    if names[0] and names[1]:
        return true_names(data, names[0], names[1])
    return centre_names(data) or names


def has_grid(data: Labelled) -> bool:
    """Whether its labels say where it lies."""
    lat, lon = _position_names(data if isinstance(data, xr.Dataset) else data.coords.to_dataset())
    return bool(
        (lat and lon and data[lat].ndim and data[lon].ndim) or (find_projection(data) and find_map_axis(data, "x"))
    )


def find_grid(data: Labelled, what: str) -> Grid:
    data = decoded(data if isinstance(data, xr.Dataset) else data.coords.to_dataset().assign_attrs(data.attrs), ())
    data = without_repeats(data)
    projection = find_projection(data)
    y = find_map_axis(data, "y")
    x = find_map_axis(data, "x")
    names = _position_names(data)
    if projection and y and x and data[y].dims != data[x].dims and not (projection.is_lat_lon and all(names)):
        axes = (data[y], data[x])
        dims = data[y].dims + data[x].dims
        if projection.is_lat_lon:
            return _of_positions(data, (y, x), what)
        if names[0] and names[1] and set(data[names[0]].dims) == set(dims):
            lat, lon = (_degrees(data[name].transpose(*dims)) for name in names)
            return Grid(Places(lat, lon), dims, (names[0], names[1]), projection, axes)
        mesh = np.meshgrid(*(projection.axis_values(axis) for axis in axes), indexing="ij")
        return Grid(Places(*projection.to_globe(*mesh)), dims, None, projection, axes)
    return _of_positions(data, (names[0], names[1]) if names[0] and names[1] else position_names(data), what)


def _degrees(position: xr.DataArray) -> Array:
    return in_degrees(position.values.astype(float), units_of(position), position.name)


def _are_radians(lat: xr.DataArray, lon: xr.DataArray) -> bool:
    """Older files of MPAS do not say so. No mesh lies in just the few degrees that the globe is in radians."""
    is_mesh = lat.dims == lon.dims and words_of(lat.name).split()[-1] in ("cell", "edge", "vertex")
    return is_mesh and not units_of(lat) and bool(abs(lat).max() < 1.571 and abs(lon).max() < 6.284)


def _of_positions(data: xr.Dataset, names: tuple[str, str], what: str) -> Grid:
    lat, lon = (data[name] for name in names)
    if _are_radians(lat, lon):
        lat, lon = (angles.assign_attrs(units="rad") for angles in (lat, lon))
    regular = lat.ndim == lon.ndim == 1 and lat.dims != lon.dims
    if not regular and (not lat.ndim or set(lat.dims) != set(lon.dims)):
        raise GeosphError(f"{what} has latitude on {lat.dims} and longitude on {lon.dims}, which is no grid.")
    places = Places(_degrees(lat), _degrees(lon if regular else lon.transpose(*lat.dims)), regular)
    positions(np.nan_to_num(places.lat).ravel(), np.zeros(lat.size))
    return Grid(places, lat.dims + lon.dims if regular else lat.dims, names)


def sampled(cells: xr.Variable, grid_dims: tuple[Any, ...], weights: csr_array, sizes: dict[Any, int]) -> xr.Variable:
    """A gridded field through `Grid.weights`, on new dimensions of these sizes. Lazy if the field is."""
    cells = cells.to_base_variable()
    cells = cells.chunk(dict.fromkeys(grid_dims, -1)) if cells.chunks else cells
    return xr.apply_ufunc(
        partial(_sample, weights, len(grid_dims), tuple(sizes.values())),
        xr.Variable([f"_{dim}" if dim in grid_dims else dim for dim in cells.dims], cells.data),
        input_core_dims=[[f"_{dim}" for dim in grid_dims]],
        output_core_dims=[list(sizes)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": sizes},
    )


def _sample(weights: csr_array, grid_axes: int, shape: tuple[int, ...], cells: Array) -> Array:
    lead = cells.shape[:-grid_axes]
    return interpolation.apply_weights(weights, cells.reshape(*lead, weights.shape[1])).reshape(*lead, *shape)


def field_named(data: xr.Dataset, name: str, what: str) -> xr.DataArray:
    """The variable of that name, or else the Dataset's only field, with its grid mapping and positions."""
    data = without_repeats(data)
    grid = find_grid(data, what)
    data = data.set_coords([*(grid.names or ()), *([grid.projection.name] if grid.projection else [])])
    fields = [own for own, v in data.data_vars.items() if set(grid.dims) <= set(v.dims) and own in variables_of(data)]
    if name not in fields and len(fields) != 1:
        raise GeosphError(
            f"{what} has the fields {listing(fields)}, and none is called {name!r}. Rename or select one."
        )
    return with_periods(data[name if name in fields else fields[0]], data)
