"""Algorithm 2 of Klein and Ohlberger (arXiv:2503.21252): the relaxed inner loop.

BFGS steps go to the cheapest model that serves, and the trust region is checked only now and then.
After a warm-up on the reduced model, the kernel model takes over. When it finds no step, the
reduced model takes one, which also renews the training data. The comments give the algorithm's
line numbers, and ``docs/method.md`` gives the reasons for each departure.
"""

import numpy as np

from trrbml.optimize.steps import MOST_FUTILE_STEPS, Descent, backtrack
from trrbml.optimize.subproblem import Subproblem
from trrbml.optimize.tiers import Point, Tier
from trrbml.problem.coordinates import UnitBox


def relaxed_inner_loop(problem: Subproblem) -> Descent | None:
    """Run Algorithm 2 on the reduced model alone: the paper's relaxed TR-RB-Opt."""
    return inner_loop(problem, _ReducedSteps(problem))


def learning_inner_loop(problem: Subproblem) -> Descent | None:
    """Run Algorithm 2 with the kernel model: the paper's relaxed TR-RB-ML-Opt."""
    return inner_loop(problem, _KernelSteps(problem))


def inner_loop(problem: Subproblem, models: "_ReducedSteps") -> Descent | None:
    """Solve a subproblem by Algorithm 2. None means that not even the first step descends."""
    options, cauchy, futile = problem.options, None, 0
    step, no_progress, use_ml = 0, False, True  # Line 2: the paper's l is ``step``.
    point = problem.start  # Line 3.

    while step < options.max_inner_iterations and futile < MOST_FUTILE_STEPS:
        if step > 0 and problem.is_solved(point):  # Line 4, which the reduced model must confirm.
            point, use_ml = models.on_reduced(point), False
            if problem.is_solved(point):
                break
        if step % options.check_every == 0 or no_progress:  # Line 5.
            point = models.on_reduced(point)
            if not problem.contains(point):  # Line 6.
                break

        if step <= options.warmup or not use_ml:  # Line 10.
            point = models.on_reduced(point)  # Line 11.
        else:
            point = models.on_cheapest(point)  # Lines 12 and 13.
        following = models.line_search(point, first=step == 0)  # Lines 7 to 9, and 14 to 17.
        no_progress = following is None

        if following is None and point.tier is problem.start.tier:  # Line 18.
            break  # Line 19.
        if following is None:  # Line 20.
            use_ml = False  # Line 21. Line 22 is in ``on_reduced``, which restores BFGS.
        else:  # Line 23.
            use_ml = True  # Line 24.
            problem.bfgs.update(point, following)  # Line 26.
            if point.tier is problem.start.tier:
                futile = 0 if following.improves_on(point) else futile + 1
            point, cauchy = following, cauchy or following  # Line 25.
            models.train()  # Line 27.
            step += 1  # Line 28.

    return Descent(cauchy, models.on_reduced(point)) if cauchy else None  # Line 29.


class _ReducedSteps:
    """The models of Algorithm 2, where there is no kernel model."""

    def __init__(self, problem: Subproblem) -> None:
        self._bfgs, self._reduced = problem.bfgs, problem.start.tier

    def on_reduced(self, point: Point) -> Point:
        return point

    def on_cheapest(self, point: Point) -> Point:
        return point

    def train(self) -> None:
        pass

    def line_search(self, point: Point, first: bool) -> Point | None:
        """Backtrack on the model of ``point``, so that Armijo's test never mixes two models."""
        return backtrack(self._bfgs, point, first, self._evaluate, point.rounding)

    def _evaluate(self, mu: np.ndarray) -> Point | None:
        return self._reduced.trial(mu)


class _KernelSteps(_ReducedSteps):
    """The models of Algorithm 2. No step on the kernel model stands until it is confirmed."""

    def __init__(self, problem: Subproblem) -> None:
        super().__init__(problem)
        self._tiers = tiers = problem.start.tiers
        coordinates = tiers.coordinates if problem.options.scaled else UnitBox(tiers.box)
        self._learner = tiers.models.learn(tiers.surrogate, coordinates)
        self._kernel = Tier(tiers, "ml", self._learner)
        self._learner.collect(problem.start.solution)
        self._confirmed, self._hessian = problem.start, problem.bfgs.hessian
        """The last point on the reduced model, and the BFGS matrix there."""
        self._undone = False

    def on_reduced(self, point: Point) -> Point:
        """Return to the reduced model, and undo the kernel steps unless it confirms a decrease."""
        if point.tier is self._reduced:
            return point
        confirmed, self._bfgs.hessian = self._confirmed, self._hessian
        reached = None if np.array_equal(point.mu, confirmed.mu) else self._evaluate(point.mu)
        if reached is None or reached.value >= confirmed.value:
            self._undone = True
            return confirmed
        self._bfgs.update(confirmed, reached)
        return reached

    def on_cheapest(self, point: Point) -> Point:
        """Move to the kernel model, unless its steps from this very point have been undone."""
        if point.tier is self._kernel or (self._undone and point is self._confirmed):
            return point
        self._confirmed, self._hessian, self._undone = point, self._bfgs.hessian, False
        return self._kernel.at(point.mu)

    def train(self) -> None:
        with self._tiers.timed("ml"):
            self._learner.train()

    def line_search(self, point: Point, first: bool) -> Point | None:
        if point.tier is self._reduced:
            return super().line_search(point, first)
        return backtrack(self._bfgs, point, first, self._kernel.trial, slack=0.0)

    def _evaluate(self, mu: np.ndarray) -> Point | None:
        """Evaluate the reduced model, and keep its solution for training: Definition 5.2 (IV)."""
        if (point := self._reduced.trial(mu)) is not None:
            self._learner.collect(point.solution)
        return point
