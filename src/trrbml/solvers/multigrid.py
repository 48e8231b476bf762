"""Rough solves with A + shift M by algebraic multigrid, for many shifts at once.

The prolongations carry A and M down separately, as the parts of one complex matrix. So one
hierarchy serves every shift. The cycles run in the compiled kernels.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, eigh

from trrbml import _kernels
from trrbml.errors import NotDefiniteError
from trrbml.limits import check_count
from trrbml.linalg import cores
from trrbml.solvers.backends import MAX_INT32, NOT_DEFINITE
from trrbml.solvers.coarsening import prolongation

_COARSEST, _LARGEST_DENSE = 120, 600
"""Coarsening aims at the first size. A last level beyond the second is only smoothed."""
_SCATTERED = 0.03
"""The unknowns are reordered if neighbours lie this share of all apart, on average."""
_MOST_LEVELS = 20


class Multigrid:
    """A hierarchy for the matrices that are near these, with the shift at which it coarsens."""

    def __init__(
        self, stiffness: sp.csr_array, mass: sp.csr_array, shift: float, recipe: int | None
    ) -> None:
        """``recipe`` numbers one of ``coarsening.RECIPES``. With None there is a single level."""
        self.size, self._order = stiffness.shape[0], _local_order(stiffness, mass)
        self._shift, self._place = shift, np.arange(self.size, dtype=np.int32)
        if self._order is not None:
            self._place[self._order] = np.arange(self.size)
        self._transfers: list[sp.csr_array] = []
        self._scratch: dict[int, np.ndarray] = {}
        self._coarsen(self._joined(stiffness, mass), recipe)

    def renew(self, stiffness: sp.csr_array, mass: sp.csr_array) -> None:
        """Solve with other matrices from now on, which keep the prolongations."""
        self._coarsen(self._joined(stiffness, mass), None)

    def adapt(self, stiffness: sp.csr_array, mass: sp.csr_array, factors: np.ndarray) -> None:
        """The same for matrices that keep the coarse levels too, times these ``factors``."""
        self._pairs[0] = _paired(self._joined(stiffness, mass))
        self._compile(factors)

    def solve(
        self, rows: np.ndarray, shifts: np.ndarray, reduction: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reduce each row's residual by this factor, or stop after ``most`` iterations.

        Return the solutions and the iterations, or raise ``NotDefiniteError``.
        """
        rows, shifts = np.ascontiguousarray(rows, float), np.ascontiguousarray(shifts, float)
        if rows.shape != (len(shifts), self.size):
            raise ValueError(f"expected a row of length {self.size} for each shift")
        out, levels = np.empty_like(rows), self._levels

        def some(part: slice) -> list[int]:
            known = rows[part], shifts[part], self._place, reduction, most
            if len(scratch := self._scratch.get(bool(part.start), out[:0])) < levels.workspace:
                scratch = self._scratch[bool(part.start)] = np.empty(levels.workspace)
            return levels.solve(*known, out[part], scratch, _kernels.VARIANT)

        steps = [each for half in cores.in_halves(some, len(rows), self.size) for each in half]
        if min(steps, default=0) < 0:
            raise NotDefiniteError(NOT_DEFINITE)
        return out, np.array(steps)

    def _joined(self, stiffness: sp.csr_array, mass: sp.csr_array) -> sp.csr_array:
        both = sp.csr_array(stiffness + 1j * mass)
        return _narrowed(both if self._order is None else both[self._order][:, self._order])

    def _coarsen(self, both: sp.csr_array, recipe: int | None) -> None:
        """Carry the matrices down the prolongations, and with a recipe make more of those."""
        self._pairs = [_paired(both)]
        for depth in range(_MOST_LEVELS):
            if not np.all(self._pairs[-1][-1] @ [1, self._shift] > 0):
                raise NotDefiniteError(NOT_DEFINITE)
            if depth == len(self._transfers):
                if recipe is None or both.shape[0] <= _COARSEST:
                    break
                values = both.data.real + self._shift * both.data.imag
                matrix = sp.csr_array((values, both.indices.copy(), both.indptr), shape=both.shape)
                if (found := prolongation(matrix, recipe)) is None:
                    break
                self._transfers.append(_narrowed(found))
            transfer = self._transfers[depth]
            both = _narrowed(sp.csr_array(transfer.T) @ (both @ transfer))
            self._pairs.append(_paired(both))
        self._modes = (
            [self._diagonalised(both.toarray())] if both.shape[0] <= _LARGEST_DENSE else []
        )
        self._compile(np.ones(2))

    def _diagonalised(self, both: np.ndarray) -> sp.csr_array:
        """End with a level on which both matrices are diagonal, so that a sweep solves it."""
        try:
            _, modes = eigh(both.imag, both.real + self._shift * both.imag)
        except LinAlgError:
            raise NotDefiniteError(NOT_DEFINITE) from None
        diagonal = np.sum(modes * (both @ modes), axis=0)
        diagonal = np.maximum(diagonal.real, np.finfo(float).eps) + 1j * np.maximum(
            diagonal.imag, 0
        )
        self._pairs.append(_paired(sp.diags_array(diagonal, format="csr")))
        return sp.csr_array(modes)

    def _compile(self, factors: np.ndarray) -> None:
        levels = [self._pairs[0]]
        levels += [(s, c, v * factors, d * factors) for s, c, v, d in self._pairs[1:]]
        transfers = *self._transfers, *self._modes, sp.csr_array((1, 1))
        pairs = zip(levels, transfers, strict=True)
        self._levels = _kernels.Levels([(*own, t.indptr, t.indices, t.data) for own, t in pairs])


def _narrowed(matrix: sp.csr_array) -> sp.csr_array:
    """Give a matrix the indices of 32 bits that pyamg and the kernels take."""
    check_count("the matrices", matrix.nnz, MAX_INT32, "entries")
    matrix.indptr, matrix.indices = (
        each.astype(np.int32, copy=False) for each in (matrix.indptr, matrix.indices)
    )
    return matrix


def _paired(both: sp.csr_array) -> tuple[np.ndarray, ...]:
    """Return the strict lower triangle and the diagonal, with a pair of values for each entry."""
    rows = np.repeat(np.arange(both.shape[0], dtype=np.int32), np.diff(both.indptr))
    below = np.flatnonzero(both.indices < rows)
    values, diagonal = (
        each.view(float).reshape(-1, 2) for each in (both.data[below], both.diagonal())
    )
    return (
        np.searchsorted(below, both.indptr).astype(np.int32),
        both.indices[below],
        values,
        diagonal,
    )


def _local_order(stiffness: sp.csr_array, mass: sp.csr_array) -> np.ndarray | None:
    """Return an order that keeps neighbours together in the cache, unless this one does."""
    matrix, size = max(stiffness, mass, key=lambda each: each.nnz), stiffness.shape[0]
    entries = np.arange(0, matrix.nnz, 1 + matrix.nnz // 5000)
    rows = np.searchsorted(matrix.indptr, entries, side="right") - 1
    if size < cores.LONG or np.abs(matrix.indices[entries] - rows).mean() < _SCATTERED * size:
        return None
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return np.asarray(reverse_cuthill_mckee(sp.csr_matrix(matrix), symmetric_mode=True))
