import numpy as np
import pytest
from support import SMOOTHING, plain_network, scattered

from geosph.core.covariance.kinds import kernel_for
from geosph.core.systems.kriging import KrigingSystem
from geosph.core.systems.precision import Precision


@pytest.mark.parametrize(("count", "tolerance"), [(200, 1e-8), (500, 0.03)])
def test_a_precision_without_some_stations_is_that_of_the_others(count, tolerance):
    kernel, noise, aside = kernel_for(SMOOTHING, 60), np.full(count, 0.01), np.arange(3, count, 20)
    features, kept = kernel.station_features(plain_network(*scattered(count))), np.delete(np.arange(count), aside)
    expected = np.zeros((count, count))
    expected[np.ix_(kept, kept)] = KrigingSystem(
        kernel.among(features[kept], noise[kept]), features.drift[kept]
    ).precision
    precision, allowed = Precision(kernel, features, noise).without(aside), tolerance * expected.max()
    np.testing.assert_allclose(precision.rows(np.arange(count)), expected, atol=allowed)
    np.testing.assert_allclose(precision.diagonal, expected.diagonal(), atol=allowed)
    np.testing.assert_allclose(precision.times(np.eye(count)[7]), expected[7], atol=allowed)
