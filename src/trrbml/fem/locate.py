"""Interpolation at points of a mesh.

The points are halved again and again, and each half keeps the cells whose boxes reach it, so the
work grows as cells times the logarithm of the points. Newton's method then inverts each remaining
cell's map. The cell that comes nearest wins, which settles nodes, edges and the surface alike.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem.curvature import onto_curved_surface
from trrbml.fem.elements import reference
from trrbml.fem.mesh import Mesh, position

_ROUNDING = 1e-6
"""A fraction of the body's size: wide enough for a mesh in single precision."""
_BULGE = 0.25
"""How far a curved cell may reach beyond the box of its nodes, as a fraction of that box."""
_NEWTON_STEPS = 30
_PAIRS_AT_ONCE = 20_000

Found = dict[int, tuple[np.ndarray, np.ndarray]]
"""Target -> the nodes of the nearest cell, and their weights."""


def interpolation(mesh: Mesh, targets: np.ndarray, places: Sequence[str]) -> sp.csr_array:
    """A row of weights of the nodes for each target. ``places`` name the targets in errors."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    slack = _ROUNDING * (high - low).max() + 1e-14 * np.abs(mesh.points).max()
    found, distances = _search(mesh, targets, slack)
    outside = np.flatnonzero(distances > slack)
    if len(outside):
        moved, room = onto_curved_surface(mesh, targets[outside])
        again, misses = _search(mesh, moved, slack)
        for place, index in enumerate(outside.tolist()):
            if misses[place] <= slack + room[place]:
                found[index] = again[place]
                continue
            hint = f"in metres, the mesh spans {position(low)} to {position(high)}"
            if index in found:
                nodes, weights = found[index]
                close = position(weights @ mesh.points[nodes], 9)
                hint = f"a point of the mesh close by is {close}"
            raise InputError(
                f"{places[index]}: {position(targets[index], 9)} is outside the body; {hint}"
            )
    columns, entries = zip(*(found[index] for index in range(len(targets))), strict=True)
    starts = np.cumsum([0, *map(len, columns)])
    return sp.csr_array(
        (np.concatenate(entries), np.concatenate(columns), starts),
        shape=(len(targets), len(mesh.points)),
    )


def _search(mesh: Mesh, targets: np.ndarray, slack: float) -> tuple[Found, np.ndarray]:
    """The nearest cells, and the distances to them: infinite where none is near."""
    distances = np.full(len(targets), np.inf)
    found: Found = {}
    for kind, cells in mesh.cells.items():
        pairs = np.concatenate([np.empty((0, 2), int), *_candidates(mesh, cells, targets, slack)])
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            target, cell = pairs[first : first + _PAIRS_AT_ONCE].T
            weights, misses = _nearest(kind, mesh.points[cells[cell]] - targets[target, None])
            ranked = np.lexsort((misses, target))
            for best in ranked[np.unique(target[ranked], return_index=True)[1]]:
                if misses[best] < distances[target[best]]:
                    distances[target[best]] = misses[best]
                    found[int(target[best])] = cells[cell[best]], weights[best].copy()
    return found, distances


def _candidates(
    mesh: Mesh, cells: np.ndarray, targets: np.ndarray, slack: float
) -> Iterator[np.ndarray]:
    """Rows of (target, cell), for the cells whose padded box holds the target."""
    low, high = mesh.points[cells[:, 0]], mesh.points[cells[:, 0]]
    for nodes in cells.T[1:]:
        np.minimum(low, mesh.points[nodes], out=low)
        np.maximum(high, mesh.points[nodes], out=high)
    padding = _BULGE * (high - low) + slack
    low, high = low - padding, high + padding
    pending = [(np.arange(len(targets)), np.arange(len(cells)))]
    while pending:
        group, near = pending.pop()
        least, most = targets[group].min(axis=0), targets[group].max(axis=0)
        near = near[((low[near] <= most) & (high[near] >= least)).all(axis=1)]
        if len(group) == 1 or len(group) * len(near) <= _PAIRS_AT_ONCE:
            at = targets[group, None]
            which, where = np.nonzero(((low[near] <= at) & (high[near] >= at)).all(axis=2))
            yield np.column_stack([group[which], near[where]])
        else:
            ranked = group[np.argsort(targets[group, np.argmax(most - least)])]
            pending += [(half, near) for half in np.array_split(ranked, 2)]


def _nearest(kind: str, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, the shape functions at a point close to the origin, and its distance."""
    shape = reference(kind)
    local = np.tile(shape.nodes.mean(axis=0), (len(corners), 1))
    active = np.arange(len(corners))
    for _ in range(1 if shape.affine else _NEWTON_STEPS):
        values, slopes = shape.shapes(local[active].T)
        jacobians = (slopes @ corners[active]).swapaxes(1, 2)
        misses = (values[:, None] @ corners[active]).swapaxes(1, 2)
        jacobians[np.linalg.det(jacobians) == 0] = np.eye(shape.dimension)
        moved = shape.clamped(local[active] - np.linalg.solve(jacobians, misses)[:, :, 0])
        unsettled = np.abs(moved - local[active]).max(axis=1) > 1e-13
        local[active] = moved
        if not len(active := active[unsettled]):
            break
    values, _ = shape.shapes(local.T)
    return values, np.linalg.norm((values[:, None] @ corners)[:, 0], axis=1)
