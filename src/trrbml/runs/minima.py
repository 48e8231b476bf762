"""Tells the distinct minima among the results of a search."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trrbml.optimize.options import Options
from trrbml.optimize.tiers import Tiers
from trrbml.problem.problem import Problem
from trrbml.runs.minimize import minimize
from trrbml.runs.result import Result
from trrbml.solvers.threads import one_blas_thread

_SAME_POINT = 1e-4
"""Relative to a parameter's value."""
_PROBES = (0.45, 0.17, 0.79)
"""Shares of the way between two minima; irregular, so as to miss evenly spaced ones between."""
_MOST_SPLITS = 6


@dataclass(frozen=True, eq=False)
class Minimum:
    """The lowest ``result`` of the ``count`` starts that ended in one minimum or flat valley."""

    result: Result
    count: int


def distinct(
    problem: Problem, results: list[Result], method: str, options: Options
) -> list[Minimum]:
    converged = sorted((result for result in results if result.success), key=lambda r: r.fun)
    if not converged:
        return []
    box, landscape = problem.box, _Landscape(problem, converged[0], method, options)
    places = np.array([box.to_unit(result.x) for result in converged])
    # Each result is labelled with the position of the lowest one in its minimum.
    labels = np.arange(len(converged))
    for index, result in enumerate(converged[1:], 1):
        sizes = np.clip(np.abs(result.x) / box.slopes(result.x), 1e-6, 1)
        gaps = np.abs(places[:index] - places[index])
        if (same := np.all(gaps <= _SAME_POINT * sizes, axis=1)).any():
            labels[index] = labels[np.argmax(same)]
            continue
        by_distance = np.argsort(np.linalg.norm(gaps, axis=1), kind="stable")
        for nearest in by_distance[np.unique(labels[by_distance], return_index=True)[1]]:
            if landscape.joins(converged[nearest], result):
                low, high = sorted(labels[[nearest, index]])
                labels[labels == high] = low
    lowest, counts = np.unique(labels, return_counts=True)
    return [Minimum(converged[i], int(count)) for i, count in zip(lowest, counts, strict=True)]


class _Landscape:
    """Tells, on the full model, whether two converged points lie in one flat valley.

    They do if J is the same at both and does not rise between them. A straight path also rises
    where the valley bends. So a fit from halfway looks for the floor, and each half is judged in
    turn: the rise from a bend falls sixteenfold with each split, while that from a ridge stays.
    """

    def __init__(self, problem: Problem, best: Result, method: str, options: Options) -> None:
        self._problem, self._box, self._best = problem, problem.box, best
        self._method, self._options = method, options

    def joins(self, a: Result, b: Result, allowed: float = 0.0, splits: int = 0) -> bool:
        if not self._level(a, b):
            return False
        ends = self._box.to_unit(a.x), self._box.to_unit(b.x)
        top = max(a.fun, b.fun)
        allowed = max(allowed, self._noise(top))
        path = [self._box.from_unit(ends[0] + share * (ends[1] - ends[0])) for share in _PROBES]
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
        furthest = np.linalg.norm(self._box.to_unit(middle.x) - np.array(ends), axis=1).max()
        if not middle.success or furthest > 0.9 * np.linalg.norm(ends[1] - ends[0]):
            return False
        allowed = allowed if splits else max(allowed, rise / 100)
        return all(self.joins(end, middle, allowed, splits + 1) for end in (a, b))

    def _level(self, a: Result, b: Result) -> bool:
        """Whether the gradient that is left at the higher point explains the difference in J."""
        low, high = sorted((a, b), key=lambda result: result.fun)
        held = np.where(high.jac > 0, high.x <= self._box.lower, high.x >= self._box.upper)
        slope = np.where(held, 0, high.jac * self._box.slopes(high.x))
        way = self._box.to_unit(high.x) - self._box.to_unit(low.x)
        explained = 2 * float(np.linalg.norm(slope) * np.linalg.norm(way))
        return high.fun - low.fun <= explained + self._noise(high.fun)

    def _noise(self, value: float) -> float:
        return 1e-8 * abs(value) + 1e-11 * self._signal

    @cached_property
    def _tiers(self) -> Tiers:
        return Tiers(self._problem, self._best.solver, scaled=True)

    @cached_property
    def _signal(self) -> float:
        with one_blas_thread():
            return self._tiers.full_point(self._best.x).signal

    def _value(self, mu: np.ndarray) -> float:
        tiers = self._tiers
        try:
            with one_blas_thread():
                return tiers.full_point(mu).value
        except Exception:  # No valley leads through a point without a solution.
            return math.inf
