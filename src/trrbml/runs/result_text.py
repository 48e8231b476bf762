"""A result's JSON record as a table, for a terminal or a notebook."""

import math
from html import escape
from typing import Any

_MOST_SENSORS = 12


def plain(record: dict[str, Any]) -> str:
    blocks = ["\n".join(_summary(record))]
    for table in _tables(record):
        rows = [[_printable(cell) for cell in row] for row in table]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([r[0].ljust(first), *map(str.rjust, r[1:], widths)]) for r in rows]
        blocks.append("\n".join(lines))
    if record["warnings"]:
        blocks.append("\n".join(f"Warning: {_printable(text)}" for text in record["warnings"]))
    return "\n\n".join(blocks)


def html(record: dict[str, Any]) -> str:
    def each(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    parts = [each("p", _summary(record))]
    for head, *rows in _tables(record):
        body = "".join(f"<tr>{each('td', row)}</tr>" for row in rows)
        parts.append(f"<table><thead><tr>{each('th', head)}</tr></thead>{body}</table>")
    if record["warnings"]:
        parts.append(f"<p><b>Warnings</b></p><ul>{each('li', record['warnings'])}</ul>")
    return f"<div>{''.join(parts)}</div>"


def _summary(record: dict[str, Any]) -> list[str]:
    counts = ", ".join(f"{tier} {count}" for tier, count in record["evaluations"].items())
    objective = math.nan if record["objective"] is None else record["objective"]
    return [
        f"{record['status']}: {record['message']}",
        f"objective {objective:.7g}; iterations {record['nit']}; evaluations {counts}",
    ]


def _tables(record: dict[str, Any]) -> list[list[list[str]]]:
    tables = [[["parameter", "value", "standard error"]]]
    for name, value in record["parameters"].items():
        error = record["stderr"][name]
        tables[0].append(
            [name, f"{value:.6g}", "undetermined" if error is None else f"{error:.2g}"]
        )
    if rows := [[name, f"{value:.3g}"] for name, value in record["rms"].items()]:
        if len(rows) > _MOST_SENSORS + 1:
            rows[_MOST_SENSORS:] = [[f"and {len(rows) - _MOST_SENSORS} more", ""]]
        tables.append([["sensor", "rms residual"], *rows])
    return tables


def _printable(text: str) -> str:
    """Names come from files, and must not send control codes to a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
