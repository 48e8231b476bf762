"""The paper's subproblem (21), and the strict way to solve it that its TR-RB-Opt uses."""

import math
from dataclasses import dataclass

from trrbml.optimize.bfgs import Bfgs
from trrbml.optimize.options import Options
from trrbml.optimize.steps import Descent, descend
from trrbml.optimize.stopping import Rule
from trrbml.optimize.tiers import Point

_BOUNDARY = 0.8
"""A strict search ends at this share of the radius, as it could only creep on towards the edge."""


@dataclass(frozen=True)
class Subproblem:
    """Minimise the reduced model from ``start``, where its error bound is within ``radius``."""

    start: Point
    bfgs: Bfgs
    rule: Rule
    radius: float
    """The paper's epsilon_L."""
    offset: float
    """The c in the relative error bound, which keeps the region open as J goes to zero."""
    options: Options

    def share_of_radius(self, point: Point) -> float:
        """Return the relative error bound over the radius. The trust region (34) ends at one.

        The bound at the start is zero in the paper, by Remark 3.5. Here it is what a truncated
        snapshot leaves, which no shorter step can lower, and so it is subtracted.
        """
        if point is self.start:
            return 0.0
        error = point.reduction_error - self.start.reduction_error
        allowed = self.radius * (point.solution.magnitude + self.offset)
        return error / allowed if allowed > 0 and error < math.inf else math.inf

    def contains(self, point: Point) -> bool:
        """Test whether a point of the reduced model lies in the trust region (34)."""
        return self.share_of_radius(point) <= 1

    def is_solved(self, point: Point) -> bool:
        """Test the subproblem's termination criterion (32)."""
        return self.rule.is_accurate(point, self.start.gauss_newton)


def strict_inner_loop(problem: Subproblem) -> Descent | None:
    """Solve a subproblem with every iterate inside the trust region, as in Qian et al. (2017)."""

    def finished(point: Point) -> bool:
        return problem.is_solved(point) or problem.share_of_radius(point) > _BOUNDARY

    most_steps = problem.options.max_inner_iterations
    return descend(problem.bfgs, problem.start, most_steps, finished, problem.contains)
