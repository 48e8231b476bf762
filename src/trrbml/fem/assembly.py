"""The terms of a body that are linear in the temperature, on its unknowns."""

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.balance import Balance
from trrbml.fem.body import Body
from trrbml.fem.measurements import Measurements
from trrbml.fem.profiles import Waveforms, at_start
from trrbml.fem.sensors import SensorTerms
from trrbml.fem.statement import Anchors, HeatModel, Signal
from trrbml.fem.sums import VectorSum
from trrbml.fem.symbols import values_at
from trrbml.problem.coefficients import Product
from trrbml.problem.parameters import Box

_HOTTEST_REFERENCE = 1e6
"""A start beyond this is the middle of a huge range, and subtracting it would lose all digits."""
_GLIMPSES = 32
"""A typical value is the mean over so many times."""


class Assembly:
    """The equations M u' + A u = sources, and the outputs, state u + rate u' + direct."""

    def __init__(self, body: Body, reference: float) -> None:
        balance = Balance(body, reference)
        self.reference, self.initial, self.dirichlet = reference, balance.initial, balance.dirichlet
        dirichlet, unknowns = balance.dirichlet, balance.dirichlet.unknowns
        if not len(unknowns):
            place, advice = (
                ("[mesh]", "use more cells") if body.mesh.cells else ("[nodes]", "free one")
            )
            raise InputError(f"{place}: every node has a prescribed temperature; {advice}")
        sensors, sources = SensorTerms(body, balance), VectorSum(len(unknowns))
        for coefficient, vector, profile in balance.loads:
            sources.add(coefficient, [(Product(), profile)], unknowns.equations(vector))
        self.mass, self.stiffness = (
            dirichlet.eliminate([(c, unknowns.equations(m)) for c, m in terms], sources, -1, rate)
            for terms, rate in ((balance.mass, True), (balance.stiffness, False))
        )
        self.state, self.rate = (
            dirichlet.eliminate(matrices.terms(), sensors.direct, 1, of_rate)
            for matrices, of_rate in ((sensors.state, False), (sensors.rate, True))
        )
        self.sources, self.direct = sources.terms(), sensors.direct.terms()
        self.warnings = sensors.warnings


def reference_temperature(model: HeatModel, inputs: Waveforms) -> float:
    """Return an initial temperature, or else the first of those that set the steady state."""
    if isinstance(model.initial, Product):
        signals = [Signal.constant(model.initial)]
    elif isinstance(model.initial, Anchors):
        signals = list(model.initial.values)
    else:
        signals = list(model.outer_temperatures())
    values = values_at(model, inputs, Box(model.parameters).start, 0.0)
    for signal in sorted(signals, key=lambda signal: not signal.is_known)[:1]:
        value = sum(scale.at(values) for scale, _ in at_start(signal, inputs).terms)
        is_stated = signal.is_known and model.initial is not None
        return float(value) if is_stated or abs(value) < _HOTTEST_REFERENCE else 0.0
    return 0.0


def typical_values(
    model: HeatModel, measurements: Measurements, mu: np.ndarray
) -> dict[str, float]:
    """Return the parameters by name, and each symbol's mean at the reference temperature."""
    if not model.beyond_linear:
        return Box(model.parameters).by_name(mu)
    (_, dt, steps), inputs = measurements.grid, measurements.inputs
    temperature, count = reference_temperature(model, inputs), _GLIMPSES if model.symbols else 1
    glimpses = [
        values_at(model, inputs, mu, dt * steps * (i + 0.5) / count, temperature)
        for i in range(count)
    ]
    return glimpses[0] | {
        name: float(np.mean([each[name] for each in glimpses])) for name in model.symbols
    }
