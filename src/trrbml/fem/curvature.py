"""Points of a curved surface, which lie just outside the facets that stand for it.

A chord of length h that turns by an angle a against the next lies h a / 8 inside its arc. So the
turn between neighbouring facets tells how far out the true surface can be: nowhere, if it is flat.
"""

import math

import numpy as np

from trrbml.fem.elements import reference
from trrbml.fem.mesh import Mesh

_EDGE = math.radians(50)
"""A sharper turn is an edge of the body."""
_FLAT_ROOM, _CURVED_ROOM = 1 / 4, 1 / 64
"""Times h a: how far outside a first-order and a second-order facet a point may be."""


def onto_curved_surface(mesh: Mesh, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets, moved onto a facet if curvature explains them; and how far off they may stay."""
    moved, room = targets.astype(float), np.zeros(len(targets))
    if mesh.dimension == 1:
        return moved, room
    nodes, normals = _outer_facets(mesh)
    corners = mesh.points[nodes]
    centres = corners.mean(axis=1)
    sizes = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    curved = any(len(reference(kind).nodes) > reference(kind).corners for kind in mesh.cells)
    for index, target in enumerate(targets):
        near = np.flatnonzero(np.linalg.norm(target - centres, axis=1) <= 0.6 * sizes)
        if not len(near):
            break  # It is outside for certain, and ends the search with an error.
        heights = np.sum((target - centres[near]) * normals[near], axis=1)
        best = np.hypot(heights, _beside(corners[near] - target, normals[near])).argmin()
        facet, height = near[best], heights[best]
        neighbours = np.isin(nodes, nodes[facet]).any(axis=1)
        turns = np.arccos(np.clip(normals[neighbours] @ normals[facet], -1, 1))
        bulge = sizes[facet] * turns[turns < _EDGE].max(initial=0)
        if curved:
            room[index] = _CURVED_ROOM * bulge
        elif 0 < height <= _FLAT_ROOM * bulge:
            moved[index], room[index] = target - height * normals[facet], height
    return moved, room


def _beside(corners: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """About how far the origin, seen along each facet's normal, lies beyond its rim."""
    edges = np.roll(corners, -1, axis=1) - corners
    across = edges if corners.shape[2] == 2 else np.cross(edges, normals[:, None])
    across = across / (np.linalg.norm(across, axis=2, keepdims=True) + 1e-300)
    inward = np.sign(np.sum(across * (corners.mean(axis=1, keepdims=True) - corners), axis=2))
    return (inward * np.sum(across * corners, axis=2)).max(axis=1, initial=0)


def _outer_facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the facets that only one cell has, and their outward unit normals."""
    width, facets, inner = 2 * mesh.dimension - 2, [], []
    for kind, cells in mesh.cells.items():
        shape = reference(kind)
        centres = mesh.points[cells[:, : shape.corners]].mean(axis=1)
        for local in shape.element.refdom.facets:
            facets.append(cells[:, shape.order[np.resize(local, width)]])
            inner.append(centres)
    nodes = np.concatenate(facets)
    # A triangle repeats a corner, which must not count in telling facets apart.
    keys = np.sort(nodes, axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    keys.sort(axis=1)
    ranked = np.lexsort(keys.T)
    twin = (keys[ranked[1:]] == keys[ranked[:-1]]).all(axis=1)
    single = ranked[~(np.append(twin, False) | np.append(False, twin))]
    corners = mesh.points[nodes[single]]
    if mesh.dimension == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    else:
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    outward = corners.mean(axis=1) - np.concatenate(inner)[single]
    signs = np.sign(np.sum(normals * outward, axis=1))
    return nodes[single], normals * (signs / (np.linalg.norm(normals, axis=1) + 1e-300))[:, None]
