"""Settle a model's initial state, from [initial], the parts' own temperatures and the readings."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.measurements import Measurements
from trrbml.fem.mesh import position
from trrbml.fem.profiles import at_start
from trrbml.fem.statement import Anchors, HeatModel, Signal
from trrbml.problem.coefficients import Product

WORDS = "steady", "readings"
"""These stand in [initial] for themselves, and not for a parameter."""

_PLACE = "[initial] temperature"
_SAME_PLACE = 1e-9
"""Two positions are one if they differ by less than this share of the body's length."""

_LATE = 1.5, 0.01
"""A first reading is late after so many of its sensor's spacings, or this share of the run."""


def with_start(
    model: HeatModel, start: Product | str | None, measurements: Measurements
) -> tuple[HeatModel, list[str]]:
    """Return the model with the ``start`` that [initial] states, and warnings."""
    if isinstance(start, Product):
        return replace(model, initial=start), []
    if start == "readings":
        return _from_readings(model, measurements)
    if not (own := model.own_initials()):
        return model, [] if start else [
            "[initial] is missing, so the run starts from the steady state"
        ]
    if part := _without_initial(model):
        cause = '"steady" is for the whole model' if start else "is missing"
        raise InputError(
            f"{_PLACE}: {cause}, but some parts have an `initial` of their own and {part} has "
            "none; give it one, or give a temperature here"
        )
    return replace(model, initial=own[0]), []


def _without_initial(model: HeatModel) -> str | None:
    """Name a part that stores heat, and has no initial temperature of its own."""
    for name, node in model.nodes.items():
        if node.capacity.factor and not node.initial:
            return f"the node {name!r}"
    mesh = model.mesh
    settled = (
        mesh.regions[name]
        for name, region in model.regions.items()
        if region.initial or (region.material and not region.material.capacity.factor)
    )
    for kind, rows in mesh.cells_outside(settled).items():
        return f"the cell at {position(mesh.points[mesh.cells[kind][rows[0]]].mean(axis=0))}"
    return None


def _from_readings(model: HeatModel, measurements: Measurements) -> tuple[HeatModel, list[str]]:
    mesh, warnings = model.mesh, list[str]()
    if mesh.dimension != 1:
        raise InputError(f'{_PLACE}: "readings" needs a 1D body, and this one is {mesh.dimension}D')
    at_points: dict[float, list[float]] = defaultdict(list)
    at_nodes: dict[str | None, list[float]] = defaultdict(list)
    for channel, (name, sensor) in zip(measurements.channels, model.sensors.items(), strict=True):
        read = channel.times, channel.values
        times, values = map(np.concatenate, zip(measurements.skipped[name], read, strict=True))
        is_used = sensor.at or (sensor.node is not None and not model.nodes[sensor.node].initial)
        if len(times) and is_used:
            (at_points[sensor.at[0]] if sensor.at else at_nodes[sensor.node]).append(values[0])
            warnings += _doubts(name, model, times - measurements.grid.start)
    nodes = dict(model.nodes)
    for name, node in model.nodes.items():
        if name in at_nodes and not node.temperature:
            nodes[name] = replace(node, initial=Product(float(np.mean(at_nodes[name]))))
        elif node.capacity.factor and not node.initial:
            raise InputError(
                f'{_PLACE}: "readings" finds none for the node {name!r}; give it an `initial`'
            )
    model = replace(model, nodes=nodes)
    if not mesh.cells and (own := model.own_initials()):
        return replace(model, initial=own[0]), warnings
    anchors = {x: Signal.constant(Product(float(np.mean(each)))) for x, each in at_points.items()}
    for name, boundary in model.boundaries.items():
        held = boundary.temperature if boundary.tie is None else nodes[boundary.tie].temperature
        for x in mesh.points[mesh.boundaries[name]["vertex"]].ravel().tolist() if held else ():
            assert held
            near = _SAME_PLACE * np.ptp(mesh.points)
            anchors = {other: value for other, value in anchors.items() if abs(other - x) > near}
            anchors[x] = at_start(held, measurements.inputs)
    if not anchors:
        raise InputError(
            f'{_PLACE}: "readings" needs a boundary with a prescribed temperature, or a point '
            "sensor with a `column`"
        )
    positions = tuple(sorted(anchors))
    return replace(
        model, initial=Anchors(positions, tuple(anchors[x] for x in positions))
    ), warnings


def _doubts(name: str, model: HeatModel, times: np.ndarray) -> list[str]:
    """Warn if a sensor's first reading may not be its temperature at the start."""
    sensor, doubts, (spacings, share) = model.sensors[name], [], _LATE
    if sensor.gain != Product() or sensor.offset.factor:
        doubts.append("without undoing its `gain` and `offset`")
    usual = np.median(np.diff(times)) if len(times) > 1 else np.inf
    if times[0] > min(spacings * usual, share * times[-1]):
        doubts.append(f"though it comes {times[0]:.6g} s after the start")
    return [f"{_PLACE}: takes the first reading of {name!r} as it is, {doubt}" for doubt in doubts]
