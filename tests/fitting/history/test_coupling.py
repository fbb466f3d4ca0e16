"""The sum of the slices' precisions, which guides the steps of the normals."""

import numpy as np
from support import SMOOTHING, plain_network, scattered

from geosph.core.covariance.kernel import Kernel
from geosph.core.systems.precision import Precision
from geosph.fitting.history import sums


def test_a_share_of_each_stations_rows_gives_the_whole_sum_within_a_tenth(monkeypatch):
    monkeypatch.setattr(sums, "_DENSE_STATIONS", 0)
    kernel = Kernel(SMOOTHING, 30)
    precision = Precision(kernel, kernel.station_features(plain_network(*scattered(450))), np.full(450, 0.05))
    stations = np.arange(450) + 5
    coupling = sums._Coupling(np.resize([1, 0.1], 455))
    for month in range(0, 3600, 12):  # one season alone must not fall in step with the choice
        coupling.add(precision, stations, np.array([month]))
    root = precision.inverse.root().toarray()
    expected = 300 * root.T @ root
    found = coupling.total().toarray()
    assert not found[:5].any()
    assert np.abs(found[5:, 5:] - expected).max() < 0.1 * expected.max()
    assert abs(np.trace(found) / np.trace(expected) - 1) < 0.01
