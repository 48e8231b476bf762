"""Read a mapping of columns, or a DataFrame, in place of a log file."""

import datetime
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from trrbml import limits
from trrbml.errors import InputError, suggestion
from trrbml.fem.statement import Column
from trrbml.files.logs import Log, Settings
from trrbml.files.logs.clocks import zone_offsets
from trrbml.files.logs.dates import respell
from trrbml.files.logs.header import normalise
from trrbml.files.logs.long_format import Labels, may_be_labels, no_such_label
from trrbml.files.logs.numbers import is_missing, to_number
from trrbml.files.logs.outliers import screen
from trrbml.files.logs.timeline import dated_epoch
from trrbml.files.logs.units import doubt_seconds, to_seconds
from trrbml.files.problems import schema

INDEX = "index"
"""A DataFrame's index goes by this column name."""

_SECOND = np.timedelta64(1, "s")
_FILE_KEYS = "date_order", "decimal", "separator", "encoding", "sheet"
_ROWS_SAMPLED = 100
"""This many rows decide whether a column may hold the labels of long format."""
_ROUNDING = 1e-9
"""With `spacing`, a row is kept if it misses `from` or `to` by less than this share of a step."""


def is_table(value: Any) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def time_column(table: Any) -> str:
    """Return the column of times in a table that came without a `time` key."""
    for name in _names(table):
        if str(name).lower() == "time":
            return str(name)
    if getattr(getattr(getattr(table, INDEX, None), "dtype", None), "kind", "") in ("m", "M"):
        return INDEX
    if "t" in _names(table):  # Never "T", which is a temperature.
        return "t"
    raise InputError(
        '[data]: no column is called "time" or "t"; name it with data={"file": table, "time": name}'
    )


def table_log(data: schema.Data, keys: Sequence[Column]) -> Log:
    """Return the columns ``keys`` of the table in `file`, as `read_log` would from a file."""
    if not is_table(data.file):
        raise InputError(f"`file` must be a path or a table, not a {type(data.file).__name__}")
    settings = Settings(**data.log_keys())
    settings.refuse(_FILE_KEYS, "is for files, and has no effect on a table")
    table = _Table(data.file, settings, keys)
    times, stamps = table.times()
    inside = np.ones(len(times), bool)
    slack = _ROUNDING * (settings.spacing or 0)
    if settings.first is not None:
        inside &= times >= _bound("from", settings.first, stamps, settings) - slack
    if settings.last is not None:
        inside &= times <= _bound("to", settings.last, stamps, settings) + slack
    if not len(kept := np.flatnonzero(inside)):
        raise InputError("no row lies between `from` and `to`")
    kept = kept[::-1] if times[kept[0]] > times[kept[-1]] else kept
    times, rows = times[kept], table.rows[kept]
    columns = {key: table.readings(key, rows, times) for key in keys}
    for row in rows[1:][np.diff(times) <= 0][:1]:
        cause = f"column {data.time!r}: time stands still or turns back in row {row + 1}"
        raise InputError("; ".join([cause, *table.long_format]))
    warnings = (*table.warnings, *table.long_format)
    if stamps is None:
        return Log(times, columns, rows + 1, None, warnings)
    first = stamps[kept[0]].astype("datetime64[us]")
    epoch = dated_epoch(float(first.astype(np.int64)), bool(settings.zone()) or table.has_zone())
    return Log(times - times[0], columns, rows + 1, first.item().isoformat(), warnings, epoch)


