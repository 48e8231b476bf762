"""The tables that describe results, and their layout as plain text or HTML.

The command line, the report and the printed forms of `Result` and `Search` all take their rows
from here. This module loads no numerical library, so that ``trrbml --help`` stays quick.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from statistics import median
from typing import TYPE_CHECKING

from trrbml.runs.numbers import interval, number, with_error

if TYPE_CHECKING:
    import numpy as np

    from trrbml.runs.minima import Minimum
    from trrbml.runs.result import Result

Table = list[list[str]]
"""A table is a list of rows of text, of which the first is the header."""

MAX_MINIMA = 10
"""A table of minima lists at most this many, the lowest first."""
_NO_SHARE = 1e-4
"""A source with less than this share of an error is left out of the budget's table."""


def result_tables(result: "Result", most_sensors: int | None = None) -> list[Table]:
    """Return those tables of a result that have any rows."""
    found = [parameter_table(result), derived_table(result), budget_table(result)]
    found.append(history_table(result))
    found += [sensor_table(result, most_sensors), weight_table(result)]
    return [table for table in found if len(table) > 1]


def knot_names(result: "Result") -> dict[str, list[str]]:
    """Return the names of each history's knots among the parameters."""
    if result.problem is not None:  # Asking for the result's histories would compute their bands.
        sizes = {history.name: len(history.times) for history in result.problem.box.histories}
    else:
        sizes = {name: len(history.times) for name, history in result.histories.items()}
    return {name: [f"{name}[{i}]" for i in range(size)] for name, size in sizes.items()}


def plain_parameters(result: "Result") -> dict[str, float]:
    """Return the parameters that are not knots."""
    knots = {knot for names in knot_names(result).values() for knot in names}
    return {name: value for name, value in result.parameters.items() if name not in knots}


def plain_correlations(result: "Result") -> "np.ndarray":
    """Return the correlation matrix of those."""
    plain = plain_parameters(result)
    kept = [name in plain for name in result.parameters]
    return result.correlation[kept][:, kept]


def history_table(result: "Result") -> Table:
    """Return each history's number of knots, its extremes and its median standard error."""
    rows = [
        [with_unit(name, result.units), str(len(each.times))]
        + [number(float(extreme(each.values))) for extreme in (min, max)]
        + [number(float(median(each.stderr)), 2)]
        for name, each in result.histories.items()
    ]
    return [["History", "Knots", "Lowest", "Highest", "Median standard error"], *rows]


def parameter_table(result: "Result") -> Table:
    """Return each parameter's value, standard error, relative standard error and interval."""
    return _with_errors("Parameter", plain_parameters(result), result)


def derived_table(result: "Result") -> Table:
    """Return the same for each derived quantity."""
    return _with_errors("Derived", result.derived, result)


def _with_errors(title: str, values: dict[str, float], result: "Result") -> Table:
    rows = [[name, *with_error(value, result.stderr[name])] for name, value in values.items()]
    table = [[title, "Value", "Standard error", "Relative"], *rows]
    if result.intervals:
        ends = (interval(*result.intervals[name]) for name in values)
        table = [[*row, text] for row, text in zip(table, ["95% interval", *ends], strict=True)]
    return with_units(table, result.units)


def budget_table(result: "Result") -> Table:
    """Return each source's part of each error, the largest first, unless noise is the only one."""
    rows = []
    for name in (*plain_parameters(result), *result.derived):
        shares, error = result.budget.get(name, {}), result.stderr[name]
        if len(shares) < 2 or not 0 < error < math.inf:
            continue
        title = with_unit(name, result.units)
        for source, share in sorted(shares.items(), key=lambda item: -item[1]):
            percent = 100 * (share / error) ** 2
            shown = f"{percent:.0f}%" if percent >= 1 else "< 1%"
            if share > _NO_SHARE * error:
                rows.append([title, source, number(share, 2), shown])
                title = ""
    return [["Budget of", "Source", "Standard error", "Share of variance"], *rows]


def with_units(table: Table, units: Mapping[str, str]) -> Table:
    """Add a column with the unit of each row's quantity, if any has one."""
    column = ["Unit", *(units.get(row[0], "") for row in table[1:])]
    if not any(column[1:]):
        return table
    return [[*row, unit] for row, unit in zip(table, column, strict=True)]


def with_unit(name: str, units: Mapping[str, str]) -> str:
    """Return a quantity's name, followed by its unit in brackets if it has one."""
    return f"{name} ({units[name]})" if units.get(name) else name


def weight_table(result: "Result") -> Table:
    """Return the weight of each experiment, unless the objective is their plain sum."""
    weighted = any(weight != 1 for weight in result.weights.values())
    rows = [[name, number(weight)] for name, weight in result.weights.items() if weighted]
    return [["Experiment", "Weight, from its noise"], *rows]


def sensor_table(result: "Result", limit: int | None = None) -> Table:
    """Return each sensor's root mean square residual. Sensors beyond ``limit`` are only counted."""
    rows = [[name, number(value)] for name, value in result.rms.items()]
    if limit is not None and len(rows) > limit + 1:
        rows[limit:] = [[f"and {len(rows) - limit} more", ""]]
    return [["Sensor", "RMS residual"], *rows]


def grid_table(result: "Result", label: Callable[[str], str] = str) -> Table:
    """Return how far an exact solution would move each parameter, for each checked grid.

    A history has the shift of the knot that moves most. In a joint fit, ``label`` gives
    the full name of one experiment's grid.
    """
    grids = {name: result.grid.get(label(name), {}) for name in ("time", "mesh")}
    effects = {name: grid["effect"] for name, grid in grids.items() if grid.get("effect")}

    def largest(effect: dict[str, float | None], names: list[str]) -> str:
        shifts = [shift for name in names if (shift := effect[name]) is not None]
        return f"{max(shifts, key=abs):+.1e}" if shifts else ""

    groups = {name: [name] for name in plain_parameters(result)} | knot_names(result)
    rows = [
        [with_unit(name, result.units), *(largest(e, names) for e in effects.values())]
        for name, names in groups.items()
    ]
    titles = [f"Effect of the {'time grid' if name == 'time' else name}" for name in effects]
    return [["Parameter", *titles], *rows] if effects else []


def minima_table(minima: Sequence["Minimum"]) -> Table:
    """Return the objective, the number of starts and the parameters of the lowest minima."""
    best = [minimum.result for minimum in minima[:1]]
    titles = {name: with_unit(name, r.units) for r in best for name in plain_parameters(r)}
    rows = [
        [str(rank), number(minimum.result.fun, 7), str(minimum.count)]
        + [number(minimum.result.parameters[name], 5) for name in titles]
        for rank, minimum in enumerate(minima[:MAX_MINIMA], 1)
    ]
    return [["Minimum", "Objective", "Starts", *titles.values()], *rows]


def printable(text: str) -> str:
    """Escape control characters, which a name from a file must not send to a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def text_table(table: Table) -> str:
    """Lay out a table with its first column aligned left and the others right, never wrapped."""
    from rich.cells import cell_len  # It counts a wide character, such as 温, as two columns.

    rows = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        numbers = [gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True)]
        lines.append("  ".join([row[0] + gaps[0], *numbers]))
    return "\n".join(lines)


def html_table(table: Table) -> str:
    """Lay out a table as HTML, for a notebook."""
    header, *rows = table
    body = "".join(f"<tr>{html_elements('td', row)}</tr>" for row in rows)
    return f"<table><thead><tr>{html_elements('th', header)}</tr></thead>{body}</table>"


def html_elements(tag: str, texts: Iterable[str]) -> str:
    """Escape each text, and wrap it in an element of its own."""
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
