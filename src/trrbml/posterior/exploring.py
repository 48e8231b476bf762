"""Brings a population of chains from the fit's tangent to the posterior, and fits a reference.

The way leads through a hotter, wider posterior, which finds what lies beyond a shallow pass. Each
leg is sequential Monte Carlo: the points are weighed for the next law, resampled and moved.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trrbml.errors import InputError
from trrbml.posterior.chains import Chains, Reference, Tier
from trrbml.posterior.likelihood import Group
from trrbml.posterior.straightening import Straightened
from trrbml.posterior.tangent import Tangent

_MOST_FOR_MIXTURE = 16
"""With more coordinates, a mixture would need too many points, and the tangent serves."""
_KEPT_SHARE = 0.5
"""A stage goes so far that its weights keep this share of the points' effective number."""
_MOST_STAGES, _MOST_ROUNDS = 200, 40
_FEWEST_STEPS, _MOST_STEPS = 2, 24
"""A round takes between so many steps, which are more if each forgets less."""
_POINTS_PER_COORDINATE = 30
_BEND = 3.0
"""A law in one coordinate is near its tangent if their log densities differ by about this much."""
_MORE_IF_BENT = 2
"""If they differ by more, it takes so many times the chains to cover the valley without gaps."""
_SETTLED = 0.12
"""The chains have settled once a round changes no spread by this share, beyond chance."""


class Exploration(NamedTuple):
    """Chains on the posterior, a reference for them, and points from a hotter posterior."""

    chains: Chains
    reference: Reference
    hot: np.ndarray


def first_heat(size: int) -> float:
    """Return a power that widens the posterior to take in all of its own outskirts."""
    return 1 / (1 + 4 / math.sqrt(size))


class Explorer:
    """Explores one tier with ``count`` chains."""

    def __init__(
        self, tier: Tier, groups: Sequence[Group], count: int, random: np.random.Generator
    ) -> None:
        self._space, self._groups, self._random = tier.space, groups, random
        self._start = Tangent(tier.space, groups, first_heat(tier.space.size))
        self._fits = tier.space.size <= _MOST_FOR_MIXTURE
        count = max(count, _POINTS_PER_COORDINATE * tier.space.size * self._fits)
        self._chains = Chains(tier, self._start.draw(count, random), random)
        self._recent, self._steps = self._chains.points, _FEWEST_STEPS

    def explore(self) -> Exploration:
        """Spread the chains over a hotter posterior, and cool them to the posterior itself."""
        chains, heat = self._chains, self._start.heat
        if not np.isfinite(chains.levels).any():
            raise InputError("result: the model has no solution at any point around the fit")
        if (hottest := self._hottest()) < heat:
            self._start = Tangent(self._space, self._groups, hottest)
            points = self._start.draw(_MORE_IF_BENT * len(chains.points), self._random)
            chains = self._chains = Chains(chains.tier, points, self._random)
        self._leg(0.0, hottest, 1.0)
        self._settle(hottest)
        if hottest < heat:
            self._leg(hottest, heat, 0.0)
            self._settle(heat)
        hot = chains.points
        self._leg(heat, 1.0, 0.0)
        self._settle(1.0)
        return Exploration(chains, self.reference(self._recent, 1.0), hot)

    def reference(self, points: np.ndarray, heat: float) -> Reference:
        """Return a law near the posterior at this ``heat``, which ``points`` are draws of."""
        if self._fits:
            return Straightened(self._space, points)
        return Tangent(self._space, self._groups, heat)

    def _hottest(self) -> float:
        """Return a heat at which a valley is as wide as it bends, so that chains can spread."""
        chains, heat = self._chains, self._start.heat
        gaps = self._start.log_density(chains.points) / heat - chains.levels
        low, high = np.quantile(gaps[np.isfinite(gaps)], [0.1, 0.8])
        allowed = _BEND * math.sqrt(self._space.size)
        return allowed / (high - low) if self._fits and (high - low) * heat > 2 * allowed else heat

    def _leg(self, first: float, last: float, fading: float) -> None:
        """Raise the heat, while the power of the starting law falls from ``fading`` to zero."""
        chains, done = self._chains, 0.0
        for stage in range(_MOST_STAGES):
            slopes = (last - first) * chains.levels - fading * self._start.log_density(
                chains.points
            )
            slopes -= slopes.max()
            step = 1 - done
            while stage < _MOST_STAGES - 1 and _kept_share(step * slopes) < _KEPT_SHARE:
                step *= 0.8
            weights, count = np.cumsum(np.exp(step * slopes)), len(slopes)
            marks = (np.arange(count) + self._random.random()) / count * weights[-1]
            chains.keep(self._random.permutation(np.searchsorted(weights, marks)))
            done, self._recent = 1.0 if step == 1 - done else done + step, chains.points
            chains.heat = first + done * (last - first)
            chains.origin = (self._start, fading * (1 - done)) if fading and done < 1 else None
            self._round(last if fading else chains.heat)
            if done == 1:
                return

    def _settle(self, heat: float) -> None:
        """Go on while the population still spreads or drifts, as it does along a valley."""
        chains, calm = self._chains, 0
        chance = math.sqrt(2 * math.log(4 * self._space.size) / len(chains.points))
        before = self._recent
        for _ in range(_MOST_ROUNDS):
            self._round(heat)
            spreads, old = self._recent.std(axis=0) + 1e-300, before.std(axis=0)
            drifts = np.abs(self._recent.mean(axis=0) - before.mean(axis=0))
            if np.max(np.maximum(drifts, np.abs(spreads - old)) / spreads) > _SETTLED + chance:
                before, calm = self._recent, 0
            elif (calm := calm + 1) >= (1 if self._steps == _FEWEST_STEPS else 3):
                return

    def _round(self, heat: float) -> None:
        chains = self._chains
        points = chains.advance(self.reference(self._recent, heat), self._steps)
        self._recent = points[len(points) // 3 :].reshape(-1, self._space.size)
        self._steps = int(np.clip(round(1.2 / chains.tune()), _FEWEST_STEPS, _MOST_STEPS))


def _kept_share(log_weights: np.ndarray) -> float:
    """Return the effective share of those points that have a solution."""
    weights = np.exp(log_weights[np.isfinite(log_weights)])
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))
