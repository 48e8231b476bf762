"""Tells a penalty from conduction within one stiffness matrix, row by row."""

import numpy as np
import scipy.sparse as sp

_LOSING = 0.02
"""A row loses heat if it and its like neighbours sum to this share of their diagonals."""
_DETACHED = 0.01
"""Such rows form a surface of their own if their other couplings are below this share."""


def conduction(matrix: sp.csr_array) -> np.ndarray:
    """Return the part of each diagonal entry that conducts. The rest ties the row to a value.

    That part is what the row's negative entries balance. But the mass matrix of a face of second
    order has negative entries too, so on a surface that loses heat only those count that leave it.
    """
    diagonal, ones = np.abs(matrix.diagonal()), np.ones(matrix.shape[1])
    parts = np.minimum(matrix.data, 0), matrix.indices, matrix.indptr
    conducted = np.minimum(diagonal, -(sp.csr_array(parts, matrix.shape) @ ones))
    if not conducted.any():
        return conducted
    inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
    shares = np.abs(matrix @ ones) * inverse
    seeds = np.flatnonzero(shares > _LOSING)
    shares += (shares * inverse)[seeds] @ matrix[seeds].power(2) * inverse
    rows = np.flatnonzero(shares > _LOSING)
    while len(rows):
        outside = ones.copy()
        outside[rows] = 0
        leaving = abs(matrix[rows]) @ outside
        if (detached := leaving < _DETACHED * diagonal[rows]).all():
            conducted[rows] = np.minimum(conducted[rows], leaving)
            break
        rows = rows[detached]
    return conducted
