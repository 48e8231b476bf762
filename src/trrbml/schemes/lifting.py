"""Takes rows that a penalty holds out of a load, before a solver sees it.

A temperature imposed by a penalty of 1e20 gives a load whose norm lies wholly in the held rows, so
any tolerance relative to it would lose the rest of the body. Solving for those rows first leaves a
load of ordinary size. The algebra is exact for any choice of rows.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from trrbml.linalg.field import Field, Operator, total
from trrbml.schemes.basis import Steps, TimeBasis


class Solver(Protocol):
    """Solves T U M + U A = load, or its adjoint, for each load."""

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]: ...


class LiftingSolver:
    def __init__(
        self,
        solver: Solver,
        axis: Steps | TimeBasis,
        held: np.ndarray,
        rows: tuple[Any, Any],
        solve_held: Operator,
    ) -> None:
        """``rows`` are those of M and A; ``solve_held`` inverts their block of M / dt + A."""
        self._solver, self._axis, self._held, self._solve_held = solver, axis, held, solve_held
        self._mass, self._stiffness = rows

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        lifts, rests = zip(*(self._split(load, adjoint) for load in loads), strict=True)
        solutions = self._solver.solve(rests, adjoint, tolerance)
        return [total([*lift, rest]) for lift, rest in zip(lifts, solutions, strict=True)]

    def _split(self, load: Field, adjoint: bool) -> tuple[list[Field], Field]:
        """The held part of the solution, if any, and the load of the remainder."""
        held = self._held
        if not load.space[:, held].any():
            return [], load
        values = self._solve_held(load.space[:, held])
        inertia, rest = values @ self._mass, load.space - values @ self._stiffness
        rest[:, held] = inertia[:, held] / self._axis.dt  # What the huge terms cancel to, exactly.
        lift = np.zeros_like(rest)
        lift[:, held] = values
        rate = Field(load.time, -inertia).in_time(lambda y: self._axis.derivative(y, adjoint))
        return [Field(load.time, lift)], total([Field(load.time, rest), rate])
