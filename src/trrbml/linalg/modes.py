"""Solves T U M + U A = load for small dense matrices, mode by mode."""

import numpy as np
from scipy.linalg import eigh

from trrbml.linalg.field import Field
from trrbml.linalg.time_axis import TimeBasis


class ModalSolver:
    """Diagonalises M against A + shift M, which is definite even where A or M alone is not."""

    def __init__(
        self, mass: np.ndarray, stiffness: np.ndarray, axis: TimeBasis, shift: float
    ) -> None:
        self._mass, self._vectors = eigh(mass, stiffness + shift * mass, check_finite=False)
        self._stiffness = 1 - shift * self._mass
        self._axis = axis

    def solve(self, load: Field, adjoint: bool = False, tolerance: float = 0.0) -> Field:
        modal = load.in_space(lambda rows: rows @ self._vectors).dense()
        modal = self._axis.solve_modes(self._mass, self._stiffness, modal, adjoint)
        return Field(None, modal @ self._vectors.T)
