"""A solution's temperatures at the points of its mesh, at any time of the run."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.mesh import Mesh
from trrbml.fem.problem import MeshProblem
from trrbml.models.hierarchy import experiment_model
from trrbml.problem import checks
from trrbml.problem.parts import Part, parts
from trrbml.problem.problem import Problem, adapted
from trrbml.problem.trajectory import Trajectory
from trrbml.solvers.threads import one_blas_thread

_SAME_STEP = 1e-6
"""A time this close to a step, in steps, is that step."""


def step_times(problem: Problem) -> np.ndarray:
    """Return the times of the steps 0 to K on the user's clock."""
    return problem.experiment.start + problem.experiment.even_steps.times()


def has_mesh(problem: Problem) -> bool:
    return isinstance(problem, MeshProblem) and problem.mesh is not None


def with_mesh(problem: Problem) -> list[Part]:
    """Return the experiments that have a field, of which there must be at least one."""
    known = parts(problem) if isinstance(problem, Problem) else ()
    if not (found := [part for part in known if has_mesh(part.problem)]):
        raise InputError("problem: has no mesh, and so no field to draw or export")
    return found


class Snapshots:
    """The temperature field as a function of the time in seconds. The model is solved once."""

    def __init__(self, problem: Problem, mu: Any) -> None:
        (part,) = with_mesh(problem)
        self.problem, self._mu = cast(MeshProblem, part.problem), problem.box.point("mu", mu)
        self.mesh, self._times = cast(Mesh, self.problem.mesh), step_times(problem)

    def __call__(self, time: float) -> np.ndarray:
        """Interpolate between the steps, as the sensors do."""
        position = (time - self._times[0]) / self.problem.dt
        step, uneven = round(position), self.problem.experiment.output_grid is not None
        if abs(position - step) <= _SAME_STEP and not (uneven and step == 0 < position):
            return self.problem.temperatures(self._trajectory, step, self._mu)
        return self.problem._temperatures_at(self._trajectory, time - self._times[0], self._mu)

    def refined(self) -> "Snapshots":
        """Return the snapshots on automatic grids that meet their tolerance at every step."""
        with one_blas_thread():
            return Snapshots(adapted(self.problem, self._mu, at_steps=True), self._mu)

    def spaced(self, count: int) -> np.ndarray:
        """Return the times of up to ``count`` steps, evenly spread from the first to the last."""
        return self._times[np.unique(np.linspace(0, self.problem.steps, count).round().astype(int))]

    def checked(self, argument: str, times: Any) -> list[float]:
        """Return the distinct times in order, all of which must lie within the run."""
        given, (first, last) = np.unique(checks.array(argument, times)), self._times[[0, -1]]
        if not given.size:
            raise InputError(f"{argument}: is empty")
        slack = _SAME_STEP * self.problem.dt / 2
        if (outside := given[(given < first - slack) | (given > last + slack)]).size:
            run = f"from {first:.12g} to {last:.12g} s"
            raise InputError(f"{argument}: {outside[0]:.12g} s lies outside the run, {run}")
        return given.tolist()

    @cached_property
    def _trajectory(self) -> Trajectory:
        with one_blas_thread():
            return experiment_model(self.problem, "auto", once=True).trajectory(self._mu)
