"""The back ends for the factorisation P A P' = L D L'.

The fill-reducing order P is CHOLMOD's where that is installed, and else SuperLU's. A compiled loop
then factorises straight into panels. Only for the widest factors are CHOLMOD's supernodes faster.
"""

import os
import threading
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from trrbml import _kernels, limits
from trrbml.errors import InputError, NotDefiniteError
from trrbml.linalg.symmetric import Reordering
from trrbml.solvers import symbolic
from trrbml.solvers.ldl import LDLFactor
from trrbml.solvers.panels import SMALLEST_PIVOT, PanelLayout
from trrbml.solvers.scikit_sparse import installation

NOT_DEFINITE = "the matrix is not positive definite"
MAX_INT32 = 2**31 - 1
"""Indices of 32 bits can count this many entries of a sparse matrix."""

_WIDE_COLUMNS = 400
"""Beyond this mean number of entries in a factor's columns, CHOLMOD's supernodes are faster."""
_BYTES_PER_ENTRY = 24
"""An entry of a factor with 64-bit indices takes at least this much memory: its value and its row
in the L that CHOLMOD hands over, and its value again in CHOLMOD's own storage."""
_BYTES_IN_PANELS = 9
"""In panels it takes this much, as neighbouring columns share their rows."""
_SMALL_FACTOR = 10**7
"""A factor with at most so many entries is taken to fit in memory."""


class Factoriser(Protocol):
    """Factorises symmetric matrices that share one sparsity pattern."""

    def factorise(self, lower: sp.csc_array) -> tuple[_kernels.Factor, np.ndarray]:
        """Return the factor of the matrix with this lower triangle, and each entry's place in it.

        Raises NotDefiniteError if the matrix is not positive definite.
        """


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
            f"{fault}, so SuperLU serves, which is slower in 3D. Reinstall scikit-sparse, or set "
            "TRRBML_BACKEND=superlu to do without it.",
            RuntimeWarning,
            stacklevel=1,  # One place for all callers, so that Python shows the warning once.
        )
    return "cholmod" if adapter else "superlu"


def with_cholmod(pattern: sp.csc_array) -> Factoriser:
    """Order by AMD or, for heavy fill-in, by METIS."""
    library = Cholmod(pattern)
    layout = symbolic.filled(pattern, library.order, _WIDE_COLUMNS * pattern.shape[0])
    return InPanels(pattern, layout) if layout else library


def with_superlu(pattern: sp.csc_array) -> Factoriser:
    """Order by minimum degree. SciPy gives that only with a factor, so this one drops all fill."""
    from scipy.sparse.linalg import spilu

    nearly_diagonal, subject = pattern * 1e-30, _factor_of(pattern)
    nearly_diagonal.data[pattern.indptr[:-1]] = 1
    try:
        places = spilu(
            nearly_diagonal,
            drop_tol=1.0,
            fill_factor=1.0,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        ).perm_c
    except (RuntimeError, MemoryError) as error:
        raise MemoryError(
            f"{subject} cannot be ordered within the memory and SuperLU's 32-bit indices"
        ) from error
    order = symbolic.postordered(pattern, np.argsort(places))
    if layout := symbolic.filled(pattern, order, _SMALL_FACTOR):
        return InPanels(pattern, layout)
    available = limits.available_memory()
    if layout := symbolic.filled(pattern, order, int(min(available / _BYTES_IN_PANELS, 2**62))):
        return InPanels(pattern, layout)
    raise MemoryError(
        f"{subject} does not fit in the {available / 1e9:.3g} GB of memory that are available; "
        "CHOLMOD may find a sparser one"
    )


class InPanels:
    """A ``Factoriser`` that runs the compiled loop."""

    def __init__(self, pattern: sp.csc_array, layout: PanelLayout) -> None:
        self._layout, self._reordered = layout, Reordering(pattern, layout.place)

    def factorise(self, lower: sp.csc_array) -> tuple[_kernels.Factor, np.ndarray]:
        if (factor := self._layout.factorise(self._reordered(lower.data))) is None:
            raise NotDefiniteError(NOT_DEFINITE)
        return factor, self._layout.place


class Cholmod:
    """A ``Factoriser`` that has CHOLMOD do the work, and copies its factors into panels.

    It starts with 32-bit indices, which are faster, and moves to 64 bits if the factor needs them.
    """

    def __init__(self, pattern: sp.csc_array) -> None:
        adapter, fault = installation()
        if adapter is None:
            cause = fault or "scikit-sparse is not installed; the extra [cholmod] brings it"
            raise InputError(f"TRRBML_BACKEND: 'cholmod' was asked for, but {cause}")
        self._adapter, self._lock = adapter, threading.Lock()
        self._index_type: type[np.signedinteger] = np.int32
        self._symbolic: Any = None
        self._known: tuple[list[np.ndarray], PanelLayout] | None = None
        self._call(self._analyse, pattern)
        self.order = adapter.order(self._symbolic)

    def factorise(self, lower: sp.csc_array) -> tuple[_kernels.Factor, np.ndarray]:
        with self._lock, self._adapter.without_openmp():
            ldl: LDLFactor = self._call(self._factorise, lower)
        if not np.all(ldl.pivots > SMALLEST_PIVOT * np.abs(lower.diagonal()[ldl.order])):
            raise NotDefiniteError(NOT_DEFINITE)
        # Entries that happen to be zero are left out, so the pattern can change.
        pattern, known = [ldl.order, ldl.lower.indptr, ldl.lower.indices], self._known
        if known is None or not all(map(np.array_equal, known[0], pattern)):
            known = self._known = pattern, PanelLayout(*pattern)
        return known[1].pack(ldl), known[1].place

    def _analyse(self, lower: sp.csc_array) -> None:
        self._symbolic = self._adapter.analyse(lower)

    def _factorise(self, lower: sp.csc_array) -> LDLFactor:
        if self._symbolic is None:
            self._analyse(lower)
        return self._adapter.factorise(self._symbolic, lower)

    def _call(self, step: Callable[[sp.csc_array], Any], lower: sp.csc_array) -> Any:
        """Run a step, again with 64-bit indices if it overflows, and translate CHOLMOD's errors."""
        module, indexed = self._adapter.module, sp.csc_array(lower)
        indexed.indices = lower.indices.astype(self._index_type, copy=False)
        indexed.indptr = lower.indptr.astype(self._index_type, copy=False)
        subject = _factor_of(lower)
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


def _factor_of(matrix: sp.csc_array) -> str:
    return f"the Cholesky factor of a matrix with {matrix.shape[0]:,} rows"


BACKENDS: dict[str, Callable[[sp.csc_array], Factoriser]] = {
    "cholmod": with_cholmod,
    "superlu": with_superlu,
}
