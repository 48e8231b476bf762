"""Gather the cells that were asked for, in one pass over the rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from trrbml.files.logs.header import Names, normalise, time_kind
from trrbml.files.logs.layout import Key, Layout
from trrbml.files.logs.numbers import is_missing
from trrbml.files.logs.source import Row, Source, filled_width
from trrbml.limits import check_memory

_BYTES_PER_CELL = 80
"""A cell takes about this much memory as a Python string."""
_CELLS_BETWEEN_CHECKS = 2_000_000


@dataclass(frozen=True)
class Table:
    """A table holds every row that may have data, still as text."""

    source: Source
    lines: np.ndarray
    time_label: str
    times: list[str]
    columns: dict[Key, list[str]]
    malformed: dict[int, str]
    """This maps each row whose cells are shifted or cut off to a message that says so."""
    untimed: dict[int, list[str]]
    """This maps each row that plainly has no time to all of its cells."""
    new_header: int | None
    """This is the first row that repeats the header with the columns in another order."""


def gather(
    source: Source, rows: Iterable[Row], layout: Layout, time: Key, keys: Iterable[Key]
) -> Table:
    """Collect the time and the columns ``keys``, without empty rows and repeated headers."""
    keys = list(dict.fromkeys(keys))
    targets = [*(layout.index[key] for key in keys), *layout.time]
    pick, picked = itemgetter(*targets, targets[-1]), list[str]()  # Always a tuple.
    needed = max(targets) + 1
    usual = layout.width if needed <= layout.width else -1
    at, batch = layout.time[0], _CELLS_BETWEEN_CHECKS // len(targets) + 1
    known = {_signature(cells) for cells in layout.preamble}
    lines: list[int] = []
    malformed, untimed, new_header = {}, {}, None
    for line, cells in rows:
        if len(cells) != usual or not cells[at].lstrip(" -")[:1].isdigit():
            if at >= len(cells) or not time_kind(cells[at]):
                if all(map(is_missing, cells)) or _signature(cells) in known:
                    continue
                if not lines and not any(char.isdigit() for cell in cells for char in cell):
                    known.add(_signature(cells))
                    continue
                if lines and new_header is None and _moves_a_column(cells, layout):
                    new_header = len(lines)
                untimed[len(lines)] = cells
            is_sheet = source.separator is None
            if not (is_sheet and len(cells) < layout.width) and layout.is_malformed(cells):
                malformed[len(lines)] = (
                    f"{len(cells)} cell{'s' * (len(cells) > 1)} where other rows have "
                    f"{layout.width}, so the row is shifted or cut off"
                )
            cells = cells + [""] * (needed - len(cells))
        lines.append(line)
        picked += pick(cells)
        if not len(lines) % batch:
            check_memory(source.name, 2 * _CELLS_BETWEEN_CHECKS * _BYTES_PER_CELL)
    series = [picked[place :: len(targets) + 1] for place in range(len(targets))]
    columns, stamps = dict(zip(keys, series, strict=False)), series[len(keys) :]
    times = stamps[0] if len(stamps) == 1 else list(map(_day_and_clock, *stamps))
    return Table(
        source, np.array(lines), repr(time), times, columns, malformed, untimed, new_header
    )


def _day_and_clock(day: str, clock: str) -> str:
    """Join a date and a time of day. An empty time is made unreadable, not midnight."""
    return f"{day.strip()} {clock.strip() or '??:??'}" if day.strip() else clock


def _signature(cells: list[str]) -> tuple[str, ...]:
    return tuple(map(normalise, cells[: filled_width(cells)]))


def _moves_a_column(cells: list[str], layout: Layout) -> bool:
    used = set(layout.index.values())
    places = {name: i for i, name in enumerate(layout.header) if i in used and name.strip()}
    found = Names(places).positions(cells)
    is_header = len(cells) > 1 and len(found) >= min(len(places), 2)
    return is_header and any(places[name] not in columns for name, columns in found.items())
