"""A model at one parameter point: solution, adjoint and sensitivities, each found when needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from trrbml.errors import InputError
from trrbml.linalg.field import Field, total
from trrbml.models.linear.system import System, Thetas
from trrbml.schemes.krylov import TIGHTEST
from trrbml.schemes.lifting import Solver

_BATCH_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective and its gradient; from ``estimate``, bounds on their errors."""

    value: float
    gradient: np.ndarray


class State:
    """Tolerances are relative residuals, and only the Krylov solver makes use of them."""

    def __init__(self, system: System, mu: np.ndarray, tolerance: float = TIGHTEST) -> None:
        self.system, self.mu = system, mu
        self.problem = system.terms.problem
        self.thetas = system.terms.values(mu)
        self.tolerance = self.adjoint_tolerance = tolerance

    def tighten(self, tolerance: float, adjoint_tolerance: float) -> None:
        """Drop whatever was found less accurately. The solver keeps its work."""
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

    @cached_property
    def slopes(self) -> Thetas:
        """The coefficients' gradients."""
        return self.system.terms.gradients(self.mu)

    @cached_property
    def solver(self) -> Solver:
        return self.system.solver(self.thetas)

    @cached_property
    def primal(self) -> Field:
        return self.solver.solve([self.system.load(self.thetas)], False, self.tolerance)[0]

    @cached_property
    def outputs(self) -> Field:
        return self.system.outputs(self.thetas, self.primal)

    @cached_property
    def _misfit(self) -> tuple[float, Field]:
        value, pullback = self.system.misfit.evaluate(self.outputs)
        if not np.isfinite(value):
            raise InputError(f"objective: overflows at the parameters {self.mu.tolist()}")
        return value, pullback

    @property
    def misfit(self) -> float:
        return self._misfit[0]

    @property
    def pullback(self) -> Field:
        """The misfit's derivative by the outputs."""
        return self._misfit[1]

    @property
    def value(self) -> float:
        offset = self.mu - self.problem.penalty_centre
        return self.misfit + self.problem.penalty_weight * float(offset @ offset)

    @cached_property
    def adjoint(self) -> Field:
        load = self.system.adjoint_load(self.thetas, self.pullback)
        return self.solver.solve([load], True, self.adjoint_tolerance)[0]

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivative of the Lagrangian, term by term."""
        system, slopes, primal, adjoint = self.system, self.slopes, self.primal, self.adjoint
        gradient = self.direct_gradient()
        if slopes.load.any():
            pairs = (adjoint.against(system.terms.load_time) * system.loads).sum(axis=1)
            gradient += pairs @ slopes.load
        for matrices, group in ((system.stiffness, slopes.stiffness), (system.mass, slopes.mass)):
            if group.any():
                partner = system.terms.rate(adjoint, True) if group is slopes.mass else adjoint
                left = partner.against(primal.time)
                for q in np.flatnonzero(group.any(axis=1)).tolist():
                    gradient -= matrices[q].pair(left, primal.space) * group[q]
        return gradient

    def direct_gradient(self) -> np.ndarray:
        """The objective's derivative at a fixed state."""
        gradient = self.penalty_gradient
        for index in np.flatnonzero(self.seen_directly).tolist():
            gradient[index] += self.pullback.inner(self.direct_change(index))
        return gradient

    @property
    def penalty_gradient(self) -> np.ndarray:
        return 2 * self.problem.penalty_weight * (self.mu - self.problem.penalty_centre)

    @property
    def seen_directly(self) -> np.ndarray:
        """Which parameters the outputs depend on other than through the state."""
        return np.logical_or(self.slopes.observe.any(axis=0), self.slopes.direct.any(axis=0))

    def direct_change(self, index: int) -> Field:
        """The outputs' derivative by a parameter, at a fixed state."""
        return self.system.outputs(self.slopes.column(index), self.primal)

    def sensitivity(self, index: int, tolerance: float = TIGHTEST) -> Field:
        """The solution's derivative by a parameter."""
        return self._sensitivities([index], tolerance)[0]

    def sensitivity_batches(self, tolerance: float) -> Iterator[list[Field]]:
        """Those of all parameters, as many at a time as a little memory holds."""
        rank, width = self.primal.space.shape
        count = 1 + _BATCH_ENTRIES // (1 + 2 * (rank + 1) * width)
        indices = range(len(self.mu))
        for start in indices[::count]:
            yield self._sensitivities(indices[start : start + count], tolerance)

    def _sensitivities(self, indices: Sequence[int], tolerance: float) -> list[Field]:
        loads = [self.system.residual(self.slopes.column(i), self.primal) for i in indices]
        return self.solver.solve(loads, False, tolerance)

    def output_change(self, index: int, sensitivity: Field) -> Field:
        change = self.system.outputs(self.thetas, sensitivity, direct=False)
        return total([change, self.direct_change(index)]) if self.seen_directly[index] else change

    def output_changes(self, tolerance: float = TIGHTEST) -> list[Field]:
        """The outputs' derivative by each parameter."""
        fields = chain.from_iterable(self.sensitivity_batches(tolerance))
        return [self.output_change(index, field) for index, field in enumerate(fields)]

    def gauss_newton(self, tolerance: float = TIGHTEST) -> np.ndarray:
        """The objective's Hessian without the residual's curvature."""
        gram = self.system.misfit.gram(self.output_changes(tolerance), self.outputs)
        return gram + gram.T + 2 * self.problem.penalty_weight * np.eye(len(gram))

    def evaluation(self) -> Evaluation:
        return Evaluation(self.value, self.gradient.copy())
