"""This module gives scikit-fem's element for each cell type, in meshio's order of nodes.

The two libraries number a hexahedron's nodes differently, so nodes are matched by their position in
the reference cell. Every element is isoparametric: its unknowns are the values at the nodes.
"""

from functools import cache

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from trrbml.fem.measures import REFERENCE_CELLS
from trrbml.fem.pyramid import ElementPyramid1

# Each rule has positive weights, and gives a straight cell's mass exactly in every symmetry.
# For tetrahedra, scikit-fem's rule 4 has a negative weight, and its rule 5 is exact to degree 4.
_ELEMENTS = {
    "line": (skfem.ElementLineP1, 4),
    "line3": (skfem.ElementLineP2, 6),
    "triangle": (skfem.ElementTriP1, 4),
    "triangle6": (skfem.ElementTriP2, 5),
    "quad": (skfem.ElementQuad1, 4),
    "quad8": (skfem.ElementQuadS2, 6),
    "quad9": (skfem.ElementQuad2, 6),
    "tetra": (skfem.ElementTetP1, 2),
    "tetra10": (skfem.ElementTetP2, 5),
    "hexahedron": (skfem.ElementHex1, 3),
    "hexahedron20": (skfem.ElementHexS2, 5),
    "hexahedron27": (skfem.ElementHex2, 5),
    "wedge": (skfem.ElementWedge1, 2),
    "pyramid": (ElementPyramid1, 3),
}


class Reference:
    """A reference cell has shape functions and a quadrature rule."""

    def __init__(self, kind: str) -> None:
        element, degree = _ELEMENTS[kind]
        self.kind, self.element = kind, element()
        self.points, self.weights = quadrature(kind, degree)
        halves, count, _ = REFERENCE_CELLS[kind]
        self.nodes = np.array([list(node) for node in halves.split()[:count]], float) / 2
        distances = np.abs(self.element.doflocs[:, None] - self.nodes).sum(axis=2)
        self.order = distances.argmin(axis=1)
        """Entry i is the column, in meshio's cells, of scikit-fem's node i."""
        self.dimension = self.nodes.shape[1]
        self.corners = self.element.refdom.nnodes
        self.affine = count == self.dimension + 1

    def shapes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the shape functions at points, which are given as columns.

        Return their values, indexed by point and node, and their gradients, by point, axis and
        node.
        """
        pairs = [self.element.lbasis(points, index) for index in np.argsort(self.order)]
        values, slopes = (np.array(part) for part in zip(*pairs, strict=True))
        return values.T, slopes.T

    def clamped(self, points: np.ndarray) -> np.ndarray:
        """Move points, given as rows of reference coordinates, into the cell."""
        if self.kind.startswith(("line", "triangle", "tetra")):
            return _into_simplex(points)
        inside = np.clip(points, 0, 1)
        if self.kind == "wedge":
            inside[:, :2] = _into_simplex(points[:, :2])
        elif self.kind == "pyramid":
            inside[:, :2] = np.minimum(inside[:, :2], 1 - inside[:, 2:])
        return inside


def _into_simplex(points: np.ndarray) -> np.ndarray:
    shares = np.maximum(np.column_stack([points, 1 - points.sum(axis=1)]), 0)
    return shares[:, :-1] / shares.sum(axis=1, keepdims=True)


def quadrature(kind: str, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a rule as columns, and their weights.

    A prism and a pyramid stack copies of their base's rule, as scikit-fem's own rule for prisms
    has points outside the cell. A pyramid's sections shrink in area as (1 - z)², which is the
    weight of its Gauss-Jacobi rule in z.
    """
    if kind not in ("wedge", "pyramid"):
        return get_quadrature(_ELEMENTS[kind][0](), degree)
    from scipy.special import roots_sh_jacobi  # It is slow to import, and few meshes need it.

    tapers = kind == "pyramid"
    base, base_weights = quadrature("quad" if tapers else "triangle", degree)
    heights, weights = roots_sh_jacobi(degree // 2 + 1, 3 if tapers else 1, 1)
    layers = [np.vstack([base * (1 - z * tapers), np.full_like(base_weights, z)]) for z in heights]
    return np.hstack(layers), np.outer(weights, base_weights).ravel()


@cache
def reference(kind: str) -> Reference:
    return Reference(kind)
