"""Symmetric matrices that act on the rows of an array."""

import threading
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from trrbml import _kernels
from trrbml.linalg.cores import in_halves, inner_products

_scratch = threading.local()


def sweep(
    rows: np.ndarray,
    size: int,
    backward: _kernels.Factor | None = None,
    matrix: _kernels.Symmetric | None = None,
    forward: _kernels.Factor | None = None,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Call the kernel of that name on operands of the given size."""
    rows = np.ascontiguousarray(rows, dtype=float)
    out = np.empty_like(rows) if out is None else out
    if rows.ndim != 2 or rows.shape[1] != size or out.shape != rows.shape:
        raise ValueError(f"expected rows of length {size}, got shape {rows.shape}")
    if getattr(_scratch, "size", -1) < size:
        _scratch.memory, _scratch.size = [_kernels.workspace(size) for _ in range(2)], size
    memory, variant = _scratch.memory, _kernels.VARIANT

    def some(part: slice) -> None:
        scratch = memory[bool(part.start)]
        _kernels.sweep(backward, matrix, forward, rows[part], out[part], scratch, variant)

    # A solve is bound by reading its factor, so only rows that take several passes are shared.
    one_pass = (backward or forward) and len(rows) <= 2 << variant
    in_halves(some, len(rows), 0 if one_pass else size)
    return out


def compiled(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, diagonal: np.ndarray
) -> _kernels.Symmetric:
    """Build the kernels' form of a matrix from the columns of its strict lower triangle."""
    starts, rows = (np.asarray(indices, dtype=np.int32) for indices in (starts, rows))
    return _kernels.Symmetric(starts, rows, values, diagonal)


class Reordering:
    """Turns the values of a lower triangle into the kernels' form of P A P'."""

    def __init__(self, lower: sp.csc_array, place: np.ndarray) -> None:
        """P moves entry i to ``place[i]``. Each column of ``lower`` begins with its diagonal.

        Below that, the entries that are zero here will always be left out.
        """
        used = lower.data != 0
        used[lower.indptr[:-1]] = False
        ends = place[lower.indices[used]], np.repeat(place, np.diff(lower.indptr))[used]
        entries = np.flatnonzero(used), (np.maximum(*ends), np.minimum(*ends))
        self._below = sp.csc_array(entries, lower.shape)
        self._diagonal = np.empty(len(place), np.intp)
        self._diagonal[place] = lower.indptr[:-1]

    def __call__(self, values: np.ndarray) -> _kernels.Symmetric:
        below = self._below
        return compiled(below.indptr, below.indices, values[below.data], values[self._diagonal])


class Symmetric(Protocol):
    def multiply(self, rows: np.ndarray) -> np.ndarray: ...

    def pair(self, left: np.ndarray, right: np.ndarray) -> float:
        """Return the sum over k of left[k] A right[k]."""


class DenseSymmetric:
    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.array

    def pair(self, left: np.ndarray, right: np.ndarray) -> float:
        return float(np.vdot(left, right @ self.array))


class SparseSymmetric:
    """A sparse matrix that works on its support alone where that is small, as for one material."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]
        support = np.flatnonzero(np.diff(matrix.indptr))
        self._support = support if 2 * len(support) < self.size else None
        local = matrix if self._support is None else matrix[support][:, support]
        columns = np.repeat(np.arange(local.shape[0], dtype=np.int32), np.diff(local.indptr))
        below = np.flatnonzero(local.indices > columns)  # Its rows serve as its columns.
        starts = np.searchsorted(below, local.indptr)
        self._local = compiled(starts, local.indices[below], local.data[below], local.diagonal())

    def __reduce__(self) -> tuple[type, tuple[sp.csr_array]]:
        return SparseSymmetric, (self.matrix,)

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        if self._support is None:
            return sweep(rows, self.size, matrix=self._local)
        out = np.zeros_like(rows)
        out[:, self._support] = self._multiply_locally(rows)
        return out

    def pair(self, left: np.ndarray, right: np.ndarray) -> float:
        return float(np.vdot(self._restrict(left), self._multiply_locally(right)))

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return left A right', where ``right`` should be the one with fewer rows."""
        return inner_products(self._restrict(left), self._multiply_locally(right))

    def _restrict(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._support is None else rows.take(self._support, axis=1)

    def _multiply_locally(self, rows: np.ndarray) -> np.ndarray:
        size = self.size if self._support is None else len(self._support)
        return sweep(self._restrict(rows), size, matrix=self._local)
