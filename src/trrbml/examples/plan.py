"""The building's floor plan, with the target, the fitted field and their difference."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from trrbml.examples.floor import floor_plan
from trrbml.examples.grid import CrossedGrid
from trrbml.models.tiers import FullOrderModel
from trrbml.report import fields, pictures, traces
from trrbml.runs.result import Result

_PARTS = {"wall": "#3b4650", "door": "#c98a00", "window": "#7fc4e8", "heater": "#c8451b"}


def plan_figure(result: Result) -> Figure:
    """Draw four panels at the last step, for a fit of ``building()``."""
    problem = traces.problem_of(result)
    (table,) = problem.experiment.observations.tables
    # With c cells across, the grid has c^2 - 3 c / 2 + 1 unknowns.
    grid = CrossedGrid(round(0.75 + math.sqrt(problem.size - 7 / 16)))
    target, fitted = np.zeros((2, len(grid.points)))
    target[grid.free] = table.rows().rows(slice(-1, None))[0]
    fitted[grid.free] = FullOrderModel(problem).solve(result.x)[-1]

    figure = Figure((pictures.WIDTH, 4.7), layout="compressed")
    (left, right), (plan, gap) = figure.subplots(2, 2)
    _draw_plan(plan, "Floor plan")
    key = [Patch(color=colour, label=f"{part}s") for part, colour in _PARTS.items()]
    plan.legend(
        handles=key,
        loc="upper center",
        bbox_to_anchor=(0.5, 0.02),
        ncols=4,
        frameon=False,
        fontsize="small",
        handlelength=0.8,
        columnspacing=1.2,
        handletextpad=0.4,
    )
    bands = fields.levels(np.r_[target, fitted])
    for ax, values, title in ((left, target, "Target"), (right, fitted, "Result")):
        colours = fields.shade(ax, grid.points, grid.triangles, values, bands)
        _draw_plan(ax, title, "0.75")
    figure.colorbar(colours, ax=right, label="Temperature", aspect=14)
    reach = np.abs(fitted - target).max()
    bands = fields.levels(np.array([-reach, reach]))
    colours = fields.shade(gap, grid.points, grid.triangles, fitted - target, bands, "RdBu_r")
    _draw_plan(gap, "Result − target", "0.35")
    figure.colorbar(colours, ax=gap, label="Difference", aspect=14, format="%.2g")
    return figure


def plan_picture(result: Result) -> pictures.Picture:
    caption = "The floor plan, and the target, the result and their difference at the last step."
    return pictures.picture(plan_figure(result), caption)


def _draw_plan(ax: Axes, title: str, wall_colour: str | None = None) -> None:
    """Every part in its own colour, or only the walls, over a field."""
    for part, colour in ({"wall": wall_colour} if wall_colour else _PARTS).items():
        rectangles = [
            Rectangle((x0 / 100, y0 / 100), (x1 - x0) / 100, (y1 - y0) / 100)
            for name, boxes in floor_plan().items()
            if name.startswith(part)
            for x0, x1, y0, y1 in boxes
        ]
        ax.add_collection(PatchCollection(rectangles, facecolor=colour, linewidth=0, zorder=3))
    ax.set(xlim=(0, 2), ylim=(0, 1), aspect="equal")
    ax.set_title(title, fontsize="medium")
    ax.set_axis_off()
