"""When a point counts as stationary."""

import math

import numpy as np

from trrbml.optimize.quadratic import box_minimum, damped, decrease
from trrbml.optimize.tiers import Point
from trrbml.schemes.krylov import TIGHTEST

ROUGHEST_ADJOINT = 2e-2
_RESOLUTION = 10 * TIGHTEST
"""The relative accuracy of the outputs."""
_SMALLEST_SHARE = 1e-6
"""A parameter's accuracy is relative to its value, down to this share of its range."""


def _sizes(point: Point) -> np.ndarray:
    """Each parameter's own size in the unit box."""
    return np.clip(np.abs(point.mu) / point.tiers.problem.box.slopes(point.mu), _SMALLEST_SHARE, 1)


class ScaledRule:
    """Two tests in the unit box, neither of which depends on any units.

    ``stationary`` is the certificate: the projected gradient is small against J and its curvature.
    ``settled`` is the accuracy, which flat valleys make the harder one: the Gauss-Newton step is
    negligible, or would gain next to nothing.
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def stationary(self, point: Point, curvature: np.ndarray) -> bool:
        gradient, lengths = point.gradient, np.sqrt(np.diag(curvature))
        reach = math.sqrt(point.reducible + float(lengths @ _sizes(point)) ** 2)
        allowed = self.tolerance * (point.reducible + reach * lengths)
        allowed += _RESOLUTION * math.sqrt(point.signal) * lengths
        room = np.where(gradient > 0, point.x, 1 - point.x)
        return bool(
            np.all((np.abs(gradient) <= allowed) | (room <= _SMALLEST_SHARE * self.tolerance))
        )

    def settled(self, point: Point, curvature: np.ndarray, share: float = 1.0) -> bool:
        """A ``share`` below one asks for more than the tolerance."""
        gradient, tolerance = point.gradient, share * self.tolerance
        hessian = damped(curvature)
        step = box_minimum(gradient, hessian, -point.x, 1 - point.x)
        if np.all(np.abs(step) <= tolerance * _sizes(point)):
            return True
        negligible = tolerance**2 * point.reducible + _RESOLUTION**2 * point.signal
        return decrease(gradient, hessian, step) <= negligible

    def adjoint_tolerance(self, point: Point, curvature: np.ndarray) -> float:
        """Keeps the gradient's error far below what ``stationary`` allows."""
        largest = float(np.max(np.diag(curvature) * _sizes(point) ** 2))
        size = math.sqrt(point.reducible * largest)  # Of the gradient, by Cauchy and Schwarz.
        if size == 0:
            return TIGHTEST
        allowed = 1e-3 * self.tolerance * (point.reducible + largest)
        return min(max(allowed / size, TIGHTEST), ROUGHEST_ADJOINT)


class PaperRule:
    """|mu - P(mu - grad J)| <= tau, in the problem's own units."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def stationary(self, point: Point, curvature: np.ndarray) -> bool:
        return self.settled(point, curvature)

    def settled(self, point: Point, curvature: np.ndarray, share: float = 1.0) -> bool:
        _ = point.gradient
        moved = point.tiers.problem.box.clip(point.mu - point.state.gradient) - point.mu
        return bool(np.linalg.norm(moved) <= share * self.tolerance)

    def adjoint_tolerance(self, point: Point, curvature: np.ndarray) -> float:
        return 1e3 * TIGHTEST


Rule = ScaledRule | PaperRule
