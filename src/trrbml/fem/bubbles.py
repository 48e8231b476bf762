"""The bubbles that raise the order of a mesh's elements by one, and the integrals over them.

A first-order mesh gets a quadratic bubble on each edge. A second-order mesh gets a cubic one on
each edge and on each triangle. Every bubble is a product of three sums of the corners' first-order
shape functions, and is continuous between cells of any type.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import combinations
from string import digits
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from trrbml.errors import InputError
from trrbml.fem.elements import quadrature, reference
from trrbml.fem.integrals import symmetry_weight
from trrbml.fem.measures import jacobian
from trrbml.fem.mesh import Mesh
from trrbml.fem.surface import by_node
from trrbml.limits import available_memory

_EDGES = {
    "line": "01",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
    "wedge": "01 12 20 34 45 53 03 14 25",
    "pyramid": "01 12 23 30 04 14 24 34",
}
"""The two corners of each edge, in meshio's order."""
_DEGREES = {1: 5, 2: 6}
"""For each order of the mesh, this rule integrates the square of a bubble in a straight cell."""
_NUMBERS_AT_ONCE = 1_000_000
"""A batch of cells has about this many numbers in its largest array, to bound the memory."""
_BYTES_PER_ENTRY = 50
"""An estimate takes about this much memory for each entry in the bubbles' rows of a cell."""
_THIN = 2.5
"""A cell is thin if its Jacobian matrix has a condition number above this, in the mean square of
its singular values. A rectangle or a flat box is then about five times as wide as it is high."""
_POOREST = 1e-12
"""In judging that, no conductivity counts as less than this share of the largest."""

_MOST_NODES = 2**21
"""With up to so many nodes, the three corners of a triangle fit into one integer."""


class Term(NamedTuple):
    """A term is ``factor`` * mass + ``conductivity`` * stiffness, over some cells or facets."""

    kind: str
    nodes: np.ndarray
    factor: complex
    conductivity: tuple[float, ...] = ()
    """There is one for all directions, or one along each axis."""
    opposite: np.ndarray | None = None
    """In a contact, the term acts on the difference from these matching facets."""


