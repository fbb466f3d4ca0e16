import warnings

import numpy as np
import pytest
from support import scattered, scipy_basis

from geosph import GeosphError
from geosph.core import Operator, basis, evaluate, evaluate_grid, linalg
from geosph.core.harmonics.basis import degrees_and_orders
from geosph.core.harmonics.gram import GramProduct, gram_matrix
from geosph.core.harmonics.nufft import NonuniformFFT
from geosph.core.harmonics.rings import Rings, node_latitudes
from geosph.core.harmonics.synthesis import DirectSums, Vandermonde

EDGES = np.array([90, -90, 0, 0, 89.999]), np.array([0, 77, 180, -180, 360])


def test_basis_equals_scipys_at_the_poles_too():
    lat, lon = np.c_[EDGES, scattered(40)]
    np.testing.assert_allclose(basis(lat=lat, lon=lon, degree=25), scipy_basis(lat, lon, 25), atol=1e-11)


def test_addition_theorem_holds_to_degree_720():
    squares = basis(lat=[90, 89.9, 68, 21.6, 0, -90], lon=np.arange(6.0), degree=720) ** 2
    ell = np.arange(721)
    np.testing.assert_allclose(np.add.reduceat(squares, ell**2, axis=1) / (2 * ell + 1), 1 / (4 * np.pi), rtol=1e-10)


def test_basis_is_orthonormal():
    sines, weights = np.polynomial.legendre.leggauss(16)
    matrix = basis(lat=np.repeat(np.degrees(np.arcsin(sines)), 32), lon=np.tile(np.arange(32) * 11.25, 16), degree=15)
    np.testing.assert_allclose(matrix.T * np.repeat(weights, 32) * np.pi / 16 @ matrix, np.eye(256), atol=1e-13)


@pytest.mark.parametrize("route", [DirectSums, NonuniformFFT])
@pytest.mark.parametrize("degree", [1, 8, 45])
def test_every_route_equals_the_matrix(route, degree):
    rng, (lat, lon) = np.random.default_rng(degree), np.c_[EDGES, scattered(4500)]
    matrix, rings, stage = (
        basis(lat=lat, lon=lon, degree=degree),
        Rings(node_latitudes(degree + 1), degree),
        route(lat, lon, degree),
    )
    coefficients, values = rng.normal(size=(2, matrix.shape[1])), rng.normal(size=(2, len(lat)))
    np.testing.assert_allclose(stage.synthesise(rings.synthesise(coefficients)), coefficients @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(rings.adjoint(stage.adjoint(values)), values @ matrix, atol=1e-10)


def test_grid_synthesis_equals_point_values():
    coefficients = np.random.default_rng(0).normal(size=(2, 3, 31**2))
    lat, lon = np.array([90, 12.5, -12.5, -90, 40]), np.array([350, -170, 0, 180])
    expected = evaluate(coefficients, lat=np.repeat(lat, 4), lon=np.tile(lon, 5)).reshape(2, 3, 5, 4)
    np.testing.assert_allclose(evaluate_grid(coefficients, lat=lat, lon=lon), expected, atol=1e-11)


@pytest.mark.parametrize("count", [300, 25_000])
def test_gram_from_moments(count):
    lat, lon = scattered(count)
    weights, matrix = np.random.default_rng(1).random(count), basis(lat=lat, lon=lon, degree=14)
    np.testing.assert_allclose(gram_matrix(lat, lon, weights, 14), matrix.T * weights @ matrix, atol=1e-14 * count)


def test_coefficient_order():
    assert [list(part) for part in degrees_and_orders(1)] == [[0, 1, 1, 1], [0, -1, 0, 1]]


@pytest.mark.parametrize("size", [1, 50, 700])
def test_cholesky_routines_equal_numpys(size):
    rng = np.random.default_rng(size)
    matrix, right = np.cov(rng.normal(size=(size, 3 * size))).reshape(size, size), rng.normal(size=(size, 4))
    factor = linalg.cholesky(matrix.copy())
    np.testing.assert_allclose(linalg.solve_cholesky(factor, right), np.linalg.solve(matrix, right), atol=1e-10)
    np.testing.assert_allclose(
        linalg.solve_cholesky(factor, right[:, 0]), np.linalg.solve(matrix, right[:, 0]), atol=1e-10
    )
    np.testing.assert_allclose(linalg.invert_from_factor(factor), np.linalg.inv(matrix), atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        linalg.cholesky(-matrix)


@pytest.mark.parametrize(
    ("lat", "degree", "words"), [([91], 2, "out of range"), ([0, 1], 2, "equally long"), ([0], -1, "whole number")]
)
def test_bad_arguments(lat, degree, words):
    with pytest.raises(GeosphError, match=words):
        basis(lat=lat, lon=[0], degree=degree)


def test_the_gram_product_is_that_of_the_matrix():
    (lat, lon), rng = scattered(900), np.random.default_rng(2)
    weights, coefficients, matrix = rng.random(900), rng.normal(size=23**2), basis(lat=lat, lon=lon, degree=22)
    expected = matrix.T @ (weights * (matrix @ coefficients))
    np.testing.assert_allclose(GramProduct(lat, lon, weights, 22)(coefficients), expected, atol=1e-11)


@pytest.mark.parametrize("lowest", [-90, -78])
def test_very_many_points_give_the_least_squares_fit_whether_or_not_they_cover_the_sphere(lowest):
    (lat, lon), rng = scattered(56_000), np.random.default_rng(3)
    lat, lon = lat[lat > lowest], lon[lat > lowest]
    values = rng.normal(size=(2, len(lat)))
    values[1, :50] = np.nan
    with warnings.catch_warnings(action="ignore"):
        coefficients = Operator(lat=lat, lon=lon, degree=40)(values)
    residuals = np.nan_to_num(values - evaluate(coefficients, lat=lat, lon=lon))
    assert np.abs(Vandermonde(lat, lon, 40).adjoint(residuals)).max() < 1e-8


def test_many_polynomials_at_a_few_points_equal_the_matrix():
    lat, lon = np.c_[EDGES, scattered(95)]
    coefficients = np.random.default_rng(0).normal(size=(5, 71**2))
    expected = coefficients @ basis(lat=lat, lon=lon, degree=70).T
    np.testing.assert_allclose(evaluate(coefficients, lat=lat, lon=lon), expected, atol=1e-10)
