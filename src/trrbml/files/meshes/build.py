"""Make a mesh from a file's contents, without duplicate cells, unused nodes or constant axes."""

from dataclasses import dataclass

import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.fem.mesh import WHOLE_MESH, Mesh, position
from trrbml.files.meshes.arrays import distinct, row_keys
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.shapes import SHAPES

Groups = dict[str, dict[str, np.ndarray]]

_FLAT = 1e-6
"""An axis is constant if its extent is below this fraction of the smallest varying one."""
_ROUNDING = 1e-13
"""This fraction of the largest coordinate is allowed too, for a mesh far from the origin."""
_MEMORY_PER_NUMBER = 32
"""Building a mesh takes about this many bytes for each node of each cell."""


@dataclass(frozen=True, eq=False)
class Body:
    """The body is the cells of the highest dimension, still with the file's points."""

    points: np.ndarray
    used: np.ndarray
    """This says for each point whether a cell has it."""
    axes: np.ndarray
    """These are the coordinate axes along which the points vary."""
    cells: dict[str, np.ndarray]
    regions: Groups


def build_body(contents: Contents) -> Body:
    if not (dimension := contents.dimension):
        raise InputError("there are no cells; was the geometry meshed before it was saved?")
    contents.restore_collapsed()
    points, cells = contents.points(), contents.cells(dimension)
    limits.check_count("mesh", sum(map(len, cells.values())), limits.MAX_CELLS, "cells")
    limits.check_memory("mesh", _MEMORY_PER_NUMBER * sum(c.size for c in cells.values()))
    check_finite(points)
    regions = contents.groups(dimension)
    used = np.zeros(len(points), bool)
    for kind, nodes in cells.items():
        _check_no_repeats(kind, nodes, points)
        used[nodes] = True
        cells[kind], row = without_duplicates(kind, nodes)
        for region in regions.values():
            if kind in region:
                region[kind] = distinct(row[region[kind]])
    if "hexahedron27" in cells:
        cells["hexahedron27"] = _with_ordered_centres(cells["hexahedron27"], points)
    if sum(map(len, cells.values())) > 2 and used.sum() == sum(c.size for c in cells.values()):
        raise InputError("no two cells share a node, so no heat could flow; merge equal nodes")
    regions = regions or {WHOLE_MESH: {kind: np.arange(len(c)) for kind, c in cells.items()}}
    return Body(points, used, _varying_axes(points[used], dimension), cells, regions)


def build_mesh(body: Body, boundaries: Groups, contents: Contents, scale: float) -> Mesh:
    """Number the nodes that the body uses, and set the aliases apart from the listed groups."""
    number = np.cumsum(body.used) - 1
    points = np.ascontiguousarray(body.points[body.used][:, body.axes] * scale)
    if not np.isfinite(points).all():
        raise InputError(f"scale: the coordinates overflow when multiplied by {scale:g}")
    facets = {
        name: {kind: number[nodes] for kind, nodes in group.items()}
        for name, group in boundaries.items()
    }

    def chosen(groups: Groups, dimension: int, alias: bool) -> Groups:
        return {n: g for n, g in groups.items() if ((dimension, n) in contents.aliases) == alias}

    return Mesh(
        points,
        {kind: number[nodes] for kind, nodes in body.cells.items()},
        regions=chosen(body.regions, len(body.axes), alias=False),
        boundaries=chosen(facets, len(body.axes) - 1, alias=False),
        region_aliases=chosen(body.regions, len(body.axes), alias=True),
        boundary_aliases=chosen(facets, len(body.axes) - 1, alias=True),
        symmetry=contents.symmetry,
        notes=tuple(contents.notes),
        warnings=tuple(contents.warnings),
    )


def check_finite(points: np.ndarray) -> None:
    if (bad := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        raise InputError(
            f"point {bad[0] + 1} of {len(points)} is at {position(points[bad[0]])}; "
            "coordinates must be finite"
        )


def _check_no_repeats(kind: str, nodes: np.ndarray, points: np.ndarray) -> None:
    ranked = np.sort(nodes, axis=1)
    if (twice := ranked[:, 1:][ranked[:, 1:] == ranked[:, :-1]]).size:
        raise InputError(
            f"a {kind} has the node at {position(points[twice[0]])} twice; "
            "of collapsed cells, only first-order hexahedra that form another solid are supported"
        )


def without_duplicates(kind: str, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first copy of each cell, in the file's order, and the row that each old row now
    has.
    """
    keys = row_keys(nodes[:, : SHAPES[kind].corners])
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.zeros(len(nodes), bool)
    kept[first] = True
    return nodes[kept], (np.cumsum(kept) - 1)[first][same]


def _with_ordered_centres(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Order the last seven of 27 nodes by where they lie, since hardly two programs agree."""
    first = points[nodes[0]]
    order = list(range(27))
    free = order[20:]
    for side in SHAPES["hexahedron27"].sides:
        centre = first[list(side[4:8])].sum(axis=0) / 2 - first[list(side[:4])].sum(axis=0) / 4
        order[side[8]] = free.pop(np.linalg.norm(first[free] - centre, axis=1).argmin())
    order[26] = free[0]
    return nodes[:, order]


def _varying_axes(points: np.ndarray, dimension: int) -> np.ndarray:
    extent = np.ptp(points, axis=0)
    axes = np.argsort(-extent, kind="stable")
    smallest = extent[axes[dimension - 1]]
    noise = _FLAT * smallest + _ROUNDING * np.abs(points).max()
    if dimension < 3 and extent[axes[dimension]] > noise:
        cells, where, body = {
            1: ("lines", "along one coordinate axis", "surface"),
            2: ("surface cells", "in one coordinate plane", "volume"),
        }[dimension]
        raise InputError(
            f"the mesh has only {cells}, and they do not lie {where}; shells and curves are not "
            f"supported. If they bound a {body}, save its cells too (in Gmsh, give it a "
            "physical group)"
        )
    if not smallest > 0:
        raise InputError(f"the cells are {dimension}D, but their points span fewer dimensions")
    return np.sort(axes[:dimension])
