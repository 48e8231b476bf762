"""The full-order model of a linear problem."""

from functools import cached_property, partial

import numpy as np

from trrbml.limits import check_memory
from trrbml.linalg.field import Field
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.projection import ReducedSystem
from trrbml.models.linear.reduced import ReducedBasis
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.linear.system import Terms, Thetas
from trrbml.models.protocol import FULL_ACCURACY, Course, Solution
from trrbml.problem.experiment import Experiment
from trrbml.problem.general import AnyExperiment
from trrbml.problem.problem import Problem
from trrbml.problem.trajectory import Trajectory, resampled
from trrbml.schemes.start import WithStart

_GLIMPSES = np.array([0.01, 0.1, 0.4, 1.0])
"""The size of the whole field is taken at these shares of the run."""


class FullSolution(LinearSolution):
    """A solution on all the unknowns.

    The state's derivatives by all knots lie in one small space, to the solver's full accuracy.
    """

    def __init__(self, model: "LinearModel", mu: np.ndarray, tolerance: float) -> None:
        super().__init__(model.system, model.prior, mu, tolerance)
        self.model = model

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivative of J. If only knots are unknown, it needs no adjoint beyond that space."""
        if not self.system.terms.is_linear:
            return super().gradient
        small = self._among_responses()
        load = small.system.adjoint_load(self.thetas, self.misfit_derivative)
        (adjoint,) = small.solver.solve([load], True, FULL_ACCURACY)
        pairs = small.system.terms.load.pairs(adjoint, small.system.loads)
        return self.direct_gradient() + pairs @ self.theta_gradients.load

    def _add_responses(self, slopes: Thetas, out: np.ndarray) -> None:
        self._among_responses()._add_responses(slopes, out)

    def _among_responses(self) -> LinearSolution:
        """Return this point on the system that is projected on that space."""
        model = self.model
        if (small := model.responses) is None:
            small = ReducedSystem(model.system)
            small.absorb_states(self, self.probes(FULL_ACCURACY))
            model.responses = small if model.system.terms.is_linear else None
        return LinearSolution(small, self.prior, self.mu)


class LinearModel:
    """The paper's FOM, equation (5): a ``Model`` on the problem's own sparse matrices."""

    checking_tolerance = FULL_ACCURACY

    def __init__(self, problem: Problem, system: FullSystem) -> None:
        self.experiment, self.prior, self.system = system.terms.experiment, problem.prior, system
        self.solver = "krylov" if system.kind == "modes" else str(system.kind)
        self.responses: ReducedSystem | None = None
        """The system on the space of the knots' responses, if that is the same everywhere."""

    @property
    def backend(self) -> str:
        return self.system.family.backend

    def prepare_fit(self) -> None:
        """Project the readings, which is part of the set-up."""
        _ = self.system.misfit

    def reduce(self) -> ReducedBasis:
        return ReducedBasis(self.system, self.prior)

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> LinearSolution:
        self.experiment.check_semidefinite(mu)
        return FullSolution(self, mu, tolerance)

    def trajectory(self, mu: np.ndarray) -> Trajectory:
        """Return the states at all steps."""
        change, terms, start = self.at(mu).primal, self.system.terms, self.experiment.initial
        if isinstance(terms.axis, WithStart):
            if terms.steady:
                start = change.rows(slice(1))[0] / terms.axis.length
            change = change.in_time(lambda columns: columns[1:])
        assert isinstance(start, np.ndarray)
        states, even = Trajectory(start, change, terms.step_axis), self.experiment.output_grid
        return states if even is None else resampled(states, even)

    def course(self, solution: Solution, chosen: list[int] | slice = slice(None)) -> Course:
        assert isinstance(solution, LinearSolution)
        terms, scheme = self.system.terms, self.experiment.scheme
        check_memory("sensors", 16.0 * scheme.steps * len(terms.operator.offsets[chosen]))
        values = _in_scheme(terms, solution.outputs.in_space(lambda rows: rows[:, chosen]))
        sampling = scheme.sampling(scheme.span * _GLIMPSES)[:, 1 - terms.operator.from_start :]
        states = solution.primal.in_time(lambda columns: sampling @ terms.axis.expand(columns))
        amplitude = float(np.abs(states.dense()).max())
        return Course(values, amplitude, partial(self._retimed, solution))

    def _retimed(self, solution: LinearSolution, experiment: AnyExperiment) -> np.ndarray:
        """Solve on another time grid, within the space that this solution's states span.

        An accurate solution holds a trace of every mode that its loads excite, fast ones included.
        So this space serves a finer grid as well, and needs no new factorisation.
        """
        assert isinstance(experiment, Experiment)
        reduced = self._spanning(
            solution, FullSystem(experiment, self.system.terms.box, "krylov", once=True)
        )
        outputs = LinearSolution(reduced, self.prior, solution.mu).outputs
        return _in_scheme(reduced.terms, outputs)

    def _spanning(self, solution: LinearSolution, system: FullSystem) -> ReducedSystem:
        reduced = ReducedSystem(system)
        reduced.absorb_states(solution, [solution.primal])
        return reduced

    def outputs(self, mu: np.ndarray, chosen: list[int] | slice = slice(None)) -> np.ndarray:
        """Return the chosen outputs at the steps 0 to K."""
        offsets = self.system.terms.operator.offsets[chosen]
        check_memory("sensors", 16.0 * self.experiment.even_steps.steps * len(offsets))
        return self._at_steps(self.at(mu).outputs.in_space(lambda rows: rows[:, chosen])) + offsets

    def output_derivatives(self, mu: np.ndarray) -> np.ndarray:
        """Return the derivatives of all outputs, with a last axis for the parameters."""
        shape = self.experiment.even_steps.steps + 1, self.system.terms.operator.size, len(mu)
        check_memory("sensitivities", 8.0 * shape[0] * shape[1] * (len(mu) + 2))
        derivatives = np.empty(shape)
        for index, field in enumerate(self.at(mu).output_derivatives()):
            derivatives[..., index] = self._at_steps(field)
        return derivatives

    def _at_steps(self, outputs: Field) -> np.ndarray:
        values, even = _in_scheme(self.system.terms, outputs), self.experiment.output_grid
        return values if even is None else self.experiment.scheme.sampling(even.times()) @ values


class BasisModel(LinearModel):
    """Stands in for the full model of a problem, on the basis of another with the same matrices."""

    def __init__(self, problem: Problem, other: ReducedSystem) -> None:
        assert isinstance(problem.experiment, Experiment)
        super().__init__(problem, FullSystem(problem.experiment, problem.box, "march", once=True))
        self._reduced = other.for_system(self.system)

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> LinearSolution:
        return LinearSolution(self._reduced, self.prior, mu)

    def course(self, solution: Solution, chosen: list[int] | slice = slice(None)) -> Course:
        assert isinstance(solution, LinearSolution)
        full = FullSolution(self, solution.mu, FULL_ACCURACY)
        full.primal, full.outputs = (
            self._reduced.lifted(solution.primal),
            self._reduced.in_full(solution.outputs),
        )
        return super().course(full, chosen)


def _in_scheme(terms: Terms, outputs: Field) -> np.ndarray:
    values = outputs.in_time(terms.axis.expand).dense()
    return values if terms.operator.from_start else np.pad(values, ((1, 0), (0, 0)))
