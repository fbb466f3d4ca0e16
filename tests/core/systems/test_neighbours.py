import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import scattered

from geosph.core.sphere import unit_vectors
from geosph.core.systems.neighbours import Neighbourhood, coarse_to_fine, earlier_neighbours


@pytest.fixture(params=[(1, 1), (11, 1), (900, 1), (300, 1e-5)], ids=str)
def points(request):
    """A tenth of them stand twice."""
    count, size = request.param
    lat, lon = scattered(count)
    lat[1::10], lon[1::10] = lat[:-1:10], lon[:-1:10]
    return unit_vectors(size * lat, size * lon)


def test_earlier_neighbours_are_the_nearest_of_those_before(points):
    rank, wanted = np.argsort(coarse_to_fine(points)), np.arange(len(points))[::-2]
    apart = np.where(rank[:, None] > rank, cdist(points, points), np.inf)[wanted]
    apart = np.pad(apart, ((0, 0), (0, 23)), constant_values=np.inf)
    found = earlier_neighbours(points, wanted, 23)
    np.testing.assert_allclose(np.take_along_axis(apart, found, axis=1), np.sort(apart)[:, :23], rtol=1e-9)
    np.testing.assert_array_equal((found >= 0).sum(axis=1), np.minimum(rank[wanted], 23))


def test_a_neighbourhood_holds_the_nearest_of_all(points):
    wanted = np.random.default_rng(0).integers(len(points), size=20)
    apart, found = cdist(points[wanted], points), Neighbourhood(points).nearest(wanted, 48)
    np.testing.assert_allclose(np.take_along_axis(apart, found, axis=1), np.sort(apart)[:, :48], rtol=1e-9)
