"""Solves T U M + U A = load on Krylov spaces of (A + shift M)^-1 M.

With A + shift M = R R' and B = R^-1 M R'^-1, the equation for Y = U R is
(T - shift) Y B + Y = load R'^-1, and lengths are energy norms. The load is split into its singular
directions, and each gets a Lanczos process of its own; several run side by side in SIMD lanes.

After m steps the residual is a function of time times the next Lanczos vector, so its norm costs
nothing. That rests on the three-term recurrence alone, not on the vectors staying orthogonal, so
they are never orthogonalised again.
"""

import math
from collections.abc import Callable

import numpy as np

from trrbml import _kernels
from trrbml._kernels.stepping import three_term
from trrbml.limits import check_memory
from trrbml.linalg.cholesky import MatrixFamily
from trrbml.linalg.field import Field, add_product, total, zero
from trrbml.linalg.orthogonal import Basis
from trrbml.linalg.time_axis import Steps, TimeBasis

TIGHTEST = 1e-12
"""The relative residual of a solve to full accuracy."""
_LANES = 8
_GROUP_ENTRIES = 500_000
"""Large problems run fewer lanes at once, as all their Lanczos vectors are kept."""
_FIRST_PACE = 1.5
"""Steps for each decade of the residual, until a solve has shown better."""


class KrylovSolver:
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
        self._pace = _FIRST_PACE

    def solve(self, load: Field, adjoint: bool = False, tolerance: float = TIGHTEST) -> Field:
        """Stops when the residual's dual norm is below ``tolerance`` times the load's."""
        load, directions = load.compact(), Basis(self._factor.size)
        profiles = directions.absorb(self._factor.forward(load.space), relative=tolerance / 2)
        profiles = profiles if load.time is None else load.time @ profiles
        if directions.size == 0:
            return zero(*load.shape)
        # The residuals of different directions are as good as orthogonal.
        allowed = tolerance * float(np.linalg.norm(profiles)) / (2 * math.sqrt(directions.size))
        lanes = _LANES if _LANES * self._factor.size < _GROUP_ENTRIES else _LANES // 2
        solution = zero(*load.shape)
        for start in range(0, directions.size, lanes):
            group = slice(start, start + lanes)
            part = self._solve_group(directions.rows[group], profiles[:, group], adjoint, allowed)
            solution = total([solution, part]) if start else part
        return solution.in_space(self._factor.backward)

    def _solve_group(
        self, starts: np.ndarray, profiles: np.ndarray, adjoint: bool, allowed: float
    ) -> Field:
        process = _Lanczos(starts, lambda rows, out: self._factor.sandwich(self._mass, rows, out))
        first = np.linalg.norm(profiles, axis=0)
        left, solutions = first.copy(), [np.zeros((len(profiles), 0))] * len(starts)
        while len(unfinished := np.flatnonzero(left > allowed)):
            # Look again when half of the lanes should be done.
            running = int(unfinished[-1]) + 1
            decades = np.log10(left[unfinished] / allowed)
            process.advance(running, math.ceil(self._pace * np.median(decades)))
            for lane in unfinished:
                solutions[lane], left[lane] = self._galerkin(process, lane, profiles, adjoint)
            if left[0] > 0:  # Convergence speeds up, so this errs towards too many steps.
                gained = max(math.log10(first[0] / left[0]), 1.0)
                self._pace = 0.9 * solutions[0].shape[1] / gained
        time, lengths, mixing = np.linalg.svd(process.arranged(solutions), full_matrices=False)
        rank = np.count_nonzero(lengths > allowed / 30)
        return Field(time[:, :rank] * lengths[:rank], process.combine(mixing[:rank]))

    def _galerkin(
        self, process: "_Lanczos", lane: int, profiles: np.ndarray, adjoint: bool
    ) -> tuple[np.ndarray, float]:
        """One lane's coordinates, and the norm of its residual."""
        couplings = process.couplings[lane]
        values, vectors = np.linalg.eigh(np.diag(process.diagonals[lane]) + np.diag(couplings[:-1], -1))
        loads = np.outer(profiles[:, lane], vectors[0])
        solution = self._axis.solve_modes(values, 1 - self._shift * values, loads, adjoint)
        solution = solution @ vectors.T
        last = solution[:, -1:]
        leak = self._axis.derivative(last, adjoint) - self._shift * last
        return solution, couplings[-1] * float(np.linalg.norm(leak))


class _Lanczos:
    """Independent processes, one for each lane. Those still running are always the first lanes."""

    def __init__(
        self, starts: np.ndarray, apply: Callable[[np.ndarray, np.ndarray], object]
    ) -> None:
        self._apply, self._size = apply, starts.shape[1]
        self._current = self._previous = starts
        self._chunks = [starts]
        self._rows = [[lane] for lane in range(len(starts))]  # Each lane's rows in the chunks.
        self._stored = len(starts)
        self._coupling = np.zeros(len(starts))
        self.diagonals: list[list[float]] = [[] for _ in starts]
        self.couplings: list[list[float]] = [[] for _ in starts]

    def advance(self, lanes: int, steps: int) -> None:
        """Move the first ``lanes``, which may not be more than the last time."""
        check_memory("the Krylov space", 8.0 * lanes * steps * self._size)
        chunk, diagonal = np.empty((steps, lanes, self._size)), np.empty(lanes)
        for following in chunk:
            self._apply(self._current[:lanes], following)
            three_term(
                following, self._current, self._previous, diagonal, self._coupling, _kernels.VARIANT
            )
            for lane in range(lanes):
                self.diagonals[lane].append(diagonal[lane])
                self.couplings[lane].append(self._coupling[lane])
                self._rows[lane].append(self._stored + lane)
            self._previous, self._current = self._current, following
            self._stored += lanes
        self._chunks.append(chunk.reshape(-1, self._size))

    def arranged(self, solutions: list[np.ndarray]) -> np.ndarray:
        """The lanes' coordinates as columns of one matrix, in the order of the stored vectors."""
        matrix = np.zeros((len(solutions[0]), self._stored))
        for rows, solution in zip(self._rows, solutions, strict=True):
            matrix[:, rows[: solution.shape[1]]] = solution
        return matrix

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        combined, at = np.zeros((len(coordinates), self._size)), 0
        for chunk in self._chunks:
            add_product(combined, coordinates[:, at : at + len(chunk)], chunk)
            at += len(chunk)
        return combined
