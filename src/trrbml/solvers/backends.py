"""The libraries that factorise P A P' = L D L': CHOLMOD where it is installed, else SuperLU."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError, NotDefiniteError

_NOT_DEFINITE = "the matrix is not positive definite"
_NEEDLESS = 700, 4000
"""Between these numbers of operations for each column, CHOLMOD chooses supernodes that do not pay.
The number is known after the first factorisation."""


class Triangle(NamedTuple):
    order: np.ndarray
    """Row i of the factor is row ``order[i]`` of the matrix."""
    lower: sp.csc_array
    """L, with sorted rows. Its diagonal is stored, but counts as one whatever it holds."""
    pivots: np.ndarray


class Backend(Protocol):
    """Factorises lower triangles that share one pattern. The pivots may have either sign."""

    def factorise(self, lower: sp.csc_array) -> Triangle: ...


def cholmod() -> ModuleType | None:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if hasattr(cholmod, "analyze") else None  # Release 0.5 has another interface.


def chosen() -> str:
    """The back end's name. The environment variable TRRBML_BACKEND overrides the default."""
    name = os.environ.get("TRRBML_BACKEND") or ("cholmod" if cholmod() else "superlu")
    if name not in BACKENDS:
        raise InputError(f"TRRBML_BACKEND: {name!r} is neither 'cholmod' nor 'superlu'")
    return name


class Cholmod:
    """Analyses the pattern once. CHOLMOD picks the ordering: AMD, or METIS for heavy fill."""

    def __init__(self, pattern: sp.csc_array) -> None:
        module = cholmod()
        if module is None:
            raise InputError("TRRBML_BACKEND: 'cholmod' needs scikit-sparse, the extra [cholmod]")
        self._module, self._lock = module, threading.Lock()
        self._factor = module.analyze(sp.csc_matrix(pattern))
        self._work: float | None = None
        self._mode = "auto"

    def factorise(self, lower: sp.csc_array) -> Triangle:
        module, lower = self._module, sp.csc_matrix(lower)
        try:
            with self._lock, _without_openmp(module):
                if self._mode == "auto" and _NEEDLESS[0] < (self._work or 0) < _NEEDLESS[1]:
                    self._mode, self._factor = "simplicial", module.analyze(lower, "simplicial")
                self._factor.cholesky_inplace(lower)
                both, order = self._factor.LD(), self._factor.P().copy()
        except module.CholmodNotPositiveDefiniteError:
            self._factor = module.analyze(lower, self._mode)  # It was left half done.
            raise NotDefiniteError(_NOT_DEFINITE) from None
        except (module.CholmodOutOfMemoryError, module.CholmodTooLargeError):
            raise MemoryError("the Cholesky factor does not fit in memory") from None
        pivots = both.data[both.indptr[:-1]]
        both.eliminate_zeros()  # Those that pad the supernodes would be read in every solve.
        self._work = float(np.mean(np.diff(both.indptr) ** 2.0))
        return Triangle(order, both, pivots)


@contextmanager
def _without_openmp(module: ModuleType) -> Iterator[None]:
    """Some builds start four threads for short loops whatever the machine has.

    That is slower than one, and a process that forks afterwards hangs in its next factorisation.
    """
    library = _library(module)
    if not hasattr(library, "omp_set_max_active_levels"):
        yield
        return
    levels = library.omp_get_max_active_levels()
    library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        library.omp_set_max_active_levels(levels)


@cache
def _library(module: ModuleType) -> ctypes.CDLL:
    return ctypes.CDLL(module.__file__)


class SuperLU:
    """An LU factorisation that stays on the diagonal, so that U = D L'."""

    def __init__(self, pattern: sp.csc_array) -> None:
        """SciPy offers no separate analysis."""

    def factorise(self, lower: sp.csc_array) -> Triangle:
        from scipy.sparse.linalg import splu

        try:
            factors = splu(
                sp.csc_array(lower + sp.tril(lower, -1).T),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise MemoryError(f"the LU factors do not fit in memory: {error}") from None
            raise NotDefiniteError(_NOT_DEFINITE) from None
        if not np.array_equal(factors.perm_r, factors.perm_c):
            raise NotDefiniteError(_NOT_DEFINITE)  # It met a zero pivot.
        unit = factors.L
        unit.sort_indices()
        return Triangle(np.argsort(factors.perm_c), unit, factors.U.diagonal())


BACKENDS: dict[str, type[Cholmod] | type[SuperLU]] = {"cholmod": Cholmod, "superlu": SuperLU}
