"""The search for one step, and the plain loop over steps, which all methods share."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from trrbml.optimize.tiers import Point

MOST_FUTILE_STEPS = 3
"""A subproblem ends after so many steps in a row that gain no more than rounding."""


class Strategy(Protocol):
    """Proposes steps. The loops know nothing else of it."""

    def trials(self, point: Point, first: bool) -> Iterator[np.ndarray]:
        """Yield ever nearer places to try, for a subproblem's ``first`` step or a later one."""

    def required_decrease(self, point: Point, step: np.ndarray) -> float:
        """Return the decrease of J that the latest trial must show."""

    def corrected(self, point: Point, trial: Point) -> np.ndarray | None:
        """Return a place beside a disappointing trial that promises more, if there is one."""

    def update(self, old: Point, new: Point) -> None:
        """Learn from a step that was taken."""


class Descent(NamedTuple):
    """The result of a subproblem."""

    cauchy: Point
    """The point after the first step: the paper's approximate generalised Cauchy point."""
    candidate: Point


def backtrack(
    strategy: Strategy,
    point: Point,
    first: bool,
    evaluate: Callable[[np.ndarray], Point | None],
    slack: float,
    admissible: Callable[[Point], bool] = lambda trial: True,
) -> Point | None:
    """Return the first admissible trial that lowers J enough, up to ``slack``, or else None."""
    tried = point.x
    for x in strategy.trials(point, first):
        if np.array_equal(x, tried):  # The bounds cut this trial back to the one before.
            continue
        tried, mu = x, point.tiers.coordinates.to_mu(x)
        if np.array_equal(point.tiers.coordinates.to_x(mu), point.x):
            return None
        if (trial := evaluate(mu)) is None:
            continue
        while (beside := strategy.corrected(point, trial)) is not None:
            better = evaluate(point.tiers.coordinates.to_mu(beside))
            if better is None or better.value >= trial.value:
                break
            trial = better
        decrease = trial.gain_over(point) + slack
        if decrease >= strategy.required_decrease(point, x - point.x) and admissible(trial):
            return trial
    return None


def descend(
    strategy: Strategy,
    start: Point,
    most_steps: int,
    finished: Callable[[Point], bool],
    admissible: Callable[[Point], bool] = lambda trial: True,
) -> Descent | None:
    """Take steps on the model of ``start`` until ``finished``. None means that none descends."""
    point, cauchy, futile = start, None, 0
    for step in range(most_steps):
        if step and (futile == MOST_FUTILE_STEPS or finished(point)):
            break
        new = backtrack(strategy, point, step == 0, start.tier.trial, point.rounding, admissible)
        if new is None:
            break
        strategy.update(point, new)
        futile = 0 if step == 0 or new.improves_on(point) else futile + 1
        point, cauchy = new, cauchy or new
    return Descent(cauchy, point) if cauchy else None
