"""Solves T U M + U A = load on a Krylov space of (A + shift M)^-1 M.

With A + shift M = R R' and B = R^-1 M R'^-1, the equation for Y = U R is
(T - shift) Y B + Y = load R'^-1, and lengths are energy norms. The basis has an active part, on
which B is known and the Galerkin problem is solved, and a pending part that holds the rest of B's
images and of the load. The residual lies in the pending part alone, so its norm costs nothing, and
its leading directions are the ones to activate next.
"""

import math

import numpy as np
from scipy.linalg import eigh

from trrbml.linalg.cholesky import MatrixFamily
from trrbml.linalg.field import Field
from trrbml.linalg.orthogonal import Basis
from trrbml.linalg.time_axis import Steps, TimeBasis

TIGHTEST = 1e-12
"""The relative residual of a solve to full accuracy."""
_LANES = 8
_REUSED_SIZE = 200
"""A larger space costs the next solve more in orthogonalisation than it saves."""
_INVARIANT = 1e-15
"""Images of B that leave the space by less than this share of its norm do not extend it."""


class KrylovSolver:
    """Later solves, such as the adjoint after the primal, start from the space so far."""

    def __init__(
        self,
        family: MatrixFamily,
        mass: np.ndarray,
        stiffness: np.ndarray,
        axis: Steps | TimeBasis,
        shift: float,
    ) -> None:
        """``mass`` and ``stiffness`` are the weights that give M and A in the family."""
        self._factor = family.factorise(shift * mass + stiffness)
        self._mass = family.reordered(mass, self._factor)
        self._axis, self._shift = axis, shift
        self._forget()

    def _forget(self) -> None:
        self._basis = Basis(self._factor.size)
        self._images = np.zeros((0, 0))  # Row i is B times basis row i, for the active rows.
        self._active = np.zeros(0, dtype=bool)
        self._modes = np.zeros(0), np.zeros((0, 0))

    def solve(self, load: Field, adjoint: bool = False, tolerance: float = TIGHTEST) -> Field:
        """Stops when the residual's dual norm is below ``tolerance`` times the load's."""
        if self._basis.size > _REUSED_SIZE:
            self._forget()
        load = load.compact()
        loads = self._basis.absorb(self._factor.forward(load.space), relative=tolerance / 4)
        loads = loads if load.time is None else load.time @ loads
        allowed = tolerance * np.linalg.norm(loads)
        self._pad()
        while True:
            loads = np.hstack([loads, np.zeros((len(loads), self._basis.size - loads.shape[1]))])
            solution, residual = self._galerkin(loads, adjoint)
            if (left := np.linalg.norm(residual)) <= allowed:
                return self._field(solution, tolerance)
            front = self._turn_pending(residual, loads, allowed)
            # Look again when it might be done, but keep the eigenproblems a small part of the work.
            hoped = 1.3 * math.log10(left / allowed)
            steps = min(hoped, max(6, solution.shape[1] / 2) / len(front))
            for _ in range(math.ceil(steps)):
                front = self._activate(front)

    def _galerkin(self, loads: np.ndarray, adjoint: bool) -> tuple[np.ndarray, np.ndarray]:
        """The solution on the active rows, and its residual on the pending ones."""
        images = self._images[self._active]
        if len(images) != len(self._modes[0]):
            self._modes = eigh(images[:, self._active], driver="evd", check_finite=False)
        values, vectors = self._modes
        modal = loads[:, self._active] @ vectors
        modal = self._axis.solve_modes(values, 1 - self._shift * values, modal, adjoint)
        leaks = modal @ (vectors.T @ images[:, ~self._active])
        residual = loads[:, ~self._active] - self._axis.derivative(leaks, adjoint)
        return modal @ vectors.T, residual + self._shift * leaks

    def _turn_pending(self, residual: np.ndarray, loads: np.ndarray, allowed: float) -> np.ndarray:
        """Rotate the pending rows to the residual's directions, and return the leading ones."""
        pending = np.flatnonzero(~self._active)
        if len(pending) == 1:
            return pending
        squares, rotation = np.linalg.eigh(residual.T @ residual)
        self._basis.rows[pending] = rotation.T @ self._basis.rows[pending]
        self._images[:, pending] = self._images[:, pending] @ rotation
        loads[:, pending] = loads[:, pending] @ rotation
        count = np.count_nonzero(squares > max(1e-3 * squares[-1], allowed**2 / len(pending)))
        if count > 1:  # Spare lanes are nearly free, but not directions that have converged.
            unfinished = np.count_nonzero(squares > allowed**2 / len(pending))
            count = min(_LANES * math.ceil(count / _LANES), unfinished)
        return pending[-max(count, 1) :]

    def _activate(self, front: np.ndarray) -> np.ndarray:
        """Apply B to these pending rows, and return the rows that this adds."""
        if len(front) == 0:
            return front
        size, rows = self._basis.size, self._basis.rows
        images = self._factor.sandwich(self._mass, rows[front])
        allowed = _INVARIANT * float(np.linalg.norm(images))
        # Removing the large parts first leaves one pass over the whole basis enough.
        near = np.union1d(front, np.flatnonzero(self._coupled(front)))
        neighbours = rows[near]
        overlap = images @ neighbours.T
        images -= overlap @ neighbours
        coordinates = self._basis.absorb(images, allowed)
        coordinates[:, near] += overlap
        self._pad()
        self._images[front] = coordinates
        self._active[front] = True
        return np.arange(size, self._basis.size)

    def _coupled(self, front: np.ndarray) -> np.ndarray:
        coupling = np.abs(self._images[:, front]).max(axis=1)
        return coupling > 1e-3 * coupling.max()

    def _pad(self) -> None:
        old, size = len(self._active), self._basis.size
        images, active = np.zeros((size, size)), np.zeros(size, dtype=bool)
        images[:old, :old], active[:old] = self._images, self._active
        self._images, self._active = images, active

    def _field(self, solution: np.ndarray, tolerance: float) -> Field:
        """Back in the original unknowns, with the fewest rows that keep the accuracy."""
        time, lengths, mixing = np.linalg.svd(solution, full_matrices=False)
        rank = np.count_nonzero(lengths > tolerance / 100 * lengths.max(initial=0))
        coordinates = np.zeros((rank, self._basis.size))
        coordinates[:, self._active] = mixing[:rank]
        space = self._factor.backward(coordinates @ self._basis.rows)
        return Field(time[:, :rank] * lengths[:rank], space)
