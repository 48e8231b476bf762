"""Weighs the experiments of a joint problem by their own noise, where no sigma states it.

An experiment's noise level is the variance of one reading, in units of its objective. It is what
would be left of the misfit if that experiment were fitted alone, to first order. So it depends
neither on the present weights, nor on whether the experiments agree with each other.
"""

import numpy as np

from trrbml.models.joint import solutions
from trrbml.models.protocol import Solution
from trrbml.models.spikes import total_spike_loss
from trrbml.problem.parts import Part, parts, reading_count, states_noise, with_weights
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import unpenalised
from trrbml.uncertainty.rank import Identifiability

_FIRST_RATIO, _LATER_RATIO = 4.0, 2.0
"""The plain sum stands while the levels are within the first factor, and weights the second."""
_STEPS_PER_DOUBLING = 4
"""Weights are rounded to this grid, so that rounding errors do not change them."""
_LEAST_FREEDOM = 8
"""A level needs at least so many more readings than parameters. With fewer, the weight is one."""
_QUIETEST = 1e-4
"""No noise counts as less than this share of the outputs' change, as the grids' errors are not."""
_SENSITIVITY_TOLERANCE = 1e-6
"""The step of an experiment on its own needs sensitivities of no more than this accuracy."""
_KEY = "experiment_weights"


class NoiseWeights:
    """The ``Setting`` of the experiments' weights."""

    is_shared = True

    def is_open(self, problem: Problem) -> bool:
        experiments = parts(problem)
        return len(experiments) > 1 and any(map(_has_estimable_noise, experiments))

    def revised(self, problem: Problem, solution: Solution) -> Problem:
        experiments = parts(problem)
        weights = np.array([part.weight for part in experiments])
        stated = np.array([states_noise(part.problem) for part in experiments])
        estimable = np.array([_has_estimable_noise(part) for part in experiments])
        pairs = zip(experiments, solutions(solution), estimable, strict=True)
        noises = [_Noise(part, own) for part, own, is_estimable in pairs if is_estimable]
        if not stated.any() and all(noise.plain <= noise.least for noise in noises):
            return problem  # The fit is perfect, whatever the weights.

        def agree(levels: np.ndarray) -> bool:
            weighted = np.append(weights[estimable] * levels, np.ones(stated.sum()))
            allowed = _FIRST_RATIO if np.all(weights == 1) else _LATER_RATIO
            return bool(weighted.max() <= allowed * weighted.min())

        if agree(np.array([max(noise.plain, noise.least) for noise in noises])):
            return problem  # This spares most fits the sensitivities.
        levels = np.array([max(noise.alone(), noise.least) for noise in noises])
        if not levels.all() or agree(levels):
            return problem
        # A stated sigma keeps its meaning. Without any, the noisiest experiment keeps its units.
        ratios = (1.0 if stated.any() else levels.max()) / levels
        weights[estimable] = 2 ** (
            np.round(_STEPS_PER_DOUBLING * np.log2(ratios)) / _STEPS_PER_DOUBLING
        )
        return with_weights(problem, weights.tolist())

    def save(self, problem: Problem) -> dict[str, np.ndarray]:
        return {_KEY: np.array([part.weight for part in parts(problem)])}

    def restored(self, problem: Problem, arrays: dict[str, np.ndarray]) -> Problem:
        return with_weights(problem, arrays[_KEY].tolist())


class _Noise:
    """The estimates of one experiment's noise level, from its own solution."""

    def __init__(self, part: Part, solution: Solution) -> None:
        self._problem, self._solution, self._freedom = part.problem, solution, _freedom(part)
        self._misfit = solution.value - part.problem.prior.value(solution.mu)
        self._misfit -= total_spike_loss(part.problem, solution)
        self.plain = self._misfit / self._freedom
        """The level of the residuals as they are."""
        self.least = _QUIETEST**2 * solution.squared_outputs / reading_count(part.problem)

    def alone(self) -> float:
        """Return the level after a Gauss-Newton step for this experiment alone."""
        box, prior, solution = self._problem.box, self._problem.prior, self._solution
        mu, hessian = solution.mu, solution.gauss_newton(_SENSITIVITY_TOLERANCE)
        free = (box.lower < mu) & (mu < box.upper)
        root = Identifiability(hessian * free * free[:, None], np.zeros(box.size)).root
        step = -root @ (solution.gradient @ root)
        slope = (solution.gradient - prior.gradient(mu)) @ step
        bend = step @ (hessian - prior.hessian(mu)) @ step
        freedom = self._freedom
        if box.histories:  # This step is not smoothed, so each knot that it moves takes out one.
            freedom = reading_count(self._problem) - root.shape[1]
        if freedom < _LEAST_FREEDOM:
            return self.plain
        return float(self._misfit + slope + bend / 2) / freedom


def _freedom(part: Part) -> int:
    """Count the readings beyond the parameters. The knots of a smoothed history take out few."""
    return reading_count(part.problem) - unpenalised(part.problem.box)


def _has_estimable_noise(part: Part) -> bool:
    return not states_noise(part.problem) and _freedom(part) >= _LEAST_FREEDOM
