import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import trrbml
from trrbml.examples.grid import CrossedGrid

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())


# Marching 10,000 steps takes ten seconds, so it leaves out two rows that differ only in mu.
@pytest.mark.parametrize(
    ("solver", "index"),
    [
        *(("krylov", i) for i in range(7)),
        *(pytest.param("march", i, marks=pytest.mark.long) for i in (2, 3)),
        *(("march", i) for i in range(4, 7)),
    ],
)
def test_matches_the_reference_values(solver, index):
    row = REFERENCE[index]
    problem = trrbml.examples.building(
        row["cells"], row["steps"], row["forcing"], row["parameters"]
    )
    found = trrbml.FullOrderModel(problem, solver).evaluate(row["mu"])
    tolerance = 1e-7 if row["value"] > 1e-6 else 1e-3
    assert found.value == pytest.approx(row["value"], rel=tolerance)
    largest = np.abs(row["gradient"]).max()
    assert_allclose(found.gradient, row["gradient"], atol=tolerance * largest, rtol=0)


@pytest.mark.parametrize("cells", [2, 14, 100, 260])
def test_pixels_are_integrated_exactly_on_any_grid(cells):
    grid, pixels = CrossedGrid(cells), np.zeros((200, 100))
    grid.free = np.arange(len(grid.points))
    pixels[31:44, 57:58] = 1
    x, y = grid.points.T
    moments = [grid.load(pixels) @ values for values in (1 + 0 * x, x, y)]
    assert_allclose(moments, 0.0013 * np.array([1, 0.375, 0.575]), rtol=1e-10)
    assert (x + 2 * y) @ grid.stiffness(pixels).matrix @ (x + 2 * y) == pytest.approx(5 * 0.0013)
    assert x @ grid.mass().matrix @ y == pytest.approx(1)


@pytest.mark.parametrize("forcing", ["ramp", "thermostat"])
def test_recovers_the_truth_at_full_size(forcing):
    problem = trrbml.examples.building(forcing=forcing)
    result = trrbml.minimize(problem, [0.026, 0.02])
    assert (problem.size, problem.steps, result.certified) == (9851, 10_000, True)
    assert result.parameters == pytest.approx({"walls": 0.05, "doors": 0.05}, rel=1e-5)


def test_recovers_all_29_parameters():
    problem = trrbml.examples.building(parameters="all")
    result, box = trrbml.minimize(problem), problem.box
    assert result.certified
    assert result.evaluations["fom"] <= 20
    assert np.all(np.abs(result.x - problem.prior.centre) < 2e-3 * (box.upper - box.lower))
    assert result.parameters["door_10"] == pytest.approx(0.03, rel=1e-3)


@pytest.mark.parametrize(
    "bad",
    [
        {"cells": 7},
        {"cells": 10**9},
        {"steps": 0},
        {"steps": 10**12},
        {"forcing": "rampe"},
        {"parameters": 29},
    ],
)
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        trrbml.examples.building(**bad)
