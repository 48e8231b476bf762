"""Chooses the models for a problem."""

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.models.kernel import KernelInterpolation
from trrbml.models.linear.full import LinearModel
from trrbml.models.linear.reduced import ReducedBasis
from trrbml.models.protocol import Course, Hierarchy
from trrbml.problem.problem import Problem

SOLVERS = ("auto", "march", "krylov")


def check_solver(solver: str) -> None:
    if solver not in SOLVERS:
        raise InputError(f"solver: {solver!r} is unknown; {suggestion(str(solver), SOLVERS)}")


def hierarchy(problem: Problem, solver: str = "auto") -> Hierarchy:
    """Set up the full model of a problem with an objective. The other tiers are built on demand."""
    check_solver(solver)
    full = LinearModel(problem, solver)
    _ = full.system.misfit  # Projecting the data is part of the set-up.
    return Hierarchy(full, lambda: ReducedBasis(full), KernelInterpolation)


def simulate(problem: Problem, mu: np.ndarray, chosen: list[int] | slice = slice(None)) -> Course:
    """Solve a problem once on its full model, for the chosen outputs alone."""
    full = LinearModel(problem, "auto", once=True)
    return full.course(full.at(mu), chosen)
