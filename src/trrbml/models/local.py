"""What the errors of a fit need of its model: derivatives, and solves of slightly other problems.

A small or a general model solves for all that in full, from the last state of its fit. A large
linear one takes it from the reduced basis that its fit has built.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest
from typing import cast

import numpy as np

from trrbml.linalg.field import Field, total
from trrbml.models.general.model import GeneralSolution
from trrbml.models.hierarchy import experiment_model
from trrbml.models.joint import JointSolution, JointSurrogate
from trrbml.models.linear.full import BasisModel, FullSolution, LinearModel
from trrbml.models.linear.iterative import IterativeSolution
from trrbml.models.linear.reduced import ReducedBasis
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.protocol import (
    FULL_ACCURACY,
    ExperimentModel,
    ExperimentSolution,
    Linearisation,
    Local,
    Solution,
    Surrogate,
)
from trrbml.problem.problem import Problem

_LARGE = 3000
"""With fewer unknowns, full solves cost little more than those on a basis."""
_ACCURACY = 1e-3
"""The outputs' derivative along any direction may be off by this share."""
_FINEST = 1e-8
"""A direction that the readings see less than this is not resolved any further."""
_STATE_TOLERANCE, _ADJOINT_TOLERANCE = 1e-9, 1e-5
"""Without the fit's basis, a new one takes in the solution to these relative errors."""


def local(problem: Problem, mu: np.ndarray, solver: str) -> Local:
    """Solve one experiment afresh at its fitted parameters."""
    solution = experiment_model(problem, solver).at(mu)
    return _OnBasis(solution, None) if _has_basis(solution) else _InFull(solution, solver)


def kept(solution: Solution, surrogate: Surrogate | None) -> list[Local | None]:
    """Return, for each experiment, what its errors can use of a fit that has ended here."""
    if isinstance(solution, JointSolution):
        bases = surrogate.members if isinstance(surrogate, JointSurrogate) else []
        pairs = zip_longest(solution.members, bases)
        return [each for pair in pairs for each in kept(*pair)]
    own = cast(ExperimentSolution, solution)
    if _has_basis(own):
        return [_OnBasis(own, cast(ReducedBasis | None, surrogate))]
    return [_InFull(own, "auto") if _serves_errors(own) else None]


def _serves_errors(solution: ExperimentSolution) -> bool:
    """A cluster is closed when its fit ends, and marching is slow for linear sensitivities."""
    if isinstance(solution, GeneralSolution):
        return solution.model.solve == solution.model.sweeps.solve
    if not isinstance(solution, FullSolution) or type(solution.model) is not LinearModel:
        return False
    return solution.model.solver != "march"


def _has_basis(solution: ExperimentSolution) -> bool:
    if isinstance(solution, IterativeSolution):
        return True
    if not isinstance(solution, FullSolution) or type(solution.model) is not LinearModel:
        return False
    return solution.model.experiment.size >= _LARGE and not solution.system.terms.box.histories


class _InFull:
    """The ``Local`` model that is the full one."""

    is_exact = True

    def __init__(self, solution: ExperimentSolution, solver: str) -> None:
        self.solution, self._solver = solution, solver

    def linearise(self) -> Linearisation:
        self.solution.refine(FULL_ACCURACY, FULL_ACCURACY)
        return self.solution.linearise()

    def varied(self, problem: Problem) -> ExperimentModel:
        return experiment_model(
            problem, self._solver, once=not problem.experiment.observations.tables
        )


class _OnBasis:
    """The ``Local`` model on a reduced basis."""

    is_exact = False

    def __init__(self, solution: ExperimentSolution, surrogate: ReducedBasis | None) -> None:
        assert isinstance(solution, FullSolution | IterativeSolution)
        self.solution, self._surrogate = solution, surrogate

    def linearise(self) -> Linearisation:
        solution = self.solution
        solution.refine(FULL_ACCURACY, solution.adjoint_tolerance)
        if isinstance(solution, IterativeSolution):
            tolerance = _tolerance(solution.reduced(10 * _ACCURACY).gauss_newton())
            return solution.linearise(tolerance)
        system, reduced = solution.system, self._reduced
        found = [self._basis.system.in_full(each) for each in reduced.output_derivatives()]
        if not self._hold(found):
            # A tolerance is on the field, of which a few sensors may read only a faint part.
            is_field = self._basis.system.projected is not None
            tolerance = _tolerance(system.misfit.gram(found)) if is_field else FULL_ACCURACY
            found = []
            for batch in solution.sensitivity_batches(tolerance):
                found += [solution.output_derivative(i, f) for i, f in enumerate(batch, len(found))]
                # The gradients of varied problems need them too.
                self._basis.system.absorb_fields(batch, max(tolerance, _ADJOINT_TOLERANCE))
        return Linearisation(system.terms.axis, solution.outputs, found, system.misfit)

    def varied(self, problem: Problem) -> ExperimentModel:
        solution = self.solution
        if isinstance(solution, IterativeSolution):
            return BasisModel(problem, solution.model.space.system)
        return BasisModel(problem, self._basis.system)

    @cached_property
    def _basis(self) -> ReducedBasis:
        if self._surrogate is None:
            self._surrogate = self.solution.model.reduce()
            self.solution.refine(FULL_ACCURACY, _ADJOINT_TOLERANCE)
            self._surrogate.enrich(self.solution, _STATE_TOLERANCE, _ADJOINT_TOLERANCE, widely=True)
        return self._surrogate

    @property
    def _reduced(self) -> LinearSolution:
        return self._basis.at(self.solution.mu)

    def _hold(self, derivatives: Sequence[Field]) -> bool:
        """Check derivatives by one full solve, along a direction that has a share of every one."""
        solution, system = self.solution, self.solution.system
        gram = system.misfit.gram(derivatives)
        scales = _scales(gram)
        values, vectors = np.linalg.eigh(gram * np.outer(scales, scales))
        if not (scales.all() and values[0] > _FINEST):  # Only full solves can tell what is zero.
            return False
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(values))
        direction = scales * (vectors @ (signs / np.sqrt(values)))
        parts = [each.scaled(-length) for each, length in zip(derivatives, direction, strict=True)]
        parts.append(solution.output_derivative_along(direction, _tolerance(gram) / 3))
        error = total(parts).orthonormal_in_time()
        return bool(system.misfit.gram([error])[0, 0] <= _ACCURACY**2 * len(values))


def _scales(gram: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.abs(np.diag(gram)))
    return np.asarray(1 / np.where(lengths > 0, lengths, np.inf))


def _tolerance(gram: np.ndarray) -> float:
    """Return the relative error of each derivative that keeps their worst combination accurate."""
    scales = _scales(gram)
    least = float(np.linalg.eigvalsh(gram * np.outer(scales, scales))[0])
    return max(_ACCURACY * math.sqrt(max(least, 0)), FULL_ACCURACY if least < _FINEST else 0.0)
