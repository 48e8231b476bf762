"""Derive the time grid, the inputs and the readings from the log and its sections."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.fem.measurements import Measurements
from trrbml.fem.profiles import Grid
from trrbml.fem.statement import Column, Series
from trrbml.files.logs import Log, read_log
from trrbml.files.problems import schema
from trrbml.files.problems.document import resolve_path
from trrbml.files.problems.tables import table_log
from trrbml.problem.objective import Channel, check_loss

_LONG_GAP = 10
"""A gap in an input draws a warning if it exceeds this many usual spacings."""
_RUN_PARTS = 20
"""Half as many spacings suffice if the gap also exceeds the run's length divided by this."""
_OVERSAMPLING = 1.5
"""An input is checked for lost detail if it has more than this many values per time step."""
_MIN_STEP_IN_ROUNDINGS = 500
"""A time step must be this many times the rounding error of the times."""
_SAME_TIME = 1e-6
"""Two times count as equal if they differ by less than this fraction of a step."""
_BYTES_PER_READING = 16.0
"""A reading is stored as a time and a value."""
_DEFAULT_STEPS, _MOST_DEFAULT_STEPS = 100, 10_000
"""An adaptive run without data returns so many steps. With data it follows their spacing, up to the
second number or twice the rows."""
_MISSED = 0.1
"""The time grid may miss this fraction of an input's range without a warning."""


class Schedule:
    """A schedule holds a run's time grid, and the log that supplies its inputs and readings."""

    def __init__(
        self, sections: schema.Sections, inputs: Mapping[Column, str], folder: Path
    ) -> None:
        self._sections = sections
        try:
            check_loss(sections.fit.loss, sections.fit.loss_scale)
        except InputError as error:
            raise InputError(f"[fit] {error}") from None
        places = dict(inputs)
        for name, sensor in sections.sensors.items():
            if sensor.column is not None:
                places.setdefault(sensor.column, f"[sensors.{name}] column")
        self._log = _read(sections.data, places, folder)
        if self._log is not None:
            self._log = _without_events(self._log, sections, bool(inputs))
        self.warnings = list(self._log.warnings if self._log else ())
        self._adaptive, time = sections.time.scheme == "adaptive", sections.time
        steady = sections.initial is None or sections.initial.temperature == "steady"
        rows = [] if self._log is None else self._log.times[:2].tolist()
        if self._adaptive and steady and len(rows) < 2 and time.end is None:
            step = time.step or 1.0  # Nothing changes, so any run will do.
            time = msgspec.structs.replace(
                time, step=step, end=max([time.start or 0, *rows]) + step
            )
        self._grid, self._end, self._tolerance = _grid(time, self._log)
        if sections.fit.skip > self._end - self._grid.start + self._tolerance:
            notes = [f"; {note}" for note in self.warnings if "read as seconds" in note]
            raise InputError(
                f"[fit] skip: {sections.fit.skip:g} s leave out the whole run of "
                f"{self._end - self._grid.start:g} s{''.join(notes)}"
            )
        self._inputs = {column: self._input(column, place) for column, place in inputs.items()}

    def experiment(self, sensors: Iterable[str]) -> Measurements:
        fit, channels, skipped = self._sections.fit, [], {}
        logged = sum(sensor.column is not None for sensor in self._sections.sensors.values())
        limits.check_memory(
            "[sensors]", _BYTES_PER_READING * logged * len(self._log.times if self._log else ())
        )
        for name in sensors:
            sensor = self._sections.sensors.get(name, schema.Sensor())
            times, values = self._readings(f"[sensors.{name}]", sensor)
            first = np.searchsorted(times, self._grid.start + fit.skip - self._tolerance)
            if sensor.column is not None and first == len(times):
                self.warnings.append(
                    f"[sensors.{name}] column: {sensor.column!r} has no reading from "
                    f"{self._grid.start + fit.skip:.10g} to {self._end:.10g} s, so it is not fitted"
                )
            channels.append(Channel(name, times[first:], values[first:], sensor.sigma))
            skipped[name] = times[:first], values[:first]
        date = self._log.origin if self._log else None
        return Measurements(
            self._grid, self._inputs, channels, skipped, date, fit.loss, fit.loss_scale
        )

    def _series(self, column: Column, place: str) -> Series:
        assert self._log is not None
        values = self._log.columns[column]
        for row in np.flatnonzero(np.abs(values) > schema.LARGEST)[:1]:
            raise InputError(
                f"{place}: column {column!r} has {values[row]:g} in row {self._log.lines[row]}, "
                "which is too large to be a reading"
            )
        known = ~np.isnan(values)
        return self._log.times[known], values[known]

    def _readings(self, place: str, sensor: schema.Sensor) -> Series:
        if sensor.column is None:
            if sensor.scale is not None:
                raise InputError(f"{place} scale: multiplies a `column`, but there is none")
            return np.empty(0), np.empty(0)
        if sensor.scale == 0:
            raise InputError(f"{place} scale: must not be zero")
        times, values = self._series(sensor.column, place)
        start, dt, steps = self._grid
        inside = (times >= start - self._tolerance) & (times <= self._end + self._tolerance)
        times = np.clip(times[inside], start, start + dt * steps)
        return times, values[inside] * (sensor.scale or 1.0)

    def _input(self, column: Column, place: str) -> Series:
        times, values = self._series(column, place)
        start, end, label = self._grid.start, self._end, f"{place}: column {column!r}"
        notes = (note for note in self.warnings if f"column {column!r}:" in note)
        codes = "".join(f"; {note}" for note in notes if "error code" in note)
        if not len(times):
            raise InputError(f"{label} has no values{codes}")
        if self._adaptive and self._log is not None and len(self._log.times) == 1:
            return times, values
        if times[0] > start + self._tolerance or times[-1] < end - self._tolerance:
            raise InputError(
                f"{label} covers {times[0]:.10g} to {times[-1]:.10g} s, but the run is from "
                f"{start:.10g} to {end:.10g} s; shorten it with [time] start and end, or "
                f"[data] from and to{codes}"
            )
        self._warn_of_gaps(label, times)
        if not self._adaptive:
            self._warn_of_coarse_step(label, times, values)
        return times, values

    def _warn_of_gaps(self, label: str, times: np.ndarray) -> None:
        assert self._log is not None
        start, end = self._grid.start, self._end
        if len(times) < 2:
            return
        gaps = np.diff(times)
        # The column's own spacing, unless so little of it is left that gaps make up the median.
        usual = np.median(gaps if len(gaps) > _LONG_GAP else np.diff(self._log.times))
        long = (gaps > _LONG_GAP * usual) | (
            gaps > max(_LONG_GAP / 2 * usual, (end - start) / _RUN_PARTS)
        )
        long &= (
            (gaps > self._grid.dt * (not self._adaptive)) & (times[1:] > start) & (times[:-1] < end)
        )
        if long.any():
            worst = int(np.argmax(gaps * long))
            line = self._log.lines[np.searchsorted(self._log.times, times[worst])]
            more = f" (the longest of {long.sum():,})" if long.sum() > 1 else ""
            self.warnings.append(
                f"{label} has a gap of {gaps[worst]:g} s after {times[worst]:.10g} s, row {line}"
                f"{more}; this input is taken as a straight line across it"
            )

    def _warn_of_coarse_step(self, label: str, times: np.ndarray, values: np.ndarray) -> None:
        start, dt, steps = self._grid
        inside = (times >= start) & (times <= self._end)
        if inside.sum() <= _OVERSAMPLING * (steps + 1):
            return
        grid = start + dt * np.arange(steps + 1)
        seen = np.interp(times[inside], grid, np.interp(grid, times, values))
        missed, spread = np.abs(seen - values[inside]), np.ptp(values[inside])
        if spread and missed.max() > _MISSED * spread:
            self.warnings.append(
                f"{label} changes faster than a [time] step of {dt:g} s can follow: at "
                f"{times[inside][missed.argmax()]:.10g} s the model's input is off by "
                f'{missed.max():.3g}; scheme = "adaptive" follows every row'
            )


