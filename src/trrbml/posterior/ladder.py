"""Draws on the cheapest tier that passes its checks against the tiers above it.

The kernel tier is trained and checked on the reduced one, and that is checked on the full one.
Whichever falls short is enriched at the points that showed it, and the exploration begins again.
"""

import math
from collections.abc import Callable

import numpy as np

from trrbml.errors import InputError
from trrbml.posterior.chains import Tier
from trrbml.posterior.drawing import Run, draw
from trrbml.posterior.exploring import Explorer, first_heat
from trrbml.posterior.learned import LearnedTier
from trrbml.posterior.progress import Progress
from trrbml.posterior.solved import SolvedTier, Solvers
from trrbml.posterior.tangent import Tangent

AIM, MOST_ERROR = 0.02, 0.15
"""A tier is enriched until its log density is within the first of the next one's. Where that cannot
be had, the second will do."""
_HOT_SLACK, _TAIL_SLACK = 10.0, 3.0
"""On the hotter posterior, and at the outermost of all draws, the error may be so many times as
large."""
_MOST_TAUGHT = {"rb": 700, "fom": 1400}
"""The kernel learns at most so many points from each tier. The full one is more worth sparing."""
_FULL_CHECKS, _MOST_ENRICHMENTS = 3, 60
"""The reduced tier must pass at so many outlying points in a row."""
_ROUNDS_PER_CHECK = 4
"""It is also checked after every so many rounds of training the kernel."""
_STEPS_PER_DRAW = {"ml": 500, "rb": 60, "fom": 60}
_FEWEST_STEPS = 50_000
"""The chains take at most those steps for each draw that is wanted, but always as many as this."""
_UNSOLVED = 0.05
"""The kernel cannot learn where there is no solution, which may be at this share of the checks."""


