"""Bound-constrained Gauss-Newton steps with Levenberg-Marquardt damping.

Where the residual stays large, Gauss-Newton misses part of the Hessian and slows down. A secant
update learns that part, and it is used whenever it would have predicted the last step better
(after Dennis, Gay and Welsch, 1981).

In a narrow valley that bends, a straight step runs up the side, and only a very short one would
gain. So a trial that disappoints is first corrected by a step back to the floor. This does the work
of geodesic acceleration (Transtrum and Sethna, 2012), and needs no second derivatives.

Only the parameters beside a history's knots are damped. The knots follow them to their best values,
as in Kaufman's (1975) form of variable projection.
"""

from collections.abc import Iterator

import numpy as np

from trrbml.optimize.quadratic import box_minimum, damped, decrease, eliminated
from trrbml.optimize.tiers import Point

_SHORTEST = 1e-14
"""A step this short is rounding error in the unit box."""
_LARGEST_FALL = 10.0
"""In one step, a parameter whose range starts at zero falls by at most this factor."""
_NEAR_ZERO = 1e-7
"""Below this coordinate, it may go all the way."""
_ARRIVED = 0.9
"""It does so once a step would go this share of the way."""
_SUFFICIENT, _POOR, _GOOD = 1e-3, 0.25, 0.7
"""At these shares of the predicted decrease a step is taken, halves the radius, or doubles it."""
_BACKTRACKING = 0.25
"""After a trial fails, the radius is this share of its length."""
_FAST_DECREASE = 0.2
"""While J falls by this share in a step, the residual is not what holds it up."""
_NOTICEABLE = 0.05
"""The secant correction is used only if Gauss-Newton misses this share of the curvature."""
_LEARNED = 0.5
"""It is used only after it would have halved the error in the last step's curvature."""
_MOST_CORRECTORS, _CORRECTOR_LENGTH = 2, 0.3
"""A trial gets at most so many corrector steps, each within this share of its own length."""
_CORRECTOR_DAMPING = 10.0
"""They have this multiple of its damping, which keeps them to the valley's steep sides."""
_DAMPINGS = 0.5 ** np.arange(80)
"""The damping is the least of these multiples of |gradient| / radius that suffices."""


