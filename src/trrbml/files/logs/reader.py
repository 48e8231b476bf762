"""Read a log file into times and columns of readings."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from trrbml import limits
from trrbml.errors import InputError, prefix_errors
from trrbml.files.logs.delimited import open_text
from trrbml.files.logs.layout import Layout, find_layout
from trrbml.files.logs.numbers import NumberReader
from trrbml.files.logs.readings import ColumnReader
from trrbml.files.logs.selection import select_rows
from trrbml.files.logs.settings import Settings
from trrbml.files.logs.source import Key, Row, Source
from trrbml.files.logs.table import Table, gather
from trrbml.files.logs.timeline import Epoch, read_timeline
from trrbml.files.logs.workbook import open_sheets
from trrbml.files.text import decode, read_bytes

HEAD_ROWS = 2000
"""The header and the layout are sought in this many rows."""

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Log:
    """A log holds the rows that were kept, oldest first."""

    times: np.ndarray
    """The times are strictly increasing seconds. Dates count from the first row kept."""
    columns: dict[Key, np.ndarray]
    """Each key that was asked for has its readings, with NaN where one is missing."""
    lines: np.ndarray
    """Each time came from this 1-based line, or row of the sheet."""
    origin: str | None
    """This is the first date kept, in ISO form, or None if the times are not dates."""
    warnings: tuple[str, ...]
    epoch: Epoch | None = None
    """This is when time 0 was, unless the times are plain numbers."""


def read_log(path: str | os.PathLike[str], *, columns: Sequence[Key], **keys: Any) -> Log:
    """Read ``columns`` and their times from delimited text or an .xlsx workbook.

    A column is a header name or a 1-based position. ``keys`` are those of `Settings`, with `time`
    or `spacing` among them. Whatever cannot be read for certain raises an `InputError` that names
    the place.
    """
    with prefix_errors(path):
        settings = Settings(**keys)
    source, head, layout = _choose_source(open_sources(path, settings), columns, settings)
    _, log, reader = read_times(source, head, layout, columns, settings)
    readings = {key: reader.read(key) for key in columns}
    return replace(log, columns=readings, warnings=tuple(dict.fromkeys(source.warnings)))


def open_sources(path: str | os.PathLike[str], settings: Settings) -> list[Source]:
    """Return the sheets of a workbook that may hold the log. A text file is its only sheet."""
    with prefix_errors(name := str(path)):
        data = read_bytes(Path(path), limit=limits.MAX_LOG_BYTES)
        if data.startswith(_OLD_EXCEL):
            raise InputError("an .xls or encrypted workbook; save it as plain .xlsx or CSV")
        if is_workbook := data.startswith(_ZIP):
            settings.refuse(["separator"], "is set, but this is an .xlsx workbook")
        else:
            settings.refuse(["sheet"], "is set, but this is not an .xlsx workbook")
    if is_workbook:
        return open_sheets(data, name, settings.sheet)
    return [open_text(decode(data, name, settings.encoding), name, settings)]


def read_times(
    source: Source, head: list[Row], layout: Layout, columns: Sequence[Key], settings: Settings
) -> tuple[Table, Log, ColumnReader]:
    """Return the cells of ``columns``, a log with the times alone, and a reader for the columns."""
    body = head[layout.start :]
    table = gather(source, chain(body, source.rows), layout, columns, settings)
    nearby = [cell for _, cells in body if len(cells) == layout.width for cell in cells[:100]]
    numbers = NumberReader(source, settings.decimal, nearby)
    timeline = read_timeline(table, numbers, settings)
    rows = select_rows(table, timeline)
    times = timeline.seconds(rows)
    reader = ColumnReader(table, rows, times, numbers, settings)
    lines = table.lines[rows[reader.starts]]
    date, epoch = timeline.date_of(rows[0]), timeline.epoch_of(rows[0])
    return table, Log(times[reader.starts], {}, lines, date, (), epoch), reader


def _choose_source(
    sources: list[Source], columns: Sequence[Key], settings: Settings
) -> tuple[Source, list[Row], Layout]:
    """Return the first sheet that has the columns."""
    failures: list[tuple[int, InputError]] = []

    def matching() -> Iterator[tuple[Source, list[Row], Layout]]:
        for source in sources:
            head = list(islice(source.rows, HEAD_ROWS))
            try:
                yield source, head, find_layout(source, head, columns, settings)
            except InputError as error:
                failures.append((len(head), error))

    found = list(islice(matching(), 2))
    if not found:
        raise max(failures, key=lambda failure: failure[0])[1]
    if len(found) > 1:
        source = found[0][0]
        source.warnings.append(
            f"{source.name} is read, but another has these columns too; `sheet` in [data] chooses"
        )
    return found[0]
