"""The first-order pyramid, which scikit-fem lacks.

The reference cell has the unit square as its base and its apex at (0, 0, 1). No polynomials are
bilinear on the base and linear on all four triangles, as they must be to join hexahedra and
tetrahedra. So the shape functions have one rational term, xy / (1 - z).
"""

import numpy as np
import skfem
from skfem.refdom import Refdom

_CORNERS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1]])
_COEFFICIENTS = np.array(
    [[1, -1, -1, -1, 1], [0, 1, 0, 0, -1], [0, 0, 0, 0, 1], [0, 0, 1, 0, -1], [0, 0, 0, 1, 0]]
)
"""Each row gives a shape function's multiples of 1, x, y, z and xy / (1 - z)."""
_TINY = 1e-300
"""This stands for 1 - z at the apex, where x and y vanish too."""


class _ReferencePyramid(Refdom):
    p = _CORNERS.T
    t = np.arange(5)[:, None]
    facets = ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))
    nnodes, nfacets, nedges = 5, 5, 8
    name = "Pyramid"


class ElementPyramid1(skfem.ElementH1):
    nodal_dofs = 1
    maxdeg = 2
    dofnames = ("u",)
    doflocs = _CORNERS
    refdom = _ReferencePyramid

    def lbasis(self, points: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray]:
        """Return shape function ``i`` and its gradient at points of the reference cell."""
        x, y, z = points
        u, v = np.clip(points[:2] / np.maximum(1 - z, _TINY), 0, 1)
        one, a, b, c, rational = _COEFFICIENTS[i]
        value = one + a * x + b * y + c * z + rational * x * v
        return value, np.array([a + rational * v, b + rational * u, c + rational * u * v])
