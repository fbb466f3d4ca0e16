import numpy as np
import pytest
from support import SMOOTHING, plain_network, random_field, scattered, scipy_basis

from geosph.core import Smoothing, tune_smoothing
from geosph.core.covariance.kinds import kernel_for
from geosph.core.covariance.matrix import KernelMatrix
from geosph.core.covariance.pairs import covariances


@pytest.mark.parametrize("scalar", ["vorticity", "divergence", "streamfunction"])
def test_a_table_of_a_winds_scalar_is_smooth_between_its_knots(scalar):
    """Its slopes are derived by hand, and a wrong one would show as a ripple."""
    kernel = kernel_for(Smoothing(penalty=0.01, kappa=3, nu=3.5, closed_form=True).for_wind(), 30)
    table, chords = kernel.scalar_table(scalar), np.linspace(0.3, 0.9, 4000)
    values = covariances(table, np.zeros((1, 3)), np.outer(chords, [1, 0, 0]))[0]
    smooth = np.polynomial.Chebyshev.fit(chords, values, 20)(chords)
    assert np.abs(values - smooth).max() < 1e-7 * np.abs(values).max()


@pytest.mark.parametrize("count", [1, 8, 13])
def test_pairs_equal_the_sum_over_harmonics(count):
    (lat, lon), kernel = scattered(30), kernel_for(SMOOTHING, 20)
    features, harmonics = kernel.station_features(plain_network(lat, lon)), scipy_basis(lat, lon, 20)
    expected = harmonics * kernel.spectrum @ harmonics[:count].T
    np.testing.assert_allclose(kernel.between(features, features[:count]), expected, atol=1e-9)


def test_a_matrix_in_strips_gives_the_product_of_the_whole():
    kernel, rows = kernel_for(SMOOTHING, 20), np.random.default_rng(0).normal(size=(3, 600))
    features = kernel.station_features(plain_network(*scattered(600)))
    expected = rows @ kernel.between(features, features)
    np.testing.assert_allclose(KernelMatrix(kernel, features).times(rows), expected, atol=1e-11)


@pytest.mark.parametrize(("size", "lowest", "highest"), [(0, 0, 2), (100, 10, 40)])
def test_the_tuning_finds_how_strong_the_zonal_profile_is(size, lowest, highest):
    lat, lon = scattered(300)
    profile = size * np.cos(np.radians(lat)) ** 2
    values = [random_field(seed)(lat, lon) / 3 + (-1) ** seed * profile for seed in range(6)]
    noise = np.random.default_rng(1).normal(0, 0.3, (6, 300))
    assert lowest < tune_smoothing(values + noise, lat=lat, lon=lon, degree=30).zonal < highest
