"""The form in which the kernels read and write a triangular factor."""

import numpy as np

from trrbml import _kernels
from trrbml._kernels import eliminate, find_panels, pack_rows, pack_values
from trrbml.solvers.ldl import LDLFactor

_REORDERING_WINDOW = 2048
"""Panels are reordered within this many columns, which keeps their data in the cache."""
_CHUNK_ROWS = 4
"""The kernels read a panel this many rows at a time, so its height is padded to a multiple."""
SMALLEST_PIVOT = 4 * np.finfo(float).eps
"""A pivot below this share of its diagonal entry is rounding error: the matrix is singular."""


class PanelLayout:
    """The layout assigns the columns of a factor to panels, and orders the panels.

    A panel is a narrow supernode: a few neighbouring columns that have the same rows below their
    diagonal block. Positions in the factor take 64 bits, and row numbers 32.

    Panels that do not depend on each other are sorted by shape. The processor can then predict
    the loops' branches and overlap neighbouring panels, which is most of a sparse solve's time.
    """

    def __init__(self, order: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> None:
        """Take the ``order`` of an ``LDLFactor``, and the compressed columns of its pattern."""
        self._starts, rows, size = starts.astype(np.int64), np.asarray(rows, np.int32), len(order)
        firsts, levels = find_panels(self._starts, rows, _REORDERING_WINDOW)
        widths = np.diff(firsts, append=size).astype(np.int32)
        heights = (np.diff(self._starts)[firsts] - widths).astype(np.int32)
        padded = (heights + _CHUNK_ROWS - 1) // _CHUNK_ROWS * _CHUNK_ROWS
        by_shape = np.lexsort((padded, widths, levels, firsts // _REORDERING_WINDOW))
        self._firsts, self._widths, self._heights = (a[by_shape] for a in (firsts, widths, heights))
        shapes = np.c_[self._widths, padded[by_shape]]
        changes = np.flatnonzero(np.diff(shapes, axis=0, prepend=0).any(axis=1))
        self._runs = np.c_[shapes[changes], np.diff(changes, append=len(shapes))].astype(np.int32)
        moves = self._firsts - (np.cumsum(self._widths) - self._widths)
        columns = np.arange(size) + np.repeat(moves, self._widths)
        renumbered, self.place = np.empty((2, size), np.int32)
        renumbered[columns] = self.place[order[columns]] = np.arange(size)
        lasts = self._firsts + self._widths - 1
        self._rows = pack_rows(self._starts, rows, lasts, renumbered)

    def pack(self, ldl: LDLFactor) -> _kernels.Factor:
        """Copy the values of a factor with this pattern into panels."""
        values = pack_values(
            self._starts,
            ldl.lower.data,
            ldl.pivots,
            self._firsts,
            self._widths,
            self._heights,
        )
        return _kernels.Factor(self.place, self._runs, self._rows, values)

    def factorise(self, matrix: _kernels.Symmetric) -> _kernels.Factor | None:
        """Factorise a matrix in the order ``place``, or return None if it is not definite.

        The layout's pattern must hold the matrix's own, and all that its elimination fills in.
        """
        values = eliminate(matrix, self._runs, self._rows, SMALLEST_PIVOT, _kernels.VARIANT)
        if values is None:
            return None
        return _kernels.Factor(self.place, self._runs, self._rows, values)
