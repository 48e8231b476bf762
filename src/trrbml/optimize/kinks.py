"""Goes on where J has kinks, and certifies a minimum that lies on one.

A latent heat or a table puts a small kink into J for each node and step at which it switches. On a
kink no gradient vanishes, but a mean of those on its sides does. So this gathers gradients within a
sliver of a standard error, and takes their shortest convex combination (Goldstein, 1977). That is
either negligible, or it is a direction in which J falls along the kink.
"""

import math
from collections.abc import Callable

import numpy as np

from trrbml.optimize.quadratic import damped
from trrbml.optimize.stopping import SLIVER
from trrbml.optimize.tiers import Point

_SUFFICIENT = 0.1
"""A step must gain this share of what the combined gradient promises."""
_GRADIENTS, _GRADIENTS_PER_PARAMETER = 10, 3
"""The search gives up after so many gradients."""
_HALVINGS = 6
"""A kink along a step is sought by so many bisections."""

Evaluate = Callable[[np.ndarray], Point | None]


def negligible_gain(point: Point) -> float:
    """Return what J gains over the last sliver of a standard error."""
    return SLIVER**2 * point.solution.noise_variance


def along_kinks(point: Point, evaluate: Evaluate) -> Point | None:
    """Return a lower point, or the point itself if it is stationary, or else None."""
    (lower, upper), enough = point.room(), negligible_gain(point)
    values, vectors = np.linalg.eigh(damped(point.gauss_newton))
    if not (enough > 0 and values[0] > 0):
        return None
    root = vectors / np.sqrt(
        values
    )  # In these directions, the Gauss-Newton matrix is the identity.
    units, at_lower, at_upper = np.eye(len(point.x)), point.x <= lower, point.x >= upper
    normals, gradients = (
        np.vstack([-units[at_lower], units[at_upper]]) @ root,
        [point.gradient @ root],
    )

    def at(step: np.ndarray) -> Point | None:
        return evaluate(point.tiers.coordinates.to_mu(np.clip(point.x + step, lower, upper)))

    for _ in range(
        _GRADIENTS + _GRADIENTS_PER_PARAMETER * np.count_nonzero(~point.tiers.box.is_knot)
    ):
        shortest = _shortest(np.array(gradients), normals)
        if (gain := float(shortest @ shortest) / 2) <= enough:
            return point
        share = math.sqrt(enough / gain)
        step, promised = -share * root @ shortest, _SUFFICIENT * 2 * share * gain
        if (trial := at(step)) is None:
            return None
        if point.value - trial.value >= promised:
            while (further := at(step := 3 * step)) is not None and further.value < trial.value:
                trial = further
            return trial
        gradients.append(_beyond_the_kink(point, trial, step, promised, at).gradient @ root)
    return None


def _beyond_the_kink(
    point: Point, trial: Point, step: np.ndarray, promised: float, at: Evaluate
) -> Point:
    """Find a point on a failed step at which the slope, too, falls short of the promise."""
    low, high, low_value = 0.0, 1.0, point.value
    for _ in range(_HALVINGS):
        if trial.gradient @ step > -2 * promised or (middle := at((low + high) / 2 * step)) is None:
            break
        trial = middle
        if low_value - middle.value >= promised * (high - low) / 2:
            low, low_value = (low + high) / 2, middle.value
        else:
            high = (low + high) / 2
    return trial


def _shortest(gradients: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the shortest convex combination of some rows, plus any positive one of others."""
    from scipy.optimize import nnls

    scale = float(np.linalg.norm(gradients[0])) or 1.0
    rows = np.vstack([gradients / scale, normals / np.linalg.norm(normals, axis=1, keepdims=True)])
    counts = 1.0 * (np.arange(len(rows)) < len(gradients))
    # Whatever the counted weights add up to, their proportions are the best ones.
    weights, _ = nnls(
        np.vstack([rows.T, counts]), np.append(np.zeros(rows.shape[1]), 1), maxiter=100 * len(rows)
    )
    return np.asarray(scale * weights @ rows / (weights @ counts))
