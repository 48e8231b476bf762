"""Tells the distinct minima among the results of a search."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trrbml.models.hierarchy import hierarchy, solver_again
from trrbml.models.protocol import Model
from trrbml.optimize.options import Options
from trrbml.problem.problem import Problem
from trrbml.problem.roughness import Roughness, chosen_weights
from trrbml.runs.minimize import minimize
from trrbml.runs.result import Result
from trrbml.solvers.threads import one_blas_thread

_SAME_POINT = 1e-4
"""Two results are the same point if each parameter agrees to this share of its size."""
_PROBES = (0.45, 0.17, 0.79)
"""J is sampled at these shares of the way, which are irregular to miss evenly spaced minima."""
_MOST_SPLITS = 6
"""A bent valley is followed through at most so many halvings."""
_SHORTER = 0.9
"""A split must leave both halves shorter than this share of the whole, to be worth judging."""
_FLATTENING = 0.01
"""Splitting must bring the rise between two points down to this share, if they share a valley."""
_SIZES_PER_SCALE = 100.0
"""A parameter's scale is its range, but at most so many times its size."""
_VALUE_ROUNDING, _OUTPUT_ROUNDING = 1e-8, 1e-11
"""Values of J count as equal within these shares of J and of the outputs' squared norm."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """One minimum, or flat valley, that `multistart` has found.

    Attributes
    ----------
    result : Result
        The lowest of the results that ended there.
    count : int
        The number of starts that ended there.
    """

    result: Result
    count: int


def distinct(
    problem: Problem, results: list[Result], method: str, options: Options
) -> list[Minimum]:
    """Group the converged results by minimum, the lowest first."""
    converged = sorted((result for result in results if result.success), key=lambda r: r.fun)
    if not converged:
        return []
    box, valleys = problem.box, _ValleyTest(problem, converged[0], method, options)
    # Each result is labelled with the position of the lowest one in its minimum.
    labels = np.arange(len(converged))
    for index, result in enumerate(converged[1:], 1):
        sizes = box.sizes(result.x) / box.slopes(result.x)
        gaps = np.abs([box.way(result.x, lower.x) for lower in converged[:index]])
        if (same := np.all(gaps <= _SAME_POINT * sizes, axis=1)).any():
            labels[index] = labels[np.argmax(same)]
            continue
        by_distance = np.argsort(np.linalg.norm(gaps, axis=1), kind="stable")
        for nearest in by_distance[np.unique(labels[by_distance], return_index=True)[1]]:
            if valleys.joins(converged[nearest], result):
                low, high = sorted(labels[[nearest, index]])
                labels[labels == high] = low
    lowest, counts = np.unique(labels, return_counts=True)
    return [Minimum(converged[i], int(count)) for i, count in zip(lowest, counts, strict=True)]


class _ValleyTest:
    """Tells, on the full model, whether two converged points lie in one flat valley.

    They do if J is the same at both and does not rise between them. A straight path also rises
    where the valley bends. So a fit from halfway looks for the floor, and each half is judged in
    turn: the rise from a bend falls sixteenfold with each split, while that from a ridge stays.
    """

    def __init__(self, problem: Problem, best: Result, method: str, options: Options) -> None:
        self._problem, self._box, self._best = problem, problem.box, best
        self._method, self._options = method, options
        self._roughness = Roughness(problem.box, chosen_weights(problem))

    def joins(self, a: Result, b: Result, allowed: float = 0.0, splits: int = 0) -> bool:
        if not self._level(a, b):
            return False
        top = max(a.fun, b.fun)
        allowed = max(allowed, self._rounding(top))
        path = [self._box.between(a.x, b.x, share) for share in _PROBES]
        if (rise := max(map(self._value, path)) - top) <= allowed:
            return True
        # A fixed ratio is straight in the parameters themselves, whatever their scaling.
        if self._box.logarithmic.any() and all(
            self._value(self._box.clip(a.x + share * (b.x - a.x))) - top <= allowed
            for share in _PROBES
        ):
            return True
        if splits == _MOST_SPLITS or math.isinf(rise):
            return False
        try:
            middle = minimize(self._problem, path[0], method=self._method, options=self._options)
        except Exception:  # As for a start, whatever the model raises there.
            return False
        furthest = max(np.linalg.norm(self._box.way(middle.x, end.x)) for end in (a, b))
        if not middle.success or furthest > _SHORTER * np.linalg.norm(self._box.way(a.x, b.x)):
            return False
        allowed = allowed if splits else max(allowed, _FLATTENING * rise)
        return all(self.joins(end, middle, allowed, splits + 1) for end in (a, b))

    def _level(self, a: Result, b: Result) -> bool:
        """Tell whether the gradient left at the higher point explains the difference in J."""
        low, high = sorted((a, b), key=lambda result: result.fun)
        held = np.where(high.jac > 0, high.x <= self._box.lower, high.x >= self._box.upper)
        # The points' own sizes are the scale, where a range is far wider than they are.
        slopes = self._box.slopes(high.x)
        scales = np.minimum(
            slopes, _SIZES_PER_SCALE * np.maximum(*map(self._box.sizes, (a.x, b.x)))
        )
        slope = np.where(held, 0, high.jac * scales)
        way = self._box.way(low.x, high.x) * slopes / scales
        explained = 2 * float(np.linalg.norm(slope) * np.linalg.norm(way))
        return high.fun - low.fun <= explained + self._rounding(high.fun)

    def _rounding(self, value: float) -> float:
        return _VALUE_ROUNDING * abs(value) + _OUTPUT_ROUNDING * self._squared_outputs

    @cached_property
    def _full(self) -> Model:
        return hierarchy(self._problem, solver_again(self._problem, self._best.solver)).full

    @cached_property
    def _squared_outputs(self) -> float:
        with one_blas_thread():
            return self._full.at(self._best.x).squared_outputs

    def _value(self, mu: np.ndarray) -> float:
        full = self._full
        try:
            with one_blas_thread():
                return full.at(mu).value + self._roughness.value(mu)
        except Exception:  # No valley leads through a point without a solution.
            return math.inf
