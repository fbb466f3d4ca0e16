"""Scores against fits that really lack the withheld stations."""

from dataclasses import replace

import numpy as np
import pytest
from support import SMOOTHING, dataset, region, scattered, wavy

import geosph
from geosph.core.network import Network
from geosph.core.solvers.method import Method
from geosph.core.solvers.withholding import leave_one_out, withhold_folds


@pytest.mark.parametrize("smoothing", [None, SMOOTHING], ids=["unsmoothed", "smoothed"])
@pytest.mark.parametrize("wind", [False, True], ids=["scalar", "wind"])
def test_leaving_one_out_is_refitting_without_it(wind, smoothing):
    rng, components = np.random.default_rng(0), 1 + wind
    lat, lon, weights = np.tile([*scattered(30), rng.uniform(0.3, 3, 30)], components)
    network = Network(lat, lon, weights, np.empty((len(lat), 0)), north=np.arange(60) >= 30 if wind else None)
    method = Method(8 if smoothing else 2, smoothing and (smoothing.for_wind() if wind else smoothing), wind=wind)
    method, station = method.for_stations(len(lat)), np.arange(len(lat)) % 30
    values, exact = rng.normal(size=len(lat)), np.zeros(len(lat), bool)
    error, variance = leave_one_out(method, network, values, exact)
    refitted, its_variance = withhold_folds(method, network, values, exact, station)
    np.testing.assert_allclose(error, refitted, atol=1e-6)
    np.testing.assert_allclose(variance, its_variance, rtol=1e-6)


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
