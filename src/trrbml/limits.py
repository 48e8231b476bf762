"""Limits on the size of a job, checked before anything of that size is allocated."""

import math
import os
import sys
from pathlib import Path

from trrbml.errors import InputError

MAX_STEPS = 10_000_000
MAX_CELLS = 20_000_000
MAX_ROWS = 10_000_000
MAX_PARAMETERS = 1_000
MAX_SENSORS = 10_000
MAX_STARTS = 10_000
MAX_PROBLEM_FILE_BYTES = 10**7
MAX_LOG_BYTES = 10**9
MAX_MESH_BYTES = 4 * 10**9
BYTES_PER_UNKNOWN = 1500.0
"""The least that a fit of a large problem takes; most take two to ten times as much."""

_ALWAYS_FITS = 50e6
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_count(setting: str, count: float, limit: int, unit: str) -> None:
    """Refuse a ``setting`` that asks for more than ``limit`` of something."""
    if not count <= limit:
        asked = f"{count:,.0f}" if count < 1e15 else f"{min(count, sys.float_info.max):.3g}"
        raise InputError(f"{setting}: {asked} {unit} are more than the limit of {limit:,}")


def check_memory(setting: str, size: float) -> None:
    """Refuse a ``setting`` whose estimated ``size`` in bytes does not fit in memory."""
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise InputError(
            f"{setting}: this needs about {size / 1e9:.3g} GB of memory, "
            f"and {available / 1e9:.3g} GB are available"
        )


def available_memory() -> float:
    """Bytes left to this process by the machine, its container and its address-space limit."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident = (page * count for count in _numbers("/proc/self/statm")[:2] or (0, 0))
    room = [page * os.sysconf("SC_PHYS_PAGES") - resident]
    room += [limit - resident for path in _CGROUP_LIMITS for limit in _numbers(path)]
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        room.append(cap - mapped)
    return max(min(room), 0)


def _numbers(path: str) -> list[int]:
    try:
        return [int(word) for word in Path(path).read_text().split()]
    except (OSError, ValueError):
        return []
