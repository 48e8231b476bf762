"""A scheme as a Radau IIA collocation method, the form in which nonlinear terms are evaluated.

Discontinuous Galerkin of degree q with Radau quadrature is that method with q + 1 stages, and
implicit Euler has one. On linear equations with constant coefficients, both forms agree exactly.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre


class Collocation:
    """The nodes are the start, and then the stages of each step, of which the last is its end."""

    def __init__(self, lengths: np.ndarray, stages: int, scales: np.ndarray) -> None:
        """A step's coordinates are its Legendre coefficients times its entry of ``scales``."""
        self.lengths, self._scales = lengths, scales[:, None, None]
        self.points, self._shapes, self._inverse, self.derivative = _rule(stages)
        """``derivative`` takes the stages' changes to their rates, in a step of length one."""
        self.weights = np.ascontiguousarray(self._inverse[0])
        self.rate = float(np.linalg.det(self.derivative) ** (1 / stages))
        """The typical size of an eigenvalue of ``derivative``."""
        self.size = 1 + stages * len(lengths)

    def time(self, node: int) -> float:
        """Return a node's time since the start."""
        step, stage = divmod(node - 1, len(self.points))
        return float(self.lengths[:step].sum() + self.lengths[step] * self.points[stage]) * (
            node > 0
        )

    def at_nodes(self, columns: np.ndarray) -> np.ndarray:
        """Turn the value at step 0 and the scheme's coordinates into the values at the nodes."""
        if len(self.points) == 1 and np.all(self._scales == 1):
            return columns
        values = self._shapes @ self._by_step(columns) / self._scales
        return np.vstack([columns[:1], values.reshape(columns[1:].shape)])

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        """Apply the inverse of ``at_nodes``."""
        if len(self.points) == 1 and np.all(self._scales == 1):
            return columns
        values = self._inverse @ self._by_step(columns) * self._scales
        return np.vstack([columns[:1], values.reshape(columns[1:].shape)])

    def _by_step(self, columns: np.ndarray) -> np.ndarray:
        return columns[1:].reshape(len(self.lengths), len(self.points), columns.shape[1])


@cache
def _rule(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, the polynomials' values at them, the inverse of those, and the rates."""
    roots = np.sort(legendre.legroots(np.append(np.zeros(stages - 1), [-1, 1])))
    roots[-1], norms = 1.0, np.sqrt(2.0 * np.arange(stages) + 1)
    shapes = legendre.legvander(roots, stages - 1) * norms
    # A change is the polynomial of one degree more that is zero at the start of the step.
    points, powers = (roots + 1) / 2, np.arange(1, stages + 1)
    derivative = powers * points[:, None] ** (powers - 1) @ np.linalg.inv(points[:, None] ** powers)
    return points, shapes, np.linalg.inv(shapes), derivative
