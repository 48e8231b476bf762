"""Solves T U M + U A = load without a factorisation, in a basis that grows from its residuals.

The Galerkin solution's residual is tested with random functions of time, each from one band of
rates. A rough solve with A + rate M then gives about the error in that band. Its energy tells
whether to stop, and if not, it joins the basis. The basis stays for all later parameters and loads.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from trrbml.errors import NotDefiniteError
from trrbml.linalg.cores import product
from trrbml.linalg.field import Field
from trrbml.linalg.symmetric import Symmetric
from trrbml.models.linear.assembled import FINEST, FullSystem
from trrbml.models.linear.corrections import Corrector
from trrbml.models.linear.projection import ReducedSystem
from trrbml.models.linear.system import Thetas
from trrbml.schemes.start import WithStart

_BAND_RATIO, _FEWEST_BANDS, _MOST_BANDS = 3.5, 4, 16
_LANES, _MOST_PROBES = 8, 32
"""A round takes a multiple of the first number of probes, and up to the second for many loads."""
_SAFETY = 2.0
"""The estimate is random, and so must meet the tolerance by this factor."""
_KEPT = 0.02
"""A round's corrections join the basis up to this share of their norm."""
_FAINTEST = FINEST
"""No derivative is resolved below this share of the state, from whose own errors it is found."""
_UNSEEN = 1e-60
"""The least size of one even for a state of zero. It may be zero in the basis, but not in truth."""
_SHARE_ON_HELD = 0.01
"""A basis vector belongs to the held rows if they have this share of its energy."""
_STEADY_SHARE, _FINEST_STEADY = 1e-3, 1e-12
"""A steady start may dwarf the changes from it, so it gets this share of their tolerance."""
_PROGRESS, _MOST_IDLE_ROUNDS = 0.7, 8
"""It has stalled after so many rounds that do not bring the error below this share of its least."""
_IDLE_BEFORE_SETTLING = 3
_ROUNDING, _STALLED = 100.0, 1e-7
"""Then it may have so many times the rounding error of its matrices, or the second error."""


@dataclass(frozen=True, eq=False)
class Target:
    """An equation with a load on all unknowns, and the relative error that it may keep."""

    load: Field
    tolerance: float
    adjoint: bool = False
    slopes: Thetas | None = None
    """With these columns of the coefficients' derivatives, it is the solution's that count. Each is
    for a change of its parameter by that parameter's own size."""
    observed: bool = False
    """Whether to estimate the error of the outputs too, under the weights of the readings."""


class Found(NamedTuple):
    """A target's solution in the basis."""

    coordinates: Field
    error: float
    """Its relative error in energy, at most."""
    gain: float
    """For a target that is ``observed``, the outputs' relative error over that in energy."""


class Subspace:
    """A reduced system that makes itself accurate wherever it is asked to."""

    def __init__(self, full: FullSystem) -> None:
        self._full, self._terms = full, full.terms
        self.system, self.corrector = ReducedSystem(full), Corrector(full)
        self._random = np.random.default_rng(0)

    def solve(self, mu: np.ndarray, targets: Sequence[Target]) -> list[Found]:
        """Grow until all targets are met."""
        thetas, found = self._terms.values(mu), dict[int, Found]()
        try:
            self.system.suit(mu, thetas)
            self.corrector.move_to(thetas)
            error = self._grow(thetas, targets, found)
        except (NotDefiniteError, LinAlgError):
            raise self._full.not_definite(thetas) from None
        if error > max(_ROUNDING * self._terms.cancellation(thetas), _STALLED):
            raise NotDefiniteError(  # A fit backs away from such a point.
                f'solver: "multigrid" stalls at an error of {error:.1g}; use "krylov"'
            )
        return [found[index] for index in range(len(targets))]

    def _grow(self, thetas: Thetas, targets: Sequence[Target], found: dict[int, Found]) -> float:
        """Fill ``found``. Return the error at which the growth has stalled, if it has, or 0."""
        least, idle, due, settled = math.inf, 0, dict(enumerate(targets)), False
        while True:
            solver, corrections, worst = self.system.solver(thetas), list[np.ndarray](), (0.0, 0.0)
            for index, target in list(due.items()):
                probes = _Probes(self, thetas, target, solver.solve, self._random)
                rows, error = probes.corrections()
                most = min(_SAFETY * error, target.tolerance)
                found[index] = Found(probes.solution, most, probes.gain)
                if error <= (tolerance := max(target.tolerance, FINEST)) / _SAFETY:
                    if not (target.slopes and corrections):  # They follow the solution itself.
                        del due[index]
                else:
                    corrections.append(rows / np.linalg.norm(probes.errors))
                    worst = max(worst, (error / tolerance, error))
            if not due or self.system.basis.size == self._full.loads.shape[1]:
                return 0.0
            idle, least = (0 if worst[0] < _PROGRESS * least else idle + 1), min(least, worst[0])
            if idle == _MOST_IDLE_ROUNDS:
                return worst[1]
            self.system.absorb_rows(np.vstack(corrections), _KEPT, self.corrector.held)
            if idle == _IDLE_BEFORE_SETTLING and not settled:
                self._settle(thetas, due.values())
                least, idle, settled = math.inf, 0, True

    def _settle(self, thetas: Thetas, due: Iterable[Target]) -> None:
        """Make a state as accurate as can be, if its derivatives are among the targets.

        A derivative that stems from a faint part of the state changes with each new vector until
        that part is resolved.
        """
        for target in due:
            if target.slopes:
                self._grow(thetas, [Target(target.load, FINEST)], {})

    @cached_property
    def rates(self) -> np.ndarray:
        """The middle of each band."""
        slowest, fastest = 1 / self._terms.scheme.span, self._terms.scheme.norm
        count = math.ceil(math.log(max(fastest / slowest, 1), _BAND_RATIO))
        edges = np.geomspace(
            slowest, max(fastest, 2 * slowest), 1 + np.clip(count, _FEWEST_BANDS, _MOST_BANDS)
        )
        return np.sqrt(edges[1:] * edges[:-1])


