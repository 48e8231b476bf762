"""Opens a mesh along the faces where two regions meet through a contact resistance.

Each node of such a face gets a copy for every group of cells around it that still share an ordinary
facet. So a contact may end inside the body, or meet other contacts. Regions that were meshed apart,
with coincident nodes, are already open.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from string import digits
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from trrbml.errors import InputError
from trrbml.fem.elements import reference
from trrbml.fem.mesh import Group, Mesh, position
from trrbml.fem.statement import Link
from trrbml.problem.coefficients import Product

_COINCIDENT = 1e-9
"""Nodes of two regions coincide if they are closer than this share of the mesh's size."""
_FACET_KINDS = {
    1: {1: "vertex"},
    2: {2: "line", 3: "line3"},
    3: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"},
}
"""The type of a facet, by the mesh's dimension and its number of nodes."""


class Interface(NamedTuple):
    """The facets of one type in a contact, with the matching nodes of its two sides."""

    name: str
    conductance: Product
    kind: str
    first: np.ndarray
    second: np.ndarray


class _Pairs(NamedTuple):
    """Facets that two cells share, as the places of their nodes in the list of all cells' nodes."""

    kind: str
    first: np.ndarray
    second: np.ndarray


def opened(mesh: Mesh, contacts: Mapping[str, Link]) -> tuple[Mesh, list[Interface]]:
    """Return the mesh with its nodes doubled along the contacts, and the contacts' facets."""
    if not contacts:
        return mesh, []
    cells, found = _Cells(mesh), []
    for name, link in contacts.items():
        pairs = cells.common_face(f"[links.{name}]", link)
        found += [(name, link.conductance, each) for each in pairs if link.conductance]
    crossed = [(name, each) for name, _, each in found]
    cells.check_distinct(crossed)
    numbers, originals = cells.separated([each for _, each in crossed])
    boundaries = {
        name: {kind: cells.renumbered(kind, nodes, numbers, originals) for kind, nodes in g.items()}
        for name, g in mesh.boundaries.items()
    }
    split = replace(
        mesh,
        points=mesh.points[originals],
        cells={kind: numbers[places] for kind, places in cells.places.items()},
        boundaries=boundaries,
        boundary_aliases={},
    )
    return split, [
        Interface(name, conductance, kind, numbers[first], numbers[second])
        for name, conductance, (kind, first, second) in found
    ]


