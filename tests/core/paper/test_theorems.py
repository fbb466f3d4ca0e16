"""The paper's theorems, on random and on structured nodes."""

import numpy as np
import pytest
from scipy.linalg import null_space, svdvals
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from support import dgglse, scattered, scipy_basis, xyz

from geosph import GeosphError, core
from geosph.core.harmonics.basis import degrees_and_orders
from geosph.core.systems import columns

M, R = 3, 6
ODD = degrees_and_orders(R)[0] % 2 == 1
PROBES = core.fibonacci_nodes(4000)


def function(lat, lon):
    x, y, z = xyz(lat, lon)
    return np.exp(x * z + y / 2) + np.sin(3 * x)


def from_xyz(points):
    return np.degrees(np.arcsin(np.clip(points[:, 2], -1, 1))), np.degrees(np.arctan2(points[:, 1], points[:, 0]))


@pytest.fixture(params=["random 0", "random 1", "xu", "fibonacci"])
def nodes(request):
    structured = {"xu": core.xu_nodes(12), "fibonacci": core.fibonacci_nodes(169)}
    lat, lon = structured.get(request.param) or scattered(169, int(request.param[-1]))
    return {"lat": lat, "lon": lon}


@pytest.fixture
def exact(nodes):
    return core.fekete_points(**nodes, degree=M)


@pytest.fixture
def pairs(nodes):
    return core.antipodal_completion(**nodes)._asdict()


