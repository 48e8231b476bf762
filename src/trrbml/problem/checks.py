"""Turns what a caller passed into private, checked copies, or says what is wrong with it."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.limits import check_memory


def number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{name}: expected a real number, got {_shown(value)}")
    if (isinstance(value, int) and value.bit_length() > 1023) or not math.isfinite(value):
        raise InputError(f"{name}: must be finite, got {_shown(value)}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if (checked := number(name, value)) <= 0:
        raise InputError(f"{name}: must be positive, got {checked:g}")
    return checked


def count(name: str, value: Any, least: int = 1) -> int:
    if (checked := number(name, value)) != int(checked) or checked < least:
        raise InputError(f"{name}: must be a whole number, at least {least}, got {value}")
    return int(checked)


def items(name: str, value: Any, what: str) -> list[Any]:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise InputError(f"{name}: expected a list of {what}, got {_shown(value)}")
    return list(value)


def array(name: str, value: Any, gaps: bool = False) -> np.ndarray:
    """Make a read-only copy in double precision. ``gaps`` allows NaN and masked entries."""
    try:
        given = np.asarray(value.toarray() if sp.issparse(value) else value)
    except (TypeError, ValueError):
        raise InputError(f"{name}: expected a rectangular array of real numbers") from None
    _check_real(name, given.dtype)
    check_memory(name, 9.0 * given.size)
    copy = np.array(given, dtype=float, order="C")
    if np.ma.isMaskedArray(value):
        copy[np.ma.getmaskarray(value)] = np.nan
    if (bad := np.isinf(copy) if gaps else ~np.isfinite(copy)).any():
        place = np.unravel_index(np.argmax(bad), copy.shape)
        raise _not_finite(name, [int(i) for i in place], copy[place])
    copy.flags.writeable = False
    return copy


def vector(name: str, value: Any, length: int, counted: str) -> np.ndarray:
    """Make a vector of this length, from a row or a column too."""
    copy = array(name, value)
    if copy.size != length or max(copy.shape, default=1) != length:
        raise InputError(
            f"{name}: expected length {length}, one value for each {counted}, "
            f"got shape {copy.shape}"
        )
    return copy.reshape(length)


def matrix(name: str, value: Any) -> sp.csr_array:
    """Make a sparse array in compressed rows, sorted, without duplicates or stored zeros."""
    given = value if sp.issparse(value) else array(name, value)
    if given.ndim != 2 or 0 in given.shape:
        raise InputError(f"{name}: expected a matrix, got shape {given.shape}")
    _check_real(name, given.dtype)
    check_memory(name, 100.0 * max(given.shape))
    copy = sp.csr_array(_intact(name, given.copy()).astype(float))
    copy.sum_duplicates()
    if not (finite := np.isfinite(copy.data)).all():
        at = int(np.argmin(finite))
        row = int(np.searchsorted(copy.indptr, at, side="right")) - 1
        raise _not_finite(name, [row, int(copy.indices[at])], copy.data[at])
    copy.eliminate_zeros()
    if max(copy.nnz, *copy.shape) < 2**31:  # Unlike SciPy's matrices, its arrays keep long indices.
        copy.indices, copy.indptr = copy.indices.astype(np.int32), copy.indptr.astype(np.int32)
    return copy


def symmetric(name: str, value: Any) -> sp.csr_array:
    """Make an exactly symmetric matrix of one that is symmetric up to rounding."""
    copy = matrix(name, value)
    if copy.shape[0] != copy.shape[1]:
        raise InputError(f"{name}: must be square, got shape {copy.shape}")
    skew = (copy - copy.T).tocoo()
    if skew.nnz == 0:
        return copy
    scale = np.sqrt(abs(copy).max(axis=1).toarray().ravel())
    excess = np.abs(skew.data) - 100 * rounding(value) * scale[skew.row] * scale[skew.col]
    if excess.max() > 0:
        i, j = skew.row[excess.argmax()], skew.col[excess.argmax()]
        raise InputError(
            f"{name}: is not symmetric: entry [{i}, {j}] is {copy[i, j]:.12g} "
            f"and entry [{j}, {i}] is {copy[j, i]:.12g}"
            + "; an unsymmetric term belongs in `transport`"
            * name.startswith("stiffness")
        )
    return matrix(name, (copy + copy.T) / 2)


def rounding(value: Any) -> float:
    """Return the relative error that assembly in the caller's precision may have left."""
    return 1e-6 if getattr(value, "dtype", None) == np.float32 else 1e-12


def _intact(name: str, given: Any) -> Any:
    """Check the index arrays, which anyone can edit and SciPy's compiled routines trust."""
    try:
        if hasattr(given, "check_format"):
            given.check_format(full_check=True)
            # The flags that skip sorting may be out of date too.
            return type(given)((given.data, given.indices, given.indptr), shape=given.shape)
    except ValueError as error:
        raise InputError(f"{name}: the sparse matrix is damaged: {error}") from None
    return given


def _check_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        found = "complex ones" if dtype.kind == "c" else f"the type {dtype}"
        raise InputError(f"{name}: expected real numbers, got {found}")


def _not_finite(name: str, place: list[int], value: float) -> InputError:
    found = "NaN" if math.isnan(value) else "infinite"
    return InputError(f"{name}: must be finite, but entry {place} is {found}")


def _shown(value: Any) -> str:
    if isinstance(value, complex):
        return f"the complex {value}"
    if isinstance(value, float) and math.isnan(value):
        return "NaN"
    return repr(value) if isinstance(value, str | float | None) else f"a {type(value).__name__}"
