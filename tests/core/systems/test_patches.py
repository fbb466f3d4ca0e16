import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import scattered

from geosph import Smoothing
from geosph.core.harmonics.places import Places
from geosph.core.network import Network
from geosph.core.nodes import fibonacci_nodes
from geosph.core.solvers import variance
from geosph.core.solvers.method import Method
from geosph.core.sphere import unit_vectors
from geosph.core.systems.patches import Patches, reach, split


@pytest.fixture(params=[90, 1, 0.01], ids=["globe", "county", "street"])
def points(request):
    """On a lattice, so that some share a coordinate and some coincide."""
    lat, lon = np.random.default_rng(0).integers(-20, 21, (2, 300)) * request.param / 20
    return unit_vectors(lat, 2 * lon)


def test_a_point_reaches_as_far_as_the_largest_cell_in_which_it_is_first(points):
    expected = np.full(len(points), 2.0**-17)
    for level in range(16, 0, -1):
        cells = np.floor((points + 1.01) * 2**level)
        expected[np.unique(cells, axis=0, return_index=True)[1]] = 2.0**-level
    np.testing.assert_array_equal(reach(points), expected)


def test_splitting_agrees_with_halving_one_group_at_a_time(points):
    def halve(group):
        if len(group) <= 20:
            return [group.tolist()]
        along = points[group, np.ptp(points[group], axis=0).argmax()]
        low, high = np.array_split(group[np.argsort(along, kind="stable")], 2)
        return halve(high) + halve(low)

    assert [group.tolist() for group in split(points, 20)] == halve(np.arange(len(points)))


@pytest.mark.parametrize("order", ["by rows", "shuffled"])
def test_each_place_goes_to_the_nearest_patch(order):
    patches = Patches(unit_vectors(*scattered(2000)), 30, 40)
    lat, lon = np.meshgrid(np.arange(-88.0, 90, 3), np.arange(-179.0, 180, 2), indexing="ij")
    places = unit_vectors(lat.ravel(), lon.ravel())[:-3]
    if order == "shuffled":
        places = np.random.default_rng(0).permutation(places)
    places[::101] = np.nan  # these must not mislead the places beside them
    owner = np.full(len(places), -1)
    for i, own in enumerate(patches.divide(places)):
        owner[own] = i
    known = np.isfinite(places[:, 0])
    np.testing.assert_array_equal(owner[known], cdist(places[known], patches._centres).argmin(axis=1))


def test_no_place_beside_a_dense_network_lacks_its_nearest_stations(monkeypatch):
    """A patch at the edge of a cluster has an area that reaches far out, among the stations of other patches."""
    clusters = [np.array(scattered(400, seed)) / 12 + [[40 - 25 * seed], [50 * seed]] for seed in range(3)]
    lat, lon = np.hstack([np.array(scattered(300, 9)), *clusters])
    method = Method(120, Smoothing(penalty=0.01, kappa=5, nu=2.0))
    places = Places(*fibonacci_nodes(6000))

    def errors():
        at_places = variance.FieldVariance(method, places, np.empty((6000, 0)))
        return np.sqrt(at_places(Network.at(lat, lon), np.zeros(len(lat), bool)))

    by_patches = errors()
    monkeypatch.setattr(variance, "_CORE", 10**6)
    ratios = by_patches / errors()
    assert 0.999 < ratios.min() < ratios.max() < 1.1
