"""One way to call CHOLMOD through scikit-sparse, whose releases 0.4 and 0.5 share no call."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from trrbml.solvers.ldl import LDLFactor


class Adapter(ABC):
    """The calls of one release of scikit-sparse. They take lower triangles and raise its errors."""

    overflow: type[Exception]
    """This error says that the factor has more entries than its type of index can count."""

    def __init__(self, module: ModuleType) -> None:
        self.module = module
        # Opened as a library, the extension gives access to the libraries that it links to.
        self._library = ctypes.CDLL(module.__file__)

    @abstractmethod
    def analyse(self, lower: sp.csc_array) -> Any:
        """Return the symbolic factor, whose indices are as wide as those of the matrix."""

    @abstractmethod
    def order(self, symbolic: Any) -> np.ndarray:
        """Return the fill-reducing order of a symbolic factor, as in ``LDLFactor``."""

    @abstractmethod
    def factorise(self, symbolic: Any, lower: sp.csc_array) -> LDLFactor:
        """Factorise a matrix that has the pattern and the type of index that were analysed."""

    @contextmanager
    def without_openmp(self) -> Iterator[None]:
        """Keep CHOLMOD from starting OpenMP threads within the block.

        Some builds start four threads for short loops whatever the machine has. That is slower
        than one thread, and a process that forks afterwards hangs in its next factorisation.
        """
        if not hasattr(self._library, "omp_set_max_active_levels"):
            yield
            return
        levels = self._library.omp_get_max_active_levels()
        self._library.omp_set_max_active_levels(0)
        try:
            yield
        finally:
            self._library.omp_set_max_active_levels(levels)


class Release04(Adapter):
    """Calls scikit-sparse 0.4, which keeps the supernodes when it hands out L and D."""

    def __init__(self, module: ModuleType) -> None:
        super().__init__(module)
        self.overflow = module.CholmodTooLargeError

    def analyse(self, lower: sp.csc_array) -> Any:
        long = lower.indices.dtype == np.int64
        try:
            return self.module.analyze(self._as_matrix(lower), use_long=long)
        except self.module.CholmodError as error:
            # SuiteSparse 7 reports an overflow only by a status that this release does not read.
            if str(error) == "Error in cholmod_analyze":
                raise self.overflow(str(error)) from None
            raise

    def order(self, symbolic: Any) -> np.ndarray:
        return np.array(symbolic.P())

    def factorise(self, symbolic: Any, lower: sp.csc_array) -> LDLFactor:
        symbolic.cholesky_inplace(self._as_matrix(lower))
        packed = sp.csc_array(symbolic.LD())  # This is L with D on its diagonal.
        pivots = packed.data[packed.indptr[:-1]]
        packed.eliminate_zeros()  # The zeros that pad the supernodes would be read in every solve.
        return LDLFactor(self.order(symbolic), packed, pivots)

    @staticmethod
    def _as_matrix(lower: sp.csc_array) -> sp.csc_matrix:
        """Convert to the only class that this release takes, and keep the type of index."""
        matrix = sp.csc_matrix(lower)
        matrix.indices, matrix.indptr = lower.indices, lower.indptr
        return matrix


class Release05(Adapter):
    """Calls scikit-sparse 0.5, which gives up the supernodes of a factor that it makes L D L'."""

    def __init__(self, module: ModuleType) -> None:
        super().__init__(module)
        self.overflow = module.CholmodOverflowError

    def analyse(self, lower: sp.csc_array) -> Any:
        with self._without_printing():
            return self.module.CholeskyFactor(lower, lower=True, supernodal_mode="auto")

    def order(self, symbolic: Any) -> np.ndarray:
        order = np.array(symbolic.get_perm())
        # In 0.5.0, get_perm ties the factor into a cycle that is never collected. No public call
        # unties it short of factorising.
        if hasattr(symbolic, "_clear_cache"):
            symbolic._clear_cache()
        return order

    def factorise(self, symbolic: Any, lower: sp.csc_array) -> LDLFactor:
        numeric = symbolic.copy()  # The original keeps its supernodes for the next matrix.
        # Factorising unties the cycle of get_perm, so the other order would leak every factor.
        order = numeric.get_perm()
        with self._without_printing():
            numeric.factorize(lower, ldl=True)
            unit, diagonal = numeric.get_factor("LDL")
        return LDLFactor(order, unit, diagonal.diagonal())

    @contextmanager
    def _without_printing(self) -> Iterator[None]:
        """Keep CHOLMOD's own messages off the standard output, where they would spoil JSON."""
        if not hasattr(self._library, "SuiteSparse_config_printf_func_get"):
            yield
            return
        self._library.SuiteSparse_config_printf_func_get.restype = ctypes.c_void_p
        printer = self._library.SuiteSparse_config_printf_func_get()
        self._library.SuiteSparse_config_printf_func_set(None)
        try:
            yield
        finally:
            if printer:  # Otherwise another thread has taken it away, and will put it back.
                self._library.SuiteSparse_config_printf_func_set(ctypes.c_void_p(printer))


class Installation(NamedTuple):
    """What an import of scikit-sparse found. Both fields are None if it is not installed."""

    adapter: Adapter | None = None
    fault: str | None = None
    """This says why a scikit-sparse that is installed cannot be used."""


@cache
def installation() -> Installation:
    """Import scikit-sparse, and tell its release by the names that it has."""
    try:
        module = import_module("sksparse.cholmod")
        if hasattr(module, "CholeskyFactor"):
            return Installation(Release05(module))
        if hasattr(module, "analyze"):
            return Installation(Release04(module))
        cause = "its interface is neither that of release 0.4 nor that of 0.5"
    except Exception as error:  # A build for another NumPy raises ValueError, for example.
        if isinstance(error, ModuleNotFoundError) and error.name == "sksparse":
            return Installation()
        cause = f"{type(error).__name__}: {error}"
    return Installation(fault=f"scikit-sparse is installed but cannot be used ({cause})")
