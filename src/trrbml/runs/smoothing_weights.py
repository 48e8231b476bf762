"""Keeps the weights of the histories' roughness with the problem that a result holds."""

import numpy as np

from trrbml.models.protocol import Solution
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import chosen_weights, with_chosen_weights

_KEY = "smoothing_weights"


class SmoothingWeights:
    """The ``Setting`` of the smoothing. An optimiser revises it as it goes, to keep its basis."""

    is_shared = True

    def is_open(self, problem: Problem) -> bool:
        return any(history.smoothed for history in problem.box.histories)

    def revised(self, problem: Problem, solution: Solution) -> Problem:
        return problem

    def save(self, problem: Problem) -> dict[str, np.ndarray]:
        weights = chosen_weights(problem)
        return {} if weights is None else {_KEY: weights}

    def restored(self, problem: Problem, arrays: dict[str, np.ndarray]) -> Problem:
        return with_chosen_weights(problem, arrays[_KEY]) if _KEY in arrays else problem
