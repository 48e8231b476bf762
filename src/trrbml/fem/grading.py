"""Chooses the cells of a block: fine where heat enters, and growing with the distance from there.

A disturbance that has travelled a distance d is spread over about d, so cells in proportion to
that distance resolve every time alike. The first cell is the diffusion length of the shortest time
that matters. In a cylinder or a sphere, cells also stay in proportion to the radius.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from trrbml.fem.assembly import typical_values
from trrbml.fem.layers import SIDES, Block
from trrbml.fem.measurements import Measurements
from trrbml.fem.statement import HeatModel
from trrbml.problem.parameters import Box

_SAMPLES_PER_CELL = 4
"""The cell size is integrated with so many points to a cell."""
_SHORTEST = 1e-9
"""No diffusion length counts as less than this share of the coordinates in its layer."""
_SLIVER = 0.1
"""Less than this share of a cell is not worth a cell of its own."""
_SENSOR_DEPTH, _UNKNOWN_SCALE = 0.15, 1e-3
"""In 1D, the first cell is at most the first share of any sensor's depth. Where a range leaves the
order of magnitude open, it is at most the second share of its layer."""
_OUTFLOW = 2.0
"""A flow presses the layer at its outlet into conductivity over advection. So many of those count
as a diffusion length."""
_REGRADED = 0.6
"""A grading is out of date once a diffusion length has fallen to this share."""


@dataclass(frozen=True)
class _Shape:
    """The proportions of a first mesh, which are more generous in 1D as its cells cost little."""

    first: float
    """The first cell, in diffusion lengths."""
    growth: float
    """Cells grow by this share of their distance."""
    lengths: tuple[float, float]
    """A first guess at the first cell is kept between these shares of the layer."""
    largest: float
    """No cell exceeds this share of its layer."""
    most_sensors: int
    """Up to so many places of sensors along an axis get an edge."""


_IN_1D = _Shape(0.4, 0.25, (1e-7, 0.04), 0.125, 20)
_BEYOND_1D = _Shape(2.0, 0.8, (0.02, 0.15), 0.5, 4)


@dataclass(frozen=True, eq=False)
class Grading:
    """All that fixes the automatic cells of a block."""

    first_cells: np.ndarray
    """For each layer, the size that a cell of its material has where heat enters."""
    densities: np.ndarray
    """For each axis, the factor on the number of cells."""
    sharpness: np.ndarray
    """For each axis, the factor by which the first cells are smaller still."""

    def finer(self, growth: np.ndarray, sharpening: np.ndarray) -> "Grading":
        return Grading(self.first_cells, growth * self.densities, sharpening * self.sharpness)


class Grader:
    """Grades a block for a model, in which nothing faster than ``shortest_time`` matters."""

    def __init__(
        self, block: Block, model: HeatModel, measurements: Measurements, shortest_time: float
    ) -> None:
        self._measurements = measurements
        self._block, self._model, self._time = block, model, shortest_time
        self._shape = _IN_1D if len(block.axes) == 1 else _BEYOND_1D
        self._thicknesses, layers = np.diff(block.interfaces(0)), block.layers_of(model.mesh)
        self._layers = {
            name: np.unique(layers[rows])
            for name in model.regions
            for rows in model.mesh.regions[name].values()
        }

    def first(self, mu: np.ndarray) -> Grading:
        """Return a grading that does not trust ``mu`` too far."""
        least, most = (share * self._thicknesses for share in self._shape.lengths)
        sizes, ones = np.clip(self._first_cells(mu), least, most), np.ones(len(self._block.axes))
        if len(ones) == 1:  # A sensor lies where its maker expected the heat to arrive.
            ends = self._block.interfaces(0)
            places = [sensor.at[0] for sensor in self._model.sensors.values() if sensor.at]
            depths = np.abs(np.subtract.outer(places, ends[self._entries(0)]))
            nearest = depths[depths > least.min()].min(initial=math.inf)
            sizes = np.minimum(sizes, np.maximum(_SENSOR_DEPTH * nearest, least))
            if Box(self._model.parameters).open_ended.any():
                sizes = np.minimum(sizes, _UNKNOWN_SCALE * self._thicknesses)
        return Grading(np.maximum(sizes, self._floor()), ones, ones)

    def regraded(self, grading: Grading, mu: np.ndarray) -> Grading | None:
        """Return a grading for the diffusivities at ``mu``, if they need much finer first cells."""
        sizes = np.maximum(np.minimum(self._first_cells(mu), grading.first_cells), self._floor())
        outdated = np.any(sizes < _REGRADED * grading.first_cells)
        return replace(grading, first_cells=sizes) if outdated else None

    def edges(self, grading: Grading, everywhere: bool = False) -> list[list[np.ndarray]]:
        """Return the cells of the spans that leave them open, or else ``everywhere``."""
        block, edges = self._block, self._block.even_edges()
        for axis in range(len(block.axes)) if everywhere else block.automatic:
            graded = self._along(axis, grading)
            for index, span in enumerate(block.axes[axis]):
                if everywhere or span.cells is None:
                    edges[axis][index] = graded[index]
        return edges

    def _along(self, axis: int, grading: Grading) -> list[np.ndarray]:
        ends, shape = self._block.interfaces(axis), self._shape
        firsts = grading.first_cells
        if axis:
            firsts = np.minimum(firsts.min(keepdims=True), shape.lengths[1] * ends[-1])
        firsts = firsts / grading.sharpness[axis]
        # Distances count in first cells, so that they carry over from one material to the next.
        depths = np.append(0, np.cumsum(np.diff(ends) / firsts))
        entries = depths[self._entries(axis)]
        curved = axis == 0 and self._model.symmetry != "planar" and ends[0] > 0
        pieces = []
        for index, first in enumerate(firsts.tolist()):
            low, high = ends[index : index + 2].tolist()
            below, above = (
                first * np.abs(entries - depths[end]).min(initial=math.inf)
                for end in (index, index + 1)
            )
            points = [low]
            while (x := points[-1]) < high:
                size = first + shape.growth * min(below + x - low, above + high - x)
                size = min(size, shape.largest * (high - low), shape.growth * x if curved else size)
                points.append(x + max(size, _SHORTEST * abs(x)) / _SAMPLES_PER_CELL)
            counts = np.arange(len(points)) * grading.densities[axis] / _SAMPLES_PER_CELL
            pieces.append(self._spread(axis, np.array(points), counts, high))
        return pieces

    def _spread(self, axis: int, points: np.ndarray, counts: np.ndarray, end: float) -> np.ndarray:
        """Place edges up to ``end``, given how many cells should lie before each of the points.

        A sensor gets an edge of its own, where the solution is one order more accurate.
        """
        sensors = np.unique([s.at[axis] for s in self._model.sensors.values() if s.at])
        total, stops = float(np.interp(end, points, counts)), [(points[0], 0.0)]
        for place in sensors if len(sensors) <= self._shape.most_sensors else ():
            count = float(np.interp(place, points, counts))
            if stops[-1][1] + _SLIVER < count < total - _SLIVER:
                stops.append((place, count))
        edges = [points[:1]]
        for (_, first), (place, last) in pairwise([*stops, (end, total)]):
            cells = max(math.ceil(last - first - _SLIVER), 1)
            inner = np.interp(np.linspace(first, last, cells + 1)[1:-1], counts, points)
            edges.append(np.append(inner, place))
        return np.concatenate(edges)

    def _entries(self, axis: int) -> np.ndarray:
        """Tell at which ends of the spans heat enters, or a source or an initial state begins."""
        model, found = self._model, np.zeros(len(self._block.axes[axis]) + 1, bool)
        driven = {name for name, boundary in model.boundaries.items() if not boundary.insulated}
        found[[0, -1]] = [name in driven for name in SIDES[axis]]
        if axis == 0:
            for name, region in model.regions.items():
                if region.supply or region.power or region.exchange or region.initial:
                    found[self._layers[name]] = found[self._layers[name] + 1] = True
            # A side that is driven along all layers meets each interface at a corner.
            found[1:-1] |= bool(driven - set(SIDES[0]))
        return found

    def _first_cells(self, mu: np.ndarray) -> np.ndarray:
        sizes = np.full(len(self._thicknesses), np.inf)
        values = typical_values(self._model, self._measurements, mu)
        for name, region in self._model.regions.items():
            if material := region.material:
                conductivities = [each.at(values) for each in material.conductivity]
                conductivity = min(filter(None, conductivities), default=0.0)
                capacity = material.capacity.at(values)
                if conductivity > 0 and capacity > 0:
                    length = math.sqrt(conductivity / capacity * self._time)
                    if flow := max((abs(each.at(values)) for each in region.advection), default=0):
                        length = min(length, _OUTFLOW * conductivity / flow)
                    sizes[self._layers[name]] = self._shape.first * length
        return sizes

    def _floor(self) -> np.ndarray:
        ends = np.abs(self._block.interfaces(0))
        return _SHORTEST * np.maximum(ends[:-1], ends[1:])
