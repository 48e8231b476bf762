"""The optimisation problem as the user states it: the paper's Problem 2.1."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from trrbml.errors import NotDefiniteError
from trrbml.problem import checks
from trrbml.problem.coefficients import Coefficient
from trrbml.problem.experiment import Experiment, Inputs, Steady
from trrbml.problem.general import AnyExperiment
from trrbml.problem.objective import Objective, Readings, observations
from trrbml.problem.parameters import Box, Parameter
from trrbml.problem.prior import Prior, Tikhonov, prior
from trrbml.problem.quantities import Quantities
from trrbml.problem.refinement import Course, Refinement
from trrbml.problem.terms import MatrixTerms, VectorTerms
from trrbml.problem.transport import with_transport
from trrbml.problem.variations import Variations
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.protocol import Scheme


class Problem:
    """A linear parabolic model with unknown parameters, and the data that it should match.

    A fit minimises the objective plus the penalty over the parameters mu, where for k = 1 to K

        M(mu) (u^k - u^(k-1)) / dt + A(mu) u^k = sum of theta(mu) b_k f.

    A coefficient theta is a number, a parameter's name or a `Coefficient`. All input is checked
    and copied, and the problem cannot be changed afterwards.

    Parameters
    ----------
    parameters : sequence of Parameter
        The unknowns of the fit. Their order is that of the vector mu.
    mass, stiffness : matrix, or list of (coefficient, matrix)
        M and A, from symmetric matrices that are dense, or sparse in any of SciPy's array or
        matrix formats. Each sum must be positive semidefinite, and M / dt + A definite. Single
        terms need not be.
    sources : list of (coefficient, array_like, array_like)
        The terms (theta, f, b), with a vector f and its factors b at the steps 1 to K.
    dt : float
        The time step.
    steps : int
        The number of steps, K.
    initial : array_like, optional
        The state u^0. The default is zero.
    objective : Tracking, optional
        The misfit. Without one, the problem can only be solved forward.
    penalty : Tikhonov or Coefficient, optional
        A term in the parameters alone. A `Coefficient` gives any smooth regulariser, the paper's
        lambda R(mu), with its weight included.
    transport : matrix, or list of (coefficient, matrix), optional
        Terms that are added to A and need not be symmetric, such as advection. With them the
        paper's reduced model and its bounds do not apply, and every step is on the full model.

    Attributes
    ----------
    parameters : tuple of Parameter
        The parameters, in order.
    dt : float
        The time step.
    steps : int
        The number of steps.
    size : int
        The number of unknowns in a state.

    Raises
    ------
    InputError
        If an argument is wrong. The message names it, and the cause.

    Examples
    --------
    A body is heated with the power 3, and cools at an unknown rate k:

    >>> import numpy as np, trrbml
    >>> times = 0.001 * np.arange(1, 2001)
    >>> problem = trrbml.Problem(
    ...     [trrbml.Parameter("k", 0.1, 10)],
    ...     mass=[[1.0]],
    ...     stiffness=[("k", [[1.0]])],
    ...     sources=[(3.0, [1.0], np.ones(2000))],
    ...     dt=0.001,
    ...     steps=2000,
    ...     objective=trrbml.Tracking(1.5 * (1 - np.exp(-2 * times))),
    ... )
    >>> round(trrbml.minimize(problem).parameters["k"], 2)
    2.0
    """

    quantities = Quantities()
    """A problem file may add constants, derived quantities and units."""
    _frozen = False
    _inputs: Inputs | None = None
    """A subclass sets this first if it knows the inputs between the steps."""
    _scheme: Scheme | None = None
    """It sets this first if it solves on another grid than the even steps."""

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
        objective: Objective = None,
        penalty: Tikhonov | Coefficient | None = None,
        transport: Any = None,
    ) -> None:
        box = Box(parameters)
        self.dt, self.steps = checks.positive("dt", dt), checks.count("steps", steps)
        even = ImplicitEuler(self.steps, self.dt)
        scheme = self._scheme or even
        mass = MatrixTerms("mass", mass, box)
        self.size: int = mass.matrices[0].shape[0]
        stiffness = MatrixTerms("stiffness", stiffness, box, self.size)
        loads = VectorTerms.checked("sources", sources, box, self.size, scheme.steps)
        steady = initial if isinstance(initial, Steady) else None
        given = np.zeros(self.size) if initial is None or steady else initial
        state = checks.vector("initial", given, self.size, "unknown")
        observed = observations(objective, box, scheme, state)
        assert observed.operator.from_start or not steady, "a steady start needs Readings"
        start = objective.start if isinstance(objective, Readings) else 0.0
        output_grid = None if scheme is even else even
        linear = Experiment(
            mass, stiffness, loads, steady or state, observed, start, self._inputs, output_grid
        )
        is_plain = transport is None or (isinstance(transport, list | tuple) and not transport)
        experiment = linear if is_plain else with_transport(linear, transport, box)
        self._complete(box, experiment, objective, penalty)
        _check_matrices(linear, box)

    def _complete(
        self, box: Box, experiment: AnyExperiment, objective: Objective, penalty: Any = None
    ) -> None:
        self.box, self.parameters, self.objective = box, box.parameters, objective
        self.experiment, self.size = experiment, experiment.size
        self.dt, self.steps = experiment.even_steps.dt, experiment.even_steps.steps
        self.prior = prior(penalty, box)
        for weights in (*experiment.coefficients(), self.prior.functions):
            weights.values(box.start)
            weights.gradients(box.start)
        self._frozen = True

    def __setattr__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise AttributeError("a Problem cannot be changed: state a new one")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return (
            f"<Problem of {self.size} unknowns over {self.steps} steps, "
            f"with parameters {list(dict.fromkeys(self.box.labels))}>"
        )

    def _refinement(self) -> Refinement | None:
        """Return what chooses and checks the grids, which matrices do not have."""
        return None

    def _variations(self) -> Variations | None:
        """Return what varies the constants and the logged inputs, which matrices do not have."""
        return None


def _check_matrices(experiment: Experiment, box: Box) -> None:
    experiment.check_semidefinite(box.centre)
    matrices = *experiment.mass.matrices, *experiment.stiffness.matrices
    if not np.all(used := sum(np.diff(matrix.indptr) for matrix in matrices)):
        raise NotDefiniteError(
            f"mass and stiffness: both are singular, with an empty row {np.argmin(used)}"
        )


def with_experiment(problem: Problem, experiment: AnyExperiment) -> Problem:
    """Return a problem with the same parameters and prior, for another experiment."""
    other, even = copy.copy(problem), experiment.even_steps
    vars(other).update(experiment=experiment, dt=even.dt, steps=even.steps)
    return other


def with_prior(problem: Problem, other: Prior) -> Problem:
    """Return the same experiment with another term in the parameters alone."""
    changed = object.__new__(type(problem))  # A copy would forget the checks of its grids.
    vars(changed).update(vars(problem) | {"prior": other})
    return changed


def refined(problem: Problem) -> Problem:
    """Return the same problem with half the time step."""
    experiment = problem.experiment
    return with_experiment(problem, experiment.on(experiment.scheme.refined()))


def refinement(problem: Problem) -> Refinement | None:
    """Return what chooses and checks a problem's grids, if it was made from a body."""
    return problem._refinement()


def variations(problem: Problem) -> Variations | None:
    """Return what varies an experiment's constants and inputs, if it was made from a body."""
    return problem._variations()


def adapted(
    problem: Problem,
    mu: np.ndarray,
    at_steps: bool = False,
    course: Callable[[], Course] | None = None,
) -> Problem:
    """Refine a problem as ``Refinement.adapted`` does. Matrices are taken as they are."""
    grids = refinement(problem)
    return problem if grids is None else grids.adapted(mu, at_steps, course)
