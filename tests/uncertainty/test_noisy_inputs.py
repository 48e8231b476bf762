"""Noise in a logged input biases a fit and scatters it. Both are allowed for, or warned of."""

import numpy as np
import pytest
from uncertainty.rigs import BLOCK, WALL, block, block_log, block_response, wall, wall_log

import trrbml
from trrbml.problem.variations import LoggedInput
from trrbml.uncertainty import scatter


def doubts(result):
    return [each for each in result.warnings if not each.startswith("[initial]")]


@pytest.mark.parametrize("grids", [{}, {"scheme": "euler", "cells": 40}], ids=["auto", "euler"])
def test_a_sigma_removes_the_bias_of_a_wall(grids):
    result = trrbml.minimize(wall(wall_log(1), 0.05, **grids))
    assert result.success and not doubts(result)
    assert result.parameters["c"] == pytest.approx(WALL["c"], rel=0.015)
    assert 0.004 < result.stderr["c"] / WALL["c"] < 0.008
    shares = result.budget["c"]
    assert (
        list(shares) == ["noise", "inside", "outside"] and max(shares, key=shares.get) == "inside"
    )


@pytest.mark.parametrize("seed", range(3))
def test_without_it_a_warning_gives_the_noise_and_the_bias(seed):
    result = trrbml.minimize(wall(wall_log(seed)))
    assert result.parameters["c"] < 0.95 * WALL["c"]
    (warning,) = (each for each in result.warnings if each.startswith("The input 'inside'"))
    assert float(warning.split()[7]) == pytest.approx(0.05, rel=0.1)
    bias = float(warning.split("'c' by ")[1].split(". ")[0])
    assert bias == pytest.approx(result.parameters["c"] - WALL["c"], rel=0.25)


def test_clean_inputs_and_a_switch_draw_no_warning():
    assert not doubts(trrbml.minimize(wall(wall_log(0, face_noise=0))))
    assert not trrbml.minimize(block(block_log(0, power_noise=0))).warnings


@pytest.mark.parametrize("standby", [0, 0.5, 30])
@pytest.mark.parametrize(("on", "off"), [(5, 7), (10, 22), (100, 130)])
def test_noise_in_proportion_is_seen_between_switches(standby, on, off):
    rows = np.arange(4000)
    power = np.where(rows % (on + off) < on, 50.0, standby)
    noisy = power * (1 + 0.02 * np.random.default_rng(0).standard_normal(4000))
    seen, clean = (scatter.seen_noise(LoggedInput("P", rows, v, None)) for v in (noisy, power))
    assert np.linalg.norm(seen) == pytest.approx(np.linalg.norm(0.02 * power), rel=0.1)
    assert not clean.any()


def test_a_short_log_shows_its_noise_and_a_coarse_wave_has_none():
    (warning,) = trrbml.minimize(block(block_log(0, rows=30))).warnings
    assert warning.startswith("The input 'P' has noise")
    hours = np.arange(24.0)
    assert not scatter.seen_noise(LoggedInput("air", hours, 5 * np.sin(1.3 * hours), None)).any()


def test_the_share_of_a_heater_is_that_of_the_exact_response():
    log = block_log(0)
    result, times = trrbml.minimize(block(log, 1.0)), log["time"]
    steps = 1e-6 * np.diag(result.x)
    slopes = np.column_stack(
        [
            block_response(times, log["P"], *result.x + step)
            - block_response(times, log["P"], *result.x - step)
            for step in steps
        ]
    ) / (2 * np.diag(steps))
    impulses = np.column_stack([block_response(times, row, *result.x) for row in np.eye(401)])
    expected = np.linalg.norm(np.linalg.pinv(slopes) @ impulses, axis=1)
    assert [result.budget[name]["P"] for name in BLOCK] == pytest.approx(expected, rel=0.07)
    assert not result.warnings


