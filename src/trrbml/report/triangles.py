"""Turn meshes into triangles that can be drawn: a plane, an outer surface, or a slice."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from trrbml.fem.mesh import Mesh
from trrbml.files.meshes.sides import outer_sides

_QUARTERS = [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)]
_TRIANGLES = {
    "triangle": [(0, 1, 2)],
    "triangle6": _QUARTERS,
    "quad": [(0, 1, 2), (0, 2, 3)],
    "quad8": [(0, 4, 7), (4, 1, 5), (5, 2, 6), (6, 3, 7), (4, 5, 6), (4, 6, 7)],
    "quad9": [
        (a, b, 8) for a, b in zip((0, 4, 1, 5, 2, 6, 3, 7), (4, 1, 5, 2, 6, 3, 7, 0), strict=True)
    ],
}
_CUBE = [(0, a, b, 6) for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]]
_TIPS = [(0, 4, 6, 7), (1, 4, 5, 8), (2, 5, 6, 9), (3, 7, 8, 9)]
_CORE = [(6, 8, 4, 5), (6, 8, 5, 9), (6, 8, 9, 7), (6, 8, 7, 4)]
_TETRAHEDRA = {
    "tetra": [(0, 1, 2, 3)],
    "tetra10": _TIPS + _CORE,
    "hexahedron": _CUBE,
    "hexahedron20": _CUBE,
    "hexahedron27": _CUBE,
    "wedge": [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)],
    "pyramid": [(0, 1, 2, 4), (0, 2, 3, 4)],
}

Cells = Mapping[str, np.ndarray]


def triangles(cells: Cells) -> np.ndarray:
    """Return node numbers of triangles that cover cells of two dimensions."""
    return np.vstack([nodes[:, _TRIANGLES[kind]].reshape(-1, 3) for kind, nodes in cells.items()])


def outlines(mesh: Mesh) -> np.ndarray:
    """Return the segments around a plane mesh and each of its regions."""
    parts = [mesh.cells] + [
        {kind: mesh.cells[kind][rows] for kind, rows in region.items()}
        for region in mesh.regions.values()
    ]
    edges = [
        sides[:, [(0, 1)] if kind == "line" else [(0, 2), (2, 1)]].reshape(-1, 2)
        for cells in parts
        for kind, sides in outer_sides(cells).items()
    ]
    return mesh.points[np.unique(np.sort(np.vstack(edges), axis=1), axis=0)]


def quartered(corners: np.ndarray) -> np.ndarray:
    """Cut each triangle in four. The axes are triangle, corner, and any number of coordinates."""
    nodes = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
    return nodes[:, _QUARTERS].reshape(-1, *corners.shape[1:])


def section(mesh: Mesh, values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Slice a 3D mesh through its middle, normal to ``axis``.

    The result is the slice's points, as rows of (x, y, z, value), and its triangles.
    """
    cells = np.vstack([n[:, _TETRAHEDRA[kind]].reshape(-1, 4) for kind, n in mesh.cells.items()])
    height = mesh.points[:, axis]
    cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
    low, high = height[cells[:, 0]], height[cells[:, 3]]
    level = height.min() + 0.500001 * np.ptp(height)  # Just off any layer of nodes in the middle.
    if not np.any((low <= level) & (level < high)):  # A body in separate parts.
        middles = (low + high) / 2
        level = middles[np.argmin(np.abs(middles - level))]
    below = (height[cells] <= level).sum(axis=1)
    # With the corners in order of height, each triangle is given by the three edges it meets.
    e01, e02, e03, e12, e13, e23 = combinations(range(4), 2)
    cuts = (1, (e01, e02, e03)), (2, (e02, e03, e13)), (2, (e02, e13, e12)), (3, (e03, e13, e23))
    met = np.vstack([cells[below == count][:, edges].reshape(-1, 2) for count, edges in cuts])
    edges, numbers = np.unique(met, axis=0, return_inverse=True)
    start, end = np.c_[mesh.points, values][edges.T]
    share = (level - start[:, axis]) / (end[:, axis] - start[:, axis])
    return start + share[:, None] * (end - start), numbers.reshape(-1, 3)
