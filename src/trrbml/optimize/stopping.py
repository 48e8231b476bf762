"""The stopping rules, which all methods share."""

import math
from typing import Protocol

import numpy as np

from trrbml.models.protocol import FULL_ACCURACY
from trrbml.optimize.quadratic import box_minimum, damped, decrease
from trrbml.optimize.tiers import Point

ROUGHEST_ADJOINT = 2e-2
"""Even far from the optimum, the adjoint is solved to this relative residual."""
_SUBPROBLEM_SHARE = 0.5
"""A subproblem is solved to this share of the tolerance: the paper's tau_sub over tau."""
_RESOLUTION = 10 * FULL_ACCURACY
"""The outputs are known to this relative accuracy."""
_ON_BOUND = 1e-6
"""A parameter within this share of the tolerance from a bound counts as on it."""
_GRADIENT_SHARE = 1e-3
"""The gradient's error may be this share of what the certificate allows."""
_PAPER_ADJOINT = 1e-9
"""The paper's rule has units, so the adjoint simply gets this relative residual."""


class Rule(Protocol):
    """Decides whether a run or a subproblem has ended. ``hessian`` is a Gauss-Newton matrix."""

    def is_stationary(self, point: Point, hessian: np.ndarray) -> bool:
        """Test the first-order condition. On the full model, this is the certificate."""

    def is_accurate(self, point: Point, hessian: np.ndarray) -> bool:
        """Test whether going on would change the parameters by less than the tolerance."""

    def for_subproblem(self, enough: float = 0.0) -> "Rule":
        """Return the rule for a surrogate, on which the relative accuracy ``enough`` would do."""

    def adjoint_tolerance(self, point: Point, hessian: np.ndarray) -> float:
        """Return the residual at which the gradient is accurate enough for the certificate."""


class PaperRule:
    """The paper's criteria (27) and (32), |mu - P(mu - grad J)| <= tau, in the problem's units."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def is_stationary(self, point: Point, hessian: np.ndarray) -> bool:
        moved = point.tiers.box.clip(point.mu - point.gradient / point.slopes) - point.mu
        return bool(np.linalg.norm(moved) <= self.tolerance)

    def is_accurate(self, point: Point, hessian: np.ndarray) -> bool:
        return self.is_stationary(point, hessian)

    def for_subproblem(self, enough: float = 0.0) -> "PaperRule":
        return PaperRule(_SUBPROBLEM_SHARE * self.tolerance)

    def adjoint_tolerance(self, point: Point, hessian: np.ndarray) -> float:
        return _PAPER_ADJOINT


class ScaledRule:
    """Two tests that do not depend on the units of J or of any parameter.

    A point is stationary if its projected gradient is small against J and the curvature. It is
    accurate if the Gauss-Newton step is negligible, or would gain next to nothing. In a flat
    valley, the second is the harder test.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def is_stationary(self, point: Point, hessian: np.ndarray) -> bool:
        gradient, lengths = point.gradient, np.sqrt(np.diag(hessian))
        reach = math.sqrt(point.reducible + float(lengths @ _sizes(point)) ** 2)
        allowed = self.tolerance * (point.reducible + reach * lengths)
        allowed += _RESOLUTION * math.sqrt(point.squared_outputs) * lengths
        room = np.where(gradient > 0, point.x, 1 - point.x)
        return bool(np.all((np.abs(gradient) <= allowed) | (room <= _ON_BOUND * self.tolerance)))

    def is_accurate(self, point: Point, hessian: np.ndarray) -> bool:
        gradient, hessian = point.gradient, damped(hessian)
        step = box_minimum(gradient, hessian, -point.x, 1 - point.x)
        if np.all(np.abs(step) <= self.tolerance * _sizes(point)):
            return True
        negligible = self.tolerance**2 * point.reducible + _RESOLUTION**2 * point.squared_outputs
        return decrease(gradient, hessian, step) <= negligible

    def for_subproblem(self, enough: float = 0.0) -> "ScaledRule":
        return ScaledRule(max(_SUBPROBLEM_SHARE * self.tolerance, enough))

    def adjoint_tolerance(self, point: Point, hessian: np.ndarray) -> float:
        largest = float(np.max(np.diag(hessian) * _sizes(point) ** 2))
        gradient = math.sqrt(point.reducible * largest)  # Its size, by Cauchy and Schwarz.
        if gradient == 0:
            return FULL_ACCURACY
        allowed = _GRADIENT_SHARE * self.tolerance * (point.reducible + largest)
        return min(max(allowed / gradient, FULL_ACCURACY), ROUGHEST_ADJOINT)


def _sizes(point: Point) -> np.ndarray:
    """Return each parameter's own size, in the coordinates x."""
    return point.tiers.box.sizes(point.mu) / point.slopes
