"""What a run returns."""

from dataclasses import dataclass, field

import numpy as np

from trrbml.optimize.history import Step
from trrbml.problem.problem import Problem

MESSAGES = {
    "converged": "The full model confirms a stationary point.",
    "max-iterations": "The limit on iterations was reached before a stationary point.",
    "stalled": (
        "No step lowers the objective, yet the point is not stationary. The objective may not be "
        "smooth here, a coefficient's gradient may be wrong, or the tolerance may be too tight."
    ),
    "stopped": "The callback ended the run.",
}


@dataclass(eq=False)
class Result:
    """The outcome of ``minimize``, with SciPy's names where SciPy has them."""

    x: np.ndarray
    fun: float
    jac: np.ndarray
    success: bool
    status: str
    message: str
    nit: int
    parameters: dict[str, float]
    evaluations: dict[str, int]
    certified: bool
    timings: dict[str, float]
    history: list[Step]
    method: str
    solver: str
    backend: str
    problem: Problem | None = field(default=None, repr=False)
