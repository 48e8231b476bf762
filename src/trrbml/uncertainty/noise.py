"""Estimates the variance and the autocorrelation of noise from the residuals of a fit.

A fit absorbs the slow part of the noise, so its residuals look smaller and less correlated than
the noise is. The restricted likelihood allows for that. Where several sensors share a parameter,
each direction that the fit could move counts in proportion to its leverage on this sensor.

The simplest adequate model wins: white noise, then an exponential autocorrelation, then their sum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trrbml._kernels import restrictions
from trrbml.uncertainty.covariance import NoiseCovariance, grams_and_determinants

_LEAST_LEVERAGE = 0.02
"""A direction with less leverage on a sensor takes nothing worth counting from its residuals."""
_ROUNDING = 1e-10
"""This share of a Gram matrix's entries is rounding error."""
_TINY = 1e-300
"""This keeps divisions and logarithms finite where all residuals are zero."""
_FEWEST = 8
"""Fewer readings than this say nothing about an autocorrelation."""
_WHITE_LAG_ONE, _WHITE_BLOCKS = 1.0, 2.5
"""Residuals are white below these serial scores, of neighbours and of sums over blocks."""
_MIXED_SCORE = 2.0
"""A white share is tried if the exponential model leaves a serial score above this."""
_SMOOTH_SCORE, _SMOOTH_READINGS = 3.0, 3.0
"""Noise is smooth if its model leaves such a score, and is correlated over so many readings."""
_SYSTEMATIC_SCORE, _SYSTEMATIC_CORRELATION = 3.5, 0.5
"""Residuals are no noise if, once whitened, they keep such a score and lag-one correlation."""
_CORRELATION_GAIN, _MIXTURE_GAIN, _SYSTEMATIC_GAIN = 2.0, 6.0, 20.0
"""The deviance must fall by this much for an autocorrelation, a white share, or a misfit."""
_NOISE_READINGS, _NOISE_SHARE = 25, 0.02
"""A correlation beyond this many readings, and this share of the record, is no longer noise."""
_MOSTLY_WHITE = 0.8
"""With this white share, a slow correlation is too weak to count as a misfit."""
_LARGEST_LAG_ONE = 0.9
"""The rough long-run variance counts a lag-one correlation up to this."""
_GRID_SPACING = 1.5
"""The search starts from correlation times that are this far apart in their logarithm."""
_WHITE_STARTS, _WHITE_LIMITS = (-3.0, 0.0, 3.0), (-9.0, 7.0)
"""It starts from these logits of the white share, and stays between those."""
_SEARCH_STEPS, _LEAST_GAIN = (0.8, 0.4, 0.2, 0.1, 0.05), 1e-3
"""It takes steps of each length for as long as the deviance falls by this much."""
_MOVES = (1, 0), (0, 1), (1, -1), (-1, 0), (0, -1), (-1, 1)

_Point = tuple[float, ...]
"""The logarithm of the time, and perhaps the logit of the white share. White noise has neither."""


@dataclass(frozen=True, eq=False)
class Residuals:
    """A series of residuals in the last column, after the directions that the fit has taken out."""

    columns: np.ndarray
    leverage: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray, changes: np.ndarray, influence: np.ndarray) -> "Residuals":
        """``changes @ influence.T`` is this series' block of the fit's hat matrix."""
        squares, axes = np.linalg.eigh(changes.T @ changes)
        leverage = np.minimum(np.sum(axes * (influence.T @ changes @ axes), axis=0), 1)
        used = (leverage > _LEAST_LEVERAGE) & (squares > _ROUNDING * squares.max(initial=0))
        kept = np.flatnonzero(used)[np.argsort(-leverage[used])]
        directions = changes @ (axes[:, kept] / np.sqrt(squares[kept]))
        return cls(np.asfortranarray(np.column_stack([directions, residual])), leverage[kept])

    @cached_property
    def degrees_of_freedom(self) -> float:
        return len(self.columns) - float(self.leverage.sum())

    def variance(self, covariance: NoiseCovariance) -> float:
        return self.fits(covariance.times, [(covariance.time, covariance.white)])[0][0]

    def fits(
        self, times: np.ndarray, models: Sequence[tuple[float, float]]
    ) -> list[tuple[float, float]]:
        """Return the variance and the deviance for each pair of a time and a white share."""
        grams, determinants = grams_and_determinants(times, models, self.columns)
        freedom, found = self.degrees_of_freedom, []
        left = restrictions(grams, self.leverage, _ROUNDING, _TINY)
        for (squares, taken_out), determinant in zip(left, determinants.tolist(), strict=True):
            variance = max(squares / freedom, _TINY)
            found.append((variance, freedom * math.log(variance) + determinant + taken_out))
        return found


