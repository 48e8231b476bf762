"""Chooses the weights of the histories' roughness by the marginal likelihood of the readings.

Near a point, the objective is the quadratic J + 2 b'd + d'G d. Take the penalty mu' L mu as a
Gaussian prior of covariance v L^-1, where v is the variance of the weighted noise. Integrating over
all parameters leaves, as minus twice the logarithm of the likelihood,

    F / v + (n - m) log v + log det(G + L) - log det L,

where F is the least penalised objective, n counts the readings, and m the directions that L leaves
free. This is restricted maximum likelihood (Wahba, 1985; Wood, 2011). The bounds play no part.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpttrf, dtrtrs

from trrbml.models.spikes import total_spike_loss
from trrbml.optimize.quadratic import damped, eliminated
from trrbml.optimize.tiers import Point
from trrbml.problem.parameters import History
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import NoiseLevel, Roughness, bending, quadratic_forms

_LEVELS_PER_DECADE = 8
"""The weights lie on a lattice, so that runs from different starts end with the same ones."""
_LIGHTEST, _HEAVIEST = 1e-9, 1e9
"""The larger weight stays between these multiples of the curvature that a typical knot has."""
_BALANCES = -8, 48
"""The bends weigh between so many levels more than the steps."""
_SCAN, _STRIDES = 16, (8, 4, 2, 1)
"""The search tries weights so many levels apart, and then moves by these numbers of levels."""
_LEAST_GAIN = 1e-3
"""A move must lower the deviance by this much, which is far more than its rounding error."""
_MOST_CHANGES = 25
"""A run changes the weights at most so many times."""

Levels = tuple[int, int]
"""The level of the weight of the bends, and how many levels it lies above that of the steps."""


class _Quadratic(NamedTuple):
    """The function value + 2 slope'd + d' gram d."""

    value: float
    slope: np.ndarray
    gram: np.ndarray

    def minimised_over_the_rest(self, kept: np.ndarray) -> "_Quadratic":
        rest = ~np.isin(np.arange(len(self.slope)), kept)
        gain, slope, gram = eliminated(self.slope, self.gram, kept, rest)
        return _Quadratic(self.value - 2 * gain, slope, gram)


class Smoother:
    """Adapts the roughness penalty to the data, as a run comes to know its model."""

    def __init__(self, problem: Problem, held: np.ndarray | None = None) -> None:
        """Weights that are ``held`` are never changed."""
        self._problem, self._box, self._held = problem, problem.box, held is not None
        histories = enumerate(problem.box.histories.items())
        self._smoothed = [(row, *pair) for row, pair in histories if pair[0].smoothed]
        self.tried = [] if held is None else [held]
        """The weights so far. A run that returns to earlier ones keeps those until it converges,
        and then takes only new ones. So it ends."""

    def improved(self, point: Point, final: bool) -> Roughness | None:
        """Return the penalty that suits the model at this point, unless it is to stay as it is."""
        tried = self.tried
        returned = any(np.array_equal(tried[-1], earlier) for earlier in tried[:-1])
        if self._held or not self._smoothed or len(tried) == _MOST_CHANGES:
            return None
        if returned and not final:
            return None
        weights = self._most_likely(point)
        if any(np.array_equal(weights, each) for each in (tried if returned else tried[-1:])):
            return None
        tried.append(weights)
        return self.roughness()

    def roughness(self) -> Roughness:
        """Return the present penalty."""
        return Roughness(self._box, *self.tried[-1:])

    def _most_likely(self, point: Point) -> np.ndarray:
        """Search for one history at a time. At first, the others are as good as unsmoothed."""
        box, mu, gram = self._box, point.mu, point.model_curvature / 2
        with point.tiers.timed(point.tier.name):
            value, slope = point.solution.value, point.solution.gradient / 2
            value -= total_spike_loss(self._problem, point.solution)
        noise, signal = NoiseLevel(self._problem), max(point.squared_outputs, value)
        weights = np.zeros((len(box.histories), 2))
        typical = [float(np.diag(gram)[places].mean()) or 1.0 for places in box.histories.values()]
        for row, *_ in self._smoothed:
            weights[row] = _LIGHTEST * typical[row]
        for row, history, places in self._smoothed * min(len(self._smoothed), 2):
            weights[row] = 0
            others = Roughness(box, weights)
            whole = _Quadratic(
                value + others.value(mu), slope + others.gradient(mu) / 2, gram + others.matrix
            )
            own = whole.minimised_over_the_rest(places)
            likelihood = _Likelihood(history, mu[places], own, noise, signal)
            weights[row] = _weights(_search(cache(likelihood.deviance), typical[row]))
        return weights


class _Likelihood:
    """The marginal likelihood as a function of one history's two weights."""

    def __init__(
        self,
        history: History,
        values: np.ndarray,
        own: _Quadratic,
        noise: NoiseLevel,
        signal: float,
    ) -> None:
        self._values, self._noise, self._signal = values - values.mean(), noise, signal
        self._own = own._replace(gram=damped(own.gram))
        self._forms, bend = quadratic_forms(history), bending(history)
        products = bend.T @ bend
        self._bands = np.diag(products), np.append(np.diag(products, 1), 0)[: max(len(bend), 1)]

    def deviance(self, levels: Levels) -> float:
        """Return minus twice the logarithm of the likelihood, up to a constant."""
        own, (steps, bends) = self._own, _weights(levels)
        penalty = steps * self._forms[0] + bends * self._forms[1]
        pull = penalty @ self._values
        factor, failed = dpotrf((penalty + own.gram).T, lower=True, clean=False, overwrite_a=True)
        if failed:  # Rounding hides what the readings say of the history's level.
            return math.inf
        solved = dtrtrs(factor, own.slope + pull, lower=True)[0]
        lowest = max(own.value + float(self._values @ pull - solved @ solved), 0.0)
        variance = self._noise.variance(lowest, self._signal)
        # Over the steps between the knots, the penalty's matrix is tridiagonal and definite.
        pivots = dpttrf(steps + bends * self._bands[0], bends * self._bands[1])[0]
        volume = 2 * np.log(np.diag(factor)).sum() - np.log(pivots).sum()
        return float(lowest / variance + self._noise.freedom * math.log(variance) + volume)


def _weights(levels: Levels) -> np.ndarray:
    return 10 ** (np.array([levels[0] - levels[1], levels[0]]) / _LEVELS_PER_DECADE)


def _search(deviance: Callable[[Levels], float], typical: float) -> Levels:
    """Scan all sizes of the weights, and then walk downhill on the lattice."""
    low, high = (
        round(_LEVELS_PER_DECADE * math.log10(typical * x)) for x in (_LIGHTEST, _HEAVIEST)
    )
    middle = sum(_BALANCES) // 2
    scan = [(level, middle) for level in range(high // _SCAN * _SCAN, low, -_SCAN)]
    best = min(scan, key=deviance)
    for stride in _STRIDES:
        moves = [
            (way * a, way * b) for a, b in ((1, 0), (0, 1), (1, 1)) for way in (stride, -stride)
        ]
        while True:
            near = [
                (
                    min(max(best[0] + a, low), high),
                    min(max(best[1] + b, _BALANCES[0]), _BALANCES[1]),
                )
                for a, b in moves
            ]
            if not deviance(trial := min(near, key=deviance)) < deviance(best) - _LEAST_GAIN:
                break
            best = trial
    return best
