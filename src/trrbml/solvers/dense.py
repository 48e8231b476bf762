"""A solver for the small matrices of a reduced model."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve


class DenseCholesky:
    """Factorises a symmetric matrix, and raises ``LinAlgError`` unless it is positive definite."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._factor = cho_factor(matrix) if len(matrix) else None

    def solve(
        self, rows: np.ndarray, transpose: bool = False, tolerance: float = 0.0
    ) -> np.ndarray:
        """Solve for each row. A direct, symmetric solve has no use for the other arguments."""
        return rows if self._factor is None else cho_solve(self._factor, rows.T).T
