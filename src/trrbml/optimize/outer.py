"""The outer loop: solve a subproblem, judge its result, enrich the reduced model, test the end."""

import math
from dataclasses import dataclass

import numpy as np

from trrbml.models.kernel import KernelModel
from trrbml.optimize.bfgs import Bfgs
from trrbml.optimize.gauss_newton import GaussNewton
from trrbml.optimize.inner import Subproblem
from trrbml.optimize.methods import Method
from trrbml.optimize.options import Options
from trrbml.optimize.quadratic import damped
from trrbml.optimize.stopping import ROUGHEST_ADJOINT, PaperRule, Rule, ScaledRule
from trrbml.optimize.tiers import Point, Tiers
from trrbml.schemes.krylov import TIGHTEST

_PAPER_ACCURACY = 1e-8
"""Of the snapshots of the paper's methods, until a certificate needs more."""
_LOOSEST = 1e-3, ROUGHEST_ADJOINT
"""Of the primal and the adjoint snapshots far from the optimum."""
_FAR = 0.1
_OFFSET_SHARE = 0.01
"""The default offset is what J's curvature adds over about a tenth of the box."""
_SMALLEST_RADIUS = 1e-12
_MOST_IDLE_ITERATIONS = 4


@dataclass
class Progress:
    """What the loop needs, beside the reduced basis, to go on from an iteration."""

    mu: np.ndarray
    radius: float
    """Of the error bound, or for Gauss-Newton steps of a box around the iterate."""
    max_step: float
    tolerance: float
    adjoint_tolerance: float
    far: bool = False
    """Whether the last step was long, so that the next may be too."""
    idle: int = 0
    patience: int = 0
    """Iterations left before BFGS starts from the Gauss-Newton matrix in place of the identity."""
    hessian: np.ndarray | None = None
    """BFGS keeps it between iterations on the full model."""


