"""What is written lies where it should when GDAL opens it."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import geosph

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 42,
    "grid_north_pole_longitude": -170,
}


def projected(crs, middle, units, factor, *, wkt):
    mapping = {key: value for key, value in pyproj.CRS(crs).to_cf().items() if wkt or key != "crs_wkt"}
    axes = {
        name: (
            name,
            (at + 5e4 * np.arange(-4, 5)) / factor,
            {"standard_name": f"projection_{name}_coordinate", "units": units},
        )
        for name, at in zip("xy", middle, strict=True)
    }
    return xr.Dataset(coords=axes | {"crs": ((), 0, mapping)})


def rotated():
    axes = {
        f"r{role[:3]}": (f"r{role[:3]}", np.arange(-4.0, 5), {"standard_name": f"grid_{role}", "units": "degrees"})
        for role in ("latitude", "longitude")
    }
    return xr.Dataset(coords=axes | {"pole": ((), 0, POLE)})


GRIDS = {
    "rotated": rotated(),
    "km": projected(3035, (4321e3, 3210e3), "km", 1e3, wkt=False),
    "km beside WKT in metres": projected(3413, (4e5, -2e6), "km", 1e3, wkt=True),
    "metres beside WKT in feet": projected(2263, (3e5, 6e4), "m", 1, wkt=True),
    "metres": projected(27700, (4e5, 3e5), "m", 1, wkt=True),
}


@pytest.mark.parametrize("ending", ["nc", "tif"])
@pytest.mark.parametrize("name", GRIDS)
def test_a_cell_lies_at_its_own_position(fitted, tmp_path, name, ending):
    grid, path = fitted.isel(time=0).to_grid(like=GRIDS[name]).compute(), tmp_path / f"field.{ending}"
    (geosph.write_netcdf if ending == "nc" else geosph.write_geotiff)(grid, path)
    with rasterio.open(f"netcdf:{path}:tas" if ending == "nc" else path) as file:
        lon, lat = pyproj.Transformer.from_crs(file.crs.to_wkt(), 4326, always_xy=True).transform(*file.xy(1, 6))
        assert_allclose(file.read(1)[1, 6], grid.tas[7, 6], rtol=1e-6)
    assert_allclose([lat, lon], [grid.lat[7, 6], grid.lon[7, 6]], atol=0.005)
    assert not list(tmp_path.glob(".*"))
    assert_allclose(fitted.isel(time=0).to_grid(like=path).tas.mean(), grid.tas.mean(), rtol=1e-5)


@pytest.mark.parametrize("write", [geosph.write_geotiff, geosph.write_netcdf])
def test_nothing_that_described_an_earlier_file_outlives_it(fitted, tmp_path, write):
    write(fitted.isel(time=0).to_grid(like=rotated()), tmp_path / "field.x")
    for ending in (".aux.xml", ".ovr", ".msk", ".txt"):
        (tmp_path / f"field.x{ending}").touch()
    write(fitted.isel(time=1).to_grid(30), tmp_path / "field.x")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["field.x", "field.x.txt"]
