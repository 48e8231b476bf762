"""The system on an experiment's own sparse matrices."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from trrbml.errors import NotDefiniteError
from trrbml.models import data
from trrbml.models.linear.choice import choose_solver
from trrbml.models.linear.penalties import conduction
from trrbml.models.linear.system import System, Terms, Thetas, changes
from trrbml.models.protocol import FULL_ACCURACY, Misfit
from trrbml.problem.coefficients import Weights
from trrbml.problem.experiment import Experiment
from trrbml.problem.parameters import Box
from trrbml.problem.terms import VectorTerms
from trrbml.schemes.galerkin import Galerkin
from trrbml.schemes.krylov import KrylovSolver
from trrbml.schemes.lifting import LiftingSolver
from trrbml.schemes.modes import ModalSolver
from trrbml.schemes.protocol import Scheme, SpaceTimeSolver, StepAxis
from trrbml.schemes.windows import WindowSolver
from trrbml.solvers.cholesky import MatrixFamily
from trrbml.solvers.protocol import LinearSolver

FINEST = 1e-9
"""Multigrid is asked for no relative error below this, as each digit costs basis vectors."""
_PENALTY = 1e4
"""A row is held where what its diagonal has beyond conduction outweighs the rest by this factor."""
_SWAMPED = 0.1
"""With this relative error from rounding, it may be rounding that makes a matrix indefinite."""
_SHIFT_SHARE = 0.3
"""The Krylov shift is this share of the middle rate, as loads have less weight at the fast end."""


class FullSystem(System):
    """A ``System`` with all the unknowns, solved by marching or on Krylov spaces."""

    def __init__(self, experiment: Experiment, box: Box, solver: str, once: bool) -> None:
        self._groups = mass, stiffness = experiment.mass, experiment.stiffness
        self.mass, self.stiffness = mass.compiled, stiffness.compiled
        self.observe = experiment.observations.operator.matrices
        loads, direct = _with_initial_state(experiment, box)
        self.loads = loads.vectors
        unit, profiles = experiment.scheme.unit, None
        if not box.histories:
            profiles = changes(experiment, loads) + [b[1:] - b[0] * unit for b in direct.profiles]
        self.kind, axis = choose_solver(experiment, box, profiles, solver, once)
        self.iterative = self.kind in ("krylov", "multigrid")
        self.accuracy = FINEST if self.kind == "multigrid" else FULL_ACCURACY
        """The relative error of its most accurate solve."""
        self.terms = Terms(experiment, box, loads, direct, axis)

    @cached_property
    def family(self) -> MatrixFamily:
        return MatrixFamily([matrix for group in self._groups for matrix in group.matrices])

    @cached_property
    def misfit(self) -> Misfit:
        return data.misfit(self.terms.experiment.observations, self.terms.axis, self.terms.box)

    def weights(self, thetas: Thetas) -> tuple[np.ndarray, np.ndarray]:
        """Return M and A as weights in the family of all matrices."""
        mass = np.concatenate([thetas.mass, 0 * thetas.stiffness])
        return mass, np.concatenate([0 * thetas.mass, thetas.stiffness])

    def held_rows(self, thetas: Thetas) -> np.ndarray:
        """Find the rows that a penalty, or a huge film coefficient, ties to a value."""
        mass, conducting, holding = self._diagonals
        penalties, others = (np.abs(thetas.stiffness) @ each for each in (holding, conducting))
        others += self.terms.scheme.step_rate * np.abs(thetas.mass) @ mass
        return np.flatnonzero(penalties > _PENALTY * others)

    def _solver(self, thetas: Thetas) -> SpaceTimeSolver:
        scheme, axis, held = self.terms.scheme, self.terms.step_axis, self.held_rows(thetas)
        solver: SpaceTimeSolver
        try:
            if self.iterative:
                solver = self._krylov(thetas, held)
            elif self.kind == "modes":
                dense = map(self.family.dense, self.weights(thetas))
                solver = ModalSolver(
                    next(dense), next(dense), axis, self._shift(thetas, held, scheme)
                )
            else:
                solver = scheme.marching(self.family, *self.weights(thetas))
            if len(held) == 0:
                return solver
            mass = self._groups[0].combine(thetas.mass)[held]
            stiffness = self._groups[1].combine(thetas.stiffness)[held]
            block = MatrixFamily([(scheme.step_rate * mass + stiffness)[:, held]])
            return LiftingSolver(solver, axis, held, (mass, stiffness), block.factorise(np.ones(1)))
        except (NotDefiniteError, LinAlgError):
            raise self.not_definite(thetas) from None

    def not_definite(self, thetas: Thetas) -> NotDefiniteError:
        """Return the error for coefficients at which a solve has broken down."""
        message = (
            "mass and stiffness: M / dt + A is singular or indefinite, and must be positive "
            f"definite; their coefficients are {thetas.mass.tolist()} and "
            f"{thetas.stiffness.tolist()}"
        )
        if self.terms.cancellation(thetas) > _SWAMPED and thetas.mass.min() > 0:
            message += ". The stiffness is so large that its rounding errors swamp the mass"
        return NotDefiniteError(message)

    def _krylov(self, thetas: Thetas, held: np.ndarray) -> SpaceTimeSolver:
        axis, (mass, stiffness) = self.terms.step_axis, self.weights(thetas)

        def on(part: StepAxis) -> KrylovSolver:
            shift = self._shift(thetas, held, part.scheme)
            return KrylovSolver(self.family, mass, stiffness, part, shift)

        if isinstance(axis, Galerkin) and len(axis.windows()) > 1:
            return WindowSolver(axis, self.family.matrix(mass), on)
        return on(axis)

    def steady_solver(self, thetas: Thetas) -> LinearSolver:
        try:
            return self.family.factorise(self.weights(thetas)[1])
        except NotDefiniteError:
            raise NotDefiniteError(
                "initial: there is no steady state, as part of the body exchanges no heat, or too "
                "little to show above the rounding errors of its conduction, when the stiffness "
                f"coefficients are {thetas.stiffness.tolist()}"
            ) from None

    def _shift(self, thetas: Thetas, held: np.ndarray, scheme: Scheme) -> float:
        """Choose a shift between the slowest decay rate and the fastest that the grid resolves."""
        mass, stiffness = thetas.mass @ self._totals[0], thetas.stiffness @ self._totals[1]
        if len(held):
            free = np.ones((1, self.family.size))
            free[0, held] = 0
            stiffness = thetas.stiffness @ [matrix.pair(free, free) for matrix in self.stiffness]
        uniform = max(stiffness, 0) / mass if mass > 0 else 0.0  # The rate of a uniform state.
        slowest = min(uniform + 2 / scheme.span, scheme.norm)
        return _SHIFT_SHARE * math.sqrt(slowest * scheme.norm)

    @cached_property
    def _diagonals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the masses, and those of the stiffnesses as conduction and what exceeds it."""
        mass, stiffness = (np.abs([m.diagonal() for m in group.matrices]) for group in self._groups)
        conducting = np.array([conduction(matrix) for matrix in self._groups[1].matrices])
        return mass, conducting, stiffness - conducting

    @cached_property
    def _totals(self) -> list[np.ndarray]:
        return [np.array([m.data.sum() for m in group.matrices]) for group in self._groups]


