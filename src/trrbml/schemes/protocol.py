"""What the models know of time.

A time scheme turns M u' + A u = f into the matrix equation T U M + U A = load, where U has a row
for each coordinate in time. The error bounds need only that T + T' is positive semidefinite.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from trrbml.linalg.field import Field
from trrbml.schemes.collocation import Collocation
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
        """Turn these coordinates into the scheme's own."""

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


class Stretch(NamedTuple):
    """Some consecutive coordinates of a scheme, which see the earlier ones through one value."""

    rows: slice
    scheme: "Scheme"
    """The diagonal block of T, as a scheme of its own."""
    inflow: np.ndarray
    """The load that stands for a value of one at the end of the stretch before, for a unit mass."""
    outflow: np.ndarray
    """The weights that give the value at the end of this stretch."""


class Scheme(StepAxis, Protocol):
    """A discretisation of time from 0 to ``span``. It owns T, the norm of T, and the stepping.

    A function of time is held as its value at time 0, which is step 0, and as ``steps`` coordinates
    for the rest of the run. For implicit Euler these are the values at the steps 1 to K.
    """

    steps: int
    span: float
    norm: float
    """An upper bound on the norm of T."""
    step_rate: float
    """The rate of the shortest step. For implicit Euler it is the diagonal of T."""
    quadrature_weights: tuple[float, float]
    """The least and the most that a squared coordinate adds to the integral of the square."""
    uniform: bool
    """Whether all steps solve with one matrix, ``step_rate`` M + A, so that marching is cheap."""

    @property
    def unit(self) -> np.ndarray:
        """The coordinates of the constant one."""

    def coordinates(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of a function that is linear between points, constant beyond."""

    def projection(
        self, function: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray
    ) -> np.ndarray:
        """Return the coordinates of a function that is smooth, and bends little, between breaks."""

    def locations(self) -> np.ndarray:
        """Return, for each coordinate, a time in the step that it belongs to."""

    def sampling(self, times: np.ndarray) -> sp.csr_array:
        """Return the matrix that takes step 0 and the coordinates to the values at these times."""

    def step_at(self, times: np.ndarray) -> np.ndarray:
        """Return the length of the step in which each of these times lies."""

    def refined(self) -> "Scheme":
        """Return the same scheme with every step cut in half."""

    def stretches(self, length: int) -> Iterator[Stretch]:
        """Cut the run into stretches of about ``length`` coordinates."""

    def projected(self, vectors: np.ndarray) -> np.ndarray:
        """Return V' T V for the columns V."""

    def responses(self, profiles: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Solve y' + rate y = profile, up to a factor, with a column for each profile and rate."""

    def collocation(self) -> Collocation:
        """Return the same scheme as a Runge-Kutta method."""

    def marching(
        self, family: MatrixFamily, mass: np.ndarray, stiffness: np.ndarray
    ) -> SpaceTimeSolver:
        """Return a time-stepping solver for the M and A that have these weights in the family."""
