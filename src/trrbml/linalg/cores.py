"""Shares work on long vectors between two cores. The results do not depend on their number."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

LONG = 20_000
"""Work on shorter vectors is over before a second thread has started."""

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
