"""Find the separator of delimited text, and split its lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from trrbml.files.logs.dates import is_clock, is_date, split_timestamp
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.source import COMMENT_MARKS, Row, Source
from trrbml.limits import MAX_ROWS, check_count, check_memory

_SEPARATORS = "\t;|, "
_DECLARATION = re.compile(r'"?sep=(\\t|[^"\w])"?[,;\t ]*', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_NAME_WITH_UNIT = re.compile(r"\S+(?:\s+(?:\[[^][]*\]|\([^()]*\)|°\S+))?")
_CLOCK_NAME = re.compile(r"time|clock|hour|hh|utc|zeit|heure|\bh?ora|tijd|\btid", re.IGNORECASE)
_SAMPLED_LINES = 24
"""The separator is chosen from about this many lines."""
_SAMPLED_CHARACTERS = 400
"""Only this many characters of each sampled line are examined."""
_LINES_IN_CELL = 20
"""A quoted cell may continue over this many more lines."""
_WORDS_IN_DATE = 8
"""A date between spaces has at most this many words."""
_BYTES_PER_LINE = 400
"""Parsing takes about this much memory for each line."""


def open_text(text: str, name: str) -> Source:
    """Return the rows of ``text``, cut at the separator that it declares or that suits it best."""
    count = text.count("\n")
    check_count(name, count, MAX_ROWS, "lines")
    check_memory(name, count * _BYTES_PER_LINE + 2 * len(text))
    lines = text.split("\n")
    sample = _sample(lines)
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines[0] = declared[1].replace("\\t", "\t"), ""
    else:
        fits = {mark: sum(_separator_score(line, mark) for line in sample) for mark in _SEPARATORS}
        if not any(fits.values()):
            fits = {
                mark: text.count(mark, 0, _SAMPLED_CHARACTERS) for mark in _SEPARATORS.strip(" ")
            }
        separator = max(fits, key=fits.__getitem__)
    rows = _spaced_rows(lines, sample) if separator == " " else _rows(lines, separator)
    return Source(name, rows, separator)


def _sample(lines: list[str]) -> list[str]:
    """Pick lines with digits from all over the file, so that no preamble outweighs the data."""
    spread = lines[:: max(1, len(lines) // (20 * _SAMPLED_LINES)) | 1]
    spread = [line for line in spread if re.search(r"\d", line) and not line.startswith("#")]
    return spread[:: max(1, len(spread) // _SAMPLED_LINES)]


def _separator_score(line: str, separator: str) -> float:
    """Score from 0 to 1 how much of a line this separator splits into readable values."""
    line = line[:_SAMPLED_CHARACTERS]
    cells = _join_dates(_words(line)) if separator == " " else _cells(line, separator)
    if len(cells) < 2:
        return 0.0
    sizes = [len("".join(cell.split())) for cell in cells]
    read = sum(size for size, cell in zip(sizes, cells, strict=True) if _is_value(cell))
    return (read / max(sum(sizes), 1)) ** 2


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or is_clock(cell) or is_date(cell)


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
        if any(is_number(cell) or is_date(cell) for cell in inside):
            break
        if cells := _quoted_cells("\n".join(lines[number - 1 : end]), separator):
            return end, cells
    return None


def _spaced_rows(lines: list[str], sample: list[str]) -> Iterator[Row]:
    """Split lines at runs of spaces, keeping dates and names that contain spaces whole.

    A date is one cell with its time of day, unless the header has a name for each.
    """
    rows = [words for words in map(_words, sample) if _starts_data(words)] or [[]]
    count = Counter(map(len, rows)).most_common(1)[0][0]
    typical = next(words for words in rows if len(words) == count)
    spans = _date_spans(typical)
    width = len(_joined(typical, spans))
    date_at, date_end = spans[0] if spans else (0, 0)
    has_clock = any(":" in word for word in typical[date_at:date_end])
    apart = False
    for number, line in enumerate(lines, 1):
        words = _words(line)
        if not words:
            continue
        if not (words[0][:1].isdigit() or _starts_data(words)):
            names = _names(line, (width, width + has_clock))
            if has_clock and len(names) == width + 1 and _CLOCK_NAME.search(names[date_at + 1]):
                apart = True
            yield number, names
            continue
        if spans:
            last = date_end - 1
            as_usual = len(words) == count and words[last].isalpha() == typical[last].isalpha()
            words = _joined(words, spans) if as_usual else _join_dates(words)
        if apart and date_at < len(words) and ":" in words[date_at]:
            words[date_at : date_at + 1] = split_timestamp(words[date_at])
        yield number, words


def _words(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    # No-break spaces mark thousands.
    words = _WORD.findall(re.sub("(?<=[0-9])[\u00a0\u202f](?=[0-9]{3})", "'", line))
    return [quoted or bare for quoted, bare in words]


def _starts_data(words: list[str]) -> bool:
    if not words or words[0].startswith(COMMENT_MARKS):
        return False
    return any(map(is_number, words)) and (len(words) > 1 or is_number(words[0]))


def _names(line: str, widths: tuple[int, int]) -> list[str]:
    """Cut a line of text in the first way that gives a name to each column."""
    line = line.strip()
    bare = line.lstrip("".join(COMMENT_MARKS) + " ")
    ways = [
        way
        for text in (bare, line)
        for way in (re.split(r"\s{2,}|\t", text), _NAME_WITH_UNIT.findall(text), _words(text))
        if '"' not in "".join(way)
    ]
    names = next((way for width in widths for way in ways if len(way) == width), _words(line))
    if names and bare != line and not names[0].startswith(COMMENT_MARKS):
        names[0] = line[0] + names[0]
    return names


def _date_spans(words: list[str]) -> list[tuple[int, int]]:
    """Return the runs of several words that spell one date."""
    spans, start = [], 0
    while start < len(words):
        end = start + 1
        if not is_number(words[start]) or "".join(words[end : end + 1])[:3].isalpha():
            ends = range(min(start + _WORDS_IN_DATE, len(words)), end, -1)
            end = next((e for e in ends if _is_date_phrase(tuple(words[start:e]))), end)
        if end > start + 1:
            spans.append((start, end))
        start = end
    return spans


@lru_cache(maxsize=1024)
def _is_date_phrase(words: tuple[str, ...]) -> bool:
    """Return whether the words form one date.

    A last word that could be a reading, such as -5 or 12.30, is not taken for a time zone or a time
    of day.
    """
    last = words[-1]
    if is_missing(last) or (is_number(last) and not re.fullmatch(r"[-+]0\d\d\d|\d{4}|\d\d", last)):
        return False
    return is_date(" ".join(words)) and not is_number(" ".join(words))


def _join_dates(words: list[str]) -> list[str]:
    return _joined(words, _date_spans(words))


def _joined(words: list[str], spans: list[tuple[int, int]]) -> list[str]:
    cells = words.copy()
    for start, end in reversed(spans):
        cells[start:end] = [" ".join(words[start:end])]
    return cells
