"""Standard errors and warnings for a fitted point."""

from dataclasses import dataclass

import numpy as np

from trrbml.linalg.threads import one_blas_thread
from trrbml.models import data
from trrbml.models.full import FullOrderModel
from trrbml.problem.objective import Readings
from trrbml.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Assessment:
    stderr: dict[str, float]
    correlation: np.ndarray
    warnings: list[str]
    rms: dict[str, float]

    @classmethod
    def undetermined(cls, names: tuple[str, ...], warnings: list[str]) -> "Assessment":
        return cls(dict.fromkeys(names, np.inf), np.full((len(names),) * 2, np.nan), warnings, {})


@one_blas_thread()
def assess(problem: Problem, mu: np.ndarray, solver: str, notes: list[str]) -> Assessment:
    """The textbook errors, for independent noise of one level. ``notes`` lead the warnings."""
    notes = [*notes, *getattr(problem, "warnings", ())]
    full, names = FullOrderModel(problem, solver), problem.box.names
    state, rms, count = full.state(mu), {}, problem.steps * problem.outputs.size
    if isinstance(problem.objective, Readings):
        outputs = state.outputs.in_time(full.system.terms.axis.expand).dense().T
        count = sum(len(channel.values) for channel in problem.objective.channels)
        for c, s, y in zip(problem.objective.channels, data.series(problem), outputs, strict=True):
            if len(s.values):
                rms[c.name] = float(np.sqrt(np.mean((s.sampling @ y - s.values) ** 2)))
    hessian = state.gauss_newton()
    sizes = np.sqrt(np.diag(hessian))
    if (
        count <= len(mu)
        or not sizes.all()
        or np.linalg.cond(hessian / sizes / sizes[:, None]) > 1e12
    ):
        return Assessment.undetermined(names, [*notes, "The data do not fix every parameter."])
    inverse = np.linalg.inv(hessian)
    spread = np.sqrt(np.diag(inverse))
    stderr = spread * np.sqrt(2 * state.misfit / (count - len(mu)))
    correlation = inverse / spread / spread[:, None]
    return Assessment(dict(zip(names, stderr.tolist(), strict=True)), correlation, notes, rms)
