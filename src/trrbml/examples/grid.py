"""Assemble linear elements on (0, 2) x (0, 1), with coefficients that are constant on pixels.

Walls are thinner than a cell, so no quadrature rule would do. Triangles are clipped to the pixels
instead, which integrates exactly at any number of cells.
"""

import numpy as np
import scipy.sparse as sp

from trrbml.problem.terms import Semidefinite

_CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
# Triangle t of a square has the corners t and t + 1, and the centre.
_TRIANGLES = np.array([[_CORNERS[t], _CORNERS[(t + 1) % 4], (0.5, 0.5)] for t in range(4)])
_SHAPES = np.linalg.inv(np.concatenate([np.ones((4, 3, 1)), _TRIANGLES], axis=2))
"""For each triangle of the unit square, these are its shape functions' terms in 1, x and y."""


class CrossedGrid:
    """Each square of this grid is cut into four triangles. The interior nodes are the unknowns."""

    def __init__(self, cells: int, pixels: int = 200) -> None:
        self._spacing, shape = 2 / cells, (cells, cells // 2)
        corners = np.indices((cells + 1, cells // 2 + 1)).reshape(2, -1).T
        squares = np.indices(shape).reshape(2, -1).T
        self.points = np.vstack([corners, squares + 0.5]) * self._spacing
        around = (squares[:, None] + _CORNERS) @ [cells // 2 + 1, 1]
        centres = np.repeat(len(corners) + np.arange(len(squares)), 4).reshape(-1, 4)
        self.triangles = np.stack([around, np.roll(around, -1, 1), centres], 2).reshape(-1, 3)
        inner = np.all((corners > 0) & (corners < shape), axis=1)
        self.free = np.flatnonzero(np.concatenate([inner, np.ones(len(squares), bool)]))
        # Cut the plane at the edges of both squares and pixels, and clip to each rectangle.
        across, up = _pieces(cells, pixels), _pieces(cells // 2, pixels // 2)
        i, j = np.indices((len(across[0]), len(up[0]))).reshape(2, -1)
        square, pixel = across[0][i] * shape[1] + up[0][j], across[1][i] * (pixels // 2) + up[1][j]
        kinds = np.unique(across[2], axis=0, return_inverse=True)
        boxes, kind = kinds[0], kinds[1].ravel()  # The pieces going up are the first ones across.
        moments = _moments(boxes[:, None], boxes[None, :])[kind[i], kind[j]]
        triangle = 4 * square[:, None] + np.arange(4)
        columns, size = np.repeat(pixel, 4), (len(self.triangles), pixels**2 // 2)
        self._moments = [
            sp.csr_array((moments[..., m].ravel(), (triangle.ravel(), columns)), size)
            for m in range(3)
        ]

    def mass(self) -> Semidefinite:
        local = self._spacing**2 / 48 * (1 + np.eye(3))
        return self._assemble(np.ones(len(self.triangles)), np.array([local] * 4))

    def stiffness(self, conductivity: np.ndarray) -> Semidefinite:
        slopes = _SHAPES[:, 1:]
        local = slopes.transpose(0, 2, 1) @ slopes
        return self._assemble(self._moments[0] @ conductivity.ravel(), local)

    def load(self, density: np.ndarray) -> np.ndarray:
        moments = np.stack([moment @ density.ravel() for moment in self._moments], axis=1)
        local = np.einsum("stm,tmi->sti", moments.reshape(-1, 4, 3), _SHAPES) * self._spacing**2
        return np.bincount(self.triangles.ravel(), local.ravel(), len(self.points))[self.free]

    def _assemble(self, weights: np.ndarray, local: np.ndarray) -> Semidefinite:
        used = np.flatnonzero(weights)
        nodes, values = self.triangles[used], weights[used, None, None] * local[used % 4]
        places = np.repeat(nodes, 3, axis=1).ravel(), np.tile(nodes, 3).ravel()
        matrix = sp.csr_array((values.ravel(), places), (len(self.points),) * 2)
        return Semidefinite(matrix[self.free][:, self.free])


def _pieces(cells: int, pixels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut one axis at the edges of both cells and pixels.

    Return each piece's cell, its pixel, and its two ends within the unit cell.
    """
    edges = np.union1d(np.arange(cells + 1) * pixels, np.arange(pixels + 1) * cells)
    cell = edges[:-1] // pixels
    return (
        cell,
        edges[:-1] // cells,
        (np.c_[edges[:-1], edges[1:]] - pixels * cell[:, None]) / pixels,
    )


def _moments(across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Integrate 1, x and y over the part of each of the square's triangles within a rectangle."""
    x0, x1, y0, y1 = np.broadcast_arrays(across[..., 0], across[..., 1], up[..., 0], up[..., 1])
    turned = []
    for turns in range(4):  # Turn the rectangle back until the triangle is the bottom one.
        area, x, y = _bottom_moments(x0, x1, y0, y1)
        for _ in range(turns):
            x, y = area - y, x
        turned.append(np.stack([area, x, y], axis=-1))
        x0, x1, y0, y1 = y0, y1, 1 - x1, 1 - x0
    return np.stack(turned, axis=-2)


def _bottom_moments(*rectangle: np.ndarray) -> tuple[np.ndarray, ...]:
    """Integrate 1, x and y over the part of a rectangle with y < x < 1 - y.

    The width of that part is piecewise linear in y, so two Gauss points on each piece are exact.
    """
    x0, x1, y0, y1 = (edge[..., None, None] for edge in rectangle)
    kinks = np.concatenate([y0, y1, x0, x1, 1 - x0, 1 - x1, 0 * x0 + 0.5], axis=-2)
    kinks = np.sort(np.clip(kinks, y0, y1), axis=-2)
    heights = np.diff(kinks, axis=-2)
    y = kinks[..., :-1, :] + heights * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
    left, right = np.maximum(x0, y), np.minimum(x1, 1 - y)
    weights = np.maximum(right - left, 0) * heights / 2
    return tuple((weights * factor).sum(axis=(-2, -1)) for factor in (1, (left + right) / 2, y))
