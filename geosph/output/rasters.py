"""`write_geotiff`."""

import zlib
from functools import partial
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geosph.conventions.grids import Grid, find_grid
from geosph.conventions.projections import find_projection, lat_lon
from geosph.conventions.sources import source_files
from geosph.core.sphere import Array
from geosph.errors import GeosphError
from geosph.extras import import_extra
from geosph.labels import slice_label
from geosph.output.atomic import explaining
from geosph.output.writing import Batch, as_dataset
from geosph.quantity import Kind, Quantity
from geosph.units import spelled

_TILE = 256
# A tile holds all bands of up to so many, as most readers expect. With more, one band can be read without the others.
_INTERLEAVED_BANDS = 16


def write_geotiff(data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    """Write a grid as a cloud-optimised GeoTIFF, with north up and a band for each variable and slice.

    It needs the extra `geotiff`.

    Parameters
    ----------
    data : Dataset or DataArray
        An evenly spaced grid, in degrees or in a projection.
    path : str or Path
        Where to write. The file appears whole or not at all, and never replaces one that the data came from.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> geosph.write_geotiff(fitted.to_grid(5.0), "z500.tif")
    """
    with Batch() as batch:
        geotiff_in(batch, data, path)


def _axes(grid: Grid) -> tuple[Array, Array]:
    if grid.places.regular:
        axes = grid.places.lat, np.unwrap(grid.places.lon, period=360)
    elif grid.projection and grid.axes:
        axes = grid.projection.axis_values(grid.axes[0]), grid.projection.axis_values(grid.axes[1])
    else:
        raise GeosphError("A GeoTIFF needs a grid with two axes, and these places have none. Write NetCDF instead.")
    if not all(len(axis) > 1 and np.ptp(np.diff(axis)) < 1e-2 * abs(axis[1] - axis[0]) for axis in axes):
        raise GeosphError("A GeoTIFF needs evenly spaced cells, two or more each way. Write NetCDF instead.")
    return axes


def geotiff_in(batch: Batch, data: xr.Dataset | xr.DataArray, path: str | PathLike[str]) -> None:
    rasterio = import_extra("rasterio", "geotiff", "Writing GeoTIFF")
    ds = as_dataset(data)
    grid = find_grid(ds, "The field")
    y, x = _axes(grid)
    rows, columns = grid.dims
    ds = ds.isel(
        {rows: slice(None, None, -1 if y[1] > y[0] else 1), columns: slice(None, None, -1 if x[1] < x[0] else 1)}
    )
    fields = [
        v.transpose(..., *grid.dims)
        for n, v in ds.data_vars.items()
        if set(grid.dims) <= set(v.dims) and not str(n).endswith("_bnds")
    ]
    height = np.ptp(y) / (len(y) - 1)
    width = np.ptp(x) / (len(x) - 1)
    target, temporary = batch.reserve(path, source_files(data))
    kind = np.result_type(np.float32, *(field.dtype for field in fields))
    layout = {"height": len(y), "width": len(x), "count": sum(field.size for field in fields) // (len(y) * len(x))}
    storage = {"dtype": kind, "nodata": np.nan, "interleave": "band", "compress": "deflate", "bigtiff": "if_safer"}
    draft = temporary.with_stem(f"{temporary.stem}-draft")  # so that a later run clears it away, if this one is killed
    for scratch in (draft, draft.with_name(f"{draft.name}.aux.xml")):
        batch.always_run(partial(scratch.unlink, missing_ok=True))
    with explaining(target):
        file = rasterio.open(
            draft,
            "w",
            "GTiff",
            crs=(find_projection(ds) or lat_lon()).crs.to_wkt(),
            transform=rasterio.Affine(width, 0, x.min() - width / 2, 0, -height, y.max() + height / 2),
            **layout | storage,
        )
    batch.always_run(file.close)
    file.update_tags(**{key: str(value) for key, value in ds.attrs.items()})

    checksums: dict[int, int] = {}
    is_angle = any(Quantity.of(field).kind is Kind.DIRECTION for field in fields)

    def write(bands: Array, place: tuple[slice, ...], block: Array) -> None:
        numbers = np.ravel(bands[place[:-2]]).tolist()
        images = np.ascontiguousarray(block.reshape(-1, len(y), len(x)), kind)
        checksums.update(zip(numbers, map(zlib.crc32, images), strict=True))
        with explaining(target):
            file.write(images, numbers)

    def finish() -> None:
        with explaining(target):
            file.close()
            _optimise(rasterio, draft, temporary, is_angle)
            _read_back(rasterio, temporary, checksums)

    batch.finally_run(finish)
    first = 1
    for field in fields:
        bands = first + np.arange(int(np.prod(field.shape[:-2]))).reshape(field.shape[:-2])
        first += bands.size
        _describe(file, field, bands)
        batch.feed(field.chunk({rows: -1, columns: -1}).data if field.chunks else field.values, partial(write, bands))


def _optimise(rasterio: Any, draft: Path, path: Path, is_angle: bool) -> None:
    """In tiles, with overviews that halve it until one tile holds it, and with all directories first.

    GDAL can lay a file out so only as it copies it, and then refuses to edit it. A single tile needs no such layout.
    """
    copy = import_module("rasterio.shutil").copy
    try:
        with rasterio.open(draft, "r+") as file:
            halvings = int(np.ceil(np.log2(max(file.shape) / _TILE)))
            resampling = rasterio.enums.Resampling["nearest" if is_angle else "average"]
            file.build_overviews([2**level for level in range(1, halvings + 1)], resampling)
            interleave = "pixel" if file.count <= _INTERLEAVED_BANDS else "band"
        tiles = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": interleave}
        storage = {"copy_src_overviews": halvings > 0, "compress": "deflate", "bigtiff": "if_safer"}
        copy(draft, path, driver="GTiff", **storage | tiles)
    except Exception as error:  # GDAL's errors have no public base class
        raise OSError(f"it could not be laid out in tiles ({error})") from error


def _read_back(rasterio: Any, path: Path, checksums: dict[int, int]) -> None:
    """GDAL writes most of a file as it closes it, and raises nothing if the disk is full by then."""
    try:
        with rasterio.open(path) as file:
            whole = all(zlib.crc32(file.read(band)) == checksum for band, checksum in checksums.items())
    except rasterio.errors.RasterioError:
        whole = False
    if not whole:
        raise OSError("it did not read back as it was written")


def _describe(file: Any, field: xr.DataArray, bands: Array) -> None:
    axes = {dim: field[dim].values for dim in field.dims[:-2]}
    for index, band in np.ndenumerate(bands):
        labels = {
            dim: axes[dim][i] for dim, i in zip(axes, index, strict=True) if dim in field.coords or len(axes[dim]) > 1
        }
        file.set_band_description(int(band), f"{field.name} {slice_label(labels)}".strip())
        file.set_band_unit(int(band), spelled(field.attrs.get("units")))