@dataclass(frozen=True, eq=False)
class Noise:
    """The estimated noise of a series."""

    covariance: NoiseCovariance
    variance: float
    """The variance of the first of the samples."""
    systematic: bool = False
    """Whether the residuals are too slow or too smooth to be noise."""
    stride: int = 1
    """The covariance holds for readings that are at least this many apart."""

    @classmethod
    def white(cls, times: np.ndarray, variance: float) -> "Noise":
        return cls(NoiseCovariance(times), variance)


def estimate(times: np.ndarray, samples: Sequence[Residuals], series_count: int = 1) -> Noise:
    """Fit one autocorrelation to all samples.

    The test for a systematic course allows for being made on ``series_count`` series in all.
    """
    covariance = NoiseCovariance(times)
    first, *others = _serial_scores(samples, covariance)
    enough = (
        min(sample.degrees_of_freedom for sample in samples) >= _FEWEST and times[-1] > times[0]
    )
    if not enough or (first < _WHITE_LAG_ONE and max(others, default=0) < _WHITE_BLOCKS):
        return Noise(covariance, samples[0].variance(covariance))
    covariance, systematic = _most_likely(
        times, samples, _SYSTEMATIC_GAIN + 2 * math.log(series_count)
    )
    smoothness = _serial_scores(samples, covariance)[0]
    systematic |= smoothness > max(
        _SYSTEMATIC_SCORE, _SYSTEMATIC_CORRELATION * math.sqrt(len(times))
    )
    if (
        smoothness > _SMOOTH_SCORE
        and covariance.time > _SMOOTH_READINGS * spacing(times)
        and len(times) >= 4 * _FEWEST
    ):
        # Smooth noise forgets sooner than neighbouring readings suggest: look further apart.
        thinned = [
            replace(sample, columns=np.asfortranarray(sample.columns[::2])) for sample in samples
        ]
        coarse = estimate(times[::2], thinned) if thinned[0].degrees_of_freedom >= _FEWEST else None
        if coarse is not None and coarse.covariance.time:
            return Noise(
                coarse.covariance.at(times), coarse.variance, systematic, 2 * coarse.stride
            )
    return Noise(covariance, samples[0].variance(covariance), systematic)


def long_run_variance(values: np.ndarray) -> float:
    """Estimate roughly, from the lag-one correlation, the variance that a long mean sees."""
    squares = float(values @ values)
    lag_one = min(max(float(values[1:] @ values[:-1]) / (squares or 1), 0), _LARGEST_LAG_ONE)
    return squares / len(values) * (1 + lag_one) / (1 - lag_one)


def spacing(times: np.ndarray) -> float:
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0]))


