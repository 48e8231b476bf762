"""The noise of each row of a logged input: as it was stated, and as the log itself shows it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trrbml.problem.losses import DEVIATIONS_PER_MEDIAN
from trrbml.problem.variations import LoggedInput

_WINDOW = 32
"""The scatter is estimated over windows of about so many rows."""
_FEWEST_ROWS = 12
"""A shorter log does not show its noise."""
_ORDER = 3
"""Differences of this order remove a smooth signal, and leave the noise."""
_SWITCH = 5.0
"""A difference beyond so many standard deviations is a switch, and no noise."""
_LEAP, _LEAP_OVER_MEDIAN = 0.2, 8.0
"""So is a change from row to row beyond both this share of the log's range and this multiple of the
median change. Such switches may be frequent, and the noise may differ between their states."""
_MOST_STATES = 3
"""A window with no more different values than this shows a switch's states, unless they repeat
at random."""
_OVERSTATED = 0.5
"""A log that scatters by less than this share of its sigma does not have that noise."""


def seen_noise(logged: LoggedInput) -> np.ndarray:
    """Estimate the standard deviation of the white noise at each row. Switching does not count."""
    return np.nan_to_num(_levels(logged.values))


def stated_noise(logged: LoggedInput) -> np.ndarray:
    """Return the stated sigma at each row, but zero where the log rests at exactly zero."""
    return (logged.sigma or 0.0) * ~_switched_off(logged.values)


def present_noise(logged: LoggedInput) -> np.ndarray:
    """Return the stated noise, unless the log plainly has less. Only that can bias a fit."""
    stated = stated_noise(logged)
    if len(stated) < _WINDOW:
        return stated
    seen = _levels(logged.values)
    seen = np.where(np.isnan(seen), stated, seen)
    return seen if seen @ seen < _OVERSTATED**2 * (stated @ stated) else stated


def typical(levels: np.ndarray) -> float:
    """Return the root mean square of the levels that are not zero."""
    return math.sqrt(levels @ levels / max(np.count_nonzero(levels), 1))


def _levels(values: np.ndarray) -> np.ndarray:
    """Return the noise at each row, or NaN where the log switches too often to show it."""
    levels = np.full(len(values), np.nan)
    if len(values) < _FEWEST_ROWS:
        return levels
    differences = np.diff(values, _ORDER) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    differences[np.abs(differences) < 8 * np.spacing(np.abs(values).max())] = 0
    spread, changes, off = np.ptp(values), np.abs(np.diff(values)), _switched_off(values)
    leaps = changes > max(_LEAP * spread, _LEAP_OVER_MEDIAN * float(np.median(changes)))
    is_calm = np.pad(~sliding_window_view(leaps | off[1:] | off[:-1], _ORDER).any(1), (0, _ORDER))
    for rows in np.array_split(np.arange(len(values)), max(len(values) // _WINDOW, 1)):
        states = np.unique(values[rows])
        if len(states) <= _MOST_STATES and np.ptp(states) > spread / 2:
            levels[rows] = 0
            continue
        is_high = (values[rows] > (states[0] + states[-1]) / 2) & leaps[rows[:-1]].any()
        for own in (rows[is_high], rows[~is_high]):
            if is_calm[own].any():
                levels[own] = _level(differences[own[is_calm[own]]])
    return np.where(off, 0.0, levels)


def _level(differences: np.ndarray) -> float:
    """Return the size of those differences that are noise, which makes their signs alternate."""
    sizes = np.abs(differences)
    kept = differences[sizes <= _SWITCH * DEVIATIONS_PER_MEDIAN * np.median(sizes)]
    is_smooth = kept[1:] @ kept[:-1] > 0
    return 0.0 if is_smooth else math.sqrt(kept @ kept / len(kept))


def _switched_off(values: np.ndarray) -> np.ndarray:
    zero = np.pad(values == 0, 1)
    return np.asarray(zero[1:-1] & (zero[:-2] | zero[2:]))
