"""The penalty on the roughness of the histories.

It weighs the squared steps from knot to knot, and the squared bends: how far each knot lies from
the straight line between its neighbours. Neither is divided by the time between the knots, so a
history may change faster where its knots are closer.
"""

from functools import cached_property

import numpy as np

from trrbml.problem.parameters import Box, History
from trrbml.problem.parts import parts, reading_count
from trrbml.problem.problem import Problem

_LEAST_NOISE = 1e-6
"""Readings without noise count as having this share of their size."""
_CHOSEN = "_roughness_weights"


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
    """

    def __init__(self, box: Box, weights: np.ndarray | None = None) -> None:
        self.weights = np.zeros((len(box.histories), 2)) if weights is None else weights
        self._size = box.size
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


class NoiseLevel:
    """The variance v of one reading in units of J. As a prior, L stands for v times its inverse."""

    def __init__(self, problem: Problem) -> None:
        experiments = [part.problem for part in parts(problem)]
        self.freedom = max(sum(map(reading_count, experiments)) - unpenalised(problem.box), 1)
        """The number of readings, less that of the directions which L leaves free."""
        self.stated = all(each.experiment.observations.has_all_sigmas for each in experiments)

    def variance(self, objective: float, squared_outputs: float) -> float:
        """Estimate it from J with its penalty, but never below what stated sigmas give."""
        squares = max(objective, _LEAST_NOISE**2 * squared_outputs, np.finfo(float).tiny ** 0.5)
        return max(squares / self.freedom, float(self.stated))


def unpenalised(box: Box) -> int:
    """Count the parameters, with each smoothed history as one: its level."""
    return box.size - sum(len(p) - 1 for history, p in box.histories.items() if history.smoothed)


def chosen_weights(problem: Problem) -> np.ndarray | None:
    """Return the weights that a fit has chosen for this problem, if one has."""
    return vars(problem).get(_CHOSEN)


def with_chosen_weights(problem: Problem, weights: np.ndarray) -> Problem:
    """Return a problem that remembers these weights. Its own objective does not change."""
    known = chosen_weights(problem)
    if not weights.any() or (known is not None and np.array_equal(known, weights)):
        return problem
    other = object.__new__(type(problem))  # A copy would forget the checks of its grids.
    vars(other).update(vars(problem) | {_CHOSEN: weights})
    return other