def test_the_general_model_gives_the_budget_of_the_linear_one():
    def fit(capacity):
        power = {"column": "P", "sigma": 1.0, "scale": "gain"}
        nodes = {"block": {"capacity": capacity, "power": power}, "air": {"temperature": 20}}
        constants = {"gain": {"value": 1, "sigma": 0.02}}
        return trrbml.minimize(block(block_log(0, rows=101), nodes=nodes, constants=constants))

    linear, general = fit("C"), fit("C * (1 + 1e-12 * T)")
    assert general.backend == "band" and general.parameters == pytest.approx(
        linear.parameters, 1e-4
    )
    for name in BLOCK:
        assert general.budget[name] == pytest.approx(linear.budget[name], rel=0.02)


def test_a_sigma_is_in_the_units_of_its_column():
    log = block_log(0)
    watts, kilowatts = block(log, 1.0), block(log | {"P": log["P"] / 1e3}, 1e-3, scale=1e3)
    assert trrbml.minimize(kilowatts).stderr == pytest.approx(trrbml.minimize(watts).stderr, 1e-3)


def test_a_sigma_that_the_log_does_not_show_causes_no_bias():
    result = trrbml.minimize(wall(wall_log(0, face_noise=0), 0.05))
    assert result.parameters["c"] == pytest.approx(WALL["c"], rel=0.005)
    assert any("'inside'" in each and "0.05" in each for each in result.warnings)


def test_a_resumed_fit_and_a_search_remove_the_bias_too(tmp_path):
    problem = wall(wall_log(2), 0.05, "euler", 20)
    whole, path = trrbml.minimize(problem), tmp_path / "fit.npz"
    trrbml.minimize(problem, checkpoint=path, callback=lambda step: step.nit >= whole.nit - 1)
    resumed = trrbml.minimize(problem, checkpoint=path, resume=True)
    for other in (resumed, trrbml.multistart(problem, 2).best):
        assert other.x == pytest.approx(whole.x, rel=5e-4)
        assert other.stderr == pytest.approx(whole.stderr, rel=0.02) and not doubts(other)


def test_each_experiment_of_a_joint_fit_has_its_own_inputs():
    walls = [wall(wall_log(seed), 0.05, "euler", 20) for seed in (0, 1)]
    result = trrbml.minimize(trrbml.joint(walls))
    assert result.parameters["c"] == pytest.approx(WALL["c"], rel=0.015)
    assert len(result.budget["c"]) == 5


def test_each_minimum_of_a_search_has_its_own_correction():
    parameters = {"C": {"min": 10, "max": 1e4}, "a": {"min": -3, "max": 4}}
    links = {"film": {"between": ["block", "air"], "conductance": "a * a"}}
    problem = block(block_log(0, power_noise=8), 8.0, parameters=parameters, links=links)
    search = trrbml.multistart(problem, [[300, 1], [300, -1]])
    first, second = (each.result for each in search.minima)
    assert first.fun == pytest.approx(second.fun, rel=1e-3)
    assert np.abs(first.x) == pytest.approx(np.abs(second.x), rel=1e-3)
    assert not any("leaves a bias" in each for each in first.warnings + second.warnings)


def test_noise_that_a_history_absorbs_is_not_missed():
    problem = block(
        block_log(1, rows=201),
        parameters={"C": {"min": 10, "max": 1e4}, "air": {"min": 0, "max": 40, "knots": 8}},
        nodes={
            "block": {"capacity": "C", "power": {"column": "P", "sigma": 1}},
            "room": {"temperature": "air"},
        },
        links={"film": {"between": ["block", "room"], "conductance": BLOCK["G"]}},
    )
    assert not any("residuals lack" in each for each in trrbml.minimize(problem).warnings)


def test_real_changes_that_are_stated_as_noise_draw_a_warning():
    log, grids = wall_log(1, rows=433), {"scheme": "euler", "cells": 10}
    flux = trrbml.FullOrderModel(wall(log, **grids)).outputs(WALL)[:, 0]
    log["q"] = flux + np.random.default_rng(0).normal(0, 0.3, len(flux))
    result = trrbml.minimize(wall(log, 0.05, **grids))
    assert any("residuals lack" in each for each in result.warnings)
