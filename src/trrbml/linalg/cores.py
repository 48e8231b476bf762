"""Shares work on long vectors between two cores. The results do not depend on their number."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from scipy.linalg.blas import dgemm

LONG = 20_000
"""On shorter vectors, a second thread costs as much as it gains."""
_MANY_PRODUCTS = 10_000_000
"""So it does in a matrix product with fewer multiplications."""
_BLOCK = 4096
"""So many columns of a product stay in the cache until they are added."""

_Outcome = TypeVar("_Outcome")


def in_halves(work: Callable[[slice], _Outcome], count: int, length: int) -> list[_Outcome]:
    """Do the work for ``count`` items, in two halves if that pays at their ``length``."""
    if count < 4 or length < LONG:
        return [work(slice(0, count))]
    first, second = slice(0, count // 2), slice(count // 2, count)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (cores or 1) < 2:
        return [work(first), work(second)]
    with ThreadPoolExecutor(1) as other:
        later = other.submit(work, second)
        return [work(first), later.result()]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right``, for matrices."""
    if _is_small(left, right):
        return np.asarray(left @ right)
    length = right.shape[1]
    out = np.empty((len(left), length), np.result_type(left, right))
    in_halves(lambda half: np.matmul(left, right[:, half], out=out[:, half]), length, length)
    return out


def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right.T``."""
    if _is_small(left, right):
        return np.asarray(left @ right.T)
    length = right.shape[1]
    halves = in_halves(lambda half: left[:, half] @ right[:, half].T, length, length)
    return np.asarray(sum(halves))


def add_product(out: np.ndarray, left: np.ndarray, right: np.ndarray, factor: float = 1.0) -> None:
    """Add ``factor * left @ right`` to the C-ordered ``out``, without a temporary of its size."""

    def some(half: slice) -> None:
        for first in range(half.start, half.stop, _BLOCK):
            block = slice(first, min(first + _BLOCK, half.stop))
            out[:, block] += (factor * left) @ right[:, block]

    if not _is_small(left, right):
        in_halves(some, out.shape[1], out.shape[1])
    elif len(out) == 1:
        out += (factor * left) @ right
    elif out.size and len(right):
        assert out.flags.c_contiguous
        dgemm(factor, right.T, left.T, 1.0, out.T, overwrite_c=True)


def _is_small(left: np.ndarray, right: np.ndarray) -> bool:
    return right.shape[-1] < LONG or len(left) * right.size < _MANY_PRODUCTS
