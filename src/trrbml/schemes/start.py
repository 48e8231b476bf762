"""A time axis that includes step 0, for a steady start and for sensors that are read there."""

import math
from collections.abc import Sequence

import numpy as np

from trrbml.linalg.field import Field, total
from trrbml.schemes.protocol import SpaceTimeSolver, StepAxis
from trrbml.solvers.protocol import LinearSolver


class WithStart:
    """An axis with one more coordinate in front, for a constant that also holds at step 0."""

    SQUARED_NORM = 2.0
    """A bound on the squared norm of ``expand``, whose constant is not orthogonal to the rest."""

    def __init__(self, rest: StepAxis) -> None:
        self.rest = rest
        self.size = rest.size + 1
        self._unit = rest.scheme.unit[:, None]
        self.length = math.sqrt(float(np.vdot(self._unit, self._unit)) + 1)
        """The Euclidean norm of the constant one."""

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return np.vstack([np.zeros_like(columns[:1]), self.rest.derivative(columns[1:], adjoint)])

    def expand(self, columns: np.ndarray) -> np.ndarray:
        if self.rest is self.rest.scheme and not columns[0].any():
            return columns
        start = columns[:1] / self.length
        return np.vstack([start, start * self._unit + self.rest.expand(columns[1:])])

    def project(self, columns: np.ndarray) -> np.ndarray:
        along = columns[:1] + self._unit.T @ columns[1:]
        return np.vstack([along / self.length, self.rest.project(columns[1:])])

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        """Apply the inverse of ``expand``."""
        start = columns[:1]
        changes = columns[1:] - start * self._unit
        return np.vstack([start * self.length, self.rest.project(changes)])


class SolverWithStart:
    """Solves on ``WithStart``. The constant solves the steady equation, or else stays zero."""

    def __init__(self, solver: SpaceTimeSolver, steady: LinearSolver | None) -> None:
        self._solver, self._steady = solver, steady

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        later = [load.in_time(lambda columns: columns[1:]) for load in loads]
        solutions = []
        for load, rest in zip(loads, self._solver.solve(later, adjoint, tolerance), strict=True):
            parts = [rest.in_time(lambda columns: np.vstack([np.zeros_like(columns[:1]), columns]))]
            if self._steady is not None:
                start = self._steady.solve(load.rows(slice(1)), adjoint, tolerance)
                parts.append(Field(np.eye(load.shape[0], 1), start))
            solutions.append(total(parts))
        return solutions
