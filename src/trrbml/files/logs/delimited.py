"""Find the separator of delimited text, and split its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain

from trrbml.files.logs import framing, labview
from trrbml.files.logs.header import time_kind
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.settings import Settings
from trrbml.files.logs.source import COMMENT_MARKS, Row, Source, shown
from trrbml.files.logs.spaced import join_dates, spaced_rows, split_names, split_words
from trrbml.limits import MAX_ROWS, check_count, check_memory

_SEPARATORS = "\t;|, "
_UNSPLIT = re.compile(r"[,;|][-+]?[\d.]+(?:$|[,;|])|^[-+\d.]+[,;|]")
"""A word of this form has a number that some other separator would set free."""
_UNSPLIT_PENALTY = 1e-3
"""This factor lets that separator win over spaces, even if it leaves a date unreadable."""
_WELL_READ = 0.25
"""Lines for which no separator scores this much, such as names, decide only if all are so."""
_SAMPLED_LINES = 24
"""The separator is chosen from about this many lines."""
_SAMPLED_CHARACTERS = 400
"""Only this many characters of each sampled line are examined."""
_LINES_IN_CELL = 20
"""A quoted cell may continue over this many more lines."""
_BYTES_PER_LINE = 400
"""Parsing takes about this much memory for each line."""


def open_text(text: str, name: str, settings: Settings) -> Source:
    """Return the rows of ``text``, cut at the separator that is declared or that suits it best."""
    count = text.count("\n")
    check_count(name, count, MAX_ROWS, "lines")
    check_memory(name, count * _BYTES_PER_LINE + 2 * len(text))
    lines = text.split("\n")
    declared = framing.take_declared_separator(lines)
    source = Source(name, iter(()), settings.separator or declared)
    if signature := labview.SIGNATURE.match(text):
        source.separator = source.separator or signature[1] or ("\t" if "\t" in text else ",")
        rows = _rows(lines, source.separator)
        source.rows = labview.plain_rows(source, rows, warns=settings.spacing is None)
        return source
    framing.blank_settings(lines)
    if payloads := framing.monitor_payloads(_sample(lines)):
        source.separator = source.separator or _monitor_separator(source, payloads, settings)
        framing.split_monitor_stamps(lines, source.separator)
    sample = _sample(lines)
    source.separator = source.separator or _best_separator(sample, settings) or _commonest(text)
    if source.separator == " ":
        source.rows = spaced_rows(source, lines, sample, settings.date_format)
    else:
        source.rows = _with_commented_names(
            _rows(lines, source.separator), sample, source.separator
        )
    return source


def _sample(lines: list[str]) -> list[str]:
    """Pick lines with digits from all over the file, so that no preamble outweighs the data."""
    spread = lines[:: max(1, len(lines) // (20 * _SAMPLED_LINES)) | 1]
    spread = [line for line in spread if re.search(r"\d", line) and not line.startswith("#")]
    return spread[:: max(1, len(spread) // _SAMPLED_LINES)]


def _best_separator(sample: list[str], settings: Settings) -> str | None:
    """Return the separator that gives the most readable values, unless none gives any."""
    marks = _SEPARATORS
    if settings.decimal == "," and all(map(is_number, sample[1:])):
        return marks[0]  # There is a single column.
    scores = [[_score(line, mark, settings.date_format) for mark in marks] for line in sample]
    scores = [line for line in scores if max(line) >= _WELL_READ] or scores
    totals = dict(zip(marks, map(sum, zip(*scores, strict=True)), strict=False))
    return max(totals, key=totals.__getitem__) if any(totals.values()) else None


def _commonest(text: str) -> str:
    return max(_SEPARATORS.strip(" "), key=lambda mark: text.count(mark, 0, _SAMPLED_CHARACTERS))


def _monitor_separator(source: Source, payloads: list[str], settings: Settings) -> str:
    """Return the separator of what a device printed to the serial monitor."""
    separator = _best_separator(payloads, settings) or " "
    if separator == "," and is_number(payloads[-1]) and settings.decimal is None:
        source.warnings.append(
            f"{source.name}: {shown(payloads[-1])} is read as two numbers; "
            '`decimal` in [data] settles it, as "." for two or "," for one'
        )
    return separator


def _score(line: str, separator: str, pattern: str | None) -> float:
    """Score from 0 to 1 how much of a line this separator splits into readable values."""
    line = line[:_SAMPLED_CHARACTERS]
    cells = join_dates(split_words(line), pattern) if separator == " " else _cells(line, separator)
    if len(cells) < 2:
        return 0.0
    unread = [cell for cell in cells if not _is_value(cell, pattern)]
    size, lost = (len("".join("".join(part).split())) for part in (cells, unread))
    score = ((size - lost) / max(size, 1)) ** 2
    is_unsplit = separator == " " and any(map(_UNSPLIT.search, unread))
    return score * _UNSPLIT_PENALTY if is_unsplit else score


def _is_value(cell: str, pattern: str | None) -> bool:
    return bool(is_missing(cell) or time_kind(cell) or (pattern and time_kind(cell, pattern)))


def _with_commented_names(rows: Iterator[Row], sample: list[str], separator: str) -> Iterator[Row]:
    """Split comments above the data into names, if they lack the separator but fit the columns."""
    widths = Counter(len(_cells(line, separator)) for line in sample).most_common(1)
    top = []
    for line, cells in rows:
        is_comment = len(cells) == 1 and cells[0].startswith(COMMENT_MARKS)
        if is_comment and widths:
            names = split_names(cells[0], widths[0][:1])
            fits = len(names) == widths[0][0] and not any(map(time_kind, names))
            cells = names if fits else cells
        top.append((line, cells))
        if not is_comment:
            break
    return chain(top, rows)


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    return _quoted_cells(line, separator) or [
        cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
        for cell in map(str.strip, line.split(separator))
    ]


def _quoted_cells(text: str, separator: str) -> list[str] | None:
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return None


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Split each line by itself, so that a stray quote cannot swallow the rows below it."""
    done = 0
    for number, line in enumerate(lines, 1):
        if number <= done or not line:
            continue
        if '"' not in line:
            yield number, line.split(separator)
        elif line.count('"') % 2 and (whole := _continued(lines, number, separator)):
            done, cells = whole
            yield number, cells
        else:
            yield number, _cells(line, separator)


def _continued(lines: list[str], number: int, separator: str) -> Row | None:
    """Return the last line and the cells of a row that has line breaks in a quoted cell."""
    if _quoted_cells(lines[number - 1], separator):
        return None
    for end, line in enumerate(lines[number : number + _LINES_IN_CELL], number + 1):
        inside = line.partition('"')[0].split(separator)[:-1]
        if any(time_kind(cell) in ("number", "date") for cell in inside):
            break
        if cells := _quoted_cells("\n".join(lines[number - 1 : end]), separator):
            return end, cells
    return None
