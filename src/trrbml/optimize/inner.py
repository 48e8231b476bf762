"""The inner loop: descends on one model, and leaves the choice of steps to a strategy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from trrbml.models.kernel import KernelModel
from trrbml.optimize.bfgs import Bfgs
from trrbml.optimize.options import Options
from trrbml.optimize.stopping import Rule
from trrbml.optimize.tiers import Point

_SUBPROBLEM_SHARE = 0.5
"""A subproblem is solved to this share of the tolerance [tau_sub / tau]."""
_BOUNDARY = 0.8
"""The strict method stops once the error bound has reached this share of the radius."""
_MOST_IDLE_STEPS = 3


class Strategy(Protocol):
    def metric(self, point: Point, outer: np.ndarray) -> np.ndarray:
        """The curvature for the stopping rule, given that at the start of the subproblem."""

    def trials(self, point: Point, first: bool) -> Iterator[np.ndarray]: ...

    def required(self, point: Point, step: np.ndarray) -> float:
        """The decrease that the latest trial must show."""

    def update(self, old: Point, new: Point) -> None: ...


@dataclass
class Subproblem:
    """``excess`` is a point's relative error bound over the radius, where the method has one."""

    strategy: Strategy
    rule: Rule
    options: Options
    curvature: np.ndarray
    excess: Callable[[Point], float] | None = None
    strict: bool = False
    learned: KernelModel | None = None

    def solve(self, start: Point, most_steps: int) -> tuple[Point, Point] | None:
        """The point after the first step [mu_AGC] and the last point; None if no step descends."""
        self._remember(start)
        cauchy = current = self._step(start, first=True)
        if cauchy is None or current is None:
            return None
        steps, idle, unchecked = 1, 0, 1
        reduced_steps, patience = self.options.warmup - 1, self.options.warmup
        while steps < most_steps and idle < _MOST_IDLE_STEPS and not self._solved(current, start):
            if self.excess and (self.strict or unchecked >= self.options.check_every):
                if self.excess(current) > (_BOUNDARY if self.strict else 1):
                    break
                unchecked = 0
            if self.learned is not None and reduced_steps <= 0:
                allowed = min(self.options.check_every - unchecked, most_steps - steps)
                reached, taken = self._learned_steps(self.learned, current, allowed)
                # Back on the reduced model: look at the bound, and renew the training data.
                patience = self.options.warmup if reached is not current else 2 * patience
                reduced_steps = 1 if reached is not current else patience
                current, steps, unchecked = reached, steps + taken, self.options.check_every
                continue
            following = self._step(current, first=False)
            if following is None:
                break
            idle = 0 if following.improves_on(current) else idle + 1
            current, steps, unchecked = following, steps + 1, unchecked + 1
            reduced_steps -= 1
        return cauchy, current

    def _solved(self, point: Point, start: Point) -> bool:
        share = _SUBPROBLEM_SHARE
        if self.excess is None and self.options.scaled:
            # Far from where it was built, a model's minimum is not worth many digits.
            moved = float(np.abs(point.x - start.x).max())
            share = max(share, 1e-2 * moved**2 / self.options.tolerance)
        return self.rule.settled(point, self.strategy.metric(point, self.curvature), share)

    def _step(self, point: Point, first: bool) -> Point | None:
        """One line search. All its values come from the tier that ``point`` is on."""
        tiers, tried = point.tiers, point.x
        for x in self.strategy.trials(point, first):
            if np.array_equal(x, tried):  # The bounds cut this trial back to the one before.
                continue
            tried, trial = x, self._point(point.tier, point, tiers.to_mu(x))
            if np.array_equal(trial.x, point.x):
                return None
            slack = 0.0 if point.tier == "ml" else point.noise
            if point.value - trial.trial_value() + slack < self.strategy.required(
                point, x - point.x
            ):
                continue
            if self.strict and self.excess and self.excess(trial) > 1:
                continue
            self._remember(trial)
            self.strategy.update(point, trial)
            return trial
        return None

    def _learned_steps(self, learned: KernelModel, start: Point, most: int) -> tuple[Point, int]:
        """Descend on the kernel model until it stalls. What the reduced model rejects is undone."""
        strategy, tiers = self.strategy, start.tiers
        assert isinstance(strategy, Bfgs)
        with tiers.timed("ml"):
            learned.fit()
        hessian, current, taken = strategy.hessian, tiers.kernel_point(learned, start.mu), 0
        while taken < most and not self._solved(current, current):
            if (following := self._step(current, first=False)) is None:
                break
            current, taken = following, taken + 1
        strategy.hessian = hessian
        if taken == 0:
            return start, 0
        reached = tiers.reduced_point(current.mu)
        if (value := reached.trial_value()) < np.inf:
            self._remember(reached)
        if value >= start.value:
            return start, taken
        strategy.update(start, reached)
        return reached, taken

    def _point(self, tier: str, like: Point, mu: np.ndarray) -> Point:
        if tier == "ml" and self.learned is not None:
            return like.tiers.kernel_point(self.learned, mu)
        return like.tiers.reduced_point(mu) if tier == "rb" else like.tiers.full_point(mu)

    def _remember(self, point: Point) -> None:
        if self.learned is not None and point.tier == "rb":
            self.learned.remember(point.state)