def _with_initial_state(experiment: Experiment, box: Box) -> tuple[VectorTerms, VectorTerms]:
    """Return the loads and the direct outputs for the change from the initial state."""
    start, operator = experiment.initial, experiment.observations.operator
    if not isinstance(start, np.ndarray) or not start.any():
        return experiment.sources, operator.direct

    def joined(
        terms: VectorTerms, more: list[tuple[Any, np.ndarray]], one: np.ndarray
    ) -> VectorTerms:
        weights = Weights([*terms.weights.labelled, *(term[0] for term in more)], box)
        vectors = np.vstack([terms.vectors, *(term[1] for term in more)])
        owners = np.append(terms.owners, np.arange(len(terms.vectors), len(vectors)))
        return VectorTerms(weights, vectors, terms.profiles + [one] * len(more), owners)

    unit, stiffness = experiment.scheme.unit, experiment.stiffness
    conducting = zip(stiffness.weights.labelled, stiffness.matrices, strict=True)
    loads = joined(experiment.sources, [(w, -(a @ start)) for w, a in conducting], unit)
    observing = zip(operator.weights.labelled, operator.matrices, operator.of_rate, strict=True)
    seen = [(w, c @ start) for w, c, of_rate in observing if operator.from_start and not of_rate]
    return loads, joined(operator.direct, seen, np.append(1, unit))
