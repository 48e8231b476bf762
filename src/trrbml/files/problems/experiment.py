"""Derive the time grid and the readings from the logs and their sections."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import msgspec
import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.fem.measurements import Measurements
from trrbml.fem.profiles import Grid
from trrbml.fem.statement import Driver, Logged, Series
from trrbml.files.problems import schema
from trrbml.files.problems.inputs import InputReader, Run
from trrbml.files.problems.logbook import Logbook, logged
from trrbml.problem.objective import Channel, check_loss
from trrbml.problem.parameters import Box

_MIN_STEP_IN_ROUNDINGS = 500
"""A time step must be this many times the rounding error of the times."""
_SAME_TIME = 1e-6
"""Two times count as equal if they differ by less than this fraction of a step."""
_BYTES_PER_READING = 16.0
"""A reading is stored as a time and a value."""
_DEFAULT_STEPS, _MOST_DEFAULT_STEPS = 100, 10_000
"""An adaptive run without data returns so many steps. With data it follows their spacing, up to the
second number or twice the rows."""


class Schedule:
    """A schedule holds a run's time grid, and the logs that supply its inputs and readings."""

    def __init__(
        self, sections: schema.Sections, drivers: Mapping[Driver, str], folder: Path
    ) -> None:
        """``drivers`` maps each function of time in the model to the first key that uses it."""
        self._sections, self._drivers = sections, drivers
        try:
            check_loss(sections.fit.loss, sections.fit.loss_scale)
        except InputError as error:
            raise InputError(f"[fit] {error}") from None
        inputs = {key: place for key, place in drivers.items() if isinstance(key, Logged)}
        places, self._columns = dict(inputs), dict[str, tuple[Logged, Logged | None]]()
        """For each sensor with readings, their column and that of their sigmas."""
        for name, sensor in sections.sensors.items():
            if columns := _sensor_columns(f"[sensors.{name}]", sensor, sections.data):
                self._columns[name] = columns
                for column, key in zip(filter(None, columns), ("column", "sigma"), strict=False):
                    places.setdefault(column, f"[sensors.{name}] {key}")
        self._book = Logbook(sections, places, {column.log for column in inputs}, folder)
        self.warnings = list(self._book.warnings)
        time, clocks = sections.time, [log.times for log in self._book.logs.values()]
        adaptive, rows = (
            time.scheme == "adaptive",
            {t for each in clocks for t in each[:2].tolist()},
        )
        is_still = sections.starts_steady() and len(rows) < 2 and len(inputs) == len(drivers)
        if adaptive and is_still and time.end is None:
            step = time.step or 1.0  # Nothing changes, so any run will do.
            time = msgspec.structs.replace(
                time, step=step, end=max([time.start or 0, *rows]) + step
            )
        self.run = run = Run(*_grid(time, clocks), adaptive)
        if sections.fit.skip > run.end - run.grid.start + run.tolerance:
            notes = [f"; {note}" for note in self.warnings if "read as seconds" in note]
            raise InputError(
                f"[fit] skip: {sections.fit.skip:g} s leave out the whole run of "
                f"{run.end - run.grid.start:g} s{''.join(notes)}"
            )

    def measurements(self, sensors: Iterable[str], box: Box) -> Measurements:
        fit, run, channels, skipped = self._sections.fit, self.run, [], {}
        reader = InputReader(run, self._book, box, self.warnings)
        inputs = {driver: reader.waveform(driver, place) for driver, place in self._drivers.items()}
        count = sum(len(self._book.logs[column.log].times) for column, _ in self._columns.values())
        limits.check_memory("[sensors]", _BYTES_PER_READING * count)
        for name in sensors:
            sensor = self._sections.sensors.get(name, schema.Sensor())
            times, values, rows = self._readings(name, sensor)
            first = np.searchsorted(times, run.grid.start + fit.skip - run.tolerance)
            if sensor.column is not None and first == len(times):
                self.warnings.append(
                    f"[sensors.{name}] column: {sensor.column!r} has no reading from "
                    f"{run.grid.start + fit.skip:.10g} to {run.end:.10g} s, so it is not fitted"
                )
            sigma, scales = self._noise(name, sensor, rows[first:])
            channels.append(Channel(name, times[first:], values[first:], sigma, scales=scales))
            skipped[name] = times[:first], values[:first]
        return Measurements(
            run.grid, inputs, channels, skipped, self._book.date, fit.loss, fit.loss_scale
        )

    def _readings(self, name: str, sensor: schema.Sensor) -> tuple[*Series, np.ndarray]:
        """Return the times and values of a sensor's readings within the run, and their rows."""
        if name not in self._columns:
            return np.empty(0), np.empty(0), np.empty(0, int)
        (column, _), (start, dt, steps), run = self._columns[name], self.run.grid, self.run
        times, values = self._book.column(column, f"[sensors.{name}]")
        inside = (times >= start - run.tolerance) & (times <= run.end + run.tolerance)
        rows = np.flatnonzero(inside & ~np.isnan(values))
        times = np.clip(times[rows], start, start + dt * steps)
        return times, values[rows] * (sensor.scale or 1.0), rows

    def _noise(
        self, name: str, sensor: schema.Sensor, rows: np.ndarray
    ) -> tuple[float | None, np.ndarray | None]:
        """Return a sensor's typical sigma, and that over each reading's own if those differ."""
        if not isinstance(sensor.sigma, schema.Sigmas):
            return sensor.sigma, None
        place, (_, column) = f"[sensors.{name}] sigma", self._columns[name]
        assert column is not None
        sigmas = self._book.column(column, place)[1][rows] * (sensor.sigma.scale or 1.0)
        for index in np.flatnonzero(~(sigmas >= 1 / schema.LARGEST))[:1]:
            found = "nothing" if np.isnan(sigmas[index]) else f"{sigmas[index]:g}"
            raise InputError(
                f"{place}: column {column.column!r} has {found} in row "
                f"{self._book.logs[column.log].lines[rows[index]]}, where the reading needs a "
                "positive standard deviation"
            )
        if abs(sensor.scale or 1) != 1 and sensor.sigma.scale is None:
            self.warnings.append(
                f"{place}: column {column.column!r} is taken as it is, though the readings are "
                f"multiplied by {sensor.scale:g}; give it a `scale` of its own"
            )
        if not len(sigmas):
            return None, None
        typical = float(np.median(sigmas))
        return typical, typical / sigmas if np.ptp(sigmas) else None


