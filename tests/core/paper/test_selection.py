import numpy as np
import pytest
from scipy.linalg import qr, svdvals
from support import scattered, scipy_basis, xyz

from geosph import GeosphError, core
from geosph.core.harmonics.basis import degrees_and_orders
from geosph.core.paper.antipodal import grow_pairs, prune_pairs


@pytest.mark.parametrize("nodes", [scattered(40, 0), scattered(60, 1), core.xu_nodes(6)])
def test_algorithm_1_makes_the_literal_choice_at_every_step(nodes):
    matrix, odd = scipy_basis(*nodes, 5), degrees_and_orders(5)[0] % 2 == 1
    blocks = [matrix[:, ~odd], matrix[:, odd]]

    def score(rows):
        return min(svdvals(block[rows])[-1] for block in blocks)

    chosen = grow_pairs(blocks)
    assert len(chosen) == 15
    for step in range(15):
        best = max(score([*chosen[:step], j]) for j in range(len(matrix)) if j not in chosen[:step])
        assert score(chosen[: step + 1]) == pytest.approx(best, rel=1e-7)
    while len(chosen) > 8:
        best = max(score([j for j in chosen if j != out]) for out in chosen)
        chosen = prune_pairs(blocks, chosen, len(chosen) - 1)
        assert score(chosen) == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    ("count", "degree", "expected"), [(50, 5, 16), (50, 6, 36), (50, 1, 0), (50, 0, 0), (1, 4, 0), (5, 6, 4)]
)
def test_algorithm_1_size(count, degree, expected):
    lat, lon = scattered(count)
    nodes = core.antipodal_completion(lat=lat, lon=lon)._asdict()
    chosen = core.antipodal_points(**nodes, degree=degree)
    assert len(chosen) == expected
    assert set(core.antipodal_partners(**nodes)[chosen]) == set(chosen)


def test_algorithm_1_needs_pairs():
    with pytest.raises(GeosphError, match="not antipodal: 1 of 3"):
        core.antipodal_points(lat=[90, -90, 0], lon=[0, 50, 0], degree=3)


def test_completion_adds_only_missing_antipodes():
    nodes = core.antipodal_completion(lat=[90, -90, 10], lon=[0, 50, 170])
    assert (list(nodes.lat), list(nodes.lon)) == ([90, -90, 10, -10], [0, 50, 170, -10])


def test_fekete_points_beat_random_ones_and_keep_those_insisted_on():
    lat, lon = scattered(600)
    chosen, matrix = core.fekete_points(lat=lat, lon=lon, degree=5, include=[3, 4]), scipy_basis(lat, lon, 5)
    assert len(set(chosen)) == 36
    assert {3, 4} <= set(chosen)
    assert np.linalg.cond(matrix[chosen]) < 15 < np.linalg.cond(matrix[:36])


def test_fekete_points_ignore_clusters():
    lat, lon = np.c_[scattered(60), np.array(scattered(1000, 1)) / 30]
    assert (core.fekete_points(lat=lat, lon=lon, degree=4) >= 60).sum() <= 2  # of 25, at the cluster's two ends
    with pytest.raises(GeosphError, match="covers too little"):
        core.fekete_points(lat=lat[60:], lon=lon[60:], degree=12)


def test_design_strength_of_the_icosahedron():
    ring = np.degrees(np.arctan(0.5))
    assert core.design_strength(lat=[90, -90, *[ring, -ring] * 5], lon=[0, 0, *range(0, 360, 36)]) == 5
    assert core.design_strength(lat=[10, 20], lon=[0, 0]) == 0


def test_algorithm_2_finds_the_degree_that_suffices():
    best, errors = core.validate_degree([lambda x, y, z: x * y * z**2], [core.xu_nodes(8)], [2, 3, 4, 15], probes=500)
    assert best == 4
    assert errors[4] < 1e-13 < 0.01 < errors[3] < errors[15] == np.inf


def test_table_1():
    nodes, probes = core.xu_nodes(50)._asdict(), core.fibonacci_nodes(5000)._asdict()

    def third_function(lat, lon):
        x, y, z = xyz(lat, lon)
        return 1 / (3 + x**2 + 2 * y**2 + 4 * z**2)

    operator = core.Operator(**nodes, degree=25, exact=core.fekete_points(**nodes, degree=16))
    error = np.abs(core.evaluate(operator(third_function(**nodes)), **probes) - third_function(**probes)).max()
    assert error == pytest.approx(6.44e-12, rel=0.5)


@pytest.mark.parametrize(
    "nodes",
    [scattered(300), core.fibonacci_nodes(300), core.xu_nodes(8), np.reshape(np.mgrid[-80:81:20, 0:360:20], (2, -1))],
    ids=["scattered", "Fibonacci", "Xu", "grid"],
)
def test_fekete_points_depend_neither_on_rounding_nor_on_the_order(nodes):
    rng = np.random.default_rng(0)
    lat, lon = np.array(nodes, float)
    chosen = core.fekete_points(lat=lat, lon=lon, degree=4)
    for _ in range(3):
        order = rng.permutation(len(lat))
        north, east = np.array([lat, lon])[:, order] + 1e-13 * rng.normal(size=(2, len(lat)))
        again = core.fekete_points(lat=north.clip(-90, 90), lon=(east + 180) % 360 - 180, degree=4)
        assert sorted(order[again]) == list(chosen)


@pytest.mark.parametrize(("size", "degree"), [(1, 9), (0.15, 5)], ids=["globe", "region"])
def test_fekete_points_are_those_of_pivoted_qr_after_the_northernmost(size, degree):
    lat, lon = size * np.array(scattered(400))
    matrix = scipy_basis(lat, lon, degree).T
    matrix[:, lat.argmax()] *= 2
    pivots = qr(matrix, mode="r", pivoting=True)[1][: len(matrix)]
    assert list(core.fekete_points(lat=lat, lon=lon, degree=degree)) == sorted(pivots)
