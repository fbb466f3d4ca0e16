import json

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import geosph


def field(lat, lon):
    """Its isolines cross the date line and go round both poles."""
    lat, lon = np.radians(lat), np.radians(lon)
    return 10 * np.sin(lat) + 6 * np.cos(lat) * np.cos(lon - 3)


def on(lat, lon):
    cells = xr.Dataset(coords={"lat": lat, "lon": lon})
    return field(cells.lat, cells.lon).rename("f").assign_attrs(units="K")


def polar():
    crs = pyproj.CRS("EPSG:3413")
    axis = np.linspace(-2e6, 2e6, 80)
    lon, lat = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*np.meshgrid(axis, axis))
    return xr.DataArray(field(lat, lon), {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"), "f")


GRIDS = {
    "global": (lambda: on(np.arange(-89.0, 90, 2), np.arange(-179.0, 180, 2)), (-180, 180, -90, 90)),
    "from 0": (lambda: on(np.arange(90.0, -91, -2), np.arange(0.0, 360, 2)), (-180, 180, -90, 90)),
    "pacific": (lambda: on(np.arange(-30.0, 31), np.arange(150.0, 221)), (150, 220, -30, 30)),
    "polar": (polar, (-180, 180, 75, 90)),
}


@pytest.mark.parametrize("ending", ["geojson", "gpkg"])
@pytest.mark.parametrize("name", GRIDS)
def test_each_place_lies_in_the_one_band_of_its_value(name, ending, tmp_path):
    make, (west, east, south, north) = GRIDS[name]
    geosph.write_contours(make(), path := tmp_path / f"bands.{ending}", interval=1, filled=True)
    bands = geopandas.read_file(path)
    assert bands.is_valid.all()
    assert bands.crs.to_epsg() == 4326
    assert shapely.box(-180, -90, 180, 90).covers(bands.union_all())
    rng = np.random.default_rng(0)
    lat = np.r_[rng.uniform(south, north, 300), south + 0.01, north - 0.01, north - 1, north - 1]
    lon = (np.r_[rng.uniform(west, east, 300), 170, 170, 179.99, 180.01] + 180) % 360 - 180
    inside = shapely.contains_xy(bands.geometry.to_numpy()[:, None], lon, lat)
    assert (inside.sum(axis=0) == 1).all()
    assert_allclose(bands.lower.to_numpy()[inside.argmax(axis=0)] + 0.5, field(lat, lon), atol=0.6)


@pytest.mark.parametrize("name", GRIDS)
def test_lines_lie_on_their_value_and_none_spans_the_map(name, tmp_path):
    geosph.write_contours(GRIDS[name][0](), tmp_path / "lines.geojson", levels=[7.5, 9])
    features = json.loads((tmp_path / "lines.geojson").read_text())["features"]
    assert [feature["properties"]["value"] for feature in features] == [7.5, 9]
    for feature in features:
        for line in feature["geometry"]["coordinates"]:
            lon, lat = np.array(line).T
            assert_allclose(field(lat, lon), feature["properties"]["value"], atol=0.1)
            assert np.abs(np.diff(lon)).max() < 10


def test_slices_are_labelled_gaps_stay_empty_and_rings_turn_as_the_standard_asks(tmp_path):
    grid = GRIDS["pacific"][0]().where(lambda grid: grid.lat < 10).expand_dims(time=xr.date_range("2020", periods=2))
    geosph.write_contours(grid.to_dataset().assign(f_std=grid), tmp_path / "a.geojson", levels=[-9, 3, 20], filled=True)
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert [feature["properties"]["time"][:10] for feature in features] == ["2020-01-01"] * 2 + ["2020-01-02"] * 2
    for shape in (shapely.geometry.shape(feature["geometry"]) for feature in features):
        assert shape.bounds[3] <= 9
        assert all(part.exterior.is_ccw for part in shape.geoms)


def test_what_cannot_be_contoured_is_refused(tmp_path):
    grid = GRIDS["pacific"][0]()
    with pytest.raises(geosph.GeosphError, match=r"End it in \.geojson"):
        geosph.write_contours(grid, tmp_path / "a.shp")
    with pytest.raises(geosph.GeosphError, match="field's units"):
        geosph.write_contours(grid, tmp_path / "a.geojson", interval=1e-4)
    assert not list(tmp_path.iterdir())


def test_a_geotiff_is_cloud_optimised(tmp_path):
    grid = on(np.arange(-89.75, 90, 0.5), np.arange(-179.75, 180, 0.5))
    geosph.write_geotiff(grid.to_dataset().assign(g=-grid), path := tmp_path / "f.tif")
    assert list(tmp_path.iterdir()) == [path]
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (file.overviews(1), file.block_shapes[0], file.descriptions) == ([2, 4], (256, 256), ("f", "g"))
        assert_allclose(file.read(1, out_shape=(180, 360))[::-1], grid.coarsen(lat=2, lon=2).mean(), atol=1e-5)


def test_a_geotiff_of_one_tile_has_its_directory_first_and_can_be_edited(tmp_path):
    geosph.write_geotiff(on(np.arange(-85.0, 90, 10), np.arange(-175.0, 180, 10)), path := tmp_path / "f.tif")
    with rasterio.open(path, "r+") as file:
        assert int(file.get_tag_item("IFD_OFFSET", "TIFF", bidx=1)) == 8
        assert file.block_shapes == [(256, 256)]
