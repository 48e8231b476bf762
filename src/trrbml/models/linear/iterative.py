"""The full model of a linear problem without a factorisation, and the reduced model that it leaves.

Each solution is a Galerkin solution in the model's ``Subspace``, which first grows until that is as
accurate as was asked for. The same basis is the reduced model, and gives the derivatives.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from trrbml.linalg.field import Field
from trrbml.models.linear import knots
from trrbml.models.linear.assembled import FINEST, FullSystem
from trrbml.models.linear.corrections import FELL_BACK
from trrbml.models.linear.full import LinearModel
from trrbml.models.linear.projection import ReducedSystem
from trrbml.models.linear.reduced import ReducedBasis
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.linear.subspace import Subspace, SubspaceSolver, Target
from trrbml.models.linear.system import Thetas
from trrbml.models.protocol import FULL_ACCURACY, Linearisation, Solution
from trrbml.problem.problem import Problem

_GRADIENT_SLACK, _FINEST_DERIVATIVES, _ROUGHEST_DERIVATIVES = 1000.0, 1e-7, 0.1
"""The derivatives may be so many times rougher than an adjoint, between these limits. An adjoint's
tolerance is a thousandth of what a certificate allows, if its error lines up with the residuals."""
_ROUGHEST_FIT, _SHARE_OF_NOISE = 3e-7, 0.01
"""A fit's outputs are at least this accurate. They need be no more so than this share of one
reading's noise, or than the first number in the parameters."""
_NOTICEABLE = 1e-5
"""A larger error of the outputs earns a warning, if it can move the fit by a standard error."""
_OUTPUTS_GAIN = 10.0
"""On the way, a fit needs only outputs, which are at least so many times better than the energy."""
_FOR_LINEARISING = 1e-4
_OUTPUTS_PER_PARAMETER = 0.5
"""With fewer outputs than this, their adjoints take a smaller basis than the sensitivities."""


class IterativeModel(LinearModel):
    """A ``LinearModel`` whose solver is a ``Subspace``."""

    checking_tolerance = 1e-6

    def __init__(self, problem: Problem, system: FullSystem) -> None:
        super().__init__(problem, system)
        self.space, self.is_for_fit = Subspace(system), False
        self.differentiated: tuple[np.ndarray, float] | None = None
        """The coefficients and slopes at the last check of the derivatives, and their error."""

    def prepare_fit(self) -> None:
        """From now on, solve no more accurately than the readings and the certificate need."""
        super().prepare_fit()
        self.is_for_fit = True

    @property
    def backend(self) -> str:
        return self.system.family.backend if self.space.corrector.has_failed else "pyamg"

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> "IterativeSolution":
        self.experiment.check_semidefinite(mu)
        return IterativeSolution(self, mu, tolerance)

    def reduce(self) -> "SharedBasis":
        return SharedBasis(self)

    def _spanning(self, solution: LinearSolution, system: FullSystem) -> ReducedSystem:
        return self.space.system.for_system(system)


class _Reduced(LinearSolution):
    system: ReducedSystem


