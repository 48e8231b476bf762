"""The libraries that factorise P A P' = L D L': CHOLMOD where it is installed, else SuperLU."""

import os
import threading
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from trrbml import limits
from trrbml.errors import InputError, NotDefiniteError
from trrbml.solvers.ldl import LDLFactor
from trrbml.solvers.scikit_sparse import installation

NOT_DEFINITE = "the matrix is not positive definite"
MAX_INT32 = 2**31 - 1
"""Indices of 32 bits can count this many entries of a sparse matrix."""

_SIMPLICIAL_IS_FASTER = 700, 4000
"""Between these mean numbers of operations for each column of the factor, CHOLMOD chooses its
supernodal method although the simplicial one is faster. Large 2D meshes fall in this range."""
_BYTES_PER_ENTRY = 24
"""An entry of a factor with 64-bit indices takes at least this much memory: its value and its row
in the L that CHOLMOD hands over, and its value again in CHOLMOD's own storage."""


class Backend(Protocol):
    """A back end factorises symmetric matrices that share one sparsity pattern."""

    def factorise(self, lower: sp.csc_array) -> LDLFactor:
        """Factorise the matrix with this lower triangle. The caller must check the pivots."""


def cholmod() -> ModuleType | None:
    """Return the module ``sksparse.cholmod``, or None if it is missing or cannot be used."""
    adapter = installation().adapter
    return adapter.module if adapter else None


def chosen() -> str:
    """Return the name of the back end, which the environment variable TRRBML_BACKEND can set.

    The default is CHOLMOD if scikit-sparse is installed. If that installation cannot be used, a
    warning gives the cause and the default is SuperLU.
    """
    if name := os.environ.get("TRRBML_BACKEND"):
        if name not in BACKENDS:
            raise InputError(f"TRRBML_BACKEND: {name!r} is neither 'cholmod' nor 'superlu'")
        return name
    adapter, fault = installation()
    if fault:
        warnings.warn(
            f"{fault}, so the slower SuperLU factorises. Reinstall scikit-sparse, or set "
            "TRRBML_BACKEND=superlu to do without it.",
            RuntimeWarning,
            stacklevel=1,  # One place for all callers, so that Python shows the warning once.
        )
    return "cholmod" if adapter else "superlu"


class Cholmod:
    """CHOLMOD analyses the pattern once, and orders it by AMD or, for heavy fill-in, by METIS.

    It starts with 32-bit indices, which are faster, and moves to 64 bits if the factor needs them.
    """

    def __init__(self, pattern: sp.csc_array) -> None:
        adapter, fault = installation()
        if adapter is None:
            cause = fault or "scikit-sparse is not installed; the extra [cholmod] brings it"
            raise InputError(f"TRRBML_BACKEND: 'cholmod' was asked for, but {cause}")
        self._adapter, self._lock = adapter, threading.Lock()
        self._mode = "auto"
        self._index_type: type[np.signedinteger] = np.int32
        self._symbolic: Any = None
        self._call(self._analyse, pattern)

    def factorise(self, lower: sp.csc_array) -> LDLFactor:
        with self._lock, self._adapter.without_openmp():
            factor = self._call(self._factorise, lower)
            operations = np.mean(np.diff(factor.lower.indptr) ** 2.0)
            least, most = _SIMPLICIAL_IS_FASTER
            if self._mode == "auto" and least < operations < most:
                self._mode, self._symbolic = "simplicial", None
        return factor

    def _analyse(self, lower: sp.csc_array) -> None:
        self._symbolic = self._adapter.analyse(lower, self._mode)

    def _factorise(self, lower: sp.csc_array) -> LDLFactor:
        if self._symbolic is None:
            self._analyse(lower)
        return self._adapter.factorise(self._symbolic, lower)

    def _call(self, step: Callable[[sp.csc_array], Any], lower: sp.csc_array) -> Any:
        """Run a step, again with 64-bit indices if it overflows, and translate CHOLMOD's errors."""
        module, indexed = self._adapter.module, sp.csc_array(lower)
        indexed.indices = lower.indices.astype(self._index_type, copy=False)
        indexed.indptr = lower.indptr.astype(self._index_type, copy=False)
        subject = f"the Cholesky factor of a matrix with {lower.shape[0]:,} rows"
        try:
            return step(indexed)
        except module.CholmodError as error:
            self._symbolic = None  # A failure can leave it half converted.
            if isinstance(error, module.CholmodNotPositiveDefiniteError):
                raise NotDefiniteError(NOT_DEFINITE) from None
            if not isinstance(error, self._adapter.overflow | module.CholmodOutOfMemoryError):
                raise
            if self._index_type is np.int64 or not isinstance(error, self._adapter.overflow):
                raise MemoryError(f"{subject} does not fit in memory") from None
        needed, available = _BYTES_PER_ENTRY * MAX_INT32, limits.available_memory()
        if needed > available:
            raise MemoryError(
                f"{subject} has more than {MAX_INT32:,} entries: it needs at least "
                f"{needed / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB are available"
            )
        self._index_type = np.int64
        return self._call(step, lower)


class SuperLU:
    """SciPy's LU factorisation is made to pivot on the diagonal, so that U = D L'."""

    def __init__(self, pattern: sp.csc_array) -> None:
        """Ignore the pattern, as SciPy offers no separate symbolic analysis."""

    def factorise(self, lower: sp.csc_array) -> LDLFactor:
        from scipy.sparse.linalg import splu

        try:
            factors = splu(
                sp.csc_array(lower + sp.tril(lower, -1).T),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except (RuntimeError, MemoryError) as error:
            if "singular" in str(error):
                raise NotDefiniteError(NOT_DEFINITE) from None
            raise MemoryError(
                f"the LU factors of a matrix with {lower.shape[0]:,} rows do not fit in memory or "
                "in SuperLU's 32-bit indices; CHOLMOD needs less memory and has 64-bit indices"
            ) from error
        if not np.array_equal(factors.perm_r, factors.perm_c):
            raise NotDefiniteError(NOT_DEFINITE)  # It met a zero pivot.
        unit = factors.L
        unit.sort_indices()
        return LDLFactor(np.argsort(factors.perm_c), unit, factors.U.diagonal())


BACKENDS: dict[str, Callable[[sp.csc_array], Backend]] = {"cholmod": Cholmod, "superlu": SuperLU}
