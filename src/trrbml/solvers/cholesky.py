"""Cholesky factors of the weighted sums of fixed matrices, in the form that the kernels read."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from trrbml import _kernels
from trrbml.limits import check_count
from trrbml.linalg.symmetric import Reordering, sweep
from trrbml.solvers import backends


class Cholesky:
    """This is the factorisation P A P' = R R'. Its methods act on each row x of an array."""

    def __init__(self, factor: _kernels.Factor, place: np.ndarray, diagonal: np.ndarray) -> None:
        self.factor = factor
        self.place = place
        """The permutation P moves entry i to ``place[i]``."""
        self.diagonal = diagonal
        """This is the diagonal of A, in the original order."""
        self.size = len(place)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Return R^-1 P x, whose Euclidean length is the dual norm sqrt(x' A^-1 x)."""
        return sweep(rows, self.size, forward=self.factor)

    def backward(self, rows: np.ndarray) -> np.ndarray:
        """Return P' R'^-1 x, which applies the transpose of the forward substitution."""
        return sweep(rows, self.size, backward=self.factor)

    def solve(
        self, rows: np.ndarray, transpose: bool = False, tolerance: float = 0.0
    ) -> np.ndarray:
        """Return A^-1 x.

        ``transpose`` and ``tolerance`` are ignored, as A is symmetric and the solve is direct.
        """
        return self.backward(self.forward(rows))

    def sandwich(
        self, matrix: _kernels.Symmetric, rows: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return R^-1 B R'^-1 x, for a matrix B from ``MatrixFamily.reordered``."""
        return sweep(rows, self.size, self.factor, matrix, self.factor, out)

    def march(
        self, mass: _kernels.Symmetric, state: np.ndarray, block: np.ndarray, reverse: bool
    ) -> None:
        """Take an implicit Euler step, A u = mass @ state + load, for each load in the block.

        Each u overwrites its load and becomes the next state. With ``reverse`` the steps run from
        the last row to the first. All vectors are in the factor's order.
        """
        if state.shape != (self.size,) or block.shape[1:] != (self.size,):
            raise ValueError(f"expected vectors of length {self.size}")
        _kernels.march(self.factor, mass, state, block, reverse, _kernels.VARIANT)


class MatrixFamily:
    """A family factorises weighted sums of symmetric matrices, and analyses their pattern once."""

    def __init__(self, matrices: Sequence[sp.csr_array]) -> None:
        self.size = size = matrices[0].shape[0]
        self.backend = backends.chosen()
        keys, values = [], []
        for matrix in matrices:  # The rows of the upper triangle are the columns of the lower.
            columns = np.repeat(np.arange(size), np.diff(matrix.indptr))
            lower = np.flatnonzero((matrix.indices >= columns) & (matrix.data != 0))
            keys.append(columns[lower] * size + matrix.indices[lower])
            values.append(matrix.data[lower])
        merged = np.sort(np.concatenate([np.arange(size) * (size + 1), *keys]), kind="stable")
        merged = merged[np.diff(merged, prepend=-1) > 0]
        # The factor may outgrow 32-bit indices, but the kernels' matrix products may not.
        check_count("the matrices", len(merged), backends.MAX_INT32, "entries in a triangle")
        positions = np.concatenate([np.searchsorted(merged, key) for key in keys])
        entries = np.concatenate(values), positions, np.cumsum([0, *map(len, keys)])
        self._terms = sp.csc_array(entries, (len(merged), len(keys)))  # A column for each matrix.
        self._columns, self._rows = (part.astype(np.int32) for part in np.divmod(merged, size))
        starts = np.flatnonzero(np.diff(self._columns, prepend=-1, append=size))
        self._starts = starts.astype(np.int32)
        self._factoriser = backends.BACKENDS[self.backend](self._lower(np.ones(len(merged))))
        self._reordering: tuple[np.ndarray, np.ndarray, Reordering] | None = None

    def factorise(self, weights: np.ndarray) -> Cholesky:
        """Factorise a weighted sum, or raise NotDefiniteError if it is not positive definite."""
        return self._factorise(self._terms @ weights)

    def factorise_matrix(self, matrix: sp.csr_array) -> Cholesky:
        """Do the same for any symmetric matrix within the family's pattern."""
        return self._factorise(np.asarray(matrix[self._columns, self._rows]).ravel())

    def _factorise(self, values: np.ndarray) -> Cholesky:
        factor, place = self._factoriser.factorise(self._lower(values))
        return Cholesky(factor, place, values[self._starts[:-1]])

    def reordered(self, weights: np.ndarray, factor: Cholesky) -> _kernels.Symmetric:
        """Return P B P' for the weighted sum B and the permutation P of a factor."""
        values, place, known = self._terms @ weights, factor.place, self._reordering
        used = values != 0
        if known is None or known[0] is not place or not np.array_equal(known[1], used):
            known = self._reordering = place, used, Reordering(self._lower(values), place)
        return known[2](values)

    def matrix(self, weights: np.ndarray) -> sp.csc_array:
        """Return a weighted sum, with both its triangles."""
        lower = self._lower(self._terms @ weights)
        return sp.csc_array(lower + sp.tril(lower, -1).T)

    def dense(self, weights: np.ndarray) -> np.ndarray:
        """Return the same as an array."""
        array = np.zeros((self.size, self.size))
        array[self._rows, self._columns] = array[self._columns, self._rows] = self._terms @ weights
        return array

    def _lower(self, values: np.ndarray) -> sp.csc_array:
        """Return the lower triangle that has these values on the common pattern."""
        return sp.csc_array((values, self._rows, self._starts), shape=(self.size, self.size))