class IterativeSolution(LinearSolution):
    """A solution on all the unknowns, which leaves all that it can to its reduced form."""

    def __init__(self, model: IterativeModel, mu: np.ndarray, tolerance: float) -> None:
        super().__init__(model.system, model.prior, mu, tolerance)
        self.model, self._space, self._reached = model, model.space, (math.inf, math.inf)
        self._differentiated = model.differentiated if model.is_for_fit else None
        self._reduced: _Reduced | None = None
        self._enough: float | None = None
        self._gain = 0.0
        """The outputs' relative error over that in energy, as the latest solve has found it."""
        self.solver = SubspaceSolver(model.space, mu)

    def reduced(self, derivatives: float = math.inf) -> "_Reduced":
        """Return the Galerkin solution, whose outputs' derivatives have this relative error."""
        derivatives = max(derivatives / max(self._gain, 1), FINEST)
        state = max(min(self.tolerance, derivatives), FINEST)
        if self.model.is_for_fit and state > _ROUGHEST_FIT:
            state = min(_OUTPUTS_GAIN * state, derivatives)
        elif self.model.is_for_fit:
            rough = self._solved(_ROUGHEST_FIT, math.inf)
            if self._enough is None:
                self._enough = _enough_for_fit(rough) / max(self._gain, 1)
            state = max(state, min(self._enough, derivatives))
        return self._solved(state, derivatives)

    def _solved(self, state: float, derivatives: float) -> "_Reduced":
        if derivatives < math.inf and (last := self._differentiated):
            # Derivatives lose about as much accuracy as the coefficients have changed.
            inherited = last[1] + _change(last[0], self._coefficients)
            self._reached, self._differentiated = (self._reached[0], inherited), None
        if self._reduced is None or state < self._reached[0] or derivatives < self._reached[1]:
            load, reached = self.system.load(self.thetas), list(self._reached)
            observed = bool(self.model.experiment.observations.tables)
            first = [Target(load, state, observed=observed)] if state < reached[0] else []
            others = self._for_derivatives(load, derivatives) if derivatives < reached[1] else []
            found = self._space.solve(self.mu, targets := first + others)
            shares = [f.error / t.tolerance for t, f in zip(targets, found, strict=True)]
            if first:
                reached[0], self._gain = found[0].error, found[0].gain
            if derivatives < reached[1]:
                reached[1] = derivatives * max(shares[len(first) :], default=0)
                self.model.differentiated = self._coefficients, reached[1]
            self._reached = reached[0], reached[1]
            self._reduced = _Reduced(self._space.system.frozen(), self.prior, self.mu)
            if self._space.system.anchor_at(self._reduced):
                self._reduced = _Reduced(self._space.system.frozen(), self.prior, self.mu)
        return self._reduced

    @property
    def _coefficients(self) -> np.ndarray:
        return np.concatenate([each.ravel() for each in (*self.thetas, *self.theta_gradients)])

    def _for_derivatives(self, load: Field, tolerance: float) -> list[Target]:
        """By duality, either the sensitivities or the adjoints give the outputs' derivatives."""
        system, slopes, others = self.system, self.theta_gradients, np.flatnonzero(~self.driving)
        shape = system.terms.axis.size, system.terms.operator.size
        if shape[1] < _OUTPUTS_PER_PARAMETER * len(others):
            noise = Field(None, np.random.default_rng(0).standard_normal(shape))
            return [Target(system.adjoint_load(self.thetas, noise), tolerance, adjoint=True)]
        targets = [Target(each, tolerance) for each in knots.probe_loads(system, slopes)]
        each = tolerance / math.sqrt(len(others) or 1)
        box = system.terms.box  # Near zero, a parameter's value says nothing of its size.
        sizes = np.where(box.signed | (self.mu == 0), box.slopes(self.mu), box.sizes(self.mu))
        slopes = Thetas(*(group * sizes for group in slopes)).column(others)
        return targets + [Target(load, each, slopes=slopes)] * bool(len(others))

    @property
    def _for_gradient(self) -> float:
        slack = _GRADIENT_SLACK * self.adjoint_tolerance
        return min(max(slack, _FINEST_DERIVATIVES), _ROUGHEST_DERIVATIVES)

    def refine(self, tolerance: float, adjoint_tolerance: float) -> None:
        if tolerance < self.tolerance:
            vars(self).pop("squared_outputs", None)
        super().refine(tolerance, adjoint_tolerance)

    @cached_property
    def primal(self) -> Field:
        return (reduced := self.reduced()).system.lifted(reduced.primal)

    @cached_property
    def outputs(self) -> Field:
        return (reduced := self.reduced()).system.in_full(reduced.outputs)

    @property
    def misfit(self) -> float:
        return self.reduced().misfit

    @cached_property
    def squared_outputs(self) -> float:
        return self.reduced().squared_outputs

    @property
    def cancellation(self) -> float:  # type: ignore[override]
        return max(self.system.terms.cancellation(self.thetas), self._unresolved)

    @property
    def _unresolved(self) -> float:
        """The outputs' relative error at the finest tolerance, if that matters, or else zero."""
        error = self._gain * FINEST
        matters = error > _NOTICEABLE and error**2 * self.squared_outputs > self.noise_variance
        return error if matters else 0.0

    @property
    def overshoot(self) -> float:
        return self.reduced().overshoot

    @property
    def gradient(self) -> np.ndarray:  # type: ignore[override]
        return self.reduced(self._for_gradient).gradient

    def gauss_newton(self, tolerance: float = FULL_ACCURACY) -> np.ndarray:
        return self.reduced(max(tolerance, self._for_gradient)).gauss_newton()

    def output_derivatives(self, tolerance: float = FULL_ACCURACY) -> Sequence[Field]:
        reduced = self.reduced(tolerance)
        found = reduced.output_derivatives()
        return (
            [reduced.system.in_full(each) for each in found] if reduced.system.projected else found
        )

    def linearise(self, tolerance: float = _FOR_LINEARISING) -> Linearisation:
        found = super().linearise(tolerance)
        warnings = [FELL_BACK] * self._space.corrector.has_failed
        if error := self._unresolved:
            warnings.append(
                "The sensors read so faint a part of the field that multigrid leaves a relative "
                f'error of about {error:.0e} in their outputs. solver="krylov" keeps more digits.'
            )
        return replace(found, warnings=warnings)


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """Return the largest relative change of any entry."""
    sizes = np.maximum(np.abs(before), np.abs(after))
    return float(np.max(np.abs(after - before) / np.where(sizes > 0, sizes, 1), initial=0))


def _enough_for_fit(reduced: LinearSolution) -> float:
    """Return the relative error of the outputs that neither the noise nor the parameters show."""
    if not (outputs := reduced.squared_outputs):
        return _ROUGHEST_FIT
    sizes = reduced.system.terms.box.sizes(reduced.mu)
    least = np.linalg.eigvalsh(reduced.gauss_newton() * np.outer(sizes, sizes))[0] / 2
    squares = max(_SHARE_OF_NOISE**2 * reduced.noise_variance, _ROUGHEST_FIT**2 * least)
    return min(math.sqrt(squares / outputs), _ROUGHEST_FIT)


class SharedBasis(ReducedBasis):
    """The ``Surrogate`` that takes over the basis which the full model has grown."""

    def __init__(self, full: IterativeModel) -> None:
        super().__init__(full.system, full.prior)
        self._model, self._space = full, full.space

    def enrich(
        self, solution: Solution, tolerance: float, adjoint_tolerance: float, widely: bool = False
    ) -> None:
        assert isinstance(solution, IterativeSolution)
        solution.refine(tolerance, adjoint_tolerance)
        _ = solution.gradient
        self._catch_up()

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._model.differentiated = None
        self._space.system = type(self.system)(self.system.full)
        self._space.system.restore(arrays["basis"], arrays.get("anchor"), arrays.get("product_at"))
        self._catch_up()

    def _catch_up(self) -> None:
        basis = self.system.basis
        self.system.follow(self._space.system)
        if self.system.basis is not basis:
            self._residuals = None
