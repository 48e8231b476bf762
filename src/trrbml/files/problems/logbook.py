"""Read the logs of a problem, and put them on one clock."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from trrbml.errors import InputError, suggestion
from trrbml.fem.statement import Column, Logged
from trrbml.files.logs import Log, read_log
from trrbml.files.logs.dates import DAY, SECOND
from trrbml.files.logs.timeline import Epoch
from trrbml.files.problems import schema
from trrbml.files.problems.document import resolve_path
from trrbml.files.problems.tables import table_log


def logged(place: str, column: Column, log: str | None, logs: list[schema.Data]) -> Logged:
    """Return the column that a key names, in the ``log`` that it names or in the only one."""
    if not logs:
        hint = "; without `column` it is only simulated" * place.startswith("[sensors")
        place += " column" * bool(hint)
        raise InputError(f"{place}: the column {column!r} needs a [data] section with a log{hint}")
    names = [data.name for data in logs if data.name]
    if log is None and len(logs) > 1:
        raise InputError(
            f"{place}: there are several logs, so `data` must say which has the column {column!r}; "
            f"{suggestion('', names)}"
        )
    if log is not None and log not in names:
        hint = suggestion(log, names) if names else "[data] has no `name`"
        raise InputError(f"{place} data: no log is called {log!r}; {hint}")
    return Logged(log or logs[0].name or "", column)


class Logbook:
    """The logs by name. Those with dates count their seconds from the earliest row of any."""

    def __init__(
        self,
        sections: schema.Sections,
        places: Mapping[Logged, str],
        with_inputs: Collection[str],
        folder: Path,
    ) -> None:
        """``places`` maps each column to be read to the first key that uses it."""
        self.warnings: list[str] = []
        logs, stated = {}, {data.name or "": data for data in sections.data}
        for name, data in stated.items():
            columns = {key.column: place for key, place in places.items() if key.log == name}
            logs[name] = log = _read(data, columns, folder)
            if not columns and places:
                self.warnings.append(
                    f'{_place(name)}: nothing has data = "{name}", so only its times count'
                )
            named = len(stated) > 1 and not isinstance(data.file, str)
            self.warnings += [f"{_place(name)}: " * named + warning for warning in log.warnings]
        self.date, logs = self._aligned(logs)
        """The date of time zero in ISO form, if there is one."""
        self.logs: dict[str, Log] = {}
        for name, log in logs.items():
            may_start_late = name in with_inputs and isinstance(stated[name].file, str)
            self.logs[name] = kept = _without_events(log, sections.time, may_start_late)
            if kept.times[0] > log.times[0]:
                self.warnings.append(
                    f"{_place(name)}: the {'log' if len(logs) > 1 else 'run'} starts at "
                    f"{kept.times[0]:.10g} s, as no earlier row has a reading"
                )

    def column(self, key: Logged, place: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's times and values, with NaN where one is missing."""
        log = self.logs[key.log]
        values = log.columns[key.column]
        for row in np.flatnonzero(np.abs(values) > schema.LARGEST)[:1]:
            raise InputError(
                f"{place}: column {key.column!r} has {values[row]:g} in row {log.lines[row]}, "
                "which is too large to be a reading"
            )
        return log.times, values

    def _aligned(self, logs: dict[str, Log]) -> tuple[str | None, dict[str, Log]]:
        if not (epochs := {name: log.epoch for name, log in logs.items() if log.epoch}):
            return None, logs
        if all(epoch.clock == "times of day" for epoch in epochs.values()):
            epochs = _across_midnight(epochs, logs)
        earliest, shifted = min(epochs, key=lambda name: epochs[name].microseconds), dict(logs)
        for name, epoch in epochs.items():
            if epoch.clock != (first := epochs[earliest]).clock:
                remedy = (
                    "dates" if "times of day" in (epoch.clock, first.clock) else "a `time_zone`"
                )
                raise InputError(
                    f"{_place(name)}: has {epoch.clock}, and {_place(earliest)} has {first.clock}, "
                    f"so they cannot share a clock; give both {remedy}"
                )
            delay = (epoch.microseconds - first.microseconds) / SECOND
            shifted[name] = replace(logs[name], times=logs[name].times + delay)
        for name in logs.keys() - epochs.keys():
            self.warnings.append(
                f"{_place(name)}: its times are numbers, and are taken to count from the first row "
                f"of {_place(earliest)}"
            )
        covered = shifted[earliest].times[-1]
        for name in sorted(epochs, key=lambda name: epochs[name].microseconds):
            times = shifted[name].times
            if len(times) > 1 and (gap := times[0] - covered) > max(covered, np.ptp(times)):
                self.warnings.append(
                    f"{_place(name)}: begins {gap:.10g} s after all earlier logs have ended; check "
                    "the loggers' clocks, `date_order` and `time_zone`"
                )
            covered = max(covered, times[-1])
        return logs[earliest].origin, shifted


def _across_midnight(epochs: dict[str, Epoch], logs: Mapping[str, Log]) -> dict[str, Epoch]:
    """Put logs without dates on the days that make the whole run shortest."""

    def delay(name: str, first: str) -> float:
        return (epochs[name].microseconds - epochs[first].microseconds) % DAY

    first = min(epochs, key=lambda f: max(delay(n, f) + SECOND * logs[n].times[-1] for n in epochs))
    return {name: epoch._replace(microseconds=delay(name, first)) for name, epoch in epochs.items()}


def _place(name: str | None) -> str:
    return f"[data.{name}]" if name else "[data]"


def _read(data: schema.Data, places: Mapping[Column, str], folder: Path) -> Log:
    try:
        if not isinstance(data.file, str):
            return table_log(data, list(places))
        return read_log(resolve_path(folder, data.file), columns=list(places), **data.log_keys())
    except InputError as error:
        section = _place(data.name)
        users: dict[Column | None, str] = dict.fromkeys(data.where or (), f"{section} where")
        users.update([*places.items(), (data.time, f"{section} time")])
        named = (place for key, place in users.items() if f"no column {key!r}" in str(error))
        raise InputError(f"{next(named, section)}: {error}") from None


def _without_events(log: Log, time: schema.Time, may_start_late: bool) -> Log:
    """Drop the rows without any reading, such as a logger's events, that would end the run.

    Those that begin a file are dropped only if it has inputs, which could not cover them.
    """
    empty = np.ones(len(log.times), bool)
    for values in log.columns.values():
        empty &= np.isnan(values)
    if len(read := np.flatnonzero(~empty)) < 2:
        return log
    first = read[0] if may_start_late and time.start is None else 0
    rows = slice(first, read[-1] + 1 if time.end is None else None)
    return replace(
        log,
        times=log.times[rows],
        columns={key: values[rows] for key, values in log.columns.items()},
        lines=log.lines[rows],
    )
