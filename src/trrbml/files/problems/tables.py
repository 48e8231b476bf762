"""Read a mapping of columns, or a DataFrame, in place of a log file."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from trrbml import limits
from trrbml.errors import InputError, suggestion
from trrbml.fem.statement import Column
from trrbml.files.logs import Log
from trrbml.files.problems import schema

INDEX = "index"
"""A DataFrame's index goes by this column name."""

_SECOND = np.timedelta64(1, "s")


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
    if not is_table(data.file):
        raise InputError(f"`file` must be a path or a table, not a {type(data.file).__name__}")
    for key in ("date_order", "decimal", "encoding", "sheet"):
        if getattr(data, key) is not None:
            raise InputError(f"`{key}` is for files, and has no effect on a table")
    stamps = _column(data.file, data.time)
    limits.check_count(f"column {data.time!r}", len(stamps), limits.MAX_ROWS, "rows")
    if stamps.dtype.kind in "OU" and len(stamps) and isinstance(stamps[0], str | datetime.date):
        stamps = np.array([_date(stamp, f"column {data.time!r}") for stamp in stamps.tolist()])
    dated = stamps.dtype.kind == "M"
    zero: Any = np.sort(stamps)[:1] if dated else 0
    times = (stamps - zero) / _SECOND if stamps.dtype.kind in "mM" else _numbers(data.time, stamps)
    for row in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(f"column {data.time!r}: the time in row {row + 1} is missing")

    def seconds(key: str, bound: Any) -> float:
        if isinstance(bound, int | float):
            return bound
        if not dated:
            raise InputError(f"`{key}` must be a number, as the times are seconds")
        moment = _date(bound, f"`{key}`")
        if key == "to" and len(str(bound)) <= len("2024-01-31"):
            moment += np.timedelta64(1, "D") - np.timedelta64(1, "us")
        return float(((moment - zero) / _SECOND)[0])

    inside = np.ones(len(times), bool)
    if data.first is not None and len(times):
        inside &= times >= seconds("from", data.first)
    if data.last is not None and len(times):
        inside &= times <= seconds("to", data.last)
    if not len(rows := np.flatnonzero(inside)):
        raise InputError("no row lies between `from` and `to`" if len(times) else "no rows")
    rows = rows[::-1] if times[rows[0]] > times[rows[-1]] else rows
    for row in rows[1:][np.diff(times[rows]) <= 0][:1]:
        raise InputError(f"column {data.time!r}: time stands still or turns back in row {row + 1}")
    columns = {}
    for column in keys:
        if len(values := _column(data.file, column)) != len(times):
            raise InputError(f"column {column!r} has {len(values)} rows, but time has {len(times)}")
        columns[column] = _numbers(column, values[rows])
    if not dated:
        return Log(times[rows], columns, rows + 1, None, ())
    origin = stamps[rows[0]].astype("datetime64[us]").item().isoformat()
    return Log(times[rows] - times[rows[0]], columns, rows + 1, origin, ())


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
