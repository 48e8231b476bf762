"""Cholesky factors of the weighted sums of fixed matrices, in the form that the kernels read."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from trrbml import _kernels
from trrbml._kernels import find_panels, pack_rows, pack_values
from trrbml.errors import NotDefiniteError
from trrbml.linalg.symmetric import compiled, sweep
from trrbml.solvers import backends

_WINDOW = 2048
"""Panels are reordered within this many columns, which keeps their data in the cache."""
_SMALLEST_PIVOT = 4 * np.finfo(float).eps
"""A pivot below this share of its diagonal entry is rounding error: the matrix is singular."""


class _Layout:
    """Where a factor's columns go among the panels.

    Panels that do not depend on each other are sorted by shape. The processor can then predict
    the loops' branches and overlap neighbouring panels, which is most of a sparse solve's time.
    """

    def __init__(self, triangle: backends.Triangle) -> None:
        self._order = triangle.order
        self._starts = triangle.lower.indptr.astype(np.int64)
        self._source_rows = np.asarray(triangle.lower.indices, dtype=np.int32)
        size = len(triangle.order)
        firsts, levels = find_panels(self._starts, self._source_rows, _WINDOW)
        widths = np.diff(firsts, append=size).astype(np.int32)
        heights = (np.diff(self._starts)[firsts] - widths).astype(np.int32)
        padded = (heights + 3) // 4 * 4
        by_shape = np.lexsort((padded, widths, levels, firsts // _WINDOW))
        self._firsts, self._widths, self._heights = (a[by_shape] for a in (firsts, widths, heights))
        shapes = np.c_[self._widths, padded[by_shape]]
        changes = np.flatnonzero(np.diff(shapes, axis=0, prepend=0).any(axis=1))
        self._runs = np.c_[shapes[changes], np.diff(changes, append=len(shapes))].astype(np.int32)
        moves = self._firsts - (np.cumsum(self._widths) - self._widths)
        columns = np.arange(size) + np.repeat(moves, self._widths)
        renumbered, self.place = np.empty((2, size), np.int32)
        renumbered[columns] = self.place[triangle.order[columns]] = np.arange(size)
        lasts = self._firsts + self._widths - 1
        self._rows = pack_rows(self._starts, self._source_rows, lasts, renumbered)

    def fits(self, triangle: backends.Triangle) -> bool:
        """Entries that happen to be zero are left out, so the pattern can change."""
        return (
            np.array_equal(self._order, triangle.order)
            and np.array_equal(self._starts, triangle.lower.indptr)
            and np.array_equal(self._source_rows, triangle.lower.indices)
        )

    def pack(self, triangle: backends.Triangle) -> _kernels.Factor:
        values = pack_values(
            self._starts,
            triangle.lower.data,
            triangle.pivots,
            self._firsts,
            self._widths,
            self._heights,
        )
        return _kernels.Factor(self.place, self._runs, self._rows, values)


class Cholesky:
    """P A P' = R R'. All methods act on the rows of an array."""

    def __init__(self, factor: _kernels.Factor, place: np.ndarray, diagonal: np.ndarray) -> None:
        self._factor = factor
        self.place = place
        """P moves entry i to ``place[i]``."""
        self.diagonal = diagonal
        self.size = len(place)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """R^-1 P x, whose length is the norm of x that is dual to A's."""
        return sweep(rows, self.size, forward=self._factor)

    def backward(self, rows: np.ndarray) -> np.ndarray:
        """P' R'^-1 x, the transpose of ``forward``."""
        return sweep(rows, self.size, backward=self._factor)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        return self.backward(self.forward(rows))

    def sandwich(
        self, matrix: _kernels.Symmetric, rows: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """R^-1 B R'^-1 x, for a matrix B from ``MatrixFamily.reordered``."""
        return sweep(rows, self.size, self._factor, matrix, self._factor, out)

    def march(
        self, mass: _kernels.Symmetric, state: np.ndarray, block: np.ndarray, reverse: bool
    ) -> None:
        """Replace loads by the states of A u = mass @ state + load, all in the factor's order."""
        if state.shape != (self.size,) or block.shape[1:] != (self.size,):
            raise ValueError(f"expected vectors of length {self.size}")
        _kernels.march(self._factor, mass, state, block, reverse, _kernels.VARIANT)


class MatrixFamily:
    """Weighted sums of symmetric matrices. Their common pattern is analysed once."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        self.size = size = matrices[0].shape[0]
        self.backend = backends.chosen()
        keys, values = [], []
        for matrix in matrices:  # The rows of the upper triangle are the columns of the lower.
            columns = np.repeat(np.arange(size), np.diff(matrix.indptr))
            lower = np.flatnonzero(matrix.indices >= columns)
            keys.append(columns[lower] * size + matrix.indices[lower])
            values.append(matrix.data[lower])
        merged = np.sort(np.concatenate([np.arange(size) * (size + 1), *keys]), kind="stable")
        merged = merged[np.diff(merged, prepend=-1) > 0]
        positions = np.concatenate([np.searchsorted(merged, key) for key in keys])
        entries = np.concatenate(values), positions, np.cumsum([0, *map(len, keys)])
        self._terms = sp.csc_array(entries, (len(merged), len(keys)))  # A column for each matrix.
        self._columns, self._rows = (part.astype(np.int32) for part in np.divmod(merged, size))
        self._starts = np.flatnonzero(np.diff(self._columns, prepend=-1, append=size))
        if len(merged) < 2**31:  # Short indices make the back ends faster.
            self._starts = self._starts.astype(np.int32)
        self._analysis = backends.BACKENDS[self.backend](self._lower(np.ones(len(merged))))
        self._layout: _Layout | None = None
        self._reordering: tuple[np.ndarray, np.ndarray, sp.csr_array] | None = None

    def factorise(self, weights: np.ndarray) -> Cholesky:
        """Raises NotDefiniteError unless the weighted sum is positive definite."""
        values = self._terms @ weights
        diagonal = values[self._starts[:-1]]
        triangle = self._analysis.factorise(self._lower(values))
        if not np.all(triangle.pivots > _SMALLEST_PIVOT * np.abs(diagonal[triangle.order])):
            raise NotDefiniteError("the matrix is not positive definite")
        layout = self._layout
        if layout is None or not layout.fits(triangle):
            layout = self._layout = _Layout(triangle)
        return Cholesky(layout.pack(triangle), layout.place, diagonal)

    def reordered(self, weights: np.ndarray, factor: Cholesky) -> _kernels.Symmetric:
        """A weighted sum in the order of a factor."""
        values, place = self._terms @ weights, factor.place
        used = np.flatnonzero((values != 0) & (self._rows != self._columns))
        known = self._reordering
        if known is None or known[0] is not place or not np.array_equal(known[1], used):
            ends = place[self._rows[used]], place[self._columns[used]]
            entries = used, (np.maximum(*ends), np.minimum(*ends))
            known = self._reordering = place, used, sp.csr_array(entries, (self.size,) * 2)
        strict, diagonal = known[2], np.empty(self.size)
        diagonal[place] = values[self._starts[:-1]]
        return compiled(strict.indptr, strict.indices, values[strict.data], diagonal)

    def _lower(self, values: np.ndarray) -> sp.csc_array:
        return sp.csc_array((values, self._rows, self._starts), shape=(self.size, self.size))
