"""Autocorrelated noise: the correlation (1 - white) exp(-|t - t'| / time) between two readings.

A bidiagonal D whitens the exponential part at any spacing of the readings, so the correlation
matrix is L L' with L = D^-1 K and K K' = (1 - white) I + white D D'. All products take linear time.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs, dtbtrs

from trrbml import _kernels

_CLOSEST = 1e-9
"""Readings at one and the same time count as this share of the correlation time apart."""


class NoiseCovariance:
    """The covariance of one sensor's noise at unit variance, for readings at ``times``.

    ``time`` is the correlation time, which is zero for white noise, and ``white`` is the share of
    the variance that is white. The methods act on the columns of an array.
    """

    def __init__(self, times: np.ndarray, time: float = 0.0, white: float = 0.0) -> None:
        self.times, self.time, self.white = times, time, white

    @cached_property
    def _decay(self) -> np.ndarray | None:
        """D in LAPACK's form for a lower bidiagonal matrix: the diagonal, then what lies below."""
        if self.time == 0:
            return None
        lost = -np.expm1(np.minimum(np.diff(self.times) / -self.time, -_CLOSEST))
        diagonal, below = decay = np.zeros((2, len(self.times)))
        diagonal[0], diagonal[1:] = 1, 1 / np.sqrt(lost * (2 - lost))
        below[:-1] = (lost - 1) * diagonal[1:]
        return decay

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self._decay is None or not self.white or len(self.times) < 2:
            return None
        middle, beside = self.white * self._decay[0] * self._decay
        middle[1:] += self.white * self._decay[1, :-1] ** 2
        return dpttrf(middle + (1 - self.white), beside[:-1])[:2]

    @cached_property
    def _mixing(self) -> np.ndarray | None:
        if self._factors is None:
            return None
        pivots, multipliers = self._factors
        return np.sqrt(pivots) * np.array([np.ones(len(pivots)), np.append(multipliers, 0)])

    def at(self, times: np.ndarray) -> "NoiseCovariance":
        return NoiseCovariance(times, self.time, self.white)

    def log_determinant(self) -> float:
        if self._decay is None:
            return 0.0
        pivots = 1.0 if self._factors is None else self._factors[0]
        return float(np.log(pivots / self._decay[0] ** 2).sum())

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Return the products of the whitened columns, at less cost than whitening them."""
        steps = _multiply(self._decay, columns)
        solved = steps if self._factors is None else dpttrs(*self._factors, steps)[0]
        return steps.T @ solved

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Multiply by L^-1, which turns such noise into independent values."""
        return _solve(self._mixing, _multiply(self._decay, columns))

    def apply_root_transpose(self, columns: np.ndarray) -> np.ndarray:
        """Multiply by L', which turns weights on readings into weights on independent values."""
        return _multiply(self._mixing, _solve(self._decay, columns, True), True)

    def multiply(self, columns: np.ndarray) -> np.ndarray:
        """Multiply by the covariance matrix L L'."""
        return _solve(self._decay, _multiply(self._mixing, self.apply_root_transpose(columns)))

    def degrees_of_freedom(self) -> float:
        """Return how many independent readings would fix the variance as well as these do."""
        count = len(self.times)
        squared = NoiseCovariance(self.times, self.time / 2).apply_root_transpose(
            np.ones((count, 1))
        )
        return count**2 / (count + (1 - self.white) ** 2 * (float(np.sum(squared**2)) - count))


def grams_and_determinants(
    times: np.ndarray, models: Sequence[tuple[float, float]], columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``gram`` and ``log_determinant`` for each pair of a time and a white share.

    If the columns are few, one compiled pass serves several pairs.
    """
    if columns.shape[1] <= _kernels.NOISE_COLUMNS:
        times, columns = np.ascontiguousarray(times, float), np.asfortranarray(columns)
        return _kernels.whitened_grams(times, models, _CLOSEST, columns, _kernels.VARIANT)
    grams, logarithms = np.empty((len(models), *[columns.shape[1]] * 2)), np.empty(len(models))
    for index, model in enumerate(models):
        covariance = NoiseCovariance(times, *model)
        grams[index], logarithms[index] = covariance.gram(columns), covariance.log_determinant()
    return grams, logarithms


def _multiply(band: np.ndarray | None, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
    if band is None:
        return columns
    product, below = band[0, :, None] * columns, band[1, :-1, None]
    if transpose:
        product[:-1] += below * columns[1:]
    else:
        product[1:] += below * columns[:-1]
    return product


def _solve(band: np.ndarray | None, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
    if band is None:
        return columns
    return dtbtrs(band, columns, uplo="L", trans="T" if transpose else "N")[0]
