"""Tells a sensor's own noise from that which noisy inputs add to its residuals, by frequency.

In bands of the cosine transform, the residuals have the power N + a P. Here P is that of the
response to the inputs' noise, a is near one, and N is white or has an exponential autocorrelation.
Whittle's likelihood finds N and a.
"""

import numpy as np

_NARROWEST, _GROWTH, _FEWEST_BANDS = 4, 1.3, 24
"""Bands begin with so many coefficients, and grow by this factor up to this part of all."""
_FACTORS, _FACTOR_SIGMA = np.linspace(0, 2, 21), 0.3
"""These values of a are tried. It is expected within this of one."""
_LAG_ONES = np.array([0.0, 0.3, 0.6, 0.8, 0.9, 0.97])
_LEVELS = np.geomspace(1e-5, 3, 120)
"""N is sought at these shares of the residuals' mean square."""
_SIGNIFICANT = 10.0
"""The deviance must fall by this much to give up white noise, a stated sigma, or a above 1/2."""
_CLEAR = 4.0
"""A band holds a signal if it has this multiple of the noise's power."""
_FEWEST = 16
"""With fewer readings, there is no spectrum to speak of."""


class Spectrum:
    """The power of one sensor's residuals, and that of the ``responses`` to its inputs' noise."""

    def __init__(self, residual: np.ndarray, responses: np.ndarray) -> None:
        from scipy.fft import dct  # Most fits have no noisy input, and the import takes a while.

        self._coefficients, starts = dct(residual, norm="ortho"), _band_starts(len(residual))
        self._counts = np.diff(starts, append=len(residual))
        self._frequencies = np.pi * (starts + self._counts / 2) / len(residual)
        powers = self._coefficients**2, np.square(dct(responses, norm="ortho")).mean(axis=0)
        self._own, self._inputs = (np.add.reduceat(p, starts) / self._counts for p in powers)

    @property
    def largest_share(self) -> float:
        """The largest share of a band's power that the inputs' noise could account for."""
        return float(np.max(self._inputs / np.maximum(self._own, 1e-300)))

    def separated(self, sigma: float | None) -> tuple[np.ndarray, bool]:
        """Scale the residuals down to the power N, and tell whether they deny the inputs' noise."""
        from scipy.fft import idct

        counts, mean = self._counts, float(np.average(self._own, weights=self._counts))
        if not mean or not self._inputs.any():
            return idct(self._coefficients, norm="ortho"), False
        lags = _LAG_ONES[:, None] if counts.sum() >= _FEWEST else np.zeros((1, 1))
        shapes = (1 - lags**2) / (1 - 2 * lags * np.cos(self._frequencies) + lags**2)
        levels = np.append(mean * _LEVELS, sigma**2 if sigma else [])
        noises = shapes[:, None] * levels[:, None]
        total = noises + _FACTORS[:, None, None, None] * self._inputs
        deviance = (np.log(total) + self._own / total) @ counts
        deviance[:, 1:] += _SIGNIFICANT
        denied = deviance[_FACTORS >= 0.5].min() > deviance.min() + _SIGNIFICANT
        deviance += ((_FACTORS[:, None, None] - 1) / _FACTOR_SIGMA) ** 2
        deviance[:, :, len(_LEVELS) :] -= _SIGNIFICANT
        best = np.unravel_index(np.argmin(deviance), deviance.shape)
        gains = np.sqrt(noises[best[1:]] / total[best])
        return idct(self._coefficients * np.repeat(gains, counts), norm="ortho"), bool(denied)


def without_noise(columns: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Drop the bands in which a column has hardly more power than these draws of its noise."""
    from scipy.fft import dct, idct

    coefficients, starts = dct(columns, axis=0, norm="ortho"), _band_starts(len(columns))
    noise = np.square(dct(draws, axis=1, norm="ortho")).mean(axis=0)
    kept = np.add.reduceat(coefficients**2 - _CLEAR * noise, starts) > 0
    mask = np.repeat(kept, np.diff(starts, append=len(columns)), axis=0)
    return np.asarray(idct(coefficients * mask, axis=0, norm="ortho"))


def _band_starts(count: int) -> np.ndarray:
    starts, width = [0], float(_NARROWEST)
    while starts[-1] + 2 * width <= count:
        starts.append(starts[-1] + round(width))
        width = max(min(width * _GROWTH, count / _FEWEST_BANDS), _NARROWEST)
    return np.array(starts)
