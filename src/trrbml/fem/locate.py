"""Locate points in a mesh, and interpolate there.

The set of points is bisected recursively, and each half keeps the cells whose bounding boxes reach
it, so the work grows as cells times the logarithm of the points. Newton's method then inverts each
remaining cell's map. The nearest cell wins, which also settles points on nodes, edges and the
surface.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.fem.curvature import onto_curved_surface
from trrbml.fem.elements import reference
from trrbml.fem.mesh import Mesh, position

_ROUNDING = 1e-6
"""A point may lie this fraction of the body's size outside, as a mesh may be single precision."""
_BULGE = 0.25
"""A curved cell may reach beyond its nodes' bounding box by this fraction of that box."""
_COORDINATE_ROUNDING = 1e-14
"""This fraction of the largest coordinate is added, for a body far from the origin."""
_NEWTON_STEPS, _NEWTON_TOLERANCE = 30, 1e-13
"""Newton's method ends after this many steps, or at this step in reference coordinates."""
_CELLS_AT_ONCE = 50_000
"""The boxes of at most this many cells are held together."""
_PAIRS_AT_ONCE = 20_000
"""At most this many pairs of a point and a cell are tested together, to bound the memory."""

Found = dict[int, tuple[np.ndarray, np.ndarray]]
"""This maps a target's index to the nodes of its nearest cell and their weights."""


def interpolation(mesh: Mesh, targets: np.ndarray, places: Sequence[str]) -> sp.csr_array:
    """Return the matrix that interpolates nodal values at the targets, one in each row.

    ``places`` name the targets in errors.
    """
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    tolerance = _ROUNDING * (high - low).max() + _COORDINATE_ROUNDING * np.abs(mesh.points).max()
    found, distances = _search(mesh, targets, tolerance)
    outside = np.flatnonzero(distances > tolerance)
    if len(outside):
        moved, margin = onto_curved_surface(mesh, targets[outside])
        again, gaps = _search(mesh, moved, tolerance)
        for place, index in enumerate(outside.tolist()):
            if gaps[place] <= tolerance + margin[place]:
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


def _search(mesh: Mesh, targets: np.ndarray, tolerance: float) -> tuple[Found, np.ndarray]:
    """Return the nearest cells, and the distances to them: infinite where none is near."""
    distances = np.full(len(targets), np.inf)
    found: Found = {}
    for kind, cells in mesh.cells.items():
        pairs = np.concatenate(
            [np.empty((0, 2), int), *_candidates(mesh, cells, targets, tolerance)]
        )
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            target, cell = pairs[first : first + _PAIRS_AT_ONCE].T
            weights, gaps = _nearest(kind, mesh.points[cells[cell]] - targets[target, None])
            ranked = np.lexsort((gaps, target))
            for best in ranked[np.unique(target[ranked], return_index=True)[1]]:
                if gaps[best] < distances[target[best]]:
                    distances[target[best]] = gaps[best]
                    found[int(target[best])] = cells[cell[best]], weights[best].copy()
    return found, distances


def _candidates(
    mesh: Mesh, cells: np.ndarray, targets: np.ndarray, tolerance: float
) -> Iterator[np.ndarray]:
    """Yield rows of (target, cell), for the cells whose padded box holds the target."""
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        for pairs in _near(mesh, cells[first : first + _CELLS_AT_ONCE], targets, tolerance):
            yield pairs + np.array([0, first])


def _near(
    mesh: Mesh, cells: np.ndarray, targets: np.ndarray, tolerance: float
) -> Iterator[np.ndarray]:
    corners = mesh.points.take(cells.T, axis=0)
    low, high = corners.min(axis=0), corners.max(axis=0)
    padding = _BULGE * (high - low) + tolerance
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
    """Return each cell's shape functions at its point nearest the origin, and that distance."""
    shape = reference(kind)
    local = np.tile(shape.nodes.mean(axis=0), (len(corners), 1))
    active = np.arange(len(corners))
    for _ in range(1 if shape.affine else _NEWTON_STEPS):
        values, slopes = shape.shapes(local[active].T)
        jacobians = (slopes @ corners[active]).swapaxes(1, 2)
        gaps = (values[:, None] @ corners[active]).swapaxes(1, 2)
        jacobians[np.linalg.det(jacobians) == 0] = np.eye(shape.dimension)
        moved = shape.clamped(local[active] - np.linalg.solve(jacobians, gaps)[:, :, 0])
        unsettled = np.abs(moved - local[active]).max(axis=1) > _NEWTON_TOLERANCE
        local[active] = moved
        if not len(active := active[unsettled]):
            break
    values, _ = shape.shapes(local.T)
    return values, np.linalg.norm((values[:, None] @ corners)[:, 0], axis=1)
