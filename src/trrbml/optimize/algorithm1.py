"""Algorithm 1 of Klein and Ohlberger (arXiv:2503.21252): the error-aware trust region.

Each iteration minimises the reduced model where its error bound is small. The result must beat the
subproblem's first step, on the next model: that is the error-aware sufficient decrease condition
(24). The error bound often decides this beforehand, by (25) or (26). The comments give the
algorithm's line numbers, and ``docs/method.md`` gives the reasons for each departure.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from trrbml.models.protocol import Hierarchy
from trrbml.optimize.bfgs import Bfgs
from trrbml.optimize.optimiser import ReducedOptimiser
from trrbml.optimize.options import Options
from trrbml.optimize.progress import LARGEST_RADIUS, Progress
from trrbml.optimize.quadratic import damped
from trrbml.optimize.smoothing import Smoother
from trrbml.optimize.steps import Descent
from trrbml.optimize.subproblem import Subproblem
from trrbml.optimize.tiers import Point
from trrbml.problem.parameters import Box

_SNAPSHOT_TOLERANCE = 1e-8
"""The snapshots' relative accuracy, the paper's epsilon_pod, until a certificate needs more."""
_CAUCHY_SHARE = 0.9
"""This share of the first step's gain must survive. Asking for all would reject on rounding."""
_OFFSET_SHARE = 0.01
"""The default offset c is what J's curvature adds over about a tenth of the box."""
_GOOD_AGREEMENT = 0.5
"""A scaled run's region grows after a step that gains this share of what was predicted."""
_RADIUS_GROWTH, _STEP_GROWTH = 4.0, 2.0
"""The bound is quadratic in the distance, so these let the next subproblem go twice as far."""
_IDENTITY_ITERATIONS = 8
"""A scaled run that needs more subproblems starts each from the Gauss-Newton matrix."""

InnerLoop = Callable[[Subproblem], Descent | None]


class _Updated(NamedTuple):
    """The full model and the newly enriched one, at one point."""

    full: Point
    reduced: Point


class ErrorAwareTrustRegion(ReducedOptimiser):
    """Algorithm 1, with ``inner_loop`` for its line 3. Line 1 is ``start``."""

    def __init__(
        self,
        models: Hierarchy,
        box: Box,
        options: Options,
        smoother: Smoother,
        inner_loop: InnerLoop,
    ) -> None:
        super().__init__(models, box, options, smoother)
        self._inner_loop = inner_loop

    def iterations(self) -> Iterator[bool]:
        """Run the outer loop, lines 2 to 15."""
        while self.status is None:  # Line 2.
            start = self.current
            descent = self._inner_loop(self._subproblem())  # Line 3.
            accepted = descent is not None and self._decide(start, *descent)  # Lines 4 to 14.
            gained = accepted and self.current.improves_on(start)
            stuck = self.progress.record(descent is not None, accepted, gained)  # Remark 5.1.
            restarted = self.progress.restart_bfgs(self.options, stuck)
            self._test_convergence(stuck and not restarted)  # Criterion (27).
            yield accepted  # Line 15.

    def _decide(self, start: Point, cauchy: Point, candidate: Point) -> bool:
        """Accept or reject the subproblem's result, and update the model and the region."""
        gain = _CAUCHY_SHARE * (start.value - cauchy.value) - start.rounding
        at_cauchy = start.value - gain  # This stands for J at the Cauchy point.

        if candidate.value + candidate.error_bound < at_cauchy:  # Line 4: (25) holds.
            updated = self._update_model(candidate)  # Line 6.
            return self._accept(candidate, updated) if updated else self._reject()  # Line 5.
        if candidate.value - candidate.error_bound > at_cauchy:  # Line 7: (26) fails.
            return self._reject()  # Line 8.
        updated = self._update_model(candidate)  # Lines 9 and 10.
        if updated and self._decreases(updated.reduced, at_cauchy, gain):  # Line 11: (24) holds.
            return self._accept(candidate, updated)  # Line 12.
        return self._reject()  # Lines 13 and 14.

    def _update_model(self, candidate: Point) -> _Updated | None:
        """Enrich the basis at the candidate, unless the full model has no solution there."""
        full = self.tiers.full.trial(candidate.mu, self.progress.tolerance)
        return None if full is None else _Updated(full, self._enriched_at(full))

    def _decreases(self, updated: Point, at_cauchy: float, gain: float) -> bool:
        """Test (24). Before it fails, both values come from the enriched model."""
        if updated.value <= at_cauchy:
            return True
        self.current = self.tiers.reduced.at(self.full.mu)
        return updated.value <= self.current.value - gain

    def _accept(self, candidate: Point, updated: _Updated) -> bool:
        progress, start = self.progress, self.current.value
        agrees = start - updated.reduced.value > _GOOD_AGREEMENT * (start - candidate.value)
        if self.options.scaled and agrees:
            progress.radius = min(_RADIUS_GROWTH * progress.radius, LARGEST_RADIUS)
            progress.max_step = min(_STEP_GROWTH * progress.max_step, self.options.max_step)
        self._move(*updated)
        return True

    def _reject(self) -> bool:
        """Shrink the region by the paper's beta_1 and beta_2."""
        self.progress.radius *= self.options.shrink
        self.progress.max_step *= self.options.shrink
        return False

    def _subproblem(self) -> Subproblem:
        options, progress, start = self.options, self.progress, self.current
        coordinates, hessian = self.tiers.coordinates, start.gauss_newton
        widths = 1.0 if options.scaled else coordinates.upper - coordinates.lower
        rise = float(np.max(np.diag(hessian) * widths**2))
        first_matrix = damped(hessian) if progress.starts_from_gauss_newton(options) else None
        return Subproblem(
            start,
            Bfgs(options, min(options.first_step, progress.max_step), first_matrix),
            self.rule.for_subproblem(),
            progress.radius,
            options.offset or _OFFSET_SHARE * rise,
            options,
        )

    def _first_progress(self, mu: np.ndarray) -> Progress:
        region = self.options.error_radius, self.options.max_step
        tolerances = _SNAPSHOT_TOLERANCE, _SNAPSHOT_TOLERANCE
        # The curvatures along a history's knots differ by too many decades for the identity.
        iterations = 0 if self.tiers.box.histories else _IDENTITY_ITERATIONS
        return Progress(mu, *region, *tolerances, identity_left=iterations)
