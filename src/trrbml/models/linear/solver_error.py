"""Bounds on what separates the full model's numbers from the exact solution on its time axis.

The paper takes the full model as exact. Ours truncates a basis in time, stops Lanczos at a
tolerance, and rounds. These errors give every bound a floor, without which it could fall below the
difference that a user measures.
"""

import math
from functools import cached_property

import numpy as np

from trrbml.models.linear.constants import Constants, max_theta
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.linear.system import Thetas

SUMMATION = 1e-13
"""A long sum may have this rounding error, relative to the size of its terms."""
_EPSILON = float(np.finfo(float).eps)


class SolverError:
    """The full model's errors at a point with coercivity ``alpha`` and a state of norm ``size``."""

    def __init__(
        self, constants: Constants, solution: LinearSolution, alpha: float, size: float
    ) -> None:
        self._constants, self._thetas, self._size = constants, solution.thetas, size
        self._terms, self._misfit = solution.system.terms, solution.system.misfit
        self._mass = self._terms.experiment.mass
        self._alpha, self._stability = alpha, constants.kappa / alpha

    @cached_property
    def relative(self) -> float:
        """The relative error of any one solve, from its tolerance and, to first order, rounding."""
        constants, thetas = self._constants, self._thetas
        mass = max_theta(self._mass, thetas.mass, constants.reference.mass)
        scale = max(constants.stiffness_norm(thetas.stiffness), mass if mass < math.inf else 1, 1)
        tolerance = 2 * constants.solver_accuracy * math.sqrt(self._terms.scheme.steps)
        return tolerance + _EPSILON * constants.condition_number * scale * self._stability

    @cached_property
    def state(self) -> float:
        """The error of the state on the time axis, including that from loads that cancel."""
        cancellation = SUMMATION * self._stability * self._load_norm(self._thetas)
        return self.relative * self._size + cancellation

    @cached_property
    def truncation(self) -> np.ndarray:
        """The errors that the basis in time causes in the state and in its rate."""
        return self._truncation(self._thetas)

    @cached_property
    def outputs(self) -> float:
        """The error of the outputs."""
        constants, thetas = self._constants, self._thetas
        truncation = float(np.dot(constants.observation_norms(thetas), self.truncation))
        solving = constants.observation_norm(thetas) * self.state
        return truncation + solving + self._direct_rounding(thetas)

    def output_derivative(self, derivatives: Thetas, sensitivity: float) -> float:
        """Bound the error of the outputs' derivative, given a bound on the state's derivative."""
        constants = self._constants
        state = self.relative * (sensitivity + self._stability * self._load_norm(derivatives))
        state += self._stability * self._relative_operator_norm(derivatives) * self.state
        return (
            constants.observation_norm(self._thetas) * state
            + constants.observation_norm(derivatives) * self.state
            + self._direct_rounding(derivatives)
            + self._truncation_derivative(derivatives)
        )

    def _load_norm(self, thetas: Thetas) -> float:
        lengths = self._terms.load.lengths
        return float(np.abs(thetas.load) @ (lengths * self._constants.load_norms))

    def _direct_rounding(self, thetas: Thetas) -> float:
        if not thetas.direct.any():
            return 0.0
        outputs = self._terms.direct.field(thetas.direct, self._terms.direct_vectors)
        return SUMMATION * math.sqrt(abs(self._misfit.gram([outputs])[0, 0]))

    def _energy_norm(self, derivatives: Thetas) -> float:
        """Bound the derivative of A + shift M against X."""
        constants = self._constants
        mass = constants.shift * constants.mass_norm(derivatives.mass)
        return constants.stiffness_norm(derivatives.stiffness) + mass

    def _relative_operator_norm(self, derivatives: Thetas) -> float:
        """Bound the operator's derivative, comparing its mass with M(mu) where that is sharper."""
        constants = self._constants
        by_ratio = max_theta(self._mass, derivatives.mass, self._thetas.mass) * self._alpha
        by_norm = constants.derivative_norm * constants.mass_norm(derivatives.mass)
        return self._energy_norm(derivatives) + min(by_ratio, by_norm)

    def _truncation(self, thetas: Thetas) -> np.ndarray:
        return self._constants.truncation @ np.abs(thetas.load) / self._alpha

    def _truncation_derivative(self, derivatives: Thetas) -> float:
        """Bound the derivative of the outputs' truncation error."""
        constants, lost = self._constants, self.truncation
        ratio = max_theta(self._mass, derivatives.mass, self._thetas.mass)
        by_mass = np.array([ratio * part if part else 0.0 for part in lost])
        by_mass[0] = min(by_mass[0], lost[1] * constants.mass_norm(derivatives.mass) / self._alpha)
        by_energy = lost * self._energy_norm(derivatives) / self._alpha
        changes = self._truncation(derivatives) + by_energy + by_mass
        norms = np.array(constants.observation_norms(self._thetas))
        through_state = norms[norms > 0] @ changes[norms > 0]
        return float(through_state + np.dot(constants.observation_norms(derivatives), lost))
