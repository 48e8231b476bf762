"""Find out what a log holds and which [data] section reads it, without being told its columns."""

import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from trrbml.errors import InputError, prefix_errors
from trrbml.files.logs.clocks import direction
from trrbml.files.logs.header import time_kind
from trrbml.files.logs.instruments import TIME_NAME
from trrbml.files.logs.layout import Layout, find_layout
from trrbml.files.logs.numbers import is_missing, is_number, to_numbers
from trrbml.files.logs.reader import HEAD_ROWS, Log, open_sources, read_times
from trrbml.files.logs.readings import ColumnReader
from trrbml.files.logs.settings import Settings
from trrbml.files.logs.source import Row, Source, toml_value
from trrbml.files.logs.table import Table
from trrbml.files.logs.units import named_unit

_ROWS_SAMPLED = 100
"""This many rows decide what a column holds."""
_ATTEMPTS = 5
"""The log is read at most this often, each time with the keys that the last reading called for."""
_COUNTER_NAME = re.compile(r"#|n|no\.?|nr\.?|number|index|row|record|scan|sample", re.IGNORECASE)
"""A column of such a name rises like a time, but only counts the rows."""


@dataclass(frozen=True)
class Column:
    """This describes one column of a log."""

    position: int
    name: str
    holds: str
    """This is "time", "numbers", "text" or "nothing"."""
    readings: np.ndarray
    """These are its readings without the missing ones."""


@dataclass(frozen=True)
class Survey:
    """A survey has a log's times and warnings, its columns, and the keys that read it so."""

    log: Log
    columns: list[Column]
    keys: dict[str, Any]
    guessed: list[str]
    """These keys rest on a guess, for which there is a warning."""


def survey_log(path: str | os.PathLike[str], given: dict[str, Any]) -> Survey:
    """Read all of a log. The ``given`` keys of `Settings` overrule what would be guessed."""
    keys, guesses = dict(given), dict[str, str]()
    for attempts_left in reversed(range(_ATTEMPTS)):
        with prefix_errors(path):
            settings = Settings(**keys)
        source, head = _first_with_numbers(open_sources(path, settings))
        keys |= {"sheet": source.sheet} if source.sheet else {}
        if settings.time is None and settings.spacing is None:
            keys |= _find_time(source, head, settings, guesses)
            settings = Settings(**keys)
        try:
            log, columns = _read_all(source, head, settings)
        except InputError:
            if not (attempts_left and _take_advice(source, keys, given, guesses)):
                raise
        else:
            if not (attempts_left and _take_advice(source, keys, given, guesses)):
                break
    warnings = (*(f"{path}: {reason}" for reason in guesses.values()), *log.warnings)
    return Survey(replace(log, warnings=warnings), columns, keys, list(guesses))


def _take_advice(
    source: Source, keys: dict[str, Any], given: dict[str, Any], guesses: dict[str, str]
) -> bool:
    """Add the keys that would settle the reader's doubts, and return whether there are any."""
    before = dict(keys)
    for key, (value, reason) in source.advice.items():
        if key not in given:
            keys[key] = keys.get(key, {}) | value if key == "where" else value
            guesses[key] = f"{reason}, so it is shown with `{key} = {toml_value(keys[key])}`"
    return keys != before


def _first_with_numbers(sources: list[Source]) -> tuple[Source, list[Row]]:
    """Return the first sheet that has several rows with numbers, or else the first of all."""
    heads = []
    for source in sources:
        heads.append(head := list(islice(source.rows, HEAD_ROWS)))
        if sum(any(map(is_number, cells)) for _, cells in head if len(cells) > 1) > 2:
            return source, head
    return sources[0], heads[0]


def _find_time(
    source: Source, head: list[Row], settings: Settings, guesses: dict[str, str]
) -> dict[str, Any]:
    """Return the key `time` for the likeliest column, or else a `spacing` to be filled in."""
    trial = replace(source, warnings=[])
    layout = find_layout(trial, head, [], replace(settings, where={}))
    rows = [cells for _, cells in head[layout.start :] if any(map(is_number, cells))]
    rows = rows[-_ROWS_SAMPLED:]
    ranks = [
        _rank_as_time(layout.title(i), [cells[i] for cells in rows if i < len(cells)], settings)
        for i in range(layout.width)
    ]
    if not max(ranks):
        guesses["spacing"] = "no column holds times, so the rows are shown 1 s apart"
        return {"spacing": 1.0}
    column = ranks.index(max(ranks))
    if max(ranks) == 1:
        guesses["time"] = f"column {column + 1} is taken for the times only because it is in order"
    with suppress(InputError):
        name = find_layout(trial, head, [], replace(settings, time=column + 1)).title(column)
        if name and find_layout(trial, head, [], replace(settings, time=name)).anchor == column:
            return {"time": name}
    return {"time": column + 1}


def _rank_as_time(name: str, cells: list[str], settings: Settings) -> int:
    """Return how surely a column holds the times, from 0 for not at all to 5 for dates."""
    cells = [cell for cell in cells if not is_missing(cell)]
    if not cells:
        return 0
    pattern = settings.date_format
    kinds = Counter((pattern and time_kind(cell, pattern)) or time_kind(cell) for cell in cells)
    kind = kinds.most_common(1)[0][0]
    if kind in ("date", "clock"):
        return 5 if kind == "date" else 4
    is_named = bool(TIME_NAME.search(name) or named_unit(name) is not None)
    if kind is None:  # The error for a time in an unknown spelling says what to do.
        return 2 * bool(re.search(r"\d", cells[0]) and (is_named or ":" in cells[0]))
    values = to_numbers(cells, "," if "," in "".join(cells) and "." not in "".join(cells) else ".")
    values = values[np.isfinite(values)]
    steps = np.diff(values) * direction(values)
    if TIME_NAME.search(name) or (is_named and steps.any() and np.mean(steps >= 0) > 3 / 4):
        return 3
    return int(steps.any() and (steps >= 0).all() and not _COUNTER_NAME.fullmatch(name))


def _read_all(source: Source, head: list[Row], settings: Settings) -> tuple[Log, list[Column]]:
    layout = find_layout(source, head, [], settings)
    timing = _timing_columns(layout)
    positions = [i + 1 for i in range(layout.width) if i not in timing]
    layout = replace(layout, index=layout.index | {key: key - 1 for key in positions})
    table, log, reader = read_times(source, head, layout, positions, settings)
    columns = [
        Column(i + 1, layout.title(i), "time", np.empty(0))
        if i in timing
        else _describe(table, reader, i + 1)
        for i in range(layout.width)
    ]
    return replace(log, warnings=tuple(dict.fromkeys(source.warnings))), columns


def _timing_columns(layout: Layout) -> set[float]:
    return set() if layout.kind == "row" else {*layout.time, *(layout.fraction or ())[:1]}


def _describe(table: Table, reader: ColumnReader, position: int) -> Column:
    """Read a column. What would be an error in a used column is a warning here."""
    name = table.layout.title(position - 1)
    try:
        values = reader.read(position)
    except InputError as error:
        if any(map(is_number, table.columns[position])):
            table.source.warnings.append(str(error))
        return Column(position, name, "text", np.empty(0))
    values = values[~np.isnan(values)]
    return Column(position, name, "numbers" if values.size else "nothing", values)
