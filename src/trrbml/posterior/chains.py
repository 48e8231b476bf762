"""Markov chains that run side by side, so that a tier gets its points in batches.

Each step proposes a move that would leave a reference law unchanged, and accepts it by the ratio of
the posterior to that law. The closer the two are, the longer the moves can be.
"""

from typing import Protocol

import numpy as np

from trrbml.posterior.space import Space

FRESH = np.pi / 2
"""A move by this angle forgets where it began."""
_ANGLES = FRESH * 2.0 ** -np.arange(8)
_LEAST_SHARE = 0.05
"""An angle is given up if it moves the chains by under this share of the best one."""


class Tier(Protocol):
    """A way to compute the likelihood."""

    name: str
    space: Space

    def deviance(self, points: np.ndarray) -> np.ndarray:
        """Return minus twice the log likelihood, which is infinite where there is no solution."""


class Reference(Protocol):
    """A law that is near the posterior."""

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the logarithm of its density, up to a constant."""

    def move(
        self, points: np.ndarray, angles: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Move each point by its angle, in a way that is reversible under this law."""


def log_posterior(tier: Tier, points: np.ndarray) -> np.ndarray:
    """Return the log density up to a constant. It is minus infinity where there is none."""
    found, inside = np.full(len(points), -np.inf), tier.space.contains(points)
    if inside.any():
        deviance = tier.deviance(points[inside]) + tier.space.deviance(points[inside])
        found[inside] = np.where(np.isnan(deviance), -np.inf, -deviance / 2)
    return found


class Chains:
    """Points that sample the posterior to the power ``heat``, times ``origin`` to some power."""

    def __init__(self, tier: Tier, points: np.ndarray, random: np.random.Generator) -> None:
        self.tier, self.points, self._random = tier, points, random
        self.levels = log_posterior(tier, points)
        """The log density of the posterior itself at each point."""
        self.heat = 1.0
        self.origin: tuple[Reference, float] | None = None
        self.acceptance = 0.0
        """The share of moves that the latest call of ``advance`` accepted."""
        self._chances = np.where(_ANGLES == FRESH, 0.6, 0.4 / (len(_ANGLES) - 1))
        self._tried, self._moved = np.zeros((2, len(_ANGLES)))

    def keep(self, indices: np.ndarray) -> None:
        """Go on with these chains alone. An index may repeat."""
        self.points, self.levels = self.points[indices], self.levels[indices]

    def advance(self, reference: Reference, steps: int, thinning: int = 1) -> np.ndarray:
        """Take ``steps`` times ``thinning`` steps. Return the points by step and by chain."""
        random, count = self._random, len(self.points)
        kept, accepted = np.empty((steps, *self.points.shape)), 0
        weights = self._weights(reference, self.points, self.levels)
        for step in range(steps * thinning):
            kinds = np.searchsorted(np.cumsum(self._chances[:-1]), random.random(count))
            points = reference.move(self.points, _ANGLES[kinds], random)
            levels = log_posterior(self.tier, points)
            new = self._weights(reference, points, levels)
            taken = new > weights - random.standard_exponential(count)
            self.points = np.where(taken[:, None], points, self.points)
            self.levels, weights = np.where(taken, [levels, new], [self.levels, weights])
            self._tried += np.bincount(kinds, minlength=len(_ANGLES))
            self._moved += np.bincount(kinds, taken, len(_ANGLES))
            kept[step // thinning], accepted = self.points, accepted + int(taken.sum())
        self.acceptance = accepted / (count * steps * thinning)
        return kept

    def tune(self) -> float:
        """Favour the angles that have moved the chains most. Return what a step then forgets."""
        gains = (self._moved + 0.05) / (self._tried + 1) * (1 - np.cos(_ANGLES))
        # Short steps get a chain out of a place that the reference underrates.
        shares = np.maximum(gains / gains.max(), _LEAST_SHARE) ** 1.5
        shares[1:] *= 1 - gains[0]
        self._chances = shares / shares.sum()
        self._tried, self._moved = np.zeros((2, len(_ANGLES)))
        return float(self._chances @ gains)

    def _weights(self, reference: Reference, points: np.ndarray, levels: np.ndarray) -> np.ndarray:
        weights = self.heat * levels - reference.log_density(points)
        return (
            weights + self.origin[1] * self.origin[0].log_density(points)
            if self.origin
            else weights
        )
