"""Counts the evaluations of each tier, and reports a long run on standard error."""

import sys
import time

_INTERVAL = 5.0
"""A line is printed after so many seconds, and then at most so often."""


class Progress:
    """What the sampler is doing, and what it has spent."""

    def __init__(self) -> None:
        self.evaluations = {"fom": 0, "rb": 0, "ml": 0}
        self.task = "setting up"
        self._start = self._last = time.perf_counter()

    def count(self, tier: str, points: int) -> None:
        """Add evaluations of a tier, and print a line if one is due."""
        self.evaluations[tier] += points
        if (now := time.perf_counter()) - self._last >= _INTERVAL and sys.stderr is not None:
            self._last = now
            counts = ", ".join(f"{name} {count:,}" for name, count in self.evaluations.items())
            line = f"sampling for {now - self._start:.0f} s: {self.task}; evaluations: {counts}"
            print(line, file=sys.stderr, flush=True)
