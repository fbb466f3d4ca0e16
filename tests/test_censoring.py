import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from geosph.censoring import CensoredLink

LINKS = {
    "rain": CensoredLink(bounds=(0, np.inf), power=1.5, lower=0.14),
    "detection limit": CensoredLink(bounds=(2, np.inf), lower=0.01),
    "cloud": CensoredLink(bounds=(0, 8), lower=0.5, upper=7.5),
    "ceiling": CensoredLink(bounds=(-np.inf, 3), upper=2.9),
}
QUANTILES = norm.ppf((np.arange(400_000) + 0.5) / 400_000)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize(("latent", "deviation"), [(-2.0, 2.0), (0.3, 0.2), (3.0, 4.0), (6.0, 0.5)])
def test_moments_and_chances_are_those_of_the_reports(link, latent, deviation):
    reports = link.median(latent + deviation * QUANTILES)
    given = np.array([latent]), np.array([deviation**2])
    assert_allclose(link.mean(*given) - link.origin, reports.mean() - link.origin, rtol=0.015, atol=1e-3)
    assert_allclose(link.deviation(*given, 1.0), reports.std(), rtol=0.01, atol=1e-3)
    for threshold in (-1, 0, 0.01, 2, 2.5, 7.9, 8):
        assert_allclose(link.chance_above(threshold, *given), (reports > threshold).mean(), atol=1e-4)


def test_what_is_expected_is_the_mean_of_its_latent_value():
    link = CensoredLink(bounds=(0, np.inf), power=1.5, lower=0)
    expected, deviation = np.meshgrid([1e-3, 0.1, 3, 200], [0, 0.01, 1, 5])
    assert_allclose(link.mean(link.latent_for(expected, deviation), deviation**2), expected, rtol=0.01)


def test_no_value_gives_no_value():
    link, nothing = LINKS["rain"], np.array([np.nan])
    assert np.isnan([link.mean(nothing, np.ones(1)), link.mean(np.ones(1), nothing), link.median(nothing)]).all()


def test_the_factor_that_keeps_a_total_is_in_the_spread_and_the_chances_too():
    link, factor = LINKS["rain"], np.array([1.3])
    reports = link.median(3 + 2 * QUANTILES, factor)
    given = np.array([3.0]), np.array([4.0]), factor
    assert_allclose(link.deviation(*given), reports.std(), rtol=0.01)
    assert_allclose(link.chance_above(10, *given), (reports > 10).mean(), atol=1e-4)
