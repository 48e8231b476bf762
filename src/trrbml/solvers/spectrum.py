"""Tests and bounds for the eigenvalues of sparse symmetric matrices."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from trrbml.errors import NotDefiniteError
from trrbml.solvers import fill
from trrbml.solvers.cholesky import Cholesky, MatrixFamily
from trrbml.solvers.multigrid import Multigrid

_ROUNDING_SLACK = 1e-12
"""An eigenvalue that is negative by this share of the diagonal counts as a rounded zero."""
_LARGEST_DENSE_SIZE = 150
"""Up to this many rows, a dense solver finds all eigenvalues, and Lanczos is not needed."""
_LANCZOS_TOLERANCE = 1e-4
"""The Lanczos iteration stops at this relative accuracy of the eigenvalue."""
_LANCZOS_SAFETY_FACTOR = 1.01
"""Lanczos approaches the largest eigenvalue from below, so its estimate is raised by a hundred
times its tolerance."""
_LEAST_SLACK, _CONVERGED = 1e-9, 1e-6
"""An iteration needs this much slack against rounding, and must reduce its residual so far."""


def is_semidefinite(matrix: sp.csr_array, slack: float = _ROUNDING_SLACK) -> bool:
    """Tell whether a symmetric matrix is positive semidefinite, up to rounding.

    It is if adding ``slack`` times its diagonal makes it definite on the rows that are not zero.
    """
    diagonal = matrix.diagonal()
    sums = abs(matrix).sum(axis=1)
    if np.all(sums <= (2 + slack) * diagonal):
        return True  # It is diagonally dominant, so Gershgorin's theorem applies.
    support = np.flatnonzero(sums)
    if np.any(diagonal[support] <= 0):
        return False
    matrix = matrix if len(support) == len(sums) else matrix[support][:, support]
    pair = matrix, sp.diags_array(diagonal[support], format="csr")
    try:
        if not (fill.width([matrix]) > fill.WIDE and _converges(*pair, max(slack, _LEAST_SLACK))):
            MatrixFamily(pair).factorise(np.array([1.0, slack]))
    except NotDefiniteError:
        return False
    return True


def _converges(matrix: sp.csr_array, diagonal: sp.csr_array, slack: float) -> bool:
    """Test definiteness without a factorisation, by conjugate gradients on a random load.

    They cannot remove the load's part along a negative eigenvector without meeting a negative
    curvature, which raises ``NotDefiniteError``. If they are just slow, nothing is known.
    """
    load = np.random.default_rng(0).standard_normal((1, matrix.shape[0])) * np.sqrt(diagonal.data)
    is_mass_like = bool(matrix.data.min() >= 0)
    for recipe, most in [(None, 40)] * is_mass_like + [(0, 150)]:
        multigrid = Multigrid(matrix, diagonal, slack, recipe)
        if multigrid.solve(load, np.array([slack]), _CONVERGED, most)[1][0] < most:
            return True
    return False


def relative_norm(multiply: Callable[[np.ndarray], np.ndarray], factor: Cholesky) -> float:
    """Return an upper bound of the Rayleigh quotient |x'Bx| / x'Ax over all x.

    ``multiply`` applies the symmetric matrix B to the rows of an array, and ``factor`` is the
    Cholesky factor of A.
    """
    size = factor.size

    def apply(rows: np.ndarray) -> np.ndarray:
        return factor.forward(multiply(factor.backward(rows.reshape(-1, size))))

    if size <= _LARGEST_DENSE_SIZE:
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
    return _LANCZOS_SAFETY_FACTOR * scale * float(abs(largest[0]))
