"""Keeps a problem's document, to state the problem again with other values of its constants."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from trrbml.errors import InputError
from trrbml.fem.layers import Block
from trrbml.fem.measurements import Measurements
from trrbml.fem.mesh import Mesh
from trrbml.fem.profiles import Grid
from trrbml.fem.statement import Driver, HeatModel, Logged
from trrbml.fem.waveforms import Polyline, Waveform
from trrbml.files.problems import schema
from trrbml.files.problems.conversion import checked_sections
from trrbml.files.problems.geometry import section_block, section_mesh
from trrbml.files.problems.inputs import stated_waveform
from trrbml.files.problems.physics import Physics
from trrbml.files.problems.start import with_start
from trrbml.problem.coefficients import Product
from trrbml.problem.parameters import Box


class DocumentRecipe:
    """The ``Recipe`` of a problem file, or of the same sections in Python.

    It reads no file again. The mesh and the logs are those of the first reading, and are scaled if
    a constant enters a mesh's `scale`, a log's `spacing` or a sensor's `scale`.
    """

    def __init__(self, document: Mapping[str, Any], sections: schema.Sections, mesh: Mesh) -> None:
        self._document = {
            name: _copied(each, name in ("mesh", "data")) for name, each in document.items()
        }
        self._mesh = None if section_block(sections.mesh) else mesh
        self._mesh_scale = _mesh_scale(sections)
        self._spacings, self._scales = _spacings(sections), _scales(sections)

    def restated(
        self, model: HeatModel, measurements: Measurements, shifts: Mapping[str, float]
    ) -> tuple[HeatModel, Measurements, Block | None]:
        sections, names = checked_sections(self._document, shifts)
        physics = Physics(sections, names)
        if (mesh := self._mesh) is None:
            mesh = section_mesh(sections.mesh, Path())
        elif (ratio := _mesh_scale(sections) / self._mesh_scale) != 1:
            mesh = replace(mesh, points=ratio * mesh.points)
        other = physics.model(mesh, model.parameters, model.quantities)
        measurements = self._retimed(
            measurements, sections, physics.values.drivers, Box(model.parameters)
        )
        ratios = {name: scale / self._scales[name] for name, scale in _scales(sections).items()}
        other, _ = with_start(other, physics.start, _scaled(measurements, ratios))
        return _with_gains(other, ratios), measurements, section_block(sections.mesh)

    def from_readings(self, model: HeatModel, measurements: Measurements) -> HeatModel:
        return with_start(model, "readings", measurements)[0]

    def _retimed(
        self, old: Measurements, sections: schema.Sections, drivers: Mapping[Driver, str], box: Box
    ) -> Measurements:
        """Return the same rows on the logs' new clocks, in a run of as many steps as before."""
        rates = {name: each / self._spacings[name] for name, each in _spacings(sections).items()}
        (first, dt, steps), stated = old.grid, sections.time.start
        start = first * min(rates.values(), default=1.0) if stated is None else stated
        end = (first + dt * steps) * max(rates.values(), default=1.0)
        if not end > start:
            raise InputError(f"[time] start: {start:g} s is not before the end")
        is_same = start == first and all(rate == 1 for rate in rates.values())
        grid = old.grid if is_same else Grid(start, (end - start) / steps, steps)
        inputs: dict[Driver, Waveform] = {}
        for driver, place in drivers.items():
            if not isinstance(driver, Logged):
                known = old.inputs.get(driver) if is_same else None
                inputs[driver] = known or stated_waveform(driver, place, grid, box)
                continue
            inputs[driver] = logged = old.inputs[driver]
            assert isinstance(logged, Polyline)
            if not is_same:
                times = (logged.times + first) * rates[driver.log] - start
                inputs[driver] = Polyline(times, logged.values)
        channels = list(old.channels)
        for index, channel in enumerate(channels):
            if len(channel.times) and not is_same:
                rate = rates[sections.sensors[channel.name].data or next(iter(rates))]
                channels[index] = replace(channel, times=np.clip(rate * channel.times, start, end))
        return replace(old, grid=grid, inputs=inputs, channels=channels)


def _copied(value: Any, has_files: bool) -> Any:
    """Copy part of a document, without any table or mesh that it holds in place of a file."""
    if isinstance(value, Mapping):
        return {
            key: "unread"
            if has_files and key == "file" and each is not None
            else _copied(each, False)
            for key, each in value.items()
        }
    if isinstance(value, list | tuple):
        return [_copied(each, has_files) for each in value]
    return value.copy() if isinstance(value, np.ndarray) else value


def _mesh_scale(sections: schema.Sections) -> float:
    return (sections.mesh.scale if sections.mesh else None) or 1.0


def _spacings(sections: schema.Sections) -> dict[str, float]:
    return {data.name or "": data.spacing or 1.0 for data in sections.data}


def _scales(sections: schema.Sections) -> dict[str, float]:
    return {name: sensor.scale or 1.0 for name, sensor in sections.sensors.items()}


def _scaled(measurements: Measurements, ratios: Mapping[str, float]) -> Measurements:
    channels = [
        replace(c, values=ratios.get(c.name, 1.0) * c.values) for c in measurements.channels
    ]
    skipped = {n: (t, ratios.get(n, 1.0) * v) for n, (t, v) in measurements.skipped.items()}
    return replace(measurements, channels=channels, skipped=skipped)


def _with_gains(model: HeatModel, ratios: Mapping[str, float]) -> HeatModel:
    """Divide the sensors' outputs by the ratios. Scaling the readings would scale their noise."""
    sensors = dict(model.sensors)
    for name, ratio in ratios.items():
        sensor, factor = sensors[name], Product(1 / ratio)
        sensors[name] = replace(sensor, gain=sensor.gain * factor, offset=sensor.offset * factor)
    return replace(model, sensors=sensors)
