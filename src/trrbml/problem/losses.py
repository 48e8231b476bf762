"""Losses that equal the square for small residuals and grow linearly for large ones."""

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.problem import checks

LOSSES = ("squares", "huber", "soft-l1")

_EFFICIENT = 1.345
"""At this many standard deviations, Huber's loss keeps 95% efficiency on Gaussian noise."""
DEVIATIONS_PER_MEDIAN = 1.4826
"""The standard deviation of Gaussian noise is this multiple of its median absolute value."""
_TRUST_IN_CURVATURE = (0.2, 0.5), (0.0, 0.99)
"""As the mean curvature rises between the first two values, its share in a step does so too."""
_SMALLEST_SCALE = 1e-3
"""Even for readings without noise, the scale is at least this share of their spread."""


def check_loss(loss: str, loss_scale: float | None) -> None:
    if loss not in LOSSES:
        raise InputError(f"loss: {loss!r} is unknown; {suggestion(str(loss), LOSSES)}")
    if loss_scale is not None:
        checks.positive("loss_scale", loss_scale)
        if loss == "squares":
            raise InputError("loss_scale: has no effect unless loss is 'huber' or 'soft-l1'")


def robust(loss: str, residual: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the loss, half its slope over the residual, and half its curvature."""
    ratio = np.abs(residual) / scale
    if loss == "huber":
        inside = ratio <= 1
        value = np.where(inside, residual**2, scale**2 * (2 * ratio - 1))
        return value, 1 / np.maximum(ratio, 1), inside.astype(float)
    root = np.sqrt(1 + ratio**2)
    return 2 * residual**2 / (root + 1), 1 / root, 1 / root**3


def step_weights(loss: str, residual: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return each residual's weight in a Gauss-Newton step, for a column of them to each sensor.

    Where most residuals are within the scale, this is the loss's own curvature, which gives fast
    convergence. Further off that vanishes, and the weights of reweighted least squares take over.
    """
    _, shrinkage, curvature = robust(loss, residual, scale)
    trust = np.interp(curvature.mean(axis=0), *_TRUST_IN_CURVATURE)
    return trust * curvature + (1 - trust) * shrinkage


def scatter(values: np.ndarray) -> float:
    """Estimate the standard deviation of the white noise in a series, or zero if it is too short.

    Second differences remove the signal, and their median ignores the spikes.
    """
    if len(values) < 3:
        return 0.0
    return float(DEVIATIONS_PER_MEDIAN * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6))


def default_scale(values: np.ndarray, sigma: float | None = None) -> float:
    """Choose where a loss turns linear, from the noise level or else from the readings alone."""
    if sigma is not None:
        return _EFFICIENT * sigma
    if len(values) < 3:
        return 1.0
    spread = np.median(np.abs(values - np.median(values))) or np.std(values)
    return float(max(_EFFICIENT * scatter(values), _SMALLEST_SCALE * spread)) or 1.0
