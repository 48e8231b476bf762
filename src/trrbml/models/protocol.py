"""All that the optimisers and the error analysis know of a model.

A ``Model`` gives a ``Solution`` at any parameters, with the objective's value, gradient and
Gauss-Newton matrix. A ``Surrogate`` can also be enriched and bounded, and a ``Learner`` trained.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from trrbml.linalg.field import Field
from trrbml.problem.coordinates import Coordinates
from trrbml.problem.problem import Problem
from trrbml.problem.refinement import Course as Course
from trrbml.problem.trajectory import Trajectory
from trrbml.schemes.protocol import FULL_ACCURACY as FULL_ACCURACY
from trrbml.schemes.protocol import Axis

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")
_Shared = TypeVar("_Shared")


class Misfit(Protocol):
    """The data term of the objective, as a function of the outputs' coordinates on a time axis."""

    floor: float
    """The part of the value that no outputs on this axis can remove."""

    def evaluate(self, outputs: Field) -> tuple[float, Field]:
        """Return the value, and its derivative by the outputs."""

    def gram(self, changes: Sequence[Field], outputs: Field | None = None) -> np.ndarray:
        """Return the weighted products of changes of the outputs: half the Gauss-Newton matrix.

        With ``outputs``, a robust loss weighs each reading by its residual there.
        """


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The outputs at one point, and their derivative by each parameter, on a time axis."""

    axis: Axis
    outputs: Field
    derivatives: Sequence[Field]
    misfit: Misfit
    relaxation: np.ndarray | None = None
    """The course of the outputs' derivative by a uniform initial state, if it came at no cost."""
    warnings: Sequence[str] = ()
    """Sentences on what is doubtful about the model at this point."""


class Solution(Protocol):
    """A model at the parameters ``mu``. Each quantity is computed when it is first needed."""

    mu: np.ndarray
    tolerance: float
    """The relative residual to which the state is solved."""

    @property
    def value(self) -> float:
        """The objective J."""

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of J."""

    @property
    def magnitude(self) -> float:
        """The sum of the sizes of J's terms, which is J unless the penalty is negative."""

    @property
    def reducible(self) -> float:
        """J without the part that no parameter can change."""

    @property
    def squared_outputs(self) -> float:
        """The outputs' squared norm in units of J, which sets the level of rounding errors."""

    @property
    def cancellation(self) -> float:
        """The outputs' relative error from rounding, where coefficients differ by many decades."""

    @property
    def noise_variance(self) -> float:
        """One reading's share of the misfit: what J gains over the last standard error."""

    @property
    def overshoot(self) -> float:
        """The misfit, over that of outputs which do not change at all."""

    def gauss_newton(self, tolerance: float = FULL_ACCURACY) -> np.ndarray:
        """Return the Hessian of J without the curvature of the residuals."""

    def refine(self, tolerance: float, adjoint_tolerance: float) -> None:
        """Solve the state and the adjoint at least this accurately from now on."""

    def check_differentiable(self) -> None:
        """Raise ``NoGradientError`` if a coefficient has no gradient here."""


class ExperimentSolution(Solution, Protocol):
    """The solution for one experiment, whose outputs are all on one time axis."""

    @property
    def axis(self) -> Axis:
        """That axis."""

    @property
    def outputs(self) -> Field:
        """The outputs less their offsets, as a ``Linearisation`` has them."""

    def linearise(self) -> Linearisation:
        """Return the outputs with their derivatives."""


class Model(Protocol):
    """One tier of the hierarchy."""

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> Solution:
        """Return the solution at ``mu``. It raises ``NotDefiniteError`` where there is none."""


class FullModel(Model, Protocol):
    """The top tier, which the others approximate."""

    solver: str

    @property
    def backend(self) -> str:
        """The library behind the factorisations, or that builds the multigrid hierarchies."""


