"""Lifts Dirichlet conditions that are imposed by a penalty, before a solver sees the load.

A temperature imposed by a penalty of 1e20 gives a load whose norm lies wholly in the held rows, so
any tolerance relative to it would lose the rest of the body. Solving for those rows first leaves a
load of ordinary size. The algebra is exact for any choice of rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from trrbml.linalg.field import Field, total
from trrbml.schemes.protocol import SpaceTimeSolver, StepAxis
from trrbml.solvers.protocol import LinearSolver


class LiftingSolver:
    """Wraps a solver, and gives it only what remains once the ``held`` rows are solved for."""

    def __init__(
        self,
        solver: SpaceTimeSolver,
        axis: StepAxis,
        held: np.ndarray,
        rows: tuple[Any, Any],
        block: LinearSolver,
    ) -> None:
        """Take the held ``rows`` of M and A, and a solver for their ``block`` in a step."""
        self._solver, self._axis, self._held, self._block = solver, axis, held, block
        self._mass, self._stiffness = rows

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        lifts, rests = zip(*(self._split(load, adjoint) for load in loads), strict=True)
        solutions = self._solver.solve(rests, adjoint, tolerance)
        return [total([*lift, rest]) for lift, rest in zip(lifts, solutions, strict=True)]

    def _split(self, load: Field, adjoint: bool) -> tuple[list[Field], Field]:
        """Return the held part of the solution, if any, and the load of the remainder."""
        held = self._held
        if not load.space[:, held].any():
            return [], load
        values = self._block.solve(load.space[:, held], adjoint)
        inertia, rest = values @ self._mass, load.space - values @ self._stiffness
        # The huge terms cancel to exactly this, which their difference would only approximate.
        rest[:, held] = self._axis.scheme.step_rate * inertia[:, held]
        lift = np.zeros_like(rest)
        lift[:, held] = values
        rate = Field(load.time, -inertia).in_time(lambda y: self._axis.derivative(y, adjoint))
        return [Field(load.time, lift)], total([Field(load.time, rest), rate])