class TrustRegion:
    """``status`` stays None while ``iterate`` has more to do."""

    def __init__(self, tiers: Tiers, method: Method, options: Options, mu: np.ndarray) -> None:
        self.tiers, self.method, self.options = tiers, method, options
        self.rule: Rule = (ScaledRule if options.scaled else PaperRule)(options.tolerance)
        self.status: str | None = None
        if method.error_aware:
            accuracy = (_PAPER_ACCURACY if method.reduced else TIGHTEST), _PAPER_ACCURACY
            self.progress = Progress(mu, options.error_radius, options.max_step, *accuracy)
            self.progress.patience = 8 if method.reduced else 30 + 10 * len(mu)
        else:
            self.progress = Progress(mu, 1.0, options.max_step, *_LOOSEST, far=True)
        self._curvature_at: Point | None = None

    def start(self, resumed: Progress | None = None) -> None:
        progress = self.progress = resumed or self.progress
        self.full = self.tiers.full_point(progress.mu, progress.tolerance)
        if resumed:
            self.tiers.problem.check_semidefinite(progress.mu)
            self.full.counted = True
        while not resumed and progress.tolerance > TIGHTEST and not self.full.resolved:
            progress.tolerance = max(1e-5 * progress.tolerance, TIGHTEST)
            self.full.tighten(progress.tolerance, progress.adjoint_tolerance)
        self.model = self._model_at(self.full, enrich=not resumed)
        self._test()

    def iterate(self) -> bool:
        """One subproblem. Returns whether its result was accepted."""
        start, progress = self.model, self.progress
        subproblem = self._subproblem()
        found = subproblem.solve(start, self.options.max_inner_iterations if self._reduces else 1)
        if isinstance(subproblem.strategy, Bfgs) and not self._reduces:
            learned, progress.hessian = progress.hessian, subproblem.strategy.hessian
            if found is None and learned is not None:  # Perhaps that matrix is to blame.
                progress.hessian = None
                return False
        accepted = found is not None and self._judge(start, *found)
        gained = accepted and self.model.improves_on(start)
        progress.idle = 0 if gained else progress.idle + (accepted or found is None)
        if self.status is None:
            small = min(progress.radius, progress.max_step) < _SMALLEST_RADIUS
            stuck = found is None or small or progress.idle >= _MOST_IDLE_ITERATIONS
            if stuck and self.options.scaled and progress.patience > 0:
                # Curvatures that differ by many decades defeat BFGS from the identity.
                progress.patience, progress.idle, stuck = 0, 0, False
                progress.radius, progress.max_step = (
                    self.options.error_radius,
                    self.options.max_step,
                )
            progress.patience -= 1
            self._test(stuck)
        return accepted

    @property
    def _reduces(self) -> bool:
        return self.method.reduced

    def _subproblem(self) -> Subproblem:
        options, progress, start = self.options, self.progress, self.model
        seeded = options.scaled and progress.patience <= 0
        curvature, x = self._curvature(fresh=seeded), start.x
        if not self.method.error_aware:
            box = np.clip(x - progress.radius, 0, 1), np.clip(x + progress.radius, 0, 1)
            return Subproblem(GaussNewton(*box), self.rule, options, curvature)
        bfgs = Bfgs(options, min(options.first_step, progress.max_step))
        bfgs.hessian = damped(curvature) if seeded else progress.hessian
        if not self._reduces:
            return Subproblem(bfgs, self.rule, options, curvature)
        widths = self.tiers.upper - self.tiers.lower
        offset = options.offset or _OFFSET_SHARE * float(np.max(np.diag(curvature) * widths**2))

        def excess(point: Point) -> float:
            allowed = progress.radius * (point.value + offset)
            added = point.error_bounds[0] - start.error_bounds[0]  # The start's own is rounding.
            return added / allowed if allowed > 0 and added < math.inf else math.inf

        learned = KernelModel(self.tiers.reduced) if self.method.learned else None
        return Subproblem(bfgs, self.rule, options, curvature, excess, self.method.strict, learned)

    def _judge(self, start: Point, cauchy: Point, candidate: Point) -> bool:
        """The error-aware sufficient decrease condition, by bounds where they decide it."""
        if not self._reduces:
            self._move(candidate, candidate)
            return True
        error_aware = self.method.error_aware
        # Part of the first step's gain must survive. Asking for all would reject on rounding.
        gain = (0.9 if error_aware else 1e-3) * (start.value - cauchy.value) - start.noise
        bound = candidate.error_bounds[1] if error_aware else math.inf
        if candidate.value - bound > start.value - gain:  # The necessary condition fails.
            return self._reject(start, candidate)
        if not error_aware:
            self._choose_accuracy(start, candidate)
        full = self.tiers.full_point(candidate.mu, self.progress.tolerance)
        if full.trial_value() == math.inf:
            return self._reject(start, candidate)
        if not error_aware and full.value <= start.value and self._ends(full, candidate.curvature):
            self._move(full, full)
            self.status = "converged"
            return True
        model = self._model_at(full)
        sufficient = candidate.value + bound < start.value - gain
        if not sufficient and model.value > start.value - gain:
            # Both values should come from one model, which knows both points equally well.
            self.model = self._model_at(self.full, enrich=not error_aware)
            model = model if error_aware else self._model_at(full, enrich=False)
            if model.value > self.model.value - gain:
                return self._reject(start, candidate)
        predicted = start.value - candidate.value
        if self.options.scaled and start.value - model.value > predicted / 2:
            self._widen()
        self._move(full, model)
        return True

    def _widen(self) -> None:
        progress = self.progress
        factor, largest = (4, 1 / _SMALLEST_RADIUS) if self.method.error_aware else (2, 1.0)
        progress.radius = min(factor * progress.radius, largest)
        progress.max_step = min(2 * progress.max_step, self.options.max_step)

    def _reject(self, start: Point, candidate: Point) -> bool:
        if self.method.error_aware:
            self.progress.radius *= self.options.shrink
            self.progress.max_step *= self.options.shrink
        else:
            self.progress.radius = float(np.abs(candidate.x - start.x).max()) / 2
        return False

    def _move(self, full: Point, model: Point) -> None:
        self.full, self.model, self.progress.mu = full, model, full.mu

    def _choose_accuracy(self, start: Point, candidate: Point) -> None:
        """Convergence is about quadratic, so the next step should be the square of this one."""
        progress, wanted = self.progress, self.options.tolerance
        step = float(np.abs(candidate.x - start.x).max())
        distance, progress.far = max(step**2, min(wanted, 1e-6)), step > _FAR
        largest = float(np.diag(candidate.curvature).max())
        sensitivity = math.sqrt(largest / candidate.signal) if candidate.signal else 1.0
        residual = math.sqrt(candidate.reducible / largest) if largest else 1.0
        # What may be the last point is solved as accurately as its certificate will ask.
        primal = 1e-2 * distance * min(sensitivity, 1.0) if distance > 1e-6 else TIGHTEST
        progress.tolerance = min(max(primal, TIGHTEST), progress.tolerance)
        adjoint = _LOOSEST[1] * distance / max(residual, distance)
        progress.adjoint_tolerance = max(adjoint, 100 * TIGHTEST)

    def _model_at(self, full: Point, enrich: bool = True) -> Point:
        progress = self.progress
        if not self._reduces:
            return full
        if enrich:
            self.tiers.enrich(full, progress.tolerance, progress.adjoint_tolerance, progress.far)
        return self.tiers.reduced_point(full.mu)

    def _curvature(self, fresh: bool = False) -> np.ndarray:
        """On the full model it costs a solve for each parameter, so an older one serves."""
        if not self._reduces and not self.options.scaled:
            return np.zeros((len(self.model.x),) * 2)  # The paper's rule has no use for it.
        if self._reduces or fresh or self._curvature_at is None:
            self._curvature_at = self.model
        return self._curvature_at.curvature

    def _ends(self, full: Point, curvature: np.ndarray) -> bool:
        """Whether the full model passes both tests, at first loosely and then accurately."""
        if self.progress.far:
            return False
        full.tighten(self.progress.tolerance, self.progress.adjoint_tolerance)
        if not self.rule.settled(full, curvature):
            return False
        return self._certify(full, curvature) and self.rule.settled(full, curvature)

    def _certify(self, full: Point, curvature: np.ndarray) -> bool:
        full.tighten(TIGHTEST, self.rule.adjoint_tolerance(full, curvature))
        return self.rule.stationary(full, curvature)

    def _test(self, stuck: bool = False) -> None:
        """End if the model cannot improve on the iterate and the full model agrees."""
        progress = self.progress
        if not stuck and not self.rule.settled(self.model, self._curvature()):
            return
        curvature = self._curvature(fresh=True)
        stationary = self._certify(self.full, curvature)
        if stationary and self.rule.settled(self.full, curvature):
            self.status = "converged"
            return
        needed = self.rule.adjoint_tolerance(self.full, curvature)
        if self._reduces and (
            progress.tolerance > TIGHTEST or progress.adjoint_tolerance > 2 * needed
        ):
            # Perhaps the model is just too coarse here.
            progress.tolerance, progress.adjoint_tolerance = TIGHTEST, needed
            progress.idle, self.model = 0, self._model_at(self.full)
            stuck = min(progress.radius, progress.max_step) < _SMALLEST_RADIUS
        if stationary and (stuck or self.rule.settled(self.model, self._curvature())):
            self.status = "converged"
        elif stuck:
            self.status = "stalled"
