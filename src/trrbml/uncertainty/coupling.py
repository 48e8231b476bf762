"""The score's covariance for several sensors whose noise is correlated from one to another.

Each sensor's noise is first whitened in time. Sensors that are read at different times meet in
bins of a few readings; what varies faster than a bin counts as independent between them.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from trrbml.uncertainty.evidence import MOST_PATTERNS, sketch
from trrbml.uncertainty.noise import Noise, spacing

_FEWEST = 16
"""Fewer readings, or fewer bins in common, say nothing about a correlation."""
_READINGS_PER_BIN = 4
"""A bin spans about this many readings of the slowest sensor."""
_SQUARED_SCORE = 8.0
"""A correlation is beyond chance at this squared score, with more for the number of pairs."""
_EDGE = 1e-6
"""A reading this close before the edge of a bin, in bins, is there by rounding."""


@dataclass(frozen=True, eq=False)
class Whitened:
    """One sensor's residuals, freed of their autocorrelation."""

    times: np.ndarray
    residual: np.ndarray
    influence: np.ndarray
    """What independent noise of unit variance adds to the score, with a row for each time."""

    @classmethod
    def of(cls, residual: np.ndarray, influence: np.ndarray, noise: Noise) -> "Whitened":
        """Whiten residuals, and what each reading adds to the score, for a model of the noise."""
        covariance, level = noise.covariance, math.sqrt(noise.variance)
        innovations = covariance.whiten(residual[:, None])[:, 0]
        return cls(
            covariance.times, innovations, level * covariance.apply_root_transpose(influence)
        )


def score_covariance(sensors: list[Whitened]) -> tuple[np.ndarray, bool]:
    """Return the covariance, and whether any correlation is beyond chance."""
    result = np.sum([s.influence.T @ s.influence for s in sensors], axis=0)
    coupled = [
        s for s in sensors if len(s.times) >= _FEWEST and np.ptp(s.times) and s.residual.any()
    ]
    if len(coupled) < 2:
        return result, False
    bins = _bins([s.times for s in coupled])
    shape = 1 + max(index[-1] for index in bins), len(coupled)
    residuals, influence = np.zeros(shape), np.zeros((*shape, len(result)))
    for column, (sensor, index) in enumerate(zip(coupled, bins, strict=True)):
        entries = np.bincount(index)[index] ** -0.5, index, np.arange(len(index) + 1)
        binning = sp.csc_array(entries, shape=(shape[0], len(index)))
        residuals[:, column] = binning @ sensor.residual
        influence[:, column] = binning @ sensor.influence
    apart = influence.reshape(-1, len(result))
    together = (_patterns(residuals) @ influence).reshape(-1, len(result))
    return result - apart.T @ apart + together.T @ together, _is_beyond_chance(residuals)


def _is_beyond_chance(residuals: np.ndarray) -> bool:
    """Test the correlation of each pair of columns, or of some, by its likelihood ratio."""
    columns = residuals[:, :: 1 + residuals.shape[1] // MOST_PATTERNS]
    correlation, counts = _correlation(columns)
    scores = -counts * np.log1p(-np.minimum(correlation**2, 0.999))
    return bool(np.triu(scores > _SQUARED_SCORE + 4 * math.log(len(scores)), 1).any())


def _correlation(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlations over the bins that each pair has in common, and their numbers."""
    known = (residuals != 0).astype(float)
    norms, counts = np.sqrt((residuals**2).T @ known), known.T @ known
    correlation, enough = np.eye(len(norms)), (counts >= _FEWEST) & (norms * norms.T > 0)
    np.divide(residuals.T @ residuals, norms * norms.T, out=correlation, where=enough)
    return correlation, counts


def _bins(times: list[np.ndarray]) -> list[np.ndarray]:
    if all(np.array_equal(times[0], other) for other in times):
        return [np.arange(len(times[0]))] * len(times)
    start = min(each[0] for each in times)
    span = max(each[-1] for each in times) - start
    width = min(_READINGS_PER_BIN * max(map(spacing, times)), span / (2 * _FEWEST))
    width = max(width, span * len(times) / (2 * sum(map(len, times))))  # Keeps memory linear.
    return [((each - start) / width + _EDGE).astype(int) for each in times]


def _patterns(residuals: np.ndarray) -> np.ndarray:
    """Return F such that F' F is the correlation between the columns, in which zero marks a gap."""
    if residuals.shape[1] > MOST_PATTERNS:
        patterns = sketch(residuals)
    else:
        values, vectors = np.linalg.eigh(_correlation(residuals)[0])
        patterns = (vectors * np.sqrt(np.maximum(values, 0))).T
    return patterns / (np.linalg.norm(patterns, axis=0) + 1e-300)