class ExperimentModel(FullModel, Protocol):
    """The top tier of one experiment."""

    checking_tolerance: float
    """A solve to this tolerance is accurate enough to be compared with one on other grids."""

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> ExperimentSolution: ...

    def course(self, solution: Solution, chosen: list[int] | slice = slice(None)) -> Course:
        """Return the chosen outputs of one of this model's solutions, over the whole run."""

    def trajectory(self, mu: np.ndarray) -> Trajectory:
        """Return the states at all steps."""

    def outputs(self, mu: np.ndarray) -> np.ndarray:
        """Return the outputs at the steps 0 to K."""

    def output_derivatives(self, mu: np.ndarray) -> np.ndarray:
        """Return their derivatives, with a last axis for the parameters."""


class Local(Protocol):
    """One experiment's model at and around its fitted parameters, as the errors need it."""

    is_exact: bool
    """Whether ``varied`` gives full models. If not, only their differences are accurate."""

    @property
    def solution(self) -> ExperimentSolution:
        """The full model's solution."""

    def linearise(self) -> Linearisation:
        """Return the outputs, with derivatives that are as accurate as an error needs."""

    def varied(self, problem: Problem) -> ExperimentModel:
        """Return a model for the same matrices with another time grid, start or sensors."""


class ErrorBounds(Protocol):
    """Upper bounds on the errors of a surrogate's solution, against the full model."""

    @property
    def value(self) -> float:
        """The bound for J."""

    @property
    def gradient(self) -> np.ndarray:
        """The bound for each entry of the gradient."""

    @property
    def reduction_error(self) -> float:
        """The part of ``value`` that a better surrogate could remove."""

    @property
    def state(self) -> float:
        """The bound for the states, in the paper's norm."""


class SurrogateBounds(ErrorBounds, Protocol):
    """The bounds of a model that has an adjoint."""

    @property
    def adjoint(self) -> float:
        """The bound for the adjoint, in the paper's norm."""


class Surrogate(Model, Protocol):
    """A certified model that grows from the full model's solutions: the paper's Definition 5.2."""

    @property
    def size(self) -> int:
        """The number of basis vectors."""

    def enrich(
        self, solution: Solution, tolerance: float, adjoint_tolerance: float, widely: bool = False
    ) -> None:
        """Reproduce this full solution from now on, and with ``widely`` its neighbours too."""

    def bounds(self, solution: Solution) -> SurrogateBounds:
        """Bound the errors of one of this model's solutions."""

    def save(self) -> dict[str, np.ndarray]:
        """Return the arrays from which ``restore`` rebuilds this model."""

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Fill an empty model with what ``save`` returned."""


class Learner(Model, Protocol):
    """A model that is trained on a surrogate's solutions: the paper's Definition 5.3."""

    def collect(self, solution: Solution) -> None:
        """Add a solution to the training data."""

    def train(self) -> None:
        """Fit the model to the training data, if they have changed."""

    def bounds(self, solution: Solution) -> ErrorBounds:
        """Bound the errors of one of this model's solutions."""


class Workers(Protocol):
    """Other processes, which run tasks that may be repeated at any time."""

    def share(self, value: _Shared) -> Callable[[], _Shared]:
        """Send a value to every worker, and return a function that gives a task its copy."""

    def run(self, slot: int, task: Callable[[], _Outcome]) -> _Outcome:
        """Run a task, if possible on the worker that ran the last one of this ``slot``."""

    def side_by_side(
        self, function: Callable[[_Item], _Outcome], items: Sequence[_Item]
    ) -> list[_Outcome]:
        """Call a function for all items at once, so that the tasks that it runs overlap."""


@dataclass(frozen=True)
class Hierarchy:
    """A problem's full model, and how to make the cheaper tiers for it."""

    full: FullModel
    reduce: Callable[[], Surrogate]
    learn: Callable[[Surrogate, Coordinates], Learner]
    course: Callable[[Solution], Course] | None = None
    """This gives the outputs of a full solution, if the problem is a single experiment."""
    irreducible: str | None = None
    """If there are no cheaper tiers, a clause that says why."""


def without_bounds(reason: str) -> str:
    """Word why the paper's methods do not apply, given a hierarchy's ``irreducible``."""
    return (
        "the paper's error bounds hold only for linear, symmetric equations with constant "
        f"coefficients, but {reason}"
    )
