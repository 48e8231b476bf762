"""The equations T U M + U A = load that the full and the reduced model share.

U holds the change from a given initial state, so a warm start is just a further source.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from trrbml.linalg.field import Field, Operator, total
from trrbml.linalg.symmetric import Symmetric
from trrbml.models.misfits import Misfit
from trrbml.problem.coefficients import Weights
from trrbml.problem.problem import Problem, Steady
from trrbml.problem.terms import VectorTerms
from trrbml.schemes.basis import Steps, TimeBasis, WithStart
from trrbml.schemes.lifting import Solver


class Thetas(NamedTuple):
    """The coefficients of all terms, or their derivatives, with a row for each term."""

    mass: np.ndarray
    stiffness: np.ndarray
    load: np.ndarray
    observe: np.ndarray
    direct: np.ndarray

    def column(self, index: int) -> "Thetas":
        return Thetas(*(group[:, index] for group in self))

    def spread(self, other: "Thetas") -> float:
        """The largest ratio to the other's mass and stiffness terms, over the smallest."""
        here, there = (np.abs(np.append(t.mass, t.stiffness)) for t in (self, other))
        both = (here > 0) & (there > 0)
        ratios = here[both] / there[both]
        return float(ratios.max() / ratios.min()) if both.any() else 1.0


class Terms:
    """A problem's terms on a time axis: all that does not depend on the space."""

    def __init__(
        self, problem: Problem, loads: VectorTerms, direct: VectorTerms, inner: Steps | TimeBasis
    ) -> None:
        self.problem, self.inner = problem, inner
        self.steady = isinstance(problem.initial, Steady)
        self.axis = WithStart(inner) if problem.outputs.from_start else inner
        self.changes = changes(problem, loads)
        """The loads' profiles, less what a steady start already balances."""
        self.load_time = inner.project(np.reshape(self.changes, (-1, problem.steps)).T)
        self.direct = Field(np.zeros((self.axis.size, 0)), direct.vectors)
        if isinstance(self.axis, WithStart):
            starts = np.zeros(len(self.changes))
            if isinstance(problem.initial, Steady):
                starts = problem.initial.values * self.axis.length
            self.load_time = np.vstack([starts, self.load_time])
            profiles = np.reshape(direct.profiles, (-1, problem.steps + 1)).T
            self.direct = Field(self.axis.coordinates(profiles), direct.vectors)
        groups = problem.mass, problem.stiffness, loads, problem.outputs, direct
        labelled = [group.weights.labelled for group in groups]
        self._weights = Weights([term for group in labelled for term in group], problem.box)
        ends = np.cumsum([len(group) for group in labelled])
        self._groups = [slice(*pair) for pair in zip((0, *ends), ends, strict=False)]

    def values(self, mu: np.ndarray) -> Thetas:
        return self._split(self._weights.values(mu))

    def gradients(self, mu: np.ndarray) -> Thetas:
        return self._split(self._weights.gradients(mu))

    def rate(self, field: Field, adjoint: bool = False) -> Field:
        return field.in_time(lambda columns: self.axis.derivative(columns, adjoint))

    def _split(self, array: np.ndarray) -> Thetas:
        return Thetas(*(array[group] for group in self._groups))


def changes(problem: Problem, loads: VectorTerms) -> list[np.ndarray]:
    if not isinstance(problem.initial, Steady):
        return loads.profiles
    return [b - start for b, start in zip(loads.profiles, problem.initial.values, strict=True)]


