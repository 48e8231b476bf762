"""Bound-constrained Gauss-Newton steps with Levenberg-Marquardt damping.

Where the residual stays large, Gauss-Newton misses part of the Hessian and slows down. A secant
update learns that part, and it is used whenever it would have predicted the last step better
(after Dennis, Gay and Welsch, 1981).
"""

from collections.abc import Iterator

import numpy as np

from trrbml.optimize.quadratic import box_minimum, damped, decrease
from trrbml.optimize.tiers import Point

_SHORTEST = 1e-14
"""A step this short is rounding error in the unit box."""
_LARGEST_FALL = 10.0
"""In one step, a parameter whose range starts at zero falls by at most this factor."""
_NEAR_ZERO = 1e-7
"""Below this share of its range, it may go all the way."""
_SUFFICIENT, _POOR, _GOOD = 1e-3, 0.25, 0.7
"""At these shares of the predicted decrease a step is taken, halves the radius, or doubles it."""
_BACKTRACKING = 0.25
"""After a trial fails, the radius is this share of its length."""
_FAST_DECREASE = 0.2
"""While J falls by this share in a step, the residual is not what holds it up."""
_NOTICEABLE = 0.05
"""The secant correction is used only if Gauss-Newton misses this share of the curvature."""
_DAMPINGS = 0.5 ** np.arange(80)
"""The damping is the least of these multiples of |gradient| / radius that suffices."""


class GaussNewton:
    """A ``Strategy`` with a Euclidean trust region of its own."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Keep the steps between these bounds."""
        self._lower, self._upper = lower, upper
        self._radius = 0.5 * np.sqrt(len(lower))
        self._correction = np.zeros((len(lower), len(lower)))
        self._corrected = False
        self._predicted = 0.0

    def trials(self, point: Point, first: bool) -> Iterator[np.ndarray]:
        hessian, gradient = point.gauss_newton, point.gradient
        if self._corrected:
            values, vectors = np.linalg.eigh(hessian + self._correction)
            hessian = (vectors * np.abs(values)) @ vectors.T
        # A range from zero spans all decades, and one jump to its end could pass over the minimum.
        gradual = (point.tiers.box.lower == 0) & (point.x > _NEAR_ZERO)
        lower = np.maximum(self._lower, gradual * point.x / _LARGEST_FALL)
        below, above = np.minimum(lower - point.x, 0), np.maximum(self._upper - point.x, 0)
        free = ~(((below == 0) & (gradient > 0)) | ((above == 0) & (gradient < 0)))
        while self._radius > _SHORTEST and free.any():
            damping = _damping(gradient[free], hessian[np.ix_(free, free)], self._radius)
            step = box_minimum(gradient, damped(hessian, damping), below, above)
            self._predicted = decrease(gradient, hessian, step)
            moved = np.where(step <= below, lower, point.x + step)
            yield np.where(step >= above, self._upper, moved)
            self._radius = min(float(np.linalg.norm(step)), self._radius) * _BACKTRACKING

    def required_decrease(self, point: Point, step: np.ndarray) -> float:
        return _SUFFICIENT * self._predicted

    def update(self, old: Point, new: Point) -> None:
        step, gain = new.x - old.x, old.value - new.value
        length = float(np.linalg.norm(step))
        if gain > _GOOD * self._predicted:
            self._radius = max(self._radius, 2 * length)
        elif gain < _POOR * self._predicted - old.rounding:
            self._radius = length / 2
        self._learn_correction(old, new)

    def _learn_correction(self, old: Point, new: Point) -> None:
        """Update the part of the Hessian that Gauss-Newton misses, and decide whether to use it."""
        step, gain = new.x - old.x, old.value - new.value
        missed_change = (
            -(old.gauss_newton + new.gauss_newton) @ step / 2 + new.gradient - old.gradient
        )
        missed_along, known = float(step @ missed_change), float(step @ self._correction @ step)
        slow = gain < _FAST_DECREASE * old.reducible
        matters = abs(missed_along) > _NOTICEABLE * float(step @ new.gauss_newton @ step)
        self._corrected = (
            slow
            and matters
            and (not self._corrected or abs(missed_along - known) < abs(missed_along))
        )
        if abs(known) > abs(missed_along):
            self._correction *= abs(missed_along / known)
        # The symmetric change that is smallest against the Hessian and meets the secant equation.
        rest, weight = (
            missed_change - self._correction @ step,
            damped(new.gauss_newton) @ step + missed_change,
        )
        if not (along := float(weight @ step)) > 0:
            weight, along = step, float(step @ step)
        outer = np.outer(rest - weight * (float(rest @ step) / (2 * along)), weight / along)
        self._correction += outer + outer.T


def _damping(gradient: np.ndarray, hessian: np.ndarray, radius: float) -> float:
    """Return about the least multiple of the identity that keeps the step within the radius."""
    values, vectors = np.linalg.eigh(damped(hessian))
    parts = vectors.T @ gradient
    candidates = np.linalg.norm(gradient) / radius * _DAMPINGS
    if candidates[0] == 0:
        return 0.0
    lengths = np.linalg.norm(parts / (np.abs(values) + candidates[:, None]), axis=1)
    return float(candidates[max(np.count_nonzero(lengths <= radius) - 1, 0)])
