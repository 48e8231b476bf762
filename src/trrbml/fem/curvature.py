"""Accept a sensor on a curved surface, although it lies just outside the mesh's facets.

A chord of length h that turns by an angle a against the next lies h a / 8 inside its arc. So the
angle between neighbouring facets bounds how far outside the true surface can be. On a flat surface
that distance is zero.
"""

import math

import numpy as np

from trrbml.fem.elements import reference
from trrbml.fem.mesh import Mesh

_EDGE_ANGLE = math.radians(50)
"""Facets that meet at a greater angle form an edge of the body, not a curve."""
_SEARCH_RADIUS = 0.6
"""A facet is a candidate if its centre is within this many of its diameters of the point."""
_TINY = 1e-300
"""This is added to a length to avoid a division by zero."""
_LINEAR_MARGIN, _QUADRATIC_MARGIN = 1 / 4, 1 / 64
"""A point may lie this multiple of h a outside a first-order or a second-order facet."""


def onto_curved_surface(mesh: Mesh, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Project the targets onto the nearest facet, where curvature explains their distance.

    Return the points, and the distance from the mesh that each is still allowed.
    """
    moved, margin = targets.astype(float), np.zeros(len(targets))
    if mesh.dimension == 1:
        return moved, margin
    nodes, normals = outer_facets(mesh)
    corners = mesh.points[nodes]
    centres = corners.mean(axis=1)
    sizes = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    curved = any(len(reference(kind).nodes) > reference(kind).corners for kind in mesh.cells)
    for index, target in enumerate(targets):
        near = np.flatnonzero(np.linalg.norm(target - centres, axis=1) <= _SEARCH_RADIUS * sizes)
        if not len(near):
            break  # It is outside for certain, and ends the search with an error.
        heights = np.sum((target - centres[near]) * normals[near], axis=1)
        best = np.hypot(
            heights, _distance_beyond_edge(corners[near] - target, normals[near])
        ).argmin()
        facet, height = near[best], heights[best]
        neighbours = np.isin(nodes, nodes[facet]).any(axis=1)
        turns = np.arccos(np.clip(normals[neighbours] @ normals[facet], -1, 1))
        bulge = sizes[facet] * turns[turns < _EDGE_ANGLE].max(initial=0)
        if curved:
            margin[index] = _QUADRATIC_MARGIN * bulge
        elif 0 < height <= _LINEAR_MARGIN * bulge:
            moved[index], margin[index] = target - height * normals[facet], height
    return moved, margin


def _distance_beyond_edge(corners: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Estimate how far the origin, projected along each facet's normal, lies outside the facet."""
    edges = np.roll(corners, -1, axis=1) - corners
    across = edges if corners.shape[2] == 2 else np.cross(edges, normals[:, None])
    across = across / (np.linalg.norm(across, axis=2, keepdims=True) + _TINY)
    inward = np.sign(np.sum(across * (corners.mean(axis=1, keepdims=True) - corners), axis=2))
    return (inward * np.sum(across * corners, axis=2)).max(axis=1, initial=0)


def outer_facets(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the facets that only one cell has, and their outward unit normals.

    In 3D each facet has four corners, as a triangle ends with its first one again.
    """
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
    same = (keys[ranked[1:]] == keys[ranked[:-1]]).all(axis=1)
    single = ranked[~(np.append(same, False) | np.append(False, same))]
    corners = mesh.points[nodes[single]]
    if mesh.dimension == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    else:
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    outward = corners.mean(axis=1) - np.concatenate(inner)[single]
    signs = np.sign(np.sum(normals * outward, axis=1))
    return nodes[single], normals * (signs / (np.linalg.norm(normals, axis=1) + _TINY))[:, None]
