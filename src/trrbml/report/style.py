"""All plots share these colours, units of time and text settings."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from trrbml.problem.problem import Problem

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""These settings keep Matplotlib from reading a user's name as TeX."""
MODEL, READINGS, SKIPPED, LINES = "#c8451b", "#1f5f8b", "#b4bcc4", "#444444"
HEAT = "inferno"

_LONGEST_NAME = 32
_LONGEST_LEGEND = 14


class Clock(NamedTuple):
    """A clock is the unit in which a problem's times are shown, with its axis label."""

    unit: str
    seconds: float
    label: str
    span: float
    """The run lasts this many seconds."""

    def text(self, time: float) -> str:
        """Format a time in seconds in this unit, to about a thousandth of the run."""
        decimals = 3 - math.floor(math.log10(self.span / self.seconds))
        return f"{round(time / self.seconds, decimals):.12g} {self.unit}".strip()


def clock(problem: Problem) -> Clock:
    span, date = problem.dt * problem.steps, getattr(problem, "date", None)
    if not hasattr(problem, "mesh"):  # Matrices come in any units.
        return Clock("", 1.0, "Time", span)
    units = ("d", 86400.0, 5), ("h", 3600.0, 3), ("min", 60.0, 10), ("s", 1.0, 0)
    unit, seconds = next((unit, size) for unit, size, least in units if span >= least * size)
    since = f" from {date.replace('T', ' ')}" if date else ""
    return Clock(unit, seconds, f"Time ({unit}){since}", span)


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
