"""Split signals into parameters times functions of time, which can be sampled on any grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trrbml import limits
from trrbml.fem.statement import Driver, Fitted, Signal
from trrbml.fem.waveforms import Hats, Waveform
from trrbml.problem.coefficients import Product
from trrbml.schemes.protocol import Scheme

_BYTES_PER_SAMPLE = 24.0
"""Each value of a time series is held in about three arrays of doubles."""


@dataclass(frozen=True)
class Profile:
    """A profile is the function of time ``scale * driver - shift``, or one if it has no driver."""

    driver: Driver | None = None
    scale: float = 1.0
    shift: float = 0.0
    delayed: bool = False
    """If set, step 0 is zero: a Dirichlet boundary starts at the uniform initial temperature."""
    rate: bool = False
    """If set, the scheme's derivative is taken instead, which is zero at step 0."""
    knot: int = 0
    """Of a history, it is the hat function at this knot."""


Part = tuple[Product, Profile]
Waveforms = Mapping[Driver, Waveform]

IMPULSE = Profile(delayed=True, rate=True)
"""A pulse of unit area just after the start."""


class Grid(NamedTuple):
    """A run has ``steps`` even steps of length ``dt`` from ``start``."""

    start: float
    dt: float
    steps: int


def check_size(setting: str, steps: int, series: int) -> None:
    """Refuse a time grid on which so many ``series`` do not fit."""
    limits.check_count(setting, steps, limits.MAX_STEPS, "steps")
    limits.check_memory(setting, _BYTES_PER_SAMPLE * steps * series)


def sample(profiles: Sequence[Profile], inputs: Waveforms, scheme: Scheme) -> np.ndarray:
    """Return a row for each profile, with its value at step 0 and then its coordinates."""
    unit, known = scheme.unit, dict[tuple[Driver, float, float], np.ndarray]()
    rows = np.tile(np.append(1, unit), (len(profiles), 1))
    for row, profile in zip(rows, profiles, strict=True):
        if profile.driver is not None:
            if (key := (profile.driver, profile.scale, profile.shift)) not in known:
                known[key] = inputs[profile.driver].rows(scheme, profile.scale, profile.shift)
            row[:] = known[key][profile.knot]
        if profile.delayed:
            row[0] = 0
    if rates := [index for index, profile in enumerate(profiles) if profile.rate]:
        changes = rows[rates, 1:] - rows[rates, :1] * unit
        rows[rates, 0], rows[rates, 1:] = 0, scheme.derivative(changes.T).T
    rows.flags.writeable = False
    return rows


def value_at(profile: Profile, inputs: Waveforms, time: float) -> float:
    """Return the value of a profile that is no rate, at a time since the start."""
    if profile.delayed and time <= 0:
        return 0.0
    if profile.driver is None:
        return 1.0
    value = np.atleast_1d(inputs[profile.driver].at(time))[profile.knot]
    return float(profile.scale * value - profile.shift)


def parts(signal: Signal, reference: float = 0.0, delayed: bool = False) -> list[Part]:
    """Write ``signal - reference`` as a sum of coefficients times profiles.

    Known numbers are subtracted first, which avoids cancellation later.
    """
    one, found = Profile(delayed=delayed), list[Part]()
    for scale, driver in signal.terms:
        if scale.parameters or isinstance(driver, Fitted):
            found.append((scale, replace(one, driver=driver)))
            continue
        if driver is None or not scale.factor:
            found.append((Product(scale.factor - reference), one))
        else:
            found.append((Product(), Profile(driver, scale.factor, reference, delayed)))
        reference = 0.0
    return [part for part in [*found, (Product(-reference), one)] if part[0].factor]


def by_knot(part: Part, inputs: Waveforms) -> list[Part]:
    """Write out a part that has a history, with a part for each of its knots."""
    scale, profile = part
    if profile.driver is None or not isinstance(hats := inputs[profile.driver], Hats):
        return [part]
    return [
        (scale * Product(1.0, (hats.history.knot(index),)), replace(profile, knot=index))
        for index in range(len(hats.times))
    ]


def at_start(signal: Signal, inputs: Waveforms) -> Signal:
    """Return the constant that a signal is at the start, before any jump there."""
    terms = [
        (scale * Product(value), None)
        for part in parts(signal)
        for scale, profile in by_knot(part, inputs)
        if (value := value_at(profile, inputs, 0.0))
    ]
    return Signal(tuple(terms))
