"""Gridded files, for `like=`, covariates, masks and backgrounds."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from geosph.conventions.sources import traced
from geosph.errors import GeosphError
from geosph.extras import import_extra
from geosph.observations.files.contents import PathLike, expand, kind_of, naming
from geosph.observations.files.netcdf import LAZY_BYTES, damage_named, open_raw

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _starts_with(path: Path, *marks: bytes) -> bool:
    if path.is_dir():
        return False
    with open(path, "rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(marks)


def _open_raster(path: Path) -> xr.Dataset:
    rioxarray = import_extra("rioxarray", "geotiff", "Reading GeoTIFF")
    with damage_named(path), rioxarray.open_rasterio(path, mask_and_scale=True) as raster:
        if raster.rio.crs is None or raster.rio.transform().b:
            raise GeosphError(f"{path} has no coordinate system, or is skewed. Assign one, or warp it to north up.")
        raster = raster.load()
    units = raster.attrs.get("units", "")
    raster.attrs = {"units": units} if isinstance(units, str) and units else {}
    return (raster.squeeze("band", drop=True) if raster.sizes["band"] == 1 else raster).to_dataset(name="band_data")


def open_grid(source: PathLike) -> xr.Dataset:
    """NetCDF, Zarr or GeoTIFF. A large series stays on disk."""
    path = expand(source)[0]
    if _starts_with(path, *_TIFF):
        return traced(_open_raster(path), [str(path.absolute())])
    with naming(path):
        if kind_of(path) not in ("netcdf", "zarr"):
            raise GeosphError("It is neither NetCDF nor Zarr nor GeoTIFF. Give a grid, such as one from 'geosph fit'.")
    with damage_named(path), open_raw(path) as raw:  # xarray opens it again for what is read later
        try:
            grid = xr.decode_cf(raw, decode_timedelta=False)
        except ValueError:  # times that xarray cannot decode do not matter to a grid's geometry
            grid = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
        large = {name: v for name, v in grid.data_vars.items() if v.ndim > 2 and v.nbytes > LAZY_BYTES}
        grid = grid.assign({name: v.chunk({v.dims[0]: max(1, 2**23 * len(v) // v.size)}) for name, v in large.items()})
        for variable in grid.variables.values():
            if not variable.chunks:
                variable.load()
    return traced(grid, [str(path.absolute())])


def is_json(path: Path) -> bool:
    return _starts_with(path, b"{")


def opened(given: Any) -> Any:
    """A path as its grid or its GeoJSON, and anything else as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    if not is_json(path := expand(given)[0]):
        return open_grid(path)
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise GeosphError(f"{path} is truncated or damaged JSON ({error}). Fetch it again.") from None
