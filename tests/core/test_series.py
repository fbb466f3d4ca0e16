"""The arithmetic behind normals, persistence and breaks."""

import numpy as np
import pytest

from geosph.core.breaks.neighbours import can_be_tested
from geosph.core.normals import persistence_weights
from geosph.core.persistence import Timeline
from geosph.core.spacetime.window import NearbyReports, Surroundings
from geosph.core.sphere import unit_vectors


@pytest.mark.parametrize("rho", [0.3, 0.6])
def test_a_gap_in_a_markov_series_is_filled_from_its_two_neighbours(rho):
    weights = persistence_weights(rho ** np.arange(1, 9))
    np.testing.assert_allclose(weights, np.r_[rho / (1 + rho**2), np.zeros(7)], atol=0.01)


def test_smooth_errors_last_for_a_third_of_the_series_at_most():
    assert Timeline(np.arange(360), np.ones((360, 1))).widths == [81, 27, 9, 3, 1]


def test_a_station_is_tested_only_beside_others_that_vary_with_it_or_lie_near():
    rng = np.random.default_rng(0)
    points = unit_vectors(np.zeros(7), np.array([0, 10, 20, 90, 150, 150.5, 151]))
    changes = rng.normal(size=(200, 7))
    changes[:, :3] += 2 * rng.normal(size=(200, 1))
    assert can_be_tested(points, changes).tolist() == [True, True, True, False, True, True, True]


@pytest.mark.parametrize("degrees", [10, 0.01])
def test_a_patch_takes_its_own_past_before_a_far_station_at_any_scale(degrees):
    lon = degrees * np.r_[0, 0.1, 0.2, 0.3, 2, 3, 4, 5]
    points, site = unit_vectors(0 * lon, lon), np.r_[0:8, 0:8]
    lag = np.repeat([0.0, 0.5], 8)
    reports = NearbyReports(site, site, (lag > 0) * 1, lag, lag, lag == 0, np.zeros((1, 16)), np.zeros(16))
    assert Surroundings(points, reports, 1.0).of(points[:4], 8).tolist() == [0, 1, 2, 3, 8, 9, 10, 11]
    assert Surroundings(points, reports, 0.001).of(points[:4], 8).tolist() == list(range(8))
