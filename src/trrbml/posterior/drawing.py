"""Runs the chains until they are worth the draws that were asked for, or the budget is spent."""

import math
from typing import NamedTuple

import numpy as np

from trrbml.posterior.diagnostics import diagnose
from trrbml.posterior.exploring import Exploration, Explorer
from trrbml.posterior.progress import Progress

MOST_R_HAT = 1.05
_DRAWS_PER_CHAIN, _FEWEST_CHAINS, _MOST_CHAINS = 40, 8, 1024
_SHORTEST = 60
"""Each chain takes at least so many steps."""
_KEPT_PER_DRAW = 6
"""The chains are thinned so as to keep at most about so many points for each effective draw."""
_MARGIN = 1.08
_GOOD_YIELD, _MOST_RESTARTS = 0.15, 6
"""With fewer effective draws for each step, the reference is fitted again to the chains so far."""


class Run(NamedTuple):
    """The points by step and by chain, and each quantity's effective size and R-hat."""

    points: np.ndarray
    effective: dict[str, float]
    r_hat: dict[str, float]

    def suffices(self, wanted: int) -> bool:
        """Tell whether the chains agree, and are worth so many draws of every quantity."""
        return min(self.effective.values()) >= wanted and max(self.r_hat.values()) <= MOST_R_HAT


def draw(
    explorer: Explorer, found: Exploration, wanted: int, budget: int, progress: Progress
) -> Run:
    """Draw with a fixed reference, within a ``budget`` of steps of all chains together."""
    (chains, reference, _), size = found, found.chains.tier.space.size
    count = int(np.clip(wanted // _DRAWS_PER_CHAIN, _FEWEST_CHAINS, _MOST_CHAINS))
    chains.keep(np.arange(count := min(count, len(chains.points))))
    steps = max(_SHORTEST, math.ceil(1.6 * wanted / count))
    longest = max(_KEPT_PER_DRAW * wanted // count, 4 * _SHORTEST)
    points, thinning, restarts = np.zeros((0, count, size)), 1, 0
    progress.task = f"drawing {wanted:,} effective points"
    while True:
        points = np.concatenate([points, chains.advance(reference, steps, thinning)])
        budget -= steps * thinning * count
        run = _diagnosed(found, points)
        least = min(run.effective.values())
        progress.task = f"{least:,.0f} of {wanted:,} effective draws"
        if run.suffices(wanted) or budget < count * thinning:
            return run
        if least < _GOOD_YIELD * min(len(points) * thinning * count, 3 * wanted) and (
            restarts < _MOST_RESTARTS and budget > 4 * steps * count
        ):
            reference = explorer.reference(points[len(points) // 4 :].reshape(-1, size), 1.0)
            chains.tune()
            points, restarts, steps = points[:0], restarts + 1, min(3 * steps // 2, longest)
            continue
        growth = np.clip(_MARGIN * wanted / least, 1.1 if least < wanted else 1.3, 3)
        steps = math.ceil((growth - 1) * len(points))
        while len(points) + steps > longest:
            points, thinning, steps = points[::-2][::-1], 2 * thinning, steps // 2
        steps = max(min(steps, budget // (count * thinning)), 1)


def _diagnosed(found: Exploration, points: np.ndarray) -> Run:
    steps, count, size = points.shape
    quantities = found.chains.tier.space.quantities(points.reshape(-1, size))
    each = {name: diagnose(values.reshape(steps, count).T) for name, values in quantities.items()}
    return Run(points, {n: e[0] for n, e in each.items()}, {n: e[1] for n, e in each.items()})