class _Local:
    """The bubbles of one type of cell or facet."""

    def __init__(self, kind: str) -> None:
        self.shape, self._linear = reference(kind), reference(base := kind.rstrip(digits))
        self.order = 1 if kind == base else 2
        self.edges = np.array([list(edge) for edge in _EDGES[base].split()], int)
        corners, unit = self._linear.nodes, np.eye(self.shape.corners)
        cubic_simplex = self.order == 2 and self._linear.affine
        triples = list(combinations(range(len(corners)), 3)) if cubic_simplex else []
        self.triangles = np.array(triples, int).reshape(-1, 3)
        steps, factors = corners[:, None] - corners, []
        for first, second in self.edges:
            # Each of these sums is one at an end of this edge, and of all edges parallel to it.
            parallel = (steps == steps[second, first]).all(axis=2)
            head, tail = 1.0 * parallel.any(axis=1), 1.0 * parallel.any(axis=0)
            last = unit.sum(axis=0) if self.order == 1 else head - tail
            factors.append([4 * unit[first], head, last])
        self._factors = np.array([*factors, *(3 * unit[self.triangles])])
        along = np.abs(steps[tuple(self.edges.T)]).argmax(axis=1)
        first_along = (along[:, None] == along).argmax(axis=1)
        tensor = base in ("quad", "hexahedron")
        self.leaders = first_along if tensor else np.zeros(len(self._factors), int)
        """In a thin cell, bubbles with the same leader are tied: those of parallel edges in a
        quadrilateral or a hexahedron, and all of them in any other cell."""
        # This rule of scikit-fem's has one degree less than it states for tetrahedra.
        self.points, self.weights = quadrature(kind, _DEGREES[self.order] + (kind == "tetra10"))

    def shapes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the bubbles and their gradients, laid out as by ``Reference.shapes``."""
        values, slopes = (
            np.einsum("bfc,...c->f...b", self._factors, part)
            for part in self._linear.shapes(points)
        )
        others = np.roll(values, 1, axis=0) * np.roll(values, 2, axis=0)
        return values.prod(axis=0), (slopes * others[:, :, None]).sum(axis=0)


_local = cache(_Local)


class Bubbles:
    """Numbers the bubbles of a mesh. The methods take cells or facets as rows of ``nodes``."""

    def __init__(self, mesh: Mesh) -> None:
        self._points = mesh.points
        if len(orders := {_local(kind).order for kind in mesh.cells}) > 1:
            raise InputError("it has cells of both first and second order")
        if orders == {2} and len(mesh.points) > _MOST_NODES:
            raise InputError(f"it is of second order and has over {_MOST_NODES:,} nodes")
        sizes = ((len(_local(kind).leaders), *nodes.shape) for kind, nodes in mesh.cells.items())
        entries = sum(cells * own * (own + nodes) for own, cells, nodes in sizes)
        if _BYTES_PER_ENTRY * entries > available_memory():
            raise InputError("there is not enough memory")
        keys = np.sort(np.concatenate([self._keys(*item).ravel() for item in mesh.cells.items()]))
        self._known = keys[np.append(True, keys[1:] != keys[:-1])]
        self.count = len(self._known)

    def numbered(self, kind: str, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of each cell's bubbles, and the signs that orient the odd ones."""
        local, keys = _local(kind), self._keys(kind, nodes)
        numbers = np.searchsorted(self._known, keys).clip(max=self.count - 1)
        if (self._known[numbers] != keys).any():
            raise InputError("one of its boundaries has an edge that no cell has")
        signs = np.ones(keys.shape)
        if local.order == 2:
            first, second = local.edges.T
            signs[:, : len(first)] = np.where(nodes[:, first] < nodes[:, second], 1, -1)
        return numbers, signs

    def at(self, kind: str, nodes: np.ndarray, shapes: np.ndarray) -> sp.csr_array:
        """Return a row of the bubbles' values at the point of each cell with these ``shapes``."""
        local, (numbers, signs) = _local(kind), self.numbered(kind, nodes)
        values, _ = local.shapes((shapes @ local.shape.nodes).T)
        return by_node(numbers, signs * values, self.count)

    def integrals(
        self, kind: str, nodes: np.ndarray, symmetry: str, absolute: bool = False
    ) -> tuple[sp.csr_array, float]:
        """Return a row of the bubbles' integrals for each cell, and the measure of all cells."""
        local, rows, measure = _local(kind), [], 0.0
        values, _ = local.shapes(local.points)
        for piece, _, weights in self._mapped(kind, nodes, symmetry):
            numbers, signs = self.numbered(kind, piece)
            entries = weights @ np.abs(values) if absolute else signs * (weights @ values)
            rows.append(by_node(numbers, entries, self.count))
            measure += weights.sum()
        return sp.vstack(rows, format="csr"), measure

    def matrices(self, terms: Iterable[Term], symmetry: str) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the bubbles' rows of a sum, in the columns of the nodes and of the bubbles."""
        numbers, nodal, own = [], [], []
        for term in terms:
            done = 0
            for piece, entries in self._local_matrices(term, symmetry):
                (rows, signs), width = self.numbered(term.kind, piece), piece.shape[1]
                sides = [(entries, piece, rows, signs)]
                if term.opposite is not None:
                    far = term.opposite[done : (done := done + len(piece))]
                    sides.append((-entries, far, *self.numbered(term.kind, far)))
                for block, nodes, columns, turns in sides:
                    if (signs < 0).any() or (turns < 0).any():
                        block *= signs[:, :, None] * np.c_[np.ones(piece.shape), turns][:, None]
                    numbers.append(rows.ravel())
                    nodal.append(_stacked(block[:, :, :width], nodes, len(self._points)))
                    own.append(_stacked(block[:, :, width:], columns, self.count))
        # A product adds up the rows of each bubble without sorting their entries.
        listed = np.concatenate(numbers)[:, None, None]
        adding = _stacked(np.ones(listed.shape), listed[:, 0], self.count).T.tocsr()
        return adding @ _emptied(nodal), adding @ _emptied(own)

    def _local_matrices(self, term: Term, symmetry: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of cells, and each one's entries by bubble and by node or bubble."""
        kind, nodes, factor, conductivity, _ = term
        local = _local(kind)
        values, slopes = local.shapes(local.points)
        all_values, all_slopes = (
            np.concatenate(pair, axis=-1)
            for pair in zip(local.shape.shapes(local.points), (values, slopes), strict=True)
        )
        products = np.einsum("qi,qj->qij", values, all_values)
        gradients = np.einsum("qai,qbj->qabij", slopes, all_slopes)
        for piece, tangents, weights in self._mapped(kind, nodes, symmetry):
            entries = factor * np.tensordot(weights, products, axes=1)
            if any(conductivity):
                inverse = np.linalg.inv(tangents)
                metric = np.array(conductivity) * inverse.swapaxes(2, 3) @ inverse
                entries += np.tensordot(weights[:, :, None, None] * metric, gradients, axes=3)
            yield piece, entries

    def thin_groups(self, terms: Iterable[Term]) -> np.ndarray:
        """Number the groups of bubbles that thin cells or contacts tie, and give the others -1.

        A cell is as thin as it seems to the heat, which crosses it sooner along a better conductor.
        """
        links = [np.empty((2, 0), int)]
        for kind, nodes, _, conductivity, opposite in terms:
            local = _local(kind)
            if opposite is not None:
                links.append(
                    np.array([self.numbered(kind, n)[0].ravel() for n in (nodes, opposite)])
                )
            elif conductivity:
                shares = np.array(conductivity) / (max(conductivity) or 1.0)
                corners = self._points[nodes] / np.sqrt(np.maximum(shares, _POOREST))
                _, (slopes,) = local.shape.shapes(local.shape.nodes.mean(axis=0)[:, None])
                conditions = np.linalg.cond(slopes @ corners, "fro") / len(slopes)
                numbers, _ = self.numbered(kind, nodes[conditions > _THIN])
                links.append(np.array([numbers.ravel(), numbers[:, local.leaders].ravel()]))
        ends = np.hstack(links)
        graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(self.count,) * 2)
        return np.where(np.diff(graph.indptr), connected_components(graph, directed=False)[1], -1)

    def _mapped(
        self, kind: str, nodes: np.ndarray, symmetry: str
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield batches of cells, with their Jacobian matrices and their quadrature weights."""
        local = _local(kind)
        values, slopes = local.shape.shapes(local.points)
        slopes = slopes[:1] if local.shape.affine else slopes
        count = _NUMBERS_AT_ONCE // (len(local.weights) * local.shape.dimension**2)
        for first in range(0, len(nodes), count):
            corners = self._points[piece := nodes[first : first + count]]
            tangents = np.tensordot(corners - corners[:, :1], slopes, axes=(1, 2))
            tangents = tangents.transpose(0, 2, 3, 1)
            sizes = np.abs(jacobian(np.moveaxis(tangents, -2, 0))) * local.weights
            yield piece, tangents, sizes * symmetry_weight(symmetry, corners[:, :, 0] @ values.T)

    def _keys(self, kind: str, nodes: np.ndarray) -> np.ndarray:
        """Name each bubble by its corners: an edge's from zero up, and a triangle's below zero."""
        local, size, nodes = _local(kind), len(self._points), nodes.astype(np.int64)
        first, second = nodes[:, local.edges[:, 0]], nodes[:, local.edges[:, 1]]
        edges = np.minimum(first, second) * size + np.maximum(first, second)
        a, b, c = np.moveaxis(np.sort(nodes[:, local.triangles], axis=2), 2, 0)
        return np.hstack([edges, -((a * size + b) * size + c)])


def _stacked(entries: np.ndarray, columns: np.ndarray, width: int) -> sp.csr_array:
    """Return the cells' local matrices one below the other, in each cell's ``columns``."""
    index = np.int32 if max(width, entries.size) <= np.iinfo(np.int32).max else np.int64
    starts = np.arange(0, entries.size + 1, entries.shape[2], dtype=index)
    indices = np.repeat(columns.astype(index), entries.shape[1], axis=0).ravel()
    return sp.csr_array((entries.flatten(), indices, starts), shape=(len(starts) - 1, width))


def _emptied(pieces: list[sp.csr_array]) -> sp.csr_array:
    """Stack the pieces, and free their memory."""
    whole = sp.vstack(pieces, format="csr")
    pieces.clear()
    return whole
