import numpy as np
import pytest
from support import SMOOTHING, plain_network, random_field, scattered

from geosph.core.covariance.kinds import kernel_for
from geosph.core.screening import verdict
from geosph.core.screening.buddies import confirmed
from geosph.core.systems.precision import Precision


def judged(count, errors):
    """`errors` takes the stations' unit vectors to what is added, in units of the noise."""
    (lat, lon), kernel = scattered(count), kernel_for(SMOOTHING, 60)
    features = kernel.station_features(plain_network(lat, lon))
    added = errors(features.points)
    values = random_field(0)(lat, lon) + np.random.default_rng(1).normal(size=count) + added
    precision = Precision(kernel, features, np.full(count, 0.01))
    return verdict.judge(precision, features.points, values, None, 5.5), added != 0


def test_a_slice_in_tiles_gets_the_verdict_of_the_whole(monkeypatch):
    def every_hundredth(points):
        return 15.0 * (np.arange(len(points)) % 100 == 0)

    whole, planted = judged(2000, every_hundredth)
    monkeypatch.setattr(verdict, "_TILE", 700)
    tiled, _ = judged(2000, every_hundredth)
    np.testing.assert_array_equal(whole.gross, planted)
    np.testing.assert_array_equal(tiled.gross, planted)
    assert np.std(tiled.residuals.errors() - whole.residuals.errors()) < 0.05


def test_neighbours_that_share_an_error_are_found_together():
    found, planted = judged(3000, lambda points: 20.0 * (np.argsort(np.argsort(-points @ points[0])) < 7))
    np.testing.assert_array_equal(found.gross, planted)


@pytest.mark.parametrize(
    ("departures", "deviation", "is_weather"),
    [
        ([10, 6, 4], 1.0, True),
        ([10, 6, 0], 1.0, False),  # one witness
        ([10, -6, -4], 1.0, False),  # the other way
        ([10, 2, 2], 0.2, False),  # too little beside it
        ([10, 3, 3], 1.5, False),  # within their own noise
        ([10, 10.2, 9.9], 1.0, False),  # all alike
    ],
)
def test_what_confirms_a_report(departures, deviation, is_weather):
    residuals, points = np.r_[departures, np.zeros(6)], np.c_[np.arange(9.0), np.zeros((9, 2))]
    assert confirmed(np.array([0]), np.arange(9)[None], points, residuals, residuals / deviation)[0] == is_weather
