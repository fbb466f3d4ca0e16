"""Opening a NetCDF file or Zarr store so that its values mean what the file says."""

import warnings
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from geosph.errors import GeosphError
from geosph.extras import import_extra

# Smaller files are read at once and closed.
LAZY_BYTES = 16e6


def open_raw(path: Path) -> xr.Dataset:
    """The file with nothing decoded and nothing read."""
    if path.is_dir():
        import_extra("zarr", "zarr", "Reading Zarr")
        return xr.open_dataset(path, engine="zarr", decode_cf=False, consolidated=False)
    try:
        _check_classic_length(path)
        return xr.open_dataset(path, engine="netcdf4", decode_cf=False)
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise GeosphError(f"The NetCDF file is truncated or damaged ({error}). Fetch it again.") from None


def _check_classic_length(path: Path) -> None:
    """The netCDF library reads zeros past the end of a cut classic file. SciPy's reader notices."""
    with open(path, "rb") as file:
        version = file.read(4)
        if version in (b"CDF\x01", b"CDF\x02"):
            file.seek(0)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                netcdf_file(file, mmap=True).close()
    if version == b"CDF\x05":
        with netCDF4.Dataset(path) as stored:
            if sum(v.size * v.dtype.itemsize for v in stored.variables.values()) > path.stat().st_size:
                raise ValueError("it is shorter than its variables")


def decode_values(raw: xr.Dataset, *, from_file: bool) -> xr.Dataset:
    """Fill values, valid ranges, packing and character arrays. Times are left as they are."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)
    for name, stored in raw.variables.items():
        if stored.dtype.kind not in "iuf" or name in raw.dims:
            continue
        variable = decoded.variables[name]
        limits = stored.attrs.get("valid_range", (stored.attrs.get("valid_min"), stored.attrs.get("valid_max")))
        tests = []
        for limit, inside in zip(np.ravel(limits), (np.greater_equal, np.less_equal), strict=False):
            if isinstance(limit, int | float | np.number):
                # CF gives limits in packed units, but a float limit on packed integers is in unpacked ones.
                packed = from_file and not (stored.dtype.kind != "f" and isinstance(limit, float | np.floating))
                tests.append(inside(stored if packed and "_Unsigned" not in stored.attrs else variable, limit))
        if from_file and "_FillValue" not in stored.attrs and stored.dtype.kind == "f":
            tests.append(stored != stored.dtype.type(netCDF4.default_fillvals["f8"]))
        if from_file and "_FillValue" not in stored.attrs and stored.dtype.kind == "i" and stored.dtype.itemsize > 1:
            written = stored != netCDF4.default_fillvals[stored.dtype.str[1:]]
            tests += [written] if stored.chunks or not written.all() else []
        for test in tests:
            variable = variable.where(test)
        if tests:
            attrs = {key: value for key, value in decoded[name].attrs.items() if not key.startswith("valid_")}
            decoded[name] = xr.Variable(variable.dims, variable.data, attrs, decoded[name].encoding)
    return decoded
