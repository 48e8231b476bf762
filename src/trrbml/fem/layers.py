"""Build the mesh of a layered body: a line, or a rectangle or box that extends it in y and z."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.fem.measures import REFERENCE_CELLS
from trrbml.fem.mesh import Mesh

SIDES = ("left", "right"), ("bottom", "top"), ("front", "back")
"""The boundaries at the two ends of x, y and z."""

_KINDS = {
    1: ("vertex", "line", "quad", "hexahedron"),
    2: ("vertex", "line3", "quad9", "hexahedron27"),
}
"""For each order of the elements, the type of cell in each dimension from 0."""
_BYTES_PER_CELL = 600
"""Assembling a 1D problem takes about this much memory for each cell."""
_THINNEST = 1e-12
"""A cell below this fraction of its coordinate would be lost in rounding."""

Edges = Sequence[Sequence[np.ndarray]]
"""For each axis and each of its spans, the coordinates of the cells' ends."""


@dataclass(frozen=True)
class Span:
    """A layer in x, or the body's extent in y or z. Without ``cells``, they are chosen for it."""

    length: float
    cells: int | None
    name: str = ""


@dataclass(frozen=True)
class Block:
    """Layers in x from ``start``, and perhaps one span each in y and z from 0."""

    axes: tuple[tuple[Span, ...], ...]
    start: float = 0.0

    @property
    def automatic(self) -> list[int]:
        """The axes along which some cells are to be chosen."""
        return [i for i, spans in enumerate(self.axes) if any(s.cells is None for s in spans)]

    def interfaces(self, axis: int) -> np.ndarray:
        """Return the ends of the spans along an axis."""
        return np.cumsum([self.start * (axis == 0), *(span.length for span in self.axes[axis])])

    def even_edges(self) -> list[list[np.ndarray]]:
        """Return equal cells within each span, and one where the number is left open."""
        total = math.prod(sum(span.cells or 1 for span in spans) for spans in self.axes)
        limits.check_count("[mesh] layers, cells", total, limits.MAX_CELLS, "cells")
        limits.check_memory("[mesh] layers, cells", _BYTES_PER_CELL * total)
        for span, start in zip(self.axes[0], self.interfaces(0), strict=False):
            if not span.length / (span.cells or 1) > _THINNEST * abs(start):
                raise InputError(
                    f"[mesh] layers: the cells of {span.name!r} are too thin to tell apart at "
                    f"x = {start:g}"
                )
        return [
            [
                np.linspace(start, start + span.length, (span.cells or 1) + 1)
                for span, start in zip(spans, self.interfaces(axis), strict=False)
            ]
            for axis, spans in enumerate(self.axes)
        ]

    def mesh(self, edges: Edges, order: int) -> Mesh:
        """Mesh the block with elements of this order. Layers of one name form one region."""
        lines = [np.concatenate([parts[0][:1], *(part[1:] for part in parts)]) for parts in edges]
        lines = lines if order == 1 else [bisected(line) for line in lines]
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
        kind, cells = _cells(numbers, order)
        counts = np.array([len(part) - 1 for part in edges[0]])
        ends, rows = np.cumsum(counts * (len(cells) // counts.sum())), defaultdict(list)
        for span, part in zip(self.axes[0], np.split(np.arange(len(cells)), ends), strict=False):
            rows[span.name].append(part)
        return Mesh(
            points.reshape(-1, len(lines)),
            {kind: cells},
            {name: {kind: np.concatenate(parts)} for name, parts in rows.items()},
            {
                name: dict([_cells(np.asarray(numbers.take(end, axis)), order)])
                for axis in range(len(lines))
                for end, name in zip((0, -1), SIDES[axis], strict=True)
            },
        )

    def layers_of(self, mesh: Mesh) -> np.ndarray:
        """Return the layer of each cell, in a mesh of this block."""
        (cells,) = mesh.cells.values()
        return np.searchsorted(self.interfaces(0)[1:-1], mesh.points[cells, 0].mean(axis=1))

    def remeshed(self, mesh: Mesh, edges: Edges, order: int) -> Mesh:
        """Mesh the block anew, and keep every region that ``mesh`` has, such as the rest."""
        new = self.mesh(edges, order)
        (kind,), before, after = new.cells, self.layers_of(mesh), self.layers_of(new)
        regions = {
            name: {kind: np.flatnonzero(np.isin(after, before[rows]))}
            for name, region in mesh.regions.items()
            for rows in region.values()
        }
        return replace(new, regions=regions)

    def transferred(self, field: np.ndarray, source: Mesh, target: Mesh) -> np.ndarray:
        """Interpolate a field from one second-order mesh of this block to another.

        This goes layer by layer, as the field may jump at a contact.
        """
        found = np.empty(len(target.points))
        for old, new in zip(self._lattices(source), self._lattices(target), strict=True):
            found[new] = _interpolated(field[old], source.points[old], target.points[new])
        return found

    def _lattices(self, mesh: Mesh) -> Iterator[np.ndarray]:
        """Yield the nodes of each layer, sorted by x, y and z."""
        (cells,), layers = mesh.cells.values(), self.layers_of(mesh)
        for layer in range(len(self.axes[0])):
            nodes = np.unique(cells[layers == layer])
            yield nodes[np.lexsort(mesh.points[nodes].T[::-1])]


def bisected(edges: np.ndarray) -> np.ndarray:
    """Cut every cell in half."""
    return np.insert(edges, np.arange(1, len(edges)), (edges[:-1] + edges[1:]) / 2)


def _interpolated(field: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Interpolate a field from the points of one second-order lattice to those of another."""
    lines = [np.unique(column) for column in source.T]
    field = field.reshape([len(line) for line in lines])
    for line, column in zip(lines, target.T, strict=True):
        wanted = np.unique(column)
        first = 2 * np.searchsorted(line[2:-1:2], wanted)
        s = (wanted - line[first]) / (line[first + 2] - line[first])
        shapes = (1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)
        # The finished axis goes last, so that all are in their order again at the end.
        field = np.sum([np.moveaxis(field[first + i], 0, -1) * shapes[i] for i in range(3)], axis=0)
    return field.ravel()


def _cells(numbers: np.ndarray, order: int) -> tuple[str, np.ndarray]:
    """Return the type and the nodes of the cells in a lattice of node numbers."""
    kind = _KINDS[order][numbers.ndim]
    if numbers.ndim == 0:
        return kind, numbers.reshape(1, 1)
    halves, count, _ = REFERENCE_CELLS[kind]
    columns = []
    for node in halves.split()[:count]:
        offsets = zip((int(half) * order // 2 for half in node), numbers.shape, strict=True)
        columns.append(numbers[tuple(slice(i, i + n - order, order) for i, n in offsets)].ravel())
    return kind, np.column_stack(columns)
