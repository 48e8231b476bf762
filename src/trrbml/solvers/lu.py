"""LU factors of an unsymmetric matrix, in the panels that the kernels read."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from trrbml import _kernels
from trrbml.errors import NotDefiniteError
from trrbml.solvers.ldl import LDLFactor
from trrbml.solvers.panels import PanelLayout

_PIVOT_THRESHOLD = 0.01
"""The diagonal is the pivot while it has this share of its column's largest entry."""


class LU(NamedTuple):
    """A solve is a forward sweep with ``lower``, and a backward one with ``upper``.

    In between, entry i becomes ``pivots[i]`` times the entry ``across[i]``.
    """

    lower: _kernels.Factor
    upper: _kernels.Factor
    across: np.ndarray
    pivots: np.ndarray


def factorise(matrix: sp.sparray) -> LU:
    """Factorise by SuperLU, or raise ``NotDefiniteError`` if the matrix is singular."""
    from scipy.sparse.linalg import splu

    try:
        found = splu(
            sp.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        if "singular" in str(error):
            raise NotDefiniteError("the matrix is singular") from None
        raise MemoryError(
            f"the LU factors of a matrix with {matrix.shape[0]:,} rows do not fit in memory"
        ) from error
    upper = sp.csr_array(found.U)
    diagonal = upper.diagonal()
    upper.data /= np.repeat(diagonal, np.diff(upper.indptr))
    factors, slots = [], []
    for triangle, places in ((found.L, found.perm_r), (upper.T, found.perm_c)):
        triangle.sort_indices()
        ldl = LDLFactor(np.argsort(places), sp.csc_array(triangle), np.ones(len(diagonal)))
        layout = PanelLayout(ldl.order, ldl.lower.indptr, ldl.lower.indices)
        factors.append(layout.pack(ldl))
        slots.append(layout.place[ldl.order])
    order = np.argsort(slots[1])
    return LU(factors[0], factors[1], slots[0][order], 1 / diagonal[order])
