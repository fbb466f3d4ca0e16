import numpy as np
import pytest
import xarray as xr
from support import dataset, scattered, wavy, xyz

import geosph
from geosph import GeosphError

RADIUS = 6_371_000
LAT, LON = scattered(200)


@pytest.fixture(scope="module")
def exact_fit():
    return geosph.fit(dataset(LAT, LON, [wavy(LAT, LON), 2 * wavy(LAT, LON)]), "tas", smoothing=0, degree=5)


@pytest.fixture(scope="module")
def with_height():
    height = np.random.default_rng(4).uniform(0, 2000, 200)
    obs = dataset(LAT, LON, wavy(LAT, LON) - 0.005 * height, elevation=height)
    return geosph.fit(obs, "tas", smoothing=0, degree=3, covariates=["elevation"])


def test_global_grid(exact_fit):
    grid = exact_fit.to_grid()
    assert dict(grid.tas.sizes) == {"time": 2, "lat": 180, "lon": 360}
    assert (grid.lat[0], grid.lon[-1], list(grid.lat_bnds[0])) == (-89.5, 179.5, [-90, -89])
    np.testing.assert_allclose(grid.tas[0], wavy(grid.lat.values[:, None], grid.lon.values), atol=1e-12)


@pytest.mark.parametrize(("west", "east", "centres"), [(170, -170, [175, 185]), (350, 10, [-5, 5]), (-10, 3, [-5, 5])])
def test_regions(exact_fit, west, east, centres):
    grid = exact_fit.to_grid(10, region=(west, east, 0, 10))
    assert list(grid.lon) == centres
    np.testing.assert_allclose(grid.tas[0, 0], wavy(5, np.array(centres)))


def test_like_keeps_the_users_grid(exact_fit):
    regular = xr.Dataset(coords={"latitude": [90.0, 0, -90], "longitude": [0.0, 120, 240]})
    grid = exact_fit.to_grid(like=regular)
    assert grid.tas.dims == ("time", "latitude", "longitude")
    np.testing.assert_allclose(grid.tas[0], wavy(regular.latitude.values[:, None], regular.longitude.values))
    curved = xr.Dataset(coords={"lat": (("y", "x"), LAT.reshape(10, 20)), "lon": (("y", "x"), LON.reshape(10, 20))})
    np.testing.assert_allclose(exact_fit.to_grid(like=curved).tas[0], wavy(LAT, LON).reshape(10, 20))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": 0.7}, "whole cells"),
        ({"resolution": 1e-5}, "GiB"),
        ({"region": (0, 10, 50, 40)}, "no area"),
        ({"covariates": {"h": 1}}, "no covariate"),
    ],
)
def test_bad_grids(exact_fit, options, words):
    with pytest.raises(GeosphError, match=words):
        exact_fit.to_grid(**options)


def test_mask_follows_each_slices_stations(fitted):
    grid = fitted.to_grid(5, max_distance_km=700)
    cells = np.stack(xyz(grid.lat.values[:, None], grid.lon.values), axis=-1)
    for i in range(2):
        used = fitted.stations.isel(time=i).where(lambda s: s.observed.notnull() & ~s.rejected, drop=True)
        np.testing.assert_array_equal(
            grid.tas[i].notnull(), (cells @ np.array(xyz(used.lat, used.lon))).max(-1) >= np.cos(700 / 6371)
        )


def test_means_and_spectrum(exact_fit):
    np.testing.assert_allclose(exact_fit.global_mean(), [15, 30])
    np.testing.assert_allclose(exact_fit.zonal_mean(lat=[-90, 30])[0], [5, 20])
    spectrum = exact_fit.spectrum()
    np.testing.assert_allclose(spectrum[0], [0, 100 / 3, 36 / 15, 64 / 105, 0, 0], atol=1e-12)
    assert (spectrum.units, exact_fit.global_mean().units) == ("K2", "degC")


def test_laplacian_and_truncation(exact_fit):
    x, y, z = xyz(LAT, LON)
    laplacian = exact_fit.laplacian().at(lat=LAT, lon=LON).tas_laplacian
    np.testing.assert_allclose(laplacian[0] * RADIUS**2, -20 * z - 36 * x * y - 96 * x * y * z, atol=1e-10)
    assert laplacian.units == "K m-2"
    np.testing.assert_allclose(exact_fit.truncate(1).at(lat=LAT, lon=LON).tas[0], 15 + 10 * z)
    with pytest.raises(GeosphError, match="only for the fitted field"):
        exact_fit.truncate(1).to_grid(uncertainty=True)


def test_gradient_is_analytic_at_the_poles_too():
    def field(lat, lon):
        return wavy(lat, lon) + 3 * xyz(lat, lon)[0] - xyz(lat, lon)[1]

    lat, lon = np.r_[90, -90, LAT], np.r_[30, 30, LON]
    (x, y, z), phi, lam = xyz(lat, lon), np.radians(lat), np.radians(lon)
    cartesian = np.array([3 + 6 * y + 8 * y * z, -1 + 6 * x + 8 * x * z, 10 + 8 * x * y]) / RADIUS
    east, north = [-np.sin(lam), np.cos(lam), 0 * lam], [-z * np.cos(lam), -z * np.sin(lam), np.cos(phi)]
    gradient = geosph.fit(dataset(LAT, LON, field(LAT, LON)), "tas", smoothing=0, degree=4).gradient(lat=lat, lon=lon)
    np.testing.assert_allclose(gradient.tas_eastward[0], (cartesian * east).sum(0), atol=1e-17)
    np.testing.assert_allclose(gradient.tas_northward[0], (cartesian * north).sum(0), atol=1e-17)
    assert gradient.tas_eastward.units == "K m-1"


def test_pyshtools_evaluates_the_same_field(exact_fit):
    np.testing.assert_allclose(exact_fit.isel(time=0).to_pyshtools().expand(lat=LAT, lon=LON), wavy(LAT, LON))
    with pytest.raises(GeosphError, match="one slice"):
        exact_fit.to_pyshtools()


def test_derived_fields_with_a_covariate(with_height):
    assert with_height.global_mean().values == pytest.approx(15 - 0.005 * 230, abs=0.1)  # the Earth's mean height
    assert with_height.global_mean(covariates={"elevation": 1000}).values == pytest.approx(10)
    assert with_height.fix_covariates(elevation=200).global_mean().values == pytest.approx(14)
    with pytest.raises(GeosphError, match=r"fix_covariates\(elevation=0\)"):
        with_height.laplacian()


def test_a_gridded_covariate_is_interpolated(with_height):
    lat, lon = np.linspace(90, -90, 19), np.arange(0, 360, 10.0)
    ramp = xr.DataArray(
        np.outer(lat + 90, np.ones(36)) / 100, {"latitude": lat, "longitude": lon}, attrs={"units": "km"}
    )
    grid = with_height.to_grid(4, covariates={"elevation": ramp})
    np.testing.assert_allclose(
        grid.tas[0], wavy(grid.lat.values[:, None], grid.lon.values) - 0.05 * (grid.lat.values[:, None] + 90), atol=1e-9
    )
    with pytest.raises(GeosphError, match="does not cover"):
        with_height.to_grid(4, covariates={"elevation": ramp[:, :5]})
