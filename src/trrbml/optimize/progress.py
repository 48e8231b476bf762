"""The state of an optimiser between two iterations, which a checkpoint holds."""

from dataclasses import dataclass

import numpy as np

from trrbml.optimize.options import Options

_SMALLEST_RADIUS = 1e-12
"""A trust region this small has closed."""
LARGEST_RADIUS = 1 / _SMALLEST_RADIUS
_MOST_FUTILE_ITERATIONS = 4
"""A run is stuck after so many iterations in a row that gain no more than rounding."""


@dataclass
class Progress:
    """What a method needs, beside the reduced basis, to go on from an iteration."""

    mu: np.ndarray
    radius: float
    """The size of the trust region: the paper's epsilon_L, or half the width of a box."""
    max_step: float
    """The paper's alpha_L."""
    tolerance: float
    """The relative residual of the full model's solves, and of the snapshots that they give."""
    adjoint_tolerance: float
    long_step: bool = False
    """Whether the last step was long, so that the next may be too."""
    futile: int = 0
    """The number of iterations in a row that gained nothing."""
    identity_left: int = 0
    """For how many more iterations BFGS starts from the identity."""
    hessian: np.ndarray | None = None
    """The BFGS matrix, where it is kept between iterations."""

    @property
    def closed(self) -> bool:
        """Whether the trust region has shrunk to nothing."""
        return min(self.radius, self.max_step) < _SMALLEST_RADIUS

    def record(self, found: bool, accepted: bool, gained: bool) -> bool:
        """Count an iteration, which may have ``found`` no step, and tell if the run is stuck."""
        self.futile = 0 if gained else self.futile + (accepted or not found)
        return not found or self.closed or self.futile >= _MOST_FUTILE_ITERATIONS

    def starts_from_gauss_newton(self, options: Options) -> bool:
        """Tell whether BFGS has given up on the identity as its first matrix."""
        return options.scaled and self.identity_left <= 0

    def restart_bfgs(self, options: Options, stuck: bool) -> bool:
        """Give a ``stuck`` run a second chance from the Gauss-Newton matrix, and tell if it did.

        Curvatures that differ by many decades defeat BFGS from the identity.
        """
        restarts = stuck and options.scaled and self.identity_left > 0
        if restarts:
            self.identity_left, self.futile = 0, 0
            self.radius, self.max_step = options.error_radius, options.max_step
        self.identity_left -= 1
        return restarts
