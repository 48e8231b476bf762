"""What all methods share: how a run starts, how the basis grows, and how the end is certified."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from trrbml.errors import InputError
from trrbml.models.protocol import FULL_ACCURACY, Hierarchy
from trrbml.optimize import magnitudes
from trrbml.optimize.options import Options
from trrbml.optimize.progress import Progress
from trrbml.optimize.smoothing import Smoother
from trrbml.optimize.stopping import PaperRule, Rule, ScaledRule
from trrbml.optimize.tiers import Point, Tiers
from trrbml.problem.coordinates import LocalScale, Unscaled
from trrbml.problem.parameters import Box

_RESOLVED = 0.1
"""A loose solve is trusted if the misfit exceeds this share of what its error could add."""
_REFINEMENT = 1e-5
"""Otherwise it is repeated with its tolerance times this."""
_SWAMPED = 1e-4
"""With this relative error from rounding, a model's derivatives are not to be trusted."""


class Optimiser(ABC):
    """A method of minimising. After ``start`` or ``resume``, ``run`` does the work."""

    full: Point
    """The full model at the current iterate."""
    current: Point
    """The model on which steps are taken, at the current iterate."""
    progress: Progress
    _PATIENCE: ClassVar[int] = 200
    """A run that needs more evaluations than this is slow, by the standards of its method."""

    def __init__(self, models: Hierarchy, box: Box, options: Options, smoother: Smoother) -> None:
        self.options, self._smoother = options, smoother
        self.tiers = Tiers(models, box, Unscaled(box))
        self.tiers.roughness = smoother.roughness()
        self.rule: Rule = PaperRule(options.tolerance)
        if options.scaled:
            self.rule = ScaledRule(options.tolerance, self._PATIENCE)
        self.status: str | None = None
        """How the run has ended, or None while it goes on."""

    @property
    def _scaled(self) -> bool:
        """Whether the steps are free of the parameters' units."""
        return self.options.scaled

    @abstractmethod
    def iterations(self) -> Iterator[bool]:
        """Iterate until ``status`` is set, and yield each time whether the step was accepted."""

    @abstractmethod
    def _first_progress(self, mu: np.ndarray) -> Progress: ...

    @abstractmethod
    def _test_convergence(self, stuck: bool = False) -> None:
        """Set ``status`` if the run has converged, or is ``stuck`` without remedy."""

    @property
    def basis_size(self) -> int:
        return 0

    def start(self, mu: np.ndarray) -> None:
        """Begin at ``mu``, but move a default start that is out of all proportion."""
        movable = magnitudes.unstated(self.tiers.box, mu) & self.options.scaled
        modest = magnitudes.modest(self.tiers.box, mu, movable)
        if np.array_equal(modest, mu):
            self._begin(mu)
        elif not self._begins_in_proportion(mu, movable):
            self._begin(modest)
        if self._is_swamped:
            self._leave_plateau()
        elif movable.any() and self.current.squared_outputs > 0:
            self._leave_plateau(movable)
        self._test_convergence()
        self._confirm_end()

    def resume(self, progress: Progress, arrays: dict[str, np.ndarray]) -> None:
        """Go on from what ``progress`` and ``save`` held at the end of an iteration."""
        self.progress, self.full = progress, self.tiers.full.at(progress.mu, progress.tolerance)
        self.tiers.evaluations["fom"] -= 1  # The interrupted run has counted this point.
        self.current = self._restored_at(self.full, arrays)
        if "roughness" in arrays:
            self._smoother.tried = list(arrays["roughness"])
            self.tiers.roughness = self._smoother.roughness()
        self._rescale()
        self._test_convergence()
        self._confirm_end()

    def run(self) -> Iterator[bool]:
        """Iterate as ``iterations`` does, but let no run end on a plateau."""
        for accepted in self.iterations():
            if self.status is None and self._scaled:
                self._try_zero()
            if (accepted or self.status) and self._adapt_smoothing():
                self.status, self.progress.futile = None, 0
                if self.current is self.full:
                    self.current = self._enriched_at(self.full)
                self._test_convergence()
            self._confirm_end()
            yield accepted

    def _adapt_smoothing(self) -> bool:
        """Choose the histories' roughness penalty at the iterate, and tell whether it changed."""
        if roughness := self._smoother.improved(self.current, final=self.status is not None):
            self.tiers.roughness = roughness
        return roughness is not None

    def _begin(self, mu: np.ndarray) -> None:
        """Set out from ``mu``, with nothing learned."""
        self.tiers.forget_surrogate()
        progress = self.progress = self._first_progress(mu)
        full = self.full = self.tiers.full.at(mu, progress.tolerance)
        while progress.tolerance > FULL_ACCURACY and not _is_resolved(full):
            progress.tolerance = max(_REFINEMENT * progress.tolerance, FULL_ACCURACY)
            full.solution.refine(progress.tolerance, progress.adjoint_tolerance)
        self._move(full, self._enriched_at(full))
        self._adapt_smoothing()

    def _begins_in_proportion(self, mu: np.ndarray, movable: np.ndarray) -> bool:
        try:
            self._begin(mu)
        except (InputError, ArithmeticError):
            return False
        sound = magnitudes.is_in_proportion(self.current, self._curvature(), movable)
        return sound and not self._is_swamped

    @property
    def _is_swamped(self) -> bool:
        return self.options.scaled and self.full.solution.cancellation > _SWAMPED

    def _try_zero(self) -> None:
        mu = magnitudes.at_zero(self.current, self._curvature())
        if mu is not None and (full := self.tiers.full.trial(mu, self.progress.tolerance)):
            self._move(full, self._enriched_at(full))
            self._test_convergence()

    def _confirm_end(self) -> None:
        while self.status and self.options.scaled and self._leave_plateau():
            self.status = None
            self._test_convergence()

    def _leave_plateau(self, movable: np.ndarray | bool = True) -> bool:
        """Begin anew if J is lower some decades away, in a direction in which it is flat here."""
        # Where rounding has the upper hand, no direction is known to be steep.
        curvature = self._curvature() * (self.status != "stalled" and not self._is_swamped)
        lower = magnitudes.beyond_plateau(self.full, curvature, movable)
        if lower is not None:
            self._begin(lower)
        return lower is not None

    def save(self) -> dict[str, np.ndarray]:
        """Return the arrays that ``resume`` needs."""
        return {"roughness": np.array(tried)} if (tried := self._smoother.tried) else {}

    def _enriched_at(self, full: Point) -> Point:
        """Make the model for the steps exact at a point, and evaluate it there."""
        return full

    def _restored_at(self, full: Point, arrays: dict[str, np.ndarray]) -> Point:
        return full

    def _move(self, full: Point, current: Point) -> None:
        self.full, self.current, self.progress.mu = full, current, full.mu
        slopes = full.slopes
        self._rescale()
        if self.progress.hessian is not None:
            self.progress.hessian = self.progress.hessian * np.outer(*[full.slopes / slopes] * 2)

    def _rescale(self) -> None:
        """Fit the coordinates to the iterate."""
        if self._scaled:
            reach = self.current.reach(self._curvature())
            for places in self.tiers.box.histories.values():
                reach[places] = reach[places].min()
            reach = np.where((reach > 0) & np.isfinite(reach), reach, 1.0)
            self.tiers.coordinates = LocalScale(self.tiers.box, self.full.mu, reach)
            self.full.place()
            self.current.place()

    def _curvature(self) -> np.ndarray:
        """Return a Gauss-Newton matrix for the iterate, by the parameters themselves."""
        return self.current.curvature

    def _certify(self, full: Point, hessian: np.ndarray) -> bool:
        """Solve the full model accurately, and tell whether its point is stationary."""
        full.solution.refine(FULL_ACCURACY, self.rule.adjoint_tolerance(full, hessian))
        return self.rule.is_stationary(full, hessian)


