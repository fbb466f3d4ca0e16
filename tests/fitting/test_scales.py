"""Small regions, in closed form."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import gamma, kv
from support import city, dataset, scattered, wavy, xyz

import geosph
from geosph import GeosphWarning

INSIDE = {"lat": 48 + np.linspace(-0.05, 0.05, 9), "lon": 11 + np.linspace(0.08, -0.08, 9)}


@pytest.fixture(scope="module")
def town():
    return geosph.fit(city()[0], "tas", exact=["s0"]).compute()


@pytest.mark.parametrize("count", [60, 900])
def test_the_closed_form_is_ordinary_kriging_with_a_matern_covariance(count):
    obs = city(count)[0].isel(time=[0])

    def covariance(one, other):
        z = 900 * np.linalg.norm(np.array(xyz(*one))[:, :, None] - np.array(xyz(*other))[:, None], axis=0) + 1e-30
        return 2**-0.25 / gamma(1.25) * z**1.25 * kv(1.25, z)

    stations, wanted = (obs.lat.values, obs.lon.values), tuple(INSIDE.values())
    system = np.block(
        [[covariance(stations, stations) + 0.01 * np.eye(count), np.ones((count, 1))], [np.ones(count), 0]]
    )
    expected = np.c_[covariance(wanted, stations), np.ones(9)] @ np.linalg.solve(system, np.r_[obs.tas[0], 0])
    smoothing = geosph.Smoothing(penalty=0.01, kappa=900, nu=2.25, closed_form=True, degree=60)
    assert_allclose(
        geosph.fit(obs, "tas", smoothing=smoothing, outliers="keep").at(**INSIDE).tas[0], expected, atol=1e-5
    )


def test_a_city_with_the_defaults(town):
    got = town.at(**INSIDE, uncertainty=True).isel(time=0)
    error = abs(got.tas - city()[1](**INSIDE))
    assert error.mean() < 0.15
    assert (error < 3 * got.tas_std).all()


def test_exact_sensors_50_m_apart_cause_no_overshoot():
    obs = city()[0].isel(time=[0])
    obs.lat.values[1], obs.lon.values[1], obs.tas[0, 1] = obs.lat[0] + 4.5e-4, obs.lon[0], obs.tas[0, 0] + 0.4
    fitted = geosph.fit(obs, "tas", exact=["s0", "s1"], outliers="keep").compute()
    assert_allclose(fitted.at(lat=obs.lat[:2], lon=obs.lon[:2]).tas, obs.tas[:, :2], atol=1e-6)
    assert np.ptp(fitted.to_grid("auto").tas.values) < 1.25 * np.ptp(obs.tas.values)


def test_gradients_members_means_and_files(town, tmp_path):
    step, lat, lon = 1e-5, INSIDE["lat"], INSIDE["lon"]
    north = (town.at(lat=lat + step, lon=lon).tas - town.at(lat=lat - step, lon=lon).tas) / (
        2 * np.radians(step) * 6371e3
    )
    assert_allclose(town.gradient(**INSIDE).tas_northward, north, atol=1e-3 * float(abs(north).max()))
    spread = town.sample(100, seed=0).at(**INSIDE).tas.std("member")
    assert_allclose((spread / town.at(**INSIDE, uncertainty=True).tas_std).mean(), 1, atol=0.2)
    region = (10.9, 11.1, 47.95, 48.05)
    assert_allclose(
        town.area_mean(region=region).tas, town.to_grid(0.002, region=region).tas.mean(["lat", "lon"]), atol=2e-3
    )
    town.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 200_000
    xr.testing.assert_equal(geosph.load_reconstruction(tmp_path / "fit.nc").at(**INSIDE), town.at(**INSIDE))


def test_what_needs_harmonics_says_so_and_a_given_degree_is_a_polynomial(town):
    with pytest.warns(GeosphWarning, match="projection to degree"):
        town.spectrum()
    fitted = geosph.fit(city()[0], "tas", degree=40).compute()
    assert_allclose(geosph.core.evaluate(fitted.coefficients.values, **INSIDE), fitted.at(**INSIDE).tas, atol=1e-6)


def test_grids_of_the_networks_own_area(town):
    with pytest.warns(GeosphWarning, match="region='auto'"):
        town.to_grid()
    grid = town.to_grid("auto")
    assert 47.85 < grid.lat.min() < 47.93
    assert 50 <= grid.sizes["lon"] < 200


@pytest.mark.parametrize("apart", [0, 1e-3])
def test_the_same_reports_under_two_ids_fool_neither_tuning_nor_validation(apart):
    (lat, lon), noise = scattered(150), np.random.default_rng(0).normal(0, 1, 150)
    once = dataset(lat, lon, wavy(lat, lon) + noise)
    twice = dataset(np.r_[lat, lat + apart], np.tile(lon, 2), np.tile(once.tas, 2))
    assert_allclose(
        geosph.fit(twice, "tas").diagnostics.noise_std, geosph.fit(once, "tas").diagnostics.noise_std, rtol=0.1
    )
    assert_allclose(geosph.cross_validate(twice, "tas").rmse, geosph.cross_validate(once, "tas").rmse, rtol=0.05)


def test_the_tree_of_a_very_large_network_gives_what_direct_sums_do(monkeypatch):
    obs, smoothing = city(1500)[0], geosph.Smoothing(penalty=0.01, kappa=900, nu=1.7, closed_form=True, degree=60)
    expected = geosph.fit(obs, "tas", smoothing=smoothing).at(**INSIDE).tas.values
    monkeypatch.setattr("geosph.core.solvers.forms.DENSE_STATIONS", 1000)
    monkeypatch.setattr("geosph.core.solvers.penalised.DENSE_STATIONS", 1000)
    assert_allclose(geosph.fit(obs, "tas", smoothing=smoothing).at(**INSIDE).tas, expected, atol=2e-3)
