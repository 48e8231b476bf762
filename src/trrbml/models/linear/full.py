"""The full-order model: the problem's own sparse matrices."""

from typing import Any

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.limits import check_memory
from trrbml.models import data
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.state import Evaluation, State
from trrbml.problem.problem import Problem
from trrbml.problem.trajectory import Trajectory
from trrbml.schemes.basis import WithStart
from trrbml.schemes.krylov import TIGHTEST
from trrbml.solvers.threads import one_blas_thread

SOLVERS = ("auto", "march", "krylov")


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise InputError(f"solver: {solver!r} is unknown; {suggestion(str(solver), SOLVERS)}")


class FullOrderModel:
    """Solves a problem on all its unknowns. Both solvers give the same implicit-Euler solution.

    ``solver`` is "march" (step by step), "krylov" (all steps at once, in a Krylov space and a
    basis in time) or "auto" (the cheaper). The attribute of that name tells which one runs.
    """

    def __init__(self, problem: Problem, solver: str = "auto") -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem: expected a Problem, got a {type(problem).__name__}")
        check_solver(solver)
        self.problem = problem
        with one_blas_thread():
            self.system = FullSystem(problem, solver)
        self.solver = "krylov" if self.system.krylov else "march"
        self.backend = self.system.family.backend

    @one_blas_thread()
    def solve(self, mu: Any) -> Trajectory:
        """The states u^0 to u^K."""
        change, terms = self.state(mu).primal, self.system.terms
        start = self.problem.initial
        if isinstance(terms.axis, WithStart):
            if terms.steady:
                start = change.rows(slice(1))[0] / terms.axis.length
            change = change.in_time(lambda columns: columns[1:])
        assert isinstance(start, np.ndarray)
        return Trajectory(start, change, terms.inner)

    @one_blas_thread()
    def evaluate(self, mu: Any) -> Evaluation:
        """The objective, and its gradient by the adjoint method."""
        return self.state(mu).evaluation()

    @one_blas_thread()
    def outputs(self, mu: Any) -> np.ndarray:
        """The outputs at the steps 0 to K, with a column for each sensor or row of C."""
        return self.outputs_of(self.state(mu))

    def outputs_of(self, state: State) -> np.ndarray:
        problem, axis = self.problem, self.system.terms.axis
        check_memory("sensors", 16.0 * problem.steps * problem.outputs.size)
        values = state.outputs.in_time(axis.expand).dense()
        if not problem.outputs.from_start:
            values = np.vstack([np.zeros(values.shape[1]), values])
        return values + data.offsets(problem)

    def state(self, mu: Any, tolerance: float = TIGHTEST) -> State:
        mu = self.problem.box.point("mu", mu)
        self.problem.check_semidefinite(mu)
        return State(self.system, mu, tolerance)
