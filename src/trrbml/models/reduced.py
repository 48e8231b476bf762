"""The reduced-basis tier."""

from functools import cached_property
from typing import Any

from trrbml.errors import InputError
from trrbml.linalg.threads import one_blas_thread
from trrbml.models.bounds import ReducedBounds
from trrbml.models.full import FullOrderModel
from trrbml.models.projection import ReducedSystem
from trrbml.models.residuals import Residuals
from trrbml.models.state import Evaluation, State

POD_TOLERANCE = 1e-11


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

    @cached_property
    def residuals(self) -> Residuals:
        """Built on first use: only the bounds need it."""
        return Residuals(self.system)