class _Cells:
    """Lists the nodes of all cells end to end. A *place* is an index into that list."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._nodes = np.concatenate([nodes.ravel() for nodes in mesh.cells.values()])
        ends = np.cumsum([nodes.size for nodes in mesh.cells.values()])
        self.places = {
            kind: np.arange(end - nodes.size, end).reshape(nodes.shape)
            for (kind, nodes), end in zip(mesh.cells.items(), ends, strict=True)
        }
        self._near: dict[str, np.ndarray] = {}
        """By type, the facets that have a node on a contact."""

    def common_face(self, place: str, link: Link) -> list[_Pairs]:
        """Return the facets that two regions share."""
        mesh, names = self._mesh, f"{link.first!r} and {link.second!r}"
        regions = first, second = mesh.regions[link.first], mesh.regions[link.second]
        for kind in first.keys() & second.keys():
            for row in np.intersect1d(first[kind], second[kind])[:1]:
                centre = position(mesh.points[mesh.cells[kind][row]].mean(axis=0))
                raise InputError(f"{place} between: the regions {names} overlap at {centre}")
        twins, shared = self._twins(first, second)
        own, other = (self._facets(region, shared[twins], whole=True) for region in regions)
        found = [
            _Pairs(kind, *_matched(own[kind], other[kind], twins[self._nodes]))
            for kind in sorted(own.keys() & other.keys())
        ]
        if not (found := [pairs for pairs in found if len(pairs.first)]):
            raise InputError(
                f"{place} between: the regions {names} do not touch: they have no facet in common. "
                "A contact needs both sides meshed with the same facets"
            )
        apart = any((self._nodes[each.first] != self._nodes[each.second]).any() for each in found)
        if apart and link.conductance is None:
            raise InputError(
                f"{place} conductance: {names} were meshed apart, and inf cannot merge their "
                "nodes; give a large number"
            )
        return found

    def check_distinct(self, crossed: list[tuple[str, _Pairs]]) -> None:
        """Refuse two contacts on one facet, which could be meant in series or in parallel."""
        seen: dict[bytes, str] = {}
        for name, (_, first, second) in crossed:
            for places in np.sort(np.hstack([first, second]), axis=1):
                if (other := seen.setdefault(places.tobytes(), name)) != name:
                    centre = position(self._mesh.points[self._nodes[places]].mean(axis=0))
                    raise InputError(
                        f"[links.{other}] and [links.{name}]: both are the contact at {centre}"
                    )

    def separated(self, crossed: list[_Pairs]) -> tuple[np.ndarray, np.ndarray]:
        """Return the new node at each place, and the old node that each new one is a copy of."""
        on_contact, cut = np.zeros(len(self._mesh.points), bool), defaultdict(list)
        for kind, first, second in crossed:
            on_contact[self._nodes[first]] = on_contact[self._nodes[second]] = True
            cut[kind].append(self._nodes[first])
        self._near = self._facets(self._mesh.cells_outside([]), on_contact, whole=False)
        joined = [np.empty((2, 0), int)]
        for kind, facets in self._near.items():
            is_cut = _found(self._nodes[facets], np.vstack([facets[:0], *cut[kind]])) >= 0
            first, second = _matched(facets[~is_cut], facets[~is_cut], self._nodes)
            joined.append(np.array([first.ravel(), second.ravel()]))
        ends, places = np.hstack(joined), np.flatnonzero(on_contact[self._nodes])
        ends = np.searchsorted(places, ends[:, on_contact[self._nodes[ends[0]]]])
        graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(places),) * 2)
        # Each copy follows its original, so that the nodes of layers stay in their order.
        keys = self._nodes.astype(np.int64) * (len(places) + 1)
        keys[places] += connected_components(graph, directed=False)[1]
        distinct, numbers = np.unique(keys, return_inverse=True)
        return numbers, distinct // (len(places) + 1)

    def renumbered(
        self, kind: str, facets: np.ndarray, numbers: np.ndarray, originals: np.ndarray
    ) -> np.ndarray:
        """Return a boundary's facets with the new nodes of the cells that they belong to."""
        new = np.searchsorted(originals, facets)
        if (near := self._near.get(kind)) is not None:
            owners = _found(facets, self._nodes[near])
            places = _aligned(facets[owners >= 0], near[owners[owners >= 0]], self._nodes)
            new[owners >= 0] = numbers[places]
        return new

    def _twins(self, first: Group, second: Group) -> tuple[np.ndarray, np.ndarray]:
        """Return the node of the first region that each node is at, and which both regions have."""
        from scipy.spatial import KDTree  # It is slow to import, and few problems need it.

        points = self._mesh.points
        member = np.zeros((2, len(points)), bool)
        for row, region in zip(member, (first, second), strict=True):
            for kind, rows in region.items():
                row[self._mesh.cells[kind][rows]] = True
        reach = _COINCIDENT * np.ptp(points, axis=0).max()
        low = np.max([points[row].min(axis=0) for row in member], axis=0) - reach
        high = np.min([points[row].max(axis=0) for row in member], axis=0) + reach
        twins, shared = np.arange(len(points)), member[0] & member[1]
        candidates = ((points >= low) & (points <= high)).all(axis=1) & ~shared
        own, other = (np.flatnonzero(row & candidates) for row in member)
        if len(own) and len(other):
            gaps, nearest = KDTree(points[own]).query(points[other], distance_upper_bound=reach)
            twins[other[gaps < np.inf]] = met = own[nearest[gaps < np.inf]]
            shared[met] = True
        return twins, shared

    def _facets(self, region: Group, marked: np.ndarray, whole: bool) -> dict[str, np.ndarray]:
        """Return by type the places of a region's facets, of which all or some nodes are marked."""
        found = defaultdict(list)
        for kind, rows in region.items():
            places = self.places[kind][rows]
            places = places[marked[self._nodes[places]].any(axis=1)]
            for facet_kind, columns in _sides(kind):
                count = marked[self._nodes[places[:, columns]]].sum(axis=1)
                found[facet_kind].append(
                    places[:, columns][count >= (len(columns) if whole else 1)]
                )
        return {kind: np.vstack(parts) for kind, parts in found.items()}


def _found(facets: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return for each facet the first row of ``among`` that has the same nodes, or else -1."""
    keys = np.sort(np.vstack([among, facets]), axis=1)
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    rows = first[same.ravel()[len(among) :]]
    return np.where(rows < len(among), rows, -1)


def _matched(first: np.ndarray, second: np.ndarray, nodes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the facets of ``first`` that ``second`` has too, and those, with matching columns."""
    rows = _found(nodes[first], nodes[second])
    yield (first := first[rows >= 0])
    yield _aligned(nodes[first], second[rows[rows >= 0]], nodes)


def _aligned(wanted: np.ndarray, places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Reorder each row of ``places`` so that its nodes are those of ``wanted``."""
    ranks = np.argsort(np.argsort(wanted, axis=1), axis=1)
    rising = np.take_along_axis(places, np.argsort(nodes[places], axis=1), axis=1)
    return np.take_along_axis(rising, ranks, axis=1)


@cache
def _sides(kind: str) -> list[tuple[str, np.ndarray]]:
    """Return the type of each facet of a cell, and its nodes' columns in that type's order."""
    shape, sides = reference(kind), list[tuple[str, np.ndarray]]()
    if shape.dimension == 1:
        return [("vertex", np.array([end])) for end in (0, 1)]
    for local in shape.element.refdom.facets:
        corners = shape.nodes[shape.order[list(dict.fromkeys(local))]]
        normal = np.linalg.svd(corners - corners[0])[2][-1]
        count = int(np.isclose((shape.nodes - corners[0]) @ normal, 0).sum())
        facet = _FACET_KINDS[shape.dimension][count]
        weights, _ = reference(facet.rstrip(digits)).shapes(reference(facet).nodes.T)
        distances = np.abs((weights @ corners)[:, None] - shape.nodes).sum(axis=2)
        sides.append((facet, distances.argmin(axis=1)))
    return sides
