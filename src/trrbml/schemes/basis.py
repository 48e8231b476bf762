"""Coordinates for functions of time: the steps themselves, or a basis that spans all responses.

On either axis implicit Euler reads T U M + U A = load, where U has a row for each coordinate and T
is the backward difference. T + T' is positive definite, which all error bounds rest on.
"""

import math
from typing import Protocol

import numpy as np
from scipy.linalg import schur

from trrbml._kernels import recur, substitute
from trrbml.limits import check_memory
from trrbml.linalg.orthogonal import Basis
from trrbml.linalg.tall import BLOCK_ROWS, orthonormal_span

_TOLERANCE = 1e-13
_HORIZON = 4.0
"""Decay rates below this many per time span all respond much like the rate zero."""


class Axis(Protocol):
    size: int

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """T, or its transpose, times the columns."""

    def expand(self, columns: np.ndarray) -> np.ndarray:
        """From coordinates to values at the steps."""

    def project(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of ``expand``."""


class Steps:
    """The values at steps 1 to K are their own coordinates."""

    def __init__(self, steps: int, dt: float) -> None:
        self.size = self.steps = steps
        self.dt = dt

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        out = columns.copy()
        if adjoint:
            out[:-1] -= columns[1:]
        else:
            out[1:] -= columns[:-1]
        out /= self.dt
        return out

    def expand(self, columns: np.ndarray) -> np.ndarray:
        return columns

    def project(self, columns: np.ndarray) -> np.ndarray:
        return columns

    def solve_modes(
        self, mass: np.ndarray, stiffness: np.ndarray, loads: np.ndarray, adjoint: bool = False
    ) -> np.ndarray:
        """Solve (mass[i] T + stiffness[i]) y = loads[:, i] for each i."""
        solution = np.array(loads, dtype=stiffness.dtype, order="C")
        gain = 1 / (mass / self.dt + stiffness)
        recur(gain * mass / self.dt, gain, solution, adjoint)
        return solution

    def slowest_rate(self) -> float:
        """The smallest singular value of T."""
        return 2 * math.sin(math.pi / (4 * self.steps + 2)) / self.dt


class TimeBasis:
    """An orthonormal basis for the responses y' + rate y = profile, over all rates from 0 up.

    It depends on the profiles and the grid alone, so it serves every mesh and every parameter.
    """

    def __init__(self, profiles: np.ndarray, dt: float) -> None:
        """``profiles`` come from ``independent``."""
        self.steps, self.dt, self.profiles = profiles.shape[1], dt, profiles
        check_memory("steps", 8.0 * self.steps * self.columns_needed(len(profiles)))
        self.vectors = orthonormal_span(_responses(profiles, dt), _TOLERANCE)
        self.size = self.vectors.shape[1]
        self.matrix = np.outer(self.vectors[0], self.vectors[0] / dt)
        for start in range(1, self.steps, BLOCK_ROWS):
            block = self.vectors[start - 1 : start + BLOCK_ROWS]
            self.matrix += block[1:].T @ (block[1:] - block[:-1]) / dt
        triangle, rotation = schur(self.matrix)
        # Reversing the coordinates makes the transpose upper triangular again.
        self._schur = {
            False: (np.ascontiguousarray(triangle), rotation),
            True: (np.ascontiguousarray(triangle.T[::-1, ::-1]), rotation[:, ::-1].copy()),
        }

    def serves(self, profiles: np.ndarray, dt: float) -> bool:
        return dt == self.dt and np.array_equal(profiles, self.profiles)

    @staticmethod
    def columns_needed(profiles: int) -> int:
        """About how many vectors over all steps are held while a basis is built."""
        return 100 * (1 + profiles)

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return (self.matrix.T if adjoint else self.matrix) @ columns

    def expand(self, columns: np.ndarray) -> np.ndarray:
        return self.vectors @ columns

    def project(self, columns: np.ndarray) -> np.ndarray:
        return self.vectors.T @ columns

    def solve_modes(
        self, mass: np.ndarray, stiffness: np.ndarray, loads: np.ndarray, adjoint: bool = False
    ) -> np.ndarray:
        """Solve (mass[i] T + stiffness[i]) y = loads[:, i] for each i."""
        triangle, rotation = self._schur[adjoint]
        solution = np.ascontiguousarray(rotation.T @ loads, dtype=stiffness.dtype)
        substitute(triangle, mass, stiffness, solution)
        return rotation @ solution

    def slowest_rate(self) -> float:
        """The smallest singular value of T."""
        return float(np.linalg.svd(self.matrix, compute_uv=False)[-1])


class WithStart:
    """An axis with one more coordinate in front, for a constant that also holds at step 0."""

    def __init__(self, rest: Steps | TimeBasis) -> None:
        self.rest = rest
        self.size = rest.size + 1
        self.length = math.sqrt(rest.steps + 1)

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return np.vstack([np.zeros_like(columns[:1]), self.rest.derivative(columns[1:], adjoint)])

    def expand(self, columns: np.ndarray) -> np.ndarray:
        start = columns[:1] / self.length
        return np.vstack([start, start + self.rest.expand(columns[1:])])

    def project(self, columns: np.ndarray) -> np.ndarray:
        return np.vstack([columns.sum(axis=0) / self.length, self.rest.project(columns[1:])])

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        """The inverse of ``expand``."""
        start = columns[:1]
        return np.vstack([start * self.length, self.rest.project(columns[1:] - start)])


def independent(profiles: list[np.ndarray], steps: int, most: int) -> np.ndarray | None:
    """Orthonormal rows that span these rows; None if that takes more than ``most``."""
    basis = Basis(steps)
    for profile in profiles:
        if (largest := np.abs(profile).max()) > 0:
            basis.absorb(profile[None] / largest, relative=_TOLERANCE / 10)
            if basis.size > most:
                return None
    return basis.rows.copy()


def _responses(profiles: np.ndarray, dt: float) -> np.ndarray:
    """A column for each profile and rate. The infinite rate gives the profile itself."""
    count, steps = profiles.shape
    if count == 0:
        return np.ones((steps, 1))
    memory = np.append(1 / (1 + dt * _sample_rates(steps, dt)), 0.0)
    responses = np.repeat(profiles.T, len(memory), axis=1)
    recur(np.tile(memory, count), np.ones(responses.shape[1]), responses, False)
    return responses


def _sample_rates(steps: int, dt: float) -> np.ndarray:
    """Zolotarev's points: geometric between 1/T and 1/dt, and crowding towards 0 and infinity."""
    low = min(_HORIZON / (2 * steps), 0.1)
    width = math.log(4 / low)
    count = math.ceil(2 * width * math.log(20 / _TOLERANCE) / math.pi**2)
    angles = width * (np.arange(count) + 0.5) / count
    points = 1 / np.cosh(angles) + 1 / np.cosh(2 * width - angles)  # Jacobi's dn, nearly.
    ends = 1 + 1 / math.cosh(2 * width), 2 / math.cosh(width)
    return 2 / dt * (points - ends[1]) / (ends[0] - points)
