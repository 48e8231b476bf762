"""All plots share these colours, units of time and text settings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""These settings keep Matplotlib from reading a user's name as TeX."""
MODEL, READINGS, SKIPPED, LINES = "#c8451b", "#1f5f8b", "#b4bcc4", "#444444"
HEAT = "inferno"

_LONGEST_NAME = 32
_LONGEST_LEGEND = 14
_UNITS = ("d", 86400.0, 5), ("h", 3600.0, 3), ("min", 60.0, 10), ("s", 1.0, 0.1), ("ms", 1e-3, 0.1)
"""Each unit of time has its length in seconds, and serves for runs of at least so many."""
_EARLY_SHARE, _LEAST_RATIO = 0.1, 100.0
"""Time is logarithmic if half the readings lie in this first share of the time up to the last one,
and that is so many times later than the first."""


class Clock(NamedTuple):
    """A clock is the unit in which a problem's times are shown, with its axis label."""

    unit: str
    seconds: float
    label: str
    span: float
    """The run lasts this many seconds."""
    origin: float | None = None
    """On a logarithmic axis, the time from which it counts."""

    def positions(self, times: np.ndarray) -> np.ndarray:
        """Place times on the axis. A logarithmic one has no place for the start, and gives NaN."""
        if self.origin is None:
            return times / self.seconds
        return np.where(times > self.origin, (times - self.origin) / self.seconds, np.nan)

    def text(self, time: float) -> str:
        """Format a time in seconds in this unit, to about a thousandth of the run."""
        decimals = 3 - math.floor(math.log10(self.span / self.seconds))
        return f"{round(time / self.seconds, decimals):.12g} {self.unit}".strip()


def clock(problem: Problem) -> Clock:
    """Choose the time axis. That of a joint problem must serve all its experiments."""
    problems = [part.problem for part in parts(problem)]
    span = max(own.dt * own.steps for own in problems)
    unit, seconds = "", 1.0  # Matrices come in any units.
    if all(hasattr(own, "mesh") for own in problems):
        fitting = ((name, size) for name, size, least in _UNITS if span >= least * size)
        unit, seconds = next(fitting, ("µs", 1e-6))
    label = f"Time ({unit})" if unit else "Time"
    starts, dates = zip(
        *((p.experiment.start, getattr(p, "date", "")) for p in problems), strict=True
    )
    if len(set(starts)) == 1 and any(map(_spans_decades, problems)):
        label = label.replace("Time", "Time since the start") if starts[0] else label
        return Clock(unit, seconds, label, span, starts[0])
    since = f" from {dates[0].replace('T', ' ')}" if dates[0] and len(set(dates)) == 1 else ""
    return Clock(unit, seconds, label + since, span)


def _spans_decades(problem: Problem) -> bool:
    tables = problem.experiment.observations.tables
    times = np.concatenate([table.times[table.times > 0] for table in tables] or [np.zeros(0)])
    if not len(times):
        return False
    last = times.max()
    return bool(np.median(times) < _EARLY_SHARE * last and last > _LEAST_RATIO * times.min())


def short(name: str) -> str:
    name = " ".join(name.split())
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **placing: Any) -> None:
    """Add a legend, unless it would be too long.

    Its labels are set afterwards, as Matplotlib drops those that begin with an underscore.
    """
    if not 0 < len(entries) <= _LONGEST_LEGEND:
        return
    handles = [handle for handle, _ in entries]
    box = ax.legend(handles, ["-"] * len(entries), fontsize="small", **placing)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=short(label), **PLAIN)


def tidy(ax: Axes) -> None:
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
