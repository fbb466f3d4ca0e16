import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import covered, dated, region, rms, scattered, weather, xyz

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.cli import main
from geosph.core.sphere import EARTH_RADIUS_KM

SPHERE = pyproj.Geod(a=EARTH_RADIUS_KM, b=EARTH_RADIUS_KM)
SLOPES = np.array([20, -10, 30])


def linear(lat, lon):
    return 100 + SLOPES @ np.array(xyz(lat, lon))


@pytest.fixture(scope="module")
def plane():
    lat, lon = scattered(50)
    return geosph.fit(dated(lat, lon, linear(lat, lon)), "tas", degree=1, smoothing=0).compute().isel(time=0)


def by_stokes(rings):
    """The area by pyproj, and the mean of `linear` from ∬ r dA = ½ ∮ r × dr.

    The rings are dense, and holes count less.
    """
    area, moment = 0, 0
    for sign, (lon, lat) in rings:
        own, points = SPHERE.polygon_area_perimeter(lon, lat)[0], np.transpose(xyz(lat, lon))
        turn = np.cross(points[:-1], points[1:]).sum(axis=0) / 2 * EARTH_RADIUS_KM**2
        area, moment = area + sign * abs(own), moment + sign * np.sign(own) * turn
    return area, 100 + SLOPES @ moment / area


def dense_rings(shape, crs, step):
    to_globe = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    for part in shapely.get_parts(shapely.segmentize(shape, step)):
        for i, ring in enumerate(shapely.get_rings(part)):
            yield -1 if i else 1, to_globe.transform(*shapely.get_coordinates(ring).T)


def disc(x, y, radius):
    return shapely.Point(x, y).buffer(radius)


