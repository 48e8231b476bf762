"""Refines the time grid and the mesh until the outputs meet a tolerance.

The error from each grid is estimated by solving once more, with only that grid made finer: in time
with every cell halved and every kink resolved, and in space with the cells of one axis halved.
"""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from trrbml.errors import InputError, NotDefiniteError
from trrbml.fem.grading import Grader, Grading
from trrbml.fem.grids import Grids, time_grids
from trrbml.fem.layers import Edges, bisected
from trrbml.fem.measurements import Measurements
from trrbml.fem.mesh_error import mesh_error
from trrbml.fem.statement import HeatModel
from trrbml.fem.subdivision import subdivided
from trrbml.fem.time_grid import TimeGrids
from trrbml.fem.tolerance import Probe
from trrbml.models.hierarchy import simulate
from trrbml.problem.general import AnyExperiment
from trrbml.problem.problem import with_experiment
from trrbml.problem.refinement import Course, GridError
from trrbml.schemes.galerkin import Galerkin

if TYPE_CHECKING:
    from trrbml.fem.problem import MeshProblem

_TIME = -1
"""Among the axes of a block, this number stands for time."""
_MARGIN = 0.7
"""The estimates must stay within this share of the tolerance, as they leave out their own error."""
_ORDER, _AIM = 3.5, 0.7
"""A mesh's error is taken to fall with this power of its density. Refinement aims at this share
of what is allowed."""
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2.5
"""One round raises the number of cells along an axis by a factor between these."""
_EARLY, _MOST_SHARPENING = 4.0, 4.0
"""An error within so many of the shortest times shrinks the first cells, by at most this factor."""
_WORTH_THINNING = 1.6
"""Two solves with thinned axes cost less than one without, once those have grown by this factor."""
_IN_TIME = 1.3
"""Just after a kink, halving the cells in time removes only one over this of the error."""
_SAME_ERRORS = 0.02
"""An estimate still holds after each parameter has changed by up to this share."""
_FINEST = 1e-10
"""No tolerance below this can be told from rounding."""
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 25, 4
"""Refinement gives up after so many rounds, or after so many in a row that hardly gain."""
_PROGRESS = 0.8
"""A round gains if it brings the error below this share of the lowest so far."""
_MOST_NODES = {1: 50_000, 2: 400_000, 3: 150_000}
"""An automatic mesh has at most so many nodes, by its dimension."""
_MOST_CELLS_IN_TIME, _MOST_CELLS_PER_ROW = 50_000, 8
"""A time grid has at most so many cells, or so many for each row of the longest input."""
_SLIVER = 0.2
"""A further edge within this share of a cell from one of the user's would add nothing."""


class Estimate(NamedTuple):
    """The outputs at some parameters, and how a finer grid along each axis would change them."""

    experiment: AnyExperiment
    mu: np.ndarray
    probe: Probe
    changes: dict[int, np.ndarray]


