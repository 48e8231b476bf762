"""Finds the pattern of a Cholesky factor from that of its matrix."""

import numpy as np
import scipy.sparse as sp

from trrbml._kernels import elimination_tree, factor_pattern, postorder
from trrbml.solvers.panels import PanelLayout


def filled(lower: sp.csc_array, order: np.ndarray, most: int) -> PanelLayout | None:
    """Lay out the factor for any values on the pattern ``lower``, in a fill-reducing order.

    Returns None if it has more than ``most`` entries, which takes no longer than counting those.
    """
    starts, columns = _ordered_rows(lower, order)
    parents, counts = elimination_tree(starts, columns), np.zeros(len(order), np.int64)
    if not factor_pattern(starts, columns, parents, counts, None, most):
        return None
    firsts = np.append(0, np.cumsum(counts))
    rows = np.empty(firsts[-1], np.int32)
    factor_pattern(starts, columns, parents, firsts[:-1].copy(), rows, most)
    return PanelLayout(order, firsts, rows)


def postordered(lower: sp.csc_array, order: np.ndarray) -> np.ndarray:
    """Return an order with the same fill, in which the columns of a supernode are neighbours."""
    moved = np.empty_like(order)
    moved[postorder(elimination_tree(*_ordered_rows(lower, order)))] = order
    return moved


def _ordered_rows(lower: sp.csc_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the compressed rows of the reordered matrix's lower triangle."""
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    ends = place[lower.indices], np.repeat(place, np.diff(lower.indptr))
    rows = sp.csr_array((lower.data, (np.maximum(*ends), np.minimum(*ends))), lower.shape)
    return rows.indptr.astype(np.int32, copy=False), rows.indices.astype(np.int32, copy=False)
