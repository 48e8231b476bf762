"""The Galerkin projection of the full system on one space for the primal and the adjoint."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError

from trrbml.errors import NotDefiniteError
from trrbml.limits import available_memory, check_memory
from trrbml.linalg.field import Field
from trrbml.linalg.orthogonal import Basis
from trrbml.linalg.symmetric import DenseSymmetric, SparseSymmetric
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.linear.system import System, Thetas
from trrbml.models.misfits import ProjectedMisfit, TableMisfit, bordered
from trrbml.models.protocol import FULL_ACCURACY, Misfit
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.lifting import LiftingSolver
from trrbml.schemes.march import DenseMarch
from trrbml.schemes.modes import ModalSolver
from trrbml.schemes.protocol import SpaceTimeSolver
from trrbml.solvers.dense import DenseCholesky

_FEW_OUTPUTS = 64
"""With more outputs than this, the misfit is projected on the basis too."""
_STATIC = 1e8
"""A coordinate that reacts this much faster than a step is held, as by a penalty."""
_ANCHOR_GAIN = 1e-2
"""The misfit's anchor moves when a snapshot fits this much better."""
_STEADY_SHARE = 1e-3
"""A steady start may dwarf the changes from it, so it gets this share of their tolerance."""
_HARMLESS_CONTRAST = 16.0
"""Beyond this contrast with the basis's inner product, snapshots get a tighter tolerance."""
_MOST_CONTRAST = 1e4
"""Beyond this one, the inner product moves to the snapshot, or the basis would lose its digits."""
_ROOM = 320
"""The large basis of multigrid has room for so many vectors at first."""
_WORKING_ARRAYS = 8
"""A reduced solve holds about so many arrays of the size of its solution."""


