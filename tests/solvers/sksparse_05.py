"""A stand-in for ``sksparse.cholmod`` of scikit-sparse 0.5, which needs SuiteSparse 7.4 to build.

It has the calls that trrbml makes, on dense NumPy arrays. The tests that use it also run on the
real release where that is installed, which keeps the two alike.
"""

import copy

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

__file__ = None  # There is no compiled library behind this module.
TIED = set()  # The factors that release 0.5.0 would never free, as they hold a view of themselves.


class CholmodError(Exception):
    pass


class CholmodNotPositiveDefiniteError(CholmodError):
    pass


class CholmodOutOfMemoryError(MemoryError, CholmodError):
    pass


class CholmodOverflowError(CholmodError):
    pass


class CholeskyFactor:
    def __init__(self, A, *, lower=True, supernodal_mode=None):
        if supernodal_mode not in (None, "auto", "simplicial", "supernodal"):
            raise ValueError(f"no mode {supernodal_mode}")
        self.is_lower, self.is_numeric, self.itype = lower, False, A.indices.dtype
        self._order = reverse_cuthill_mckee(sp.csr_array(A)).astype(self.itype)

    def copy(self):
        return copy.copy(self)

    def get_perm(self):
        TIED.add(self)
        return self._order.copy()

    def _clear_cache(self):
        TIED.discard(self)

    def factorize(self, A, ldl=None):
        self._clear_cache()
        if not A.indices.dtype == A.indptr.dtype == self.itype:
            raise CholmodError("the type of index is not the one that was analysed")
        half = np.tril(A.toarray() if self.is_lower else A.toarray().T)
        rest = (half + np.tril(half, -1).T)[np.ix_(self._order, self._order)]
        self._unit, self._pivots = np.eye(len(rest)), np.empty(len(rest))
        for j in range(len(rest)):
            pivot = self._pivots[j] = rest[j, j]
            if pivot == 0 or (pivot < 0 and not ldl):  # L D L' lets negative pivots pass.
                raise CholmodNotPositiveDefiniteError(f"the pivot of column {j} is {pivot}")
            below = j + 1 + np.flatnonzero(rest[j + 1 :, j])
            self._unit[below, j] = rest[below, j] / pivot
            rest[np.ix_(below, below)] -= np.outer(self._unit[below, j], rest[below, j])
        self.is_numeric, self.is_ll = True, not ldl
        return self

    def get_factor(self, kind=None):
        if not self.is_numeric:
            raise ValueError("the factor is only symbolic")
        as_ll = self.is_ll if kind is None else {"LL": True, "LDL": False}[kind]
        factor = sp.csc_array(self._unit * np.sqrt(self._pivots) if as_ll else self._unit)
        factor.indices, factor.indptr = (
            a.astype(self.itype) for a in (factor.indices, factor.indptr)
        )
        factor = factor if self.is_lower else factor.T
        return factor if as_ll else (factor, sp.diags_array(self._pivots))