class Refiner:
    """The ``Refinement`` of a problem that was made from a body."""

    def __init__(
        self,
        problem: "MeshProblem",
        model: HeatModel,
        measurements: Measurements,
        grids: Grids,
        checks: dict[bool, Estimate],
    ) -> None:
        """``checks`` lets the problem remember its latest estimates."""
        self._problem, self._model, self._measurements = problem, model, measurements
        self._grids, self._block, self._checks = grids, grids.block, checks
        self._sources = [_TIME] * grids.adaptive + (grids.block.automatic if grids.block else [])

    def adapted(
        self, mu: np.ndarray, at_steps: bool = False, course: Callable[[], Course] | None = None
    ) -> "MeshProblem":
        refiner, lowest, idle = self, math.inf, 0
        for _ in range(_MOST_ROUNDS if self._sources else 0):
            probe, changes = refiner._estimate(mu, at_steps, course if refiner is self else None)
            excess = {axis: probe.excess(change) / _MARGIN for axis, change in changes.items()}
            total = sum(excess.values(), np.zeros(len(probe.times)))
            if (worst := float(total.max(initial=0))) <= 1:
                return refiner._problem
            idle, lowest = (0 if worst < _PROGRESS * lowest else idle + 1), min(lowest, worst)
            try:
                if (self._grids.tolerance or 1) < _FINEST:
                    raise InputError(f"rounding hides errors below {_FINEST:g}")
                if idle == _MOST_IDLE_ROUNDS:
                    raise InputError("further refinement no longer lowers it")
                refiner = refiner._finer(mu, probe, excess, everywhere=idle > 0)._refinement()
            except InputError as error:
                raise refiner._failure(probe, total * _MARGIN, str(error)) from None
        if self._sources:
            raise refiner._failure(probe, total * _MARGIN, "refinement lowers it too slowly")
        return self._problem

    def errors(self, mu: np.ndarray, solution: object = None) -> dict[str, GridError | str]:
        estimates: dict[str, Callable[[np.ndarray], GridError]] = (
            {"time": self._time_error} if self._grids.adaptive else {}
        )
        estimates |= {"mesh": partial(self._mesh_error, solution)} if self._problem.mesh else {}
        found: dict[str, GridError | str] = {}
        for name, estimate in estimates.items():
            try:
                melts = any(region.latent for region in self._model.regions.values())
                found[name] = replace(estimate(mu), rough=melts and name == "mesh")
            except (InputError, MemoryError) as error:
                found[name] = str(error) or "there is not enough memory"
        return found

    def describe(self) -> dict[str, str]:
        mesh, scheme = self._problem.mesh, self._problem.experiment.scheme
        time = f"{self._problem.steps:,} implicit Euler steps of {self._problem.dt:.6g} s"
        if isinstance(scheme, Galerkin):
            lengths = np.diff(scheme.edges)
            time = (
                f"{len(lengths):,} adaptive cells of degree {scheme.degree}, each "
                f"{lengths.min():.3g} to {lengths.max():.3g} s long"
            )
        if mesh is None:
            return {"time": time}
        cells = sum(map(len, mesh.cells.values()))
        partly = "" if self._grids.has_automatic_mesh else "partly "
        kind = f"{partly}graded cells of second order" if self._grids.grading else "cells"
        return {
            "time": time,
            "mesh": f"{cells:,} {kind} in {mesh.dimension}D, {len(mesh.points):,} nodes",
        }

    def save(self) -> dict[str, np.ndarray]:
        scheme, grading = self._problem.experiment.scheme, self._grids.grading
        arrays = (
            {"time_edges": scheme.edges, "degree": np.array(scheme.degree)}
            if isinstance(scheme, Galerkin)
            else {}
        )
        return arrays | (vars(grading) if grading else {})

    def restored(self, arrays: dict[str, np.ndarray]) -> "MeshProblem":
        problem, scheme = self._problem, self._problem.experiment.scheme
        if self._grids.grading:
            problem = self._graded(Grading(*(arrays[field.name] for field in fields(Grading))))
        if isinstance(scheme, Galerkin):
            problem = _on(problem, Galerkin(arrays["time_edges"], int(arrays["degree"])))
        return problem

    def _estimate(
        self, mu: np.ndarray, at_steps: bool, course: Callable[[], Course] | None = None
    ) -> tuple[Probe, dict[int, np.ndarray]]:
        """Return the outputs, and how a finer grid along each automatic axis would change them."""
        problem, known = self._problem, self._checks.get(at_steps)
        same = known and known.experiment is problem.experiment
        if known and same and np.allclose(mu, known.mu, rtol=_SAME_ERRORS, atol=0):
            return self._probe(mu, at_steps, course()) if course else known.probe, known.changes
        solved = course() if course else simulate(problem, mu)
        probe, changes = self._probe(mu, at_steps, solved), {}
        for axis in self._sources:
            try:
                if axis == _TIME:
                    finer = _on(problem, self._times.reference(self._scheme))
                    changes[axis] = _IN_TIME * probe.change_in_time(finer, solved)
                else:
                    changes[axis] = self._change_along(axis, probe)
            except NotDefiniteError:
                raise
            except InputError as error:
                raise InputError(f"[time] tolerance: cannot be checked, as {error}") from None
        self._checks[at_steps] = Estimate(problem.experiment, mu.copy(), probe, changes)
        return probe, changes

    def _probe(self, mu: np.ndarray, at_steps: bool, course: Course) -> Probe:
        return Probe(self._problem, self._model, mu, at_steps, self._grids.tolerance, course)

    def _change_along(self, axis: int, probe: Probe, every_span: bool = False) -> np.ndarray:
        """Return how halving the cells along an axis changes the outputs.

        The axes' errors add up, to first order. So in 3D, where nodes cost most, this is found with
        the other axes as coarse as at first.
        """
        grading = self._grids.grading
        assert self._block and grading
        others = np.arange(len(grading.densities)) != axis
        thinned = len(others) == 3 and np.prod(grading.densities[others]) > _WORTH_THINNING
        if thinned:
            grading = replace(grading, densities=np.where(others, 1.0, grading.densities))
        edges = self._grader.edges(grading)
        base = probe.change_to(self._meshed(edges, self._grids)) if thinned else 0.0
        pairs = zip(self._block.axes[axis], edges[axis], strict=True)
        edges[axis] = [bisected(e) if every_span or s.cells is None else e for s, e in pairs]
        return probe.change_to(self._meshed(edges, self._grids)) - base

    def _finer(
        self, mu: np.ndarray, probe: Probe, excess: dict[int, np.ndarray], everywhere: bool
    ) -> "MeshProblem":
        """Refine the grids with the largest errors, until their sum should meet the tolerance."""
        problem, grading = self._problem, self._grids.grading
        worst = {axis: float(values.max()) for axis, values in excess.items()}
        rising = np.sort(list(worst.values()))
        # The grids that are within their due leave the rest of theirs to the others.
        due = max((_AIM - rising[:i].sum()) / (len(rising) - i) for i in range(len(rising)))
        coarse = {axis: value / due for axis, value in worst.items() if value > due}
        if grading and set(coarse) - {_TIME}:
            if (finer := self._grader.regraded(grading, mu)) is None:
                growth, sharpening = np.ones((2, len(grading.densities)))
                for axis in set(coarse) - {_TIME}:
                    # An error that is worst at the very start comes from the first cells.
                    time = probe.times[np.argmax(excess[axis])]
                    early = 0 < time <= _EARLY * self._shortest_time and not everywhere
                    needed = coarse[axis] ** (1 / _ORDER)
                    sharpening[axis] = min(needed**2, _MOST_SHARPENING) if early else 1.0
                    needed = math.sqrt(needed) if early else needed
                    growth[axis] = np.clip(needed, _LEAST_GROWTH, _MOST_GROWTH)
                finer = grading.finer(growth, sharpening)
            problem = self._graded(finer)
        if _TIME in coarse:
            off = excess[_TIME] > due
            scheme = self._times.finer(self._scheme, probe.times[off], excess[_TIME][off] / due)
            scheme = self._times.reference(scheme) if everywhere else scheme
            rows = max((len(each.times) for each in self._measurements.inputs.values()), default=0)
            if len(scheme.edges) > (most := max(_MOST_CELLS_IN_TIME, _MOST_CELLS_PER_ROW * rows)):
                raise InputError(f"the time grid may have at most {most:,} cells")
            problem = _on(problem, scheme)
        return problem

    def _graded(self, grading: Grading) -> "MeshProblem":
        edges = self._grader.edges(grading)
        nodes = math.prod(1 + 2 * sum(len(part) - 1 for part in parts) for parts in edges)
        if nodes > (most := _MOST_NODES[len(edges)]):
            raise InputError(f"an automatic mesh in {len(edges)}D may have at most {most:,} nodes")
        return self._meshed(edges, replace(self._grids, grading=grading))

    def _meshed(self, edges: Edges, grids: Grids) -> "MeshProblem":
        assert self._block
        mesh = self._block.remeshed(self._model.mesh, edges, 2)
        return self._problem._remeshed(replace(self._model, mesh=mesh), grids)

    def _time_error(self, mu: np.ndarray) -> GridError:
        probe, changes = self._estimate(mu, at_steps=False)
        return GridError(probe.by_sensor(changes[_TIME]), automatic=True)

    def _mesh_error(self, solution: object, mu: np.ndarray) -> GridError:
        block, grading = self._block, self._grids.grading
        if block and self._grids.has_automatic_mesh:
            probe, changes = self._estimate(mu, at_steps=False)
            change = np.sum([changes[axis] for axis in block.automatic], axis=0)
            return GridError(probe.by_sensor(change), automatic=True)
        if block is None or (len(block.axes) > 1 and not grading):
            estimate = (
                self._by_subdivision
                if self._model.beyond_linear
                else partial(mesh_error, self._problem, known=solution)
            )
            return GridError(estimate(mu), automatic=False)
        probe = self._probe(mu, False, simulate(self._problem, mu))
        if len(block.axes) == 1:
            change = probe.change_to(self._meshed(self._with_graded_edges(mu), self._grids))
        else:
            axes = range(len(block.axes))
            change = np.sum([self._change_along(i, probe, every_span=True) for i in axes], axis=0)
        return GridError(probe.by_sensor(change), automatic=False)

    def _by_subdivision(self, mu: np.ndarray) -> dict[int, np.ndarray]:
        """Solve with all cells halved, and extrapolate as for second-order convergence."""
        mesh = self._model.mesh
        if len(mesh.points) * 2**mesh.dimension > (most := _MOST_NODES[mesh.dimension]):
            raise InputError(f"halving its cells would give over {most:,} nodes")
        finer = self._problem._remeshed(replace(self._model, mesh=subdivided(mesh)), self._grids)
        probe = self._probe(mu, False, simulate(self._problem, mu))
        return probe.by_sensor(4 / 3 * probe.change_to(finer))

    def _with_graded_edges(self, mu: np.ndarray) -> Edges:
        """Add an automatic mesh's edges to the user's. Halving those could leave them far off."""
        assert self._block
        grader, chosen = self._grader, self._grids.grading
        (own,) = grader.edges(chosen) if chosen else self._block.even_edges()
        first = grader.first(mu)
        (graded,) = grader.edges(grader.regraded(first, mu) or first, everywhere=True)
        joined = []
        for span, mine, more in zip(self._block.axes[0], own, graded, strict=True):
            gaps = np.abs(mine[np.searchsorted((mine[1:] + mine[:-1]) / 2, more)] - more)
            distinct = gaps > _SLIVER * np.minimum(np.gradient(more), np.diff(mine).min())
            joined.append(np.union1d(mine, more[distinct]) if span.cells else bisected(mine))
        return [joined]

    def _failure(self, probe: Probe, excess: np.ndarray, reason: str) -> InputError:
        worst, grids = int(np.argmax(excess)), self.describe()
        time = self._measurements.grid.start + probe.times[worst]
        return InputError(
            f"[time] tolerance: cannot be met. With {' and '.join(grids.values())}, the error "
            f"of {probe.name(worst)!r} at {time:.6g} s is still {excess[worst]:.2g} times what it "
            f"allows, and {reason}. Raise `tolerance`, or move a sensor away from a corner or "
            "a jump"
        )

    @property
    def _scheme(self) -> Galerkin:
        return cast(Galerkin, self._problem.experiment.scheme)

    @cached_property
    def _times(self) -> TimeGrids:
        return time_grids(self._model, self._measurements, self._grids)

    @cached_property
    def _grader(self) -> Grader:
        assert self._block
        return Grader(self._block, self._model, self._measurements, self._shortest_time)

    @cached_property
    def _shortest_time(self) -> float:
        return self._times.shortest_time(self._measurements.needed_times())


def _on(problem: "MeshProblem", scheme: Galerkin) -> "MeshProblem":
    return cast("MeshProblem", with_experiment(problem, problem.experiment.on(scheme)))
