from dataclasses import replace

import numpy as np
import pytest
from support import SMOOTHING, dgglse, plain_network, random_field, scattered, scipy_basis

from geosph import GeosphError, GeosphWarning
from geosph.core import Operator, Smoothing, basis, evaluate, tune_smoothing
from geosph.core.covariance.kernel import Kernel
from geosph.core.harmonics.places import Places
from geosph.core.network import Network, Status
from geosph.core.screening.rounds import THRESHOLD
from geosph.core.solvers import forms, variance
from geosph.core.solvers.method import Method, solve_slices
from geosph.core.solvers.penalised import PenalisedSolver
from geosph.core.solvers.unpenalised import UnpenalisedSolver
from geosph.core.solvers.withholding import leave_one_out
from geosph.core.systems import iterative
from geosph.core.tuning.search import Candidates, Scope


def problem(seed, count=400, slices=4, gaps=0.15):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(slices, count))
    values[1:][rng.random((slices - 1, count)) < gaps] = np.nan
    return (*scattered(count, seed), values, (np.arange(count) < 12) & np.isfinite(values), rng.uniform(0.3, 3, count))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("gaps", "many_gaps"), [(0.1, False), (0.1, True), (0.7, False)])
def test_unpenalised_equals_dgglse(seed, gaps, many_gaps):
    lat, lon, values, exact, weights = problem(seed, gaps=gaps)
    network = replace(plain_network(lat, lon), weights=weights)
    solver = UnpenalisedSolver(network, 6)
    fits = solve_slices(solver.for_many_gaps() if many_gaps else solver, values, exact)
    for i, row in enumerate(values):
        np.testing.assert_allclose(
            fits.coefficients[i], dgglse(scipy_basis(lat, lon, 6), row, exact[i], weights), atol=1e-11
        )


@pytest.mark.parametrize("degree", [5, 8, 12])
def test_ill_conditioned_networks_still_equal_dgglse(degree):
    lat, lon, values, exact, _ = problem(0, count=700)
    lat = np.abs(lat)
    fits = solve_slices(UnpenalisedSolver(plain_network(lat, lon), degree), values, exact)
    matrix = scipy_basis(lat, lon, degree)
    assert fits.condition[0] == pytest.approx(np.linalg.cond(matrix), rel=0.5)
    for i, row in enumerate(values):
        np.testing.assert_allclose(
            fits.fitted[i][np.isfinite(row)], (matrix @ dgglse(matrix, row, exact[i]))[np.isfinite(row)], atol=1e-6
        )


@pytest.mark.parametrize(("form", "tolerance"), [("direct", 1e-8), ("coefficients", 1e-10), ("iterative", 1e-7)])
def test_penalised_forms_equal_dgglse(form, tolerance, monkeypatch):
    monkeypatch.setattr(forms, "DENSE_TOLERANCE", 1e-7)
    lat, lon, values, exact, weights = problem(1)
    kernel, network = Kernel(SMOOTHING, 12), replace(plain_network(lat, lon), weights=weights)
    fits = solve_slices(PenalisedSolver(network, kernel, form=form), values, exact)
    penalty = SMOOTHING.penalty * np.r_[0, 1 / kernel.spectrum[1:]]
    for i, row in enumerate(values):
        expected = dgglse(scipy_basis(lat, lon, 12), row, exact[i], weights, penalty)
        np.testing.assert_allclose(fits.coefficients[i], expected, atol=tolerance)


@pytest.mark.parametrize("noise", [1, 0.05])
@pytest.mark.parametrize(("held_as_matrix", "share"), [(8000, 1e-4), (0, 3e-3)])
def test_iterations_end_far_inside_the_noise_however_small_that_is(noise, held_as_matrix, share, monkeypatch):
    monkeypatch.setattr(forms, "DENSE_STATIONS", held_as_matrix)
    (lat, lon), kernel = scattered(1200), Kernel(replace(SMOOTHING, penalty=(noise / 10) ** 2), 60)
    values = random_field(0)(lat, lon) + np.random.default_rng(0).normal(0, noise, (1, 1200))
    values[0, :5] += 40
    solvers = (
        PenalisedSolver(plain_network(lat, lon), kernel, threshold=THRESHOLD, form=f) for f in ("direct", "iterative")
    )
    direct, iterated = (solve_slices(solver, values, np.zeros(values.shape, bool)) for solver in solvers)
    assert iterated.rejected[0, :5].all()
    assert np.std(iterated.fitted - direct.fitted) < share * noise


@pytest.mark.parametrize(("steps", "status"), [(1, Status.DIVERGED), (6, Status.NOT_CONVERGED)])
def test_iterations_that_stall_for_want_of_noise_keep_a_field_that_is_close(steps, status, monkeypatch):
    monkeypatch.setattr(forms, "DENSE_STATIONS", 0)
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", steps)
    (lat, lon), kernel = scattered(1200), Kernel(replace(SMOOTHING, penalty=1e-8), 40)
    values = random_field(0, 20)(lat, lon)[None]
    solver = PenalisedSolver(plain_network(lat, lon), kernel, form="iterative")
    fits = solve_slices(solver, values, np.zeros(values.shape, bool))
    assert fits.status[0] == status
    assert (np.std(fits.fitted - values) < 0.02 * values.std()) == (status == Status.NOT_CONVERGED)


