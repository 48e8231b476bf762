"""The full-order model of a linear problem."""

import numpy as np

from trrbml.limits import check_memory
from trrbml.linalg.field import Field
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.protocol import FULL_ACCURACY
from trrbml.problem.problem import Problem
from trrbml.problem.trajectory import Trajectory
from trrbml.schemes.start import WithStart


class LinearModel:
    """The paper's FOM, equation (5): a ``Model`` on the problem's own sparse matrices."""

    def __init__(self, problem: Problem, solver: str) -> None:
        self.experiment, self.prior = problem.experiment, problem.prior
        self.system = FullSystem(problem.experiment, problem.box, solver)
        self.solver = "krylov" if self.system.iterative else "march"
        self.backend = self.system.family.backend

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> LinearSolution:
        self.experiment.check_semidefinite(mu)
        return LinearSolution(self.system, self.prior, mu, tolerance)

    def trajectory(self, mu: np.ndarray) -> Trajectory:
        """Return the states at all steps."""
        change, terms, start = self.at(mu).primal, self.system.terms, self.experiment.initial
        if isinstance(terms.axis, WithStart):
            if terms.steady:
                start = change.rows(slice(1))[0] / terms.axis.length
            change = change.in_time(lambda columns: columns[1:])
        assert isinstance(start, np.ndarray)
        return Trajectory(start, change, terms.step_axis)

    def outputs(self, mu: np.ndarray, chosen: list[int] | slice = slice(None)) -> np.ndarray:
        """Return the chosen outputs at the steps 0 to K."""
        offsets = self.system.terms.operator.offsets[chosen]
        check_memory("sensors", 16.0 * self.experiment.scheme.steps * len(offsets))
        return self._at_steps(self.at(mu).outputs.in_space(lambda rows: rows[:, chosen])) + offsets

    def output_derivatives(self, mu: np.ndarray) -> np.ndarray:
        """Return the derivatives of all outputs, with a last axis for the parameters."""
        shape = self.experiment.scheme.steps + 1, self.system.terms.operator.size, len(mu)
        check_memory("sensitivities", 8.0 * shape[0] * shape[1] * (len(mu) + 2))
        derivatives = np.empty(shape)
        for index, field in enumerate(self.at(mu).output_derivatives()):
            derivatives[..., index] = self._at_steps(field)
        return derivatives

    def _at_steps(self, outputs: Field) -> np.ndarray:
        terms = self.system.terms
        values = outputs.in_time(terms.axis.expand).dense()
        return values if terms.operator.from_start else np.pad(values, ((1, 0), (0, 0)))