def _sensor_columns(
    place: str, sensor: schema.Sensor, logs: list[schema.Data]
) -> tuple[Logged, Logged | None] | None:
    """Return the column of a sensor's readings, and that of their sigmas."""
    sigmas = sensor.sigma if isinstance(sensor.sigma, schema.Sigmas) else None
    if sensor.column is None:
        if sensor.scale is not None:
            raise InputError(f"{place} scale: multiplies a `column`, but there is none")
        if sensor.data is not None or sigmas:
            key = "sigma" if sigmas else "data"
            raise InputError(f"{place} {key}: goes with a `column` of readings, but there is none")
        return None
    if sensor.scale == 0:
        raise InputError(f"{place} scale: must not be zero")
    readings = logged(place, sensor.column, sensor.data, logs)
    if sigmas and sigmas.data not in (None, readings.log):
        raise InputError(f"{place} sigma data: must be the log that has the readings")
    return readings, Logged(readings.log, sigmas.column) if sigmas else None


def _grid(given: schema.Time, clocks: list[np.ndarray]) -> tuple[Grid, float, float]:
    """Return the time grid, the end of the run, and the tolerance for comparing times.

    ``clocks`` are the times of each log. The grid's last step passes the end if the step does not
    divide the run.
    """
    start, step, end = given.start, given.step, given.end
    if clocks:
        start = min(float(times[0]) for times in clocks) if start is None else start
        end = max(float(times[-1]) for times in clocks) if end is None else end
    start = start or 0.0
    adaptive, unspaced = given.scheme == "adaptive", (rows := max(map(len, clocks), default=0)) < 2
    if adaptive and end is None:
        raise InputError("[time]: without [data], `end` must be given")
    if end is None or (step is None and unspaced and not adaptive):
        source = "with one row of data" if clocks else "without [data]"
        raise InputError(f"[time]: {source}, `step` and `end` must be given")
    if not end > start:
        raise InputError(f"[time]: the end, {end:.10g} s, must be after the start, {start:.10g} s")
    span, rounding = end - start, 4 * math.ulp(max(abs(start), abs(end)))
    setting = "[time] step"
    if step is None and unspaced:
        step = span / _DEFAULT_STEPS
    elif step is None:
        setting += " (by default the data's median spacing)"
        step = min(float(np.median(np.diff(times))) for times in clocks if len(times) > 1)
        # The rounding of one spacing must not add up over the run.
        whole = np.rint(span / step)
        if adaptive:  # The steps only space the results, so they may as well end with the run.
            step = span / float(np.clip(whole, 1, max(_MOST_DEFAULT_STEPS, 2 * rows)))
        elif whole >= 1 and abs(span / whole - step) <= rounding:
            step = float(span / whole)
    limits.check_count(setting, span / step, limits.MAX_STEPS, "steps")
    if step < _MIN_STEP_IN_ROUNDINGS * rounding:
        raise InputError(
            f"{setting}: {step:g} s is lost in the rounding of times near {end:.10g} s; "
            "count the times from the start of the run"
        )
    tolerance = max(_SAME_TIME * min(step, span), rounding)
    return Grid(start, step, max(math.ceil((span - tolerance) / step), 1)), end, tolerance
