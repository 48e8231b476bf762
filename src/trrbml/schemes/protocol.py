"""What the models know of time.

A time scheme turns M u' + A u = f into the matrix equation T U M + U A = load, where U has a row
for each coordinate in time. The error bounds need only that T + T' is positive semidefinite.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from trrbml.linalg.field import Field
from trrbml.solvers.cholesky import MatrixFamily

FULL_ACCURACY = 1e-12
"""The relative residual of the most accurate iterative solve."""


class SpaceTimeSolver(Protocol):
    """A solver for all steps at once, with fixed matrices M and A."""

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        """Solve T U M + U A = load, or its adjoint, for each load to this relative residual."""


class Axis(Protocol):
    """Coordinates for functions of time. The methods act on the columns of an array."""

    size: int

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Multiply by T, or by its transpose."""

    def expand(self, columns: np.ndarray) -> np.ndarray:
        """Turn coordinates into values at the steps."""

    def project(self, columns: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``expand``."""


class StepAxis(Axis, Protocol):
    """Orthonormal coordinates for the steps 1 to K: a scheme's own, or those of a basis in time."""

    @property
    def scheme(self) -> "Scheme":
        """The scheme whose steps these are."""

    def at_steps(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return these rows of ``expand`` without computing the others."""

    def solve_modes(
        self, mass: np.ndarray, stiffness: np.ndarray, loads: np.ndarray, adjoint: bool = False
    ) -> np.ndarray:
        """Solve (mass[i] T + stiffness[i]) y = loads[:, i] for each i."""

    def slowest_rate(self) -> float:
        """Return the smallest singular value of T."""


class Scheme(StepAxis, Protocol):
    """A discretisation of time from 0 to ``span``. It owns T, the norm of T, and the stepping."""

    steps: int
    span: float
    norm: float
    """An upper bound on the norm of T."""
    step_rate: float
    """The diagonal of T. One step solves with the matrix ``step_rate`` M + A."""
    quadrature_weight: float
    """The factor that turns a sum of squared coordinates into an integral over time."""

    def times(self) -> np.ndarray:
        """Return the times of the steps 0 to K."""

    def sampling(self, times: np.ndarray) -> sp.csr_array:
        """Return the matrix that interpolates values at the steps 0 to K to these times."""

    def refined(self) -> "Scheme":
        """Return the same scheme with every step cut in half."""

    def responses(self, profiles: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Solve y' + rate y = profile, up to a factor, with a column for each profile and rate."""

    def marching(
        self, family: MatrixFamily, mass: np.ndarray, stiffness: np.ndarray
    ) -> SpaceTimeSolver:
        """Return a time-stepping solver for the M and A that have these weights in the family."""

    def dense_marching(self, mass: np.ndarray, stiffness: np.ndarray) -> SpaceTimeSolver:
        """Return a time-stepping solver for small dense matrices."""
