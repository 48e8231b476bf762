"""The paper's general regulariser."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from twin import LOWER, TRUTH, UPPER, Twin, points

import trrbml
from trrbml import Coefficient, Tikhonov, minimize

METHODS = ["auto", "fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"]


def log_ratio(weight=1e-3, constant=0.0):
    """It couples two parameters, and is not convex."""

    def gradient(mu):
        return 2 * weight * np.log(mu[0] / mu[2]) * np.array([1 / mu[0], 0, -1 / mu[2], 0])

    return Coefficient(lambda mu: constant + weight * np.log(mu[0] / mu[2]) ** 2, gradient)


@pytest.fixture(scope="module")
def twin():
    return Twin(size=20, steps=60, sensors=4, noise=2e-3)


def test_every_tier_adds_it_and_the_bounds_hold(twin):
    penalty, mu = log_ratio(constant=-5.0), points(1, 1)[0]
    full = trrbml.FullOrderModel(twin.problem(penalty=penalty))
    exact = full.evaluate(mu)
    assert exact.value == pytest.approx(twin.value(mu) + penalty.value(mu), rel=1e-12)
    assert_allclose(exact.gradient, twin.gradient(mu) + penalty.gradient(mu), rtol=1e-8)
    reduced = trrbml.ReducedModel(full)
    reduced.extend(mu)
    learned = trrbml.KernelModel(reduced)
    learned.train([mu])
    for model in (reduced, learned):
        error = abs(model.evaluate(mu).value - exact.value)
        assert error <= model.estimate(mu).value < 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("constant", [0.0, -1e-3, 1e-1])
@pytest.mark.long
def test_a_fit_agrees_with_scipy_whatever_constant_is_added(twin, method, constant):
    penalty = log_ratio()
    reference = scipy.optimize.minimize(
        lambda mu: 1e5 * (twin.value(mu) + penalty.value(mu)), TRUTH,
        jac=lambda mu: 1e5 * (twin.gradient(mu) + penalty.gradient(mu)),
        bounds=np.c_[LOWER, UPPER], tol=1e-15,
    )  # fmt: skip
    result = minimize(twin.problem(penalty=log_ratio(constant=constant)), method=method)
    assert result.certified
    assert abs(reference.x / TRUTH - 1).max() > 0.05
    assert_allclose(result.x, reference.x, rtol=2e-5)
    assert result.fun == pytest.approx(reference.fun / 1e5 + constant, rel=1e-8)


def test_a_quadratic_one_gives_what_tikhonov_gives(twin):
    centre = 1.3 * TRUTH
    general = Coefficient(
        lambda mu: 1e-4 * sum((mu - centre) ** 2), lambda mu: 2e-4 * (mu - centre)
    )
    found, expected = (minimize(twin.problem(penalty=p)) for p in (general, Tikhonov(1e-4, centre)))
    assert_allclose(found.x, expected.x, rtol=1e-6)
    assert found.stderr == pytest.approx(expected.stderr, rel=1e-5)
    assert found.warnings == expected.warnings
    assert any("The penalty" in warning for warning in found.warnings)


def test_a_wrong_gradient_is_found_and_not_certified(twin):
    problem = twin.problem(penalty=Coefficient(log_ratio().value, log_ratio(2e-3).gradient))
    assert trrbml.taylor_test(problem).failures[0].term == "penalty"
    assert minimize(problem).status == "wrong-gradient"


def test_a_checkpoint_knows_its_penalty(twin, tmp_path):
    path = tmp_path / "run.npz"
    minimize(twin.problem(penalty=log_ratio()), checkpoint=path)
    assert minimize(twin.problem(penalty=log_ratio()), checkpoint=path, resume=True).certified
    with pytest.raises(trrbml.InputError, match="changed: penalty"):
        minimize(twin.problem(penalty=log_ratio(2e-3)), checkpoint=path, resume=True)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda mu: 0.0, "penalty: expected Tikhonov or Coefficient"),
        (Coefficient(lambda mu: np.nan, np.zeros_like), "penalty.*value.*must be finite"),
        (Coefficient(np.sum, lambda mu: [1.0]), "penalty.*gradient.*expected length 4"),
    ],
)
def test_bad_penalties_are_refused(twin, penalty, message):
    with pytest.raises(trrbml.InputError, match=message):
        twin.problem(penalty=penalty)
