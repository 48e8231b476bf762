"""Take away what some programs write around the rows of a text log, and keep the lines' numbers."""

import re

_SEARCHED_LINES = 2000
"""A preamble ends within this many lines."""
_DECLARATION = re.compile(r'"?sep=(\\t|[^"\w])"?[,;\t ]*', re.IGNORECASE)
_DATA_SECTION = re.compile(r'\s*"?\[data\]"?[\s,;]*', re.IGNORECASE)
_SETTING = re.compile(r"\s*\[|.*[=:]")
_ROW_COUNT = re.compile(r"\s*\d+[\s,;]*")
_SEVERAL_CELLS = re.compile(r"\S[\s,;|]+[^\s,;|]+[\s,;|]+\S|\S[\s;|]+\S|\D\d*,")
_MONITOR_LINE = re.compile(r"(\d\d:\d\d:\d\d[.,:]\d{3}) -> ?(.*)")


def take_declared_separator(lines: list[str]) -> str | None:
    """Blank a first line such as ``sep=;``, which spreadsheets obey, and return its separator."""
    if not (declared := _DECLARATION.fullmatch(lines[0])):
        return None
    lines[0] = ""
    return declared[1].replace("\\t", "\t")


def blank_settings(lines: list[str]) -> None:
    """Blank the settings above a line ``[Data]``, and the count of rows below it.

    Diver and Solinst files have this form. A row of names just above the mark is kept.
    """
    marks = (i for i, line in enumerate(lines[:_SEARCHED_LINES]) if _DATA_SECTION.fullmatch(line))
    if (mark := next(marks, None)) is None:
        return
    above = [i for i in range(mark) if lines[i].strip()]
    names = [i for i in above[-1:] if not _SETTING.match(lines[i])]
    below = [i for i in range(mark + 1, min(mark + 10, len(lines))) if lines[i].strip()][:2]
    is_counted = (
        len(below) == 2
        and _ROW_COUNT.fullmatch(lines[below[0]])
        and _SEVERAL_CELLS.search(lines[below[1]].strip())
    )
    for i in {*above, mark, *(below[:1] if is_counted else ())} - {*names}:
        lines[i] = ""


def monitor_payloads(sample: list[str]) -> list[str]:
    """Return what a device printed, if the Arduino serial monitor stamped most of these lines."""
    payloads = [found[2] for found in map(_MONITOR_LINE.fullmatch, sample) if found]
    return payloads if 2 * len(payloads) > len(sample) else []


def split_monitor_stamps(lines: list[str], separator: str) -> None:
    """Make cells of the monitor's time and arrow. Text above the readings becomes a header."""
    has_begun = False
    for i, found in enumerate(map(_MONITOR_LINE.fullmatch, lines)):
        if found:
            has_begun = has_begun or bool(re.search(r"(?<![\w.])\d", found[2]))
            time = found[1].replace(",", ".") if has_begun else "time"
            lines[i] = separator.join([time, "->", found[2]]) if found[2].strip() else ""
