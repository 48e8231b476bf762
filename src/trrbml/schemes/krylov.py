"""Solves T U M + U A = load on Krylov spaces of (A + shift M)^-1 M.

With A + shift M = R R' and B = R^-1 M R'^-1, the equation for Y = U R is
(T - shift) Y B + Y = load R'^-1, and lengths are energy norms. The load is split into its singular
directions, and each gets a Lanczos process of its own; several run side by side in SIMD lanes.

After m steps the residual is a function of time times the next Lanczos vector, so its norm costs
nothing. That rests on the three-term recurrence alone, not on the vectors staying orthogonal, so
they are never orthogonalised again.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from trrbml import _kernels
from trrbml._kernels import three_term
from trrbml.limits import check_memory
from trrbml.linalg.field import Field, add_product, in_space_together, total, zero
from trrbml.linalg.orthogonal import Basis
from trrbml.schemes.basis import Steps, TimeBasis
from trrbml.solvers.cholesky import MatrixFamily

TIGHTEST = 1e-12
"""The relative residual of a solve to full accuracy."""
_LANES = 8
_GROUP_ENTRIES = 500_000
"""Large problems run fewer lanes at once, as all their Lanczos vectors are kept."""
_FIRST_PACE = 1.5
"""Steps for each decade of the residual, until a lane has shown better."""
_STEPS_BETWEEN_LOOKS = 12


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

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        """Each stops when its residual's dual norm is below ``tolerance`` times its load's."""
        lanes = [
            lane for owner, load in enumerate(loads) for lane in self._split(owner, load, tolerance)
        ]
        lanes.sort(key=lambda lane: -lane.decades)
        width = _LANES if _LANES * self._factor.size < _GROUP_ENTRIES else _LANES // 2
        solutions: dict[int, Field] = {}
        for start in range(0, len(lanes), width):
            group = lanes[start : start + width]
            process = self._run(group, adjoint)
            for owner in {lane.owner for lane in group}:
                part = _compressed(process, group, owner)
                solutions[owner] = total([solutions[owner], part]) if owner in solutions else part
        found = [solutions.get(owner) or zero(*load.shape) for owner, load in enumerate(loads)]
        return in_space_together(found, self._factor.backward)

    def _split(self, owner: int, load: Field, tolerance: float) -> list["_Lane"]:
        load, directions = load.compact(), Basis(self._factor.size)
        profiles = directions.absorb(self._factor.forward(load.space), relative=tolerance / 2)
        profiles = profiles if load.time is None else load.time @ profiles
        # The residuals of different directions are as good as orthogonal.
        share = 0.7 / math.sqrt(max(directions.size, 1))
        allowed = share * tolerance * float(np.linalg.norm(profiles))
        pairs = zip(directions.rows, profiles.T, strict=True)
        lanes = [_Lane(owner, start, profile, allowed) for start, profile in pairs]
        return [lane for lane in lanes if lane.decades > 0]

    def _run(self, group: list["_Lane"], adjoint: bool) -> "_Lanczos":
        starts = np.array([lane.start for lane in group])
        process = _Lanczos(starts, lambda rows, out: self._factor.sandwich(self._mass, rows, out))
        taken = 0
        while unfinished := [index for index, lane in enumerate(group) if lane.decades > 0]:
            # Look again when half of the lanes should be done. Early paces say little, though.
            decades = sorted(group[index].decades for index in unfinished)[len(unfinished) // 2]
            pace = max(group[index].pace for index in unfinished)
            steps = math.ceil(min(pace * decades, max(_STEPS_BETWEEN_LOOKS, taken / 2)))
            process.advance(unfinished[-1] + 1, steps)
            taken += steps
            for index in unfinished:
                group[index].record(*self._galerkin(process, index, group[index].profile, adjoint))
        return process

    def _galerkin(
        self, process: "_Lanczos", lane: int, profile: np.ndarray, adjoint: bool
    ) -> tuple[np.ndarray, float]:
        """One lane's coordinates, and the norm of its residual."""
        couplings = process.couplings[lane]
        tridiagonal = np.diag(process.diagonals[lane]) + np.diag(couplings[:-1], -1)
        values, vectors = np.linalg.eigh(tridiagonal)
        loads = np.outer(profile, vectors[0])
        solution = self._axis.solve_modes(values, 1 - self._shift * values, loads, adjoint)
        solution = solution @ vectors.T
        last = solution[:, -1:]
        leak = self._axis.derivative(last, adjoint) - self._shift * last
        return solution, couplings[-1] * float(np.linalg.norm(leak))


class _Lane:
    """One direction of a load, and how far its solution has come."""

    def __init__(self, owner: int, start: np.ndarray, profile: np.ndarray, allowed: float) -> None:
        self.owner, self.start, self.profile, self.allowed = owner, start, profile, allowed
        self.solution = np.zeros((len(profile), 0))
        self.decades = self._first = self._above(float(np.linalg.norm(profile)))
        """By how many the residual is still too large."""
        self.pace = _FIRST_PACE

    def record(self, solution: np.ndarray, residual: float) -> None:
        self.solution, self.decades = solution, self._above(residual)
        self.pace = 0.8 * solution.shape[1] / max(self._first - self.decades, 0.5)

    def _above(self, residual: float) -> float:
        return math.log10(residual / self.allowed) if residual > 0 else -1.0


def _compressed(process: "_Lanczos", group: list[_Lane], owner: int) -> Field:
    """The sum of one load's lanes, with the fewest rows that keep its accuracy."""
    own = {index: lane for index, lane in enumerate(group) if lane.owner == owner}
    coordinates = np.hstack([lane.solution for lane in own.values()])
    rows = [row for i, lane in own.items() for row in process.rows[i][: lane.solution.shape[1]]]
    time, lengths, mixing = np.linalg.svd(coordinates, full_matrices=False)
    rank = np.count_nonzero(lengths > next(iter(own.values())).allowed / 10)
    return Field(time[:, :rank] * lengths[:rank], process.combine(mixing[:rank], rows))


class _Lanczos:
    """Independent processes, one for each lane. Those still running are always the first lanes."""

    def __init__(
        self, starts: np.ndarray, apply: Callable[[np.ndarray, np.ndarray], object]
    ) -> None:
        self._apply, self._size = apply, starts.shape[1]
        self._current = self._previous = starts
        self._chunks = [starts]
        self.rows = [[lane] for lane in range(len(starts))]  # Each lane's rows in the chunks.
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
                self.rows[lane].append(self._stored + lane)
            self._previous, self._current = self._current, following
            self._stored += lanes
        self._chunks.append(chunk.reshape(-1, self._size))

    def combine(self, coordinates: np.ndarray, rows: list[int]) -> np.ndarray:
        """Combinations of these stored vectors."""
        spread = np.zeros((len(coordinates), self._stored))
        spread[:, rows] = coordinates
        combined, at = np.zeros((len(coordinates), self._size)), 0
        for chunk in self._chunks:
            add_product(combined, spread[:, at : at + len(chunk)], chunk)
            at += len(chunk)
        return combined
