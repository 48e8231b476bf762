"""Kernel ridge regression with the Gaussian kernel, tuned by leaving out each point in turn."""

from collections.abc import Callable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from trrbml._kernels import gaussians

_RIDGES = np.array([1e-15, 1e-13, 1e-11, 1e-8, 1e-5])
"""These shares of the kernel matrix's largest eigenvalue are tried as the ridge."""
_FIRST_WIDTH, _NARROWEST, _WIDEST, _GROWTH = 3.3, 0.1, 200.0, 1.6
"""The kernel's widths are in units of the points' distance from their mean. They begin at the
first, stay between the next two, and change by the last factor."""
_MOST_AXES = 12
"""Up to so many axes get widths of their own, if there is an earlier regression to improve on."""
_JUDGED = 8
"""The settings are judged on so many leading directions of the values."""
_BLOCK_ENTRIES = 100_000
"""The kernel is evaluated in blocks of this many entries, which stay in the cache."""


class _Trial(NamedTuple):
    error: float
    metric: np.ndarray
    widths: np.ndarray
    vectors: np.ndarray
    inverse: np.ndarray
    """The eigenvalues of the inverse of the kernel matrix with its ridge."""


class Regression:
    """A smooth function through ``values`` at ``points``, which fades to zero far from them."""

    def __init__(
        self,
        points: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        earlier: "Regression | None",
    ) -> None:
        """The ``weights`` say where an error matters. The search begins where ``earlier`` ended."""
        self._mean = points.mean(axis=0)
        offsets = points - self._mean
        left, sizes, _ = np.linalg.svd(weights[:, None] * values, full_matrices=False)
        judged = left[:, :_JUDGED] * sizes[:_JUDGED] / weights[:, None]

        def trial(metric: np.ndarray, widths: np.ndarray) -> _Trial:
            centres = np.ascontiguousarray(offsets @ metric / widths)
            spectrum, vectors = np.linalg.eigh(gaussians(centres, centres))
            seen, squares, found = vectors.T @ judged, vectors**2, []
            for ridge in _RIDGES * spectrum[-1]:
                inverse = 1 / (np.maximum(spectrum, 0) + ridge)
                # Rippa's formula gives the error at each point if that point were left out.
                errors = np.linalg.norm(vectors @ (inverse[:, None] * seen), axis=1)
                error = float(np.mean(weights * errors / (squares @ inverse)))
                found.append(_Trial(error, metric, widths, vectors, inverse))
            return min(found, key=lambda each: each.error)

        size, searches = points.shape[1], []
        axes = [np.ones(size), *(np.eye(size) if earlier and 1 < size <= _MOST_AXES else [])]
        for metric, widths in zip_longest(
            _metrics(offsets, weights), earlier.widths if earlier else []
        ):
            best = trial(metric, np.full(size, _FIRST_WIDTH) if widths is None else widths)
            for axis in axes:
                best = _descend(trial, best, axis)
            searches.append(best)
        self.widths: list[np.ndarray] = [each.widths for each in searches]
        best = min(searches, key=lambda each: each.error)
        self._metric = best.metric / best.widths
        self._centres = np.ascontiguousarray(offsets @ self._metric)
        self._coefficients = best.vectors @ (best.inverse[:, None] * (best.vectors.T @ values))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        scaled = np.ascontiguousarray((points - self._mean) @ self._metric)
        blocks = np.array_split(scaled, 1 + len(points) * len(self._centres) // _BLOCK_ENTRIES)
        return np.vstack([gaussians(each, self._centres) @ self._coefficients for each in blocks])


def _metrics(offsets: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return maps to a mean square distance of one: by each coordinate, and by whitening."""
    count, size = offsets.shape
    weighted = offsets * np.sqrt(weights / weights.sum())[:, None]
    scales = np.linalg.norm(weighted, axis=0)
    scales = np.where(scales > 0, scales, 1.0) * np.sqrt(size)
    metrics = [np.diag(1 / scales)]
    if 1 < size < count / 2:
        _, sizes, axes = np.linalg.svd(weighted / scales, full_matrices=False)
        sizes = np.maximum(sizes, 1e-12 * sizes[0]) * np.sqrt(size)
        metrics.append(axes.T / sizes / scales[:, None])
    return metrics


def _descend(
    trial: Callable[[np.ndarray, np.ndarray], _Trial], start: _Trial, axes: np.ndarray
) -> _Trial:
    """Widen or narrow the kernel along the marked axes, for as long as the error falls."""
    best = start
    for factor in (_GROWTH**axes, _GROWTH**-axes):
        while (widths := best.widths * factor).min() > _NARROWEST and widths.max() < _WIDEST:
            if not (other := trial(best.metric, widths)).error < best.error:
                break
            best = other
        if best is not start:
            break
    return best
