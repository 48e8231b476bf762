"""Takes out of the residuals what errors of the constants explain, as that is no noise."""

from collections.abc import Mapping, Sequence

import numpy as np

from trrbml.uncertainty.evidence import Smoothing
from trrbml.uncertainty.sensor import Sensor

_LEAST_FREEDOM = 4
"""With fewer readings beyond the unknowns, the residuals cannot tell a constant from noise."""
_FARTHEST = 4.0
"""A constant's error explains residuals only up to so many of its sigmas."""
_UNPENALISED = 1e-12
"""A direction in which the smoothing has less than this share of the curvature is free of it."""
_MOST_ROUNDS, _SETTLED = 30, 1e-3
"""Under a robust loss the fit is repeated, until it changes by this share of what it leaves."""


def set_constants_aside(
    sensors: Sequence[Sensor],
    effects: Mapping[str, Sequence[np.ndarray]],
    root: np.ndarray,
    smoothing: Smoothing | None,
) -> None:
    """Fit the constants with the directions in ``root``, and subtract their share at each sensor.

    ``effects`` holds, for each constant, how one sigma of it changes each sensor's residuals.
    """
    count, width = len(effects), len(effects) + root.shape[1]
    columns = [
        np.column_stack([*own, sensor.changes @ root])
        for sensor, *own in zip(sensors, *effects.values(), strict=True)
    ]
    penalty = np.pad(_penalty_rows(root, smoothing), ((0, 0), (count, 0)))
    freedom = sum(map(len, columns)) + len(penalty) - width
    if freedom < _LEAST_FREEDOM:
        return
    residuals, scales = [sensor.residual for sensor in sensors], [s.weight**0.5 for s in sensors]
    for _ in range(_MOST_ROUNDS):
        rows = [w * np.c_[c, r] for w, c, r in zip(scales, columns, residuals, strict=True)]
        triangle = np.asarray(np.linalg.qr(np.vstack([*rows, penalty]), mode="r"))
        left = abs(triangle[-1, -1])
        # Each constant's sigma counts as one more reading, against the noise that is left.
        system = np.vstack([triangle, left / np.sqrt(freedom) * np.eye(count, width + 1)])
        sizes = np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=None)[0]
        before = residuals
        residuals = [s.residual_about(c @ sizes) for s, c in zip(sensors, columns, strict=True)]
        changes = [
            w * np.linalg.norm(a - b) for w, a, b in zip(scales, residuals, before, strict=True)
        ]
        if np.linalg.norm(changes) <= _SETTLED * left:
            break
    for sensor, own, residual in zip(sensors, columns, residuals, strict=True):
        sensor.from_constants = own[:, :count] @ np.clip(sizes[:count], -_FARTHEST, _FARTHEST)
        sensor.residual = residual - sensor.from_constants


def _penalty_rows(root: np.ndarray, smoothing: Smoothing | None) -> np.ndarray:
    """Return the smoothing as readings, so that no rough history stands in for a constant."""
    if not smoothing:
        return np.zeros((0, root.shape[1] + 1))
    values, vectors = np.linalg.eigh(root.T @ smoothing.gram @ root)
    held = values > _UNPENALISED
    sizes, vectors = np.sqrt(values[held]), vectors[:, held]
    return np.asarray(np.c_[(vectors * sizes).T, smoothing.score @ root @ vectors / sizes])
