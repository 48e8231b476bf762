"""Solves T U M + U A = load for small dense matrices, mode by mode."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from trrbml.linalg.field import Field
from trrbml.schemes.protocol import StepAxis


class ModalSolver:
    """Diagonalises M against A + shift M, which is definite even where A or M alone is not."""

    def __init__(
        self, mass: np.ndarray, stiffness: np.ndarray, axis: StepAxis, shift: float
    ) -> None:
        self.mass, self.vectors = eigh(mass, stiffness + shift * mass, check_finite=False)
        self.stiffness = 1 - shift * self.mass
        self._axis = axis

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        count, vectors = len(loads), self.vectors
        modal = np.hstack([load.in_space(lambda rows: rows @ vectors).dense() for load in loads])
        weights = np.tile(self.mass, count), np.tile(self.stiffness, count)
        modal = self._axis.solve_modes(*weights, modal, adjoint)
        return [Field(None, part @ vectors.T) for part in np.hsplit(modal, count)]
