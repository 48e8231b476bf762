"""Limits on the size of a job, checked before anything of that size is allocated."""

import math
import os
import re
import sys
from functools import lru_cache
from pathlib import PurePosixPath
from typing import NamedTuple

from trrbml.errors import InputError

MAX_STEPS = 10_000_000
MAX_CELLS = 20_000_000
MAX_ROWS = 10_000_000
MAX_PARAMETERS = 1_000
MAX_KNOTS_IN_ALL = 4_000
MAX_SENSORS = 10_000
MAX_STARTS = 10_000
MAX_PROBLEM_FILE_BYTES = 10**7
MAX_LOG_BYTES = 10**9
MAX_MESH_BYTES = 4 * 10**9
BYTES_PER_UNKNOWN = 1500.0
"""The least that a fit of a large problem takes; most take two to ten times as much."""

_ALWAYS_FITS = 50e6
"""Up to this many bytes, the available memory is not looked up."""
_PROC = "/proc"


class _CgroupFiles(NamedTuple):
    """One version of Linux's control groups gives these names to its figures of memory."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]
    """These lines of memory.stat count as usage, but are caches that the kernel frees on demand."""


_CGROUP_V1 = _CgroupFiles(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_CGROUP_V2 = _CgroupFiles(
    "memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")
)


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
    """Return the bytes that this process can still take without swapping or being killed.

    That is the least of what is left by the machine, by the limit on address space, and by each
    control group that the process is in, such as a container's or a Slurm job's.
    """
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    if kibibytes := _entries(f"{_PROC}/meminfo", ("MemAvailable",)):
        room = 1024 * kibibytes[0]
    else:
        room = page * os.sysconf("SC_PHYS_PAGES")
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        room = min(room, cap - page * (_first_number(f"{_PROC}/self/statm") or 0))
    for folder, files in _memory_cgroups(_PROC, _read(f"{_PROC}/self/cgroup")):
        if (limit := _first_number(f"{folder}/{files.limit}")) is None:
            continue
        unused = limit - (_first_number(f"{folder}/{files.usage}") or 0)
        if unused < room:  # Otherwise the statistics, which are slow to read, cannot matter.
            caches = sum(_entries(f"{folder}/memory.stat", files.reclaimable))
            room = min(room, limit, unused + caches)
    return max(room, 0)


@lru_cache(maxsize=1)
def _memory_cgroups(proc: str, membership: str) -> list[tuple[str, _CgroupFiles]]:
    """Find the folders of the process's memory cgroup and of all its ancestors that are mounted.

    ``membership`` is the text of /proc/self/cgroup. The mounts are read again only when it changes.
    """
    groups = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(/.*)$", membership, re.MULTILINE):
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path), _CGROUP_V2
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path), _CGROUP_V1
    # A mount's line has its root and its mount point in places 4 and 5. After a dash come the
    # type of file system, its source and its options.
    mount = r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    mounts = re.findall(mount, _read(f"{proc}/self/mountinfo"), re.MULTILINE)
    folders = []
    for root, point, kind, options in mounts:
        if kind not in groups or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        group, files = groups[kind]
        if not group.is_relative_to(_unescape(root)):
            continue
        below = group.relative_to(_unescape(root))
        if ".." not in below.parts:  # Such a group lies outside the container's namespace.
            folders += [(f"{_unescape(point)}/{part}", files) for part in (below, *below.parents)]
    return folders


def _unescape(path: str) -> str:
    """Restore the spaces and backslashes that the table of mounts writes as octal codes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _entries(path: str, names: tuple[str, ...]) -> list[int]:
    """Return the numbers that follow these names in a file with a name and a number to a line."""
    line = rf"^(?:{'|'.join(names)}):? +(\d+)"
    return [int(number) for number in re.findall(line, _read(path), re.MULTILINE)]


def _first_number(path: str) -> int | None:
    """Return the number that a file starts with, or None if it is missing or says "max"."""
    number = re.match(r"\d+", _read(path))
    return int(number[0]) if number else None


def _read(path: str) -> str:
    """Return the text of a file, which is empty if the file cannot be read."""
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""
