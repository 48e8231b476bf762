"""Integrate over cells and facets, with the weight of the body's symmetry."""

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
"""A batch of cells has at most this many shape function values, to bound the memory."""
_FLAT = 1e-12
"""A cell is flat if its measure is below this fraction of the product of its tangents' lengths."""


@skfem.BilinearForm
def _stiffness(u, v, w):  # type: ignore[no-untyped-def]
    return dot(grad(u), grad(v)) * w.symmetry_weight


def _stiffness_along(axis: int) -> skfem.BilinearForm:
    return skfem.BilinearForm(lambda u, v, w: grad(u)[axis] * grad(v)[axis] * w.symmetry_weight)


@skfem.BilinearForm
def _mass(u, v, w):  # type: ignore[no-untyped-def]
    return u * v * w.symmetry_weight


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
    axes = range(reference(kind).dimension)
    forms = [_mass, *(map(_stiffness_along, axes) if by_axis else [_stiffness])]
    return _assembled(forms, points, kind, cells, symmetry)


def advection_matrices(
    points: np.ndarray, kind: str, cells: np.ndarray, symmetry: str, axis: int
) -> Iterator[sp.coo_array]:
    """Yield the matrix of a unit flow along an axis, in batches to be summed."""
    form = skfem.BilinearForm(lambda u, v, w: grad(u)[axis] * v * w.symmetry_weight)
    return (matrix for (matrix,) in _assembled([form], points, kind, cells, symmetry))


def _assembled(
    forms: list[skfem.BilinearForm], points: np.ndarray, kind: str, cells: np.ndarray, symmetry: str
) -> Iterator[list[sp.coo_array]]:
    shape = reference(kind)
    for piece in _batches(kind, cells):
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
        weight = symmetry_weight(symmetry, np.asarray(basis.global_coordinates())[0])
        yield [
            sp.coo_array((m.data, (node[m.row], node[m.col])), shape=(len(points),) * 2)
            for m in (form.assemble(basis, symmetry_weight=weight).tocoo() for form in forms)
        ]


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


def _check_shapes(kind: str, corners: np.ndarray) -> None:
    tangents = _tangents(kind, corners)
    determinants = _determinants(tangents)
    least = _FLAT * np.linalg.norm(tangents, axis=-1).prod(axis=-1)
    valid = (determinants > least).all(axis=1) | (determinants < -least).all(axis=1)
    if not valid.all():
        centre = position(corners[np.argmin(valid)].mean(axis=0))
        raise InputError(
            f"[mesh]: the {kind} at {centre} is degenerate: it is flat, or folds over itself"
        )