def wrapped(shape):
    return shapely.transform(shapely.segmentize(shape, 1), lambda xy: np.c_[(xy[:, 0] + 180) % 360 - 180, xy[:, 1]])


ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +datum=WGS84"
SHAPES = {
    "triangle": (shapely.Polygon([(0, 50), (40, 85), (-30, 70)]), 4326, None),
    "with a hole": (disc(20, -30, 20) - disc(25, -35, 8), 4326, None),
    "beyond 180": (disc(175, 10, 20) - disc(182, 10, 6), 4326, None),
    "across the date line": (disc(175, 10, 20) - disc(182, 10, 6), 4326, wrapped),
    "islands": (disc(55, -21, 0.001) | disc(-61, 16, 0.0015) | disc(-149, 70, 0.002), 4326, None),
    "a sliver": (shapely.LineString([(-70, -55), (-75, -30), (-20, -17)]).buffer(0.01), 4326, None),
    "round the north pole": (disc(4e5, 2e5, 3e6) - disc(0, -1e6, 3e5), 3413, None),
    "a ring round the south pole": (disc(0, 0, 2e6) - disc(1e5, 0, 5e5), 3031, None),
    "a corner at the pole": (shapely.box(0, 0, 2e6, 1e6), 3413, None),
    "beside the pole": (shapely.box(1e3, -1e6, 2e6, 1e6), 3413, None),
    "curved edges": (shapely.box(2e6, 1e6, 7e6, 5e6), 3035, None),
    "a rotated pole": (shapely.box(-25, -20, 20, 22), ROTATED, None),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_polygon_has_its_true_area_and_mean(plane, name):
    shape, crs, change = SHAPES[name]
    area, mean = by_stokes(dense_rings(shape, crs, shape.length / 20_000))
    given = change(shape) if change else shape
    found = plane.area_mean(mask=geopandas.GeoDataFrame(geometry=[given, given.reverse()], crs=crs))
    assert_allclose(found.region_area, area, rtol=1e-3)
    assert_allclose(found.tas, mean, atol=0.005)
    assert_allclose(plane.area_mean(mask=geopandas.GeoSeries([given], crs=crs)).tas, mean, atol=0.005)


def test_caps_bands_and_long_edges(plane):
    lon = np.linspace(-180, 180, 73)
    cap = 100 + 30 * (1 + np.sin(np.radians(60))) / 2
    for shape in (
        shapely.box(-180, 60, 180, 90),
        shapely.Polygon(np.c_[lon, 0 * lon + 60]),
        shapely.Polygon(np.c_[lon[1:] + 178, 0 * lon[1:] + 60]),
    ):
        assert_allclose(plane.area_mean(mask=shape).tas, cap, atol=0.005)
    assert_allclose(plane.area_mean(mask=shapely.box(-180, -30, 180, 30)).tas, 100, atol=0.005)
    across = plane.area_mean(mask=shapely.box(170, -20, -170, -10)).tas
    assert_allclose(across, plane.area_mean(region=(170, -170, -20, -10)).tas, atol=0.005)
    for east, box in ((100, (-100, 100, -20, -10)), (170, (170, -170, -20, -10))):
        with pytest.warns(GeosphWarning, match="date line"):
            found = plane.area_mean(mask=shapely.box(-east, -20, east, -10)).tas
        assert_allclose(found, plane.area_mean(region=box).tas, atol=0.005)


@pytest.fixture(scope="module")
def districts():
    boxes = [shapely.box(x, y, x + 2, y + 1.5) for x in range(0, 20, 2) for y in np.arange(40, 55, 1.5)]
    return geopandas.GeoDataFrame({"name": [f"={i} ü" for i in range(100)]}, geometry=boxes, crs=4326)


@pytest.fixture(scope="module")
def years():
    (lat, lon), truth = region(450), weather(12, 0.02)
    reports = 20 + truth(lat, lon) + np.random.default_rng(0).normal(0, 0.3, (12, 450))
    return geosph.fit(dated(lat, lon, reports, "YS").drop_attrs(), "tas", history=True).compute(), truth


def test_each_district_has_the_mean_and_the_error_that_it_has_alone(years, districts):
    fitted, truth = years
    some = pd.concat(
        [districts, geopandas.GeoDataFrame(geometry=[shapely.box(1, 41, 19, 54)], crs=4326)], ignore_index=True
    )
    found = fitted.anomalies().area_mean(mask=some, uncertainty=True)
    for i in (37, 100):
        west, south, east, north = some.geometry[i].bounds
        alone = fitted.anomalies().area_mean(region=(west, east, south, north), uncertainty=True)
        assert_allclose(found.tas[:, i], alone.tas, atol=0.01)
        assert_allclose(found.tas_std[:, i], alone.tas_std, rtol=0.06)
    lat, lon = np.meshgrid(np.arange(40.125, 55, 0.25), np.arange(0.25, 20, 0.5))
    means = truth(lat.ravel(), lon.ravel()).reshape(12, 10, 4, 10, 6).mean(axis=(2, 4)).reshape(12, 100)
    assert 0.87 < covered(found.isel(region=slice(100)), means - means.mean(axis=0)) < 0.99


@pytest.mark.filterwarnings("ignore:.*no true zero")
@pytest.mark.parametrize(
    "step",
    [
        lambda own: own.trend(),
        lambda own: own.anomalies(relative=True),
        lambda own: own.anomalies(standardized=True).resample(time="4YS").mean(),
        lambda own: own.climatology(),
    ],
    ids=["trend", "percent", "standardized periods", "climatology"],
)
def test_regions_go_with_every_operator(years, districts, step):
    field = step(years[0])
    found = field.area_mean(mask=districts.iloc[[5, 37, 61]], uncertainty=True).sel(region=37)
    alone = field.area_mean(mask=districts.geometry[37], uncertainty=True)
    assert_allclose(found.tas, alone.tas, atol=0.01)
    assert_allclose(found.tas_std, alone.tas_std, rtol=0.08)


def test_regions_of_a_wind(districts):
    lat, lon = region(40)
    obs = dated(lat, lon, 5 + weather(2, 0.1)(lat, lon), name="u")
    wind = geosph.fit_wind(obs.assign(v=obs.u[::-1].variable)).compute()
    found = wind.area_mean(mask=districts.iloc[[5, 37]], uncertainty=True).sel(region=37)
    alone = wind.area_mean(mask=districts.geometry[37], uncertainty=True)
    for name in alone:
        assert_allclose(found[name], alone[name], rtol=0.02)


def test_an_empty_or_invalid_feature_is_named_and_stops_no_other(plane):
    bow = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    shapes = {"good": shapely.box(0, 0, 2, 2), "none": None, "line": shapely.LineString([(0, 0), (1, 1)]), "bow": bow}
    with pytest.warns(GeosphWarning) as said:
        found = plane.area_mean(mask=geopandas.GeoDataFrame(geometry=list(shapes.values()), index=list(shapes)))
    assert ["'none', 'line' has no" in str(said[0].message), "'bow' has an invalid" in str(said[1].message)] == [
        True
    ] * 2
    assert_allclose(found.region_area / found.region_area[0], [1, 0, 0, 0.5], atol=1e-3)
    assert found.tas.isnull().values.tolist() == [False, True, True, False]


def test_numbered_regions(plane):
    numbers = xr.DataArray(np.full((18, 36), np.nan), {"lat": np.arange(85, -90, -10), "lon": np.arange(5, 360, 10)})
    numbers[2:5, 16:20], numbers[9, [0, 35]] = 0, 7
    expected = [plane.area_mean(region=box).tas for box in ((160, 200, 40, 70), (-10, 10, -10, 0))]
    found = plane.area_mean(mask=numbers)
    assert found.region.values.tolist() == [0, 7]
    assert_allclose(found.tas, expected, atol=0.005)
    named = numbers.clip(max=1).assign_attrs(flag_values=[0, 1], flag_meanings="Pacific Atlantic")
    assert_allclose(plane.area_mean(mask=named).tas.sel(region="Atlantic"), expected[1], atol=0.005)
    with pytest.warns(GeosphWarning, match="0 was taken for outside"):
        plane.area_mean(mask=numbers.clip(max=1))


def test_weights_are_amounts_in_cells_unless_they_are_densities(plane, districts):
    lat, lon = np.arange(39.025, 56, 0.05), np.arange(-0.975, 21, 0.05)
    people = xr.DataArray(np.random.default_rng(0).pareto(0.8, (340, 440)), {"lat": lat, "lon": lon}, name="people")
    field = plane.to_grid(like=people).tas
    by_area = (people / np.cos(np.radians(people.lat))).assign_attrs(units="km-2")
    for weights in (people, by_area, people.isel(lat=slice(None, None, -1))):
        assert_allclose(plane.area_mean(weights=weights).tas, field.weighted(people).mean(), atol=1e-3)
        inside = {"lon": slice(6, 8), "lat": slice(50.5, 52)}
        found = plane.area_mean(mask=districts, weights=weights).tas[37]
        assert_allclose(found, field.sel(inside).weighted(people.sel(inside)).mean(), atol=1e-3)
    projected = plane.to_grid(20_000, crs="EPSG:3035", region=(4e6, 5e6, 2e6, 3e6)).tas.compute()
    crops = xr.ones_like(projected).where(projected.x < 4.2e6, 5).drop_attrs(deep=False)
    with pytest.warns(GeosphWarning, match="does not cover all"):
        assert_allclose(
            plane.area_mean(region=(0, 25, 35, 55), weights=crops).tas, projected.weighted(crops).mean(), atol=0.01
        )
    with pytest.raises(GeosphError, match="negative"):
        plane.area_mean(weights=-people)


@pytest.mark.parametrize(("ending", "crs"), [("shp", 3035), ("gpkg", 3857), ("geojson", 4326), ("geojson", 25832)])
def test_files_of_polygons_to_a_table_and_a_map(years, districts, tmp_path, ending, crs):
    fitted, some = years[0].isel(time=[3]), districts.iloc[30:34]
    fitted.save(tmp_path / "fit.nc")
    some.segmentize(0.05).to_frame("geometry").assign(name=some.name).to_crs(crs).to_file(
        path := tmp_path / f"districts.{ending}"
    )
    expected = fitted.area_mean(mask=some).tas[0]
    assert_allclose(fitted.area_mean(mask=path).tas[0], expected, atol=1e-3)
    words = ["grid", tmp_path / "fit.nc", "--mask", path, "--area-mean", tmp_path / "means.csv", "--label"]
    assert CliRunner().invoke(main, list(map(str, [*words, "name", "--area-map", tmp_path / "map.png"]))).exit_code == 0
    table = pd.read_csv(tmp_path / "means.csv")
    assert table.region.tolist() == [f"'{name}" for name in some.name]
    assert rms(table.tas - expected.values) < 1e-3
    assert "Did you mean 'name'" in CliRunner().invoke(main, list(map(str, [*words, "nam"]))).output


@pytest.mark.parametrize(("step", "count"), [(0.25, 6), (0.1, 3), (1.0, 40)])
def test_scattered_cells_of_a_mask_each_count_by_their_area(plane, step, count):
    rng = np.random.default_rng(0)
    lat = np.arange(-60 + step / 2, 70, step)
    lon = np.arange(step / 2, 360, step)
    rows, columns = rng.choice(len(lat), count, replace=False), rng.choice(len(lon), count)
    mask = xr.DataArray(np.zeros((len(lat), len(lon)), bool), {"lat": lat, "lon": lon})
    mask.values[rows, columns] = True
    expected = np.average(linear(lat[rows], lon[columns]), weights=np.cos(np.radians(lat[rows])))
    assert plane.area_mean(mask=mask).tas.item() == pytest.approx(expected, abs=2e-3)
