"""The noise of each row of a logged input: as it was stated, and as the log itself shows it."""

import math

import numpy as np

from trrbml.problem.losses import DEVIATIONS_PER_MEDIAN
from trrbml.problem.variations import LoggedInput

_WINDOW = 32
"""The scatter is estimated over windows of about so many rows."""
_ORDER = 3
"""Differences of this order remove a smooth signal, and leave the noise."""
_SWITCH = 5.0
"""A difference beyond so many standard deviations is a switch, and no noise."""
_MOST_STATES = 3
"""A window with no more different values than this shows a switch's states, unless they repeat
at random."""
_OVERSTATED = 0.5
"""A log that scatters by less than this share of its sigma does not have that noise."""


def seen_noise(logged: LoggedInput) -> np.ndarray:
    """Estimate the standard deviation of the white noise at each row. Switching does not count."""
    values, levels = logged.values, np.zeros(len(logged.values))
    if len(values) < _WINDOW:
        return levels
    differences = np.diff(values, _ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    differences[np.abs(differences) < 8 * np.spacing(np.abs(values).max())] = 0
    spread = np.ptp(values)
    for rows in np.array_split(np.arange(len(values)), len(values) // _WINDOW):
        sizes, states = np.abs(differences[rows[rows < len(differences)]]), np.unique(values[rows])
        if len(states) <= _MOST_STATES and np.ptp(states) > spread / 2:
            continue
        kept = sizes[sizes <= _SWITCH * DEVIATIONS_PER_MEDIAN * np.median(sizes)]
        levels[rows] = math.sqrt(kept @ kept / len(kept))
    return levels * ~_switched_off(values)


def stated_noise(logged: LoggedInput) -> np.ndarray:
    """Return the stated sigma at each row, but zero where the log rests at exactly zero."""
    return (logged.sigma or 0.0) * ~_switched_off(logged.values)


def present_noise(logged: LoggedInput) -> np.ndarray:
    """Return the stated noise, unless the log plainly has less. Only that can bias a fit."""
    stated = stated_noise(logged)
    if len(stated) < _WINDOW:
        return stated
    seen = seen_noise(logged)
    return seen if seen @ seen < _OVERSTATED**2 * (stated @ stated) else stated


def typical(levels: np.ndarray) -> float:
    """Return the root mean square of the levels that are not zero."""
    return math.sqrt(levels @ levels / max(np.count_nonzero(levels), 1))


def _switched_off(values: np.ndarray) -> np.ndarray:
    zero = np.pad(values == 0, 1)
    return np.asarray(zero[1:-1] & (zero[:-2] | zero[2:]))
