"""Chooses the models for a problem."""

from functools import partial
from typing import NoReturn

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.models.general.model import GeneralModel
from trrbml.models.joint import JointHierarchy
from trrbml.models.kernel import KernelInterpolation
from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.full import LinearModel
from trrbml.models.linear.iterative import IterativeModel
from trrbml.models.protocol import Course, ExperimentModel, Hierarchy, Workers, without_bounds
from trrbml.models.remote import RemoteModel, remote_passes
from trrbml.problem.experiment import Experiment
from trrbml.problem.general import GeneralExperiment
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem

SOLVERS = ("auto", "march", "krylov", "multigrid")


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise InputError(f"solver: {solver!r} is unknown; {suggestion(str(solver), SOLVERS)}")


def hierarchy(
    problem: Problem, solver: str = "auto", workers: Workers | None = None, lazily: bool = False
) -> Hierarchy:
    """Set up the full model of a problem. The other tiers are built on demand.

    Any ``workers`` do the full model's solves. Projecting the data is part of the set-up, unless
    that is done ``lazily``, as it must be for a problem without an objective.
    """
    check_solver(solver)
    each = []
    for slot, part in enumerate(experiments := parts(problem)):
        with part.naming():
            each.append(_tiers(part.problem, solver, workers, slot, lazily))
    return each[0] if len(each) == 1 else JointHierarchy(experiments, each, workers).hierarchy()


def _tiers(
    problem: Problem, solver: str, workers: Workers | None, slot: int, lazily: bool
) -> Hierarchy:
    if isinstance(problem.experiment, GeneralExperiment):
        general, reason = _general(problem, solver), problem.experiment.equations.reason
        if workers:
            general.solve = remote_passes(problem, workers, slot)
        return Hierarchy(
            general, partial(_refuse, reason), KernelInterpolation, general.course, reason
        )
    full = linear_model(problem, solver)
    if workers and not isinstance(full, IterativeModel):  # That one's basis cannot travel.
        full = RemoteModel(problem, full.system, workers, slot)
    if not lazily:
        full.prepare_fit()
    return Hierarchy(full, full.reduce, KernelInterpolation, full.course)


def linear_model(problem: Problem, solver: str, once: bool = False) -> LinearModel:
    """Set up the full model of a linear experiment, with the solver that suits it."""
    assert isinstance(problem.experiment, Experiment)
    system = FullSystem(problem.experiment, problem.box, solver, once)
    return (IterativeModel if system.kind == "multigrid" else LinearModel)(problem, system)


def _general(problem: Problem, solver: str) -> GeneralModel:
    assert isinstance(problem.experiment, GeneralExperiment)
    if solver in ("krylov", "multigrid"):
        raise InputError(
            f'solver: "{solver}" needs linear, symmetric equations with constant coefficients, but '
            f'{problem.experiment.equations.reason}; use "auto"'
        )
    return GeneralModel(problem)


def _refuse(reason: str) -> NoReturn:
    raise InputError(f"problem: has no reduced model: {without_bounds(reason)}")


def experiment_model(problem: Problem, solver: str, once: bool = False) -> ExperimentModel:
    """Set up the full model of a single experiment, for a whole fit or for solving ``once``."""
    check_solver(solver)
    if isinstance(problem.experiment, GeneralExperiment):
        return _general(problem, solver)
    return linear_model(problem, solver, once)


def solver_again(problem: Problem, solver: str, default: str = "auto") -> str:
    """Return the choice that repeats the ``solver`` which a run reported, or else the default.

    On an uneven grid, "krylov" is also the name of the dense solver that "auto" may pick. And the
    experiments of a joint problem may have had different solvers.
    """
    uniform = all(part.problem.experiment.scheme.uniform for part in parts(problem))
    return solver if solver == "multigrid" or (uniform and solver in SOLVERS) else default


def simulate(problem: Problem, mu: np.ndarray, chosen: list[int] | slice = slice(None)) -> Course:
    """Solve a single experiment once on its full model, for the chosen outputs alone."""
    full = experiment_model(problem, "auto", once=True)
    return full.course(full.at(mu, full.checking_tolerance), chosen)
