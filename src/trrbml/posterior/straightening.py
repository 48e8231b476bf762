"""Straightens a valley by a power of each positive quantity, before a mixture is fitted to it.

The data often fix only a product, a sum or a sum of reciprocals. That valley may be far too thin
and bent for any mixture, but it is straight in logarithms, in values or in reciprocals.
"""

from itertools import combinations, product

import numpy as np

from trrbml.posterior.mixture import Mixture
from trrbml.posterior.space import Space

_POWERS = np.array([-1.0, 0.0, 1.0])
_LEAST_GAIN = 0.15
"""Other powers must raise the mean log density of a normal law by this much."""
_FARTHEST = 6.0
"""A constant counts as positive if it is so many sigmas above zero."""
_MOST_POINTS = 1500


class Straightened:
    """A ``Reference`` that is a mixture on Box and Cox's scales, fitted to ``points``."""

    def __init__(self, space: Space, points: np.ndarray) -> None:
        self._origins, self._widths, logarithmic = space.scales()
        self._own = np.where(logarithmic, 0.0, 1.0)
        """The power on which each coordinate is linear."""
        lowest = self._origins + self._widths * np.maximum(space.lower, -_FARTHEST)
        self._places = np.flatnonzero(logarithmic | (lowest >= 0))
        self._level = np.zeros(len(self._places))
        self._level = self._logarithms(points).mean(axis=0)
        powers = self._best_powers(points[:: 1 + len(points) // _MOST_POINTS])
        changed = powers != self._own[self._places]
        self._places, self._level = self._places[changed], self._level[changed]
        self._powers = powers[changed]
        self.mixture = Mixture(self._scaled(points))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        if not len(self._places):
            return self.mixture.log_density(points)
        with np.errstate(all="ignore"):  # A point may lie outside the bounds.
            slopes = self._logarithms(points) @ (self._powers - self._own[self._places])
            return np.asarray(self.mixture.log_density(self._scaled(points)) + slopes)

    def move(
        self, points: np.ndarray, angles: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """A move beyond the end of a scale gives NaN, which is outside all bounds."""
        moved, places = self.mixture.move(self._scaled(points), angles, random), self._places
        if len(places):
            with np.errstate(all="ignore"):
                own, powers = moved[:, places], self._powers
                logs = self._level + np.where(powers == 0, own, np.log1p(powers * own) / powers)
                values = np.where(self._own[places] == 0, logs, np.exp(logs))
            moved[:, places] = (values - self._origins[places]) / self._widths[places]
        return moved

    def _logarithms(self, points: np.ndarray) -> np.ndarray:
        places = self._places
        values = self._origins[places] + self._widths[places] * points[:, places]
        logs = np.log(np.maximum(values, 1e-300), out=values, where=self._own[places] == 1)
        return np.asarray(logs - self._level)

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        if not len(self._places):
            return points
        scaled = points.copy()
        scaled[:, self._places] = _box_cox(self._logarithms(points), self._powers)
        return scaled

    def _best_powers(self, points: np.ndarray) -> np.ndarray:
        """Maximise a normal law's likelihood, by changing all powers, or up to two at a time."""
        count, logs = len(self._places), self._logarithms(points)
        logs = np.clip(logs - logs.mean(axis=0), -50, 50)  # Then the slopes add nothing on average.
        others = np.delete(points, self._places, axis=1)
        columns = np.hstack([others, *(_box_cox(logs, np.full(count, p)) for p in _POWERS)])
        triangle = np.asarray(np.linalg.qr(columns - columns.mean(axis=0), mode="r"))
        fixed = others.shape[1]

        def entropies(choices: np.ndarray) -> np.ndarray:
            chosen = triangle[fixed:, fixed + count * choices + np.arange(count)].transpose(1, 0, 2)
            sizes = np.diagonal(np.linalg.qr(chosen, mode="r"), axis1=1, axis2=2)
            return np.asarray(np.log(np.abs(sizes) + 1e-300).sum(axis=1))

        best = np.searchsorted(_POWERS, self._own[self._places])
        while count:
            trials = [best, *(np.full(count, each) for each in range(len(_POWERS)))]
            for pair in combinations(range(count), min(count, 2)):
                for choice in product(range(len(_POWERS)), repeat=len(pair)):
                    trials.append(trial := best.copy())
                    trial[list(pair)] = choice
            found = entropies(np.array(trials))
            if not found.min() < found[0] - _LEAST_GAIN:
                break
            best = trials[int(found.argmin())]
        return np.asarray(_POWERS[best])


def _box_cox(logarithms: np.ndarray, powers: np.ndarray) -> np.ndarray:
    scaled = np.expm1(powers * logarithms) / np.where(powers == 0, 1, powers)
    return np.where(powers == 0, logarithms, scaled)
