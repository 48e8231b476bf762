"""The fitted histories with their bands, and the warnings that concern a history as a whole."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from trrbml.problem.parameters import Box
from trrbml.uncertainty import wording

_POOR, _MOST = 0.25, 0.5
"""A knot is poorly fixed if its error exceeds the first share of the history's largest value. A
smoothed history, whose last knots always are, draws a warning beyond the second share of them."""
_LEAST_LEVERAGE = 0.01
"""The readings see a direction if they, and not the smoothing, hold this share of what fixes it."""
_CHANCE = 4.0
"""Bounds hold a history back if lifting them would gain so many deviations more than by chance."""


@dataclass(frozen=True, eq=False)
class FittedHistory:
    """An unknown history as a fit has found it. It is linear between its knots.

    Attributes
    ----------
    times : numpy.ndarray
        The times of the knots, in seconds.
    values : numpy.ndarray
        The history at these times.
    stderr : numpy.ndarray
        The standard error of each value, which counts both the noise and what the smoothing may
        have taken away. It is infinite where the data do not fix a value.
    """

    times: np.ndarray
    values: np.ndarray
    stderr: np.ndarray


def fitted_histories(box: Box, mu: np.ndarray, stderr: np.ndarray) -> dict[str, FittedHistory]:
    return {
        history.name: FittedHistory(np.array(history.times), mu[places], stderr[places])
        for history, places in box.histories.items()
    }


def seen_directions(root: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Narrow the ``root`` of a smoothed fit to the directions that the readings' ``gram`` fixes.

    The result is a root of that Gram matrix's inverse within them.
    """
    leverages, axes = eigh(root.T @ gram @ root)
    seen = leverages > _LEAST_LEVERAGE
    return np.asarray(root @ (axes[:, seen] / np.sqrt(leverages[seen])))


def poorly_fixed(
    box: Box, mu: np.ndarray, stderr: np.ndarray, negligible: np.ndarray
) -> Iterator[str]:
    """Word which histories the data leave open."""
    poor = stderr > np.maximum(_POOR * box.magnitudes(mu), negligible)
    for history, places in box.histories.items():
        count, lacking = np.count_nonzero(poor[places]), np.isinf(stderr[places])
        if lacking.any() or count > history.smoothed * _MOST * len(places):
            yield wording.poor_history(history, poor[places], lacking)


def is_beyond_chance(gain: float, variance: float, count: int) -> bool:
    """Tell whether freeing ``count`` knots gains more than it would from noise of this variance."""
    return gain > variance * (count + _CHANCE * math.sqrt(2 * count))


def worst_knots(box: Box, scores: np.ndarray) -> np.ndarray:
    """Mark the parameters that stand for all: each history's highest score, and all but knots."""
    marked = ~box.is_knot
    for places in box.histories.values():
        marked[places[np.argmax(scores[places])]] = True
    return marked