class ReducedSystem(System):
    """A ``System`` on a reduced basis, which is orthonormal in an energy product."""

    def __init__(self, full: FullSystem) -> None:
        self.full, self.terms = full, full.terms
        scheme = self.terms.scheme
        self._shift = math.sqrt(scheme.step_rate / scheme.span)
        self.centre = self.latest = self.terms.values(self.terms.box.centre)
        """The coefficients at the centre of the box, and those of the latest snapshot."""
        self.moved_to: np.ndarray | None = None
        """The parameters of the inner product, once they are no longer the centre."""
        self._probed: tuple[list[float], float] = [], math.inf
        """The parameters beside the knots, and the tolerance, of the latest probes."""
        self._empty(self.centre)

    def _empty(self, reference: Thetas) -> None:
        """Begin a basis that is orthonormal in the energy product of these coefficients."""
        full, experiment, self.reference = self.full, self.terms.experiment, reference
        mass = experiment.mass.combine(self._shift * reference.mass)
        self.product = SparseSymmetric(experiment.stiffness.combine(reference.stiffness) + mass)
        room = min(_ROOM, int(available_memory() / 16 / experiment.size)) * (
            full.kind == "multigrid"
        )
        self.basis = Basis(experiment.size, self.product.multiply, room)
        self.mass = [DenseSymmetric(np.zeros((0, 0))) for _ in full.mass]
        self.stiffness = [DenseSymmetric(np.zeros((0, 0))) for _ in full.stiffness]
        self._forget_vectors()

    def _forget_vectors(self) -> None:
        full, outputs, self.constant_gram = self.full, self.terms.operator, None
        self.loads = np.zeros((len(full.loads), 0))
        self._observed = [np.zeros((outputs.size, 0)) for _ in full.observe]
        self.projected: ProjectedMisfit | None = None
        if outputs.size > _FEW_OUTPUTS and isinstance(full.misfit, TableMisfit):
            self.projected = ProjectedMisfit(full.misfit)

    def _move_product(self, mu: np.ndarray) -> None:
        """Make the basis orthonormal in the energy product at ``mu``. Its span stays."""
        rows, thetas = self.basis.rows.copy(), self.terms.values(mu)
        self.moved_to = mu
        self._empty(thetas)
        if len(rows):
            squares = np.einsum("ij,ij->i", rows, self.product.multiply(rows))
            rows /= np.sqrt(np.where(squares > 0, squares, 1))[:, None]
            self._absorb_rows(rows, FULL_ACCURACY, self.full.held_rows(thetas))

    @property
    def misfit(self) -> Misfit:
        return self.projected or self.full.misfit

    @property
    def observe(self) -> list[Any]:  # type: ignore[override]
        return [None] if self.projected else self._observed

    def absorb(
        self,
        solution: LinearSolution,
        tolerance: float,
        adjoint_tolerance: float,
        sensitivity_tolerance: float | None = None,
    ) -> None:
        """Add the POD modes of what the basis misses of a full solution and of its adjoint.

        This is the paper's Procedure 3.6, whose step 4 is ``_project`` and ``Residuals``. With a
        tolerance for them, the leading modes of the sensitivities join too.
        """
        self.suit(solution.mu, solution.thetas)
        tolerance /= self._distortion(solution.thetas)
        held = self.full.held_rows(solution.thetas)
        self._absorb_probes(solution, tolerance, held)
        coordinates = self._absorb(solution.primal, tolerance, held)
        self._absorb(solution.adjoint, adjoint_tolerance / self._distortion(solution.thetas), held)
        if sensitivity_tolerance is not None:
            for fields in solution.sensitivity_batches(sensitivity_tolerance):
                self._absorb_together(fields, sensitivity_tolerance, held)
        self._project()
        if self.projected and solution.misfit < _ANCHOR_GAIN * self.projected.anchor_value:
            sampled = self.projected.full.sample(coordinates).in_space(self._padded)
            self.projected.move_anchor(sampled, self.basis_outputs())

    def suit(self, mu: np.ndarray, thetas: Thetas) -> None:
        """Prepare for vectors from these coefficients."""
        self.latest = thetas
        if not thetas.resembles(self.reference, _MOST_CONTRAST):
            self._move_product(mu)
            self._project()

    def absorb_rows(self, rows: np.ndarray, tolerance: float, held: np.ndarray) -> None:
        """Add what the basis misses of these vectors, up to a share of their norm."""
        self._absorb_rows(rows, tolerance / self._distortion(self.latest), held)
        self._project()

    def absorb_fields(self, fields: list[Field], tolerance: float) -> None:
        """Add what the basis misses of these states, each up to a share of its norm."""
        self._absorb_together(fields, tolerance, self.full.held_rows(self.latest))
        self._project()

    def anchor_at(self, solution: LinearSolution) -> bool:
        """Move the misfit's anchor to a solution in this basis if that fits much better."""
        if not (self.projected and solution.misfit < _ANCHOR_GAIN * self.projected.anchor_value):
            return False
        self.projected.move_anchor(
            self.projected.full.sample(solution.primal), self.basis_outputs()
        )
        return True

    def lifted(self, coordinates: Field) -> Field:
        """Return the states with these coordinates, which may be from before the basis grew."""
        return Field(coordinates.dense(), self.basis.rows[: coordinates.shape[1]])

    def in_full(self, outputs: Field) -> Field:
        """Return outputs of this system as the full one has them."""
        return Field(outputs.dense(), self.basis_outputs()) if self.projected else outputs

    def follow(self, other: "ReducedSystem") -> None:
        """Become a copy of another system as it is now, which shares its vectors."""
        known = vars(self).get("_followed")
        basis = self.basis if known is other.basis else object.__new__(Basis)
        vars(basis).update(vars(other.basis))
        vars(self).update(vars(other), basis=basis, _followed=other.basis)
        self.mass, self.stiffness = (list(map(copy.copy, g)) for g in (other.mass, other.stiffness))
        self._observed, self.projected = list(other._observed), copy.copy(other.projected)

    def frozen(self) -> "ReducedSystem":
        """Return such a copy."""
        duplicate = object.__new__(ReducedSystem)
        duplicate.follow(self)
        return duplicate

    def for_system(self, full: FullSystem) -> "ReducedSystem":
        """Project another system that has the same matrices on this basis."""
        other = self.frozen()
        other.full, other.terms = full, full.terms
        other._forget_vectors()
        other._project_vectors(self.basis.rows)
        return other

    def absorb_states(self, solution: LinearSolution, states: Sequence[Field]) -> None:
        """Fill an empty basis with all that some states of a full solution span."""
        self._move_product(solution.mu)
        for field in states:
            self._absorb(field, FULL_ACCURACY, self.full.held_rows(solution.thetas))
        self._project()

    def restore(
        self, rows: np.ndarray, anchor: np.ndarray | None, moved_to: np.ndarray | None
    ) -> None:
        if moved_to is not None:
            self._move_product(moved_to)
        self.basis.append(rows)
        self._project()
        # Any anchor is a correct one, even from a basis in time that was rounded otherwise.
        if self.projected and anchor is not None and anchor.shape == self.projected.anchor.shape:
            self.projected.move_anchor(Field(None, anchor), self.basis_outputs())

    def basis_outputs(self) -> np.ndarray:
        """Return C times each basis vector, where the outputs are C u."""
        return self.basis.rows if self.full.observe[0] is None else self._observed[0].T

    def _absorb_probes(self, solution: LinearSolution, tolerance: float, held: np.ndarray) -> None:
        """Make the basis serve any values of the knots, at the solution's other parameters."""
        others = solution.mu[~self.terms.box.is_knot].tolist()
        known = others == self._probed[0] and tolerance >= self._probed[1]
        if known or not self.terms.box.histories:
            return
        for probe in solution.probes(max(tolerance, FULL_ACCURACY)):
            self._absorb(probe, tolerance, held)
        self._probed = others, tolerance

    def _absorb(self, snapshots: Field, tolerance: float, held: np.ndarray) -> Field:
        if self.terms.steady:
            self._absorb_rows(snapshots.rows(slice(1)), _STEADY_SHARE * tolerance, held)
            snapshots = snapshots.in_time(lambda columns: columns[1:])
        compact = snapshots.compact()
        return Field(compact.time, self._absorb_rows(compact.space.copy(), tolerance, held))

    def _absorb_rows(self, rows: np.ndarray, tolerance: float, held: np.ndarray) -> np.ndarray:
        """Give held rows vectors of their own, as their energy would dwarf all the rest."""
        if len(held) == 0:
            return self.basis.absorb(rows, relative=tolerance)
        boundary = np.zeros_like(rows)
        boundary[:, held], rows[:, held] = rows[:, held], 0
        parts = [self.basis.absorb(part, relative=tolerance) for part in (boundary, rows)]
        return self._padded(parts[0]) + parts[1]

    def _padded(self, coordinates: np.ndarray) -> np.ndarray:
        return np.pad(coordinates, ((0, 0), (0, self.basis.size - coordinates.shape[1])))

    def _absorb_together(self, fields: list[Field], tolerance: float, held: np.ndarray) -> None:
        """Add the leading modes of several fields, which count alike whatever their units."""
        spaces = [field.compact().space for field in fields]
        rows = np.vstack(spaces)
        rows[:, held] = 0
        owners = np.repeat(np.arange(len(spaces)), [len(space) for space in spaces])
        squares = np.bincount(owners, np.einsum("ij,ij->i", rows, self.product.multiply(rows)))
        rows /= np.sqrt(np.where(squares > 0, squares, 1))[owners, None]
        self.basis.absorb(rows, absolute=tolerance * math.sqrt(len(spaces)) / 2)

    def _distortion(self, thetas: Thetas) -> float:
        """Return how unevenly the basis's norm weighs the parts of the energy at these values."""
        return math.sqrt(max(thetas.contrast(self.reference) / _HARMLESS_CONTRAST, 1.0))

    def _project(self) -> None:
        """Extend every projection by the rows that it lacks."""
        rows, full = self.basis.rows, self.full
        new = rows[self.loads.shape[1] :]
        if len(new) == 0:
            return
        self.constant_gram = None
        check_memory("steps", 8.0 * _WORKING_ARRAYS * self.terms.axis.size * len(rows))
        pairs = zip([*self.mass, *self.stiffness], [*full.mass, *full.stiffness], strict=True)
        for small, large in pairs:
            assert isinstance(small, DenseSymmetric)
            assert isinstance(large, SparseSymmetric)
            small.array = bordered(small.array, large.gram(rows, new))
        self._project_vectors(new)

    def _project_vectors(self, new: np.ndarray) -> None:
        full = self.full
        self.loads = np.hstack([self.loads, full.loads @ new.T])
        for index, matrix in enumerate(full.observe):
            if matrix is not None or not self.projected:
                seen = new.T if matrix is None else _observed(matrix, new)
                self._observed[index] = np.hstack([self._observed[index], seen])
        if self.projected:
            self.projected.extend(self.basis_outputs())

    def matrices(self, thetas: Thetas) -> tuple[np.ndarray, np.ndarray]:
        return _combine(self.mass, thetas.mass), _combine(self.stiffness, thetas.stiffness)

    def modes(self, thetas: Thetas) -> ModalSolver | None:
        solver = self._solver(thetas)
        return solver if isinstance(solver, ModalSolver) else None

    def _solver(self, thetas: Thetas) -> SpaceTimeSolver:
        axis = self.terms.step_axis
        if self.basis.size == 0:
            return _NoUnknowns()
        mass, stiffness = self.matrices(thetas)
        try:
            if isinstance(axis, ImplicitEuler) and not self.terms.box.histories:
                return DenseMarch(mass, stiffness, axis.dt)
            solver = ModalSolver(mass, stiffness, axis, self._shift)
            rate = axis.scheme.step_rate
            held = np.flatnonzero(np.diag(stiffness) > _STATIC * rate * np.diag(mass))
            if len(held) == 0:
                return solver
            block = DenseCholesky((rate * mass + stiffness)[np.ix_(held, held)])
            return LiftingSolver(solver, axis, held, (mass[held], stiffness[held]), block)
        except LinAlgError:
            raise self.full.not_definite(thetas) from None

    def steady_solver(self, thetas: Thetas) -> DenseCholesky:
        try:
            return DenseCholesky(self.matrices(thetas)[1])
        except LinAlgError:
            raise NotDefiniteError("initial: there is no steady state at mu") from None


class _NoUnknowns:
    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        return [Field(None, np.zeros(load.shape)) for load in loads]


def _observed(matrix: sp.csr_array, rows: np.ndarray) -> np.ndarray:
    """Return ``matrix @ rows.T``, for which SciPy would copy all the rows, however few it reads."""
    if 4 * matrix.nnz > matrix.shape[1]:
        return np.asarray(matrix @ rows.T)
    used, columns = np.unique(matrix.indices, return_inverse=True)
    narrow = sp.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(used)))
    return np.asarray(narrow @ rows[:, used].T)


def _combine(matrices: Any, thetas: np.ndarray) -> np.ndarray:
    return np.asarray(sum(t * matrix.array for t, matrix in zip(thetas, matrices, strict=True)))
