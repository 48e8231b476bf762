"""The reduced-basis tier of a linear problem."""

import numpy as np

from trrbml.models.linear.assembled import FullSystem
from trrbml.models.linear.bounds import ReducedBounds
from trrbml.models.linear.projection import ReducedSystem
from trrbml.models.linear.residuals import Residuals
from trrbml.models.linear.solution import LinearSolution
from trrbml.models.protocol import FULL_ACCURACY, Solution
from trrbml.problem.prior import Prior

_MOST_CONTRAST = 30.0
"""The bounds get a new norm once the snapshots' coefficients differ so much from its own."""
_SENSITIVITY_TOLERANCE = 0.1
"""Sensitivities this rough make the model good over a wider region, and are cheap by Krylov."""
_LARGE_BASIS = 200
"""A basis of this size gains too little from sensitivities."""


class ReducedBasis:
    """The paper's RB-ROM, Definitions 3.1 and 5.2: a ``Surrogate`` that is empty at first."""

    def __init__(self, full: FullSystem, prior: Prior) -> None:
        self.prior, self.system = prior, ReducedSystem(full)
        self._residuals: Residuals | None = None

    @property
    def size(self) -> int:
        return self.system.basis.size

    def at(self, mu: np.ndarray, tolerance: float = FULL_ACCURACY) -> LinearSolution:
        return LinearSolution(self.system, self.prior, mu)

    def enrich(
        self, solution: Solution, tolerance: float, adjoint_tolerance: float, widely: bool = False
    ) -> None:
        assert isinstance(solution, LinearSolution)
        widely = widely and self.system.full.kind != "march" and self.size < _LARGE_BASIS
        rough = _SENSITIVITY_TOLERANCE if widely else None
        basis = self.system.basis
        self.system.absorb(solution, tolerance, adjoint_tolerance, rough)
        if self.system.basis is not basis:
            self._residuals = None

    def bounds(self, solution: Solution) -> ReducedBounds:
        assert isinstance(solution, LinearSolution)
        return ReducedBounds(self.residuals, solution)

    def save(self) -> dict[str, np.ndarray]:
        system = self.system
        anchor = system.projected.anchor if system.projected else None
        arrays = {"basis": system.basis.rows, "anchor": anchor, "product_at": system.moved_to}
        return {name: array for name, array in arrays.items() if array is not None}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.system.restore(arrays["basis"], arrays.get("anchor"), arrays.get("product_at"))

    @property
    def residuals(self) -> Residuals:
        """The residuals' dual norms, built on first use and again when their norm is outdated."""
        system, known = self.system, self._residuals
        reference = known.constants.reference if known else system.reference
        if system.latest.contrast(reference) > _MOST_CONTRAST:
            known, reference = None, system.latest
        self._residuals = known or Residuals(system, reference)
        return self._residuals
