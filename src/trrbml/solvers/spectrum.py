"""Facts about the spectra of symmetric matrices."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from trrbml.errors import NotDefiniteError
from trrbml.solvers.cholesky import Cholesky, MatrixFamily

_DENSE_SIZE = 150
_LANCZOS_TOLERANCE = 1e-4
_LANCZOS_MARGIN = 1.01


def is_semidefinite(matrix: sp.csr_array, slack: float = 1e-12) -> bool:
    """Whether adding ``slack`` times its diagonal makes the matrix definite on its support."""
    diagonal = matrix.diagonal()
    sums = abs(matrix).sum(axis=1)
    if np.all(sums <= (2 + slack) * diagonal):
        return True  # By Gershgorin's discs.
    support = np.flatnonzero(sums)
    if np.any(diagonal[support] <= 0):
        return False
    family = MatrixFamily(
        [matrix[support][:, support], sp.diags_array(diagonal[support], format="csr")]
    )
    try:
        family.factorise(np.array([1.0, slack]))
    except NotDefiniteError:
        return False
    return True


def relative_norm(multiply: Callable[[np.ndarray], np.ndarray], factor: Cholesky) -> float:
    """An upper bound of max |x'Bx| / x'Ax, where B multiplies rows and A has this factor."""
    size = factor.size

    def apply(rows: np.ndarray) -> np.ndarray:
        return factor.forward(multiply(factor.backward(rows.reshape(-1, size))))

    if size <= _DENSE_SIZE:
        return float(np.abs(np.linalg.eigvalsh(apply(np.eye(size)))).max())
    from scipy.sparse.linalg import LinearOperator, eigsh

    start = apply(np.random.default_rng(0).standard_normal(size))[0]
    scale = float(np.abs(start).max())
    if scale == 0:
        return 0.0
    operator = LinearOperator((size, size), lambda x: apply(x)[0] / scale, dtype=float)
    largest = eigsh(
        operator, 1, v0=start / scale, tol=_LANCZOS_TOLERANCE, return_eigenvectors=False
    )
    return _LANCZOS_MARGIN * scale * float(abs(largest[0]))
