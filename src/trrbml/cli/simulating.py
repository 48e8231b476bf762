"""This module carries out ``trrbml simulate``."""

import math
from pathlib import Path

import numpy as np

from trrbml.cli import paths, terminal
from trrbml.errors import InputError
from trrbml.files.sensor_table import write_sensors
from trrbml.files.snapshots import step_times
from trrbml.limits import check_memory
from trrbml.models.tiers import FullOrderModel
from trrbml.problem.parameters import Box
from trrbml.runs.numbers import given, number
from trrbml.runs.tables import Table, with_units

_BYTES_PER_JSON_NUMBER = 100.0
"""A number takes about this much memory as a Python float and as JSON text together."""


def simulate(
    file: Path,
    settings: list[str],
    csv: Path | None,
    out: Path | None,
    export: Path | None,
    at: list[float] | None,
    as_json: bool,
) -> None:
    values, problem = _parse_settings(settings), paths.load(file)
    with paths.naming_file(file):
        mu = problem.box.point_inside("--set", values)
        if as_json:
            count = problem.steps * (len(problem.sensor_kinds) + 1)
            check_memory("--json", _BYTES_PER_JSON_NUMBER * count)
    tables = [path for path in (csv, out and out / "sensors.csv") if path]
    paths.check_export(problem, export, at)
    paths.check_writable(*tables)
    with paths.naming_file(file), terminal.progress(f"Simulating {problem.steps:,} steps"):
        full = FullOrderModel(problem)
        sensors = dict(zip(problem.sensor_kinds, full.outputs(mu).T, strict=True))
        if not all(np.isfinite(series).all() for series in sensors.values()):
            raise InputError("the temperatures overflow; check the units of the numbers")
        warnings = problem._warnings_at(mu)
    times, parameters = step_times(problem), dict(zip(problem.box.names, mu.tolist(), strict=True))
    derived = problem.quantities.derived_at(parameters)
    if as_json:
        record = {
            "times": times.tolist(),
            "sensors": {name: series.tolist() for name, series in sensors.items()},
            "parameters": parameters,
            "derived": {name: v if math.isfinite(v) else None for name, v in derived.items()},
            "units": dict(problem.quantities.units),
            "warnings": warnings,
        }
        terminal.print_json(record, indent=None)
    else:
        terminal.print_output(
            f"{file}: {problem.steps:,} steps from {given(times[0])} to {given(times[-1])} s; "
            f"solver {full.solver}, back end {full.backend}"
        )
        if parameters:
            rows = [["Parameter", "Value", "From"], *_parameter_rows(problem.box, mu, values)]
            terminal.print_table(with_units(rows, problem.quantities.units))
        if derived:
            rows = [[name, number(value, 6) or "undefined"] for name, value in derived.items()]
            terminal.print_table(
                with_units([["Derived", "Value"], *rows], problem.quantities.units)
            )
        if sensors:
            rows = [
                [name, *(number(value, 6) for value in (y[0], y.min(), y.max(), y[-1]))]
                for name, y in sensors.items()
            ]
            terminal.print_table([["Sensor", "First", "Lowest", "Highest", "Last"], *rows])
    if problem.experiment.output_grid and problem.mesh and not problem._grids.has_automatic_mesh:
        terminal.print_message(
            "The time grid meets the tolerance, but the mesh is as given and was not checked."
        )
    terminal.warn(warnings)
    for table in tables:
        with terminal.progress(f"Writing {table}"):
            write_sensors(table, times, sensors)
        terminal.print_message(f"Wrote {table}")
    paths.export(problem, mu, export, at)


def _parameter_rows(box: Box, mu: np.ndarray, chosen: dict[str, float]) -> Table:
    """Return each parameter's value and its origin. A history has one row, with its range."""
    groups = {box.names[index]: np.array([index]) for index in np.flatnonzero(~box.is_knot)}
    groups |= {history.name: places for history, places in box.histories.items()}
    rows = []
    for name, places in groups.items():
        ends = dict.fromkeys(map(given, (mu[places].min(), mu[places].max())))
        is_set = name in chosen or any(box.names[index] in chosen for index in places)
        rows.append([name, " to ".join(ends), "--set" if is_set else "start"])
    return rows


def _parse_settings(settings: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.rpartition("="))
        if not name:
            raise InputError(f"--set {setting}: expected NAME=VALUE, such as k=0.7")
        if name in values:
            raise InputError(f"--set {setting}: {name!r} is set twice")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"--set {setting}: {text!r} is not a number") from None
        if not math.isfinite(values[name]):
            raise InputError(f"--set {setting}: {text!r} is not a finite number")
    return values
