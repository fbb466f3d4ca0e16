import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import covered, dated, region, rms, weather

import geosph

LAT, LON = region(130, box=(6, 14, 45, 48))
HEIGHT = np.random.default_rng(0).uniform(200, 2600, 130)
WITHHELD = {"lat": LAT[90:], "lon": LON[90:], "covariates": {"elevation": HEIGHT[90:]}}


def inversions(slices):
    """Cold air lies in the valleys, up to a height that changes from day to day."""
    top = np.random.default_rng(1).uniform(700, 1800, (slices, 1))
    return 10 - HEIGHT / 150 - 8 / (1 + np.exp((HEIGHT - top) / 120)) + weather(slices, 0.05)(LAT, LON)


def fit(truth, **options):
    reports = truth[:, :90] + np.random.default_rng(2).normal(0, 0.2, (len(truth), 90))
    obs = dated(LAT[:90], LON[:90], reports, "D", elevation=HEIGHT[:90])
    return geosph.fit(obs, "tas", covariates=["elevation"], **options).compute()


@pytest.mark.parametrize("history", [False, True])
def test_an_inversion_shows_and_its_summits_are_kept(history):
    truth = inversions(20)
    fitted = fit(truth, history=history)
    found = fitted.at(**WITHHELD, uncertainty=True)
    with_a_lapse_rate = fit(truth, degree=180).at(**WITHHELD)
    assert rms(found.tas - truth[:, 90:]) < 0.6 * rms(with_a_lapse_rate.tas - truth[:, 90:])
    assert 0.88 < covered(found, truth[:, 90:]) < 0.995
    assert fitted.stations.rejected.sum() <= 2


def test_height_is_dropped_where_it_gains_nothing():
    assert fit(10 - HEIGHT / 150 + weather(8, 0.03)(LAT, LON)).smoothing.height is None


def test_the_values_are_those_of_kriging_with_a_stretched_height():
    smoothing = geosph.Smoothing(
        penalty=0.02, kappa=30, nu=1.5, zonal=0, closed_form=True, height=(0, 150.0), degree=90
    )
    fitted = fit(inversions(1), smoothing=smoothing, outliers="keep")
    lat, lon = np.radians(LAT), np.radians(LON)
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    points *= np.exp(-150 * HEIGHT / 6371e3)[:, None]
    kernel = np.exp(-30 * np.linalg.norm(points[:, None] - points[:90], axis=-1))
    trend = np.c_[np.ones(130), HEIGHT]
    system = np.block([[kernel[:90] + 0.02 * np.eye(90), trend[:90]], [trend[:90].T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.r_[fitted.stations.observed[0], 0, 0])
    assert_allclose(fitted.at(**WITHHELD).tas[0], np.c_[kernel, trend][90:] @ weights, atol=1e-3)


def test_height_goes_with_exact_stations_members_harmonics_and_a_file(tmp_path):
    fitted = fit(inversions(2), exact=["s3"])
    assert fitted.smoothing.height
    there = {"lat": LAT[3], "lon": LON[3], "covariates": {"elevation": HEIGHT[3]}}
    members = fitted.sample(80, seed=0)
    assert abs(members.at(**there).tas - fitted.stations.observed[:, 3]).max() < 1e-6
    spread = rms(members.at(**WITHHELD).tas.std("member"))
    assert_allclose(spread, rms(fitted.at(**WITHHELD, uncertainty=True).tas_std), rtol=0.15)
    fitted.save(tmp_path / "fit.nc")
    assert_allclose(geosph.load_reconstruction(tmp_path / "fit.nc").at(**WITHHELD).tas, fitted.at(**WITHHELD).tas)
    level = fitted.fix_covariates(elevation=500)
    with pytest.warns(geosph.GeosphWarning, match="projection"):
        assert_allclose(level.coefficients[:, 0] / np.sqrt(4 * np.pi), level.global_mean(), atol=0.02)
