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
_SIZE_OF_ZERO = 1e-6
"""A parameter counts as at least this share of the change that would double the outputs."""
_GRADIENT_SHARE = 1e-3
"""The gradient's error may be this share of what the certificate allows."""
_POORLY_FIXED = 0.1
"""A valley is flat if the standard error along it exceeds this share of the parameters."""
SLIVER = 0.03
"""There a slow run may end this many standard errors from the optimum."""
_MOST_CANCELLATION = 1e-3
"""Outputs with a larger relative error from rounding than this earn no certificate."""
_BLURS, _MOST_BLUR = 10.0, 0.05
"""A run may leave so many times its rounding error, up to this share of the variance."""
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

    def __init__(self, tolerance: float, patience: int) -> None:
        """A run counts as slow after ``patience`` evaluations."""
        self.tolerance, self._patience = tolerance, patience

    def is_stationary(self, point: Point, hessian: np.ndarray) -> bool:
        if point.solution.cancellation > _MOST_CANCELLATION:
            return False
        gradient, lengths = point.gradient, np.sqrt(np.diag(hessian))
        reach = math.sqrt(point.reducible + float(lengths @ _sizes(point, hessian)) ** 2)
        allowed = self.tolerance * (point.reducible + reach * lengths)
        allowed += _RESOLUTION * math.sqrt(point.squared_outputs) * lengths
        blur, rounding = _excused(point), _BLURS * point.solution.cancellation
        allowed += blur + math.sqrt(min(rounding**2 * point.squared_outputs, blur)) * lengths
        lower, upper = point.room()
        room = np.where(gradient > 0, point.x - lower, upper - point.x)
        on_bound = room <= _ON_BOUND * self.tolerance * np.minimum(point.reach(hessian), 1)
        return bool(np.all((np.abs(gradient) <= allowed) | on_bound))

    def is_accurate(self, point: Point, hessian: np.ndarray) -> bool:
        sizes, (lower, upper) = _sizes(point, hessian), point.room()
        gradient, hessian = point.gradient, damped(hessian)
        step = box_minimum(gradient, hessian, lower - point.x, upper - point.x)
        if np.all(np.abs(step) <= self.tolerance * sizes):
            return True
        negligible = self.tolerance**2 * point.reducible + _RESOLUTION**2 * point.squared_outputs
        gain = decrease(gradient, hessian, step)
        return gain <= negligible or self._is_lost_in_noise(point, hessian, gain)

    def _is_lost_in_noise(self, point: Point, hessian: np.ndarray, gain: float) -> bool:
        """Tell whether the rest of a flat valley is not worth following.

        A step that gains g moves no combination of the parameters by more than sqrt(g / variance)
        standard errors. A slow run may leave a sliver of one, and any run what rounding would hide.
        """
        variance, sizes = point.solution.noise_variance, _sizes(point, hessian)
        slow = sum(point.tiers.evaluations.values()) >= self._patience
        blur = _excused(point)
        if slow and (knots := point.tiers.box.is_knot).any():
            # Unsmoothed knots have many directions that rounding hides. Each may leave a sliver.
            below, above = ((end - point.x) * knots for end in point.room())
            step = box_minimum(point.gradient, hessian, below, above)
            gain -= decrease(point.gradient, hessian, step) * (1 - 1 / np.count_nonzero(knots))
        if gain > max(blur, slow * SLIVER**2 * variance):
            return False
        flattest = np.linalg.eigvalsh(hessian * np.outer(sizes, sizes))[0] / 2
        return bool(flattest * _POORLY_FIXED**2 < max(variance, blur))

    def for_subproblem(self, enough: float = 0.0) -> "ScaledRule":
        return ScaledRule(max(_SUBPROBLEM_SHARE * self.tolerance, enough), self._patience)

    def adjoint_tolerance(self, point: Point, hessian: np.ndarray) -> float:
        largest = float(np.max(np.diag(hessian) * _sizes(point, hessian) ** 2))
        gradient = math.sqrt(point.reducible * largest)  # Its size, by Cauchy and Schwarz.
        if gradient == 0:
            return FULL_ACCURACY
        allowed = _GRADIENT_SHARE * self.tolerance * (point.reducible + largest)
        return min(max(allowed / gradient, FULL_ACCURACY), ROUGHEST_ADJOINT)


def _excused(point: Point) -> float:
    """Return the gain that rounding hides at a high contrast, as far as that does no harm."""
    solution = point.solution
    unresolved = (_BLURS * solution.cancellation) ** 2 * point.squared_outputs
    return min(_BLURS * point.blur, max(_MOST_BLUR * solution.noise_variance, unresolved))


def _sizes(point: Point, hessian: np.ndarray) -> np.ndarray:
    """Return each parameter's own size, in the coordinates x."""
    least = _SIZE_OF_ZERO * np.minimum(point.reach(hessian), 1)
    return np.clip(point.tiers.box.magnitudes(point.mu) / point.slopes, least, 1)
