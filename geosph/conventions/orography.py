"""The height of the ground that a gridded field was made for."""

import os
from contextlib import suppress
from typing import Any

import xarray as xr

from geosph.conventions.decoding import decoded_array
from geosph.conventions.roles import find_elevation
from geosph.units import metres_per, spelled, units_of

# CMIP's and WRF's names, and those of the COSMO and ICON models.
_NAMES = ("orog", "orography", "hgt", "hsurf", "topography_c")
_GRAVITY = 9.80665


def _in_dataset(data: xr.Dataset, field: xr.DataArray, dims: tuple[Any, ...]) -> xr.Variable | None:
    """A model repeats it for each time. A height that changes with them is that of a pressure level."""
    cells = {name: v for name, v in data.variables.items() if set(dims) <= set(v.dims) and name != field.name}
    on_grid = xr.Dataset({name: v.to_base_variable() for name, v in cells.items()})
    named = [find_elevation(on_grid, dims)]
    for name, variable in on_grid.variables.items():
        standard_name = variable.attrs.get("standard_name", "")
        is_of_ground = standard_name in ("surface_altitude", "surface_geopotential", "geopotential")
        named += [str(name)] * (is_of_ground or str(name).casefold() in _NAMES)
    for name in filter(None, named):
        given = decoded_array(on_grid[name])
        further = [dim for dim in given.dims if dim not in dims]
        first, last = (given.isel(dict.fromkeys(further, end)).variable.transpose(*dims) for end in (0, -1))
        if first.equals(last):
            is_geopotential = spelled(units_of(given)).replace("**", "").replace("^", "") in ("m2 s-2", "m2/s2")
            metres = first.values * (1 / _GRAVITY if is_geopotential else metres_per(units_of(given), name))
            return xr.Variable(dims, metres.astype(float), {"standard_name": "surface_altitude", "units": "m"})
    return None


def orography_of(given: xr.Dataset | xr.DataArray, field: xr.DataArray, dims: tuple[Any, ...]) -> xr.Variable | None:
    """In metres, on these dimensions of the `field`: from its Dataset, its coordinates, or its file."""
    data = given if isinstance(given, xr.Dataset) else given.coords.to_dataset()
    if (found := _in_dataset(data, field, dims)) is not None or isinstance(given, xr.Dataset):
        return found
    if os.path.exists(path := given.encoding.get("source", "")):
        with suppress(OSError, ValueError, KeyError), xr.open_dataset(path, decode_times=False) as source:
            cells = source.sel({dim: given.indexes[dim] for dim in dims if dim in given.indexes})
            if all(cells.sizes[dim] == field.sizes[dim] for dim in dims):
                return _in_dataset(cells, field, dims)
    return None
