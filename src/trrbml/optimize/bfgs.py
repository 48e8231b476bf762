"""Projected BFGS with Armijo backtracking: the paper's section 5.1, after Kelley (1999).

Parameters that the gradient presses against a bound are held; the others take a quasi-Newton step.
The knots of a history are so closely tied that a projection would ruin that step, so there it
minimises the quadratic model within the bounds.
"""

from collections.abc import Iterator

import numpy as np

from trrbml.optimize.options import Options
from trrbml.optimize.quadratic import box_minimum, damped
from trrbml.optimize.tiers import Point

_NEAR_BOUND = 1e-9
"""A parameter within this share of its range from a bound counts as on it."""
_MOST_TRIALS = 60
"""After so many halvings, even a first step is below rounding."""
_LEAST_COSINE = 1e-10
"""An update needs at least this cosine between the step and the change of the gradient."""


class Bfgs:
    """A ``Strategy`` whose line searches start at the length ``longest``, the paper's alpha_0."""

    def __init__(self, options: Options, longest: float, hessian: np.ndarray | None) -> None:
        self._options, self._longest = options, longest
        self.hessian = hessian
        """The approximate Hessian, where None stands for the identity."""
        self._length, self._unit = longest, 1.0 if options.scaled else np.inf

    def trials(self, point: Point, first: bool) -> Iterator[np.ndarray]:
        """Yield the points (28) along the direction (33), down to the cut-off (30).

        The first step of a subproblem has no cut-off. No trial goes beyond the quasi-Newton step,
        without which the convergence would not be superlinear.
        """
        lower, upper = point.tiers.coordinates.lower, point.tiers.coordinates.upper
        gradient = point.gradient
        edges = np.where(gradient > 0, lower, upper)
        free = np.abs(edges - point.x) > _NEAR_BOUND * np.minimum(upper - lower, self._unit)
        direction = np.where(free, -gradient, 0.0)
        if self.hessian is not None and point.tiers.box.histories:
            direction = box_minimum(gradient, self.hessian, lower - point.x, upper - point.x)
            free[:] = True
        elif self.hessian is not None:
            direction[free] = np.linalg.solve(self.hessian[np.ix_(free, free)], direction[free])
        norm = float(np.linalg.norm(direction)) or 1.0
        self._length = self._longest if self.hessian is None else min(self._longest, norm)
        for _ in range(_MOST_TRIALS):
            moved = np.clip(point.x + self._length / norm * direction, lower, upper)
            yield np.where(free | (gradient == 0), moved, edges)
            self._length *= self._options.backtracking
            if self._length < self._options.min_step and not first:
                return

    def required_decrease(self, point: Point, step: np.ndarray) -> float:
        """Return Armijo's decrease (29). That has units, so scaled runs use the slope instead."""
        if self._options.scaled:
            return self._options.armijo * max(-float(point.gradient @ step), 0.0)
        return self._options.armijo * float(step @ step) / self._length

    def corrected(self, point: Point, trial: Point) -> None:
        """Return None: the search keeps to its line."""

    def update(self, old: Point, new: Point) -> None:
        """Apply the BFGS formula.

        As the matrix now limits the length of a step, its scale matters. So the identity is first
        scaled to the curvature along the step, and where J is concave the matrix is halved.
        """
        step, change = new.x - old.x, new.gradient - old.gradient
        change[step == 0] = 0
        curvature, hessian = float(step @ change), self.hessian
        if not curvature > _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
            self.hessian = None if hessian is None else hessian / 2
            return
        if hessian is None:
            hessian = np.eye(len(step)) * (curvature / float(step @ step))
        image = hessian @ step
        hessian = hessian - np.outer(image, image / float(step @ image))
        self.hessian = damped(hessian + np.outer(change, change / curvature))
