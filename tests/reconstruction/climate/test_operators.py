"""Anomalies, trends, area means and members, against the same worked out from gridded values."""

import dask
import numpy as np
import pytest
import shapely
import xarray as xr
from dask.callbacks import Callback
from numpy.testing import assert_allclose
from scipy.stats import linregress
from support import SMOOTHING, dataset, scattered

import geosph

PLACES = {"lat": [50.0, -20, 0], "lon": [10.0, 130, -60]}


@pytest.fixture(scope="module")
def values(climate):
    return climate.at(**PLACES).tas


def test_anomalies_and_climatology(climate, values):
    normal = values.sel(time=slice("2002", "2005")).groupby("time.month").mean()
    assert_allclose(climate.climatology((2002, 2005)).at(**PLACES).tas, normal, atol=1e-9)
    assert_allclose(
        climate.anomalies(("2002", "2005")).at(**PLACES).tas, values.groupby("time.month") - normal, atol=1e-9
    )
    with pytest.warns(geosph.GeosphWarning, match="no true zero"):
        percent = climate.anomalies((2002, 2005), relative=True).at(**PLACES).tas
    assert_allclose(percent, 100 * (values.groupby("time.month") / normal))


def test_a_trend_is_least_squares_beside_the_seasons(climate, values):
    design = np.c_[np.arange(72) / 120, np.tile(np.eye(12), (6, 1))]
    assert_allclose(climate.trend().at(**PLACES).tas, np.linalg.lstsq(design, values.values)[0][0], atol=1e-8)


def test_the_error_of_a_trend_allows_for_autocorrelation():
    rng, (lat, lon), ratios = np.random.default_rng(0), scattered(30), []
    for _ in range(6):
        red = np.convolve(rng.normal(size=159), 0.7 ** np.arange(40), "valid")
        obs = dataset(lat, lon, red[:, None] + rng.normal(0, 0.01, (120, 30))).assign_coords(time=np.arange(1901, 2021))
        error = (
            geosph.fit(obs, "tas", smoothing=0, degree=0)
            .compute()
            .trend()
            .at(lat=0, lon=0, uncertainty=True)
            .tas_std.item()
        )
        ratios.append(error / linregress(np.arange(120) / 10, red).stderr)
    assert_allclose(np.mean(ratios), np.sqrt(1.7 / 0.3), rtol=0.25)


def test_area_means_under_every_kind_of_mask(fitted):
    grid = fitted.isel(time=0).to_grid(0.5).tas.compute()
    box = (abs(grid.lat - 30) < 20) & (abs(grid.lon - 20) < 40)
    means = (
        fitted.isel(time=0)
        .area_mean(mask={"cells": box, "polygon": shapely.box(-20, 10, 60, 50), "land": "land", "sea": "sea"})
        .tas
    )
    assert_allclose(means[:2], grid.where(box).weighted(np.cos(np.radians(grid.lat))).mean(), atol=2e-3)
    assert_allclose(0.29 * means[2] + 0.71 * means[3], fitted.global_mean()[0], atol=0.02)
    land = fitted.isel(time=0).to_grid(2, mask="land").tas
    assert land.sel(lat=25, lon=11).notnull() & land.sel(lat=1, lon=-151).isnull()


def test_members_have_the_spread_of_the_error_bars_and_keep_exact_stations(obs):
    fitted = geosph.fit(obs.isel(time=[1]), "tas", smoothing=SMOOTHING, exact=["s1"]).compute()
    members, region = fitted.sample(300, seed=1), (0, 60, 0, 40)
    drawn = members.at(**PLACES).tas
    assert_allclose(drawn.std("member"), fitted.at(**PLACES, uncertainty=True).tas_std, rtol=0.15)
    error = fitted.area_mean(region=region, uncertainty=True).tas_std
    assert_allclose(members.area_mean(region=region).tas.std("member"), error, rtol=0.15)
    assert abs(members.at(lat=obs.lat[1], lon=obs.lon[1]).tas - obs.tas.values[1, 1]).max() < 1e-6
    xr.testing.assert_equal(fitted.sample(300, seed=1).at(**PLACES).tas, drawn)


