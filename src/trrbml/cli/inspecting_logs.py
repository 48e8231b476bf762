"""This module carries out ``trrbml inspect`` for a log, and tells a log from a mesh."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from trrbml.cli import terminal
from trrbml.errors import InputError
from trrbml.files.logs import Log
from trrbml.files.logs.source import toml_value
from trrbml.files.logs.survey import Column, Survey, survey_log
from trrbml.files.problems.conversion import checked_data
from trrbml.files.text import decode

_LOG_ENDINGS = (
    ".csv", ".tsv", ".tab", ".txt", ".dat", ".data", ".log", ".asc", ".prn", ".xlsx", ".xlsm",
    ".xls", ".lvm", ".lev", ".mon",
)  # fmt: skip
_MESH_MARKS = re.compile(
    r"^\s*(\$MeshFormat|\*(NODE|ELEMENT|HEADING)\b|# vtk DataFile|<VTKFile|<Xdmf|mesh3d$|"
    r"MeshVersionFormatted|BEGIN BULK|GRID[ ,*]+\d|VARIABLES\s*=|ZONE\b.*=|/PREP7|NBLOCK,|"
    r"# Created by COMSOL)",
    re.IGNORECASE | re.MULTILINE,
)
"""Lines like these begin mesh files, which may be called .dat or .txt too."""
_TIMESTAMP = re.compile(r"\d[-/.]\d\d?[-/.]\d.{0,8}\d:\d\d")
_PROBE_BYTES = 8192
"""This much of a file's start tells what it is."""
_GAP = 2.5
"""A gap is a step longer than this many times the median of the steps around it."""
_STEPS_AROUND = 21
"""That median is of so many steps, so that a log whose rows thin out has no gaps."""
_GAPS_SHOWN = 5
_IN_FILE = {"first": "from", "last": "to"}
_UNITS = ("d", 86400), ("h", 3600), ("min", 60)


def is_log(path: Path) -> bool:
    """Return whether a file is a log, by its ending or its dates, and is not plainly a mesh."""
    ending = path.suffix.lower()
    text = _beginning(path)
    if _MESH_MARKS.search(text):
        return False
    if ending in _LOG_ENDINGS:
        # Tecplot's meshes share this ending, so the file must at least have a line of numbers.
        return ending != ".dat" or bool(re.search(r"\d[\s,;|\"]+[-+]?\d", text))
    lines = text.splitlines()
    return 2 * sum(bool(_TIMESTAMP.search(line)) for line in lines) > max(len(lines), 2)


def _beginning(path: Path) -> str:
    """Return the start of a text file. Of any other it is empty, and a reader will say why."""
    try:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return decode(file.read(_PROBE_BYTES), path.name)
    except (OSError, ValueError):
        return ""


def inspect(path: Path, settings: list[str], as_json: bool) -> None:
    given = checked_data({**dict(map(_setting, settings)), "file": path}).log_keys()
    try:
        with terminal.progress(f"Reading {path}"):
            survey = survey_log(path, given)
    except InputError as error:
        hint = " (here, with --set KEY=VALUE)" if "[data]" in str(error) else ""
        raise InputError(f"{error}{hint}") from None
    record = _record(path, survey)
    terminal.warn(survey.log.warnings)
    if as_json:
        terminal.print_json(record)
    else:
        _print(path, record)


def _setting(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as TOML, or else is a text without its quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: expected KEY=VALUE, such as date_order=dmy")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.replace("\\t", "\t")


def _record(path: Path, survey: Survey) -> dict[str, Any]:
    log = survey.log
    order = sorted(survey.keys, key=lambda key: key not in ("time", "spacing"))
    keys = {"file": path.as_posix()} | {_IN_FILE.get(key, key): survey.keys[key] for key in order}
    lines = [
        f"{key} = {toml_value(value)}{'  # a guess: check it' * (key in survey.guessed)}"
        for key, value in keys.items()
    ]
    with np.errstate(over="ignore"):
        steps = np.nan_to_num(np.diff(log.times))
        spacing = float(np.nan_to_num(np.median(steps))) if steps.size else None
    return {
        "rows": len(log.times),
        "columns": list(map(_column, survey.columns)),
        "date": log.origin,
        "start": float(log.times[0]),
        "end": float(log.times[-1]),
        "spacing": spacing,
        "gaps": _gaps(log, steps),
        "section": "\n".join(["[data]", *lines, ""]),
        "warnings": list(log.warnings),
    }


def _column(column: Column) -> dict[str, Any]:
    values = column.readings
    return {
        "position": column.position,
        "name": column.name or None,
        "holds": column.holds,
        "readings": len(values),
        "min": float(values.min()) if values.size else None,
        "max": float(values.max()) if values.size else None,
    }


def _gaps(log: Log, steps: np.ndarray) -> list[dict[str, Any]]:
    if not steps.size:
        return []
    width = min(_STEPS_AROUND, len(steps))
    # Only a step that is long beside the shortest can be a gap, and in most logs few are.
    long = np.flatnonzero(steps / _GAP > steps.min())
    first = np.clip(long - width // 2, 0, len(steps) - width)
    usual = np.median(steps[first[:, None] + np.arange(width)], axis=1)
    return [
        {"after": float(log.times[i]), "length": float(steps[i]), "line": int(log.lines[i])}
        for i in long[steps[long] / _GAP > usual]
    ]


def _print(path: Path, record: dict[str, Any]) -> None:
    start, end, gaps = record["start"], record["end"], record["gaps"]
    terminal.print_output(f"{path}: {record['rows']:,} row{'s' * (record['rows'] > 1)}")
    since = f", counted from {record['date'].replace('T', ' ')}" if record["date"] else ""
    terminal.print_output(f"Times: {start:.10g} to {end:.10g} s{since}")
    if record["spacing"] is not None:
        terminal.print_output(f"Span: {_duration(end - start)}")
        terminal.print_output(f"Median spacing: {_duration(record['spacing'])}")
    longest = f", of which the {_GAPS_SHOWN} longest are" if len(gaps) > _GAPS_SHOWN else ""
    terminal.print_output(f"Gaps: {len(gaps) or 'none'}{longest}")
    for gap in sorted(gaps, key=lambda gap: -gap["length"])[:_GAPS_SHOWN]:
        where = f"after {gap['after']:.10g} s, line {gap['line']}"
        terminal.print_output(f"  {_duration(gap['length'])} {where}")
    head = ["Column", "Position", "Holds", "Readings", "Min", "Max"]
    terminal.print_table([head, *map(_row, record["columns"])])
    terminal.print_output()
    for line in record["section"].splitlines():
        terminal.print_output(line)


def _row(column: dict[str, Any]) -> list[str]:
    cells = [column["name"] or "(no name)", str(column["position"]), column["holds"]]
    if not column["readings"]:
        return [*cells, "", "", ""]
    return [*cells, f"{column['readings']:,}", f"{column['min']:.6g}", f"{column['max']:.6g}"]


def _duration(seconds: float) -> str:
    larger = (f" ({seconds / size:.4g} {unit})" for unit, size in _UNITS if seconds >= 2 * size)
    return f"{seconds:.7g} s{next(larger, '')}"
