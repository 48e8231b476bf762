"""Split signals into parameters times functions of time, which can be sampled on any grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trrbml import limits
from trrbml.fem.statement import Column, Series, Signal
from trrbml.problem.coefficients import Product
from trrbml.schemes.protocol import Scheme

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
    """If set, the scheme's derivative is taken instead, which is zero at step 0."""


Part = tuple[Product, Profile]


class Grid(NamedTuple):
    """A run has ``steps`` even steps of length ``dt`` from ``start``."""

    start: float
    dt: float
    steps: int


def check_size(setting: str, steps: int, series: int) -> None:
    """Refuse a time grid on which so many ``series`` do not fit."""
    limits.check_count(setting, steps, limits.MAX_STEPS, "steps")
    limits.check_memory(setting, _BYTES_PER_SAMPLE * steps * series)


def sample(
    profiles: Sequence[Profile], inputs: Mapping[Column, Series], scheme: Scheme
) -> np.ndarray:
    """Return a row for each profile, with its value at step 0 and then its coordinates.

    The times of the ``inputs`` count from the start. An input keeps its last value.
    """
    unit, known = scheme.unit, dict[Profile, np.ndarray]()
    rows = np.tile(np.append(1, unit), (len(profiles), 1))
    for row, profile in zip(rows, profiles, strict=True):
        if profile.column is not None:
            if (key := replace(profile, delayed=False, rate=False)) not in known:
                times, values = inputs[profile.column]
                changes = profile.scale * values - profile.shift
                known[key] = np.append(
                    np.interp(0, times, changes), scheme.coordinates(times, changes)
                )
            row[:] = known[key]
        if profile.delayed:
            row[0] = 0
        if profile.rate:
            row[0], row[1:] = 0, scheme.derivative((row[1:] - row[0] * unit)[:, None])[:, 0]
    rows.flags.writeable = False
    return rows


def value_at(profile: Profile, inputs: Mapping[Column, Series], time: float) -> float:
    """Return the value of a profile that is no rate, at a time since the start."""
    if profile.delayed and time <= 0:
        return 0.0
    if profile.column is None:
        return 1.0
    return float(profile.scale * np.interp(time, *inputs[profile.column]) - profile.shift)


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
