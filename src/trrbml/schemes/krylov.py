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
from trrbml.linalg.cores import add_product
from trrbml.linalg.field import Field, in_space_together, total, zero
from trrbml.linalg.orthogonal import Basis
from trrbml.schemes.protocol import StepAxis
from trrbml.solvers.cholesky import MatrixFamily

_LANES = 8
"""This many Lanczos processes fill the widest SIMD register."""
_GROUP_ENTRIES = 500_000
"""Large problems run fewer lanes at once, as all their Lanczos vectors are kept."""
_FIRST_STEPS_PER_DECADE = 1.5
"""A lane is assumed to gain a decade of its residual in so many steps, until it has run."""
_SPEED_UP = 0.8
"""Lanczos converges superlinearly, so later decades take about this share of the earlier steps."""
_STEPS_BETWEEN_CHECKS = 12
"""The residuals are checked after at most this many steps, or half of those taken so far."""
_LANCZOS_SHARE = 0.7
"""The lanes may use up this share of the tolerance. The rest is for splitting and compressing."""
_LONG_AXIS = 1500
"""On a longer axis, matrix products compress a solution faster than an SVD does."""


class KrylovSolver:
    """A ``SpaceTimeSolver`` that needs one factorisation, and a few dozen solves with it."""

    def __init__(
        self,
        family: MatrixFamily,
        mass: np.ndarray,
        stiffness: np.ndarray,
        axis: StepAxis,
        shift: float,
    ) -> None:
        """``mass`` and ``stiffness`` are the weights that give M and A in the family."""
        self._factor = family.factorise(shift * mass + stiffness)
        self._mass = family.reordered(mass, self._factor)
        self._axis, self._shift = axis, shift

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        """Solve until each residual's dual norm is below ``tolerance`` times its load's."""
        lanes = [
            lane
            for load_index, load in enumerate(loads)
            for lane in self._split(load_index, load, tolerance)
        ]
        lanes.sort(key=lambda lane: -lane.decades_left)
        width = _LANES if _LANES * self._factor.size < _GROUP_ENTRIES else _LANES // 2
        solutions: dict[int, Field] = {}
        for start in range(0, len(lanes), width):
            group = lanes[start : start + width]
            process = self._run(group, adjoint)
            for load_index in {lane.load_index for lane in group}:
                part = _compressed(process, group, load_index)
                solutions[load_index] = (
                    total([solutions[load_index], part]) if load_index in solutions else part
                )
        found = [
            solutions.get(load_index) or zero(*load.shape) for load_index, load in enumerate(loads)
        ]
        return in_space_together(found, self._factor.backward)

    def _split(self, load_index: int, load: Field, tolerance: float) -> list["_Lane"]:
        load, directions = load.compact(), Basis(self._factor.size)
        profiles = directions.absorb(self._factor.forward(load.space), relative=tolerance / 2)
        profiles = profiles if load.time is None else load.time @ profiles
        # The residuals of different directions are as good as orthogonal.
        share = _LANCZOS_SHARE / math.sqrt(max(directions.size, 1))
        allowed = share * tolerance * float(np.linalg.norm(profiles))
        pairs = zip(directions.rows, profiles.T, strict=True)
        lanes = [_Lane(load_index, start, profile, allowed) for start, profile in pairs]
        return [lane for lane in lanes if lane.decades_left > 0]

    def _run(self, group: list["_Lane"], adjoint: bool) -> "_Lanczos":
        starts = np.array([lane.start for lane in group])
        process = _Lanczos(starts, lambda rows, out: self._factor.sandwich(self._mass, rows, out))
        taken = 0
        while unfinished := [index for index, lane in enumerate(group) if lane.decades_left > 0]:
            # Check again when half of the lanes should be done, but distrust early forecasts.
            decades_left = sorted(group[index].decades_left for index in unfinished)[
                len(unfinished) // 2
            ]
            steps_per_decade = max(group[index].steps_per_decade for index in unfinished)
            steps = math.ceil(
                min(steps_per_decade * decades_left, max(_STEPS_BETWEEN_CHECKS, taken / 2))
            )
            process.advance(unfinished[-1] + 1, steps)
            taken += steps
            for index in unfinished:
                group[index].record(*self._galerkin(process, index, group[index].profile, adjoint))
        return process

    def _galerkin(
        self, process: "_Lanczos", lane: int, profile: np.ndarray, adjoint: bool
    ) -> tuple[np.ndarray, float]:
        """Return one lane's coordinates, and the norm of its residual."""
        couplings = process.couplings[lane]
        tridiagonal = np.diag(process.diagonals[lane]) + np.diag(couplings[:-1], -1)
        values, vectors = np.linalg.eigh(tridiagonal)
        loads = np.outer(profile, vectors[0])
        solution = self._axis.solve_modes(values, 1 - self._shift * values, loads, adjoint)
        solution = solution @ vectors.T
        last = solution[:, -1:]
        defect = self._axis.derivative(last, adjoint) - self._shift * last
        return solution, couplings[-1] * float(np.linalg.norm(defect))


class _Lane:
    """The Lanczos process for one singular direction of a load, and its progress."""

    def __init__(
        self, load_index: int, start: np.ndarray, profile: np.ndarray, allowed: float
    ) -> None:
        self.load_index, self.start, self.profile, self.allowed = (
            load_index,
            start,
            profile,
            allowed,
        )
        self.solution = np.zeros((len(profile), 0))
        self.decades_left = self._first_decades = self._decades_above(
            float(np.linalg.norm(profile))
        )
        """The number of decades by which the residual still exceeds what is allowed."""
        self.steps_per_decade = _FIRST_STEPS_PER_DECADE

    def record(self, solution: np.ndarray, residual: float) -> None:
        self.solution, self.decades_left = solution, self._decades_above(residual)
        self.steps_per_decade = (
            _SPEED_UP * solution.shape[1] / max(self._first_decades - self.decades_left, 0.5)
        )

    def _decades_above(self, residual: float) -> float:
        return math.log10(residual / self.allowed) if residual > 0 else -1.0


def _compressed(process: "_Lanczos", group: list[_Lane], load_index: int) -> Field:
    """Sum one load's lanes, with the fewest rows that keep its accuracy."""
    own = {index: lane for index, lane in enumerate(group) if lane.load_index == load_index}
    coordinates = np.hstack([lane.solution for lane in own.values()])
    rows = [row for i, lane in own.items() for row in process.rows[i][: lane.solution.shape[1]]]
    negligible = next(iter(own.values())).allowed / 10
    if len(coordinates) > _LONG_AXIS:
        functions = Basis(len(coordinates))
        weights = functions.absorb(coordinates.T, absolute=negligible)
        return Field(functions.rows.T.copy(), process.combine(weights.T, rows))
    time, lengths, mixing = np.linalg.svd(coordinates, full_matrices=False)
    rank = np.count_nonzero(lengths > negligible)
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
        """Form linear combinations of the stored Lanczos vectors with these numbers."""
        spread = np.zeros((len(coordinates), self._stored))
        spread[:, rows] = coordinates
        combined, at = np.zeros((len(coordinates), self._size)), 0
        for chunk in self._chunks:
            add_product(combined, spread[:, at : at + len(chunk)], chunk)
            at += len(chunk)
        return combined
