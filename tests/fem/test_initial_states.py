"""Initial states that are parameters, differ by region, or come from the first readings."""

import numpy as np
import pytest
from fem.bodies import UNIT, box, readings, slab, times, warped
from numpy.testing import assert_allclose
from scipy.special import erf

import trrbml


def test_two_bodies_brought_together_meet_at_the_mean_by_effusivity():
    problem = trrbml.heat_problem(
        version=2,
        mesh={"layers": [{"name": n, "thickness": 10} for n in ("hot", "cold")], "start": -10},
        time={"end": 1},
        regions={
            "hot": {"conductivity": 1, "capacity": 9, "initial": 100},
            "cold": {"conductivity": 2, "capacity": 2, "initial": 0},
        },
        sensors={"face": {"at": [0]}, "close": {"at": [-1e-4]}, "deep": {"at": [0.5]}},
    )
    found, roots = readings(problem), np.sqrt(times(problem)[1:])
    assert not problem.warnings
    assert [found["close"][0], found["deep"][0]] == pytest.approx([100, 0], abs=1e-10)
    assert_allclose(found["face"][1:], 60, atol=1e-2)
    assert_allclose(found["close"][1:], 60 + 40 * erf(3e-4 / (2 * roots)), atol=4e-3)
    assert_allclose(found["deep"][1:], 60 - 60 * erf(0.5 / (2 * roots)), atol=6e-3)


@pytest.mark.parametrize("kind", ["line", "triangle", "quad9", "tetra", "hexahedron+pyramid"])
def test_a_coarse_mesh_holds_exactly_the_heat_of_each_region(kind):
    problem = trrbml.heat_problem(
        mesh=box(kind, 2),
        time={"step": 1e3, "end": 5e3},
        parameters={"c": {"min": 1, "max": 9}, "T0": {"min": 0, "max": 1000}},
        regions={"near": {"conductivity": 1, "capacity": "c", "initial": "T0"}, "far": UNIT},
        initial={"temperature": 20},
        sensors={name: {"mean": name} for name in ("near", "far", "all")},
    )
    found = readings(problem, [3, 100])
    assert [found[name][0] for name in found] == pytest.approx([100, 20, 60], rel=1e-12)
    assert_allclose(3 * found["near"] + found["far"], 320, rtol=1e-9)
    assert found["far"][-1] == pytest.approx(80, rel=1e-9)


def test_a_region_without_a_material_may_set_the_initial_temperature():
    problem = trrbml.heat_problem(
        mesh=box("quad", 4),
        time={"step": 1e3, "end": 5e3},
        regions={"all": UNIT, "near": {"initial": 8}},
        initial={"temperature": 2},
        sensors={"side": {"mean": "y0"}},
    )
    assert readings(problem)["side"][[0, -1]] == pytest.approx([5, 5], rel=1e-9)


def test_the_initial_temperature_is_fitted():
    t = np.linspace(0, 3, 31)
    problem = trrbml.heat_problem(
        version=2,
        mesh=box("triangle", 2, warped),
        data={"t": t, "T": 20 + 47 * np.exp(-0.8 * t)},
        parameters={"T0": {"min": 0, "max": 1e4}, "h": {"min": 0.01, "max": 10}},
        regions={"all": UNIT | {"loss": {"coefficient": "h", "ambient": 20}}},
        initial={"temperature": "T0"},
        sensors={"T": {"at": [0.3, 0.6], "column": "T"}},
    )
    result = trrbml.minimize(problem)
    assert result.certified
    assert result.parameters == pytest.approx({"T0": 67, "h": 0.8}, rel=1e-5)


def logged(**changes):
    t = np.linspace(0, 2, 11)
    sections = {
        "version": 2,
        "mesh": {"layers": [{"name": "all", "thickness": 1}]},
        "data": {
            "t": t,
            "end": 4 + 0 * t,
            "a": 10 + t,
            "b": 2 - t,
            "late": np.where(t < 1, np.nan, t),
        },
        "regions": {"all": UNIT},
        "boundaries": {"left": {"temperature": {"column": "end"}}},
        "initial": {"temperature": "readings"},
        "sensors": {"a": {"at": [0.25], "column": "a"}, "b": {"at": [0.75], "column": "b"}},
        "fit": {"skip": 0.5},
    }
    return trrbml.heat_problem(**sections | changes)


def test_the_first_readings_start_the_run_even_if_the_fit_skips_them():
    problem = logged()
    assert not problem.warnings
    start = problem.temperatures(trrbml.FullOrderModel(problem).solve([]), 0, [])
    assert_allclose(start, np.interp(problem.mesh.points[:, 0], [0, 0.25, 0.75], [4, 10, 2]))
    x, rates = (np.arange(20_000) + 0.5) / 20_000, np.pi * (np.arange(10) + 0.5)
    shares = 2 * np.sin(np.outer(rates, x)) @ np.interp(x, [0, 0.25, 0.75], [0, 6, -2]) / len(x)
    expected = 4 + np.exp(-np.outer(times(problem), rates**2)) @ (shares * np.sin(0.75 * rates))
    assert_allclose(readings(problem)["b"][1:], expected[1:], atol=3e-4)


def test_a_held_end_that_is_fitted_moves_the_start_with_it():
    problem = logged(
        mesh=slab(8),
        parameters={"end": {"min": 0, "max": 9}},
        boundaries={"right": {"temperature": "2 * end"}},
    )
    start = problem.temperatures(trrbml.FullOrderModel(problem).solve([3]), 0, [3])
    assert_allclose(start, [10, 10, 10, 8, 6, 4, 2, 4, 6])


def test_a_first_reading_that_may_mislead_draws_a_warning():
    sensors = {"a": {"at": [0.3], "column": "a", "offset": 1}, "b": {"at": [0.6], "column": "late"}}
    first, second = logged(sensors=sensors).warnings
    assert "'a' as it is, without undoing its `gain` and `offset`" in first
    assert "'b' as it is, though it comes 1 s after the start" in second
