"""A history of 300 knots against three parameters, on the same plate of 10,000 nodes."""

import measure
import numpy as np
import pytest

import trrbml

KNOTS, SPAN, NOISE = 300, 600.0, 0.02
PROPERTIES = {"k": 20.0, "c": 3e6, "h": 200.0}
FLUX = {"t": [0, 60, 240, 420, SPAN], "values": [0, 0, 5e4, 0, 0]}
PLACES = [0.004, 0.01], [0.01, 0.03], [0.025, 0.02], [0.04, 0.035]


def plate(scheme, rows, unknowns, readings=None):
    """A flux heats one edge, and a film cools the next. Four sensors are read at every step."""
    ranges = {name: {"min": value / 4, "max": value * 8} for name, value in PROPERTIES.items()}
    ranges["q"] = {"min": -1e6, "max": 1e6, "knots": KNOTS}
    known = PROPERTIES | {"q": FLUX} | {name: name for name in unknowns}
    columns = {f"T{i}": np.zeros(rows) if readings is None else readings[:, i] for i in range(4)}
    return trrbml.heat_problem(
        mesh={
            "layers": [{"name": "steel", "thickness": 0.05, "cells": 99}],
            "y": {"length": 0.04, "cells": 99},
        },
        data={"time": np.linspace(0, SPAN, rows)} | columns,
        time={"scheme": scheme},
        parameters={name: ranges[name] for name in unknowns},
        regions={"steel": {"conductivity": known["k"], "capacity": known["c"]}},
        boundaries={
            "left": {"flux": known["q"]},
            "top": {"convection": {"coefficient": known["h"], "ambient": 20}},
        },
        initial={"temperature": 20},
        sensors={
            name: {"at": at, "column": name} for name, at in zip(columns, PLACES, strict=True)
        },
    )


def simulated(scheme, rows):
    exact = trrbml.FullOrderModel(plate(scheme, rows, ())).outputs([])
    return exact + NOISE * np.random.default_rng(0).normal(size=exact.shape)


def seconds(*arguments):
    """The median times of the fit, and of the fit with its errors; and one of the results."""
    times, results = [], []
    for problem in [plate(*arguments) for _ in range(3)]:
        fit = measure.seconds(lambda p: results.append(trrbml.minimize(p)), problem)
        times.append((fit, fit + measure.seconds(lambda: results[-1].stderr)))
        assert results[-1].certified
    return np.median(times, axis=0), results[-1]


@pytest.mark.parametrize("rows", [601, 6001])
@pytest.mark.parametrize("scheme", ["euler", "adaptive"])
def test_the_cost_of_a_history(record, scheme, rows):
    readings = simulated(scheme, rows)
    plain, _ = seconds(scheme, rows, ("k", "c", "h"), readings)
    knotted, result = seconds(scheme, rows, ("q",), readings)
    found = result.histories["q"]
    errors = np.abs(found.values - np.interp(found.times, FLUX["t"], FLUX["values"]))
    assert np.mean(errors < 2 * found.stderr) > 0.9
    assert errors.mean() < 0.01 * max(FLUX["values"])
    for name, ours, theirs in zip(("fit", "fit and errors"), knotted, plain, strict=True):
        case = f"{KNOTS} knots over three parameters, {name}: {scheme}, {rows:,} rows"
        record(case, ours / theirs, "x", f"{ours:.2f} s against {theirs:.2f} s", at_most=5)