@pytest.mark.parametrize(
    "derive",
    [lambda f: f, lambda f: f.anomalies((2002, 2005)).isel(time=[3]), lambda f: f.trend(), lambda f: f.climatology()],
)
def test_all_of_them_can_be_saved(climate, derive, tmp_path):
    derive(climate).save(tmp_path / "fit.nc")
    loaded = geosph.load_reconstruction(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.at(**PLACES, uncertainty=True), derive(climate).at(**PLACES, uncertainty=True))
    xr.testing.assert_equal(loaded.history, climate.history)


def test_a_series_too_large_to_hold_gives_the_same(obs, monkeypatch):
    fitted = geosph.fit(obs.assign_coords(time=np.arange(2001, 2006)).chunk(time=2), "tas", smoothing=SMOOTHING)
    expected = fitted.anomalies().to_grid(30, uncertainty=True).compute()
    chances = fitted.anomalies().exceedance(0.1).to_grid(30).compute()
    for name in (
        "climate.anomalies._KEPT_BYTES",
        "climate.anomalies._KEPT_ERROR_BYTES",
        "formulas._KEPT_INPUT_BYTES",
    ):
        monkeypatch.setattr(f"geosph.reconstruction.{name}", 0)
        xr.testing.assert_allclose(fitted.anomalies().to_grid(30, uncertainty=True), expected, atol=1e-12)
        xr.testing.assert_allclose(fitted.anomalies().exceedance(0.1).to_grid(30), chances, atol=1e-12)


@pytest.fixture(scope="module")
def long_series():
    """Sixty blocks of two years."""
    rng, (lat, lon) = np.random.default_rng(0), scattered(20)
    obs = dataset(lat, lon, rng.normal(size=(120, 20))).assign_coords(time=np.arange(1901, 2021))
    return geosph.fit(obs.chunk(time=2), "tas", history=True, smoothing=SMOOTHING)


@pytest.mark.parametrize("computed", [False, True])
@pytest.mark.parametrize(
    "work",
    [
        lambda fitted, path: geosph.write_netcdf(fitted.to_grid(30, uncertainty=True), path),
        lambda fitted, path: geosph.write_netcdf(fitted.anomalies().to_grid(30, uncertainty=True), path),
        lambda fitted, path: geosph.write_netcdf(fitted.anomalies().exceedance(0).to_grid(30), path),
        lambda fitted, path: fitted.to_grid(30).tas.max().compute(),
        lambda fitted, path: fitted.anomalies().to_grid(30, uncertainty=True).mean("time").compute(),
        lambda fitted, path: fitted.to_grid(30, max_distance_km=900, mask="land").tas.mean("time").compute(),
    ],
    ids=["grid", "anomalies", "chances", "reduced", "mean of anomalies", "mean of a masked grid"],
)
@pytest.mark.no_cover
def test_a_long_series_is_gridded_a_few_blocks_at_a_time(long_series, computed, work, tmp_path, monkeypatch):
    for name in ("climate.anomalies._KEPT_BYTES", "climate.anomalies._KEPT_ERROR_BYTES"):
        monkeypatch.setattr(f"geosph.reconstruction.{name}", 0)
    monkeypatch.setattr("geosph.reconstruction.formulas._BLOCK_VALUES", 2 * 6 * 12)
    fitted, held = long_series.compute() if computed else long_series, []

    def count(key, result, graph, state, worker):
        held.append(sum(np.shape(block) == (2, 6, 12) for block in state["cache"].values() if hasattr(block, "shape")))

    with dask.config.set(scheduler="synchronous"), Callback(posttask=count):
        work(fitted, tmp_path / "grid.nc")
    assert len(held) > 60
    assert max(held) < 15


@pytest.mark.parametrize("derive", ["anomalies", "climatology", "trend"])
def test_blocks_of_fewer_slices_than_seasons_give_the_same(months, derive):
    """As a large network has them."""
    obs = months[1].isel(time=slice(36))
    whole, cut = (geosph.fit(own, "tas", smoothing=SMOOTHING) for own in (obs, obs.chunk(time=2)))
    grids = [getattr(fitted, derive)().to_grid(30, uncertainty=True) for fitted in (whole, cut)]
    xr.testing.assert_allclose(*grids)
    assert grids[1].tas.data.numblocks[-2:] == (1, 1)