def _most_likely(
    times: np.ndarray, samples: Sequence[Residuals], gain: float
) -> tuple[NoiseCovariance, bool]:
    """Return the best model, and whether it beats all that could pass for noise by ``gain``."""
    step, span = spacing(times), times[-1] - times[0]
    low, high = math.log(step / 4), math.log(span / 2)
    deviance = _Deviance(times, samples)
    grid = np.linspace(low, high, 2 + int((high - low) / _GRID_SPACING)).tolist()
    best = pure = deviance.minimum([(time,) for time in grid], [(low, high)])
    if max(np.abs(_serial_scores(samples, NoiseCovariance(times, *_model(pure))))) > _MIXED_SCORE:
        starts = [(time, logit) for time in grid[1:] for logit in _WHITE_STARTS]
        mixed = deviance.minimum(starts, [(low, high), _WHITE_LIMITS])
        best = mixed if deviance(mixed) < deviance(pure) - _MIXTURE_GAIN else pure
    if deviance(best) > deviance(()) - _CORRELATION_GAIN:
        return NoiseCovariance(times), False
    covariance = NoiseCovariance(times, *_model(best))
    longest = math.log(max(_NOISE_READINGS * step, _NOISE_SHARE * span))
    slow = best[0] > longest and covariance.white < _MOSTLY_WHITE
    if not slow or deviance(best) > deviance((min(pure[0], longest),)) - gain:
        return covariance, False
    brief = longest - math.log(2)  # A brief correlation under white noise is noise too.
    starts = [(brief, logit) for logit in _WHITE_STARTS[:2]]
    alternative = deviance.minimum(starts, [(brief, brief), _WHITE_LIMITS])
    return covariance, deviance(best) < deviance(alternative) - gain / 3


def _model(point: _Point) -> tuple[float, float]:
    """Return the correlation time and the white share."""
    white = 1 / (1 + math.exp(-point[1])) if len(point) > 1 else 0.0
    return math.exp(point[0]) if point else 0.0, white


class _Deviance:
    """The samples' mean deviance as a function of the noise model, which keeps its values."""

    def __init__(self, times: np.ndarray, samples: Sequence[Residuals]) -> None:
        self._times, self._samples = times, samples
        self._known: dict[_Point, float] = {}

    def __call__(self, point: _Point) -> float:
        return self._known[self._lowest([point])]

    def minimum(self, starts: Sequence[_Point], limits: list[tuple[float, float]]) -> _Point:
        """Minimise from the best start, by steps along the axes and the diagonal."""
        best = self._lowest(starts)
        for length in _SEARCH_STEPS:
            while True:
                trial = self._lowest(_neighbours(best, length, limits))
                if not self._known[trial] < self._known[best] - _LEAST_GAIN:
                    break
                best = trial
        return best

    def _lowest(self, points: Sequence[_Point]) -> _Point:
        if new := [point for point in points if point not in self._known]:
            models = list(map(_model, new))
            fits = [sample.fits(self._times, models) for sample in self._samples]
            for point, *own in zip(new, *fits, strict=True):
                self._known[point] = sum(deviance for _, deviance in own) / len(own)
        return min(points, key=self._known.__getitem__)


def _neighbours(point: _Point, length: float, limits: list[tuple[float, float]]) -> list[_Point]:
    """Return the points a step away. They are rounded, so that a step back finds a known one."""
    moved = [
        [round(min(max(at + way * length, low), high), 9) for way in (0, 1, -1)]
        for at, (low, high) in zip(point, limits, strict=True)
    ]
    if len(moved) == 1:
        return [(moved[0][1],), (moved[0][-1],)]
    return [(moved[0][i], moved[1][j]) for i, j in _MOVES]


def _serial_scores(samples: Sequence[Residuals], covariance: NoiseCovariance) -> list[float]:
    """Return the lag-one correlation of the whitened residuals, then that of ever longer sums.

    Each is in units of its standard error.
    """
    values = covariance.whiten(np.column_stack([sample.columns[:, -1] for sample in samples]))
    scores: list[float] = []
    while not scores or len(values) >= _FEWEST:
        lagged, squares = (values[1:] * values[:-1]).sum(axis=0), (values**2).sum(axis=0)
        scores.append(float(np.mean(lagged / (squares + _TINY))) * math.sqrt(len(values)))
        values = values[: len(values) // 4 * 4].reshape(-1, 4, len(samples)).sum(axis=1)
    return scores