class _Table:
    """This reads the columns of a table, in the ``rows`` that `where` keeps."""

    def __init__(self, table: Any, settings: Settings, keys: Sequence[Column]) -> None:
        self._table, self._settings = table, settings
        self._first = settings.time or next(iter(keys), 1)
        self._length = len(_column(table, self._first))
        limits.check_count(f"column {self._first!r}", self._length, limits.MAX_ROWS, "rows")
        if not self._length:
            raise InputError("no rows")
        self.warnings: list[str] = []
        self.long_format: dict[str, None] = {}
        self.rows = np.arange(self._length)
        for key, label in settings.labels().items():
            cells = [normalise(str(cell)) for cell in self._column(key)[self.rows].tolist()]
            self.rows = self.rows[np.array(cells) == normalise(label)]
            if not len(self.rows):
                raise InputError(no_such_label(key, label, cells))
        self._labels = [labels for name in _names(table) if (labels := self._as_labels(name))]

    def times(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the seconds of the rows, and their dates if they have any."""
        settings, key = self._settings, self._first
        if settings.spacing is not None:
            return settings.spacing * np.arange(len(self.rows)), None
        given = _dates(self._column(key)[self.rows], key, settings, self.has_zone())
        stamps = given if given.dtype.kind == "M" else None
        if given.dtype.kind in "mM":
            settings.refuse(["time_unit"], "is for numbers, but the times are dates or durations")
            times = (given if stamps is None else stamps - np.sort(stamps)[0]) / _SECOND
        else:
            times = self._seconds(_numbers(key, given))
        if stamps is None:
            settings.refuse(["time_zone"], "is for dates, but the times are not")
        for row in self.rows[~np.isfinite(times)][:1]:
            raise InputError(f"column {key!r}: the time in row {row + 1} is missing")
        return times, stamps

    def readings(self, key: Column, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return a column's values, with NaN where one is missing or is an error code."""
        cells, texts = self._column(key)[rows], self._settings.missing_texts()
        if cells.dtype.kind in "OU" and texts:
            cells = np.array([_reading(cell, texts) for cell in cells.tolist()], object)
        values = _numbers(key, cells)
        values[np.isin(values, self._settings.missing_numbers())] = np.nan
        values, findings = screen(values)
        for labels in self._labels:
            if labels.name != key and labels.separate(rows, times, values):
                self.long_format[labels.message(rows)] = None
                return values
        self.warnings += [f"row {rows[at] + 1}, column {key!r}: {cause}" for at, cause in findings]
        return values

    def _seconds(self, numbers: np.ndarray) -> np.ndarray:
        key, unit = self._first, self._settings.time_unit
        name = _names(self._table)[key - 1] if isinstance(key, int) else key
        if unit is None and (doubt := doubt_seconds([str(name)], numbers)):
            self.warnings.append(f"column {key!r}: {doubt.warning()}")
        return to_seconds(numbers, unit)

    def _column(self, key: Column) -> np.ndarray:
        if len(values := _column(self._table, key)) != self._length:
            first = "time" if self._settings.time else f"column {self._first!r}"
            raise InputError(
                f"column {key!r} has {len(values)} rows, but {first} has {self._length}"
            )
        return values

    def has_zone(self) -> bool:
        """Tell whether the times are dates that state their zone."""
        first = str(self._column(self._first)[self.rows[0]])
        with suppress(ValueError):
            pattern = self._settings.date_format
            moment = datetime.datetime.fromisoformat(respell(first, pattern) if pattern else first)
            return moment.tzinfo is not None
        return False

    def _as_labels(self, name: Any) -> Labels | None:
        with suppress(InputError):  # An unused column may hold anything.
            values = self._column(name) if isinstance(name, str) else np.empty(0)
            sample = list(map(str, values[:_ROWS_SAMPLED].tolist()))
            if values.dtype.kind in "OUiu" and name != self._first and may_be_labels(name, sample):
                return Labels(name, list(map(str, values.tolist())))
        return None


def _dates(given: np.ndarray, key: Column, settings: Settings, has_zone: bool) -> np.ndarray:
    """Return a column of dates as `datetime64`, in UTC if its zone is known, and others as is."""
    if (pattern := settings.date_format) and given.dtype.kind not in "mM":
        given = np.array([_formatted(cell, pattern, key) for cell in given.tolist()])
    elif given.dtype.kind in "OU" and isinstance(given[0], str | datetime.date):
        given = np.array([_date(cell, f"column {key!r}") for cell in given.tolist()])
    zone = settings.zone()
    return _in_utc(given, zone) if zone and given.dtype.kind == "M" and not has_zone else given


def _formatted(cell: Any, pattern: str, key: Column) -> np.datetime64 | np.timedelta64:
    if not (text := respell(str(cell), pattern)):
        raise InputError(f'column {key!r}: {cell!r} does not match the `date_format` "{pattern}"')
    if text[2] == ":":  # This is a time of day alone.
        return _date(f"1970-01-01T{text}", "") - np.datetime64(0, "us")
    return _date(text, f"column {key!r}")


def _in_utc(local: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    micro = np.timedelta64(1, "us")
    offsets, skipped = zone_offsets((local - np.datetime64(0, "us")) / micro, zone)
    for moment in local[skipped][:1]:
        raise InputError(f"clocks in {zone} skip {moment}; leave out `time_zone`")
    return local - np.nan_to_num(offsets).astype("int64") * micro


def _bound(key: str, bound: Any, stamps: np.ndarray | None, settings: Settings) -> float:
    """Return `from` or `to` in seconds, which for dates count from the oldest."""
    if isinstance(bound, int | float):
        return float(to_seconds(np.array(float(bound)), settings.time_unit))
    if stamps is None:
        with suppress(TypeError, ValueError):
            if np.isfinite(number := float(bound)):
                return _bound(key, number, stamps, settings)
        raise InputError(f"`{key}` must be a number, as the times are numbers")
    text = (settings.date_format and respell(str(bound), settings.date_format)) or str(bound)
    moment = np.array([_date(text, f"`{key}`")])
    if key == "to" and len(text) <= len("2024-01-31"):
        moment += np.timedelta64(1, "D") - np.timedelta64(1, "us")
    if (zone := settings.zone()) and datetime.datetime.fromisoformat(text).tzinfo is None:
        moment = _in_utc(moment, zone)
    return float((moment[0] - stamps.min()) / _SECOND)


def _reading(cell: Any, missing: set[str]) -> Any:
    """Return a cell of a column of texts as a number, if it is one or is missing."""
    if not isinstance(cell, str):
        return cell
    if is_missing(cell) or cell.strip().lower() in missing:
        return np.nan
    return value if np.isfinite(value := to_number(cell, ".")) else cell


def _names(table: Any) -> list[Any]:
    return list(table if isinstance(table, Mapping) else table.columns)


def _column(table: Any, key: Column) -> np.ndarray:
    names = _names(table)
    if isinstance(key, int):
        if key > len(names):
            raise InputError(f"there is no column {key}: the table has {len(names)}")
        given = table[names[key - 1]]
    elif key in names:
        given = table[key]
    elif key == INDEX and hasattr(table, INDEX):
        given = table.index
    else:
        raise InputError(f"there is no column {key!r}; {suggestion(key, map(str, names))}")
    try:
        values = np.ma.filled(given.astype(float), np.nan) if np.ma.is_masked(given) else given
        if (values := np.asarray(values)).ndim == 1:
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(f"column {key!r} must be one list of values")


def _numbers(key: Column, values: np.ndarray) -> np.ndarray:
    try:
        if values.dtype.kind in "biufO":
            return values.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"column {key!r} must hold numbers, with NaN where one is missing")


def _date(value: Any, place: str) -> np.datetime64:
    """Parse an ISO date. One with a time zone is converted to UTC."""
    try:
        moment = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError(f"{place}: {value!r} is not a date in ISO form") from None
    if moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")
