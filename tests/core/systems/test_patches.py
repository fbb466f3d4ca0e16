import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import scattered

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
