"""Chooses the models for a problem."""

from functools import partial

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.models.joint import JointHierarchy
from trrbml.models.kernel import KernelInterpolation
from trrbml.models.linear.full import LinearModel
from trrbml.models.linear.reduced import ReducedBasis
from trrbml.models.protocol import Course, ExperimentModel, Hierarchy, Workers
from trrbml.models.remote import RemoteModel
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem

SOLVERS = ("auto", "march", "krylov")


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
            own = part.problem
            full = RemoteModel(own, solver, workers, slot) if workers else LinearModel(own, solver)
            if not lazily:
                _ = full.system.misfit
        each.append(Hierarchy(full, partial(ReducedBasis, full), KernelInterpolation, full.course))
    return each[0] if len(each) == 1 else JointHierarchy(experiments, each, workers).hierarchy()


def experiment_model(problem: Problem, solver: str) -> ExperimentModel:
    """Set up the full model of a single experiment."""
    check_solver(solver)
    return LinearModel(problem, solver)


def solver_again(problem: Problem, solver: str, default: str = "auto") -> str:
    """Return the choice that repeats the ``solver`` which a run reported, or else the default.

    On an uneven grid, "krylov" is also the name of the dense solver that "auto" may pick. And the
    experiments of a joint problem may have had different solvers.
    """
    uniform = all(part.problem.experiment.scheme.uniform for part in parts(problem))
    return solver if uniform and solver in SOLVERS else default


def simulate(problem: Problem, mu: np.ndarray, chosen: list[int] | slice = slice(None)) -> Course:
    """Solve a single experiment once on its full model, for the chosen outputs alone."""
    full = LinearModel(problem, "auto", once=True)
    return full.course(full.at(mu), chosen)