def _read(data: schema.Data | None, places: Mapping[Column, str], folder: Path) -> Log | None:
    if data is None:
        for column, place in places.items():
            hint = "; without `column` it is only simulated" * place.startswith("[sensors")
            raise InputError(
                f"{place}: the column {column!r} needs a [data] section with a log{hint}"
            )
        return None
    try:
        if not isinstance(data.file, str):
            return table_log(data, list(places))
        return read_log(resolve_path(folder, data.file), columns=list(places), **data.log_keys())
    except InputError as error:
        users: dict[Column | None, str] = dict.fromkeys(data.where or (), "[data] where")
        users.update([*places.items(), (data.time, "[data] time")])
        named = (place for key, place in users.items() if f"no column {key!r}" in str(error))
        raise InputError(f"{next(named, '[data]')}: {error}") from None


def _without_events(log: Log, sections: schema.Sections, has_inputs: bool) -> Log:
    """Drop the rows without any reading, such as a logger's events, that would end the run.

    Those that begin a file are dropped only if there are inputs, which could not cover them.
    """
    empty = np.ones(len(log.times), bool)
    for values in log.columns.values():
        empty &= np.isnan(values)
    if len(read := np.flatnonzero(~empty)) < 2:
        return log
    is_file = sections.data is not None and isinstance(sections.data.file, str)
    first = read[0] if is_file and has_inputs and sections.time.start is None else 0
    rows = slice(first, read[-1] + 1 if sections.time.end is None else None)
    late = f"[data]: the run starts at {log.times[first]:.10g} s, as no earlier row has a reading"
    return replace(
        log,
        times=log.times[rows],
        columns={key: values[rows] for key, values in log.columns.items()},
        lines=log.lines[rows],
        warnings=(*log.warnings, late) if first else log.warnings,
    )


def _grid(given: schema.Time, log: Log | None) -> tuple[Grid, float, float]:
    """Return the time grid, the end of the run, and the tolerance for comparing times.

    The grid's last step passes the end if the step does not divide the run.
    """
    start, step, end = given.start, given.step, given.end
    if log is not None:
        start = float(log.times[0]) if start is None else start
        end = float(log.times[-1]) if end is None else end
    start = start or 0.0
    adaptive, unspaced = given.scheme == "adaptive", log is None or len(log.times) < 2
    if adaptive and end is None:
        raise InputError("[time]: without [data], `end` must be given")
    if end is None or (step is None and unspaced and not adaptive):
        source = "without [data]" if log is None else "with one row of data"
        raise InputError(f"[time]: {source}, `step` and `end` must be given")
    if not end > start:
        raise InputError(f"[time]: the end, {end:.10g} s, must be after the start, {start:.10g} s")
    span, rounding = end - start, 4 * math.ulp(max(abs(start), abs(end)))
    setting = "[time] step"
    if step is None and unspaced:
        step = span / _DEFAULT_STEPS
    elif step is None:
        assert log is not None
        setting += " (by default the data's median spacing)"
        step = float(np.median(np.diff(log.times)))
        # The rounding of one spacing must not add up over the run.
        whole = np.rint(span / step)
        if adaptive:  # The steps only space the results, so they may as well end with the run.
            step = span / float(np.clip(whole, 1, max(_MOST_DEFAULT_STEPS, 2 * len(log.times))))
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
