"""Integrals over cells and facets, weighted for the body's symmetry."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dot, grad

from trrbml.errors import InputError
from trrbml.fem.elements import reference
from trrbml.fem.measures import jacobian
from trrbml.fem.mesh import position

_NUMBERS_AT_ONCE = 500_000
_FLAT = 1e-12
"""A cell is flat if its measure is below this fraction of the product of its tangents' lengths."""


@skfem.BilinearForm
def _conduction(u, v, w):  # type: ignore[no-untyped-def]
    return dot(grad(u), grad(v)) * w.sweep


@skfem.BilinearForm
def _storage(u, v, w):  # type: ignore[no-untyped-def]
    return u * v * w.sweep


def sweep(symmetry: str, radius: np.ndarray) -> np.ndarray:
    """The circumference or the area that a point at this x stands for."""
    if symmetry == "planar":
        return np.ones_like(radius)
    return 2 * np.pi * np.abs(radius) if symmetry == "cylindrical" else 4 * np.pi * radius**2


def cell_matrices(
    points: np.ndarray, kind: str, cells: np.ndarray, symmetry: str
) -> Iterator[tuple[sp.coo_array, sp.coo_array]]:
    """The mass and conduction matrices for unit coefficients, in pieces to be summed."""
    shape = reference(kind)
    for piece in _pieces(kind, cells):
        _check_shapes(kind, points[piece])
        used, local = np.unique(piece[:, shape.order].T, return_inverse=True)
        local = local.reshape(-1, len(piece))
        mesh = skfem.Mesh(
            np.ascontiguousarray(points[used].T),
            local,
            elem=type(shape.element),
            affine=shape.affine,
            validate=False,
        )
        basis = skfem.CellBasis(mesh, shape.element, quadrature=(shape.points, shape.weights))
        node = np.zeros(basis.N, np.int64)
        node[basis.element_dofs] = used[local]
        weight = sweep(symmetry, np.asarray(basis.global_coordinates())[0])
        mass, conduction = (
            sp.coo_array((m.data, (node[m.row], node[m.col])), shape=(len(points),) * 2)
            for m in (f.assemble(basis, sweep=weight).tocoo() for f in (_storage, _conduction))
        )
        yield mass, conduction


def shape_products(points: np.ndarray, kind: str, nodes: np.ndarray, symmetry: str) -> np.ndarray:
    """For each facet, the integrals of its shape functions' products, by node and node.

    The map is taken from the facet's own nodes, so no cell is needed and none is inverted.
    """
    if kind == "vertex":
        return sweep(symmetry, points[nodes, 0])[:, :, None]
    values, _ = reference(kind).shapes(reference(kind).points)
    return np.tensordot(
        _weights(points, kind, nodes, symmetry), values[:, :, None] * values[:, None], axes=1
    )


def shape_integrals(points: np.ndarray, kind: str, nodes: np.ndarray, symmetry: str) -> np.ndarray:
    """For each cell or facet, the integral of each of its shape functions."""
    if kind == "vertex":
        return sweep(symmetry, points[nodes, 0])
    values, _ = reference(kind).shapes(reference(kind).points)
    return _weights(points, kind, nodes, symmetry) @ values


def _weights(points: np.ndarray, kind: str, nodes: np.ndarray, symmetry: str) -> np.ndarray:
    """The quadrature weights, by cell or facet and point."""
    shape = reference(kind)
    values, _ = shape.shapes(shape.points)
    sizes = [np.abs(_stretch(_tangents(kind, points[piece]))) for piece in _pieces(kind, nodes)]
    stretch = np.concatenate(sizes) if sizes else 0.0
    return stretch * shape.weights * sweep(symmetry, points[nodes, 0] @ values.T)


def _pieces(kind: str, cells: np.ndarray) -> Iterator[np.ndarray]:
    count = _NUMBERS_AT_ONCE // (cells.shape[1] * len(reference(kind).weights))
    return (cells[first : first + count] for first in range(0, len(cells), count))


def _tangents(kind: str, corners: np.ndarray) -> np.ndarray:
    """By cell, quadrature point, reference axis and coordinate; one point if they are constant."""
    shape = reference(kind)
    _, slopes = shape.shapes(shape.points[:, :1] if shape.affine else shape.points)
    return np.tensordot(corners - corners[:, :1], slopes, axes=(1, 2)).transpose(0, 2, 3, 1)


def _stretch(tangents: np.ndarray) -> np.ndarray:
    """The measure that the tangents span, with a sign for a cell."""
    return jacobian(np.moveaxis(tangents, -2, 0))


def _check_shapes(kind: str, corners: np.ndarray) -> None:
    tangents = _tangents(kind, corners)
    stretch = _stretch(tangents)
    least = _FLAT * np.linalg.norm(tangents, axis=-1).prod(axis=-1)
    sound = (stretch > least).all(axis=1) | (stretch < -least).all(axis=1)
    if not sound.all():
        centre = position(corners[np.argmin(sound)].mean(axis=0))
        raise InputError(
            f"[mesh]: the {kind} at {centre} is degenerate: it is flat, or folds over itself"
        )
