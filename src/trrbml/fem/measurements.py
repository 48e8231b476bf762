"""What drove a run, and what was measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trrbml.fem.profiles import Grid, Waveforms
from trrbml.fem.statement import Series
from trrbml.problem.objective import Channel


@dataclass(frozen=True, eq=False)
class Measurements:
    """The times of a run, what drove it and what was measured."""

    grid: Grid
    inputs: Waveforms
    channels: Sequence[Channel]
    """One for each of the model's sensors, in their order."""
    skipped: Mapping[str, Series]
    date: str | None = None
    loss: str = "squares"
    loss_scale: float | None = None

    def needed_times(self) -> np.ndarray:
        """Return the times since the start of all readings, or of the steps if there are none."""
        start, dt, steps = self.grid
        times = np.unique(np.concatenate([[], *(c.times - start for c in self.channels)]))
        return times if len(times) else dt * np.arange(steps + 1)
