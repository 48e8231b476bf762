"""Rigorous bounds on the errors of the reduced and the kernel tier against the full model.

Norms sum over the time coordinates: X for states, its dual for loads, and the root of the misfit
for outputs. The bounds are built in two stages. The first compares with the exact solution on the
model's own time axis, by residuals. The second adds what lies between that and the numbers that
the full model returns: the truncation of the basis in time, the solver's tolerance, and rounding.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from trrbml.linalg.field import Field
from trrbml.models.linear.constants import max_theta
from trrbml.models.linear.residuals import Residuals
from trrbml.models.linear.state import State
from trrbml.models.linear.system import Thetas
from trrbml.schemes.krylov import TIGHTEST

_EPSILON = float(np.finfo(float).eps)
_SUMMATION = 1e-13
"""The relative rounding error allowed for a misfit's sum of squares."""


class _Bounds:
    """What holds for any trajectory in the reduced space."""

    def __init__(self, residuals: Residuals, state: State) -> None:
        self._residuals, self._constants, self._state = residuals, residuals.constants, state
        self._coordinates = state.primal.dense()
        self._coercivity = self._constants.coercivity(state.thetas)
        self._stability = (
            self._constants.growth / self._coercivity if self._coercivity else math.inf
        )
        self._gain = self._constants.output_gain(state.thetas)

    @cached_property
    def state(self) -> float:
        """The error of the state."""
        return self._stability * self._residuals.primal(
            (self._state.thetas, self._coordinates, True)
        )

    @cached_property
    def value(self) -> float:
        if not self._coercivity:
            return math.inf
        first, gap = self.reduction_error, self._output_gap
        projected = getattr(self._state.system, "projected", None)
        summed = self._state.value + (projected.anchor_value if projected else 0.0)
        return first + 2 * self._root_misfit * gap + gap**2 + _SUMMATION * summed

    @cached_property
    def gradient(self) -> np.ndarray:
        if not self._coercivity:
            return np.full(len(self._state.mu), math.inf)
        bounds = np.array([self._gradient_entry(i) for i in range(len(self._state.mu))])
        return np.nan_to_num(bounds, nan=math.inf, posinf=math.inf)

    @cached_property
    def reduction_error(self) -> float:
        """The first stage of the value's bound: the part that a better model can remove."""
        raise NotImplementedError

    def _gradient_error(self, index: int, slopes: Thetas, load: float, direct: float) -> float:
        raise NotImplementedError

    def _gradient_entry(self, index: int) -> float:
        constants, slopes = self._constants, self._state.slopes.column(index)
        load = self._residuals.primal((slopes, self._coordinates, True))
        seen = self._state.seen_directly[index]
        direct = self._length(self._state.direct_change(index)) if seen else 0.0
        first = self._gradient_error(index, slopes, load, direct)
        # The size of the exact derivatives of state and outputs, and of the second stage's gap.
        change = self._stability * (load + constants.operator_norm(slopes) * self.state)
        direct_gain = constants.output_gain(slopes)
        outputs = self._gain * change + direct_gain * self.state + direct
        noise = self._noise_share * change + self._stability * self._noise_share * self._loads(
            slopes
        )
        noise += self._stability * self._slope_norm(slopes) * self._noise
        gap = self._gain * noise + direct_gain * self._noise + self._direct_rounding(slopes)
        gap += self._truncation_slope(slopes)
        second = 2 * (self._root_misfit + self._output_gap) * gap + 2 * self._output_gap * outputs
        return first + second + _SUMMATION * abs(self._state.penalty_gradient[index])

    def _length(self, outputs: Field) -> float:
        return math.sqrt(abs(self._state.system.misfit.gram([outputs])[0, 0]))

    @cached_property
    def _root_misfit(self) -> float:
        return math.sqrt(self._state.misfit + self.reduction_error)

    @cached_property
    def _output_gap(self) -> float:
        """Between the exact outputs on the time axis and those of the full model."""
        thetas = self._state.thetas
        truncation = float(np.dot(self._constants.output_gains(thetas), self._truncation(thetas)))
        return truncation + self._gain * self._noise + self._direct_rounding(thetas)

    @cached_property
    def _noise_share(self) -> float:
        """The relative error of any one solve of the full model."""
        constants, thetas = self._constants, self._state.thetas
        scale = max(constants.stiffness_norm(thetas.stiffness), self._mass_ratio(thetas.mass), 1.0)
        tolerance = 2 * TIGHTEST * math.sqrt(self._state.problem.steps)
        return tolerance + _EPSILON * constants.condition * scale * self._stability

    @cached_property
    def _noise(self) -> float:
        """The error of the full model's state."""
        size = self._residuals.energy(self._coordinates) + self.state
        cancelling = _SUMMATION * self._stability * self._loads(self._state.thetas)
        return self._noise_share * size + cancelling

    def _loads(self, thetas: Thetas) -> float:
        lengths = np.linalg.norm(self._state.system.terms.load_time, axis=0)
        return float(np.abs(thetas.load) @ (lengths * self._constants.load_norms))

    def _direct_rounding(self, thetas: Thetas) -> float:
        direct = self._state.system.terms.direct
        if direct.time is None or not thetas.direct.any():
            return 0.0
        return _SUMMATION * self._length(Field(direct.time * thetas.direct, direct.space))

    def _mass_ratio(self, weights: np.ndarray) -> float:
        ratio = max_theta(self._state.problem.mass, weights, self._constants.reference.mass)
        return ratio if ratio < math.inf else 1.0

    def _slope_norm(self, slopes: Thetas) -> float:
        """Of a parameter's terms against those at this point, in units of X."""
        constants, state = self._constants, self._state
        mass = constants.mass_norm(slopes.mass)
        ratio = max_theta(state.problem.mass, slopes.mass, state.thetas.mass)
        relative = min(ratio * self._coercivity, constants.fastest * mass)
        return constants.stiffness_norm(slopes.stiffness) + constants.shift * mass + relative

    def _truncation(self, thetas: Thetas) -> np.ndarray:
        """What the basis in time loses of the state and of its rate, under these loads."""
        return self._constants.truncation @ np.abs(thetas.load) / self._coercivity

    def _truncation_slope(self, slopes: Thetas) -> float:
        """The derivative of what it loses of the outputs."""
        constants, state = self._constants, self._state
        lost, mass = self._truncation(state.thetas), constants.mass_norm(slopes.mass)
        energy = constants.stiffness_norm(slopes.stiffness) + constants.shift * mass
        ratio = max_theta(state.problem.mass, slopes.mass, state.thetas.mass)
        by_mass = np.array([ratio * part if part else 0.0 for part in lost])
        by_mass[0] = min(by_mass[0], lost[1] * mass / self._coercivity)
        changes = self._truncation(slopes) + lost * energy / self._coercivity + by_mass
        gains = np.array(constants.output_gains(state.thetas))
        through_state = gains[gains > 0] @ changes[gains > 0]
        return float(through_state + np.dot(constants.output_gains(slopes), lost))


