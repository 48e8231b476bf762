"""The Galerkin projection of the full system on one space for the primal and the adjoint."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from trrbml.errors import NotDefiniteError
from trrbml.limits import check_memory
from trrbml.linalg.field import Field, Operator
from trrbml.linalg.orthogonal import Basis
from trrbml.linalg.symmetric import DenseSymmetric, SparseSymmetric
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.state import State
from trrbml.models.linear.system import System, Thetas
from trrbml.models.misfits import Misfit, ProjectedMisfit, SharedMisfit, bordered
from trrbml.schemes.basis import TimeBasis
from trrbml.schemes.lifting import LiftingSolver, Solver
from trrbml.schemes.march import DenseMarch
from trrbml.schemes.modes import ModalSolver

_FEW_OUTPUTS = 64
_STATIC = 1e8
"""A coordinate that reacts this much faster than a step is held, as by a penalty."""
_ANCHOR_GAIN = 1e-2
"""The misfit's anchor moves when a snapshot fits this much better."""


class ReducedSystem(System):
    """The basis is orthonormal in the energy product at the centre of the box."""

    def __init__(self, full: FullSystem) -> None:
        self.full, self.terms = full, full.terms
        problem = self.terms.problem
        self._shift = 1 / (problem.dt * math.sqrt(problem.steps))
        self.reference = centre = self.terms.values(problem.box.centre)
        energy = problem.stiffness.combine(centre.stiffness)
        self.product = SparseSymmetric(energy + problem.mass.combine(self._shift * centre.mass))
        self.latest = centre
        """The coefficients of the latest snapshot."""
        self.basis = Basis(problem.size, self.product.multiply)
        self.mass = [DenseSymmetric(np.zeros((0, 0))) for _ in full.mass]
        self.stiffness = [DenseSymmetric(np.zeros((0, 0))) for _ in full.stiffness]
        self.loads = np.zeros((len(full.loads), 0))
        self._observed = [np.zeros((problem.outputs.size, 0)) for _ in full.observe]
        self.projected: ProjectedMisfit | None = None
        if isinstance(full.misfit, SharedMisfit) and problem.outputs.size > _FEW_OUTPUTS:
            self.projected = ProjectedMisfit(full.misfit)

    @property
    def misfit(self) -> Misfit:
        return self.projected or self.full.misfit

    @property
    def observe(self) -> list[Any]:  # type: ignore[override]
        return [None] if self.projected else self._observed

    def absorb(
        self,
        state: State,
        tolerance: float,
        adjoint_tolerance: float,
        sensitivity_tolerance: float | None = None,
    ) -> None:
        """Add the POD modes of what the basis misses of a full solution and of its adjoint.

        With a tolerance for them, the leading modes of the sensitivities join too.
        """
        self.latest = state.thetas
        tolerance /= self._distortion(state.thetas)
        held = self.full.held_rows(state.thetas)
        coordinates = self._absorb(state.primal, tolerance, held)
        self._absorb(state.adjoint, adjoint_tolerance / self._distortion(state.thetas), held)
        if sensitivity_tolerance is not None:
            for fields in state.sensitivity_batches(sensitivity_tolerance):
                self._absorb_together(fields, sensitivity_tolerance, held)
        self._project()
        if self.projected and state.misfit < _ANCHOR_GAIN * self.projected.anchor_value:
            sampled = self.projected.full.sample(coordinates).in_space(self._padded)
            self.projected.move_anchor(sampled, self.basis_outputs())

    def contents(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The basis, and the misfit's anchor if it has one: all that ``restore`` needs."""
        return self.basis.rows, self.projected.anchor if self.projected else None

    def restore(self, rows: np.ndarray, anchor: np.ndarray | None) -> None:
        self.basis.append(rows)
        self._project()
        # Any anchor is a correct one, even from a basis in time that was rounded otherwise.
        if self.projected and anchor is not None and anchor.shape == self.projected.anchor.shape:
            self.projected.move_anchor(Field(None, anchor), self.basis_outputs())

    def basis_outputs(self) -> np.ndarray:
        """C times each basis vector, for a tracking objective."""
        return self.basis.rows if self.full.observe[0] is None else self._observed[0].T

    def _absorb(self, snapshots: Field, tolerance: float, held: np.ndarray) -> Field:
        if self.terms.steady:  # The start may dwarf the changes, which the tolerance is about.
            self._absorb_rows(snapshots.rows(slice(1)), 1e-3 * tolerance, held)
            snapshots = snapshots.in_time(lambda columns: columns[1:])
        compact = snapshots.compact()
        return Field(compact.time, self._absorb_rows(compact.space.copy(), tolerance, held))

    def _absorb_rows(self, rows: np.ndarray, tolerance: float, held: np.ndarray) -> np.ndarray:
        """The energy in held rows would dwarf all the rest, so they get vectors of their own."""
        if len(held) == 0:
            return self.basis.absorb(rows, relative=tolerance)
        boundary = np.zeros_like(rows)
        boundary[:, held], rows[:, held] = rows[:, held], 0
        parts = [self.basis.absorb(part, relative=tolerance) for part in (boundary, rows)]
        return self._padded(parts[0]) + parts[1]

    def _padded(self, coordinates: np.ndarray) -> np.ndarray:
        return np.pad(coordinates, ((0, 0), (0, self.basis.size - coordinates.shape[1])))

    def _absorb_together(self, fields: list[Field], tolerance: float, held: np.ndarray) -> None:
        """Each field counts the same, whatever the units of its parameter."""
        spaces = [field.compact().space for field in fields]
        rows = np.vstack(spaces)
        rows[:, held] = 0
        owners = np.repeat(np.arange(len(spaces)), [len(space) for space in spaces])
        squares = np.bincount(owners, np.einsum("ij,ij->i", rows, self.product.multiply(rows)))
        rows /= np.sqrt(np.where(squares > 0, squares, 1))[owners, None]
        self.basis.absorb(rows, absolute=tolerance * math.sqrt(len(spaces)) / 2)

    def _distortion(self, thetas: Thetas) -> float:
        """How unevenly the basis's norm weighs the parts of the energy norm at these values."""
        return max(math.sqrt(thetas.spread(self.reference)) / 4, 1.0)

    def _project(self) -> None:
        """Extend every projection by the rows that it lacks."""
        rows, full = self.basis.rows, self.full
        new = rows[self.loads.shape[1] :]
        if len(new) == 0:
            return
        check_memory("steps", 64.0 * self.terms.axis.size * len(rows))
        pairs = zip([*self.mass, *self.stiffness], [*full.mass, *full.stiffness], strict=True)
        for small, large in pairs:
            assert isinstance(small, DenseSymmetric)
            assert isinstance(large, SparseSymmetric)
            small.array = bordered(small.array, large.gram(rows, new))
        self.loads = np.hstack([self.loads, full.loads @ new.T])
        for index, matrix in enumerate(full.observe):
            if matrix is not None or not self.projected:
                seen = new.T if matrix is None else matrix @ new.T
                self._observed[index] = np.hstack([self._observed[index], seen])
        if self.projected:
            self.projected.extend(self.basis_outputs())

    def matrices(self, thetas: Thetas) -> tuple[np.ndarray, np.ndarray]:
        return _combine(self.mass, thetas.mass), _combine(self.stiffness, thetas.stiffness)

    def _solver(self, thetas: Thetas) -> Solver:
        axis = self.terms.inner
        if self.basis.size == 0:
            return _NoUnknowns()
        mass, stiffness = self.matrices(thetas)
        try:
            if not isinstance(axis, TimeBasis):
                return DenseMarch(mass, stiffness, axis.dt)
            solver = ModalSolver(mass, stiffness, axis, self._shift)
            held = np.flatnonzero(np.diag(stiffness) > _STATIC * np.diag(mass) / axis.dt)
            if len(held) == 0:
                return solver
            factor = cho_factor((mass / axis.dt + stiffness)[np.ix_(held, held)])
            rows = mass[held], stiffness[held]
            return LiftingSolver(solver, axis, held, rows, lambda x: cho_solve(factor, x.T).T)
        except LinAlgError:
            raise NotDefiniteError("mass and stiffness: M / dt + A is not definite at mu") from None

    def _steady_solver(self, thetas: Thetas) -> Operator:
        if self.basis.size == 0:
            return lambda rows: rows
        try:
            factor = cho_factor(self.matrices(thetas)[1])
        except LinAlgError:
            raise NotDefiniteError("initial: there is no steady state at mu") from None
        return lambda rows: cho_solve(factor, rows.T).T


class _NoUnknowns:
    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        return [Field(None, np.zeros(load.shape)) for load in loads]


def _combine(matrices: Any, thetas: np.ndarray) -> np.ndarray:
    return np.asarray(sum(t * matrix.array for t, matrix in zip(thetas, matrices, strict=True)))
