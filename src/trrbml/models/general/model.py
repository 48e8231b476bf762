"""The full model of a general problem, with exact forward sensitivities."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from trrbml.errors import NotDefiniteError
from trrbml.linalg.field import Field, Stack
from trrbml.models.data import misfit
from trrbml.models.general.solver import Pass, Request, Solver
from trrbml.models.lag import Lag
from trrbml.models.protocol import FULL_ACCURACY, Course, Linearisation, Misfit, Solution
from trrbml.problem.general import AnyExperiment, GeneralExperiment
from trrbml.problem.problem import Problem, with_experiment
from trrbml.problem.trajectory import Trajectory, resampled
from trrbml.schemes.protocol import Axis
from trrbml.schemes.start import WithStart

_DERIVATIVE_SLACK, _ROUGHEST_DERIVATIVES = 100.0, 1e-4
"""Unless a gradient needs more, the derivatives may be so many times rougher than the state, up to
the second tolerance."""
_CHECKING_SHARE = 1e-3
"""A check of the grids is solved to this share of their tolerance."""


class GeneralSolution:
    """A ``Solution``, whose derivatives take a second pass over the states."""

    def __init__(self, model: "GeneralModel", mu: np.ndarray, tolerance: float) -> None:
        self.mu, self.model, self._prior = mu, model, model.problem.prior
        self._operator = model.experiment.observations.operator
        self.tolerance = tolerance
        self._derivative_tolerance = min(_DERIVATIVE_SLACK * tolerance, _ROUGHEST_DERIVATIVES)
        self._lag = Lag(model.axis, self._operator.lagging, self._operator.lags.values(mu))
        self._latest: Pass | None = None

    def refine(self, tolerance: float, adjoint_tolerance: float) -> None:
        adjoint_tolerance = max(adjoint_tolerance, _DERIVATIVE_SLACK * FULL_ACCURACY)
        stale = ["outputs", "_misfit", "squared_outputs"] * (tolerance < self.tolerance)
        is_direct = self._latest is not None and self._latest.is_direct
        if stale or (adjoint_tolerance < self._derivative_tolerance and not is_direct):
            for name in (*stale, "_derivatives", "gradient"):
                vars(self).pop(name, None)
        self.tolerance = min(self.tolerance, tolerance)
        self._derivative_tolerance = min(self._derivative_tolerance, adjoint_tolerance)

    def check_differentiable(self) -> None:
        self.model.sweeps.coefficients(self.mu).derivatives(1, 0)
        _ = self._operator.lags.gradients(self.mu), self._prior.gradient(self.mu)

    @property
    def latest(self) -> Pass:
        """A pass that is accurate enough."""
        if self._latest is None or self._latest.tolerance > self.tolerance:
            self._solve(Request(self.mu, self.tolerance))
        assert self._latest
        return self._latest

    @property
    def axis(self) -> Axis:
        return self.model.axis

    @cached_property
    def outputs(self) -> Field:
        return self._lag(Field(None, self.model.on_axis(self.latest.outputs)))

    @cached_property
    def _misfit(self) -> tuple[float, Field]:
        value, derivative = self.model.misfit.evaluate(self.outputs)
        if not np.isfinite(value):
            raise NotDefiniteError(f"objective: overflows at the parameters {self.mu.tolist()}")
        return value, derivative

    @property
    def value(self) -> float:
        return self._misfit[0] + self._prior.value(self.mu)

    @property
    def magnitude(self) -> float:
        return self._misfit[0] + abs(self._prior.value(self.mu))

    @property
    def reducible(self) -> float:
        return max(self._misfit[0] - self.model.misfit.floor, 0.0) + self._prior.excess(self.mu)

    @cached_property
    def squared_outputs(self) -> float:
        return abs(float(self.model.misfit.gram([self.outputs])[0, 0]))

    @property
    def cancellation(self) -> float:
        return (self._latest or self.latest).cancellation

    @property
    def noise_variance(self) -> float:
        return self.model.experiment.observations.noise_variance(self._misfit[0])

    @property
    def overshoot(self) -> float:
        unchanged = self.model.misfit.evaluate(self.outputs.scaled(0))[0]
        return self._misfit[0] / unchanged if unchanged > 0 else 1.0

    @cached_property
    def gradient(self) -> np.ndarray:
        derivatives = self._derivatives
        by_data = np.tensordot(self._misfit[1].dense().T, derivatives, 2)
        return np.asarray(by_data + self._prior.gradient(self.mu))

    def gauss_newton(self, tolerance: float = FULL_ACCURACY) -> np.ndarray:
        changes = Stack(self._derivatives)
        gram = self.model.misfit.gram(
            changes if self.model.problem.box.histories else list(changes), self.outputs
        )
        return gram + gram.T + self._prior.hessian(self.mu)

    def output_derivatives(self) -> Stack:
        return Stack(self._derivatives)

    def linearise(self) -> Linearisation:
        model, found = self.model, self._differentiated(relaxation=True)
        relaxation = model.in_scheme(found[:, :, -1].T)
        derivatives, warnings = Stack(found[:, :, :-1]), self.latest.warnings
        return Linearisation(
            model.axis, self.outputs, derivatives, model.misfit, relaxation, warnings
        )

    @cached_property
    def _derivatives(self) -> np.ndarray:
        """The outputs' derivatives, indexed by output, coordinate and parameter."""
        return self._differentiated(relaxation=False)

    def _differentiated(self, relaxation: bool) -> np.ndarray:
        found = self._solve(
            Request(self.mu, self.tolerance, self._derivative_tolerance, relaxation)
        )
        assert found is not None
        columns = self.model.on_axis(found.reshape(len(found), -1))
        array = np.ascontiguousarray(columns.reshape(-1, *found.shape[1:]).transpose(1, 0, 2))
        slopes = self._operator.lags.gradients(self.mu)
        for index in np.flatnonzero(slopes.any(axis=0)):
            array[:, :, index] += self._lag.change(slopes[:, index], self.outputs).dense().T
        self._lag.apply_in_place(array)
        return array

    def _solve(self, request: Request) -> np.ndarray | None:
        """Make a pass, and return any derivatives."""
        self._latest, derivatives = self.model.solve(request, self._latest)
        self.tolerance = min(self.tolerance, self._latest.tolerance)
        return derivatives