class _Probes:
    """One target's Galerkin solution, and its residual along some random functions of time."""

    def __init__(
        self,
        space: Subspace,
        thetas: Thetas,
        target: Target,
        solve: Callable[[Sequence[Field], bool, float], list[Field]],
        random: np.random.Generator,
    ) -> None:
        self._space, self._thetas, self._target, self._random = space, thetas, target, random
        self._system, self._terms, self._solve = space.system, space.system.terms, solve
        load = target.load.in_space(lambda rows: rows @ self._system.basis.rows.T)
        (self.solution,) = solve([load], target.adjoint, 0.0)
        lanes = len(target.load.space) * (1 if target.slopes is None else len(target.slopes.load.T))
        count = max(len(space.rates) + self._terms.steady, min(2 * lanes, _MOST_PROBES))
        self._functions, self._shifts = self._draw(_LANES * math.ceil(count / _LANES))
        self.errors = np.zeros(0)
        """The norm of each correction that ``corrections`` returns."""
        self.gain = 0.0
        """That of ``Found``, once ``corrections`` has found the target met."""

    def corrections(self) -> tuple[np.ndarray, float]:
        """Return the corrections, scaled by how much each matters, and the relative error."""
        coordinates, states, residuals = self._residuals()
        corrector, shifts = self._space.corrector, self._shifts
        found, errors = corrector.correct(residuals, shifts)
        on_held, held = 0.0, corrector.held
        # A derivative may be all rounding error there, and any true one shows in the other rows.
        if not self._target.slopes and self._target.load.space[:, held].any():
            sizes = [float(np.linalg.norm(rows[:, held])) for rows in (found, states + found)]
            on_held = sizes[0] / sizes[1] if sizes[1] else 0.0
        steady = shifts == 0
        energies, scales = self._energies(coordinates, states), np.ones(len(shifts))
        for part in (steady, ~steady):
            scales[part] = 1 / math.sqrt(energies[part].sum() + errors[part].sum() + 1e-300)
        tolerance = max(self._target.tolerance, FINEST)
        scales[steady] *= tolerance / max(_STEADY_SHARE * tolerance, _FINEST_STEADY)
        self.errors = np.append(scales * np.sqrt(errors), on_held)
        error = float(np.linalg.norm(self.errors))
        if self._target.observed and 0 < error <= tolerance:
            self.gain = self._output_error(found, states) / error
        found *= scales[:, None]
        return found, error

    def _output_error(self, corrections: np.ndarray, states: np.ndarray) -> float:
        full = self._system.full
        fields = (Field(self._functions, rows) for rows in (corrections, states))
        outputs = [full.outputs(self._thetas, field, direct=False) for field in fields]
        error, size = np.abs(np.diag(full.misfit.gram(outputs)))
        return math.sqrt(error / (size + error)) if error else 0.0

    def _draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return functions of time in columns, and their rates. A steady start has the rate 0."""
        axis, steady, rates = self._terms.step_axis, self._terms.steady, self._space.rates
        bands = np.resize(self._random.permutation(len(rates)), count - steady)
        shifts, ratio = rates[bands], math.sqrt(rates[1] / rates[0])
        functions = self._random.standard_normal((axis.size, len(bands)))

        def slow_part(columns: np.ndarray, limits: np.ndarray) -> np.ndarray:
            return axis.solve_modes(np.ones(len(limits)), limits, columns * limits)

        functions = functions - (bands > 0) * slow_part(functions, shifts / ratio)
        functions = np.where(
            bands < len(rates) - 1, slow_part(functions, shifts * ratio), functions
        )
        functions /= np.sqrt(np.bincount(bands)[bands])
        shifts = shifts * ratio ** self._random.uniform(-1, 1, len(bands))
        if isinstance(self._terms.axis, WithStart):
            functions = np.pad(functions, ((1, 0), (int(steady), 0)))
            functions[0, 0] = steady
        return functions, np.append([0.0] * steady, shifts)

    def _residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the solution along each function, in the basis and in full, and its residual."""
        full, target, functions = self._system.full, self._target, self._functions
        state = self._along(self.solution)
        coordinates = state[0]
        if target.slopes is None:
            values, rates = self._lifted(state)
            residuals = target.load.against(functions)
        else:
            derivatives, weights = self._derivatives(target.slopes)
            coordinates, (values, rates, *own) = derivatives[0], self._lifted(derivatives, state)
            slopes = Thetas(*(group @ weights for group in target.slopes))
            loads = [self._terms.load.by_vector(each) for each in slopes.load.T]
            residuals = np.einsum("tk,ktv->kv", functions, loads) @ full.loads
            _subtract(residuals, full.stiffness, slopes.stiffness, own[0])
            _subtract(residuals, full.mass, slopes.mass, own[1])
        for matrix, rows in zip(self._space.corrector.matrices, (values, rates), strict=True):
            residuals -= matrix.multiply(rows)
        return coordinates, values, residuals

    def _derivatives(self, slopes: Thetas) -> tuple[np.ndarray, np.ndarray]:
        """Give each function a random sum of the derivatives, in which each has a like size."""
        system, count = self._system, slopes.load.shape[1]
        loads = [system.residual(slopes.column(i), self.solution) for i in range(count)]
        fields = self._solve(loads, False, 0.0)
        sizes = np.array([np.linalg.norm(field.dense()) for field in fields])
        weights = self._random.choice([-1.0, 1.0], (count, len(self._shifts)))
        least = _FAINTEST / max(self._target.tolerance, FINEST) * self._size()
        weights /= np.maximum(sizes, max(least, _UNSEEN))[:, None]
        return np.einsum("pk,pjkm->jkm", weights, [self._along(each) for each in fields]), weights

    def _size(self) -> float:
        """Return the norm of the solution's coordinates, without a steady start and held rows."""
        coordinates = self.solution.dense()[int(self._terms.steady) :]
        if len(held := self._space.corrector.held):
            diagonal = self._system.product.matrix.diagonal()[held]
            on_held = np.square(self._system.basis.rows[:, held]) @ diagonal
            coordinates = coordinates[:, on_held < _SHARE_ON_HELD]
        return float(np.linalg.norm(coordinates))

    def _along(self, field: Field) -> np.ndarray:
        """Return the coordinates of a solution along each function, and those of its rate."""
        slopes = self._terms.axis.derivative(self._functions, not self._target.adjoint)
        return np.array([field.against(self._functions), field.against(slopes)])

    def _lifted(self, *coordinates: np.ndarray) -> np.ndarray:
        stacked, rows = np.concatenate(coordinates), self._system.basis.rows
        flat = stacked.reshape(len(stacked) * len(self._shifts), len(rows))
        return product(flat, rows).reshape(len(stacked), len(self._shifts), -1)

    def _energies(self, coordinates: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the energy of each state without its held rows."""
        corrector = self._space.corrector
        if len(corrector.held):
            states = states.copy()
            states[:, corrector.held] = 0
            images = [matrix.multiply(states) for matrix in corrector.matrices]
        else:
            states, images = (
                coordinates,
                [coordinates @ m for m in self._system.matrices(self._thetas)[::-1]],
            )
        conducted, stored = (np.einsum("ij,ij->i", each, states) for each in images)
        return np.asarray(np.abs(conducted + self._shifts * stored))


def _subtract(
    out: np.ndarray, matrices: Sequence[Symmetric], weights: np.ndarray, rows: np.ndarray
) -> None:
    """Subtract a weighted sum of products. Each matrix has a weight for each row."""
    for matrix, own in zip(matrices, weights, strict=True):
        if own.any():
            weighted = matrix.multiply(rows)
            weighted *= own[:, None]
            out -= weighted


class SubspaceSolver:
    """The ``SpaceTimeSolver`` at ``mu``, for any loads."""

    def __init__(self, space: Subspace, mu: np.ndarray) -> None:
        self._space, self._mu = space, mu

    def solve(self, loads: Sequence[Field], adjoint: bool, tolerance: float) -> list[Field]:
        found = self._space.solve(self._mu, [Target(load, tolerance, adjoint) for load in loads])
        return [self._space.system.lifted(each.coordinates) for each in found]
