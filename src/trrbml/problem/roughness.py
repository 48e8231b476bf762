"""The penalty on the roughness of the histories.

It weighs the squared steps from knot to knot, and the squared bends: how far each knot lies from
the straight line between its neighbours. Neither is divided by the time between the knots, so a
history may change faster where its knots are closer.
"""

from functools import cached_property

import numpy as np

from trrbml.problem.parameters import Box, History


def bending(history: History) -> np.ndarray:
    """Return the matrix that takes the steps between knots to twice their bends."""
    gaps = np.diff(history.times)
    later = (2 * gaps[1:] / (gaps[1:] + gaps[:-1]))[:, None]
    steps = np.eye(len(gaps))
    return np.asarray((2 - later) * steps[1:] - later * steps[:-1])


def quadratic_forms(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices of the summed squares of the steps, and of the bends."""
    steps = np.diff(np.eye(len(history.times)), axis=0)
    bends = -np.diff(np.pad(bending(history), ((0, 0), (1, 1))), axis=1)
    return steps.T @ steps, bends.T @ bends


class Roughness:
    """The term mu' L mu of the objective. It is false if it is zero.

    ``weights`` has a row for each history of the box, with the weights of its steps and its bends.
    As a prior, the penalty stands for the covariance ``variance`` times the inverse of L.
    """

    def __init__(self, box: Box, weights: np.ndarray | None = None, variance: float = 0.0) -> None:
        self.weights = np.zeros((len(box.histories), 2)) if weights is None else weights
        self.variance, self._size = variance, box.size
        self._parts = [
            (history, places, bending(history), pair)
            for (history, places), pair in zip(box.histories.items(), self.weights, strict=True)
            if pair.any()
        ]

    def __bool__(self) -> bool:
        return bool(self._parts)

    def value(self, mu: np.ndarray) -> float:
        value = 0.0
        for _, places, bend, weights in self._parts:
            steps = np.diff(mu[places])
            value += float(weights @ [steps @ steps, np.square(bend @ steps).sum()])
        return value

    def gradient(self, mu: np.ndarray) -> np.ndarray:
        gradient = np.zeros(len(mu))
        for _, places, bend, weights in self._parts:
            steps = np.diff(mu[places])
            by_step = weights[0] * steps + weights[1] * (bend @ steps) @ bend
            gradient[places] = -2 * np.diff(by_step, prepend=0, append=0)
        return gradient

    @cached_property
    def matrix(self) -> np.ndarray:
        """L, which is half the Hessian."""
        matrix = np.zeros((self._size, self._size))
        for history, places, _, weights in self._parts:
            matrix[np.ix_(places, places)] = np.tensordot(weights, quadratic_forms(history), 1)
        return matrix
