"""Integrate over cells and facets, with the weight of the body's symmetry."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from trrbml._kernels import local_pattern, shape_gradients
from trrbml.errors import InputError
from trrbml.fem.elements import reference
from trrbml.fem.measures import jacobian
from trrbml.fem.mesh import position

_NUMBERS_AT_ONCE = 500_000
"""A batch of cells has at most this many shape function values, to bound the memory."""
_FLAT = 1e-12
"""A cell is flat if its measure is below this fraction of the product of its tangents' lengths."""


def symmetry_weight(symmetry: str, radius: np.ndarray) -> np.ndarray:
    """Return the weight of the volume element at radius r: 1, 2πr or 4πr²."""
    if symmetry == "planar":
        return np.ones_like(radius)
    return 2 * np.pi * np.abs(radius) if symmetry == "cylindrical" else 4 * np.pi * radius**2


def cell_matrices(
    points: np.ndarray, kind: str, cells: np.ndarray, symmetry: str, by_axis: bool = False
) -> Iterator[list[sp.coo_array]]:
    """Yield the mass and stiffness matrices for unit coefficients, in batches to be summed.

    With ``by_axis``, there is a stiffness matrix for the conduction along each axis.
    """
    values, _ = reference(kind).shapes(reference(kind).points)
    products = (values[:, :, None] * values[:, None]).reshape(len(values), -1)
    for piece, slopes, weights in mapped(points, kind, _in_slabs(points, kind, cells), symmetry):
        sizes = weights.sum(axis=1, keepdims=True) if slopes.shape[1] == 1 else weights
        rooted = slopes * np.sqrt(sizes)[:, :, None, None]
        sides = (
            np.moveaxis(rooted, 2, 0)
            if by_axis
            else [rooted.reshape(len(piece), -1, piece.shape[1])]
        )
        entries = [weights @ products, *(_balanced(side.swapaxes(1, 2) @ side) for side in sides)]
        yield _summed(piece, entries, len(points))


def _balanced(local: np.ndarray) -> np.ndarray:
    """Make the rows of local conduction matrices sum to zero, or rounding would leak heat."""
    diagonal = np.einsum("cii->ci", local)
    diagonal[:] = 0
    diagonal[:] = -(local.reshape(-1, local.shape[1]) @ np.ones(local.shape[1])).reshape(
        diagonal.shape
    )
    return local


def advection_matrices(
    points: np.ndarray, kind: str, cells: np.ndarray, symmetry: str, axis: int
) -> Iterator[sp.coo_array]:
    """Yield the matrix of a unit flow along an axis, in batches to be summed."""
    values, _ = reference(kind).shapes(reference(kind).points)
    for piece, slopes, weights in mapped(points, kind, cells, symmetry):
        entries = values.T @ (weights[:, :, None] * slopes[:, :, axis])
        yield from _summed(piece, [entries], len(points))


