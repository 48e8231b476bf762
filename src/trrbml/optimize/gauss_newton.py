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
_LARGEST_FALL, _NEGLIGIBLE = 10.0, 1e-7
_FAST_DECREASE = 0.2
"""While J falls by this share in a step, the residual is not what holds it up."""


class GaussNewton:
    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """The steps stay between these bounds."""
        self._lower, self._upper = lower, upper
        self._radius = 0.5 * np.sqrt(len(lower))
        self._correction = np.zeros((len(lower), len(lower)))
        self._corrected = False
        self._predicted = 0.0

    def metric(self, point: Point, outer: np.ndarray) -> np.ndarray:
        return point.curvature

    def trials(self, point: Point, first: bool) -> Iterator[np.ndarray]:
        hessian, gradient = point.curvature, point.gradient
        if self._corrected:
            values, vectors = np.linalg.eigh(hessian + self._correction)
            hessian = (vectors * np.abs(values)) @ vectors.T
        # A range from zero spans all decades, and one jump to its end could pass over the minimum.
        gradual = (point.tiers.problem.box.lower == 0) & (point.x > _NEGLIGIBLE)
        lower = np.maximum(self._lower, gradual * point.x / _LARGEST_FALL)
        below, above = np.minimum(lower - point.x, 0), np.maximum(self._upper - point.x, 0)
        free = ~(((below == 0) & (gradient > 0)) | ((above == 0) & (gradient < 0)))
        while self._radius > _SHORTEST and free.any():
            damping = _damping(gradient[free], hessian[np.ix_(free, free)], self._radius)
            step = box_minimum(gradient, damped(hessian, damping), below, above)
            self._predicted = decrease(gradient, hessian, step)
            moved = np.where(step <= below, lower, point.x + step)
            yield np.where(step >= above, self._upper, moved)
            self._radius = min(float(np.linalg.norm(step)), self._radius) / 4

    def required(self, point: Point, step: np.ndarray) -> float:
        return 1e-3 * self._predicted

    def update(self, old: Point, new: Point) -> None:
        step, gain = new.x - old.x, old.value - new.value
        length = float(np.linalg.norm(step))
        if gain > 0.7 * self._predicted:
            self._radius = max(self._radius, 2 * length)
        elif gain < 0.25 * self._predicted - old.noise:
            self._radius = length / 2
        missed = -(old.curvature + new.curvature) @ step / 2 + new.gradient - old.gradient
        bend, known = float(step @ missed), float(step @ self._correction @ step)
        slow = gain < _FAST_DECREASE * old.reducible
        matters = abs(bend) > 0.05 * float(step @ new.curvature @ step)
        self._corrected = (
            slow and matters and (not self._corrected or abs(bend - known) < abs(bend))
        )
        if abs(known) > abs(bend):
            self._correction *= abs(bend / known)
        # The symmetric change that is smallest against the curvature and meets the secant equation.
        rest, weight = missed - self._correction @ step, damped(new.curvature) @ step + missed
        if not (along := float(weight @ step)) > 0:
            weight, along = step, length**2
        outer = np.outer(rest - weight * (float(rest @ step) / (2 * along)), weight / along)
        self._correction += outer + outer.T


def _damping(gradient: np.ndarray, hessian: np.ndarray, radius: float) -> float:
    """About the least multiple of the identity that keeps the free step within the radius."""
    values, vectors = np.linalg.eigh(damped(hessian))
    parts = vectors.T @ gradient
    candidates = np.linalg.norm(gradient) / radius * 0.5 ** np.arange(80)
    if candidates[0] == 0:
        return 0.0
    lengths = np.linalg.norm(parts / (np.abs(values) + candidates[:, None]), axis=1)
    return float(candidates[max(np.count_nonzero(lengths <= radius) - 1, 0)])
