"""The paper's FOM-Opt: projected BFGS on the full model, without a trust region."""

from collections.abc import Iterator

import numpy as np

from trrbml.models.protocol import FULL_ACCURACY
from trrbml.optimize.bfgs import Bfgs
from trrbml.optimize.optimiser import Optimiser
from trrbml.optimize.progress import Progress
from trrbml.optimize.quadratic import damped
from trrbml.optimize.steps import backtrack

_ADJOINT_TOLERANCE = 1e-8
"""The adjoint is solved to this relative residual, until a certificate needs more."""
_IDENTITY_STEPS, _IDENTITY_STEPS_PER_PARAMETER = 30, 10
"""A scaled run that needs more steps than these goes on from the Gauss-Newton matrix."""


class FullOrderBfgs(Optimiser):
    """Each iteration is one line search."""

    _known_curvature: np.ndarray | None = None

    def _first_progress(self, mu: np.ndarray) -> Progress:
        options, steps = self.options, _IDENTITY_STEPS + _IDENTITY_STEPS_PER_PARAMETER * len(mu)
        steps = 0 if self.tiers.box.histories else steps  # Knots defeat the identity.
        tolerances = FULL_ACCURACY, _ADJOINT_TOLERANCE
        return Progress(
            mu, options.error_radius, options.max_step, *tolerances, identity_left=steps
        )

    def iterations(self) -> Iterator[bool]:
        while self.status is None:
            options, progress = self.options, self.progress
            start, hessian = self.full, progress.hessian
            if progress.starts_from_gauss_newton(options):
                hessian = damped(self._gauss_newton(fresh=True))
            bfgs = Bfgs(options, min(options.first_step, progress.max_step), hessian)
            new = backtrack(bfgs, start, True, start.tier.trial, start.rounding)
            if new is None and progress.hessian is not None:  # Perhaps that matrix is to blame.
                progress.hessian = None
                yield False
                continue
            if new is not None:
                bfgs.update(start, new)
            progress.hessian, found = bfgs.hessian, new is not None
            if new is not None:
                self._move(new, new)
            stuck = progress.record(found, found, gained=self.full.improves_on(start))
            restarted = progress.restart_bfgs(options, stuck)
            self._test_convergence(stuck and not restarted)
            yield found

    def _test_convergence(self, stuck: bool = False) -> None:
        if not stuck and not self.rule.is_accurate(self.full, self._gauss_newton(fresh=False)):
            return
        hessian = self._gauss_newton(fresh=True)
        stationary = self._certify(self.full, hessian)
        if stationary and (stuck or self.rule.is_accurate(self.full, hessian)):
            self.status = "converged"
        elif stuck:
            self.status = "stalled"

    def _gauss_newton(self, fresh: bool) -> np.ndarray:
        """Return the matrix for the stopping rule. It is costly, so an older one often serves."""
        if fresh:
            self._known_curvature = None
        return self.full.in_coordinates(self._curvature())

    def _curvature(self) -> np.ndarray:
        if not self.options.scaled:
            return np.zeros((len(self.full.x),) * 2)  # The paper's rule has no use for it.
        if self._known_curvature is None:
            self._known_curvature = self.full.curvature
        return self._known_curvature

    def _adapt_smoothing(self) -> bool:
        if changed := super()._adapt_smoothing():
            self._known_curvature = None
        return changed

    def _begin(self, mu: np.ndarray) -> None:
        self._known_curvature = None
        super()._begin(mu)
