"""Plots of a result on Matplotlib axes.

Each function draws on ``ax`` and returns it. Only without ``ax`` is pyplot asked for a figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from trrbml.errors import InputError
from trrbml.files.snapshots import Snapshots
from trrbml.problem.problem import Problem
from trrbml.report import curves, fields, style, traces
from trrbml.runs.result import Result

__all__ = ["convergence", "correlations", "field", "residuals", "sensors"]

_MOST_NUMBERED = 10
_MOST_NAMED = 50


def sensors(
    result: Result, ax: Axes | None = None, *, names: Sequence[str] | str | None = None
) -> Axes:
    """The readings as dots and the fitted model as lines, for all sensors or those named."""
    problem = traces.problem_of(result)
    found = _traces(problem, result, names)
    curves.draw_sensors(ax := _axes(ax), found, style.clock(problem))
    return ax


def residuals(
    result: Result, ax: Axes | None = None, *, names: Sequence[str] | str | None = None
) -> Axes:
    """Each reading less the fitted model, for all sensors or those named."""
    problem = traces.problem_of(result)
    found = _traces(problem, result, names)
    curves.draw_residuals(ax := _axes(ax), found, style.clock(problem))
    return ax


def field(
    result: Result, ax: Axes | None = None, *, time: float | None = None, cut: str | None = None
) -> Axes:
    """The fitted temperature at ``time``, in seconds: a profile, a map, or the body's surface.

    Without a time, 1D shows five profiles, and 2D and 3D a moment of great contrast. In 3D,
    ``cut`` is "x", "y" or "z" for the slice across that axis through the middle.
    """
    snapshots = Snapshots(traces.problem_of(result), result.x)
    if cut is not None and (cut not in ("x", "y", "z") or snapshots.problem.mesh.dimension < 3):
        raise InputError(f"cut: expected 'x', 'y' or 'z' and a 3D mesh, got {cut!r}")
    if time is not None:
        (time,) = snapshots.checked("time", [time])
    fields.draw(ax := _axes(ax), snapshots, time, cut)
    return ax


def correlations(result: Result, ax: Axes | None = None) -> Axes:
    """The correlations between the parameters' errors. Those that are undefined are grey."""
    names = [style.short(name) for name in traces.checked(result).parameters]
    matrix, ax = np.asarray(result.correlation, dtype=float), _axes(ax)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = ax.imshow(matrix, cmap=colours, vmin=-1, vmax=1, interpolation="nearest")
    if len(names) <= _MOST_NAMED:
        text: dict[str, Any] = style.PLAIN | {
            "fontsize": "small" if len(names) <= 20 else "xx-small"
        }
        slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(names) * max(map(len, names)) > 24
        ax.set_xticks(range(len(names)), names, **text | (slant if crowded else {}))
        ax.set_yticks(range(len(names)), names, **text)
    if len(names) <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(matrix):
            number = "n/a" if np.isnan(value) else f"{round(value, 2) + 0.0:.2f}"
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, number, ha="center", va="center", color=colour, size="small")
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label="Correlation", ticks=[-1, -0.5, 0, 0.5, 1], shrink=0.85)
    return ax


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The objective after each outer iteration, with a cross for each rejected step."""
    history, ax = traces.checked(result).history, _axes(ax)
    points = np.array([(step.nit, step.fun) for step in history] or [(0, result.fun)], dtype=float)
    ax.plot(*points.T, "o-", color=style.READINGS, markersize=4)
    if rejected := [(step.nit, step.fun) for step in history if not step.accepted]:
        (crosses,) = ax.plot(*np.transpose(rejected), "x", color=style.MODEL, markersize=8)
        style.legend(ax, [(crosses, "step rejected")])
    positive = points[points[:, 1] > 0, 1]
    if len(positive) and positive.max() > 20 * positive.min():
        ax.set_yscale("log")
    elif ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Outer iteration", ylabel="Objective")
    style.tidy(ax)
    return ax


def _traces(
    problem: Problem, result: Result, names: Sequence[str] | str | None
) -> list[traces.Trace]:
    return traces.traces(problem, result.x, traces.choose(problem, names))


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes) or ax.name != "rectilinear":
        raise InputError(f"ax: expected ordinary Matplotlib axes, got a {type(ax).__name__}")
    return ax
