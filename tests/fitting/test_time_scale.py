"""Slices that learn from their neighbours in time, on fields with a known covariance."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import dataset, dated, rms, scattered, wavy, xyz

import geosph
from geosph import GeosphError, GeosphWarning
from geosph.cli import main
from geosph.core.covariance.kinds import kernel_for
from geosph.core.network import Network, Status

PROBES = {"lat": np.linspace(46.5, 49.5, 12), "lon": np.tile([7.0, 9, 11], 4)}


class World:
    """A smooth field whose every wave forgets in `memory` hours."""

    def __init__(self, hours=96, memory=20, seed=0):
        self.rng, self.times = np.random.default_rng(seed), pd.date_range("2020", periods=hours, freq="h")
        self.vectors = self.rng.normal(size=(3, 300)) / np.sqrt(self.rng.chisquare(3, 300) / 3) * 25
        self.phases, self.sizes, kept = (
            self.rng.uniform(0, 7, 300),
            self.rng.normal(size=(hours, 300)),
            np.exp(-1 / memory),
        )
        for t in range(1, hours):
            self.sizes[t] = kept * self.sizes[t - 1] + np.sqrt(1 - kept**2) * self.sizes[t]

    def at(self, lat, lon):
        waves = np.cos(np.stack(xyz(lat, lon), axis=-1) @ self.vectors + self.phases)
        return (waves * self.sizes[:, None]).sum(axis=-1) / np.sqrt(150)

    def reports(self, count=40, every=4, drift=0.0):
        steps = drift * self.rng.normal(size=(2, len(self.times), count)).cumsum(axis=1)
        lat, lon = self.rng.uniform(46, 50, count) + steps[0], self.rng.uniform(6, 12, count) + steps[1]
        values = self.at(lat, lon) + self.rng.normal(0, 0.1, lat.shape)
        values[(np.arange(len(values))[:, None] + np.arange(count)) % every > 0] = np.nan
        obs = dataset(lat[0], lon[0], values).assign_coords(time=self.times)
        return obs.assign_coords(lat=(obs.tas.dims, lat), lon=(obs.tas.dims, lon)) if drift else obs


def fit(obs, **options):
    return geosph.fit(obs, "tas", **{"time_scale": "auto"} | options)


@pytest.fixture(scope="module", params=[0.0, 0.03], ids=["staggered", "drifting"])
def case(request):
    world = World()
    obs = world.reports(drift=request.param)
    obs.tas[40] = np.nan
    obs.tas[20, 8] = 9
    return world, obs, fit(obs, exact=["s1"]).compute()


def test_it_beats_a_plain_fit_and_its_intervals_cover(case):
    world, obs, fitted = case
    with pytest.warns(GeosphWarning) as said:
        plain = geosph.fit(obs, "tas").at(**PROBES).tas.compute()
    assert any("time_scale='auto'" in str(warning.message) for warning in said)
    truth, found = world.at(**PROBES), fitted.at(**PROBES, uncertainty=True)
    assert rms(found.tas - truth) < 0.8 * rms((plain - truth).dropna("time"))
    assert 0.88 < (abs(found.tas - truth) < 1.96 * found.tas_std).mean() < 0.995
    assert 8 < 24 * fitted.smoothing.time[0] < 60
    assert found.tas_std[40].mean() > found.tas_std[[38, 42]].mean()
    assert not fitted.diagnostics.status.any()
    assert fitted.stations.rejected[20, 8]
    assert abs(fitted.stations.residual[:, 1]).max() < 1e-7


def test_chunks_order_selection_and_saving_change_nothing(case, tmp_path):
    _, obs, fitted = case
    expected = fitted.isel(time=[7, 40, 90]).at(**PROBES, uncertainty=True)
    fitted.save(tmp_path / "fit.nc")
    again = fit(obs.isel(time=slice(None, None, -1)).chunk(time=7), exact=["s1"], smoothing=fitted.smoothing)
    for other in (again, geosph.load_reconstruction(tmp_path / "fit.nc")):
        xr.testing.assert_allclose(other.isel(time=[7, 40, 90]).at(**PROBES, uncertainty=True), expected, atol=1e-7)


def test_members_and_means_over_time_and_area(case):
    world, _, fitted = case
    days = fitted.resample(time="1D").mean().at(**PROBES, uncertainty=True)
    assert 0.5 < rms((days.tas - world.at(**PROBES).reshape(4, 24, -1).mean(axis=1)) / days.tas_std) < 1.5
    some = fitted.isel(time=[39, 40])
    spread = some.sample(80, seed=0).at(**PROBES).tas.std("member")
    assert_allclose(rms(spread), rms(some.at(**PROBES, uncertainty=True).tas_std), rtol=0.2)
    assert (some.area_mean(region=(7, 11, 47, 49), uncertainty=True).tas_std > 0).all()
    assert some.at(lat=48, lon=9, max_distance_km=200).tas.notnull().all()


def test_a_small_series_is_ordinary_kriging_in_space_and_time():
    obs = World(hours=6).reports(count=24, every=2)
    smoothing = geosph.Smoothing(penalty=0.02, kappa=20, nu=2.5, degree=720, closed_form=True, time=(0.5, 0.3, 0))
    times, stations = np.nonzero(obs.tas.notnull().values)
    kernel = kernel_for(smoothing, 720)
    features = kernel.station_features(Network.at(obs.lat.values, obs.lon.values))
    space = kernel.between(features, features) + 0.3
    among = space[np.ix_(stations, stations)] * np.exp(-abs(times[:, None] - times) / 12) + 0.02 * np.eye(len(times))
    system = np.block([[among, np.ones((len(times), 1))], [np.ones(len(times)), 0]])
    weights = np.linalg.solve(system, np.r_[obs.tas.values[times, stations], 0])
    by_hand = space[:, stations] * np.exp(-abs(times - 3) / 12) @ weights[:-1] + weights[-1]
    found = fit(obs, smoothing=smoothing, outliers="keep").at(lat=obs.lat.values, lon=obs.lon.values).tas[3]
    assert_allclose(found, by_hand, atol=0.02)


def test_a_long_gap_returns_to_what_is_expected_and_says_so():
    obs = World(hours=100, memory=3).reports(every=2)
    obs.tas[30:70] = np.nan
    lat, lon = np.arange(40.0, 56), np.arange(0.0, 18)
    background = xr.DataArray(np.full((16, 18), 0.5), {"lat": lat, "lon": lon})
    for options, expected in (({"background": background}, 0.5), ({}, np.nan)):
        with pytest.warns(GeosphWarning, match="within the time scale"):
            fitted = fit(obs, time_scale="3h", **options).compute()
        assert list(fitted.diagnostics.status[[29, 31, 40, 50]]) == [0, 0, Status.UNBRIDGED, Status.UNBRIDGED]
        assert_allclose(fitted.isel(time=50).at(**PROBES).tas, expected, atol=0.01)


def test_a_wind_on_an_uneven_axis():
    obs = World().reports(every=3)
    obs = obs.assign(u=obs.tas.drop_attrs(), v=obs.tas.drop_attrs() * -0.5).drop_isel(time=[5, 6, 30, 33])
    found = (
        geosph.fit_wind(obs, u="u", v="v", time_scale="auto").isel(time=[0, 1, 2, 3, 4]).at(**PROBES, uncertainty=True)
    )
    truth = World().at(**PROBES)[:5]
    assert rms(found.u - truth) < 0.5 * truth.std()
    assert (found.v_std > 0).all()


def test_withholding_whole_platforms_is_harder(case):
    obs = case[1]
    scores = {
        method: geosph.cross_validate(
            obs, "tas", time_scale="auto", smoothing=case[2].smoothing, method=method, max_slices=5
        )
        for method in ("leave-one-out", "folds", "platforms")
    }
    assert scores["platforms"].rmse > scores["folds"].rmse > 0.8 * scores["leave-one-out"].rmse
    assert all(0.85 < own.coverage <= 1 for own in scores.values())


def test_refusals_and_the_command_line(tmp_path):
    obs = World(hours=12).reports()
    for given, options, reason in (
        (obs.isel(time=0), {}, "no time axis"),
        (obs, {"smoothing": 0}, "no covariance"),
        (obs, {"time_scale": 5}, "a duration such as"),
        (obs, {"time_scale": "soon"}, "a duration such as"),
    ):
        with pytest.raises(GeosphError, match=reason):
            fit(given, **options)
    obs.to_netcdf(tmp_path / "obs.nc")
    line = ["fit", str(tmp_path / "obs.nc"), "--time-scale", "18h", "--save", str(tmp_path / "fit.nc")]
    assert CliRunner().invoke(main, line, catch_exceptions=False).exit_code == 0
    assert "18 hours" in repr(geosph.load_reconstruction(tmp_path / "fit.nc"))


def test_an_unsmoothed_fit_does_not_point_to_an_option_that_it_refuses():
    lat, lon = scattered(120)
    values = np.where((np.arange(24)[:, None] + np.arange(120)) % 4 == 0, wavy(lat, lon), np.nan)
    obs = dated(lat, lon, values, "h")
    assert (geosph.fit(obs, "tas", smoothing=0, degree=1).diagnostics.status == 0).all()
    with pytest.warns(geosph.GeosphWarning, match="time_scale"):
        geosph.fit(obs, "tas", smoothing=1, degree=1)
