"""The three models as an optimiser sees them: in its coordinates, counted and timed."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from trrbml.errors import NoGradientError, NotDefiniteError
from trrbml.models.protocol import FULL_ACCURACY, ErrorBounds, Hierarchy, Model, Solution, Surrogate
from trrbml.problem.coordinates import Coordinates
from trrbml.problem.parameters import Box
from trrbml.problem.roughness import Roughness

_SUM_ROUNDING = 1e-14
"""Summing J may leave this relative error."""
_TYPICAL_ROUNDING = 0.01
"""Rounding errors are mostly below this share of their worst case."""
_BLUR_GROWTH = 10.0
"""A step may raise the rounding errors by this factor without outweighing them, at first."""
ROUGH = 1e-6
"""Beyond this relative error from rounding, a step must outweigh any growth of that error."""
_SENSITIVITY_TOLERANCE = 1e-6
"""The Gauss-Newton matrix only shapes the steps, so its sensitivities need no more accuracy."""


class Tiers:
    """The hierarchy of models for one run, with the work that has been done on each."""

    def __init__(self, models: Hierarchy, box: Box, coordinates: Coordinates) -> None:
        self.models, self.box, self.coordinates = models, box, coordinates
        self.evaluations = {"fom": 0, "rb": 0, "ml": 0}
        self.timings = dict.fromkeys(["setup", "fom", "rb", "ml", "enrichment", "bounds"], 0.0)
        self.roughness = Roughness(box)
        """The points add this to the models' objective, so that it can change without a solve."""
        self.full = Tier(self, "fom", models.full)

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.models.reduce()

    @cached_property
    def reduced(self) -> "Tier":
        return Tier(self, "rb", self.surrogate)

    def forget_surrogate(self) -> None:
        for name in ("surrogate", "reduced"):
            vars(self).pop(name, None)

    @contextmanager
    def timed(self, task: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[task] += time.perf_counter() - start


class Tier:
    """One model. Each point that it gives counts as an evaluation."""

    def __init__(self, tiers: Tiers, name: str, model: Model) -> None:
        self.tiers, self.name, self._model = tiers, name, model

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> "Point":
        self.tiers.evaluations[self.name] += 1
        with self.tiers.timed(self.name):
            return Point(self, self._model.at(mu, tolerance))

    def trial(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> "Point | None":
        """Return None where the model has no solution or gradient, so that a search backs off."""
        try:
            point = self.at(mu, tolerance)
            point.solution.check_differentiable()
            _ = point.value
        except (NotDefiniteError, NoGradientError):
            return None
        return point


class Point:
    """A model's solution, with its derivatives by the coordinates x."""

    def __init__(self, tier: Tier, solution: Solution) -> None:
        self.tier, self.tiers, self.solution, self.mu = tier, tier.tiers, solution, solution.mu
        self.place()

    def place(self) -> None:
        """Find the point in the run's present coordinates."""
        self.x = self.tiers.coordinates.to_x(self.mu)
        self.slopes = self.tiers.coordinates.slopes(self.mu)

    @property
    def value(self) -> float:
        with self.tiers.timed(self.tier.name):
            return self.solution.value + self.tiers.roughness.value(self.mu)

    @property
    def gradient(self) -> np.ndarray:
        return self.slopes * self.jacobian

    @property
    def jacobian(self) -> np.ndarray:
        """The gradient by the parameters themselves."""
        with self.tiers.timed(self.tier.name):
            return self.solution.gradient + self.tiers.roughness.gradient(self.mu)

    @cached_property
    def model_curvature(self) -> np.ndarray:
        """The same as ``curvature``, without the histories' roughness."""
        with self.tiers.timed(self.tier.name):
            return self.solution.gauss_newton(_SENSITIVITY_TOLERANCE)

    @property
    def curvature(self) -> np.ndarray:
        """The Gauss-Newton matrix by the parameters themselves."""
        roughness = self.tiers.roughness
        return self.model_curvature + 2 * roughness.matrix if roughness else self.model_curvature

    @property
    def gauss_newton(self) -> np.ndarray:
        return self.in_coordinates(self.curvature)

    def in_coordinates(self, curvature: np.ndarray) -> np.ndarray:
        return curvature * self.slopes * self.slopes[:, None]

    def room(self, radius: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds on x that lie within ``radius`` of this point."""
        coordinates = self.tiers.coordinates
        return (
            np.clip(self.x - radius, coordinates.lower, coordinates.upper),
            np.clip(self.x + radius, coordinates.lower, coordinates.upper),
        )

    def reach(self, hessian: np.ndarray) -> np.ndarray:
        """Return how far each variable of a Gauss-Newton matrix must move to double the outputs.

        Residuals that are larger than the outputs count in their place.
        """
        squares, diagonal = 2 * max(self.squared_outputs, self.reducible), np.diag(hessian)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(diagonal > 0, np.sqrt(squares / diagonal), np.inf)

    @property
    def reducible(self) -> float:
        with self.tiers.timed(self.tier.name):
            return self.solution.reducible + self.tiers.roughness.value(self.mu)

    @property
    def squared_outputs(self) -> float:
        with self.tiers.timed(self.tier.name):
            return self.solution.squared_outputs

    @property
    def rounding(self) -> float:
        """Values of J that differ by less than this cannot be told apart for certain."""
        # Without a reduced model, steps are judged on solves that may be rough.
        accuracy = self.solution.tolerance if self.tiers.models.irreducible else FULL_ACCURACY
        solving = accuracy * math.sqrt(self.reducible * self.squared_outputs)
        return solving + _SUM_ROUNDING * self.solution.magnitude

    @property
    def blur(self) -> float:
        """The error of J that comes from a high contrast of the coefficients."""
        return self.solution.cancellation * math.sqrt(self.reducible * self.squared_outputs)

    def gain_over(self, other: "Point") -> float:
        """Return how much lower J is here, less what a much larger ``blur`` could account for.

        Without that, a conductivity on its way to infinity would go on until rounding took over.
        """
        gain = other.value - self.value
        here, there = self.solution.cancellation, other.solution.cancellation
        if here > _BLUR_GROWTH * there:
            return gain - self.blur
        if here > max(there, ROUGH):
            return gain - self.blur * (1 - there / here)
        return gain

    def improves_on(self, other: "Point") -> bool:
        """Tell whether J is lower here by more than a typical rounding error."""
        return other.value - self.value > _TYPICAL_ROUNDING * max(other.rounding, other.blur)

    @cached_property
    def error_bound(self) -> float:
        """The bound on the error of J at a point of the reduced model."""
        with self.tiers.timed("bounds"):
            return self._bounds.value

    @cached_property
    def reduction_error(self) -> float:
        """The part of ``error_bound`` that a larger basis could remove."""
        with self.tiers.timed("bounds"):
            return self._bounds.reduction_error

    @cached_property
    def _bounds(self) -> ErrorBounds:
        return self.tiers.surrogate.bounds(self.solution)
