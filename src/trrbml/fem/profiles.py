"""Signals as parameters times functions of time, which can be sampled on any grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trrbml import limits
from trrbml.fem.statement import Column, Series, Signal
from trrbml.problem.coefficients import Product


@dataclass(frozen=True)
class Profile:
    """scale * column - shift; without a column, the constant one."""

    column: Column | None = None
    scale: float = 1.0
    shift: float = 0.0
    delayed: bool = False
    """Zero at step 0: a held boundary starts at the uniform temperature, like the rest."""
    rate: bool = False
    """The backward difference quotient instead, which is zero at step 0."""


Part = tuple[Product, Profile]


class Grid(NamedTuple):
    start: float
    dt: float
    steps: int

    def check_size(self, setting: str, series: int) -> None:
        """Refuse a grid on which so many ``series`` do not fit."""
        limits.check_count(setting, self.steps, limits.MAX_STEPS, "steps")
        limits.check_memory(setting, 24.0 * self.steps * series)

    def sample(self, profiles: Sequence[Profile], inputs: Mapping[Column, Series]) -> np.ndarray:
        """A row for each profile, over the steps 0 to K. An input keeps its last value."""
        elapsed = self.dt * np.arange(self.steps + 1)
        rows = np.ones((len(profiles), len(elapsed)))
        for row, profile in zip(rows, profiles, strict=True):
            if profile.column is not None:
                times, values = inputs[profile.column]
                changes = profile.scale * values - profile.shift
                row[:] = np.interp(elapsed, times - self.start, changes)
            if profile.delayed:
                row[0] = 0
            if profile.rate:
                row[:] = np.diff(row, prepend=row[0]) / self.dt
        rows.flags.writeable = False
        return rows


def parts(signal: Signal, reference: float = 0.0, delayed: bool = False) -> list[Part]:
    """The signal less a reference, as a sum. Known numbers are subtracted before anything else."""
    scale, one = signal.scale, Profile(delayed=delayed)
    logged = replace(one, column=signal.column)
    if scale.names:
        found = [(scale, logged), (Product(-reference), one)]
    elif signal.column is None or not scale.factor:
        found = [(Product(scale.factor - reference), one)]
    else:
        found = [(Product(), replace(logged, scale=scale.factor, shift=reference))]
    return [part for part in found if part[0].factor]
