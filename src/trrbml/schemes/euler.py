"""Implicit Euler on a uniform grid, the time scheme of the paper's equation (1)."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from trrbml._kernels import recur
from trrbml.limits import MAX_STEPS, check_count
from trrbml.linalg.cores import in_halves
from trrbml.linalg.tall import BLOCK_ROWS
from trrbml.schemes.collocation import Collocation
from trrbml.schemes.march import SparseMarch
from trrbml.schemes.protocol import Stretch
from trrbml.schemes.untruncated import Untruncated
from trrbml.solvers.cholesky import MatrixFamily

_ROUNDING = 4 * np.finfo(float).eps
"""A time this close to a step, relative to its size, is that step."""


class ImplicitEuler(Untruncated):
    """A ``Scheme`` whose coordinates are the values at the steps 1 to K.

    T is the backward difference quotient, so T + T' is positive definite.
    """

    uniform = True

    def __init__(self, steps: int, dt: float) -> None:
        check_count("steps", steps, MAX_STEPS, "steps")
        self.size = self.steps = steps
        self.dt, self.quadrature_weights = dt, (dt, dt)
        self.span = steps * dt
        self.norm = 2 / dt
        self.step_rate = 1 / dt

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ImplicitEuler) and (self.steps, self.dt) == (other.steps, other.dt)

    def __hash__(self) -> int:
        return hash((self.steps, self.dt))

    @property
    def scheme(self) -> "ImplicitEuler":
        return self

    @property
    def unit(self) -> np.ndarray:
        return np.ones(self.steps)

    def times(self) -> np.ndarray:
        """Return the times of the steps 0 to K."""
        return self.dt * np.arange(self.steps + 1)

    def coordinates(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(self.times()[1:], times, values)

    def projection(
        self, function: Callable[[np.ndarray], np.ndarray], breaks: np.ndarray
    ) -> np.ndarray:
        return function(self.locations())

    def locations(self) -> np.ndarray:
        return self.times()[1:]

    def step_at(self, times: np.ndarray) -> np.ndarray:
        return np.full(len(times), self.dt)

    def projected(self, vectors: np.ndarray) -> np.ndarray:
        def between(half: slice) -> np.ndarray:
            """A row of T reaches back by one step, so blocks that overlap by a row give it."""
            matrix = np.zeros((vectors.shape[1],) * 2)
            for start in range(max(half.start, 1), half.stop, BLOCK_ROWS):
                block = vectors[start - 1 : min(start + BLOCK_ROWS, half.stop)]
                matrix += block[1:].T @ self.derivative(block)[1:]
            return matrix

        first = vectors[:1].T @ self.derivative(vectors[:1])
        return np.asarray(sum(in_halves(between, self.steps, self.steps), first))

    def refined(self) -> "ImplicitEuler":
        return ImplicitEuler(2 * self.steps, self.dt / 2)

    def stretches(self, length: int) -> Iterator[Stretch]:
        for low in range(0, self.steps, length):
            count = min(length, self.steps - low)
            first = np.eye(1, count)[0]
            part = ImplicitEuler(count, self.dt)
            yield Stretch(slice(low, low + count), part, first / self.dt, first[::-1])

    def sampling(self, times: np.ndarray) -> sp.csr_array:
        positions = np.clip(times / self.dt, 0, self.steps)
        nearest = np.rint(positions)
        positions = np.where(abs(positions - nearest) <= _ROUNDING * nearest, nearest, positions)
        before = np.minimum(positions.astype(int), self.steps - 1)
        share = positions - before
        entries = np.c_[1 - share, share].ravel(), np.c_[before, before + 1].ravel()
        starts = 2 * np.arange(len(times) + 1)
        matrix = sp.csr_array((*entries, starts), shape=(len(times), self.steps + 1))
        matrix.eliminate_zeros()
        return matrix

    def derivative(self, columns: np.ndarray, adjoint: bool = False) -> np.ndarray:
        out = columns.copy()
        if adjoint:
            out[:-1] -= columns[1:]
        else:
            out[1:] -= columns[:-1]
        out /= self.dt
        return out

    def slowest_rate(self) -> float:
        return 2 * math.sin(math.pi / (4 * self.steps + 2)) / self.dt

    def solve_modes(
        self, mass: np.ndarray, stiffness: np.ndarray, loads: np.ndarray, adjoint: bool = False
    ) -> np.ndarray:
        solution = np.array(loads, dtype=stiffness.dtype, order="C")
        gain = 1 / (mass / self.dt + stiffness)
        recur(gain * mass / self.dt, gain, solution, adjoint)
        return solution

    def responses(self, profiles: np.ndarray, rates: np.ndarray) -> np.ndarray:
        decay = 1 / (1 + self.dt * rates)
        responses = np.empty((self.steps, len(profiles) * len(rates)))
        responses.reshape(self.steps, -1, len(rates))[:] = profiles.T[:, :, None]
        recur(np.tile(decay, len(profiles)), np.ones(responses.shape[1]), responses, False)
        return responses

    def collocation(self) -> Collocation:
        return Collocation(np.full(self.steps, self.dt), 1, np.ones(self.steps))

    def marching(
        self, family: MatrixFamily, mass: np.ndarray, stiffness: np.ndarray
    ) -> SparseMarch:
        return SparseMarch(family, mass, stiffness, self.dt)
