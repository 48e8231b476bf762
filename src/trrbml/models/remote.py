"""A full model whose large systems are solved by other processes.

A task carries the parameters and the loads, and returns the solutions. Everything else stays with
the caller, so a task may be repeated anywhere, and the numbers are those of a local solve.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from trrbml.linalg.field import Field
from trrbml.models.general.model import GeneralModel
from trrbml.models.general.solver import Pass, Request
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.full import LinearModel
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.protocol import FULL_ACCURACY, Workers
from trrbml.problem.problem import Problem
from trrbml.schemes.protocol import SpaceTimeSolver
from trrbml.solvers.threads import one_blas_thread


class RemoteModel(LinearModel):
    """A ``LinearModel`` that leaves its factorisations and solves to the ``workers``."""

    def __init__(self, problem: Problem, system: FullSystem, workers: Workers, slot: int) -> None:
        super().__init__(problem, system)
        # The workers get this very basis in time, as another machine might compute a rotated one.
        system = copy.copy(self.system)
        vars(system).pop("family", None)  # Its analysis cannot be pickled, and is soon repeated.
        self._run, self._system = partial(workers.run, slot), workers.share(_SharedSystem(system))

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> LinearSolution:
        solution = super().at(mu, tolerance)
        solution.solver = _RemoteSolver(self._run, self._system, mu)
        return solution


class _SharedSystem:
    """A worker's copy of a system, which keeps its last factorisation in case it is due again."""

    def __init__(self, system: FullSystem) -> None:
        self._system = system
        self._last: dict[bytes, SpaceTimeSolver] = {}

    def solver(self, mu: np.ndarray) -> SpaceTimeSolver:
        if (solver := self._last.get(mu.tobytes())) is None:
            self._last = {}
            solver = self._system.solver(self._system.terms.values(mu))
            self._last = {mu.tobytes(): solver}
        return solver


@dataclass(frozen=True, eq=False)
class _RemoteSolver:
    """The ``SpaceTimeSolver`` at ``mu``, each of whose solves is one task."""

    run: Callable[[Callable[[], list[Field]]], list[Field]]
    system: Callable[[], _SharedSystem]
    mu: np.ndarray

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        return self.run(partial(_solve, self.system, self.mu, loads, adjoint, tolerance))


@one_blas_thread()
def _solve(
    system: Callable[[], _SharedSystem],
    mu: np.ndarray,
    loads: Sequence[Field],
    adjoint: bool,
    tolerance: float,
) -> list[Field]:
    return system().solver(mu).solve(loads, adjoint, tolerance)


def remote_passes(
    problem: Problem, workers: Workers, slot: int
) -> Callable[[Request, Pass | None], tuple[Pass, np.ndarray | None]]:
    """Return a general model's ``solve``, with a task for each pass. No states travel."""
    shared = workers.share(problem)
    return lambda request, _: workers.run(slot, partial(_pass, shared, request))


@one_blas_thread()
def _pass(problem: Callable[[], Problem], request: Request) -> tuple[Pass, np.ndarray | None]:
    found, derivatives = GeneralModel(problem()).solve(request, None)
    return replace(found, states=None), derivatives
