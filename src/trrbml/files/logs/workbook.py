"""Read the sheets of an .xlsx workbook as rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any

from trrbml import limits
from trrbml.errors import InputError, suggestion
from trrbml.files.logs.numbers import NumericCell
from trrbml.files.logs.source import Row, Source

_BATCH = 500
"""This many rows are read from openpyxl at a time."""
_LONGEST_CLOCK = timedelta(days=59)
"""A date this soon after the workbook's day 0 is a time of day that has passed midnight."""


def open_sheets(data: bytes, name: str, sheet: str | int | None) -> list[Source]:
    """Return the sheet of that name or 1-based position, or else all that are visible."""
    import openpyxl

    with _reading(name):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_count(name, size, limits.MAX_LOG_BYTES, "unpacked bytes")
        limits.check_memory(name, 4 * size)
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
    sheets = book.worksheets
    if sheet is None:
        chosen = [page for page in sheets if page.sheet_state == "visible"] or sheets
    else:
        chosen = [page for number, page in enumerate(sheets, 1) if sheet in (number, page.title)]
    if not chosen:
        hint = suggestion(str(sheet), (page.title for page in sheets))
        raise InputError(f"{name}: there is no `sheet` {sheet!r}; {hint}")
    names = [f"{name}, sheet {page.title!r}" if len(sheets) > 1 else name for page in chosen]
    # In the usual system of dates, which counts a 29 February 1900, day 0 is not the epoch.
    day_zero = book.epoch + timedelta(days=book.epoch.year < 1900)
    return [
        Source(at, _rows(page, at, day_zero), None, sheet=page.title if len(sheets) > 1 else None)
        for page, at in zip(chosen, names, strict=True)
    ]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Turn an exception from openpyxl into an `InputError`.

    For a damaged file it may be anything that zipfile, zlib, the XML parser or openpyxl's own
    checks raise.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{name}: not a readable .xlsx workbook ({cause})") from None


def _rows(sheet: Any, name: str, day_zero: datetime) -> Iterator[Row]:
    # Some writers state too small an extent, at which openpyxl would stop without a word.
    sheet.reset_dimensions()
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with _reading(name):
            batch = list(islice(rows, _BATCH))
        if not batch:
            return
        limits.check_count(name, batch[-1][0], limits.MAX_ROWS, "rows")
        for number, values in batch:
            if values:
                yield number, [_cell(value, day_zero) for value in values]


def _cell(value: object, day_zero: datetime) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        return NumericCell(value)
    if isinstance(value, datetime) and timedelta() <= value - day_zero <= _LONGEST_CLOCK:
        value -= day_zero
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)
