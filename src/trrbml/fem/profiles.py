"""Split signals into parameters times functions of time, which can be sampled on any grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trrbml import limits
from trrbml.fem.statement import Column, Series, Signal
from trrbml.problem.coefficients import Product

_BYTES_PER_SAMPLE = 24.0
"""Each value of a time series is held in about three arrays of doubles."""


@dataclass(frozen=True)
class Profile:
    """A profile is the function of time ``scale * column - shift``, or one if it has no column."""

    column: Column | None = None
    scale: float = 1.0
    shift: float = 0.0
    delayed: bool = False
    """If set, step 0 is zero: a Dirichlet boundary starts at the uniform initial temperature."""
    rate: bool = False
    """If set, the backward difference quotient is taken instead, which is zero at step 0."""


Part = tuple[Product, Profile]


class Grid(NamedTuple):
    """A time grid has ``steps`` steps of length ``dt`` from ``start``."""

    start: float
    dt: float
    steps: int

    def check_size(self, setting: str, series: int) -> None:
        """Refuse a grid on which so many ``series`` do not fit."""
        limits.check_count(setting, self.steps, limits.MAX_STEPS, "steps")
        limits.check_memory(setting, _BYTES_PER_SAMPLE * self.steps * series)

    def sample(self, profiles: Sequence[Profile], inputs: Mapping[Column, Series]) -> np.ndarray:
        """Return a row for each profile, over the steps 0 to K. An input keeps its last value."""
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
    """Write ``signal - reference`` as a sum of coefficients times profiles.

    Known numbers are subtracted first, which avoids cancellation later.
    """
    scale, one = signal.scale, Profile(delayed=delayed)
    logged = replace(one, column=signal.column)
    if scale.names:
        found = [(scale, logged), (Product(-reference), one)]
    elif signal.column is None or not scale.factor:
        found = [(Product(scale.factor - reference), one)]
    else:
        found = [(Product(), replace(logged, scale=scale.factor, shift=reference))]
    return [part for part in found if part[0].factor]
