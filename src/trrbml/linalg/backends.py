"""The libraries that factorise P A P' = L D L': CHOLMOD where it is installed, else SuperLU."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError, NotDefiniteError

_NOT_DEFINITE = "the matrix is not positive definite"


class Triangle(NamedTuple):
    order: np.ndarray
    """Row i of the factor is row ``order[i]`` of the matrix."""
    lower: sp.csc_matrix
    """L, with sorted rows. Its diagonal is stored, but counts as one whatever it holds."""
    pivots: np.ndarray


class Backend(Protocol):
    """Factorises lower triangles that share one pattern. The pivots may have either sign."""

    def factorise(self, lower: sp.csc_matrix) -> Triangle: ...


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
    """Analyses the pattern once. CHOLMOD picks the ordering, and supernodes where they pay."""

    def __init__(self, pattern: sp.csc_matrix) -> None:
        module = cholmod()
        if module is None:
            raise InputError("TRRBML_BACKEND: 'cholmod' needs scikit-sparse, the extra [cholmod]")
        self._module = module
        self._symbolic = module.analyze(pattern)

    def factorise(self, lower: sp.csc_matrix) -> Triangle:
        try:
            with _without_openmp(self._module):
                factor = self._symbolic.cholesky(lower)
            both = factor.LD()
        except self._module.CholmodNotPositiveDefiniteError:
            raise NotDefiniteError(_NOT_DEFINITE) from None
        except (self._module.CholmodOutOfMemoryError, self._module.CholmodTooLargeError):
            raise MemoryError("the Cholesky factor does not fit in memory") from None
        # P() is a view that would keep the whole factor alive.
        return Triangle(factor.P().copy(), both, both.data[both.indptr[:-1]])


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

    def __init__(self, pattern: sp.csc_matrix) -> None:
        """SciPy offers no separate analysis."""

    def factorise(self, lower: sp.csc_matrix) -> Triangle:
        from scipy.sparse.linalg import splu

        try:
            factors = splu(
                sp.csc_matrix(lower + sp.tril(lower, -1).T),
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
