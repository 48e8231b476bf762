"""The equations T U M + U A = load that the full and the reduced model share.

U holds the change from a given initial state, so a warm start is just a further source.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from trrbml.linalg.field import Field, Operator, total
from trrbml.linalg.symmetric import Symmetric
from trrbml.models.linear.profiles import TermProfiles
from trrbml.models.protocol import Misfit
from trrbml.problem.coefficients import Product, Weights
from trrbml.problem.experiment import Experiment, Steady
from trrbml.problem.parameters import Box
from trrbml.problem.terms import VectorTerms
from trrbml.schemes.modes import ModalSolver
from trrbml.schemes.protocol import SpaceTimeSolver, StepAxis
from trrbml.schemes.start import SolverWithStart, WithStart
from trrbml.solvers.protocol import LinearSolver

_FEW_OUTPUTS = 200
"""With fewer outputs than this, the adjoint's load is held as a product of that rank."""
_EPSILON = float(np.finfo(float).eps)


class Thetas(NamedTuple):
    """The coefficients of all terms, or their derivatives, with a row for each term."""

    mass: np.ndarray
    stiffness: np.ndarray
    load: np.ndarray
    observe: np.ndarray
    direct: np.ndarray
    lag: np.ndarray

    def column(self, index: int | np.ndarray) -> "Thetas":
        """Pick the derivatives by one parameter, or by some."""
        return Thetas(*(group[:, index] for group in self))

    def in_operator(self) -> np.ndarray:
        """Tell, from the derivatives, which parameters enter more than loads and direct outputs."""
        return np.asarray(
            np.vstack([self.mass, self.stiffness, self.observe, self.lag]).any(axis=0)
        )

    def contrast(self, other: "Thetas") -> float:
        """Return the largest ratio to the other's mass and stiffness terms, over the smallest."""
        here, there = (np.abs(np.append(t.mass, t.stiffness)) for t in (self, other))
        both = (here > 0) & (there > 0)
        ratios = here[both] / there[both]
        return float(ratios.max() / ratios.min()) if both.any() else 1.0

    def resembles(self, other: "Thetas", contrast: float) -> bool:
        """Tell whether the other has all these mass and stiffness terms, within a contrast."""
        here, there = (np.append(t.mass, t.stiffness) for t in (self, other))
        return bool(np.all(there[here != 0])) and self.contrast(other) <= contrast


class Terms:
    """An experiment's terms on a time axis: all that does not depend on the space."""

    def __init__(
        self,
        experiment: Experiment,
        box: Box,
        loads: VectorTerms,
        direct: VectorTerms,
        step_axis: StepAxis,
    ) -> None:
        self.experiment, self.box, self.step_axis = experiment, box, step_axis
        self.scheme, self.operator = experiment.scheme, experiment.observations.operator
        self.steady = isinstance(experiment.initial, Steady)
        self.axis = WithStart(step_axis) if self.operator.from_start else step_axis
        self.changes = changes(experiment, loads)
        steps = self.scheme.steps
        load_time = step_axis.project(np.reshape(self.changes, (-1, steps)).T)
        direct_time = np.zeros((self.axis.size, 0))
        if isinstance(self.axis, WithStart):
            starts = np.zeros(len(self.changes))
            if isinstance(experiment.initial, Steady):
                starts = experiment.initial.values * self.axis.length
            load_time = np.vstack([starts, load_time])
            direct_time = self.axis.coordinates(np.reshape(direct.profiles, (-1, steps + 1)).T)
        self.load, self.direct = TermProfiles(load_time, loads), TermProfiles(direct_time, direct)
        self.direct_vectors = direct.vectors
        groups = experiment.mass, experiment.stiffness, loads, self.operator, direct
        labelled = [*(group.weights.labelled for group in groups), self.operator.lags.labelled]
        self._weights = Weights([term for group in labelled for term in group], box)
        ends = np.cumsum([len(group) for group in labelled])
        self._groups = [slice(*pair) for pair in zip((0, *ends), ends, strict=False)]

    @cached_property
    def is_linear(self) -> bool:
        """Whether all parameters are knots, and the outputs' derivatives the same everywhere."""
        if not (self.box.histories and self.box.is_knot.all()):
            return False
        plain = all(
            isinstance(w, Product) and len(w.names) < 2 and not w.formulas for w in self._weights
        )
        return plain and not self.gradients(self.box.start).in_operator().any()

    def values(self, mu: np.ndarray) -> Thetas:
        return self._split(self._weights.values(mu))

    def gradients(self, mu: np.ndarray) -> Thetas:
        return self._split(self._weights.gradients(mu))

    def cancellation(self, thetas: Thetas) -> float:
        """Estimate the relative error that rounding M and A leaves in the state.

        Rounding a conduction matrix adds a small leak to each node. That counts against the heat
        that a uniform state stores over the run, and really loses.
        """
        stored = 0 * thetas.mass if self.steady else thetas.mass / self.scheme.span
        trace, uniform = np.abs(np.append(stored, thetas.stiffness)) @ self._traces_and_sums
        return float(_EPSILON * trace / max(uniform, _EPSILON * trace)) if trace else 0.0

    @cached_property
    def _traces_and_sums(self) -> np.ndarray:
        matrices = *self.experiment.mass.matrices, *self.experiment.stiffness.matrices
        traces, sums = np.array([(abs(m.diagonal()).sum(), m.data.sum()) for m in matrices]).T
        return np.c_[traces, np.where(sums > _EPSILON * traces, sums, 0.0)]

    def rate(self, field: Field, adjoint: bool = False) -> Field:
        return field.in_time(lambda columns: self.axis.derivative(columns, adjoint))

    def _split(self, array: np.ndarray) -> Thetas:
        return Thetas(*(array[group] for group in self._groups))


