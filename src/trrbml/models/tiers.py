"""The three tiers as users call them: these check their input, and leave the work to a model."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from trrbml.errors import InputError
from trrbml.models.hierarchy import experiment_model, hierarchy
from trrbml.models.kernel import TRAINING_SIZE
from trrbml.models.protocol import ExperimentModel, Model
from trrbml.problem import checks
from trrbml.problem.coordinates import UnitBox
from trrbml.problem.parts import JointProblem, parts
from trrbml.problem.problem import Problem, adapted
from trrbml.problem.trajectory import Trajectory
from trrbml.solvers.threads import one_blas_thread

_POD_TOLERANCE = 1e-11
"""The paper's epsilon_pod for ``extend``: a snapshot may lose this share of its norm."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective at one point, as ``evaluate`` returns it.

    Attributes
    ----------
    value : float
        The objective J, with its penalty.
    gradient : numpy.ndarray
        The derivative of J by each parameter.
    """

    value: float
    gradient: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimate:
    """Upper bounds on a surrogate's errors against the full model, as ``estimate`` returns them.

    The errors e of state and adjoint are measured in the paper's norm, the root of
    dt * sum over k of e_k' X e_k. Here X = A + sigma M at the middle of the parameters' ranges,
    with sigma = sin(pi / (4 K + 2)) / dt, which is about 0.8 / (K dt), or 0 after a steady start.
    A bound is infinite where the model is not coercive. For a joint problem, the squared norms
    of the experiments are summed.

    Attributes
    ----------
    value : float
        The bound for the objective.
    gradient : numpy.ndarray
        The bound for each entry of the gradient.
    state : float
        The bound for the states.
    adjoint : float or None
        The bound for the adjoint. With the Krylov solver, that is the adjoint within the basis in
        time, which is all that the gradient needs. The kernel model has no adjoint, and gives None.
    """

    value: float
    gradient: np.ndarray
    state: float
    adjoint: float | None


class FullOrderModel:
    """Solves a problem on all its unknowns: the paper's FOM.

    Where the time grid or the mesh is left to trrbml, `solve`, `outputs` and `sensitivities` first
    refine it to the tolerance at the given parameters. `evaluate` must be smooth, and so keeps the
    problem's grids, as the other tiers do. A result's ``problem`` has those that suit its values.

    For a joint problem, `evaluate` gives the sum. The other methods need one of its experiments.

    Parameters
    ----------
    problem : Problem
        The problem to solve.
    solver : {"auto", "march", "krylov", "multigrid"}
        "march" steps through time. "krylov" finds all steps at once, in a Krylov space and a basis
        in time. "multigrid" needs no factorisation, and suits large solids. All give the same
        solution, and "auto" picks the cheapest. A problem that is nonlinear, unsymmetric or has
        coefficients that vary in time always marches.

    Attributes
    ----------
    problem : Problem
        The problem.
    solver : str
        The solver that runs: "march", "krylov" or "multigrid".
    backend : str
        The library behind the factorisations: "cholmod" or "superlu", or "band" for a narrow
        general model. Multigrid has "pyamg".

    Examples
    --------
    >>> import trrbml
    >>> full = trrbml.FullOrderModel(trrbml.examples.building(cells=10, steps=50))
    >>> full.evaluate({"walls": 0.05, "doors": 0.05}).value < 1e-15
    True
    >>> full.outputs([0.02, 0.03]).shape, full.sensitivities([0.02, 0.03]).shape
    ((51, 86), (51, 86, 2))
    """

    def __init__(self, problem: Problem, solver: str = "auto") -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"problem: expected a Problem, got a {type(problem).__name__}")
        with one_blas_thread():
            self._tiers = hierarchy(problem, solver, lazily=True)
        self._model, self._choice = self._tiers.full, solver
        self.problem, self.solver, self.backend = problem, self._model.solver, self._model.backend

    @one_blas_thread()
    def solve(self, mu: Any) -> Trajectory:
        """Compute the states u^0 to u^K.

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        Trajectory
            The states in compressed form: ``[k]`` is the state at step k.
        """
        mu = self.problem.box.point("mu", mu)
        problem, model = self._adapted(mu)
        states = model.trajectory(mu)
        states._problem = None if problem is self.problem else problem
        return states

    def evaluate(self, mu: Any) -> Evaluation:
        """Compute the objective, and its exact gradient.

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        Evaluation
            The value and the gradient.

        Raises
        ------
        InputError
            If the problem has no objective, or no solution at `mu`.
        """
        _check_objective(self.problem)
        return _evaluate(self._model, self.problem, mu)

    @one_blas_thread()
    def outputs(self, mu: Any) -> np.ndarray:
        """Compute what the sensors read.

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        numpy.ndarray
            A row for each of the steps 0 to K, and a column for each sensor or row of C. Without
            an objective, the outputs are the states.
        """
        mu = self.problem.box.point("mu", mu)
        return self._adapted(mu)[1].outputs(mu)

    @one_blas_thread()
    def sensitivities(self, mu: Any) -> np.ndarray:
        """Compute the exact derivatives of `outputs`, at the cost of a solve for each parameter.

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        numpy.ndarray
            The entry [k, j, i] is the derivative of output j at step k by parameter i.
        """
        mu = self.problem.box.point("mu", mu)
        return self._adapted(mu)[1].output_derivatives(mu)

    def _adapted(self, mu: np.ndarray) -> tuple[Problem, ExperimentModel]:
        """Return the problem and its model, on grids that meet the tolerance at ``mu``."""
        if isinstance(self.problem, JointProblem):
            raise InputError(
                "problem: is joint, and each experiment has states and outputs of its own; make a "
                f"FullOrderModel of problem.experiments[name], for {list(self.problem.experiments)}"
            )
        finer = adapted(self.problem, mu, at_steps=True)
        if finer is self.problem:
            return finer, cast(ExperimentModel, self._model)
        return finer, experiment_model(finer, self._choice, once=True)


class ReducedModel:
    """A reduced basis with rigorous error bounds: the paper's RB-ROM.

    The basis is empty at first, and serves the state and the adjoint alike. The model shares the
    full model's time axis. So it marches where that marches, and otherwise nothing in it grows
    with the number of steps.

    Parameters
    ----------
    full : FullOrderModel
        The model to reduce. Its problem must have an objective, and be linear and symmetric with
        coefficients that are constant in time.

    Attributes
    ----------
    full : FullOrderModel
        The full model.
    problem : Problem
        Its problem.

    Examples
    --------
    >>> import trrbml
    >>> full = trrbml.FullOrderModel(trrbml.examples.building(cells=10, steps=50))
    >>> reduced = trrbml.ReducedModel(full)
    >>> reduced.extend([0.02, 0.03])
    >>> mu = [0.025, 0.03]
    >>> abs(reduced.evaluate(mu).value - full.evaluate(mu).value) <= reduced.estimate(mu).value
    True
    """

    def __init__(self, full: FullOrderModel) -> None:
        if not isinstance(full, FullOrderModel):
            raise InputError(f"full: expected a FullOrderModel, got a {type(full).__name__}")
        _check_objective(full.problem)
        self.full, self.problem = full, full.problem
        with one_blas_thread():
            self._model = full._tiers.reduce()

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._model.size

    @one_blas_thread()
    def extend(self, mu: Any) -> None:
        """Enrich the basis in place with a full solution and its adjoint (Procedure 3.6).

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.
        """
        solution = self.full._model.at(self.problem.box.point("mu", mu))
        self._model.enrich(solution, _POD_TOLERANCE, _POD_TOLERANCE)

    def evaluate(self, mu: Any) -> Evaluation:
        """Compute the reduced objective and its gradient (Definition 3.1).

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        Evaluation
            The value and the gradient.
        """
        return _evaluate(self._model, self.problem, mu)

    @one_blas_thread()
    def estimate(self, mu: Any) -> Estimate:
        """Bound the errors against the full model (Lemma 3.3 and Theorem 3.4).

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        Estimate
            The bounds for the value, the gradient, the state and the adjoint.
        """
        bounds = self._model.bounds(self._model.at(self.problem.box.point("mu", mu)))
        return Estimate(float(bounds.value), bounds.gradient, bounds.state, bounds.adjoint)


class KernelModel:
    """Interpolates reduced solutions over the parameters: the paper's ML-ROM.

    A Gaussian kernel interpolates the last ten solutions, on the box scaled to [-1, 1].

    Parameters
    ----------
    reduced : ReducedModel
        The model to learn from. Its basis may go on growing.

    Attributes
    ----------
    reduced : ReducedModel
        The reduced model.
    problem : Problem
        Its problem.

    Examples
    --------
    >>> import trrbml
    >>> full = trrbml.FullOrderModel(trrbml.examples.building(cells=10, steps=50))
    >>> reduced = trrbml.ReducedModel(full)
    >>> reduced.extend([0.02, 0.03])
    >>> learned = trrbml.KernelModel(reduced)
    >>> learned.train([[0.02, 0.03], [0.03, 0.03], [0.02, 0.04]])
    >>> mu = [0.025, 0.035]
    >>> abs(learned.evaluate(mu).value - full.evaluate(mu).value) <= learned.estimate(mu).value
    True
    """

    def __init__(self, reduced: ReducedModel) -> None:
        if not isinstance(reduced, ReducedModel):
            raise InputError(f"reduced: expected a ReducedModel, got a {type(reduced).__name__}")
        self.reduced, self.problem = reduced, reduced.problem
        self._model = reduced.full._tiers.learn(reduced._model, UnitBox(self.problem.box))

    @one_blas_thread()
    def train(self, points: Any) -> None:
        """Add reduced solutions to the training data, and interpolate the last ten.

        Parameters
        ----------
        points : sequence of array_like or mapping
            The parameters at which to solve the reduced model.
        """
        listed = checks.items("points", points, "parameter vectors")
        if not listed:
            raise InputError("points: the list is empty")
        checked = [self.problem.box.point(f"points[{i}]", mu) for i, mu in enumerate(listed)]
        for mu in checked[-TRAINING_SIZE:]:
            self._model.collect(self.reduced._model.at(mu))
        self._model.train()

    def evaluate(self, mu: Any) -> Evaluation:
        """Compute the objective of the learned states, and its gradient (Definition 4.1).

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        Evaluation
            The value, and the gradient by the chain rule.

        Raises
        ------
        InputError
            If the model has not been trained.
        """
        return _evaluate(self._model, self.problem, mu)

    @one_blas_thread()
    def estimate(self, mu: Any) -> Estimate:
        """Bound the errors against the full model (equation (16) and Theorem 4.3).

        Parameters
        ----------
        mu : array_like or mapping
            The parameters, in order or by name. Names that are left out take their start.

        Returns
        -------
        Estimate
            The bounds for the value, the gradient and the state.
        """
        bounds = self._model.bounds(self._model.at(self.problem.box.point("mu", mu)))
        return Estimate(float(bounds.value), bounds.gradient, bounds.state, None)


@one_blas_thread()
def _evaluate(model: Model, problem: Problem, mu: Any) -> Evaluation:
    solution = model.at(problem.box.point("mu", mu))
    return Evaluation(solution.value, solution.gradient.copy())


def _check_objective(problem: Problem) -> None:
    if any(part.problem.objective is None for part in parts(problem)):
        raise InputError("objective: this problem has none, so it can only be solved forward")
