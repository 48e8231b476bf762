"""The full-order model: the problem's own sparse matrices."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from trrbml.errors import InputError, NotDefiniteError, suggestion
from trrbml.limits import available_memory, check_memory
from trrbml.linalg.cholesky import MatrixFamily
from trrbml.linalg.field import Operator
from trrbml.linalg.krylov import TIGHTEST, KrylovSolver
from trrbml.linalg.march import SparseMarch
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.linalg.threads import one_blas_thread
from trrbml.linalg.time_axis import Steps, TimeBasis, WithStart, independent
from trrbml.models import data
from trrbml.models.misfits import Misfit
from trrbml.models.state import Evaluation, State
from trrbml.models.system import Solver, System, Terms, Thetas, changes
from trrbml.problem.coefficients import Weights
from trrbml.problem.problem import Problem
from trrbml.problem.terms import VectorTerms
from trrbml.problem.trajectory import Trajectory

SOLVERS = ("auto", "march", "krylov")

_MOST_PROFILES = 24
"""Each independent profile adds about 50 vectors to the basis in time, whose cost is cubic."""
_STEPS_PER_PROFILE = 60
"""Below this, marching takes fewer solves than a Krylov space."""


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


class FullSystem(System):
    def __init__(self, problem: Problem, solver: str) -> None:
        self.family = MatrixFamily([*problem.mass.matrices, *problem.stiffness.matrices])
        self.mass = [SparseSymmetric(matrix) for matrix in problem.mass.matrices]
        self.stiffness = [SparseSymmetric(matrix) for matrix in problem.stiffness.matrices]
        self.observe = problem.outputs.matrices
        loads, direct = _with_initial_state(problem)
        self.loads = loads.vectors
        profiles = changes(problem, loads) + [b[1:] - b[0] for b in direct.profiles]
        self.krylov, axis = _choose(problem, profiles, solver)
        self.terms = Terms(problem, loads, direct, axis)

    @cached_property
    def misfit(self) -> Misfit:
        if self.terms.problem.objective is None:
            raise InputError("objective: this problem has none, so it can only be solved forward")
        return data.misfit(self.terms.problem, self.terms.axis)

    def weights(self, thetas: Thetas) -> tuple[np.ndarray, np.ndarray]:
        """M and A as weights in the family."""
        mass = np.concatenate([thetas.mass, 0 * thetas.stiffness])
        return mass, np.concatenate([0 * thetas.mass, thetas.stiffness])

    def _solver(self, thetas: Thetas) -> Solver:
        axis = self.terms.inner
        try:
            if self.krylov:
                return KrylovSolver(self.family, *self.weights(thetas), axis, self._shift(thetas))
            return SparseMarch(self.family, *self.weights(thetas), axis.dt)
        except NotDefiniteError:
            raise NotDefiniteError(
                "mass and stiffness: M / dt + A is singular or indefinite, and must be positive "
                f"definite; their coefficients are {thetas.mass.tolist()} and "
                f"{thetas.stiffness.tolist()}"
            ) from None

    def _steady_solver(self, thetas: Thetas) -> Operator:
        try:
            return self.family.factorise(self.weights(thetas)[1]).solve
        except NotDefiniteError:
            raise NotDefiniteError(
                "initial: there is no steady state, as part of the body exchanges no heat when "
                f"the stiffness coefficients are {thetas.stiffness.tolist()}"
            ) from None

    def _shift(self, thetas: Thetas) -> float:
        """Between the slowest decay rate and the fastest that the grid sees, in logarithms.

        It stays below the middle, as loads have less weight at the fast end.
        """
        problem = self.terms.problem
        mass, stiffness = thetas.mass @ self._totals[0], thetas.stiffness @ self._totals[1]
        slowest = max(stiffness, 0) / mass if mass > 0 else 0.0  # That of a uniform state.
        fastest = 2 / problem.dt
        return 0.3 * math.sqrt(fastest * min(slowest + fastest / problem.steps, fastest))

    @cached_property
    def _totals(self) -> list[np.ndarray]:
        groups = self.terms.problem.mass, self.terms.problem.stiffness
        return [np.array([matrix.data.sum() for matrix in group.matrices]) for group in groups]


def _with_initial_state(problem: Problem) -> tuple[VectorTerms, VectorTerms]:
    """The loads and the direct outputs for the change from the initial state."""
    start, outputs = problem.initial, problem.outputs
    if not isinstance(start, np.ndarray) or not start.any():
        return problem.sources, outputs.direct

    def joined(terms: VectorTerms, more: list[tuple[Any, np.ndarray]], length: int) -> VectorTerms:
        weights = Weights([*terms.weights.labelled, *(term[0] for term in more)], problem.box)
        vectors = np.vstack([terms.vectors, *(term[1] for term in more)])
        return VectorTerms(weights, vectors, terms.profiles + [np.ones(length)] * len(more))

    stiffness = zip(problem.stiffness.weights.labelled, problem.stiffness.matrices, strict=True)
    loads = joined(problem.sources, [(w, -(a @ start)) for w, a in stiffness], problem.steps)
    observations = zip(outputs.weights.labelled, outputs.matrices, outputs.of_rate, strict=True)
    seen = [(w, c @ start) for w, c, of_rate in observations if outputs.from_start and not of_rate]
    return loads, joined(outputs.direct, seen, problem.steps + 1)


def _choose(
    problem: Problem, profiles: list[np.ndarray], solver: str
) -> tuple[bool, Steps | TimeBasis]:
    """Whether to use Krylov spaces, and on which axis."""
    steps = Steps(problem.steps, problem.dt)
    if solver == "march":
        return False, steps
    most = _MOST_PROFILES
    if solver == "auto":
        most = min(most, problem.steps // _STEPS_PER_PROFILE)
    spanning = independent(profiles, problem.steps, most) if most else None
    if spanning is None or (solver == "auto" and not _basis_pays(problem, len(spanning))):
        return solver == "krylov", steps
    # A simulated target brings a basis along, which serves if it was built for the same inputs.
    known = getattr(getattr(problem.objective, "target", None), "axis", None)
    if isinstance(known, TimeBasis) and known.serves(spanning, problem.dt):
        return True, known
    return True, TimeBasis(spanning, problem.dt)


def _basis_pays(problem: Problem, profiles: int) -> bool:
    """Compare rough times in nanoseconds for a fit of five full evaluations."""
    steps, size, rank = problem.steps, problem.size, 55 * max(profiles, 1)
    if 8.0 * steps * TimeBasis.columns_needed(profiles) > available_memory():
        return False
    marching = 10 * steps * (25 * size + 500) + 25 * steps * min(size, 40) ** 2
    vectors = min(40 * max(profiles, 1), size)
    krylov = 5 * (3e6 + vectors * size * (50 + vectors))
    return 0.4 * steps * rank**2 + 5 * rank**3 + krylov < marching
