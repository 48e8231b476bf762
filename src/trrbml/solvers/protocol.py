"""What the models ask of a solver for a linear system."""

from typing import Protocol

import numpy as np


class LinearSolver(Protocol):
    """A solver for one fixed matrix A, which may be direct or iterative.

    A solver need not have a factor. Those that do, like ``Cholesky``, also offer half-solves,
    which the Lanczos process and the dual norms of the error bounds use.
    """

    def solve(
        self, rows: np.ndarray, transpose: bool = False, tolerance: float = 0.0
    ) -> np.ndarray:
        """Solve A x = b, or A' x = b, for each row b, to at least this relative residual."""
