"""Find boundaries from groups of facets or of nodes. Every facet is returned as a cell's side."""

from collections import defaultdict

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.mesh import position
from trrbml.files.meshes.arrays import distinct, row_keys
from trrbml.files.meshes.build import Body, Groups, check_finite
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.notes import left_out
from trrbml.files.meshes.shapes import SHAPES
from trrbml.files.meshes.sides import is_among, joined, matching_rows

_SAME_POINT = 1e-6
"""Points match within this fraction of the largest coordinate, as in single precision."""


def find_boundaries(body: Body, contents: Contents) -> Groups:
    """Return the boundaries in the file that the body came from, and note what is not one."""
    dimension = len(body.axes) - 1
    found = _from_facets(body, contents.cells(dimension), contents)
    node_sets = {
        name: distinct(np.concatenate(pieces))
        for name, pieces in contents.node_sets.items()
        if name not in found
    }
    filled = [
        name for name, nodes in node_sets.items() if _covers_body_or_region(body, name, nodes)
    ]
    for name in filled:
        del node_sets[name]
    found |= _from_node_sets(body, node_sets)
    lower = [
        name
        for below in range(dimension)
        for name in contents.groups(below)
        if (below, name) not in contents.aliases
    ]
    for what, names in (
        ("groups of facets that are not on the body", contents.groups(dimension)),
        ("node sets that cover no facet", node_sets),
        ("node sets that fill the body", (name for name in filled if name not in body.regions)),
    ):
        contents.notes += left_out(what, (name for name in names if name not in found))
    contents.notes += left_out("groups of points" + " or lines" * (dimension > 1), lower)
    contents.notes += _unused_cells(contents, dimension)
    return found


def _unused_cells(contents: Contents, dimension: int) -> list[str]:
    """Return a note that counts the facets in no group, and the cells of lower dimension still."""
    counts = {k: len(n) for below in range(dimension) for k, n in contents.cells(below).items()}
    groups = contents.groups(dimension).values()
    for kind, nodes in contents.cells(dimension).items():
        grouped = np.zeros(len(nodes), bool)
        for group in groups:
            grouped[group.get(kind, [])] = True
        if not grouped.all():
            counts[kind] = int((~is_among(kind, nodes[~grouped], {kind: nodes[grouped]})).sum())
    listed = ", ".join(f"{number:,} {kind}" for kind, number in counts.items() if number)
    return [f"cells of lower dimension in no boundary are left out: {listed}"] if listed else []


def find_separate_boundaries(body: Body, contents: Contents) -> Groups:
    """Return the boundaries in a second file, whose points are matched by position."""
    dimension = len(body.axes) - 1
    if not (groups := contents.groups(dimension)):
        noun = ("points", "lines", "surface cells")[dimension]
        raise InputError(f"there are no tagged {noun}, which a {dimension + 1}D mesh is bounded by")
    points, facets = contents.points(), contents.cells(dimension)
    check_finite(points)
    if not np.array_equal(points, body.points):
        needed = distinct(np.concatenate([nodes.ravel() for nodes in facets.values()]))
        node = np.zeros(len(points), np.int64)
        node[needed] = _same_nodes(body, points[needed])
        facets = {kind: node[nodes] for kind, nodes in facets.items()}
    found = _from_facets(body, facets, contents)
    if lost := [name for name in groups if name not in found]:
        raise InputError(f"boundary {lost[0]!r}: its facets are not sides of the mesh's cells")
    return found


def _same_nodes(body: Body, points: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    nodes = np.flatnonzero(body.used)
    known = body.points[nodes][:, body.axes]
    distance, nearest = KDTree(known).query(points[:, body.axes])
    if (far := ~(distance <= _SAME_POINT * np.abs(known).max())).any():
        raise InputError(
            f"the point {position(points[far][0])} is not a node of the mesh; "
            "are both files from the same mesh, in the same units?"
        )
    return nodes[nearest]


def _sides_among(body: Body, nodes: list[np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return, by facet type, the sides with all corners in ``nodes``, and which are exterior."""
    marked = np.zeros(len(body.points), bool)
    for piece in nodes:
        marked[piece] = True
    pieces = []
    for kind, cells in body.cells.items():
        shape, inside = SHAPES[kind], marked[cells]
        for side_kind, side in zip(shape.side_kinds, shape.sides, strict=True):
            spanned = inside[:, side[: SHAPES[side_kind].corners]].all(axis=1)
            pieces.append((side_kind, cells[spanned][:, side]))
    found = {}
    for kind, sides in joined(pieces).items():
        keys = row_keys(sides[:, : SHAPES[kind].corners])
        _, first, copies = np.unique(keys, return_index=True, return_counts=True)
        found[kind] = sides[first], copies == 1
    return found


def _from_facets(body: Body, facets: dict[str, np.ndarray], contents: Contents) -> Groups:
    """Match facets to sides by their corners. A group wholly off the body is left out."""
    if not (groups := contents.groups(len(body.axes) - 1)):
        return {}
    sides = _sides_among(body, list(facets.values()))
    matches = {
        (kind, side_kind): matching_rows(nodes[:, :corners], sides[side_kind][0][:, :corners])
        for kind, nodes in facets.items()
        for side_kind in sides
        if (corners := SHAPES[kind].corners) == SHAPES[side_kind].corners
    }
    found: Groups = {}
    for name, group in groups.items():
        stray = {kind: np.ones(len(rows), bool) for kind, rows in group.items()}
        chosen = defaultdict(list)
        for (kind, side_kind), match in matches.items():
            if kind in group:
                rows = match[group[kind]]
                stray[kind] &= rows < 0
                chosen[side_kind].append(rows[rows >= 0])
        for side_kind, pieces in chosen.items():
            if len(rows := distinct(np.concatenate(pieces))):
                found.setdefault(name, {})[side_kind] = sides[side_kind][0][rows]
        for kind, rows in group.items():
            if name in found and stray[kind].any():
                centre = body.points[facets[kind][rows[stray[kind]][0]]].mean(axis=0)
                raise InputError(
                    f"boundary {name!r}: the {kind} at {position(centre)} is not a side of any "
                    "cell; is a part of the body missing, or not joined to the rest?"
                )
    return found


def _covers_body_or_region(body: Body, name: str, nodes: np.ndarray) -> bool:
    """Return whether a node set stands for the whole mesh, or for the region of the same name."""
    if name not in body.regions:
        return len(nodes) >= body.used.sum() and body.used[nodes].sum() == body.used.sum()
    return all(
        np.isin(body.cells[kind][rows], nodes).all() for kind, rows in body.regions[name].items()
    )


def _from_node_sets(body: Body, node_sets: dict[str, np.ndarray]) -> Groups:
    """Return the outer sides that a set of nodes spans; or, where it spans none, the inner ones."""
    if not node_sets:
        return {}
    sides = _sides_among(body, list(node_sets.values()))
    found: Groups = {}
    for name, members in node_sets.items():
        marked = np.zeros(len(body.points), bool)
        marked[members] = True
        spanned = {}
        for kind, (nodes, _) in sides.items():
            inside, corners = marked[nodes], SHAPES[kind].corners
            # Some programs list corners only; where the others are listed too, they count.
            spanned[kind] = (inside if inside[:, corners:].any() else inside[:, :corners]).all(1)
        outer = {kind: rows & sides[kind][1] for kind, rows in spanned.items()}
        if len(body.axes) > 1 and any(rows.any() for rows in outer.values()):
            spanned = outer
        if facets := {kind: sides[kind][0][rows] for kind, rows in spanned.items() if rows.any()}:
            found[name] = facets
    return found
