"""Gridded files named on the command line."""

from pathlib import Path

import xarray as xr

from geosph.errors import GeosphError
from geosph.observations.files import expand, kind_of
from geosph.observations.netcdf import open_raw


def open_grid(path: Path) -> xr.Dataset:
    path = expand(path)[0]
    if kind_of(path) not in ("netcdf", "zarr"):
        raise GeosphError(f"{path} is neither NetCDF nor Zarr. Give a gridded file, such as one from 'geosph fit'.")
    with open_raw(path) as raw:  # xarray opens it again for what is read later
        try:
            return xr.decode_cf(raw, decode_timedelta=False)
        except ValueError:  # times that xarray cannot decode do not matter to a grid's geometry
            return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
