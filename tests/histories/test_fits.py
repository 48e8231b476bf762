"""Fits of histories, against dense least squares."""

import numpy as np
import pytest
from heated_rod import Rod
from scipy.optimize import least_squares, lsq_linear

import trrbml
from trrbml.optimize.quadratic import box_minimum, damped, decrease
from trrbml.problem.parameters import Box, History, Knot
from trrbml.problem.roughness import Roughness, chosen_weights
from trrbml.schemes.krylov import KrylovSolver

KRYLOV = trrbml.Options(solver="krylov")


def matrix_of(rod):
    return rod.jacobian(rod.truth).reshape(-1, len(rod.truth))


def differences(times):
    """The steps between knots, and twice each knot's distance from its neighbours' line."""
    units, bends = np.eye(len(times)), []
    for i in range(1, len(times) - 1):
        share = (times[i] - times[i - 1]) / (times[i + 1] - times[i - 1])
        bends.append(2 * ((1 - share) * units[i - 1] + share * units[i + 1] - units[i]))
    return np.diff(units, axis=0), np.reshape(bends, (-1, len(times)))


def penalty_root(times, weights):
    return np.vstack([np.sqrt(w) * d for w, d in zip(weights, differences(times), strict=True)])


@pytest.mark.parametrize("method", ["auto", "fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"])
def test_each_method_finds_the_bounded_least_squares_solution(method):
    rod = Rod(noise=0.01, limits=(0.0, 0.8), extras=True, steady=True, film=3.0)
    expected = lsq_linear(matrix_of(rod), rod.readings.ravel(), rod.limits, "bvls", tol=1e-14)
    result = trrbml.minimize(rod.problem(), method=method)
    assert result.certified
    assert np.count_nonzero(expected.active_mask) > 3
    assert result.x == pytest.approx(expected.x, abs=1e-6)


def test_without_smoothing_the_errors_are_those_of_least_squares():
    rod = Rod(knots=11, noise=0.01, sigma=0.01, places=(0.1,))
    matrix, result = matrix_of(rod), trrbml.minimize(rod.problem())
    expected = 0.01 * np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)))
    assert result.histories["q"].stderr == pytest.approx(expected, rel=1e-6)


def test_a_schedule_at_its_limits_is_the_best_one_and_is_named_once():
    rod = Rod(knots=150, steps=300, places=(0.5,), limits=(0.0, 0.7))
    expected = lsq_linear(matrix_of(rod), rod.readings.ravel(), rod.limits, "bvls", tol=1e-14)
    result = trrbml.minimize(rod.problem())
    assert result.certified
    assert result.fun == pytest.approx(2 * expected.cost, rel=1e-9)
    assert np.isin(result.x, rod.limits).sum() > 100
    assert sum("held by its bounds" in warning for warning in result.warnings) == 1
    assert len(" ".join(result.warnings)) < 1500


def test_a_history_and_a_conductivity_match_scipy():
    rod = Rod(knots=11, noise=0.003, conductivity=True, steps=60)
    expected = least_squares(
        lambda mu: (rod.outputs(mu) - rod.readings).ravel(), rod.truth, "cs", xtol=1e-14, ftol=1e-14
    )
    result = trrbml.minimize(rod.problem(), {"k": 15.0})
    assert result.certified
    assert result.x == pytest.approx(expected.x, abs=1e-6)


def test_the_solves_do_not_grow_with_the_knots(monkeypatch):
    loads, solve = [], KrylovSolver.solve

    def counted(self, given, adjoint, tolerance):
        loads.extend(given)
        return solve(self, given, adjoint, tolerance)

    monkeypatch.setattr(KrylovSolver, "solve", counted)
    rod = Rod(knots=200, steps=400, noise=0.005, smoothed=True)
    result = trrbml.minimize(rod.problem(), options=KRYLOV)
    assert result.certified
    assert result.evaluations["fom"] == 2
    assert np.isfinite(result.histories["q"].stderr).all()
    assert len(loads) <= 10
    assert max(len(load.space) for load in loads) <= 2
    loads.clear()
    taylor = trrbml.taylor_test(rod.problem(), solver="krylov")
    assert taylor.passed
    assert taylor.orders == {"q": pytest.approx(2, abs=0.01)}
    assert len(loads) <= 12


