"""Checks gradients by the order at which the remainder of Taylor's formula vanishes.

The remainder f(mu + h) - f(mu) - h f'(mu) falls as h^2 if f' is right, and as h if it is wrong.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import hierarchy
from trrbml.problem.coefficients import Coefficient, Weights
from trrbml.problem.parameters import Box
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.solvers.threads import one_blas_thread

_RATIO = 4
_STEPS = 1e-2 / _RATIO ** np.arange(9.0)
"""The steps are these shares of a parameter's scale."""
_SIZES_PER_SCALE, _WIDENING = 30.0, 1e4
"""That scale is at first so many times its size, and grows by this factor up to one."""
_LEAST_ORDER = 1.5
"""This order lies halfway between that of a wrong gradient and that of a right one."""
_COEFFICIENT_ROUNDING, _SOLVER_ERROR = 1e-13, 1e-10
"""A coefficient's value, and the outputs of a solve, are good to these shares."""
_PLAINLY_WRONG = 1e-3
"""A derivative that is off by this share voids a certificate."""
_OBJECTIVE = "objective"
_GOLDEN = (math.sqrt(5) - 1) / 2
"""The fractional parts of its multiples are spread evenly, and never round."""


@dataclass(frozen=True)
class Check:
    """The test of one derivative of one term, or of the objective.

    Attributes
    ----------
    term : str
        The term, such as "stiffness[0]", "penalty" or "objective".
    parameter : str
        The parameter of the derivative.
    order : float
        The remainder's order: 2 or more if the derivative is right, and 1 if it is wrong. It is
        infinite where the remainder is mere rounding.
    given : float
        The derivative as it was given.
    difference : float
        The derivative by finite differences.
    """

    term: str
    parameter: str
    order: float
    given: float
    difference: float

    @property
    def passed(self) -> bool:
        """Whether the derivative is right."""
        return self.order >= _LEAST_ORDER

    def __str__(self) -> str:
        return (
            f"{self.term}: the derivative by '{self.parameter}' is given as "
            f"{self.given:.8g}, but differences give {self.difference:.8g}."
        )


@dataclass(frozen=True, repr=False)
class TaylorResult:
    """The outcome of `taylor_test`.

    Attributes
    ----------
    checks : list of Check
        One for each term and parameter.
    """

    checks: list[Check]

    @property
    def passed(self) -> bool:
        """Whether every derivative is right."""
        return not self.failures

    @property
    def failures(self) -> list[Check]:
        """The checks that did not pass."""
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

    The remainder f(mu + h) - f(mu) - h f'(mu) has order 2 in h if the gradient is right, and order
    1 if it is wrong. The objective takes up to nine full solves for each parameter, and as many
    for all the knots of a history together.

    Parameters
    ----------
    problem : Problem
        The problem to test.
    mu : array_like or mapping, optional
        The point to test, in order or by name. The default is an uneven point inside the bounds,
        since round values such as 0 and 1 hide mistakes. No step leaves the bounds.
    solver : {"auto", "march", "krylov", "multigrid"}
        The solver of the `FullOrderModel`.

    Returns
    -------
    TaylorResult
        The outcome, which is true if every derivative passed.

    Examples
    --------
    >>> import numpy as np, trrbml
    >>> wrong = trrbml.Coefficient(lambda mu: mu[0] ** 2, lambda mu: [mu[0]])
    >>> k = trrbml.Parameter("k", 0.1, 10)
    >>> problem = trrbml.Problem([k], [[1.0]], [(wrong, [[1.0]])], dt=0.1, steps=10)
    >>> [check.term for check in trrbml.taylor_test(problem).failures]
    ['stiffness[0]']
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got a {type(problem).__name__}")
    box = problem.box
    if box.size == 0:
        raise InputError("parameters: there are none to test")
    uneven = 0.3 + 0.4 * (np.arange(1, box.size + 1) * _GOLDEN % 1)
    # In a range that leaves the order of magnitude open, the point stays near the start.
    default, near = box.from_unit(uneven), box.clip((0.7 + uneven) * box.start)
    astray = box.open_ended & (near != 0) & (np.abs(default) > _WIDENING * np.abs(near))
    mu = np.where(astray, near, default) if mu is None else box.point_inside("mu", mu)
    checks = _coefficient_checks(problem, mu)
    if all(part.problem.objective is not None for part in parts(problem)):
        full = (tiers := hierarchy(problem, solver)).full
        solution = full.at(mu)
        # The solver's error is relative to the outputs, which may far exceed the residuals.
        error = _SOLVER_ERROR * math.sqrt(solution.squared_outputs)
        floor = error * (math.sqrt(solution.magnitude) + error)

        def value(point: np.ndarray) -> float:
            return full.at(point).value

        checks += _checks(
            _OBJECTIVE,
            value,
            solution.gradient,
            box,
            mu,
            _SOLVER_ERROR,
            floor,
            bool(tiers.irreducible),
        )
    return TaylorResult(checks)


