"""A linear model at one parameter point: its state, adjoint and sensitivities."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from trrbml.errors import NotDefiniteError
from trrbml.limits import check_memory
from trrbml.linalg.field import Field, Stack, total
from trrbml.models.lag import Lag
from trrbml.models.linear import knots
from trrbml.models.linear.system import System, Thetas
from trrbml.models.protocol import FULL_ACCURACY, Linearisation
from trrbml.problem.prior import Prior
from trrbml.schemes.protocol import Axis, SpaceTimeSolver

_BATCH_ENTRIES = 4_000_000
"""Sensitivities are solved for together until their loads have about this many entries."""


class LinearSolution:
    """A ``Solution`` of the full or the reduced system.

    In the paper these are the equations (1), (3) and (4) for the full model, and (7), (8) and
    Definition 3.1 for the reduced one.
    """

    def __init__(
        self, system: System, prior: Prior, mu: np.ndarray, tolerance: float = FULL_ACCURACY
    ) -> None:
        self.system, self.prior, self.mu = system, prior, mu
        self.thetas = system.terms.values(mu)
        self.lag = Lag(system.terms.axis, system.terms.operator.lagging, self.thetas.lag)
        self.tolerance = self.adjoint_tolerance = tolerance if system.iterative else FULL_ACCURACY
        self._probes: tuple[float, list[Field]] = math.inf, []

    def refine(self, tolerance: float, adjoint_tolerance: float) -> None:
        """Drop whatever was found less accurately. The factorisation is kept."""
        if not self.system.iterative:
            return
        stale = []
        if tolerance < self.tolerance:
            stale += ["primal", "outputs", "_misfit", "adjoint", "gradient"]
        if adjoint_tolerance < self.adjoint_tolerance:
            stale += ["adjoint", "gradient"]
        for name in stale:
            vars(self).pop(name, None)
        self.tolerance = min(self.tolerance, tolerance)
        if "adjoint" not in vars(self):
            self.adjoint_tolerance = adjoint_tolerance

    def check_differentiable(self) -> None:
        _ = self.theta_gradients, self.prior.gradient(self.mu)

    @cached_property
    def theta_gradients(self) -> Thetas:
        return self.system.terms.gradients(self.mu)

    @cached_property
    def solver(self) -> SpaceTimeSolver:
        return self.system.solver(self.thetas)

    @cached_property
    def primal(self) -> Field:
        """The solution of the primal problem: equation (1), or (7)."""
        return self.solver.solve([self.system.load(self.thetas)], False, self.tolerance)[0]

    @cached_property
    def adjoint(self) -> Field:
        """The solution of the adjoint problem: equation (3), or (8), times the time step."""
        load = self.system.adjoint_load(self.thetas, self.misfit_derivative)
        return self.solver.solve([load], True, self.adjoint_tolerance)[0]

    @property
    def axis(self) -> Axis:
        return self.system.terms.axis

    @cached_property
    def outputs(self) -> Field:
        return self.lag(self.system.outputs(self.thetas, self.primal))

    @cached_property
    def _misfit(self) -> tuple[float, Field]:
        value, derivative = self.system.misfit.evaluate(self.outputs)
        if not np.isfinite(value):
            raise NotDefiniteError(f"objective: overflows at the parameters {self.mu.tolist()}")
        return value, self.lag(derivative, adjoint=True)

    @property
    def misfit(self) -> float:
        return self._misfit[0]

    @property
    def misfit_derivative(self) -> Field:
        """The misfit's derivative by what the sensors would read without their lags."""
        return self._misfit[1]

    @cached_property
    def _penalty(self) -> float:
        return self.prior.value(self.mu)

    @property
    def value(self) -> float:
        return self.misfit + self._penalty

    @property
    def magnitude(self) -> float:
        return self.misfit + abs(self._penalty)

    @property
    def reducible(self) -> float:
        return max(self.misfit - self.system.misfit.floor, 0.0) + self.prior.excess(self.mu)

    @cached_property
    def squared_outputs(self) -> float:
        return abs(float(self.system.misfit.gram([self.outputs])[0, 0]))

    @cached_property
    def cancellation(self) -> float:
        return self.system.terms.cancellation(self.thetas)

    @property
    def noise_variance(self) -> float:
        return self.system.terms.experiment.observations.noise_variance(self.misfit)

    @property
    def overshoot(self) -> float:
        unchanged = self.system.misfit.evaluate(self.outputs.scaled(0))[0]
        return self.misfit / unchanged if unchanged > 0 else 1.0

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivative of the Lagrangian: equation (4), with terms for a varying mass."""
        system, thetas = self.system, self.theta_gradients
        primal, adjoint, gradient = self.primal, self.adjoint, self.direct_gradient()
        if thetas.load.any():
            gradient += system.terms.load.pairs(adjoint, system.loads) @ thetas.load
        for matrices, group in ((system.stiffness, thetas.stiffness), (system.mass, thetas.mass)):
            if group.any():
                partner = system.terms.rate(adjoint, True) if group is thetas.mass else adjoint
                left = partner.against(primal.time)
                for q in np.flatnonzero(group.any(axis=1)).tolist():
                    gradient -= matrices[q].pair(left, primal.space) * group[q]
        return gradient

    def direct_gradient(self) -> np.ndarray:
        """Return the objective's derivative at a fixed state."""
        gradient = self.prior.gradient(self.mu)
        for index in np.flatnonzero(self.in_output_operator & ~self.driving).tolist():
            gradient[index] += self.misfit_derivative.inner(self.direct_derivative(index))
        if self.driving.any():
            terms = self.system.terms
            pairs = terms.direct.pairs(self.misfit_derivative, terms.direct_vectors)
            gradient += self.driving * (pairs @ self.theta_gradients.direct)
        return gradient

    @cached_property
    def driving(self) -> np.ndarray:
        """Which parameters are knots, whose derivatives are all found together."""
        return knots.driving_knots(self.system, self.theta_gradients)

    @cached_property
    def in_output_operator(self) -> np.ndarray:
        """Which parameters the outputs depend on other than through the state."""
        thetas = self.theta_gradients
        return np.count_nonzero(np.vstack([thetas.observe, thetas.direct, thetas.lag]), axis=0) > 0

    def direct_derivative(self, index: int) -> Field:
        """Return the outputs' derivative by a parameter, at a fixed state and before the lags."""
        thetas = self.theta_gradients.column(index)
        parts = [self.system.outputs(thetas, self.primal)]
        if thetas.lag.any():
            parts.append(self.lag.change(thetas.lag, self.outputs))
        return total(parts)

    def sensitivity(self, index: int) -> Field:
        """Return the state's derivative by a parameter."""
        return self._sensitivities([index], FULL_ACCURACY)[0]

    def sensitivity_batches(self, tolerance: float) -> Iterator[list[Field]]:
        """Yield the state's derivatives by all parameters but the knots, a few at a time."""
        rank, width = self.primal.space.shape
        count = 1 + _BATCH_ENTRIES // (1 + 2 * (rank + 1) * width)
        indices = np.flatnonzero(~self.driving).tolist()
        for start in range(0, len(indices), count):
            yield self._sensitivities(indices[start : start + count], tolerance)

    def _sensitivities(self, indices: Sequence[int], tolerance: float) -> list[Field]:
        loads = [self.system.residual(self.theta_gradients.column(i), self.primal) for i in indices]
        return self.solver.solve(loads, False, tolerance)

    def output_derivative(self, index: int, sensitivity: Field) -> Field:
        """Return the outputs' derivative by a parameter, given that of the state."""
        parts = [self.system.outputs(self.thetas, sensitivity, direct=False)]
        if self.in_output_operator[index]:
            parts.append(self.direct_derivative(index))
        return self.lag(total(parts))

    def output_derivative_along(self, direction: np.ndarray, tolerance: float) -> Field:
        """Return the outputs' derivative along a direction of the parameters, by one solve."""
        thetas = Thetas(*(group @ direction for group in self.theta_gradients))
        (change,) = self.solver.solve([self.system.residual(thetas, self.primal)], False, tolerance)
        parts = [self.system.outputs(self.thetas, change, direct=False)]
        used = np.flatnonzero(self.in_output_operator).tolist()
        return self.lag(
            total(parts + [self.direct_derivative(i).scaled(direction[i]) for i in used])
        )

    def output_derivatives(self, tolerance: float = FULL_ACCURACY) -> Sequence[Field]:
        """Return the outputs' derivative by each parameter."""
        others = np.flatnonzero(~self.driving).tolist()
        fields = chain.from_iterable(self.sensitivity_batches(tolerance))
        found = [self.output_derivative(*pair) for pair in zip(others, fields, strict=True)]
        if not self.driving.any():
            return found
        terms = self.system.terms
        shape = terms.operator.size, terms.axis.size, len(self.mu)
        check_memory("knots", 8.0 * math.prod(shape))
        slopes, array = Thetas(*(g * self.driving for g in self.theta_gradients)), np.zeros(shape)
        self._add_responses(slopes, array)
        knots.add_direct(self.system, slopes, array)
        self.lag.apply_in_place(array)
        for index, field in zip(others, found, strict=True):
            array[:, :, index] = field.dense().T
        return Stack(array)

    def probes(self, tolerance: float) -> list[Field]:
        """Return a state for each history, which spans the state's derivatives by its knots."""
        if tolerance < self._probes[0]:
            loads = knots.probe_loads(self.system, self.theta_gradients)
            self._probes = tolerance, self.solver.solve(loads, False, tolerance) if loads else []
        return self._probes[1]

    def _add_responses(self, slopes: Thetas, out: np.ndarray) -> None:
        """Fill ``out`` as ``knots.add_responses`` does."""
        if (modes := self.system.modes(self.thetas)) is not None:
            knots.add_responses(self.system, modes, self.thetas, slopes, out)
            return
        for index in np.flatnonzero(slopes.load.any(axis=0)).tolist():
            seen = self.system.outputs(self.thetas, self.sensitivity(index), direct=False)
            out[:, :, index] = seen.dense().T

    def gauss_newton(self, tolerance: float = FULL_ACCURACY) -> np.ndarray:
        system, gram = self.system, self.system.constant_gram
        if gram is None:
            gram = system.misfit.gram(self.output_derivatives(tolerance), self.outputs)
            squares = system.terms.experiment.observations.loss == "squares"
            if squares and system.terms.is_linear and self.driving.all():
                system.constant_gram = gram
        return gram + gram.T + self.prior.hessian(self.mu)

    def linearise(self, tolerance: float = FULL_ACCURACY) -> Linearisation:
        derivatives = self.output_derivatives(tolerance)
        return Linearisation(self.axis, self.outputs, derivatives, self.system.misfit)
