"""The default method: a Gauss-Newton trust region on the reduced model.

It keeps the paper's plan, to minimise a reduced model and enrich it at the result. But the error
bounds overestimate by orders of magnitude, so the region here is a plain box, which grows and
shrinks with the agreement between predicted and actual decrease. Gauss-Newton steps then converge
about quadratically, and each full solve need only be as accurate as the next step requires.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from trrbml.models.protocol import FULL_ACCURACY
from trrbml.optimize.gauss_newton import GaussNewton
from trrbml.optimize.optimiser import ReducedOptimiser
from trrbml.optimize.progress import Progress
from trrbml.optimize.steps import Descent, descend
from trrbml.optimize.stopping import ROUGHEST_ADJOINT
from trrbml.optimize.tiers import Point

_LARGEST_RADIUS = 1.0
"""The first trust region is the whole unit box."""
_FIRST_WIDE_RADIUS = 0.3
"""In a wider range it is about a decade, as the first basis is no guide any further."""
_ROUGHEST_STATE = 1e-3
"""Far from the optimum, the state is solved to this relative residual."""
_CAUCHY_SHARE = 1e-3
"""A step is accepted if this share of the first step's gain survives on the enriched model."""
_GOOD_AGREEMENT = 0.5
"""The region doubles after a step that gains this share of what was predicted."""
_LONG_STEP = 0.1
"""After a step of this length in the unit box, the optimum is taken to be still far."""
_MOST_STEPS_AFAR = 20
"""A subproblem takes at most so many steps beyond that distance, before the model is checked."""
_SAFETY = 1e-2
"""Errors of the model are kept to this share of the distance that is expected to remain."""
_LAST_DISTANCE = 1e-6
"""A point this near the optimum may be the last, and is solved as its certificate will need."""
_FINEST_ADJOINT = 100 * FULL_ACCURACY


class GaussNewtonTrustRegion(ReducedOptimiser):
    """Each iteration minimises the reduced model in a box, and checks the result."""

    _PATIENCE = 60

    @property
    def _scaled(self) -> bool:
        return True

    def iterations(self) -> Iterator[bool]:
        while self.status is None:
            start = self.current
            descent = self._solve_subproblem(start)
            accepted = descent is not None and self._decide(start, *descent)
            gained = accepted and self.current.improves_on(start)
            stuck = self.progress.record(descent is not None, accepted, gained)
            if self.status is None:
                self._test_convergence(stuck)
            yield accepted

    def _solve_subproblem(self, start: Point) -> Descent | None:
        steps_afar = itertools.count(1)

        def finished(point: Point) -> bool:
            """Far from where it was built, a model's minimum is not worth many digits."""
            distance = _distance(start, point)
            if distance > _LONG_STEP and next(steps_afar) > _MOST_STEPS_AFAR:
                return True
            rule = self.rule.for_subproblem(_SAFETY * distance**2)
            return rule.is_accurate(point, point.gauss_newton)

        strategy = GaussNewton(*start.room(self.progress.radius), self.tiers.box.is_knot)
        return descend(strategy, start, self.options.max_inner_iterations, finished)

    def _decide(self, start: Point, cauchy: Point, candidate: Point) -> bool:
        """Solve the full model at the subproblem's result, and accept or reject that."""
        self._choose_accuracy(start, candidate)
        full = self.tiers.full.trial(candidate.mu, self.progress.tolerance)
        if full is None:
            return self._reject(start, candidate)
        if full.value <= start.value and self._is_final(full, candidate.gauss_newton):
            full.model_curvature = candidate.model_curvature
            self._move(full, full)  # The last point needs no enrichment.
            self.status = "converged"
            return True
        updated = self._enriched_at(full)
        gain = _CAUCHY_SHARE * (start.value - cauchy.value) - start.rounding
        if updated.value > start.value - gain:
            # Both values should come from one model, which knows both points equally well.
            self.current = self._enriched_at(self.full)
            updated = self.tiers.reduced.at(full.mu)
            if updated.value > self.current.value - gain:
                return self._reject(start, candidate)
        if start.value - updated.value > _GOOD_AGREEMENT * (start.value - candidate.value):
            self.progress.radius = min(2 * self.progress.radius, _LARGEST_RADIUS)
        self._move(full, updated)
        return True

    def _reject(self, start: Point, candidate: Point) -> bool:
        self.progress.radius = _distance(start, candidate) / 2
        return False

    def _choose_accuracy(self, start: Point, candidate: Point) -> None:
        """Set the next full solve's tolerances, expecting the square of this step to remain."""
        progress, knots = self.progress, self.tiers.box.is_knot
        step = float(np.abs(start.x - candidate.x)[~knots].max(initial=0))
        remaining = max(step**2, min(self.options.tolerance, _LAST_DISTANCE))
        progress.long_step = step > _LONG_STEP
        # Both are in units of the box: how fast the outputs change, and how large the residual is.
        outputs = candidate.squared_outputs
        curvature = float(np.diag(candidate.gauss_newton)[~knots].max(initial=0))
        sensitivity = math.sqrt(curvature / outputs) if outputs else 1.0
        residual = math.sqrt(candidate.reducible / curvature) if curvature else 1.0
        state = _SAFETY * remaining * min(sensitivity, 1.0) if remaining > _LAST_DISTANCE else 0.0
        progress.tolerance = min(max(state, FULL_ACCURACY), progress.tolerance)
        adjoint = ROUGHEST_ADJOINT * remaining / max(residual, remaining)
        if knots.all():  # The gradient by knots alone needs no adjoint of the full model.
            adjoint = ROUGHEST_ADJOINT
        elif knots.any() and not state:  # Weakly fixed knots magnify any error of the gradient.
            adjoint = 0.0
        progress.adjoint_tolerance = max(adjoint, _FINEST_ADJOINT)

    def _is_final(self, full: Point, hessian: np.ndarray) -> bool:
        """Test the stopping rule on the full model, at first loosely and then exactly."""
        if self.progress.long_step:
            return False
        full.solution.refine(self.progress.tolerance, self.progress.adjoint_tolerance)
        if not self.rule.is_accurate(full, hessian):
            return False
        return self._certify(full, hessian) and self.rule.is_accurate(full, hessian)

    def _begin(self, mu: np.ndarray) -> None:
        super()._begin(mu)
        coordinates, knots = self.tiers.coordinates, self.tiers.box.is_knot
        if np.any(((coordinates.lower != 0) | (coordinates.upper != 1)) & ~knots):
            self.progress.radius = _FIRST_WIDE_RADIUS

    def _first_progress(self, mu: np.ndarray) -> Progress:
        if self.tiers.box.is_knot.all():  # The first basis is then right everywhere, and the last.
            return Progress(
                mu, _LARGEST_RADIUS, self.options.max_step, FULL_ACCURACY, ROUGHEST_ADJOINT
            )
        tolerances = _ROUGHEST_STATE, ROUGHEST_ADJOINT
        return Progress(mu, _LARGEST_RADIUS, self.options.max_step, *tolerances, long_step=True)


def _distance(a: Point, b: Point) -> float:
    return float(np.abs(a.x - b.x).max())
