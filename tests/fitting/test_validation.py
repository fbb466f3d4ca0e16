"""Scores against fits that really lack the withheld stations."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support import SMOOTHING, dataset, region, scattered, wavy, weather

import geosph
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.sites import ScalarSites, VectorSites
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.variance import FieldVariance
from geosph.core.solvers.withholding import leave_one_out


@pytest.mark.parametrize("smoothing", [0, SMOOTHING], ids=["unsmoothed", "smoothed"])
@pytest.mark.parametrize("wind", [False, True], ids=["scalar", "wind"])
def test_leaving_one_out_is_refitting_without_it(wind, smoothing):
    rng = np.random.default_rng(0)
    sites = (VectorSites if wind else ScalarSites).at(*scattered(30))
    network = Network(sites, rng.uniform(0.3, 3, 30)[sites.stations], np.empty((len(sites), 0)))
    method = (
        Method(8, smoothing.for_wind() if wind else smoothing, wind=wind) if smoothing else Method(2, None, wind=wind)
    )
    method = method.for_stations(len(sites))
    values = rng.normal(size=len(sites))
    error, variance = leave_one_out(method, network, values, np.zeros(len(sites), bool))
    for station in range(0, 30, 7):
        out = sites.stations == station
        refitted = solve_slices(method.solver(network), np.where(out, np.nan, values)[None]).fitted[0]
        np.testing.assert_allclose(error[out], (refitted - values)[out], atol=1e-6)
        there = FieldVariance(method, Places(sites.lat[[station]], sites.lon[[station]]), np.empty((1, 0)))
        of_field = there(network[~out], np.zeros((~out).sum(), bool))
        np.testing.assert_allclose(variance[out], of_field + 1 / network.weights[out], rtol=1e-6)


@pytest.mark.parametrize("time_scale", [None, "auto"])
def test_a_fold_is_what_fit_makes_of_the_other_stations(time_scale):
    """Two areas far apart are two folds. A gross error, a covariate, a background and weights all take part."""
    rng = np.random.default_rng(0)
    lat, lon = np.hstack([region(25, box=(8, 12, 46, 48)), region(25, 1, box=(108, 112, 46, 48))])
    height = rng.uniform(0, 1, 50)
    values = 10 + weather(5, 0.05)(lat, lon) + 2 * height + rng.normal(0, 0.2, (5, 50))
    values[2, 3] = 40
    obs = dataset(lat, lon, values).assign(height=("station", height), weight=("station", rng.uniform(0.5, 2, 50)))
    background = xr.DataArray(np.full((3, 4), 9.0), {"lat": [-80, 0, 80], "lon": [0, 90, 180, 270]})
    options = {"covariates": ["height"], "weights": "weight", "background": background, "time_scale": time_scale}
    options["smoothing"] = geosph.fit(obs, "tas", **options).smoothing
    scores = geosph.cross_validate(obs, "tas", method="blocks", folds=2, block_km=5000, **options)

    refitted = geosph.fit(obs.assign(tas=obs.tas.where(lon < 50)), "tas", **options).compute()
    found = refitted.at(lat=lat[25:], lon=lon[25:], covariates={"height": height[25:]}, uncertainty=True)
    errors = found.tas.values - values[:, 25:]
    # With a time scale, the slices of a whole fit share their solves, and so their variance, in groups.
    np.testing.assert_allclose(scores.error[:, 25:], errors, atol=0.05 if time_scale else 1e-8)
    assert np.isnan(scores.error[2, 3])
    if time_scale is None:
        noise = refitted.diagnostics.noise_std.values[:, None] / np.sqrt(obs.weight.values[25:])
        np.testing.assert_array_equal(scores.inside[:, 25:], abs(errors) <= 1.96 * np.hypot(found.tas_std, noise))


@pytest.mark.parametrize("options", [{"method": "folds"}, {"method": "platforms", "time_scale": "auto"}], ids=str)
def test_a_copy_does_not_give_its_original_away(options):
    lat, lon = region(40)
    obs = dataset(lat, lon, weather(6, 0.1)(lat, lon) + np.random.default_rng(0).normal(0, 0.3, (6, 40)))
    twice = xr.concat([obs, obs.assign_coords(station=[f"copy {i}" for i in range(40)])], "station")
    once, with_copies = (geosph.cross_validate(reports, "tas", **options) for reports in (obs, twice))
    assert with_copies["count"] == once["count"]
    assert with_copies.rmse == pytest.approx(once.rmse.item(), rel=0.02)


def test_blocks_withhold_whole_clusters_and_folds_do_not():
    """Each of 40 clusters has an offset, which only its own stations can tell."""
    rng = np.random.default_rng(0)
    lat, lon = np.repeat(region(40, box=(-60, 60, -40, 40)), 8, axis=1) + rng.normal(0, 0.2, (2, 320))
    obs = dataset(lat, lon, np.repeat(rng.normal(0, 1, 40), 8) + rng.normal(0, 0.1, 320))
    smoothing = geosph.Smoothing(penalty=0.01, kappa=30, closed_form=True, degree=30)
    folds, blocks, tiny_blocks = (
        geosph.cross_validate(obs, "tas", smoothing=smoothing, outliers="keep", **options).error[0].values
        for options in ({"method": "folds"}, {"method": "blocks"}, {"method": "blocks", "block_km": 30})
    )
    assert folds.std() < 0.3
    assert blocks.std() > 0.7
    assert tiny_blocks.std() < 0.4


def test_scores_count_a_weight():
    lat, lon = scattered(600)
    noise = np.where(np.arange(600) % 2, 0.2, 1.0)
    obs = dataset(lat, lon, wavy(lat, lon) + noise * np.random.default_rng(1).normal(size=(3, 600)))
    inside = geosph.cross_validate(obs, "tas", weights=noise**-2, smoothing=replace(SMOOTHING, penalty=0.05)).inside
    assert 0.91 < inside[:, ::2].mean() < 0.99
    assert 0.91 < inside[:, 1::2].mean() < 0.995