class Ladder:
    """The tiers of one posterior. ``error`` is that of the latest run, against the full model."""

    def __init__(
        self, solvers: Solvers, wanted: int, random: np.random.Generator, progress: Progress
    ) -> None:
        self._solvers, self._wanted, self._random, self._progress = (
            solvers,
            wanted,
            random,
            progress,
        )
        self._full, self._space = solvers.full, solvers.full.space
        self._reduced: SolvedTier | None = None
        self._enrichments, self.error = 0, 0.0
        self.unsolved = 0.0
        """The share of the latest checks at which the model had no solution."""

    def on_full(self) -> Run:
        """Draw on the full tier, which needs no check."""
        self.error = self.unsolved = 0.0
        return self._explored(self._full)[2]()

    def on_reduced(self) -> Run:
        """Draw on the reduced tier. The ``error`` tells whether it could be made good enough."""
        self._start_basis()
        while True:
            tier = self._teacher()
            points, _, run = self._explored(tier)
            if self._basis_holds(points, tier) or self._enrichments >= _MOST_ENRICHMENTS:
                done = run()
                final = self._basis_holds(done.points, tier)
                if final or self._enrichments >= _MOST_ENRICHMENTS:
                    return done

    def on_kernel(self, insist: bool) -> Run | None:
        """Draw on the kernel tier. If it cannot be made good enough, only if told to ``insist``."""
        size, rounds = self._space.size, 0
        self._start_basis()
        start = Tangent(self._space, self._full.groups, first_heat(size))
        learned = self._taught(start.draw(min(10 + 8 * size, 150), self._random))
        while True:
            self._progress.task = f"training the kernel on {len(learned.points)} points"
            learned.train()
            is_last = len(learned.points) >= _MOST_TAUGHT[self._teacher().name]
            allowed = MOST_ERROR if is_last else AIM
            points, hot, run = self._explored(learned)
            hot_error = self._taught_error(learned, hot) / _HOT_SLACK
            self.error = self._taught_error(learned, points)
            done, is_last = None, is_last or self.unsolved > _UNSOLVED
            if (max(self.error, hot_error) <= allowed) or (is_last and insist):
                points = (done := run()).points
                self.error = self._taught_error(learned, points)
            passes = (
                done
                and self.error <= max(allowed, _TAIL_SLACK * AIM)
                and self.unsolved <= _UNSOLVED
            )
            # A poor basis is found early, or the kernel would spend its points on the wrong place.
            rounds += 1
            if (done or rounds % _ROUNDS_PER_CHECK == 0) and not self._basis_holds(points, learned):
                learned = self._taught(learned.points[1:])
                continue
            if passes or is_last:
                return done if insist or (passes and self.error <= MOST_ERROR) else None

    def _teacher(self) -> SolvedTier:
        return self._reduced or self._full

    def _start_basis(self) -> None:
        if self._solvers.is_reducible and not self._reduced:
            self._progress.task = "building the reduced basis"
            self._reduced = self._solvers.enriched(self._space.centre)

    def _taught(self, points: np.ndarray) -> LearnedTier:
        learned = LearnedTier(self._teacher(), self._progress)
        learned.learn(points)
        return learned

    def _explored(self, tier: Tier) -> tuple[np.ndarray, np.ndarray, Callable[[], Run]]:
        """Return points of the posterior and of a hotter one, and a function that draws more."""
        count = 512 if tier.name == "ml" else int(np.clip(self._wanted // 20, 100, 512))
        self._progress.task = f"exploring on the tier {tier.name}"
        explorer = Explorer(tier, self._full.groups, count, self._random)
        found = explorer.explore()
        budget = max(_STEPS_PER_DRAW[tier.name] * self._wanted, _FEWEST_STEPS)
        return (
            found.chains.points,
            found.hot,
            lambda: draw(explorer, found, self._wanted, budget, self._progress),
        )

    def _taught_error(self, learned: LearnedTier, points: np.ndarray) -> float:
        """Return the kernel's largest error at some of these points, which it then keeps."""
        points = points.reshape(-1, self._space.size)
        count = max(4 + min(self._space.size, 20), len(learned.points) // 12)
        outlying = _outlying(points, learned.points, count)
        chosen = np.vstack([points[self._random.choice(len(points), count)], outlying])
        errors = np.abs(learned.deviance(chosen) - learned.learn(chosen)) / 2
        self.unsolved = float(np.mean(np.isinf(errors[:count])))
        return float(errors[np.isfinite(errors)].max(initial=0))

    def _basis_holds(self, points: np.ndarray, tier: Tier) -> bool:
        """Check the reduced tier on the full one, and enrich it until it passes.

        Tell whether it passed as it was. Then ``error`` includes that of ``tier`` at those points.
        """
        if tier is self._reduced:
            self.error = 0.0
        if not self._reduced:
            return True
        self._progress.task = "checking the reduced model"
        points, first, passed = points.reshape(-1, self._space.size), self._reduced, 0
        for point in _outlying(points, self._space.centre[None], _FULL_CHECKS + _MOST_ENRICHMENTS):
            if passed >= _FULL_CHECKS:
                break
            (exact,), (reduced,) = (
                each.deviance(point[None]) for each in (self._full, self._reduced)
            )
            if math.isinf(exact) and math.isinf(reduced):
                continue
            if self._reduced is first:
                own = reduced if tier is first else tier.deviance(point[None])[0]
                self.error = max(self.error, abs(own - exact) / 2)
            passed += 1
            if abs(reduced - exact) / 2 > AIM and self._enrichments < _MOST_ENRICHMENTS:
                self._enrichments, passed = self._enrichments + 1, 0
                try:
                    self._reduced = self._solvers.enriched(point)
                except (
                    InputError
                ):  # The full model has no solution there, which no basis can learn.
                    self._enrichments = _MOST_ENRICHMENTS
        return self._reduced is first


def _outlying(points: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """Pick in turn the point that is farthest from the ``known`` ones and from those picked."""
    scales = points.std(axis=0) + 1e-300
    _, sizes, axes = np.linalg.svd(
        (points[:2000] - points.mean(axis=0)) / scales, full_matrices=False
    )
    metric = axes.T / np.maximum(sizes, 1e-9 * sizes[0] + 1e-300) / scales[:, None]
    scaled, known = ((each - points.mean(axis=0)) @ metric for each in (points, known))
    norms = np.einsum("ij,ij->i", scaled, scaled)
    kept = np.union1d(np.argsort(norms)[-1000:], np.arange(0, len(points), 1 + len(points) // 1000))
    points, scaled, norms = points[kept], scaled[kept], norms[kept]
    gaps = norms + (np.square(known).sum(axis=1) - 2 * scaled @ known.T).min(axis=1)
    picked = []
    for _ in range(count):
        picked.append(index := int(gaps.argmax()))
        gaps = np.minimum(gaps, norms + norms[index] - 2 * scaled @ scaled[index])
    return np.asarray(points[picked])
