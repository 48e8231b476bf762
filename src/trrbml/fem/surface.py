"""Number the facets that carry a condition or a sensor, once each even if groups overlap."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from trrbml.fem.integrals import shape_products
from trrbml.fem.mesh import Mesh, position

_ON_AXIS = 1e-9, 1e-14
"""A facet lies on the axis if its nodes' radii sum to less than this fraction of the largest.
The second is for 1D, where a thin wire may lie in a vast body, and no mesher has rounded it."""


class Surface:
    def __init__(self, mesh: Mesh, names: Iterable[str], symmetry: str) -> None:
        self._mesh = mesh
        chosen = list(dict.fromkeys(names))
        members = defaultdict(list)
        self._blocks: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._kinds = sorted({kind for name in chosen for kind in mesh.boundaries[name]})
        self.count = 0
        for kind in self._kinds:
            groups = {n: mesh.boundaries[n][kind] for n in chosen if kind in mesh.boundaries[n]}
            listed = np.concatenate(list(groups.values()))
            _, first, number = np.unique(
                np.sort(listed, axis=1), axis=0, return_index=True, return_inverse=True
            )
            ends = np.cumsum([len(nodes) for nodes in groups.values()])
            for name, part in zip(groups, np.split(number.ravel(), ends[:-1]), strict=True):
                members[name].append(self.count + part)
            nodes = listed[first]
            products = shape_products(mesh.points, kind, nodes, symmetry)
            self._blocks.append((self.count, nodes, products))
            self.count += len(nodes)
        self.facets = {name: np.unique(np.concatenate(parts)) for name, parts in members.items()}
        """This maps each boundary's name to the numbers of its facets."""
        self.nodes = self._rows([np.ones(nodes.shape) for _, nodes, _ in self._blocks])
        """Entry (f, i) is one if facet f has node i."""
        self.integrals = self._rows([products.sum(axis=2) for *_, products in self._blocks])
        """Entry (f, i) is the integral of node i's shape function over facet f."""
        self.squares = self._rows([np.einsum("fii->fi", products) for *_, products in self._blocks])
        """Entry (f, i) is the integral of that function's square, which is never negative."""
        self.areas = row_sums(self.integrals)
        radii = np.abs(mesh.points[:, 0])
        nearest = _ON_AXIS[mesh.dimension == 1] * radii.max()
        self.on_axis = (self.nodes @ radii <= nearest) & (symmetry != "planar")

    def mass(self, name: str) -> list[sp.coo_array]:
        """Return a boundary's mass matrix, in pieces to be summed."""
        pieces, facets = [], self.facets[name]
        for first, nodes, products in self._blocks:
            rows = facets[(facets >= first) & (facets < first + len(nodes))] - first
            i, j = np.broadcast_arrays(nodes[rows, :, None], nodes[rows, None])
            entries = products[rows].ravel(), (i.ravel(), j.ravel())
            pieces.append(sp.coo_array(entries, shape=(len(self._mesh.points),) * 2))
        return pieces

    def nodes_of(self, facets: np.ndarray) -> np.ndarray:
        return np.unique(self.nodes[facets].indices)

    def by_kind(self, facets: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield each type among these facets, with the numbers and the nodes of those facets."""
        for kind, (first, nodes, _) in zip(self._kinds, self._blocks, strict=True):
            if len(own := facets[(facets >= first) & (facets < first + len(nodes))]):
                yield kind, own, nodes[own - first]

    def inner(self) -> np.ndarray:
        """Return, for each facet, whether it lies between two cells."""
        return np.sum([self.within(cells) for cells in self._mesh.cells.values()], axis=0) > 1

    def within(self, rows: np.ndarray) -> np.ndarray:
        """Count, for each facet, the ``rows`` of nodes that have all of its nodes."""
        members = by_node(rows, np.ones(rows.shape), len(self._mesh.points))
        shared = (members @ self.nodes.T).tocoo()
        whole = shared.col[shared.data == row_sums(self.nodes)[shared.col]]
        return np.bincount(whole, minlength=self.count)

    def place(self, facet: int) -> str:
        return position(self._mesh.points[self.nodes[[facet]].indices].mean(axis=0))

    def _rows(self, entries: list[np.ndarray]) -> sp.csr_array:
        size = len(self._mesh.points)
        blocks = zip(self._blocks, entries, strict=True)
        parts = [by_node(nodes, values, size) for (_, nodes, _), values in blocks]
        return sp.vstack([sp.csr_array((0, size)), *parts], format="csr")


def by_node(nodes: np.ndarray, values: np.ndarray, size: int) -> sp.csr_array:
    """Return a row for each cell or facet, with its ``values`` in the columns of its ``nodes``."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1])
    return sp.csr_array((values.flatten(), nodes.flatten(), starts), shape=(len(nodes), size))


def row_sums(matrix: sp.sparray) -> np.ndarray:
    return np.asarray(matrix.sum(axis=1)).ravel()
