"""The system on the problem's own sparse matrices, and the choice of its solver."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from trrbml.errors import InputError, NotDefiniteError
from trrbml.limits import available_memory
from trrbml.linalg.field import Operator
from trrbml.linalg.symmetric import SparseSymmetric
from trrbml.models import data
from trrbml.models.linear.system import System, Terms, Thetas, changes
from trrbml.models.misfits import Misfit
from trrbml.problem.coefficients import Weights
from trrbml.problem.problem import Problem
from trrbml.problem.terms import VectorTerms
from trrbml.schemes.basis import Steps, TimeBasis, independent
from trrbml.schemes.krylov import KrylovSolver
from trrbml.schemes.lifting import LiftingSolver, Solver
from trrbml.schemes.march import SparseMarch
from trrbml.solvers.cholesky import MatrixFamily

_MOST_PROFILES = 24
"""Each independent profile adds about 50 vectors to the basis in time, whose cost is cubic."""
_STEPS_PER_PROFILE = 60
"""Below this, marching takes fewer solves than a Krylov space."""
_PENALTY = 1e4
"""A row is held where terms without negative entries outweigh all its others by this factor."""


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

    def held_rows(self, thetas: Thetas) -> np.ndarray:
        """Those that a penalty, or a huge film coefficient, ties to a value."""
        weights, diagonals = np.abs(thetas.stiffness), self._diagonals
        binding = (weights * self._binding) @ diagonals[1]
        others = (weights * ~self._binding) @ diagonals[1]
        others += np.abs(thetas.mass) @ diagonals[0] / self.terms.inner.dt
        return np.flatnonzero(binding > _PENALTY * others)

    def _solver(self, thetas: Thetas) -> Solver:
        problem, axis, held = self.terms.problem, self.terms.inner, self.held_rows(thetas)
        solver: Solver
        try:
            if self.krylov:
                shift = self._shift(thetas, held)
                solver = KrylovSolver(self.family, *self.weights(thetas), axis, shift)
            else:
                solver = SparseMarch(self.family, *self.weights(thetas), axis.dt)
            if len(held) == 0:
                return solver
            mass = problem.mass.combine(thetas.mass)[held]
            stiffness = problem.stiffness.combine(thetas.stiffness)[held]
            block = MatrixFamily([(mass / axis.dt + stiffness)[:, held]]).factorise(np.ones(1))
            return LiftingSolver(solver, axis, held, (mass, stiffness), block.solve)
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

    def _shift(self, thetas: Thetas, held: np.ndarray) -> float:
        """Between the slowest decay rate and the fastest that the grid sees, in logarithms.

        It stays below the middle, as loads have less weight at the fast end.
        """
        problem = self.terms.problem
        mass, stiffness = thetas.mass @ self._totals[0], thetas.stiffness @ self._totals[1]
        if len(held):
            free = np.ones((1, problem.size))
            free[0, held] = 0
            stiffness = thetas.stiffness @ [matrix.pair(free, free) for matrix in self.stiffness]
        slowest = max(stiffness, 0) / mass if mass > 0 else 0.0  # That of a uniform state.
        fastest = 2 / problem.dt
        return 0.3 * math.sqrt(fastest * min(slowest + fastest / problem.steps, fastest))

    @cached_property
    def _binding(self) -> np.ndarray:
        return np.array([(m.data >= 0).all() for m in self.terms.problem.stiffness.matrices])

    @cached_property
    def _diagonals(self) -> list[np.ndarray]:
        groups = self.terms.problem.mass, self.terms.problem.stiffness
        return [np.abs([matrix.diagonal() for matrix in group.matrices]) for group in groups]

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
