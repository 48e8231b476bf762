"""What the symbols in a model's coefficients stand for, at one time or on a whole grid."""

from dataclasses import dataclass, replace

import numpy as np

from trrbml.fem.profiles import Profile, Waveforms, sample
from trrbml.fem.statement import Driver, Fitted, HeatModel
from trrbml.fem.waveforms import Hats, ShapedFormula
from trrbml.problem.general import Sampler
from trrbml.problem.laws import TEMPERATURE, TableLaw
from trrbml.problem.parameters import Box
from trrbml.schemes.protocol import Scheme


@dataclass(frozen=True, eq=False)
class SampledProfile:
    """A profile as a ``TimeFunction``."""

    profile: Profile
    inputs: Waveforms

    @property
    def parameters(self) -> tuple[str, ...]:
        waveform = self.profile.driver and self.inputs[self.profile.driver]
        if isinstance(waveform, Hats):
            return tuple(map(waveform.history.knot, range(len(waveform.times))))
        return waveform.parameters if isinstance(waveform, ShapedFormula) else ()

    def on(self, scheme: Scheme) -> Sampler:
        profile = self.profile
        if profile.driver and isinstance(waveform := self.inputs[profile.driver], ShapedFormula):
            return lambda values: waveform.rows_at(scheme, values)
        knots = range(max(len(self.parameters), 1))
        rows = sample([replace(profile, knot=knot) for knot in knots], self.inputs, scheme)
        if isinstance(profile.driver, Fitted):
            return lambda values: np.vstack([values @ rows, rows])
        return lambda _: rows


def values_at(
    model: HeatModel, inputs: Waveforms, mu: np.ndarray, time: float, temperature: float = 0.0
) -> dict[str, float]:
    """Return the parameters by name, and the symbols at this time in the run and temperature."""
    values = Box(model.parameters).by_name(mu) | {TEMPERATURE: temperature}
    for name, meaning in model.symbols.items():
        if isinstance(meaning, TableLaw):
            entries = [each.value(values) for each in meaning.inputs]
            values[name] = float(np.interp(temperature, meaning.temperatures, entries))
        else:
            values[name] = _driver_at(meaning, inputs, values, time)
    return values


def _driver_at(driver: Driver, inputs: Waveforms, values: dict[str, float], time: float) -> float:
    waveform = inputs[driver]
    if isinstance(waveform, Hats):
        knots = [values[waveform.history.knot(index)] for index in range(len(waveform.times))]
        return float(waveform.at(time) @ knots)
    return (
        waveform.value(time, values)
        if isinstance(waveform, ShapedFormula)
        else float(waveform.at(time))
    )