class ReducedOptimiser(Optimiser):
    """A method that takes its steps on a reduced model, which it builds along the way."""

    _refined_at = math.inf
    """J when rough snapshots last excused a run from being stuck. They do so once for a value."""

    @property
    def basis_size(self) -> int:
        return self.tiers.surrogate.size

    def save(self) -> dict[str, np.ndarray]:
        return super().save() | self.tiers.surrogate.save()

    def _restored_at(self, full: Point, arrays: dict[str, np.ndarray]) -> Point:
        self.tiers.surrogate.restore(arrays)
        return self.tiers.reduced.at(full.mu)

    def _enriched_at(self, full: Point) -> Point:
        """Apply the paper's Procedure 3.6 at a point, and evaluate the new model there."""
        progress, tiers = self.progress, self.tiers
        tolerances = progress.tolerance, progress.adjoint_tolerance
        full.solution.refine(*tolerances)
        _ = full.gradient  # So that the solves count as the full model's time.
        with tiers.timed("enrichment"):
            tiers.surrogate.enrich(full.solution, *tolerances, widely=progress.long_step)
        return tiers.reduced.at(full.mu)

    def _test_convergence(self, stuck: bool = False) -> None:
        """End if the reduced model cannot improve on the iterate and the full model agrees."""
        progress, rule, hessian = self.progress, self.rule, self.current.gauss_newton
        if not stuck and not rule.is_accurate(self.current, hessian):
            return
        stationary = self._certify(self.full, hessian)
        if stationary and rule.is_accurate(self.full, hessian):
            self.status = "converged"
            return
        needed = rule.adjoint_tolerance(self.full, hessian)
        if progress.tolerance > FULL_ACCURACY or progress.adjoint_tolerance > 2 * needed:
            # The snapshots so far were rough, which may be all that is wrong.
            progress.tolerance, progress.adjoint_tolerance = FULL_ACCURACY, needed
            self.current = self._enriched_at(self.full)
            if self.full.value < self._refined_at - self.full.rounding - self.full.blur:
                progress.futile, stuck, self._refined_at = 0, progress.closed, self.full.value
        if stationary and (stuck or rule.is_accurate(self.current, self.current.gauss_newton)):
            self.status = "converged"
        elif stuck:
            self.status = "stalled"


def _is_resolved(full: Point) -> bool:
    """Tell whether the misfit stands out from what a loose solve may have got wrong."""
    return full.reducible > _RESOLVED * full.solution.tolerance**2 * full.squared_outputs
