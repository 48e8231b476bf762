import numpy as np
import pytest
from uncertainty.rods import Rod

from trrbml import Coefficient, Problem
from trrbml.uncertainty.taylor import taylor_test

ROD = Rod(steps=30)


def problem(factor=1.0, stray=0.0):
    conductivity = Coefficient(
        lambda mu: mu[0] ** 2 * np.exp(mu[0]),
        lambda mu: [factor * (2 * mu[0] + mu[0] ** 2) * np.exp(mu[0]), stray],
    )
    return ROD.tracking(ROD.clean, stiffness=[(0.1, ROD.stiffness), (conductivity, ROD.stiffness)])


@pytest.mark.parametrize("mu", [None, [0.05, 10.0], {"k": 5.0, "q": 0.0}])
def test_right_gradients_pass(mu):
    result = taylor_test(problem(), mu)
    assert result.passed and "passed" in str(result)
    assert result.orders["k"] >= 1.9


def test_a_zero_residual_and_a_forward_problem_pass():
    assert taylor_test(ROD.tracking(ROD.clean), [0.5, 2.0]).passed
    linear = Coefficient(lambda mu: 3 * mu[0], lambda mu: [3, 0])
    assert taylor_test(Problem(**ROD.arguments | {"mass": [(linear, ROD.mass)]})).passed


@pytest.mark.parametrize("factor", [0.0, -1.0, 2.0, 1.0001])
def test_a_wrong_gradient_is_traced_to_its_term_and_parameter(factor):
    result = taylor_test(problem(factor), [1.0, 2.0])
    first = result.failures[0]
    assert not result.passed
    assert (first.term, first.parameter) == ("stiffness[1]", "k")
    assert first.order == pytest.approx(1, abs=0.1)
    assert first.difference == pytest.approx(3 * np.e, rel=1e-6)
    assert {check.parameter for check in result.failures} == {"k"}
    assert "stiffness[1]: the derivative by 'k'" in str(result)


def test_a_derivative_that_should_be_zero():
    assert {check.parameter for check in taylor_test(problem(stray=1e-3)).failures} == {"q"}


def test_bad_input():
    with pytest.raises(ValueError, match=r"mu: .* outside the bounds"):
        taylor_test(problem(), [100.0, 1.0])
    with pytest.raises(ValueError, match="problem: expected a Problem"):
        taylor_test("wall.toml")