@pytest.mark.parametrize("sigma", [None, 0.012])
def test_the_smoothing_is_the_most_likely_one_and_gives_the_posterior(sigma):
    """The twin takes the likelihood from the covariance of the readings, with a vague level."""
    rod = Rod(knots=40, noise=0.01, sigma=sigma, smoothed=True, uneven=True, places=(0.2,))
    matrix, readings = matrix_of(rod) / (sigma or 1), rod.readings.ravel() / (sigma or 1)
    contrasts = np.linalg.qr(matrix.sum(axis=1)[:, None], mode="complete")[0][:, 1:].T

    def deviance(weights):
        root = contrasts @ matrix @ np.linalg.pinv(penalty_root(rod.knot_times, weights))
        covariance, seen = np.eye(len(root)) + root @ root.T, contrasts @ readings
        squares = seen @ np.linalg.solve(covariance, seen)
        variance = max(squares / len(seen), 1.0 * bool(sigma))
        return squares / variance + np.linalg.slogdet(variance * covariance)[1], variance

    result = trrbml.minimize(rod.problem())
    (weights,) = chosen_weights(result.problem)
    best, variance = deviance(weights)
    factors = [0.01, 0.3, 1, 3, 100]
    assert all(deviance(weights * [a, b])[0] > best - 0.1 for a in factors for b in factors)
    stacked = np.vstack([matrix, penalty_root(rod.knot_times, weights)])
    inverse = np.linalg.inv(stacked.T @ stacked)
    found = result.histories["q"]
    assert found.values == pytest.approx(inverse @ matrix.T @ readings, abs=1e-7)
    assert found.stderr == pytest.approx(np.sqrt(variance * np.diag(inverse)), rel=0.03)
    residuals = stacked @ found.values - np.pad(readings, (0, len(stacked) - len(matrix)))
    assert result.fun == pytest.approx(residuals @ residuals)


def test_a_straight_line_has_no_bends_on_uneven_knots():
    history = History("q", (0.0, 0.1, 0.15, 1.0, 4.0), True)
    box = Box([Knot(history.knot(i), -9, 9, history=history) for i in range(5)])
    assert Roughness(box, np.array([[0.0, 1.0]])).value(np.array(history.times)) < 1e-30
    roughness, mu = Roughness(box, np.array([[2.0, 3.0]])), np.array([1.0, -2, 0.5, 3, 1])
    root = penalty_root(history.times, [2.0, 3.0])
    assert roughness.matrix == pytest.approx(root.T @ root)
    assert roughness.gradient(mu) == pytest.approx(2 * root.T @ root @ mu)
    assert roughness.value(mu) == pytest.approx(np.sum((root @ mu) ** 2))


@pytest.mark.parametrize("limits", [(-10.0, 10.0), (0.0, 1e20), (-1e20, 1e20)])
def test_readings_without_noise_give_the_history_back_in_any_range(limits):
    rod = Rod(knots=101, steps=200, smoothed=True, limits=limits, conductivity=True)
    result = trrbml.minimize(rod.problem())
    assert result.certified
    assert result.x == pytest.approx(rod.truth, abs=1e-4)


def test_a_robust_loss_keeps_wild_readings_out_of_the_history():
    errors = {}
    for loss in ("squares", "huber"):
        rod = Rod(knots=61, noise=0.003, smoothed=True, loss=loss)
        rod.readings[[30, 31, 80], 0] += 0.5
        result = trrbml.minimize(rod.problem())
        assert result.certified
        errors[loss] = np.std(result.x - rod.truth)
    assert errors["huber"] < min(0.02, errors["squares"] / 3)


@pytest.mark.parametrize("seed", range(6))
def test_large_ill_conditioned_steps_within_a_box(seed):
    random = np.random.default_rng(seed)
    places = np.linspace(0, 1, 120)
    matrix = np.exp(-(np.abs(places - places[:, None]) ** (1 + seed % 2)) * 20)
    matrix *= 10.0 ** random.uniform(-3, 3, 120)
    target = np.sign(np.sin(9 * places)) + 0.01 * random.normal(size=120)
    sizes = 0.2 / np.linalg.norm(matrix, axis=0)
    lower, upper = -sizes * (random.random(120) < 0.7), sizes * 10.0 ** (9 * (seed > 3))
    gradient, hessian = -matrix.T @ target, damped(matrix.T @ matrix)
    step = box_minimum(gradient, hessian, lower, upper)
    root = np.linalg.cholesky(hessian * np.outer(sizes, sizes)).T
    bounds, known = (lower / sizes, upper / sizes), np.linalg.solve(root.T, -gradient * sizes)
    expected = sizes * lsq_linear(root, known, bounds, "bvls", tol=1e-15, max_iter=5000).x
    assert np.all((lower <= step) & (step <= upper))
    assert decrease(gradient, hessian, step) >= decrease(gradient, hessian, expected) * (1 - 1e-10)
