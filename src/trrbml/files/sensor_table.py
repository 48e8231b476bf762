"""Write simulated sensor values as CSV."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from trrbml.runs.atomic import replacing

_ROWS_AT_ONCE = 10_000


def write_sensors(path: Path, times: np.ndarray, sensors: Mapping[str, np.ndarray]) -> None:
    """Write a column of times in seconds, and then one for each sensor."""
    clock = "time"
    while clock in sensors:
        clock += "_s"
    header = [clock, *map(_as_text, sensors)]
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    columns = [times, *sensors.values()]
    line = ",".join(["%.15g"] * len(columns)) + "\r\n"
    with replacing(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        # Where a spreadsheet splits at semicolons or tabs, a name must not fall apart either.
        risky = any(mark in name for name in header for mark in ";\t")
        csv.writer(file, quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(header)
        for start in range(0, len(times), _ROWS_AT_ONCE):
            rows = np.column_stack([column[start : start + _ROWS_AT_ONCE] for column in columns])
            file.writelines(line % tuple(row) for row in rows.tolist())


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