class System(ABC):
    """The terms' matrices and vectors in some space. Each method is linear in its coefficients."""

    terms: Terms
    mass: Sequence[Symmetric]
    stiffness: Sequence[Symmetric]
    loads: np.ndarray
    observe: Sequence[Any]
    """Sparse or dense matrices with a row for each output; None is the identity."""

    @property
    @abstractmethod
    def misfit(self) -> Misfit: ...

    @abstractmethod
    def _solver(self, thetas: Thetas) -> Solver:
        """For the steps 1 to K."""

    @abstractmethod
    def _steady_solver(self, thetas: Thetas) -> Operator: ...

    def solver(self, thetas: Thetas) -> Solver:
        solver = self._solver(thetas)
        if not isinstance(self.terms.axis, WithStart):
            return solver
        return _SolverWithStart(solver, self._steady_solver(thetas) if self.terms.steady else None)

    def load(self, thetas: Thetas) -> Field:
        return _weighted(Field(self.terms.load_time, self.loads), thetas.load)

    def residual(self, thetas: Thetas, state: Field) -> Field:
        """load - T U M - U A. With derivatives for coefficients, the load of a sensitivity."""
        parts = [self.load(thetas)]
        if thetas.stiffness.any():
            parts.append(state.in_space(_product(self.stiffness, -thetas.stiffness)))
        if thetas.mass.any():
            parts.append(self.terms.rate(state.in_space(_product(self.mass, -thetas.mass))))
        return total([part for part in parts if len(part.space)] or parts[:1])

    def outputs(self, thetas: Thetas, state: Field, direct: bool = True) -> Field:
        """Without the ``direct`` terms, this is linear in the state."""
        parts = []
        for theta, matrix, of_rate in self._observations(thetas):
            part = (state if matrix is None else state.in_space(_through(matrix))).scaled(theta)
            parts.append(self.terms.rate(part) if of_rate else part)
        if not parts or (direct and thetas.direct.any()):
            parts.append(_weighted(self.terms.direct, thetas.direct * direct))
        return total(parts)

    def adjoint_load(self, thetas: Thetas, pullback: Field) -> Field:
        """The transpose of the outputs' linear part."""
        parts = []
        for theta, matrix, of_rate in self._observations(thetas):
            part = pullback.scaled(theta)
            part = self.terms.rate(part, adjoint=True) if of_rate else part
            if matrix is not None and part.time is None and part.shape[1] < min(part.shape[0], 200):
                part = Field(part.space, np.eye(part.shape[1]))  # A few sensors: low rank.
            parts.append(part if matrix is None else part.in_space(_through(matrix.T)))
        height, width = self.terms.axis.size, self.loads.shape[1]
        return total(parts or [Field(np.zeros((height, 0)), np.zeros((0, width)))])

    def _observations(self, thetas: Thetas) -> list[tuple[float, Any, bool]]:
        terms = zip(thetas.observe, self.observe, self.terms.problem.outputs.of_rate, strict=True)
        return [term for term in terms if term[0] != 0]


class _SolverWithStart:
    """The constant in time solves the steady equation, or is no unknown and stays zero."""

    def __init__(self, solver: Solver, steady: Operator | None) -> None:
        self._solver, self._steady = solver, steady

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        later = [load.in_time(lambda columns: columns[1:]) for load in loads]
        return list(map(self._with_start, loads, self._solver.solve(later, adjoint, tolerance)))

    def _with_start(self, load: Field, rest: Field) -> Field:
        padded = rest.in_time(lambda columns: np.vstack([np.zeros_like(columns[:1]), columns]))
        if self._steady is None:
            return padded
        return total([padded, Field(np.eye(load.shape[0], 1), self._steady(load.rows(slice(1))))])


def _weighted(terms: Field, thetas: np.ndarray) -> Field:
    assert terms.time is not None
    used = np.flatnonzero(thetas)
    return Field(terms.time[:, used] * thetas[used], terms.space[used])


def _through(matrix: Any) -> Operator:
    if isinstance(matrix, np.ndarray):
        return lambda rows: rows @ matrix.T
    return lambda rows: np.ascontiguousarray((matrix @ rows.T).T)


def _product(matrices: Sequence[Symmetric], thetas: np.ndarray) -> Operator:
    used = np.flatnonzero(thetas).tolist()
    return lambda rows: reduce(np.add, (thetas[q] * matrices[q].multiply(rows) for q in used))
