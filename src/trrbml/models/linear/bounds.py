"""The paper's a posteriori error bounds, for the reduced and the kernel tier.

Norms sum over the coordinates in time: X for states, its dual for residuals, and the root of the
misfit for outputs. Up to the factor dt, these are the paper's S and T. The bounds here compare with
the exact solution on the model's time axis. ``SolverError`` adds what lies between that and the
numbers that the full model returns.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from trrbml.linalg.field import Field
from trrbml.models.linear.residuals import Residuals
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.linear.solver_error import SUMMATION, SolverError
from trrbml.models.linear.system import Thetas
from trrbml.schemes.start import WithStart


class _Bounds(ABC):
    """The bounds that hold for any trajectory in the reduced space, however it was found."""

    def __init__(self, residuals: Residuals, solution: LinearSolution) -> None:
        self._residuals, self._constants, self._solution = residuals, residuals.constants, solution
        self._coordinates = solution.primal.dense()
        self._alpha = self._constants.coercivity(solution.thetas)
        self._stability = self._constants.kappa / self._alpha if self._alpha else math.inf
        self._root_gamma_d = self._constants.observation_norm(solution.thetas)

    @cached_property
    def delta_primal(self) -> float:
        """The error of the state is at most kappa |r| / alpha: Lemma 3.3, (9), and also (16).

        The paper's norm is that of A, and ours that of A + shift M, so that bodies may be
        insulated. That brings the factor kappa. The error solves T E M + E A = r. In the
        eigenvectors of A against M, this is (T + rate) e = r for each mode. As T + T' is positive,
        |(T + rate) e|^2 >= (s^2 + rate^2) |e|^2, where s is the least singular value of T. So
        (rate + shift) |e| <= kappa |r|, with kappa^2 = 1 + shift^2 / s^2. Summing over the modes
        gives the bound in the norm at mu, and the coercivity alpha carries it to X.
        """
        residual = self._residuals.primal((self._solution.thetas, self._coordinates, True))
        return self._stability * residual

    @property
    @abstractmethod
    def delta_objective(self) -> float:
        """The bound on the error of J."""

    @abstractmethod
    def delta_derivative(self, index: int, primal_load: float, direct: float) -> float:
        """Bound the error of J's derivative by a parameter.

        ``primal_load`` is the dual norm of the primal residual's derivative at a fixed state, and
        ``direct`` is the norm of the outputs' derivative at a fixed state.
        """

    @property
    def reduction_error(self) -> float:
        return self.delta_objective if self._alpha else math.inf

    @cached_property
    def value(self) -> float:
        if not self._alpha:
            return math.inf
        outputs, projected = self._solver_error.outputs, self._residuals.reduced.projected
        summed = self._solution.magnitude + (projected.anchor_value if projected else 0.0)
        rest = 2 * self._root_misfit * outputs + outputs**2 + SUMMATION * summed
        return self.delta_objective + rest

    @cached_property
    def gradient(self) -> np.ndarray:
        if not self._alpha:
            return np.full(len(self._solution.mu), math.inf)
        bounds = np.array([self._gradient_entry(i) for i in range(len(self._solution.mu))])
        bounds += SUMMATION * np.abs(self._solution.prior.gradient(self._solution.mu))
        return np.nan_to_num(bounds, nan=math.inf, posinf=math.inf)

    @property
    def state(self) -> float:
        """The whole error of the state, in the paper's norm S at the centre of the box."""
        if not self._alpha:
            return math.inf
        terms, error = self._solution.system.terms, self._solver_error
        bound = self.delta_primal + error.state + error.truncation[0]
        expansion = WithStart.SQUARED_NORM if terms.steady else 1.0
        return self._at_centre(bound * math.sqrt(expansion * terms.scheme.quadrature_weights[1]))

    def _at_centre(self, bound: float) -> float:
        """Carry a bound to the norm at the centre of the box, if X has moved away from there."""
        constants, centre = self._constants, self._residuals.reduced.centre
        if constants.reference is centre:
            return float(bound)
        mass = constants.shift * constants.mass_norm(centre.mass)
        return float(bound * math.sqrt(constants.stiffness_norm(centre.stiffness) + mass))

    def _gradient_entry(self, index: int) -> float:
        solution, constants, error = self._solution, self._constants, self._solver_error
        thetas = self._thetas(index)
        load = self._residuals.primal((thetas, self._coordinates, True))
        direct = 0.0
        if solution.in_output_operator[index]:
            direct = self._output_norm(solution.lag(solution.direct_derivative(index)))
        # The exact derivatives of the state and of the outputs are no larger than these.
        of_state = self._stability * (load + constants.operator_norm(thetas) * self.delta_primal)
        of_outputs = self._root_gamma_d * of_state + direct
        of_outputs += self._sensor_change(thetas) * self.delta_primal
        inexact = (
            error.output_derivative(thetas, of_state) + self._lag_change(thetas) * error.outputs
        )
        rest = 2 * (self._root_misfit + error.outputs) * inexact
        return self.delta_derivative(index, load, direct) + rest + 2 * error.outputs * of_outputs

    def _lag_change(self, derivatives: Thetas) -> float:
        return self._solution.lag.derivative_norm(derivatives.lag, self._constants.derivative_norm)

    def _sensor_change(self, derivatives: Thetas) -> float:
        """Bound the derivative of the map from the state to the outputs."""
        lag = self._lag_change(derivatives) * self._root_gamma_d
        return self._constants.observation_norm(derivatives) + lag

    def _output_norm(self, outputs: Field) -> float:
        return math.sqrt(abs(self._solution.system.misfit.gram([outputs])[0, 0]))

    def _thetas(self, index: int) -> Thetas:
        return self._solution.theta_gradients.column(index)

    @cached_property
    def _root_misfit(self) -> float:
        """A bound on the root of the exact misfit."""
        return math.sqrt(self._solution.misfit + self.delta_objective)

    @cached_property
    def _solver_error(self) -> SolverError:
        size = self._residuals.energy(self._coordinates) + self.delta_primal
        return SolverError(self._constants, self._solution, self._alpha, size)