@pytest.fixture(scope="module")
def design():
    """A 6-design of 40 points, by driving the sums of the harmonics to zero."""

    def sums(angles):
        lat, lon = from_xyz(np.transpose(xyz(*angles.reshape(2, -1))))
        return core.basis(lat=lat, lon=lon, degree=6).sum(axis=0)[1:]

    angles = least_squares(sums, np.ravel(core.fibonacci_nodes(40)), xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    return dict(zip(("lat", "lon"), from_xyz(np.transpose(xyz(*angles.reshape(2, -1)))), strict=True))


def test_kkt_is_nonsingular_with_the_stated_inertia(nodes, exact):
    kkt, values = core.KKT(**nodes, degree=R, exact=exact), function(**nodes)
    assert kkt.inertia() == (49, 16, 0)
    assert kkt.condition() == pytest.approx(np.linalg.cond(kkt.matrix()))
    solution = np.linalg.solve(kkt.matrix(), np.r_[values @ scipy_basis(**nodes, degree=R), values[exact]])
    np.testing.assert_allclose(
        np.r_[core.Operator(**nodes, degree=R, exact=exact)(values), kkt.multipliers(values)], solution, atol=1e-10
    )


def test_residual_is_orthogonal_to_what_vanishes_on_the_exact_set(nodes, exact):
    matrix, values = scipy_basis(**nodes, degree=R), function(**nodes)
    residual = matrix @ core.Operator(**nodes, degree=R, exact=exact)(values) - values
    assert np.abs(residual[exact]).max() < 1e-13 < 1e-4 < np.abs(residual).max()
    assert np.abs(residual @ matrix @ null_space(matrix[exact])).max() < 1e-12


def test_polynomials_are_reproduced(nodes, exact):
    coefficients = np.random.default_rng(0).normal(size=49)
    np.testing.assert_allclose(
        core.Operator(**nodes, degree=R, exact=exact)(scipy_basis(**nodes, degree=R) @ coefficients),
        coefficients,
        atol=1e-12,
    )


def test_pythagorean_identity_and_quasi_optimality(nodes, exact):
    values, low = function(**nodes), scipy_basis(**nodes, degree=M)
    coefficients = core.Operator(**nodes, degree=R, exact=exact)(values)
    fit, interpolant = core.evaluate(coefficients, **nodes), low @ np.linalg.solve(low[exact], values[exact])
    assert np.sum((values - fit) ** 2) + np.sum((fit - interpolant) ** 2) == pytest.approx(
        np.sum((values - interpolant) ** 2)
    )

    truth, dense = function(*PROBES), scipy_basis(*PROBES, M)
    error = np.sqrt(4 * np.pi * np.mean((core.evaluate(coefficients, **PROBES._asdict()) - truth) ** 2))
    # The RMS error of the best fit is below the best uniform error, so this asks more than the theorem does.
    best = np.sqrt(np.mean((dense @ np.linalg.lstsq(dense, truth)[0] - truth) ** 2))
    assert error <= core.analyse(**nodes, degree=R, exact=exact).quasi_optimality * best


def test_norming_constant_is_the_smallest_mean_square(nodes):
    matrix = scipy_basis(**nodes, degree=R)
    assert core.norming_constant(**nodes, degree=R) == pytest.approx(np.linalg.eigvalsh(matrix.T @ matrix / 169)[0])


def test_lebesgue_constant_of_the_tetrahedron():
    lat = np.r_[90, [-np.degrees(np.arcsin(1 / 3))] * 3]
    assert core.lebesgue_constant(lat=lat, lon=[0, 0, 120, 240]) == pytest.approx(2, rel=1e-3)
    assert core.lebesgue_constant(lat=[0, 0, 0, 0], lon=[0, 90, 180, 270]) == np.inf


def test_the_equator_carries_no_degree():
    equator = {"lat": np.zeros(100), "lon": np.arange(100) * 3.6}
    report = core.analyse(**equator, degree=1)
    assert (report.norming, report.rank, report.solvable) == (0, 3, False)
    assert "cannot carry degree 1" in str(report)
    with pytest.raises(GeosphError, match="rank-deficient"):
        core.Operator(**equator, degree=1)


def test_even_and_odd_parts_decouple(pairs):
    exact, matrix, values = (
        core.antipodal_points(**pairs, degree=R),
        scipy_basis(**pairs, degree=R),
        function(**pairs),
    )
    assert np.abs(matrix[:, ODD].T @ matrix[:, ~ODD]).max() < 1e-12
    operator, mask = core.Operator(**pairs, degree=R, exact=exact), np.isin(np.arange(338), exact)
    assert operator.structure == "antipodal"
    rows = np.array([values, values, values])
    rows[1, [5, 174]] = rows[2, 5] = np.nan  # a gap that keeps the symmetry, and one that breaks it
    np.testing.assert_allclose(operator(rows), [dgglse(matrix, row, mask) for row in rows], atol=1e-11)


def test_singular_values_split_by_parity(pairs):
    split = np.concatenate(core.parity_singular_values(**pairs, degree=R))
    np.testing.assert_allclose(np.sort(split)[::-1], svdvals(scipy_basis(**pairs, degree=R)))


def test_pair_rank_is_the_sum_of_the_parity_ranks(pairs):
    for count in (5, 21, 25):
        chosen = np.random.default_rng(count).choice(169, count, replace=False)
        matrix = scipy_basis(**pairs, degree=R)
        ranks = [np.linalg.matrix_rank(matrix[chosen][:, part], tol=1e-9) for part in (ODD, ~ODD)]
        assert np.linalg.matrix_rank(matrix[np.r_[chosen, chosen + 169]], tol=1e-9) == sum(ranks)


def test_antipodal_equivariance(pairs):
    operator, values = core.Operator(**pairs, degree=R, exact=[0, 9, 169, 178]), function(**pairs)
    mirrored = values[core.antipodal_partners(**pairs)]
    np.testing.assert_allclose(operator(mirrored), np.where(ODD, -1, 1) * operator(values), atol=1e-12)
    assert np.abs(operator(values + mirrored)[ODD]).max() < 1e-12
    assert np.abs(operator(values - mirrored)[~ODD]).max() < 1e-12


@pytest.mark.parametrize("handedness", [1, -1])
def test_orthogonal_equivariance(nodes, handedness):
    """The nodes are the orbit of a set under a rotation, or a rotary reflection, of order 4."""
    turn = handedness * Rotation.from_rotvec(np.array([1, 2, 2]) / 3 * np.pi / 2).as_matrix()
    points = np.concatenate([np.transpose(xyz(**nodes)) @ np.linalg.matrix_power(turn, k).T for k in range(4)])
    lat, lon = from_xyz(points)
    operator = core.Operator(lat=lat, lon=lon, degree=R, exact=np.arange(676) % 169 == 30)
    back_lat, back_lon = from_xyz(np.transpose(xyz(*PROBES)) @ turn)
    turned = core.evaluate(operator(function(*from_xyz(points @ turn))), **PROBES._asdict())
    np.testing.assert_allclose(
        turned, core.evaluate(operator(function(lat, lon)), lat=back_lat, lon=back_lon), atol=1e-10
    )


def test_a_design_has_a_scalar_gram_matrix_and_is_not_factorised(design, monkeypatch):
    matrix, values = scipy_basis(**design, degree=3), function(**design)
    assert core.design_strength(**design) == 6
    np.testing.assert_allclose(matrix.T @ matrix, 40 / (4 * np.pi) * np.eye(16), atol=1e-11)
    assert core.norming_constant(**design, degree=3) == pytest.approx(1 / (4 * np.pi))
    assert core.Operator(**design, degree=4).structure == "general"
    monkeypatch.delattr(columns.Columns, "gram")
    operator = core.Operator(**design, degree=3, exact=[0, 7, 20])
    assert operator.structure == "design"
    np.testing.assert_allclose(operator(values), dgglse(matrix, values, np.isin(np.arange(40), [0, 7, 20])), atol=1e-13)


@pytest.mark.parametrize("count", [0, 4, 9, 16])
def test_closed_form_kkt_spectrum(design, count):
    kkt = core.KKT(**design, degree=3, exact=np.random.default_rng(count).choice(40, count, replace=False))
    assert kkt.is_design
    np.testing.assert_allclose(kkt.eigenvalues(), np.linalg.eigvalsh(kkt.matrix()), atol=1e-10)
    assert kkt.condition() == pytest.approx(np.linalg.cond(kkt.matrix()), rel=1e-5)