@pytest.mark.parametrize(("form", "tolerance"), [("coefficients", 1e-7), ("iterative", 2e-2)])
def test_forms_agree_with_terrain_slopes_and_screening(form, tolerance):
    lat, lon, noise, exact, weights = problem(2, count=2200, slices=2)
    height = np.random.default_rng(0).exponential(400, len(lat))
    values = random_field(0, 20)(lat, lon) - 0.006 * height + noise / np.sqrt(weights)
    values[:, 50] += 40
    network = Network.at(lat, lon, weights, height[:, None])
    kernel = Kernel(replace(SMOOTHING, terrain=0.1, slopes=((300.0, 1e-8),)), 22)
    dense, other = (
        solve_slices(PenalisedSolver(network, kernel, threshold=THRESHOLD, form=f), values, exact)
        for f in ("direct", form)
    )
    assert list(np.flatnonzero(dense.rejected[0])) == list(np.flatnonzero(other.rejected[0])) == [50]
    np.testing.assert_allclose(other.fitted, dense.fitted, atol=tolerance)
    np.testing.assert_allclose(other.noise_std, dense.noise_std, rtol=0.05)
    assert np.abs(other.fitted - values)[exact].max() < 1e-8
    assert (other.status == Status.OK).all()


def test_penalised_fit_tends_to_the_papers():
    lat, lon, values, exact, _ = problem(3)
    paper, *smoothed = (
        Operator(lat=lat, lon=lon, degree=8, exact=exact[0], smoothing=s)(values) for s in (0, 1e-3, 1e-6, 1e-9, 1e-12)
    )
    distances = np.array([np.abs(coefficients - paper).max() for coefficients in smoothed])
    assert (distances[1:] < distances[:-1] / 100).all()
    assert distances[-1] < 1e-8


@pytest.mark.parametrize(("count", "tolerance"), [(200, 1e-6), (1500, 0.12)])
@pytest.mark.parametrize("smoothing", [SMOOTHING, None])
def test_variance_equals_the_dense_posterior(count, tolerance, smoothing):
    (lat, lon), (new_lat, new_lon), degree = scattered(count), scattered(300, 9), 20 if smoothing else 5
    matrix, wanted = basis(lat=lat, lon=lon, degree=degree), basis(lat=new_lat, lon=new_lon, degree=degree)
    penalty = smoothing.penalty * np.r_[0, 1 / Kernel(smoothing, degree).spectrum[1:]] if smoothing else np.zeros(36)
    kkt = np.block([[matrix.T @ matrix + np.diag(penalty), matrix[:5].T], [matrix[:5], np.zeros((5, 5))]])
    expected = np.einsum("ij,ij->i", wanted @ np.linalg.inv(kkt)[:-5, :-5], wanted)
    at_places = variance.FieldVariance(Method(degree, smoothing), Places(new_lat, new_lon), np.empty((300, 0)))
    found = at_places(plain_network(lat, lon), np.arange(count) < 5)
    assert np.quantile(np.abs(np.sqrt(found / expected) - 1), 0.9) < tolerance


@pytest.mark.parametrize("method", [Method(20, SMOOTHING), Method(4, None)])
def test_leave_one_out_equals_refitting(method):
    lat, lon, values, exact, _ = problem(4, count=120, slices=1)
    network = plain_network(lat, lon)
    refits = solve_slices(
        method.solver(network), np.where(np.eye(120, dtype=bool), np.nan, values), exact & ~np.eye(120, dtype=bool)
    )
    np.testing.assert_allclose(
        leave_one_out(method, network, values[0], exact[0])[0][12:],
        (refits.fitted.diagonal() - values[0])[12:],
        atol=1e-6,
    )


def test_tuning_recovers_the_spectrum():
    lat, lon = scattered(1500)
    values = [random_field(seed)(lat, lon) + np.random.default_rng(seed).normal(0, 1, 1500) for seed in range(3)]
    tuned = tune_smoothing(values, lat=lat, lon=lon)
    assert tuned.nu == pytest.approx(2.5, abs=0.4)
    assert 0.005 < tuned.penalty < 0.02
    assert tuned.terrain == 0
    probe = scattered(500, 7)
    field = evaluate(
        Operator(lat=lat, lon=lon, degree=tuned.degree, smoothing=tuned)(values[0]), lat=probe[0], lon=probe[1]
    )
    assert np.std(field - random_field(0)(*probe)) < 1


def test_operator_refuses_and_warns():
    lat, lon = scattered(50)
    operator = Operator(lat=lat, lon=lon, degree=2, exact=[1])
    assert repr(operator) == "<Operator: degree 2, 50 general nodes, 1 exact, no penalty>"
    with pytest.raises(GeosphError, match="last axis"):
        operator(np.zeros(49))
    with pytest.warns(GeosphWarning, match="too few reports"):
        assert np.isnan(operator(np.where(np.arange(50) < 3, 1, np.nan))).all()
    with pytest.raises(GeosphError, match="indices below 50"):
        Operator(lat=lat, lon=lon, degree=2, exact=[50])
    with pytest.raises(GeosphError, match="must be positive"):
        Smoothing(penalty=-1)


@pytest.mark.parametrize(("nu", "degree"), [(2.5, 45), (1.3, None)])
def test_a_closed_form_becomes_a_polynomial_only_if_little_is_cut_off(nu, degree):
    lat, lon = scattered(300)
    scope = Scope(None, closed_form=True, lowest=0, may_be_cut_at=360)
    candidates = Candidates([(plain_network(lat, lon), lat)], scope)
    candidates.ceiling = 720
    finished = candidates.finished(Smoothing(penalty=0.05, kappa=4, nu=nu, closed_form=True, degree=720))
    assert (finished.closed_form, finished.degree) == (degree is None, degree or 720)
