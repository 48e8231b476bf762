"""Factorises a matrix near the Jacobian, which then preconditions many steps.

With Kirchhoff's potential, the Jacobian of conduction is a symmetric matrix with scaled columns. So
without transport a Cholesky factor serves, of a matrix in which that scaling is undone.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from trrbml import _kernels
from trrbml.errors import NotDefiniteError
from trrbml.models.general.layout import Layout
from trrbml.solvers import lu
from trrbml.solvers.cholesky import MatrixFamily

_COST, _OVERHEAD, _LU_COST = 100.0, 1e5, 3.0
"""A Cholesky factorisation costs so many solves, and the second number over the size more. An LU
factorisation costs the third number times that."""
_LEAST_COLUMN = 1e-3
"""No conductivity counts as less than this share of its region's mean."""


class Kept(NamedTuple):
    """The factors of a matrix F, as in ``lu.LU``. The Jacobian is about F times ``columns``."""

    lower: _kernels.Factor
    upper: _kernels.Factor
    across: np.ndarray | None
    pivots: np.ndarray | None
    columns: np.ndarray
    storage: sp.csr_array
    """The part of F that the rate multiplies."""
    cost: float


class Factoriser:
    """Is called with a step's rate, and with the slope of each site."""

    def __init__(self, layout: Layout) -> None:
        self._layout, size, self._matrices = layout, layout.size, dict[int, sp.csr_array]()
        equations = layout.matrix[:size].tocsc()
        for term in range(len(layout.terms)):
            unknowns, entries = (
                layout.unknowns[sites := layout.sites(term)],
                equations[:, sites].tocoo(),
            )
            if (used := unknowns[entries.col] >= 0).any():
                at = entries.row[used], unknowns[entries.col[used]]
                self._matrices[term] = sp.csr_array((entries.data[used], at), shape=(size, size))
        self._is_symmetric = all(layout.terms[term].kind != "transport" for term in self._matrices)

    @property
    def backend(self) -> str:
        return self._family.backend if self._is_symmetric else "superlu"

    def __call__(self, rate: float, slopes: np.ndarray) -> Kept | None:
        """Return None if the matrix is singular."""
        layout, cost = self._layout, _COST + _OVERHEAD / self._layout.size
        slopes = slopes.copy()
        for term in self._matrices:
            # Heat that grows with the temperature is left to the iteration, so that F is definite.
            if layout.terms[term].law is not None:
                slopes[layout.sites(term)] = np.maximum(slopes[layout.sites(term)], 0)
        with suppress(NotDefiniteError):
            if self._is_symmetric:
                storage, rest, columns = self._symmetric(slopes)
                factor = self._family.factorise_matrix(rate * storage + rest).factor
                return Kept(factor, factor, None, None, columns, storage, cost)
        storage, rest = self._sums(
            {
                term: matrix * self._by_unknown(term, slopes)
                for term, matrix in self._matrices.items()
            }
        )
        try:
            factors = lu.factorise(rate * storage + rest)
        except NotDefiniteError:
            return None
        return Kept(*factors, np.ones(layout.size), storage, _LU_COST * cost)

    def _symmetric(self, slopes: np.ndarray) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
        layout, parts, true, mean = self._layout, {}, 0.0, 0.0
        for term, matrix in self._matrices.items():
            if layout.terms[term].kind == "conduction":
                sites, diagonal = layout.sites(term), matrix.diagonal()
                parts[term] = (
                    typical := slopes[sites][layout.unknowns[sites] >= 0].mean()
                ) * matrix
                true, mean = (
                    true + diagonal * self._by_unknown(term, slopes),
                    mean + diagonal * typical,
                )
        columns = np.divide(true, mean, out=np.ones(layout.size), where=np.asarray(mean) > 0)
        columns = np.maximum(columns, _LEAST_COLUMN)
        for term in self._matrices.keys() - parts.keys():
            roots = np.sqrt(np.abs(self._by_unknown(term, slopes)) / columns)
            parts[term] = self._matrices[term] * roots * roots[:, None]
        return *self._sums(parts), columns

    def _by_unknown(self, term: int, slopes: np.ndarray) -> np.ndarray:
        """Return the mean slope of a term's sites at each unknown."""
        layout, sites = self._layout, self._layout.sites(term)
        totals, counts = (
            np.bincount(layout.unknowns[sites] + 1, weights, layout.size + 1)[1:]
            for weights in (slopes[sites], None)
        )
        return np.asarray(totals / np.maximum(counts, 1))

    def _sums(self, parts: dict[int, sp.sparray]) -> tuple[sp.csr_array, sp.csr_array]:
        """Add up the matrices of storage, and all others."""
        sums = [sp.csr_array((self._layout.size,) * 2)] * 2
        for term in sorted(parts):
            which = self._layout.terms[term].kind != "storage"
            sums[which] = sums[which] + sp.csr_array(parts[term])
        return sums[0], sums[1]

    @cached_property
    def _family(self) -> MatrixFamily:
        return MatrixFamily([sp.csr_array(sum(map(abs, self._matrices.values())))])
