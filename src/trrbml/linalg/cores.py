"""Shares work on long vectors between two cores. The results do not depend on their number."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from trrbml.linalg.field import add_product

LONG = 20_000
"""Work on shorter vectors is over before a second thread has started."""
_MANY_PRODUCTS = 10_000_000
"""So is a matrix product with fewer multiplications."""
_BLOCK = 4096
"""So many columns of a product stay in the cache until they are subtracted."""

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


def inner_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right.T``."""
    length = left.shape[1]
    if len(left) * len(right) * length < _MANY_PRODUCTS:
        return np.asarray(left @ right.T)
    halves = in_halves(lambda half: left[:, half] @ right[:, half].T, length, length)
    return np.asarray(sum(halves))


def subtract_product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Subtract ``left @ right`` from ``out``."""
    length = out.shape[1]
    if length < LONG or left.size * length < _MANY_PRODUCTS:
        add_product(out, left, right, -1.0)
        return

    def some(half: slice) -> None:
        for first in range(half.start, half.stop, _BLOCK):
            block = slice(first, min(first + _BLOCK, half.stop))
            out[:, block] -= left @ right[:, block]

    in_halves(some, length, length)