class GeneralModel:
    """An ``ExperimentModel`` that steps through time with Newton's method."""

    solver = "march"

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.experiment, GeneralExperiment)
        self.problem, self.experiment = problem, problem.experiment
        self.sweeps, scheme = Solver(self.experiment, problem.box), self.experiment.scheme
        self.solve: Callable[[Request, Pass | None], tuple[Pass, np.ndarray | None]] = (
            self.sweeps.solve
        )
        """This may be replaced, to have another process make the passes."""
        self.axis: Axis = (
            WithStart(scheme) if self.experiment.observations.operator.from_start else scheme
        )
        self.backend = self.sweeps.backend
        self.checking_tolerance = max(
            _CHECKING_SHARE * self.experiment.equations.tolerance, FULL_ACCURACY
        )

    @cached_property
    def misfit(self) -> Misfit:
        return misfit(self.experiment.observations, self.axis, self.problem.box)

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> GeneralSolution:
        return GeneralSolution(self, mu, tolerance)

    def on_axis(self, values: np.ndarray) -> np.ndarray:
        """Turn columns of values at the nodes into coordinates on the axis."""
        columns = self.sweeps.clock.rule.coordinates(values)
        return self.axis.coordinates(columns) if isinstance(self.axis, WithStart) else columns[1:]

    def in_scheme(self, columns: np.ndarray) -> np.ndarray:
        """Turn coordinates on the axis into step 0 and the scheme's coordinates."""
        return (
            self.axis.expand(columns)
            if isinstance(self.axis, WithStart)
            else np.pad(columns, ((1, 0), (0, 0)))
        )

    def course(self, solution: Solution, chosen: list[int] | slice = slice(None)) -> Course:
        assert isinstance(solution, GeneralSolution)
        values = self.in_scheme(solution.outputs.dense()[:, chosen])
        return Course(values, solution.latest.amplitude, partial(self._retimed, solution.mu))

    def trajectory(self, mu: np.ndarray) -> Trajectory:
        found, _ = self.sweeps.solve(Request(mu, FULL_ACCURACY, states=True))
        assert found.states is not None
        states, experiment = found.states[:, found.places], self.experiment
        change = Field(None, self.sweeps.clock.rule.coordinates(states - states[0])[1:])
        trajectory = Trajectory(states[0] + experiment.equations.origin, change, experiment.scheme)
        return (
            resampled(trajectory, experiment.output_grid) if experiment.output_grid else trajectory
        )

    def outputs(self, mu: np.ndarray) -> np.ndarray:
        return self._at_steps(self.at(mu).outputs) + self.experiment.observations.operator.offsets

    def output_derivatives(self, mu: np.ndarray) -> np.ndarray:
        shape = self.experiment.even_steps.steps + 1, self.experiment.observations.size, len(mu)
        derivatives = np.empty(shape)
        for index, field in enumerate(self.at(mu).output_derivatives()):
            derivatives[..., index] = self._at_steps(field)
        return derivatives

    def _at_steps(self, outputs: Field) -> np.ndarray:
        values, even = self.in_scheme(outputs.dense()), self.experiment.output_grid
        return values if even is None else self.experiment.scheme.sampling(even.times()) @ values

    def _retimed(self, mu: np.ndarray, experiment: AnyExperiment) -> np.ndarray:
        other = GeneralModel(with_experiment(self.problem, experiment))
        other.sweeps.learn_from(self.sweeps)
        return other.course(other.at(mu, self.checking_tolerance)).values
