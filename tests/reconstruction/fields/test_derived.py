"""Fields that wrap a fit, on every kind of fit."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import SMOOTHING, dataset, scattered, series, wavy

import geosph
from geosph import GeosphError, GeosphWarning

PLACES = {"lat": [50.0, -20, 0], "lon": [10.0, 130, -60]}
GRID = {"lat": np.arange(-88.0, 90, 4), "lon": np.arange(-178.0, 180, 4)}


def background(times=None):
    field = xr.DataArray(wavy(GRID["lat"][:, None], GRID["lon"]) + 10, GRID)
    return field if times is None else field + xr.DataArray(np.arange(len(times)) / 10, {"time": times})


@pytest.fixture(scope="module", params=[0, 90, 180])
def veering(request):
    """A wind that turns through this direction, by 2° a year and by 1° for each degree of longitude."""
    lat, lon = np.random.default_rng(0).uniform(-8, 8, (2, 40))
    obs = dataset(lat, lon, (request.param + np.arange(-7, 8, 2)[:, None] + lon) % 360).drop_attrs()
    obs = obs.assign(speed=10 + 0 * obs.tas).assign_coords(time=np.arange(2001, 2009))
    return request.param, geosph.fit_wind(obs, speed="speed", direction="tas").compute().direction()


def test_a_direction_is_averaged_round_the_circle(veering):
    middle, direction = veering
    for result, expected in (
        (direction.isel(time=4).area_mean(region=(-6, 6, -6, 6)), middle + 1),
        (direction.climatology().at(lat=0, lon=0), middle),
        (direction.climatology().area_mean(region=(-6, 6, -6, 6)), middle),
        (direction.anomalies().isel(time=0).area_mean(region=(-6, 6, -6, 6)), -7),
        (direction.trend().at(lat=0, lon=0), 20),
    ):
        assert abs((result.direction.item() - expected + 180) % 360 - 180) < 0.5
    with pytest.raises(GeosphError, match="direction has no percentage"):
        direction.anomalies(relative=True)


@pytest.mark.parametrize("transform", ["sqrt", "log"])
def test_every_mean_under_a_transform_keeps_the_total(transform):
    rng, (lat, lon) = np.random.default_rng(0), scattered(500)
    obs = dataset(lat, lon, rng.lognormal(1, 0.8, 500))
    fitted = geosph.fit(obs, "tas", transform=transform, outliers="keep", degree=4).compute()
    zonal = fitted.zonal_mean(10)
    means = [fitted.global_mean(), fitted.area_mean().tas, zonal.weighted(np.cos(np.radians(zonal.lat))).mean("lat")]
    assert_allclose(np.ravel(means), obs.tas.mean(), rtol=0.06)


@pytest.mark.parametrize("options", [{}, {"bounds": (0, 100)}, {"bounds": (0, 26)}])
@pytest.mark.parametrize("derive", [lambda fitted: fitted, geosph.Reconstruction.increment])
def test_a_gradient_is_that_of_the_values(options, derive):
    field = derive(geosph.fit(series(slices=1) + 9, "tas", background=background(), smoothing=SMOOTHING, **options))
    lat, lon = np.array([51.0, -21, 1]), np.array([11.0, 131, -61])
    ahead, behind = (field.at(lat=lat + step, lon=lon).tas for step in (1e-3, -1e-3))
    assert_allclose(field.gradient(lat=lat, lon=lon).tas_northward, (ahead - behind) / 222.39, rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    "derive", [lambda fitted: fitted, geosph.Reconstruction.trend, geosph.Reconstruction.anomalies]
)
@pytest.mark.parametrize("hole_in", ["background", "covariate"])
def test_a_mean_is_over_where_there_is_a_field(derive, hole_in):
    obs = series(gaps=0).assign_coords(time=np.arange(2001, 2006)).assign(h=lambda obs: np.cos(obs.lon))
    obs, holed = obs.isel(station=(obs.lon < 10).values), background().where(lambda field: field.lon < 20)
    options = {"background": holed - 10} if hole_in == "background" else {"covariates": ["h"]}
    given = {"uncertainty": True} | ({} if hole_in == "background" else {"covariates": {"h": 0 * holed}})
    field = derive(geosph.fit(obs, "tas", smoothing=SMOOTHING, **options).compute())
    with pytest.warns(GeosphWarning, match=r"missing in 50(\.\d)?% of the area"):
        found = field.area_mean(region=(0, 40, 0, 30), **given)
    expected = field.area_mean(region=(0, 20, 0, 30), **given)
    xr.testing.assert_allclose(found, expected, rtol=0.02, atol=0.01)


def test_steps_compose_in_any_order(obs):
    obs = obs.assign(h=np.cos(obs.lon))
    fitted = geosph.fit(obs, "tas", covariates=["h"], background=background(), smoothing=SMOOTHING).compute()
    expected = fitted.increment().at(**PLACES, covariates={"h": 2}, uncertainty=True)
    xr.testing.assert_allclose(fitted.fix_covariates(h=2).increment().at(**PLACES, uncertainty=True), expected)
    one, other = fitted.sample(3, seed=0).increment(), fitted.increment().sample(3, seed=0)
    xr.testing.assert_allclose(*(field.fix_covariates(h=2).laplacian().at(**PLACES) for field in (one, other)))


def test_members_of_one_member_of_the_reports(obs):
    runs = xr.concat([obs, obs + 50], xr.DataArray([7, 8], dims="member", name="member"))
    fitted = geosph.fit(runs, "tas", smoothing=SMOOTHING)
    drawn = fitted.sel(member=8).sample(3, seed=0).at(**PLACES).tas
    assert drawn.member_of_reports == 8
    assert abs(drawn - fitted.sel(member=8, drop=True).at(**PLACES).tas).max() < 5
    with pytest.raises(GeosphError, match="dimension 'member' already"):
        fitted.sample(3, seed=0)


def test_lazy_results_can_be_pickled(months):
    obs = months[1].isel(time=slice(24)).chunk(time=12)
    fitted = geosph.fit(obs + 9, "tas", history=True, transform="sqrt", background=background(obs.time).chunk(time=5))
    for result in (
        fitted.anomalies().to_grid(45, uncertainty=True, max_distance_km=2000),
        fitted.trend().at(**PLACES, uncertainty=True),
        fitted.isel(time=0).sample(2, seed=0).at(**PLACES),
        fitted.isel(time=0).area_mean(region=(0, 9, 0, 9), uncertainty=True),
        fitted.stations,
    ):
        xr.testing.assert_identical(pickle.loads(pickle.dumps(result)).compute(), result.compute())


def test_computing_fits_each_block_once(obs, monkeypatch):
    blocks, fit_block = [], geosph.fitting.graph.fit_block
    monkeypatch.setattr("geosph.fitting.graph.fit_block", lambda *given: blocks.append(1) or fit_block(*given))
    with dask.config.set(scheduler="synchronous"):
        geosph.fit(obs.chunk(time=3), "tas", smoothing=SMOOTHING).compute()
    assert len(blocks) == 2
