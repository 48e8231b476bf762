"""Orthonormalises the columns of a very tall, nearly singular matrix, in place.

The SVD of a short sketch of the rows gives a change of basis that makes the columns well
conditioned. Their Gram matrix then loses nothing, so all the long work is in matrix products. The
sketch only preconditions: the rank is decided from the Gram matrix of the columns themselves.
"""

import numpy as np
import scipy.sparse as sp

from trrbml.linalg.cores import in_halves, inner_products

BLOCK_ROWS = 1024
"""Tall matrices are processed in blocks of this many rows, which stay in the cache."""
_OVERSAMPLING = 3
"""The sketch has this many rows for each column."""
_SKETCH_MARGIN = 30
"""The sketch's singular values are trusted down to the tolerance over this factor."""
_RESOLVED = 1e-13
"""The eigenvalues of a Gram matrix are rounding error below this share of the largest."""
_CONDITION = 1e3
"""Another pass follows if the condition number of the Gram matrix exceeds this."""


def orthonormal_span(columns: np.ndarray, tolerance: float) -> np.ndarray:
    """Return orthonormal columns that span the given ones, to about this relative tolerance."""
    height, width = columns.shape
    sketch = columns if height <= 4 * _OVERSAMPLING * width else _sketch(columns)
    lengths = np.linalg.norm(sketch, axis=0)
    if sketch is columns:
        vectors, values, _ = np.linalg.svd(columns / lengths, full_matrices=False)
        return np.ascontiguousarray(vectors[:, values > tolerance])
    _, values, rotation = np.linalg.svd(np.linalg.qr(sketch / lengths, mode="r"))
    values = np.maximum(values, tolerance / _SKETCH_MARGIN)
    change, recovery = (rotation / lengths).T / values, values[:, None] * rotation
    while True:  # The scaled input is always columns @ change @ recovery.
        columns = _transform(columns, change)
        squares, modes = np.linalg.eigh(inner_products(columns.T, columns.T))
        floor = _RESOLVED * squares[-1]
        roots = np.sqrt(np.maximum(squares, floor))
        leading, values, recovery = np.linalg.svd((modes * roots).T @ recovery, full_matrices=False)
        kept = values > tolerance
        change, recovery = modes / roots @ leading[:, kept], values[kept, None] * recovery[kept]
        if squares[-1] * np.linalg.norm(change, 2) ** 2 < _CONDITION:
            return _transform(columns, change)


def _sketch(columns: np.ndarray) -> np.ndarray:
    """Fold the rows twice with random signs. Neighbours, which matter most, never meet."""
    height, width = columns.shape
    rows, period = np.arange(height), _OVERSAMPLING * width // 2
    places = np.c_[rows % period, period + rows % (period + 1)].ravel()
    signs = np.random.default_rng(0).uniform(-0.5, 0.5, 2 * height)
    signs += np.copysign(0.75, signs)  # Uneven, so that no two rows cancel exactly.
    starts = np.arange(0, 2 * height + 1, 2)
    return sp.csc_array((signs / np.sqrt(2), places, starts), (2 * period + 1, height)) @ columns


def _transform(columns: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Compute ``columns @ change`` in the memory of ``columns``, which is C-ordered."""
    height, width = len(columns), change.shape[1]
    out = columns.reshape(-1)[: height * width].reshape(height, width)

    def packed(half: slice) -> np.ndarray:
        """Each half stays within its own memory, so that neither overwrites the other."""
        rows = columns[half]
        own = rows.reshape(-1)[: len(rows) * width].reshape(len(rows), width)
        for start in range(0, len(rows), BLOCK_ROWS):
            own[start : start + BLOCK_ROWS] = rows[start : start + BLOCK_ROWS] @ change
        return own

    first, *later = in_halves(packed, height, height)
    for own in later:  # NumPy moves a flat array onto itself without a copy.
        out[len(first) :].reshape(-1)[:] = own.reshape(-1)
    return out