class GaussNewton:
    """A ``Strategy`` with a Euclidean trust region of its own."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, knots: np.ndarray) -> None:
        """Keep the steps between these bounds. The model is linear in the ``knots``."""
        self._lower, self._upper, self._knots = lower, upper, knots
        self.radius = 0.5 * np.sqrt(np.count_nonzero(~knots) or 1)
        self.secant = np.zeros((len(lower), len(lower)))
        self.secant_in_use = False
        self._floor, self._predicted, self._damping, self._correctors = lower, 0.0, 0.0, 0
        """For the latest trial: its lower bounds, its gain, its damping, and correctors left."""

    def trials(self, point: Point, first: bool) -> Iterator[np.ndarray]:
        hessian, gradient = point.gauss_newton, point.gradient
        if self.secant_in_use:
            values, vectors = np.linalg.eigh(hessian + self.secant)
            hessian = (vectors * np.abs(values)) @ vectors.T
        # A range from zero spans all decades, and one jump to its end could pass over the minimum.
        gradual = (point.tiers.box.lower == 0) & (point.x > _NEAR_ZERO) & ~self._knots
        self._floor = self._lower
        if gradual.any():
            fallen = point.tiers.coordinates.to_x(point.mu / _LARGEST_FALL)
            self._floor = np.where(gradual, np.maximum(self._lower, fallen), self._lower)
        while self.radius > _SHORTEST:
            x, self._damping = self._step(point, hessian, self.radius)
            self._predicted = decrease(gradient, hessian, x - point.x)
            self._correctors = _MOST_CORRECTORS
            yield x
            self.radius = min(float(np.linalg.norm(x - point.x)), self.radius) * _BACKTRACKING

    def required_decrease(self, point: Point, step: np.ndarray) -> float:
        return _SUFFICIENT * self._predicted

    def corrected(self, point: Point, trial: Point) -> np.ndarray | None:
        """Return to the valley's floor from a disappointing trial, at right angles to its step."""
        step, gain = trial.x - point.x, point.value - trial.value
        length = float(np.linalg.norm(step))
        if gain + point.rounding >= _GOOD * self._predicted or not (length and self._correctors):
            return None
        self._correctors -= 1
        gradient, hessian = trial.gradient, trial.gauss_newton
        across = hessian + np.trace(hessian) * np.outer(step / length, step / length)
        radius, least_damping = _CORRECTOR_LENGTH * length, _CORRECTOR_DAMPING * self._damping
        x, _ = self._step(trial, across, radius, least_damping)
        promising = gain + decrease(gradient, hessian, x - trial.x) > _POOR * self._predicted
        return x if promising and not np.array_equal(x, trial.x) else None

    def _step(
        self, point: Point, hessian: np.ndarray, radius: float, least_damping: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """Return the place that a Levenberg-Marquardt step reaches, and its damping."""
        gradient, lower, upper = point.gradient, self._floor, self._upper
        if (knots := self._knots).any():  # They are not damped, but kept within a box.
            lower = np.where(knots, np.maximum(lower, point.x - radius), lower)
            upper = np.where(knots, np.minimum(upper, point.x + radius), upper)
        below, above = np.minimum(lower - point.x, 0), np.maximum(upper - point.x, 0)
        free = ~(((below == 0) & (gradient > 0)) | ((above == 0) & (gradient < 0)))
        if not free.any():
            return point.x, 0.0
        reduced = eliminated(gradient, hessian, free & ~knots, free & knots)
        damping = max(_damping(*reduced[1:], radius), least_damping)
        step = box_minimum(gradient, damped(hessian, damping * ~knots), below, above)
        # Damping alone would keep a vanishing parameter from ever reaching its bound.
        below = np.where((np.abs(point.x) <= _NEAR_ZERO) & ~knots, _ARRIVED * below, below)
        return np.where(
            step >= above, upper, np.where(step <= below, lower, point.x + step)
        ), damping

    def update(self, old: Point, new: Point) -> None:
        step, gain = new.x - old.x, old.value - new.value
        length = float(np.linalg.norm(step))
        if gain > _GOOD * self._predicted:
            self.radius = max(self.radius, 2 * length)
        elif gain < _POOR * self._predicted - old.rounding:
            self.radius = length / 2
        self._learn_secant(old, new)

    def _learn_secant(self, old: Point, new: Point) -> None:
        """Update the part of the Hessian that Gauss-Newton misses, and decide whether to use it."""
        step, gain = new.x - old.x, old.value - new.value
        missed_change = (
            -(old.gauss_newton + new.gauss_newton) @ step / 2 + new.gradient - old.gradient
        )
        missed_along, known = float(step @ missed_change), float(step @ self.secant @ step)
        slow = gain < _FAST_DECREASE * old.reducible
        matters = abs(missed_along) > _NOTICEABLE * float(step @ new.gauss_newton @ step)
        learned = abs(missed_along - known) < _LEARNED * abs(missed_along)
        self.secant_in_use = slow and matters and learned
        if abs(known) > abs(missed_along):
            self.secant *= abs(missed_along / known)
        # The symmetric change that is smallest against the Hessian and meets the secant equation.
        rest, weight = (
            missed_change - self.secant @ step,
            damped(new.gauss_newton) @ step + missed_change,
        )
        if not (along := float(weight @ step)) > 0:
            weight, along = step, float(step @ step)
        outer = np.outer(rest - weight * (float(rest @ step) / (2 * along)), weight / along)
        self.secant += outer + outer.T


def _damping(gradient: np.ndarray, hessian: np.ndarray, radius: float) -> float:
    """Return about the least multiple of the identity that keeps the step within the radius."""
    if not gradient.any():
        return 0.0
    values, vectors = np.linalg.eigh(damped(hessian))
    parts = vectors.T @ gradient
    candidates = np.linalg.norm(gradient) / radius * _DAMPINGS
    if candidates[0] == 0:
        return 0.0
    lengths = np.linalg.norm(parts / (np.abs(values) + candidates[:, None]), axis=1)
    return float(candidates[max(np.count_nonzero(lengths <= radius) - 1, 0)])
