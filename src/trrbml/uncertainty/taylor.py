"""Checks gradients by the order at which the remainder of Taylor's formula vanishes.

The remainder f(mu + h) - f(mu) - h f'(mu) falls as h^2 if f' is right, and as h if it is wrong.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.models.linear.full import FullOrderModel
from trrbml.problem.coefficients import Coefficient, Weights
from trrbml.problem.parameters import Box
from trrbml.problem.problem import Problem
from trrbml.solvers.threads import one_blas_thread

_STEPS = 1e-2 * 0.25 ** np.arange(9)
"""As shares of a parameter's scale."""
_LEAST_ORDER = 1.5
_OBJECTIVE = "objective"


@dataclass(frozen=True)
class Check:
    """One derivative of one term, or of the objective."""

    term: str
    parameter: str
    order: float
    """2 or more if right, and 1 if wrong. Infinite where the remainder is mere rounding."""
    given: float
    difference: float
    """The derivative by finite differences."""

    @property
    def passed(self) -> bool:
        return self.order >= _LEAST_ORDER

    def __str__(self) -> str:
        return (
            f"{self.term}: the derivative by '{self.parameter}' is given as "
            f"{self.given:.8g}, but differences give {self.difference:.8g}."
        )


@dataclass(frozen=True, repr=False)
class TaylorResult:
    checks: list[Check]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def failures(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def orders(self) -> dict[str, float]:
        """The lowest order for each parameter."""
        orders: dict[str, float] = {}
        for check in self.checks:
            orders[check.parameter] = min(check.order, orders.get(check.parameter, math.inf))
        return orders

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [
            f"Taylor test {'passed' if self.passed else 'failed'}; a right gradient has order 2."
        ]
        for name, order in self.orders.items():
            lines.append(f"  '{name}': {'exact' if math.isinf(order) else f'order {order:.2f}'}")
        lines += map(str, self.failures)
        return "\n".join(lines)


@one_blas_thread()
def taylor_test(problem: Problem, mu: Any = None, *, solver: str = "auto") -> TaylorResult:
    """Check the gradient of each ``Coefficient``, and then of the objective, by each parameter.

    ``mu`` is the point to test, in order or by name. By default it is an uneven point inside the
    bounds, since round values such as 0 and 1 hide mistakes. No step leaves the bounds.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got a {type(problem).__name__}")
    box = problem.box
    if box.size == 0:
        raise InputError("parameters: there are none to test")
    uneven = 0.3 + 0.4 * (np.arange(1, box.size + 1) * (math.sqrt(5) - 1) / 2 % 1)
    mu = box.from_unit(uneven) if mu is None else box.point_inside("mu", mu)
    checks = _coefficient_checks(problem, mu)
    if problem.objective is not None:
        full = FullOrderModel(problem, solver)
        state = full.state(mu)
        # The solver's error is relative to the outputs, which may far exceed the residuals.
        signal = state.system.misfit.gram([state.outputs])[0, 0]
        floor = 1e-10 * math.sqrt(abs(signal) * state.misfit) + 1e-20 * signal

        def value(point: np.ndarray) -> float:
            return full.state(point).value

        checks += _checks(_OBJECTIVE, value, state.gradient, box, mu, 1e-10, floor)
    return TaylorResult(checks)


def wrong_derivatives(problem: Problem, mu: np.ndarray) -> list[Check]:
    """The coefficients' derivatives at ``mu`` that are plainly wrong, not merely inexact."""
    try:
        checks = _coefficient_checks(problem, mu)
    except InputError:  # A function is undefined close by, which says nothing about this point.
        return []
    return [
        check
        for check in checks
        if not check.passed and not math.isclose(check.given, check.difference, rel_tol=1e-3)
    ]


def _coefficient_checks(problem: Problem, mu: np.ndarray) -> list[Check]:
    box = problem.box
    checks: list[Check] = []
    groups = problem.mass, problem.stiffness, problem.sources, problem.outputs
    for weights in (*(group.weights for group in groups), problem.outputs.direct.weights):
        for label, entry in weights.labelled:
            if isinstance(entry, Coefficient):
                term = Weights([(label, entry)], box)
                checks += _checks(
                    label, partial(_value, term), term.gradients(mu)[0], box, mu, 1e-13
                )
    return checks


def _value(term: Weights, mu: np.ndarray) -> float:
    return float(term.values(mu)[0])


def _checks(
    term: str,
    function: Callable[[np.ndarray], float],
    gradient: np.ndarray,
    box: Box,
    mu: np.ndarray,
    accuracy: float,
    floor: float = 0.0,
) -> Iterator[Check]:
    """The function's error is ``accuracy`` times its value, plus ``floor``."""
    base, unit = function(mu), box.to_unit(mu)
    scales = np.minimum(box.slopes(mu), box.upper - box.lower) * np.where(unit > 0.5, -1, 1)
    for index, (name, given) in enumerate(zip(box.names, gradient.tolist(), strict=True)):
        remainders: list[float] = []
        quotients: list[float] = []
        for share in _STEPS:
            point = mu.copy()
            point[index] += share * scales[index]
            step, value = point[index] - mu[index], function(point)
            remainder = value - base - step * given
            noise = accuracy * (abs(base) + abs(value) + abs(given * mu[index])) + floor
            if abs(remainder) > noise:
                remainders.append(abs(remainder))
                quotients.append(float((value - base) / step))
            elif remainders:
                break
        order, difference = math.inf, given
        if len(remainders) > 1:
            order = math.log(remainders[-2] / remainders[-1], 4)
            difference = (4 * quotients[-1] - quotients[-2]) / 3
        yield Check(term, name, order, given, difference)
