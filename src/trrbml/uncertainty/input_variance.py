"""The covariance that one input's noise gives the score, from a few forward solves.

The score changes by A' n, where A has a row for each row of the log. The adjoint would give A, but
not every model has one. So the response to one impulse, moved along in time, gives a guess at A.
Solves along the guess measure A there exactly, and random signs estimate what is left, as in
Hutch++ (Meyer, Musco, Musco and Woodruff, 2021). A poor guess costs solves, and adds no bias.
"""

from collections.abc import Sequence

import numpy as np

from trrbml.problem.problem import Problem
from trrbml.problem.variations import Variations
from trrbml.uncertainty.noise import spacing
from trrbml.uncertainty.responses import changes_to, course_at, score_of
from trrbml.uncertainty.sensor import Sensor

_FEW_ROWS = 16
"""A log with no more rows than this is solved for row by row."""
_MOST_GUESSES = 16
_FEWEST_DRAWS, _MOST_DRAWS = 3, 64
_ACCURACY = 0.06
"""Draws go on until each variance is known to this share, and so each error to half of it."""
_IMPULSE_ROW = 2
"""The impulse is at this row. The first one also sets the initial state, and is measured apart."""
_MOST_LAGS_PER_ROW = 8


def score_covariance(
    problem: Problem,
    varied: Variations,
    index: int,
    level: np.ndarray,
    mu: np.ndarray,
    sensors: Sequence[Sensor],
    root: np.ndarray,
) -> np.ndarray:
    """Return the covariance for noise of this ``level`` at each row of the input ``index``.

    ``root @ root.T`` inverts the Gram matrix, and decides which directions need accuracy.
    """

    def score(direction: np.ndarray) -> np.ndarray:
        other = varied.with_inputs({index: level * direction})
        return score_of(changes_to(other, mu, sensors), sensors)

    count = len(level)
    if count <= _FEW_ROWS:
        rows = np.array([score(direction) for direction in np.eye(count)])
        return rows.T @ rows
    guess = level[:, None] * _guess(problem, varied, index, level.max(), mu, sensors) @ root
    guess[0] = 0
    leading = np.linalg.svd(guess, full_matrices=False)[0][:, :_MOST_GUESSES]
    basis = np.linalg.qr(np.c_[np.eye(count, 1), leading])[0]
    size = np.sqrt(count)  # Steps as large as the noise itself stand clear of rounding.
    measured = np.array([score(size * direction) / size for direction in basis.T])
    inverse, random, drawn = root @ root.T, np.random.default_rng(index), list[np.ndarray]()
    known = np.square(measured @ inverse).sum(axis=0)
    while len(drawn) < _MOST_DRAWS:
        signs = random.choice([-1.0, 1.0], count)
        drawn.append(score(signs - basis @ (signs @ basis)))
        rest = np.square(drawn @ inverse).mean(axis=0)
        error = rest * np.sqrt(2 / len(drawn))
        if len(drawn) >= _FEWEST_DRAWS and np.all(error <= _ACCURACY * (known + rest)):
            break
    return measured.T @ measured + np.transpose(drawn) @ drawn / len(drawn)


def _guess(
    problem: Problem,
    varied: Variations,
    index: int,
    size: float,
    mu: np.ndarray,
    sensors: Sequence[Sensor],
) -> np.ndarray:
    """Correlate each sensor's influence with its response to an impulse, on an even grid."""
    times, scheme = varied.inputs[index].times, problem.experiment.scheme
    impulse = size * (np.arange(len(times)) == _IMPULSE_ROW)
    other = varied.with_inputs({index: impulse})
    response = course_at(other, mu)
    step = max(spacing(times), np.ptp(times) / (_MOST_LAGS_PER_ROW * len(times)))
    count = int(np.ptp(times) / step) + 2
    grid, length = times[0] + step * np.arange(count), 2 ** int(2 * count).bit_length()
    # Lags count from one row before the impulse, where it begins to rise.
    sampling = scheme.sampling(
        np.clip(times[_IMPULSE_ROW] + (grid - grid[0] - step), 0, scheme.span)
    )
    response = sampling @ (response - course_at(problem, mu))
    spectrum = np.zeros((1, 1), complex)
    for sensor in sensors:
        cells, shares = np.divmod(np.clip((sensor.times - grid[0]) / step, 0, count - 1), 1)
        spread = np.zeros((length, sensor.influence.shape[1]))
        for later, share in enumerate((1 - shares, shares), start=1):
            np.add.at(
                spread,
                cells.astype(int) + later,
                (share * sensor.scales)[:, None] * sensor.influence,
            )
        lags = np.fft.rfft(response[:, sensor.index] - response[0, sensor.index], length)
        spectrum = spectrum + np.fft.rfft(spread, axis=0) * lags.conj()[:, None]
    even = np.fft.irfft(spectrum, length, axis=0)[:count]
    at_rows = np.column_stack([np.interp(times, grid, column) for column in even.T])
    return np.asarray(at_rows * np.gradient(times)[:, None])
