"""The optimisation problem as the user states it."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError, NotDefiniteError
from trrbml.limits import MAX_STEPS, check_count
from trrbml.problem import checks
from trrbml.problem.coefficients import Weights, weight
from trrbml.problem.objective import Readings, Tikhonov, Tracking
from trrbml.problem.parameters import Box, Parameter
from trrbml.problem.terms import MatrixTerms, VectorTerms


@dataclass(frozen=True, eq=False)
class Steady:
    """Start from the steady state under these values of the sources' profiles. Needs Readings."""

    values: np.ndarray


class Problem:
    """Minimise the objective plus the penalty over the parameters mu, where for k = 1 to K

        M(mu) (u^k - u^(k-1)) / dt + A(mu) u^k = sum of theta(mu) b_k f.

    ``mass`` (M) and ``stiffness`` (A) are each a symmetric matrix, or a list of terms
    ``(coefficient, matrix)``; both sums must be positive semidefinite. ``sources`` lists
    ``(coefficient, f, b)``. A coefficient is a number, a parameter's name or a ``Coefficient``.
    ``initial`` is u^0, zero by default. Without an ``objective`` the problem can only be solved
    forward. All input is checked and copied, and the problem cannot be changed afterwards.
    """

    _frozen = False

    def __init__(
        self,
        parameters: Sequence[Parameter],
        mass: Any,
        stiffness: Any,
        sources: Sequence[tuple[Any, Any, Any]] = (),
        *,
        dt: float,
        steps: int,
        initial: Any = None,
        objective: Tracking | Readings | None = None,
        penalty: Tikhonov | None = None,
    ) -> None:
        self.box = Box(parameters)
        self.parameters = self.box.parameters
        self.dt = checks.positive("dt", dt)
        self.steps = checks.count("steps", steps)
        check_count("steps", self.steps, MAX_STEPS, "steps")
        self.mass = MatrixTerms("mass", mass, self.box)
        self.size: int = self.mass.matrices[0].shape[0]
        self.stiffness = MatrixTerms("stiffness", stiffness, self.box, self.size)
        self.sources = VectorTerms.checked("sources", sources, self.box, self.size, self.steps)
        self.initial = self._checked_initial(initial, objective)
        if not isinstance(objective, Tracking | Readings | None):
            raise InputError(f"objective: expected Tracking, got a {type(objective).__name__}")
        if objective is not None:
            objective.check_against(self.size, self.steps, self.dt)
        self.objective = objective
        self.stride = 1
        """Tracking compares every so many steps with its target."""
        self.outputs = Outputs(objective, self.box, self.size, self.steps)
        if not isinstance(penalty, Tikhonov | None):
            raise InputError(f"penalty: expected Tikhonov, got a {type(penalty).__name__}")
        self.penalty_weight = 0.0 if penalty is None else penalty.weight
        centre = self.box.start if penalty is None else penalty.centre
        self.penalty_centre = self.box.point("penalty centre", centre)
        self._check_at_start()
        self._frozen = True

    def __setattr__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise AttributeError("a Problem cannot be changed: state a new one")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return (
            f"<Problem of {self.size} unknowns over {self.steps} steps, "
            f"with parameters {list(self.box.names)}>"
        )

    def check_semidefinite(self, mu: np.ndarray) -> None:
        self.mass.check_semidefinite(mu)
        self.stiffness.check_semidefinite(mu)

    def halved(self) -> "Problem":
        """The same model and data with half the time step, the inputs interpolated linearly."""
        check_count("steps", 2 * self.steps, MAX_STEPS, "steps")
        times = np.arange(2 * self.steps + 1) / 2

        def refine(terms: VectorTerms, first: int) -> VectorTerms:
            known = np.arange(first, self.steps + 1)
            profiles = [np.interp(times[first:], known, profile) for profile in terms.profiles]
            return VectorTerms(terms.weights, terms.vectors, profiles)

        halved, outputs = copy.copy(self), copy.copy(self.outputs)
        outputs.direct = refine(outputs.direct, 0)
        vars(halved).update(
            dt=self.dt / 2,
            steps=2 * self.steps,
            stride=2 * self.stride,
            sources=refine(self.sources, 1),
            outputs=outputs,
        )
        return halved

    def _checked_initial(self, initial: Any, objective: Any) -> np.ndarray | Steady:
        if isinstance(initial, Steady) and isinstance(objective, Readings):
            sources = len(self.sources.profiles)
            return Steady(checks.array("initial", initial.values).reshape(sources))
        given = np.zeros(self.size) if initial is None else initial
        return checks.vector("initial", given, self.size, "unknown")

    def _check_at_start(self) -> None:
        for terms in (self.mass, self.stiffness, self.sources):
            terms.weights.values(self.box.start)
            terms.weights.gradients(self.box.start)
        self.check_semidefinite(self.box.centre)
        used = sum(np.diff(m.indptr) for m in (*self.mass.matrices, *self.stiffness.matrices))
        if not np.all(used):
            raise NotDefiniteError(
                f"mass and stiffness: both are singular, with an empty row {np.argmin(used)}"
            )


class Outputs:
    """The terms that turn states into the outputs that an objective compares; see Readings."""

    def __init__(
        self, objective: Tracking | Readings | None, box: Box, size: int, steps: int
    ) -> None:
        readings = objective if isinstance(objective, Readings) else None
        self.from_start = readings is not None
        """Whether the outputs at step 0 count too."""
        observe = objective.observe if isinstance(objective, Tracking) else None
        state = readings.state if readings else [(1.0, observe)]
        rate = readings.rate if readings else []
        self.weights = Weights(
            [("sensors", weight("sensors", term[0], box)) for term in (*state, *rate)], box
        )
        self.matrices: list[sp.csr_array | None] = [
            None if matrix is None else checks.matrix("sensors", matrix)
            for _, matrix in (*state, *rate)
        ]
        """None stands for the identity."""
        self.of_rate = [False] * len(state) + [True] * len(rate)
        self.size = size if observe is None else observe.shape[0]
        if readings:
            self.size = len(readings.channels)
        direct = readings.direct if readings else []
        self.direct = VectorTerms.checked("sensors", direct, box, self.size, steps + 1, "sensor")
