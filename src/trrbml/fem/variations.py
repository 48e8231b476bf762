"""States a body's problem again with other constants or inputs, on the grids that it has.

Grids that were chosen afresh would differ by their own errors, which could swamp a small change.
So each cell keeps its share of its layer, and each step its share of the time between two switches.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from trrbml.fem.grading import Grader
from trrbml.fem.grids import time_grids
from trrbml.fem.layers import Block, Edges
from trrbml.fem.measurements import Measurements
from trrbml.fem.profiles import Grid
from trrbml.fem.statement import Anchors, HeatModel, Logged
from trrbml.fem.waveforms import Polyline
from trrbml.problem.variations import LoggedInput
from trrbml.schemes.galerkin import Galerkin

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem

_SHORTEST = 1e-12
"""Times that differ by less than this share of the run need no cell between them."""


class Recipe(Protocol):
    """What a model was made from."""

    def restated(
        self, model: HeatModel, measurements: Measurements, shifts: Mapping[str, float]
    ) -> tuple[HeatModel, Measurements, Block | None]:
        """Return the model, its measurements and any layers, after adding to some constants."""

    def from_readings(self, model: HeatModel, measurements: Measurements) -> HeatModel:
        """Return the model with the initial state that the first of these measurements give."""


class Varier:
    """The ``Variations`` of a problem that was made from a body."""

    def __init__(self, problem: "MeshProblem", recipe: Recipe) -> None:
        self._problem, self._recipe = problem, recipe
        self._model, self._grids = problem._model, problem._grids
        even, stated = problem.experiment.even_steps, problem._measurements
        self._measurements = replace(
            stated, grid=stated.grid._replace(dt=even.dt, steps=even.steps)
        )
        self._scheme = problem.experiment.output_grid and problem.experiment.scheme
        self._logged = [
            (key, waveform, _acting_rows(waveform.times, even.span))
            for key, waveform in stated.inputs.items()
            if isinstance(key, Logged) and isinstance(waveform, Polyline)
        ]
        uses = Counter(key.column for key, _, _ in self._logged)
        self.inputs = [
            LoggedInput(
                f"{key.log}: " * (uses[key.column] > 1)
                + (key.column if isinstance(key.column, str) else f"column {key.column}"),
                waveform.times[rows],
                waveform.values[rows],
                self._model.input_sigmas.get(key),
            )
            for key, waveform, rows in self._logged
        ]

    def with_constants(self, shifts: Mapping[str, float]) -> "MeshProblem":
        old, scheme = self._measurements, self._scheme
        model, measurements, block = self._recipe.restated(self._model, old, shifts)
        if block and self._grids.grading:
            model = replace(model, mesh=block.remeshed(model.mesh, self._edges_in(block), 2))
        if not isinstance(scheme, Galerkin):
            measurements = _with_spread_jumps(measurements, old)
        elif not np.array_equal(edges := _moved(scheme.edges, measurements, old), scheme.edges):
            scheme = Galerkin(edges, scheme.degree)
        return type(self._problem)(model, measurements, replace(self._grids, block=block), scheme)

    def with_inputs(self, changes: Mapping[int, np.ndarray]) -> "MeshProblem":
        inputs, model = dict(self._measurements.inputs), self._model
        for index, change in changes.items():
            key, waveform, rows = self._logged[index]
            values = waveform.values.copy()
            values[rows] += change
            inputs[key] = Polyline(waveform.times, values)
        measurements = replace(self._measurements, inputs=inputs)
        if isinstance(model.initial, Anchors):
            model = self._recipe.from_readings(model, measurements)
        return type(self._problem)(model, measurements, self._grids, self._scheme)

    def _edges_in(self, block: Block) -> Edges:
        """Stretch the present cells of each span to its extent in another block."""
        old, grading, stated = self._grids.block, self._grids.grading, self._problem._measurements
        assert old and grading
        shortest = time_grids(self._model, stated, self._grids).shortest_time(stated.needed_times())
        return [
            [np.interp(part, old.interfaces(axis), block.interfaces(axis)) for part in parts]
            for axis, parts in enumerate(Grader(old, self._model, stated, shortest).edges(grading))
        ]


def _acting_rows(times: np.ndarray, span: float) -> slice:
    first = max(int(np.searchsorted(times, 0.0, side="right")) - 1, 0)
    return slice(first, int(np.searchsorted(times, span)) + 1)


def _moved(edges: np.ndarray, new: Measurements, old: Measurements) -> np.ndarray:
    """Stretch a time grid so that it follows the end of the run, and the points of each table.

    A jump inside a cell would spoil all readings in that cell, those before the jump too.
    """
    end = edges[-1] * (new.grid.dt / old.grid.dt)
    marks, jumps = [(0.0, 0.0)], list[float]()
    for (key, moved), before in zip(new.inputs.items(), old.inputs.values(), strict=False):
        if isinstance(key, Logged) or not isinstance(moved, Polyline):
            continue
        if isinstance(before, Polyline) and np.array_equal(moved.jumps, before.jumps):
            counts = moved.times != before.times
            counts[moved.jumps] = True
            counts[np.append(moved.jumps + 1, moved.jumps + 2)] = False
            marks += zip(before.times[counts], moved.times[counts], strict=True)
        jumps += moved.times[moved.jumps].tolist()
    if end == edges[-1] and all(time == later for time, later in marks):
        return edges
    kept, least = [(0.0, 0.0)], _SHORTEST * end
    for time, later in sorted(marks):
        follows = time > kept[-1][0] or (time == 0 and len(kept) == 1)
        if follows and time < edges[-1] and kept[-1][1] + least < later < end - least:
            kept.append((time, later))
    if len(kept) > 1 and kept[1][0] == 0:  # A switch has left the start, which needs cells too.
        kept.pop(0)
    found = np.interp(edges, *np.transpose([*kept, (edges[-1], end)]))
    found = np.append(edges[edges < found[0] - least], found)
    for jump in jumps:
        if 0 < jump < end and np.abs(found - jump).min() > least:
            found = np.union1d(found, jump)
    return found


def _with_spread_jumps(new: Measurements, old: Measurements) -> Measurements:
    """Let Euler steps see a jump move by part of a step, through the change of each step's mean."""
    inputs = dict(new.inputs)
    for (key, moved), before in zip(new.inputs.items(), old.inputs.values(), strict=False):
        if moved is before or not (isinstance(moved, Polyline) and isinstance(before, Polyline)):
            continue
        if len(moved.jumps) and len(before.jumps):
            values = before.at(_ends(old.grid))
            values[0] = moved.at(0.0)
            values[1:] += _step_means(moved, new.grid) - _step_means(before, old.grid)
            inputs[key] = Polyline(_ends(new.grid), values)
    return replace(new, inputs=inputs)


def _ends(grid: Grid) -> np.ndarray:
    return grid.dt * np.arange(grid.steps + 1)


def _step_means(line: Polyline, grid: Grid) -> np.ndarray:
    ends = _ends(grid)
    knots = np.union1d(ends, np.clip(line.times, 0, ends[-1]))
    areas = line.at((knots[1:] + knots[:-1]) / 2) * np.diff(knots)
    return np.asarray(np.add.reduceat(areas, np.searchsorted(knots, ends[:-1])) / grid.dt)