def changes(experiment: Experiment, loads: VectorTerms) -> list[np.ndarray]:
    """Return the loads' profiles, less what a steady start already balances."""
    if not isinstance(experiment.initial, Steady):
        return loads.profiles
    unit, starts = experiment.scheme.unit, experiment.initial.values
    pairs = zip(loads.profiles, starts, strict=True)
    return [b - start * unit if start else b for b, start in pairs]


class System(ABC):
    """The terms' matrices and vectors in some space. Each method is linear in its coefficients."""

    terms: Terms
    mass: Sequence[Symmetric]
    stiffness: Sequence[Symmetric]
    loads: np.ndarray
    observe: Sequence[Any]
    """Sparse or dense matrices with a row for each output; None is the identity."""
    iterative = False
    """Whether the solver's accuracy depends on the tolerance that it is given."""
    constant_gram: np.ndarray | None = None
    """The products of the outputs' derivatives, once known, if they are the same everywhere."""

    @property
    @abstractmethod
    def misfit(self) -> Misfit: ...

    @abstractmethod
    def _solver(self, thetas: Thetas) -> SpaceTimeSolver:
        """Return a solver for the steps 1 to K."""

    @abstractmethod
    def steady_solver(self, thetas: Thetas) -> LinearSolver:
        """Return a solver for the stiffness matrix alone."""

    def modes(self, thetas: Thetas) -> ModalSolver | None:
        """Return all the modes, if the system is small and they are accurate."""
        return None

    def solver(self, thetas: Thetas) -> SpaceTimeSolver:
        solver = self._solver(thetas)
        if not isinstance(self.terms.axis, WithStart):
            return solver
        return SolverWithStart(solver, self.steady_solver(thetas) if self.terms.steady else None)

    def load(self, thetas: Thetas) -> Field:
        return self.terms.load.field(thetas.load, self.loads)

    def residual(self, thetas: Thetas, state: Field) -> Field:
        """Return load - T U M - U A, which for derivatives of thetas drives a sensitivity."""
        parts = [self.load(thetas)]
        if thetas.stiffness.any():
            parts.append(state.in_space(_product(self.stiffness, -thetas.stiffness)))
        if thetas.mass.any():
            parts.append(self.terms.rate(state.in_space(_product(self.mass, -thetas.mass))))
        return total([part for part in parts if len(part.space)] or parts[:1])

    def outputs(self, thetas: Thetas, state: Field, direct: bool = True) -> Field:
        """Apply the output operator up to the lags. Without its ``direct`` terms it is linear."""
        parts = []
        for theta, matrix, of_rate in self._observations(thetas):
            part = (state if matrix is None else state.in_space(_through(matrix))).scaled(theta)
            parts.append(self.terms.rate(part) if of_rate else part)
        if not parts or (direct and thetas.direct.any()):
            parts.append(self.terms.direct.field(thetas.direct * direct, self.terms.direct_vectors))
        return total(parts)

    def output_matrices(self, thetas: Thetas) -> np.ndarray:
        """Return the dense maps from the state, and from its rate, to the outputs."""
        matrices = np.zeros((2, self.terms.operator.size, self.loads.shape[1]))
        for theta, matrix, of_rate in self._observations(thetas):
            matrices[int(of_rate)] += theta * matrix
        return matrices

    def adjoint_load(self, thetas: Thetas, derivative: Field) -> Field:
        """Apply the transpose of the output operator to the misfit's derivative."""
        parts = []
        for theta, matrix, of_rate in self._observations(thetas):
            part = derivative.scaled(theta)
            part = self.terms.rate(part, adjoint=True) if of_rate else part
            few = part.shape[1] < min(part.shape[0], _FEW_OUTPUTS)
            if few and matrix is not None and part.time is None:
                part = Field(part.space, np.eye(part.shape[1]))
            parts.append(part if matrix is None else part.in_space(_through(matrix.T)))
        height, width = self.terms.axis.size, self.loads.shape[1]
        return total(parts or [Field(np.zeros((height, 0)), np.zeros((0, width)))])

    def _observations(self, thetas: Thetas) -> list[tuple[float, Any, bool]]:
        terms = zip(thetas.observe, self.observe, self.terms.operator.of_rate, strict=True)
        return [term for term in terms if term[0] != 0]


def _through(matrix: Any) -> Operator:
    if isinstance(matrix, np.ndarray):
        return lambda rows: rows @ matrix.T
    return lambda rows: np.ascontiguousarray((matrix @ rows.T).T)


def _product(matrices: Sequence[Symmetric], thetas: np.ndarray) -> Operator:
    used = np.flatnonzero(thetas).tolist()
    return lambda rows: reduce(np.add, (thetas[q] * matrices[q].multiply(rows) for q in used))
