"""What all methods share: how a run starts, how the basis grows, and how the end is certified."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from trrbml.models.protocol import FULL_ACCURACY, Hierarchy
from trrbml.optimize.coordinates import Coordinates, UnitBox, Unscaled
from trrbml.optimize.options import Options
from trrbml.optimize.progress import Progress
from trrbml.optimize.stopping import PaperRule, Rule, ScaledRule
from trrbml.optimize.tiers import Point, Tiers
from trrbml.problem.parameters import Box

_RESOLVED = 0.1
"""A loose solve is trusted if the misfit exceeds this share of what its error could add."""
_REFINEMENT = 1e-5
"""Otherwise it is repeated with its tolerance times this."""


class Optimiser(ABC):
    """A method of minimising. After ``start`` or ``resume``, ``iterations`` does the work."""

    full: Point
    """The full model at the current iterate."""
    current: Point
    """The model on which steps are taken, at the current iterate."""
    progress: Progress

    def __init__(self, models: Hierarchy, box: Box, options: Options) -> None:
        self.options = options
        self.tiers = Tiers(models, box, self._coordinates(box))
        self.rule: Rule = (ScaledRule if options.scaled else PaperRule)(options.tolerance)
        self.status: str | None = None
        """How the run has ended, or None while it goes on."""

    def _coordinates(self, box: Box) -> Coordinates:
        return UnitBox(box) if self.options.scaled else Unscaled(box)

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
        progress = self.progress = self._first_progress(mu)
        full = self.full = self.tiers.full.at(mu, progress.tolerance)
        while progress.tolerance > FULL_ACCURACY and not _is_resolved(full):
            progress.tolerance = max(_REFINEMENT * progress.tolerance, FULL_ACCURACY)
            full.solution.refine(progress.tolerance, progress.adjoint_tolerance)
        self.current = self._enriched_at(full)
        self._test_convergence()

    def resume(self, progress: Progress, arrays: dict[str, np.ndarray]) -> None:
        """Go on from what ``progress`` and ``save`` held at the end of an iteration."""
        self.progress, self.full = progress, self.tiers.full.at(progress.mu, progress.tolerance)
        self.tiers.evaluations["fom"] -= 1  # The interrupted run has counted this point.
        self.current = self._restored_at(self.full, arrays)
        self._test_convergence()

    def save(self) -> dict[str, np.ndarray]:
        """Return the arrays that ``resume`` needs."""
        return {}

    def _enriched_at(self, full: Point) -> Point:
        """Make the model for the steps exact at a point, and evaluate it there."""
        return full

    def _restored_at(self, full: Point, arrays: dict[str, np.ndarray]) -> Point:
        return full

    def _move(self, full: Point, current: Point) -> None:
        self.full, self.current, self.progress.mu = full, current, full.mu

    def _certify(self, full: Point, hessian: np.ndarray) -> bool:
        """Solve the full model accurately, and tell whether its point is stationary."""
        full.solution.refine(FULL_ACCURACY, self.rule.adjoint_tolerance(full, hessian))
        return self.rule.is_stationary(full, hessian)


class ReducedOptimiser(Optimiser):
    """A method that takes its steps on a reduced model, which it builds along the way."""

    @property
    def basis_size(self) -> int:
        return self.tiers.surrogate.size

    def save(self) -> dict[str, np.ndarray]:
        return self.tiers.surrogate.save()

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
            progress.futile, self.current = 0, self._enriched_at(self.full)
            stuck = progress.closed
        if stationary and (stuck or rule.is_accurate(self.current, self.current.gauss_newton)):
            self.status = "converged"
        elif stuck:
            self.status = "stalled"


def _is_resolved(full: Point) -> bool:
    """Tell whether the misfit stands out from what a loose solve may have got wrong."""
    return full.reducible > _RESOLVED * full.solution.tolerance**2 * full.squared_outputs