class ReducedBounds(_Bounds):
    """For the Galerkin solution. Its adjoint's residual makes the value's bound quadratic."""

    @cached_property
    def adjoint(self) -> float:
        """The error of the adjoint."""
        return self._stability * (self._adjoint_residual + 2 * self._gain**2 * self.state)

    @cached_property
    def _adjoint_residual(self) -> float:
        return self._residuals.adjoint(self._state.thetas, self._state)

    @cached_property
    def reduction_error(self) -> float:
        return self._adjoint_residual * self.state + (self._gain * self.state) ** 2

    def _gradient_error(self, index: int, slopes: Thetas, load: float, direct: float) -> float:
        adjoint_load = self._residuals.adjoint(slopes, self._state)
        both = self._constants.operator_norm(slopes) * self.state * self.adjoint
        seen = direct + self._constants.output_gain(slopes) * self.state
        return self.adjoint * load + self.state * (adjoint_load + 2 * self._gain * seen) + both


class KernelBounds(_Bounds):
    """For a learned trajectory and its learned derivatives, which solve no equation."""

    def __init__(
        self, residuals: Residuals, state: State, sensitivity: Callable[[int], Field]
    ) -> None:
        super().__init__(residuals, state)
        self._sensitivity = sensitivity

    def sensitivity(self, index: int) -> float:
        """The error of the state's derivative by a parameter."""
        slopes, change = self._state.slopes.column(index), self._sensitivity(index).dense()
        residual = self._residuals.primal(
            (slopes, self._coordinates, True), (self._state.thetas, change, False)
        )
        return self._stability * (residual + self._constants.operator_norm(slopes) * self.state)

    @cached_property
    def reduction_error(self) -> float:
        outputs = self._gain * self.state
        return 2 * math.sqrt(self._state.misfit) * outputs + outputs**2

    def _gradient_error(self, index: int, slopes: Thetas, load: float, direct: float) -> float:
        outputs = self._gain * self.state
        error = self._gain * self.sensitivity(index)
        error += self._constants.output_gain(slopes) * self.state
        change = self._length(self._state.output_change(index, self._sensitivity(index)))
        return 2 * (math.sqrt(self._state.misfit) + outputs) * error + 2 * outputs * change