def wrong_derivatives(problem: Problem, mu: np.ndarray) -> list[Check]:
    """Find the coefficients' derivatives at ``mu`` that are plainly wrong, not merely inexact."""
    try:
        checks = _coefficient_checks(problem, mu)
    except InputError:  # A function is undefined close by, which says nothing about this point.
        return []
    return [
        check
        for check in checks
        if not check.passed
        and not math.isclose(check.given, check.difference, rel_tol=_PLAINLY_WRONG)
    ]


def _coefficient_checks(problem: Problem, mu: np.ndarray) -> list[Check]:
    checks: list[Check] = []
    for part in parts(problem):
        with part.naming():
            found = _experiment_checks(part.problem, mu[part.places])
        checks += [replace(check, term=part.label(check.term)) for check in found]
    return checks


def _experiment_checks(problem: Problem, mu: np.ndarray) -> list[Check]:
    box = problem.box
    checks: list[Check] = []
    for weights in (*problem.experiment.coefficients(), problem.prior.functions):
        for label, entry in weights.labelled:
            if isinstance(entry, Coefficient):
                term = Weights([(label, entry)], box)
                checks += _checks(
                    label,
                    partial(_value, term),
                    term.gradients(mu)[0],
                    box,
                    mu,
                    _COEFFICIENT_ROUNDING,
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
    kinked: bool = False,
) -> Iterator[Check]:
    """Check the derivatives of a function with the relative error ``accuracy``, plus ``floor``.

    If it may be ``kinked``, one step may spoil the order, so the mean over all steps counts too.
    """
    base = function(mu)

    def check(places: np.ndarray, way: np.ndarray, scale: float) -> Check:
        """Move the parameters at ``places`` by ``way`` times the move of the first."""
        index, given = places[0], float(gradient[places] @ way)
        size = float(np.abs(gradient[places] * mu[places]).sum())
        remainders, quotients = list[float](), list[float]()
        for share in _STEPS:
            point = mu.copy()
            point[places] += share * scale * way
            step, value = point[index] - mu[index], function(point)
            remainder = value - base - step * given
            noise = accuracy * (abs(base) + abs(value) + size) + floor
            if abs(remainder) > noise:
                remainders.append(abs(remainder))
                quotients.append(float((value - base) / step))
            elif remainders:
                break
        order, difference = math.inf, given
        if len(remainders) > 1:
            order = math.log(remainders[-2] / remainders[-1], _RATIO)
            if kinked:
                order = max(
                    order, math.log(remainders[0] / remainders[-1], _RATIO) / (len(remainders) - 1)
                )
            difference = (_RATIO * quotients[-1] - quotients[-2]) / (_RATIO - 1)  # Richardson.
        return Check(term, box.labels[index], order, given, difference)

    ranges = np.minimum(box.slopes(mu), box.upper - box.lower)
    inwards = np.where(box.to_unit(mu) > 0.5, -1, 1)
    sizes = np.where(box.magnitudes(mu) == 0, 1.0, box.magnitudes(mu))
    # One uneven direction tests all the knots of a history.
    for places in sorted([*np.argwhere(~box.is_knot), *box.histories.values()], key=min):
        index, size = places[0], sizes[places[0]]
        way = (1 - np.arange(len(places)) * _GOLDEN % 1 / 2) * inwards[places] * inwards[index]
        # Steps begin at the parameter's own size, and grow while they show nothing but rounding.
        scale = min(_SIZES_PER_SCALE * size, ranges[index])
        found = check(places, way, inwards[index] * scale)
        while math.isinf(found.order) and scale < min(ranges[index], 1):
            scale = min(_WIDENING * scale, ranges[index], 1)
            found = check(places, way, inwards[index] * scale)
        yield found
