"""Projected BFGS with Armijo backtracking (Kelley, 1999, section 5.5.3).

Parameters that the gradient presses against a bound are held; the others take a quasi-Newton step.
"""

from collections.abc import Iterator

import numpy as np

from trrbml.optimize.options import Options
from trrbml.optimize.quadratic import damped
from trrbml.optimize.tiers import Point

_NEAR_BOUND = 1e-9
_MOST_TRIALS = 60


class Bfgs:
    def __init__(self, options: Options, longest: float) -> None:
        self._options, self._longest = options, longest
        self.hessian: np.ndarray | None = None
        """None until the first update: the direction is then that of steepest descent."""
        self._length = longest

    def metric(self, point: Point, outer: np.ndarray) -> np.ndarray:
        return outer

    def trials(self, point: Point, first: bool) -> Iterator[np.ndarray]:
        """Ever shorter steps. The first step of a subproblem has no lower limit."""
        lower, upper, gradient = point.tiers.lower, point.tiers.upper, point.gradient
        edges = np.where(gradient > 0, lower, upper)
        free = np.abs(edges - point.x) > _NEAR_BOUND * (upper - lower)
        direction = np.where(free, -gradient, 0.0)
        if self.hessian is not None:
            direction[free] = np.linalg.solve(self.hessian[np.ix_(free, free)], direction[free])
        norm = float(np.linalg.norm(direction)) or 1.0
        self._length = self._longest if self.hessian is None else min(self._longest, norm)
        for _ in range(_MOST_TRIALS):
            moved = np.clip(point.x + self._length / norm * direction, lower, upper)
            yield np.where(free | (gradient == 0), moved, edges)
            self._length *= self._options.backtracking
            if self._length < self._options.min_step and not first:
                return

    def required(self, point: Point, step: np.ndarray) -> float:
        """Armijo's decrease. The paper's form compares J with a length, so it has units."""
        if self._options.scaled:
            return self._options.armijo * max(-float(point.gradient @ step), 0.0)
        return self._options.armijo * float(step @ step) / self._length

    def update(self, old: Point, new: Point) -> None:
        step, change = new.x - old.x, new.gradient - old.gradient
        change[step == 0] = 0
        curvature = float(step @ change)
        if not curvature > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            if self.hessian is not None:  # J is concave along this step, so longer ones are due.
                self.hessian = self.hessian / 2
            return
        hessian = self.hessian
        if hessian is None:
            hessian = np.eye(len(step)) * (curvature / float(step @ step))
        image = hessian @ step
        hessian = hessian - np.outer(image, image / float(step @ image))
        self.hessian = damped(hessian + np.outer(change, change / curvature))
