"""Error bars that follow the place: in a world whose east is three times as rough as its west."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from dense import Posterior, Prior
from numpy.testing import assert_allclose
from support import dated, region, rms, weather

import geosph
from geosph import GeosphError
from geosph.cli import main
from geosph.core.local_scale import LocalScale, Scores, carrying, learn_local_scale
from geosph.core.sphere import unit_vectors

STATIONS = 500
LAT, LON = region(STATIONS + 600)
NEW = {"lat": LAT[STATIONS:], "lon": LON[STATIONS:]}
FEW = {"lat": [44, 47, 51, 46], "lon": [3, 9, 16, 18]}


def size(lon):
    return 2 + np.tanh((np.asarray(lon) - 10) / 2)


def world(slices, size=size, freq="MS"):
    """The reports; and the field and new reports at other places."""
    rng = np.random.default_rng(0)
    factor = np.linalg.cholesky(Prior(0, kappa=40, nu=1.5).in_space((LAT, LON), (LAT, LON)))
    field = size(LON) * (rng.normal(size=(slices, len(LAT))) @ factor.T)
    reports = field + size(LON) * rng.normal(0, 0.3, field.shape)
    obs = dated(LAT[:STATIONS], LON[:STATIONS], reports[:, :STATIONS], freq)
    return obs, field[:, STATIONS:], reports[:, STATIONS:]


@pytest.fixture(scope="module")
def uneven():
    obs, field, reports = world(14)
    return obs, geosph.fit(obs, "tas").compute(), field, reports


def test_errors_are_true_in_the_calm_part_and_in_the_rough_one(uneven):
    _, fitted, field, reports = uneven
    # The field's own error also rests on how the tuning has split it from the noise.
    for uncertainty, truth, tolerance in ((True, field, 0.22), ("report", reports, 0.12)):
        found = fitted.at(**NEW, uncertainty=uncertainty)
        scores = ((found.tas - truth) / found.tas_std).values
        for part in (NEW["lon"] < 7, NEW["lon"] > 13):
            assert rms(scores[:, part]) == pytest.approx(1, abs=tolerance)


def test_the_scale_has_no_seam_and_returns_to_one_far_away(uneven):
    scale = uneven[1]._field.fit.local_scale
    along = scale.at(unit_vectors(np.full(20_000, 47.0), np.linspace(0, 20, 20_000)))
    assert np.abs(np.diff(along)).max() < 0.002
    assert along[-3000:].mean() / along[:3000].mean() == pytest.approx(3, rel=0.25)
    assert_allclose(scale.at(unit_vectors(np.array([0.0, -50]), np.array([60.0, 200]))), 1, atol=0.05)


def test_a_world_that_is_alike_everywhere_gets_none():
    assert geosph.fit(world(6, np.ones_like)[0], "tas")._field.fit.local_scale is None


def test_roughness_that_moves_on_does_not_serve_other_slices():
    rng = np.random.default_rng(0)
    points = unit_vectors(LAT, LON)
    stormy = [Scores(points, rng.normal(size=len(LON)) * np.where(abs(LON - at) < 2, 3, 1)) for at in (2, 10, 18)]
    assert learn_local_scale(stormy, serves_others=False)
    assert learn_local_scale(stormy, serves_others=True) is None


def test_stations_that_are_off_alike_in_every_slice_count_once():
    scores = Scores(unit_vectors(LAT, LON), np.random.default_rng(0).normal(size=len(LON)) * size(LON))
    once, often = (learn_local_scale([scores] * count, serves_others=False) for count in (1, 6))
    assert_allclose(often.counts, once.counts)
    assert_allclose(often.at(scores.points), once.at(scores.points))


def test_points_means_and_members_beside_the_dense_posterior():
    """The covariance of the errors is s(x) C(x, y) s(y)."""
    lat, lon = region(30, box=(6, 12, 46, 50))
    values = weather(1, 0.05)(lat, lon)
    points = unit_vectors(lat, lon)
    scale = LocalScale(points, np.exp(lon - 9), np.full(30, 5.0), neighbours=12, prior=1.0)
    smoothing = geosph.Smoothing(penalty=0.05, kappa=60, nu=2.5, closed_form=True, degree=60)
    fitted = geosph.fit(dated(lat, lon, values), "tas", smoothing=carrying(smoothing, scale), outliers="keep")

    north, east = (axis.ravel() for axis in np.meshgrid(np.arange(47.05, 49, 0.1), np.arange(9.05, 11.5, 0.1)))
    dense = Posterior(Prior(0.05, 60, 2.5), np.zeros(1), (lat, lon), np.ones(30), values, (north, east))
    chords = np.linalg.norm(unit_vectors(north, east)[:, None] - points, axis=2)
    weights = np.maximum(1 - (chords / np.sort(chords, axis=1)[:, 12:13]) ** 2, 0) ** 2
    weights *= 5 * weights.max(axis=1, keepdims=True)
    local = np.sqrt((weights @ np.exp(lon - 9) + 1) / (weights.sum(axis=1) + 1))
    covariance = local[:, None] * dense.covariance * local

    found = fitted.at(lat=north, lon=east, uncertainty=True)
    assert_allclose(found.tas[0], dense.mean, atol=1e-4)
    assert_allclose(found.tas_std[0], np.sqrt(covariance.diagonal()), rtol=1e-3)
    noise = local * fitted.diagnostics.noise_std.values
    assert_allclose(fitted.at(lat=north, lon=east, uncertainty="report").tas_std[0], np.hypot(found.tas_std[0], noise))
    shares = np.cos(np.radians(north)) / np.cos(np.radians(north)).sum()
    of_mean = np.sqrt(shares @ covariance @ shares)
    assert fitted.area_mean(region=(9, 11.5, 47, 49), uncertainty=True).tas_std.values == pytest.approx(
        of_mean, rel=0.02
    )
    members = fitted.sample(400, seed=0).at(lat=north, lon=east).tas.values[:, 0]
    assert_allclose(members.std(axis=0), found.tas_std[0], rtol=0.16)
    assert rms((members.mean(axis=0) - dense.mean) / found.tas_std[0]) < 0.1
    assert (members @ shares).std() == pytest.approx(of_mean, rel=0.1)


def test_chances_are_those_of_a_new_report(uneven):
    one = uneven[1].isel(time=0)
    found = one.at(lat=47, lon=17, uncertainty="report")
    chance = one.exceedance((found.tas + found.tas_std).item()).at(lat=47, lon=17)
    assert next(iter(chance.values())).item() == pytest.approx(0.1587, abs=1e-3)


def test_it_goes_with_a_saved_fit_its_members_and_its_smoothing(uneven, tmp_path):
    obs, fitted, *_ = uneven
    expected = fitted.at(**FEW, uncertainty=True)
    fitted.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(geosph.load_reconstruction(tmp_path / "fit.nc").at(**FEW, uncertainty=True), expected)
    members = fitted.isel(time=[1]).sample(2, seed=0)
    members.save(tmp_path / "members.nc")
    xr.testing.assert_allclose(geosph.load_reconstruction(tmp_path / "members.nc").at(**FEW), members.at(**FEW))

    again = geosph.fit(obs, "tas", smoothing=pickle.loads(pickle.dumps(fitted.smoothing)))
    xr.testing.assert_allclose(again.at(**FEW, uncertainty=True), expected)
    numbers = geosph.Smoothing.from_json(json.loads(json.dumps(dataclasses.asdict(fitted.smoothing))))
    assert numbers == fitted.smoothing


@pytest.mark.parametrize("method", ["leave-one-out", "folds"])
def test_validation_tells_the_coverage_by_fifths(uneven, method):
    obs, fitted, *_ = uneven
    without_scale = dataclasses.replace(fitted.smoothing)
    local, even = (
        geosph.cross_validate(obs, "tas", method=method, smoothing=smoothing, max_slices=6)
        for smoothing in (fitted.smoothing, without_scale)
    )
    assert_allclose(local.coverage_by_fifth, 0.95, atol=0.035)
    assert even.coverage_by_fifth.sel(fifth=1) > 0.99
    assert even.coverage_by_fifth.sel(fifth=5) < 0.9
    assert float(local.coverage_by_fifth.mean()) == pytest.approx(float(local.coverage), abs=1e-3)


def test_the_sheet_of_diagnostics_shows_what_validation_finds(uneven):
    obs, fitted, *_ = uneven
    scores = geosph.cross_validate(obs.isel(time=[0]), "tas", smoothing=fitted.smoothing)
    for options in ({}, {"scores": scores}):
        figure = geosph.plot_diagnostics(fitted.isel(time=[0]), **options)
        panel = next(ax for ax in figure.axes if "95%" in ax.get_title())
        assert_allclose(panel.lines[-1].get_ydata(), 100 * scores.coverage_by_fifth, atol=1.1)  # but for twins


@pytest.mark.parametrize("options", [{"time_scale": "auto"}, {"transform": "log"}, {"wind": True}], ids=str)
def test_other_fits_have_it_too(options):
    obs = world(4, freq="h")[0]
    if "wind" in options:
        wind = obs.assign(u=obs.tas.assign_attrs(units="m/s"), v=obs.tas[::-1].variable)
        wind.v.attrs["units"] = "m/s"
        errors = geosph.fit_wind(wind, u="u", v="v").at(**NEW, uncertainty="report").u_std
    elif "transform" in options:
        found = geosph.fit(obs.assign(tas=np.exp(obs.tas / 20)), "tas", **options).at(**NEW, uncertainty="report")
        errors = found.tas_std / found.tas
    else:
        errors = geosph.fit(obs, "tas", **options).at(**NEW, uncertainty="report").tas_std
    errors = errors.values
    assert errors[:, NEW["lon"] > 13].mean() > 2 * errors[:, NEW["lon"] < 7].mean()


def test_the_error_of_a_report_is_refused_where_there_is_no_report(uneven):
    fitted = uneven[1]
    with pytest.raises(GeosphError, match="this field is derived"):
        fitted.resample(time="YS").mean().at(**FEW, uncertainty="report")
    with pytest.raises(GeosphError, match="An area mean is no report"):
        fitted.area_mean(uncertainty="report")
    with pytest.raises(GeosphError, match="True, False or 'report'"):
        fitted.at(**FEW, uncertainty="reports")


def test_the_command_line_gives_the_error_of_a_report(uneven, tmp_path):
    fitted = uneven[1].isel(time=[0])
    fitted.save(tmp_path / "fit.nc")
    words = [
        "grid",
        tmp_path / "fit.nc",
        "--resolution",
        "2",
        "--region",
        "auto",
        "--report-uncertainty",
        "-o",
        tmp_path / "grid.nc",
    ]
    assert CliRunner().invoke(main, list(map(str, words))).exit_code == 0
    written = xr.load_dataset(tmp_path / "grid.nc").tas_std
    assert_allclose(written, fitted.to_grid(2, region="auto", uncertainty="report").tas_std, rtol=1e-6)
    assert "new report" in written.long_name


def test_a_small_network_does_not_claim_to_know_its_stations():
    """Of 30 stations in one slice, whose likelihood often peaks at no noise at all."""
    rng = np.random.default_rng(0)
    covered = []
    for seed in range(20):
        places = region(30, seed, box=(6, 10, 46, 49))
        truth = np.linalg.cholesky(Prior(0, kappa=120, nu=2.5).in_space(places, places)) @ rng.normal(size=30)
        fitted = geosph.fit(dated(*places, (truth + rng.normal(0, 0.25, 30))[None]), "tas")
        found = fitted.at(lat=places[0], lon=places[1], uncertainty=True)
        covered.append(float((abs(found.tas - truth) < 1.96 * found.tas_std).mean()))
    # Three or four settings and one variance are taken from 29 degrees of freedom.
    assert fitted.smoothing.optimism in (round(33 / 25, 2), round(34 / 24, 2))
    assert 0.9 < np.mean(covered) < 0.99
    assert np.quantile(covered, 0.1) > 0.75
