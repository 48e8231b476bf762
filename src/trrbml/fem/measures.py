"""Compute the length, area or volume of a mesh's groups.

A cell is the image of a reference cell under the polynomial that takes each reference node to its
own. Its measure is the integral of that map's Jacobian, by a Gauss rule: exact for cells, and close
to rounding for the curved facets of a usable mesh. A prism or a pyramid is measured as a hexahedron
whose corners partly coincide, which has the same faces.
"""

from functools import cache
from itertools import product

import numpy as np

from trrbml.fem.mesh import Mesh

_JACOBIANS_AT_ONCE = 100_000

# Reference nodes in meshio's order, one digit for each coordinate, in halves.
_LINE = "0 2 1"
_TRIANGLE = "00 20 02 10 11 01"
_QUAD = "00 20 22 02 10 21 12 01 11"
_TETRA = "000 200 020 002 100 110 010 001 101 011"
_HEXAHEDRON = (
    "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
    "011 211 101 121 110 112 111"
)
# Cell type -> reference nodes, how many of them it has, and Gauss points along each axis.
REFERENCE_CELLS = {
    "line": (_LINE, 2, 1),
    "line3": (_LINE, 3, 10),
    "triangle": (_TRIANGLE, 3, 1),
    "triangle6": (_TRIANGLE, 6, 6),
    "quad": (_QUAD, 4, 4),
    "quad8": (_QUAD, 8, 6),
    "quad9": (_QUAD, 9, 6),
    "tetra": (_TETRA, 4, 1),
    "tetra10": (_TETRA, 10, 2),
    "hexahedron": (_HEXAHEDRON, 8, 2),
    "hexahedron20": (_HEXAHEDRON, 20, 3),
    "hexahedron27": (_HEXAHEDRON, 27, 3),
    "wedge": ("000 200 020 002 202 022", 6, 2),
    "pyramid": ("000 200 220 020 002", 5, 2),
}
_AS_HEXAHEDRON = {"wedge": [0, 1, 2, 2, 3, 4, 5, 5], "pyramid": [0, 1, 2, 3, 4, 4, 4, 4]}


def region_measures(mesh: Mesh) -> dict[str, float]:
    """Return each region's length, area or volume."""
    sizes = {kind: _sizes(mesh.points, kind, nodes) for kind, nodes in mesh.cells.items()}
    return {
        name: float(sum(sizes[kind][rows].sum() for kind, rows in region.items()))
        for name, region in mesh.regions.items()
    }


def boundary_measures(mesh: Mesh) -> dict[str, float]:
    """Return each boundary's area or length; in 1D, the number of its points."""
    return {
        name: float(sum(_sizes(mesh.points, kind, nodes).sum() for kind, nodes in facets.items()))
        for name, facets in mesh.boundaries.items()
    }


def _sizes(points: np.ndarray, kind: str, nodes: np.ndarray) -> np.ndarray:
    sizes = np.ones(len(nodes))
    if kind == "vertex":
        return sizes
    if kind in _AS_HEXAHEDRON:
        kind, nodes = "hexahedron", nodes[:, _AS_HEXAHEDRON[kind]]
    weights, gradients = _rule(kind)
    step = _JACOBIANS_AT_ONCE // len(weights)
    for start in range(0, len(nodes), step):
        cells = points[nodes[start : start + step]]
        # Axes: reference direction, Gauss point, cell, coordinate.
        tangents = np.tensordot(gradients, cells - cells[:, :1], axes=(2, 1))
        sizes[start : start + step] = np.abs(weights @ jacobian(tangents))
    return sizes


def jacobian(tangents: np.ndarray) -> np.ndarray:
    """Return the length, area or volume that the tangents span; signed for a square Jacobian."""
    a, *others = tangents
    if not others:
        return a[..., 0] if a.shape[-1] == 1 else np.linalg.norm(a, axis=-1)
    b = others[0]
    if a.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    normal = np.cross(a, b)
    return (normal * others[1]).sum(axis=-1) if others[1:] else np.linalg.norm(normal, axis=-1)


@cache
def _rule(kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss weights, and the shape functions' gradients by direction, point and node."""
    from scipy.special import roots_sh_jacobi

    reference, count, order = REFERENCE_CELLS[kind]
    digits = np.array([[int(digit) for digit in node] for node in reference.split()[:count]])
    dimension = digits.shape[1]
    simplex = reference in (_TRIANGLE, _TETRA)

    # A simplex is a collapsed cube, whose Jacobian is the weight of a Gauss-Jacobi rule.
    rules = [
        roots_sh_jacobi(order, dimension - axis if simplex else 1, 1) for axis in range(dimension)
    ]
    points = np.array(list(product(*(x for x, _ in rules))))
    weights = np.prod(list(product(*(w for _, w in rules))), axis=1)
    if simplex:
        points[:, 1:] *= np.cumprod(1 - points[:, :-1], axis=1)

    # One monomial for each node: in a simplex its digits are the powers; in a cube, a
    # coordinate in the middle brings a square.
    if not (digits == 1).any():
        powers = digits // 2
    else:
        powers = digits if simplex else np.array([0, 2, 1])[digits]
    coefficients = np.linalg.inv(np.prod((digits[:, None] / 2) ** powers, axis=2))
    monomials = np.prod(points[:, None] ** powers, axis=2)
    gradients = [monomials * powers[:, i] / points[:, i, None] for i in range(dimension)]
    return weights, np.array(gradients) @ coefficients
