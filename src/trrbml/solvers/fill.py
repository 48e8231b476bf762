"""Foretells what a Cholesky factor would cost, from the matrix's graph and without an ordering."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

WIDE = 300.0
"""Beyond this ``width``, multigrid usually beats a factorisation."""
_SMALL = 8_000
"""No factor with fewer unknowns is worth avoiding."""
_BYTES_PER_ENTRY, _ENTRIES_PER_ROOT = 28, 9.0
"""A column of the factor has about the second number times the root of the width in entries."""


def width(matrices: Sequence[sp.csr_array]) -> float:
    """Return the unknowns in a typical cut through the body, or zero if there are few in all.

    That is their number over the graph's diameter. It grows as n^(2/3) in a solid, and as n^(1/2)
    in a plate. A factorisation takes about its power 3/2 in operations for each unknown.
    """
    if matrices[0].shape[0] < _SMALL:
        return 0.0
    largest = max(matrices, key=lambda each: each.nnz)
    is_whole = np.count_nonzero(np.diff(largest.indptr) > 1) > 0.9 * largest.shape[0]
    graph = largest if is_whole else sum(map(abs, matrices[1:]), abs(matrices[0]))
    if graph.nnz < 4 * graph.shape[0]:
        return 0.0
    from scipy.sparse.csgraph import breadth_first_order

    start = int(np.argmax(np.diff(graph.indptr)))
    for _ in range(2):  # The second search begins at the far end of the first.
        order, parents = breadth_first_order(graph, start)
        start = node = int(order[-1])
    depth = 1
    while (node := parents[node]) >= 0:
        depth += 1
    return len(order) / depth


def factor_bytes(size: int, cut: float) -> float:
    """Return about the memory that a factorisation takes, for this ``width``."""
    return _BYTES_PER_ENTRY * _ENTRIES_PER_ROOT * size * math.sqrt(cut)
