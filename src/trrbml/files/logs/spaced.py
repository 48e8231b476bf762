"""Split lines at runs of spaces, keeping dates and names that contain spaces whole."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

from trrbml.files.logs.dates import has_unknown_zone, is_clock, is_date, respell, split_timestamp
from trrbml.files.logs.instruments import CLOCK_NAME, DATE_NAME
from trrbml.files.logs.numbers import is_missing, is_number
from trrbml.files.logs.source import COMMENT_MARKS, Row, Source

_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_NAME_WITH_UNIT = re.compile(r"\S+(?:\s+(?:\[[^][]*\]|\([^()]*\)|°\S+))?")
_LIST_OF_NAMES = re.compile(r"^(?:columns?|fields)\s*:\s*", re.IGNORECASE)
_SETTING = re.compile(r"=|:(?!\S)")
_WORDS_IN_DATE = 8
"""A date between spaces has at most this many words."""


def spaced_rows(
    source: Source, lines: list[str], sample: list[str], pattern: str | None
) -> Iterator[Row]:
    """Return the rows. A date is one cell with its time of day, unless the header names each."""
    typical = _typical_words(sample, pattern)
    spans = _date_spans(typical, pattern)
    width = len(_joined(typical, spans))
    date_at, date_end = spans[0] if spans else (0, 0)
    has_clock = any(":" in word for word in typical[date_at:date_end])
    apart = False
    for number, line in enumerate(lines, 1):
        if not (words := split_words(line)):
            continue
        if not (words[0][:1].isdigit() or _starts_data(words)):
            names = split_names(line, (width, width + has_clock))
            if has_clock and not apart and len(names) == width + 1:
                apart = _names_day_and_clock(source, (number, names), date_at)
            yield number, names
            continue
        if spans:
            last = date_end - 1
            usual = len(words) == len(typical) and words[last].isalpha() == typical[last].isalpha()
            words = _joined(words, spans) if usual else join_dates(words, pattern)
        if apart and ":" in "".join(words[date_at : date_at + 1]):
            words[date_at : date_at + 1] = split_timestamp(words[date_at])
        yield number, words


def _typical_words(sample: list[str], pattern: str | None) -> list[str]:
    """Return a row of data with the usual number of words, and its dates in the usual places."""
    rows = [words for words in map(split_words, sample) if _starts_data(words)] or [[]]
    shapes = [(len(words), *_date_spans(words, pattern)) for words in rows]
    return rows[shapes.index(Counter(shapes).most_common(1)[0][0])]


def _names_day_and_clock(source: Source, row: Row, at: int) -> bool:
    """Return whether a row is a header with one name for the date and one for the time of day.

    A line of a preamble, such as ``Start Time = 10:00``, may have as many words by chance.
    """
    line, names = row
    is_setting = any(_SETTING.search(name) or is_clock(name) or is_date(name) for name in names)
    if is_setting or not CLOCK_NAME.search(names[at + 1]):
        return False
    if not DATE_NAME.search(names[at]):
        source.warn(line, "this is taken for a header, so date and time of day are two columns")
    return True


def split_words(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    # No-break spaces mark thousands.
    words = _WORD.findall(re.sub("(?<=[0-9])[\u00a0\u202f](?=[0-9]{3})", "'", line))
    return [quoted or bare for quoted, bare in words]


def _starts_data(words: list[str]) -> bool:
    if not words or words[0].startswith(COMMENT_MARKS):
        return False
    return any(map(is_number, words)) and (len(words) > 1 or is_number(words[0]))


def split_names(line: str, widths: tuple[int, ...]) -> list[str]:
    """Cut a line of text in the first way that gives a name to each column."""
    line = line.strip()
    bare = _LIST_OF_NAMES.sub("", line.lstrip("".join(COMMENT_MARKS) + " "))
    ways = [way for text in (bare, line) for way in _ways(text) if '"' not in "".join(way)]
    names = next((way for width in widths for way in ways if len(way) == width), split_words(line))
    if names and line.startswith(COMMENT_MARKS) and not names[0].startswith(COMMENT_MARKS):
        names[0] = line[0] + names[0]
    return names


def _ways(text: str) -> list[list[str]]:
    listed, packed = re.split(r"\s*[,;|]\s+", text), re.split(r"\s*[,;|]\s*", text)
    spaced = [re.split(r"\s{2,}|\t", text), _NAME_WITH_UNIT.findall(text), split_words(text)]
    # Names that stand far apart may have commas of their own, as in "Temp, °C".
    return [spaced[0], listed, *spaced[1:], packed] if ",  " not in text else [listed, *spaced]


def join_dates(words: list[str], pattern: str | None) -> list[str]:
    """Return the words with those of each date joined. ``pattern`` is the `date_format`."""
    return _joined(words, _date_spans(words, pattern))


def _date_spans(words: list[str], pattern: str | None) -> list[tuple[int, int]]:
    """Return the runs of several words that spell one date."""
    spans, start = [], 0
    while start < len(words):
        end = start + 1
        if pattern or not is_number(words[start]) or "".join(words[end : end + 1])[:3].isalpha():
            ends = range(min(start + _WORDS_IN_DATE, len(words)), end, -1)
            end = next((e for e in ends if _is_date_phrase(tuple(words[start:e]), pattern)), end)
        if end > start + 1:
            spans.append((start, end))
        start = end
    return spans


@lru_cache(maxsize=1024)
def _is_date_phrase(words: tuple[str, ...], pattern: str | None) -> bool:
    """Return whether the words form one date.

    A last word that could be a reading or a remark, such as -5, 12.30 or HOT, is not taken for a
    time zone or a time of day.
    """
    last, text = words[-1], " ".join(words)
    if pattern and len(words) == len(pattern.split()):
        return bool(respell(text, pattern)) and not all(map(is_number, words))
    if is_missing(last) or has_unknown_zone(last):
        return False
    if is_number(last) and not re.fullmatch(r"[-+]0\d\d\d|\d{4}|\d\d", last):
        return False
    return is_date(respell(text, pattern) if pattern else text) and not is_number(text)


def _joined(words: list[str], spans: list[tuple[int, int]]) -> list[str]:
    cells = words.copy()
    for start, end in reversed(spans):
        cells[start:end] = [" ".join(words[start:end])]
    return cells