def mapped(
    points: np.ndarray, kind: str, cells: np.ndarray, symmetry: str
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield batches of cells, with their ``gradients`` and their weights by quadrature point."""
    shape = reference(kind)
    values, _ = shape.shapes(shape.points)
    for piece in _batches(kind, cells):
        slopes, sizes = gradients(kind, corners := points.take(piece, axis=0))
        weights = sizes * shape.weights
        if symmetry != "planar":
            weights *= symmetry_weight(symmetry, corners[:, :, 0] @ values.T)
        yield piece, slopes, weights


def _in_slabs(points: np.ndarray, kind: str, cells: np.ndarray) -> np.ndarray:
    """Order the cells along the body, so that a batch shares its nodes and sums to few entries."""
    if len(cells) * cells.shape[1] * len(reference(kind).weights) <= 4 * _NUMBERS_AT_ONCE:
        return cells
    along = points[:, np.argmax(np.ptp(points, axis=0))]
    slabs = ((along - along.min()) * (255 / (np.ptp(along) or 1))).astype(np.uint8)
    return np.asarray(cells[np.argsort(slabs[cells[:, 0]], kind="stable")])


def _summed(cells: np.ndarray, entries: list[np.ndarray], size: int) -> list[sp.coo_array]:
    """Add up each array of local matrices. Zeros are left out."""
    rows, columns, places = local_pattern(np.ascontiguousarray(cells, np.int64), size)
    found = []
    for each in entries:
        used = np.flatnonzero(sums := np.bincount(places, each.ravel(), len(rows)))
        found.append(sp.coo_array((sums[used], (rows[used], columns[used])), shape=(size, size)))
    return found


def gradients(kind: str, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape functions' gradients by cell, point, axis and node, and the cells' sizes.

    An affine cell gets one quadrature point only. A degenerate one raises ``InputError``.
    """
    shape = reference(kind)
    _, own = shape.shapes(shape.points[:, :1] if shape.affine else shape.points)
    slopes, determinants, lengths = shape_gradients(
        np.ascontiguousarray(corners, float), np.ascontiguousarray(own)
    )
    least = _FLAT * lengths
    valid = (determinants > least).all(axis=1) | (determinants < -least).all(axis=1)
    if not valid.all():
        centre = position(corners[np.argmin(valid)].mean(axis=0))
        raise InputError(
            f"[mesh]: the {kind} at {centre} is degenerate: it is flat, or folds over itself"
        )
    return slopes, np.abs(determinants)


def shape_products(points: np.ndarray, kind: str, nodes: np.ndarray, symmetry: str) -> np.ndarray:
    """Return each facet's local mass matrix, the integrals of φᵢ φⱼ.

    The map is taken from the facet's own nodes, so no cell is needed and none is inverted.
    """
    if kind == "vertex":
        return symmetry_weight(symmetry, points[nodes, 0])[:, :, None]
    values, _ = reference(kind).shapes(reference(kind).points)
    return np.tensordot(
        _weights(points, kind, nodes, symmetry), values[:, :, None] * values[:, None], axes=1
    )


def shape_integrals(points: np.ndarray, kind: str, nodes: np.ndarray, symmetry: str) -> np.ndarray:
    """Return the integral of each shape function over each cell or facet."""
    if kind == "vertex":
        return symmetry_weight(symmetry, points[nodes, 0])
    values, _ = reference(kind).shapes(reference(kind).points)
    return _weights(points, kind, nodes, symmetry) @ values


def _weights(points: np.ndarray, kind: str, nodes: np.ndarray, symmetry: str) -> np.ndarray:
    """Return the quadrature weights, by cell or facet and point."""
    shape = reference(kind)
    values, _ = shape.shapes(shape.points)
    sizes = [
        np.abs(_determinants(_tangents(kind, points[piece]))) for piece in _batches(kind, nodes)
    ]
    determinants = np.concatenate(sizes) if sizes else 0.0
    return determinants * shape.weights * symmetry_weight(symmetry, points[nodes, 0] @ values.T)


def _batches(kind: str, cells: np.ndarray) -> Iterator[np.ndarray]:
    count = _NUMBERS_AT_ONCE // (cells.shape[1] * len(reference(kind).weights))
    return (cells[first : first + count] for first in range(0, len(cells), count))


def _tangents(kind: str, corners: np.ndarray) -> np.ndarray:
    """Return the Jacobian matrices, indexed by cell, point, reference axis and coordinate.

    An affine cell has a constant Jacobian, and gets one quadrature point only.
    """
    shape = reference(kind)
    _, slopes = shape.shapes(shape.points[:, :1] if shape.affine else shape.points)
    return np.tensordot(corners - corners[:, :1], slopes, axes=(1, 2)).transpose(0, 2, 3, 1)


def _determinants(tangents: np.ndarray) -> np.ndarray:
    """Return the Jacobian determinants: signed for cells, and positive for facets."""
    return jacobian(np.moveaxis(tangents, -2, 0))
