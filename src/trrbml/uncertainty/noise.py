"""Estimates the level and the memory of noise from the residuals of a fit.

A fit absorbs the slow part of the noise, so its residuals look smaller and less correlated than
the noise is. The restricted likelihood allows for that. Where several sensors share a parameter,
each direction that the fit could move counts in proportion to its leverage on this sensor.

The simplest adequate model wins: white noise, then an exponential memory, then the sum of both.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from trrbml.uncertainty.covariance import Memory

_LEAST_LEVERAGE = 0.02
_FEWEST = 8
"""Fewer readings than this say nothing about a memory."""
_MEMORY_GAIN, _MIXTURE_GAIN, _STRUCTURE_GAIN = 2.0, 6.0, 20.0
"""By how much the deviance must fall, to believe in each."""
_NOISE_READINGS, _NOISE_SHARE = 25, 0.02
"""A memory beyond this many readings, and beyond this share of the record, is no longer noise."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Residuals in the last column; before it, the directions that the fit has taken out."""

    columns: np.ndarray
    leverage: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray, changes: np.ndarray, influence: np.ndarray) -> "Sample":
        """``changes @ influence.T`` is this series' block of the fit's hat matrix."""
        squares, axes = np.linalg.eigh(changes.T @ changes)
        leverage = np.minimum(np.sum(axes * (influence.T @ changes @ axes), axis=0), 1)
        used = (leverage > _LEAST_LEVERAGE) & (squares > 1e-10 * squares.max(initial=0))
        kept = np.flatnonzero(used)[np.argsort(-leverage[used])]
        directions = changes @ (axes[:, kept] / np.sqrt(squares[kept]))
        return cls(np.asfortranarray(np.column_stack([directions, residual])), leverage[kept])

    @property
    def freedom(self) -> float:
        return len(self.columns) - float(self.leverage.sum())

    def variance_and_deviance(self, memory: Memory) -> tuple[float, float]:
        gram = memory.gram(self.columns)
        factor = np.linalg.cholesky(gram + np.diag(1e-10 * np.diag(gram) + 1e-300))
        variance = (gram[-1, -1] - self.leverage @ factor[-1, :-1] ** 2) / self.freedom
        variance = max(float(variance), 1e-300)
        restriction = 2 * self.leverage @ np.log(np.diag(factor)[:-1])
        return variance, self.freedom * math.log(variance) + memory.log_determinant() + restriction


@dataclass(frozen=True, eq=False)
class Noise:
    memory: Memory
    variance: float
    """Of the first sample."""
    structured: bool = False
    """Whether the residuals are too slow or too smooth to be noise."""
    stride: int = 1
    """The memory describes readings that are at least this many apart."""


def estimate(times: np.ndarray, samples: Sequence[Sample], rivals: int = 1) -> Noise:
    """One memory for all samples. ``rivals`` series are searched for structure, this included."""
    memory = Memory(times)
    first, *others = _serial_scores(samples, memory)
    enough = min(sample.freedom for sample in samples) >= _FEWEST and times[-1] > times[0]
    if not enough or (first < 1 and max(others, default=0) < 2.5):
        return Noise(memory, samples[0].variance_and_deviance(memory)[0])
    memory, structured = _likeliest(times, samples, _STRUCTURE_GAIN + 2 * math.log(rivals))
    smoothness = _serial_scores(samples, memory)[0]
    structured |= smoothness > max(3.5, 0.5 * math.sqrt(len(times)))
    if smoothness > 3 and memory.time > 3 * spacing(times) and len(times) >= 4 * _FEWEST:
        # Smooth noise forgets sooner than neighbouring readings suggest: look further apart.
        thinned = [replace(sample, columns=sample.columns[::2]) for sample in samples]
        coarse = estimate(times[::2], thinned) if thinned[0].freedom >= _FEWEST else None
        if coarse is not None and coarse.memory.time:
            return Noise(coarse.memory.at(times), coarse.variance, structured, 2 * coarse.stride)
    return Noise(memory, samples[0].variance_and_deviance(memory)[0], structured)


def spacing(times: np.ndarray) -> float:
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0]))


def _likeliest(times: np.ndarray, samples: Sequence[Sample], gain: float) -> tuple[Memory, bool]:
    """The memory, and whether it beats all that could pass for noise by ``gain``."""
    step, span = spacing(times), times[-1] - times[0]
    low, high = math.log(step / 4), math.log(span / 2)

    def memory_at(point: tuple[float, ...]) -> Memory:
        """A point is the logarithm of the time, and perhaps the logit of the white share."""
        white = 1 / (1 + math.exp(-point[1])) if len(point) > 1 else 0.0
        return Memory(times, math.exp(point[0]), white)

    @cache
    def deviance(point: tuple[float, ...]) -> float:
        memory = memory_at(point) if point else Memory(times)
        return sum(sample.variance_and_deviance(memory)[1] for sample in samples) / len(samples)

    grid = np.linspace(low, high, 2 + int((high - low) / 1.5)).tolist()
    best = pure = _descend(deviance, [(time,) for time in grid], [(low, high)])
    if max(np.abs(_serial_scores(samples, memory_at(pure)))) > 2:
        starts = [(time, logit) for time in grid[1:] for logit in (-3.0, 0.0, 3.0)]
        mixed = _descend(deviance, starts, [(low, high), (-9.0, 7.0)])
        best = mixed if deviance(mixed) < deviance(pure) - _MIXTURE_GAIN else pure
    if deviance(best) > deviance(()) - _MEMORY_GAIN:
        return Memory(times), False
    memory, longest = memory_at(best), math.log(max(_NOISE_READINGS * step, _NOISE_SHARE * span))
    slow = best[0] > longest and memory.white < 0.8
    if not slow or deviance(best) > deviance((min(pure[0], longest),)) - gain:
        return memory, False
    brief = longest - math.log(2)  # A brief memory under white noise is noise too.
    rival = _descend(deviance, [(brief, -3.0), (brief, 0.0)], [(brief, brief), (-9.0, 7.0)])
    return memory, deviance(best) < deviance(rival) - gain / 3


def _descend(
    function: Callable[[tuple[float, ...]], float],
    starts: Sequence[tuple[float, ...]],
    limits: list[tuple[float, float]],
) -> tuple[float, ...]:
    """A compass search from the best start, which also follows the diagonal."""
    best, (lower, upper) = min(starts, key=function), np.transpose(limits)
    moves = np.array([[1.0]] if len(best) == 1 else [[1.0, 0], [0, 1.0], [1.0, -1.0]])
    for length in (0.8, 0.4, 0.2, 0.1, 0.05):
        while True:
            near = np.clip(best + length * np.vstack([moves, -moves]), lower, upper)
            trial = min(map(tuple, near.round(9).tolist()), key=function)
            if not function(trial) < function(best) - 1e-3:
                break
            best = trial
    return best


def _serial_scores(samples: Sequence[Sample], memory: Memory) -> list[float]:
    """The whitened residuals' lag-one correlation in standard errors, then that of block sums."""
    values = memory.whiten(np.column_stack([sample.columns[:, -1] for sample in samples]))
    scores: list[float] = []
    while not scores or len(values) >= _FEWEST:
        lagged, squares = (values[1:] * values[:-1]).sum(axis=0), (values**2).sum(axis=0)
        scores.append(float(np.mean(lagged / (squares + 1e-300))) * math.sqrt(len(values)))
        values = values[: len(values) // 4 * 4].reshape(-1, 4, len(samples)).sum(axis=1)
    return scores
