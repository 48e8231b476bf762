"""The reduced-basis tier."""

from typing import Any

from trrbml.errors import InputError
from trrbml.models.linear.bounds import ReducedBounds
from trrbml.models.linear.full import FullOrderModel
from trrbml.models.linear.projection import ReducedSystem
from trrbml.models.linear.residuals import Residuals
from trrbml.models.linear.state import Evaluation, State
from trrbml.solvers.threads import one_blas_thread

POD_TOLERANCE = 1e-11
_FAR_FROM_NORM = 30.0


class ReducedModel:
    """A reduced basis for ``full``, empty at first, with bounds on its errors against ``full``.

    It shares the full model's time axis: it marches where that marches, and otherwise nothing in
    it grows with the number of steps.
    """

    def __init__(self, full: FullOrderModel) -> None:
        if not isinstance(full, FullOrderModel):
            raise InputError(f"full: expected a FullOrderModel, got a {type(full).__name__}")
        self.full, self.problem = full, full.problem
        with one_blas_thread():
            self.system = ReducedSystem(full.system)
        self._residuals: Residuals | None = None

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self.system.basis.size

    @one_blas_thread()
    def extend(self, mu: Any) -> None:
        """Enrich the basis with the full solution and adjoint at ``mu``."""
        self.system.absorb(self.full.state(mu), POD_TOLERANCE, POD_TOLERANCE)

    @one_blas_thread()
    def evaluate(self, mu: Any) -> Evaluation:
        return self.state(mu).evaluation()

    @one_blas_thread()
    def estimate(self, mu: Any) -> Evaluation:
        """Upper bounds on the errors of the value and of each entry of the gradient."""
        bounds = self.bounds(self.state(mu))
        return Evaluation(bounds.value, bounds.gradient)

    def state(self, mu: Any) -> State:
        return State(self.system, self.problem.box.point("mu", mu))

    def bounds(self, state: State) -> ReducedBounds:
        return ReducedBounds(self.residuals, state)

    @property
    def residuals(self) -> Residuals:
        """Built on first use, and again when the snapshots have moved far from its norm."""
        system, known = self.system, self._residuals
        reference = known.constants.reference if known else system.reference
        if system.latest.spread(reference) > _FAR_FROM_NORM:
            known, reference = None, system.latest
        self._residuals = known or Residuals(system, reference)
        return self._residuals