class ReducedBounds(_Bounds):
    """Lemma 3.3 and Theorem 3.4, for the Galerkin solution."""

    @cached_property
    def delta_adjoint(self) -> float:
        """The error of the adjoint is at most kappa (|r_ad| + 2 gamma_d delta) / alpha: (10).

        That error solves the adjoint equation for the load r_ad + 2 d(e, .), where e is the error
        of the state. We add the two norms, where the paper takes the larger root of twice their
        summed squares.
        """
        coupling = 2 * self._root_gamma_d**2 * self.delta_primal
        return self._stability * (self._adjoint_residual + coupling)

    @cached_property
    def delta_objective(self) -> float:
        """The error of J is at most |r_ad| delta + gamma_d delta^2: Theorem 3.4, unchanged.

        The error is r_ad(e) + d(e, e) + r_pr(p). The last term, (11), vanishes because the state
        and the adjoint share one space. A robust loss bends no more than the square, so the bound
        holds for it too.
        """
        outputs = self._root_gamma_d * self.delta_primal
        return self._adjoint_residual * self.delta_primal + outputs**2

    def delta_derivative(self, index: int, primal_load: float, direct: float) -> float:
        """Bound the error of a derivative of J: Theorem 3.4, with sharper first-order terms.

        Let a_i and f_i be the derivatives of the operator and the load, and e and e_ad the errors
        of the state u and the adjoint p. By (4), the derivative's error is

            (b f_i - a_i u)(e_ad) - (a_i' p)(e) - a_i(e, e_ad).

        We take the dual norms of the two brackets, where the paper bounds each part by max-theta.
        Its first term also lacks b(t), and so fails where |b| > 1. Sensors that depend on the
        parameter add the change of the residuals, times the outputs' derivative at a fixed state.
        """
        constants, thetas = self._constants, self._thetas(index)
        adjoint_load = self._residuals.adjoint(thetas, self._solution)
        adjoint_load += 2 * self._root_misfit * self._lag_change(thetas) * self._root_gamma_d
        sensors = direct + self._sensor_change(thetas) * self.delta_primal
        return (
            primal_load * self.delta_adjoint
            + adjoint_load * self.delta_primal
            + constants.operator_norm(thetas) * self.delta_primal * self.delta_adjoint
            + 2 * self._root_gamma_d * self.delta_primal * sensors
        )

    @property
    def adjoint(self) -> float:
        """The whole error of the adjoint of equation (3), in the same norm as ``state``."""
        if not self._alpha:
            return math.inf
        solution, error = self._solution, self._solver_error
        size = self._residuals.energy(solution.adjoint.dense()) + self.delta_adjoint
        bound = self.delta_adjoint + error.relative * size
        bound += self._stability * 2 * self._root_gamma_d * error.outputs
        # Our adjoint is the paper's times dt, as our misfit includes that factor.
        weight = solution.system.terms.scheme.quadrature_weights[0]
        return self._at_centre(bound / math.sqrt(weight))

    @cached_property
    def _adjoint_residual(self) -> float:
        return self._residuals.adjoint(self._solution.thetas, self._solution)


class KernelBounds(_Bounds):
    """Lemma 4.2 and Theorem 4.3, for a learned trajectory, which solves no equation."""

    def delta_sensitivity(self, index: int) -> float:
        """Bound the error of the state's derivative by a parameter: Lemma 4.2, times kappa.

        That error solves the primal equation for the load R - a_i(e, .), where R is the derivative
        (17) of the residual. So ``delta_primal``'s argument applies to it.
        """
        thetas, sensitivity = self._thetas(index), self._solution.sensitivity(index).dense()
        residual = self._residuals.primal(
            (thetas, self._coordinates, True), (self._solution.thetas, sensitivity, False)
        )
        coupling = self._constants.operator_norm(thetas) * self.delta_primal
        return self._stability * (residual + coupling)

    @cached_property
    def delta_objective(self) -> float:
        """The error of J is at most 2 m d + d^2, with d = sqrt(gamma_d) delta: Theorem 4.3, (18).

        Here m is the root of the learned misfit. Outputs y + e have the misfit |y - g|^2 +
        2 (y - g, e) + |e|^2. The paper bounds 2 |y - g| by 2 |y| + |g|, which lacks a factor 2 on
        the target, and does not shrink as the fit improves.
        """
        outputs = self._root_gamma_d * self.delta_primal
        return 2 * math.sqrt(self._solution.misfit) * outputs + outputs**2

    def delta_derivative(self, index: int, primal_load: float, direct: float) -> float:
        """Bound the error of a derivative of J: Theorem 4.3, (19), with the same correction.

        The derivative is 2 (y - g, y_i). With errors e in y and e_i in y_i, it changes by
        2 (y - g + e, e_i) + 2 (e, y_i).
        """
        solution, outputs = self._solution, self._root_gamma_d * self.delta_primal
        error = self._root_gamma_d * self.delta_sensitivity(index)
        error += self._sensor_change(self._thetas(index)) * self.delta_primal
        size = self._output_norm(solution.output_derivative(index, solution.sensitivity(index)))
        return 2 * (math.sqrt(solution.misfit) + outputs) * error + 2 * outputs * size
