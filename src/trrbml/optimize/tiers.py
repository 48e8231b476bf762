"""The three models as the optimiser sees them: points in its coordinates, counted and timed."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from trrbml.errors import NoGradientError, NotDefiniteError
from trrbml.models.kernel import KernelModel
from trrbml.models.linear.full import FullOrderModel
from trrbml.models.linear.reduced import ReducedModel
from trrbml.models.linear.state import State
from trrbml.problem.problem import Problem
from trrbml.schemes.krylov import TIGHTEST

_VALUE_NOISE = 1e-12
_SENSITIVITY_TOLERANCE = 1e-6
_ROUGH_SENSITIVITIES = 0.1
_LARGE_BASIS = 200


class Tiers:
    """With ``scaled``, the coordinates are those of the unit box; otherwise the parameters."""

    def __init__(self, problem: Problem, solver: str, scaled: bool) -> None:
        self.problem, self.scaled = problem, scaled
        self.lower, self.upper = self.to_x(problem.box.lower), self.to_x(problem.box.upper)
        self.evaluations = {"fom": 0, "rb": 0, "ml": 0}
        self.timings = dict.fromkeys(["setup", "fom", "rb", "ml", "enrichment", "bounds"], 0.0)
        with self.timed("setup"):
            self.full = FullOrderModel(problem, solver)
            self.floor = self.full.system.misfit.floor
            """The part of J that no parameter can change."""

    @cached_property
    def reduced(self) -> ReducedModel:
        return ReducedModel(self.full)

    @contextmanager
    def timed(self, task: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[task] += time.perf_counter() - start

    def to_x(self, mu: np.ndarray) -> np.ndarray:
        return self.problem.box.to_unit(mu) if self.scaled else mu

    def to_mu(self, x: np.ndarray) -> np.ndarray:
        return self.problem.box.from_unit(x) if self.scaled else x

    def full_point(self, mu: np.ndarray, tolerance: float = TIGHTEST) -> "Point":
        tolerance = tolerance if self.full.solver == "krylov" else TIGHTEST
        return Point(self, "fom", State(self.full.system, mu, tolerance))

    def reduced_point(self, mu: np.ndarray) -> "Point":
        return Point(self, "rb", State(self.reduced.system, mu))

    def kernel_point(self, learned: KernelModel, mu: np.ndarray) -> "Point":
        with self.timed("ml"):
            return Point(self, "ml", learned.state(mu))

    def enrich(
        self, point: "Point", tolerance: float, adjoint_tolerance: float, broadly: bool
    ) -> None:
        """Rough sensitivities make the model good over a wider region, and are cheap by Krylov."""
        point.tighten(tolerance, adjoint_tolerance)
        _ = point.gradient
        broadly = broadly and self.full.solver == "krylov" and self.reduced.size < _LARGE_BASIS
        with self.timed("enrichment"):
            rough = _ROUGH_SENSITIVITIES if broadly else None
            self.reduced.system.absorb(point.state, tolerance, adjoint_tolerance, rough)


class Point:
    """One tier at one place. It counts as an evaluation once its value is asked for."""

    def __init__(self, tiers: Tiers, tier: str, state: State) -> None:
        self.tiers, self.tier, self.state = tiers, tier, state
        self.mu, self.x = state.mu, tiers.to_x(state.mu)
        self._slopes = tiers.problem.box.slopes(self.mu) if tiers.scaled else np.ones(len(self.mu))
        self.counted = False

    @property
    def value(self) -> float:
        with self.tiers.timed(self.tier):
            if not self.counted:
                self.counted = True
                self.tiers.evaluations[self.tier] += 1
                if self.tier == "fom":
                    self.tiers.problem.check_semidefinite(self.mu)
            return self.state.value

    def trial_value(self) -> float:
        """Infinite where the model has no solution or no gradient, so that a search backs away."""
        try:
            _ = self.state.slopes
            return self.value
        except (NotDefiniteError, NoGradientError):
            return math.inf

    @property
    def gradient(self) -> np.ndarray:
        _ = self.value
        with self.tiers.timed(self.tier):
            return self._slopes * self.state.gradient

    @cached_property
    def curvature(self) -> np.ndarray:
        """The Gauss-Newton matrix."""
        _ = self.value
        with self.tiers.timed(self.tier):
            return self.state.gauss_newton(_SENSITIVITY_TOLERANCE) * np.outer(*[self._slopes] * 2)

    @property
    def resolved(self) -> bool:
        """Whether the misfit stands out from what a loose solve may have got wrong."""
        return self.reducible > 0.1 * self.state.tolerance**2 * self.signal

    @cached_property
    def signal(self) -> float:
        """The outputs' own size in units of J, which sets the level of rounding errors."""
        with self.tiers.timed(self.tier):
            return abs(float(self.state.system.misfit.gram([self.state.outputs])[0, 0]))

    @property
    def reducible(self) -> float:
        return max(self.value - self.tiers.floor, 0.0)

    @property
    def noise(self) -> float:
        """Values that differ by less cannot be told apart."""
        return _VALUE_NOISE * (self.value / 100 + math.sqrt(self.reducible * self.signal))

    def improves_on(self, other: "Point") -> bool:
        """``noise`` is a worst case. Gains well below it are mostly still real."""
        return other.value - self.value > other.noise / 100

    @cached_property
    def error_bounds(self) -> tuple[float, float]:
        """Of the value: the part that is due to the reduction, and the whole."""
        with self.tiers.timed("bounds"):
            bounds = self.tiers.reduced.bounds(self.state)
            return (bounds.reduction_error if bounds.value < math.inf else math.inf), bounds.value

    def tighten(self, tolerance: float, adjoint_tolerance: float) -> None:
        if self.tiers.full.solver == "krylov":
            self.state.tighten(tolerance, adjoint_tolerance)
