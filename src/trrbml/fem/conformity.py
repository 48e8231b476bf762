"""Find where cells of different types meet in a way that lets the temperature jump between them."""

import numpy as np

from trrbml.fem.curvature import outer_facets
from trrbml.fem.elements import reference
from trrbml.fem.mesh import Mesh, position
from trrbml.fem.surface import by_node


def conformity_warnings(mesh: Mesh) -> list[str]:
    """Warn where the shape functions of neighbouring cells differ on their common side."""
    if mesh.dimension == 1 or len(mesh.cells) == 1:
        return []
    faults = [
        (_between_orders(mesh), "cells of first and second order meet", "use one order throughout"),
        (_between_faces(mesh), "a quadrilateral face meets triangles", "put a pyramid there"),
    ]
    return [
        f"[mesh]: {fault} at {position(mesh.points[nodes].mean(axis=0))}, so the temperature is "
        f"not continuous and the results are less accurate; {advice}"
        for nodes, fault, advice in faults
        if len(nodes)
    ]


def _between_orders(mesh: Mesh) -> np.ndarray:
    """Return the first node that belongs to cells of both orders, if there is one."""
    used = np.zeros((2, len(mesh.points)), bool)
    for kind, cells in mesh.cells.items():
        used[int(cells.shape[1] > reference(kind).corners), cells] = True
    return np.flatnonzero(used.all(axis=0))[:1]


def _between_faces(mesh: Mesh) -> np.ndarray:
    """Return the corners of the first triangular face that lies on a quadrilateral one, if any."""
    if mesh.dimension < 3:
        return np.empty(0, int)
    nodes, _ = outer_facets(mesh)
    is_triangle = nodes[:, 0] == nodes[:, 3]
    triangles, quadrilaterals = nodes[is_triangle, :3], nodes[~is_triangle]
    first, second = (
        by_node(faces, np.ones(faces.shape), len(mesh.points))
        for faces in (triangles, quadrilaterals)
    )
    shared = (first @ second.T).tocoo()
    return triangles[shared.row[shared.data == 3][:1]].ravel()
