"""Each warning when it is due, and none otherwise."""

import math
import tracemalloc

import numpy as np
import pytest
from uncertainty.rods import Rod, fit, noise

import trrbml
from trrbml import Coefficient, Parameter, Problem, Tikhonov, Tracking
from trrbml.problem.problem import refined
from trrbml.schemes import euler

ROD = Rod()
K, Q = ROD.arguments["parameters"]


def noisy(rod=ROD, level=0.1, lag_one=0.0):
    return rod.clean + level * noise(np.random.default_rng(2), rod.clean.shape, lag_one)


def only(result, *words):
    assert len(result.warnings) == 1, result.warnings
    assert all(word in result.warnings[0] for word in words), result.warnings


@pytest.mark.parametrize("lag_one", [0.0, 0.9])
def test_a_clean_fit_has_no_warnings(lag_one):
    result = fit(ROD.tracking(noisy(lag_one=lag_one)))
    assert result.warnings == []
    assert result.rms == pytest.approx({f"output {j}": 0.1 for j in (1, 2, 3)}, rel=0.3)


@pytest.mark.parametrize("decimals", [2, 6, 16])
def test_rounded_data_are_no_misfit(decimals):
    rod = Rod(steps=1000)
    result = fit(rod.tracking(rod.clean.round(decimals)), [1.0, 1.0])
    assert result.warnings == []
    assert 0 < result.stderr["k"] < max(10.0**-decimals, 1e-8)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("penalty", [0.0, 1e-3])
def test_a_ratio_is_named_and_the_rest_keeps_its_error(unit, penalty):
    """With a source that scales with the capacity, temperatures give only k over c."""
    source = Coefficient(
        lambda mu: mu[1] * mu[2] / unit, lambda mu: np.array([0, mu[2], mu[1]]) / unit
    )
    problem = ROD.tracking(
        noisy(),
        parameters=[K, Q, Parameter("c", 0.1 * unit, 10 * unit, unit)],
        mass=[("c", ROD.mass / unit)],
        sources=[(source, ROD.heater, ROD.profile)],
        penalty=Tikhonov(penalty / max(unit, 1) ** 2, [0.5, 2.0, unit]),
    )
    result = fit(problem)
    only(result, "'k' and 'c' only in combination", "ratio k / c")
    assert result.stderr["k"] == result.stderr["c"] == math.inf
    assert result.stderr["q"] == pytest.approx(fit(ROD.tracking(noisy())).stderr["q"], rel=0.01)
    assert np.array_equal(np.isnan(result.correlation), np.diag([0, 1, 0]) == 0)


def test_a_sum_is_named():
    sources = [(name, ROD.heater, ROD.profile) for name in "qr"]
    parameters = [K, Q, Parameter("r", 0.0, 1.0, 0.3)]
    only(fit(ROD.tracking(noisy(), parameters=parameters, sources=sources)), "the sum q + r")


@pytest.mark.parametrize("target", [ROD.clean, noisy()], ids=["clean", "noisy"])
def test_a_parameter_without_effect(target):
    result = fit(ROD.tracking(target, parameters=[K, Q, Parameter("idle", 0, 1)]))
    only(result, "do not fix 'idle'")
    assert result.stderr["idle"] == math.inf
    assert result.stderr["k"] < 0.01


def test_an_effect_that_cancels_to_rounding_is_none():
    stiffness = np.array([[0.3, -0.3, 0], [-0.3, 1.0, -0.7], [0, -0.7, 0.7]])
    heating = [("q", np.ones(3), ROD.profile)]
    target = 0.02 * np.cumsum(ROD.profile)[:, None] * np.ones(3)
    model = [K, Q], np.eye(3), [("k", stiffness)], heating
    result = fit(Problem(*model, dt=0.01, steps=400, objective=Tracking(target)))
    only(result, "do not fix 'k'")
    assert result.stderr["k"] == math.inf


def test_an_error_beyond_the_range_is_told_in_spite_of_a_penalty():
    problem = ROD.tracking(
        noisy(),
        parameters=[K, Q, Parameter("faint", 0, 1)],
        sources=[("q", ROD.heater, ROD.profile), ("faint", 1e-5 * ROD.heater, np.ones(400))],
        penalty=Tikhonov(1e-3, [0.5, 2, 0.5]),
    )
    result = fit(problem)
    assert "do not fix 'faint'" in result.warnings[0]
    assert 1 < result.stderr["faint"] < math.inf


def test_a_penalty_that_overrules_the_data():
    result = fit(ROD.tracking(noisy(), penalty=Tikhonov(10.0, [0.6, 2.5])))
    assert [text.split("'")[1] for text in result.warnings if "penalty" in text] == ["k", "q"]
    assert not any("does not fit" in text for text in result.warnings)


@pytest.mark.parametrize("count", [1, 2])
def test_no_more_readings_than_parameters(count):
    target = np.full_like(ROD.clean, np.nan)
    target[200, :count] = ROD.clean[200, :count]
    result = fit(ROD.tracking(target))
    only(result, "'k' and 'q'", "more readings")
    assert result.stderr == {"k": math.inf, "q": math.inf}


def test_a_bound():
    result = fit(ROD.tracking(noisy(), parameters=[K, Parameter("q", 0.0, 1.98)]))
    only(result, "'q'", "upper bound")
    assert result.stderr == pytest.approx(fit(ROD.tracking(noisy())).stderr, rel=0.3)


def test_a_source_that_vanishes_leaves_the_conductivity_open():
    result = fit(ROD.tracking(0 * ROD.clean))
    assert result.stderr["k"] == math.inf
    assert [text.split("'")[1] for text in result.warnings] == ["k", "q"]


def test_a_small_value_in_a_wide_range_is_not_on_its_bound():
    assert fit(ROD.tracking(noisy(), parameters=[K, Parameter("q", 0, 1e7, 2.0)])).warnings == []


def test_errors_follow_a_stated_sigma():
    textbook = fit(ROD.readings(ROD.clean, 0.1))
    mu = np.array([0.5, 2])
    moves = [ROD.outputs(mu + h) - ROD.outputs(mu - h) for h in 1e-5 * np.eye(2)]
    changes = np.reshape(moves, (2, -1)) / 2e-5
    expected = 0.1 * np.sqrt(np.diag(np.linalg.inv(changes @ changes.T)))
    np.testing.assert_allclose(list(textbook.stderr.values()), expected, rtol=1e-6)
    assert textbook.warnings == []
    single, double = (fit(ROD.readings(noisy(lag_one=0.9), s)).stderr["k"] for s in (0.1, 0.2))
    assert double == pytest.approx(2 * single, rel=1e-4)
    assert single > 3 * expected[0]


def test_residuals_beyond_a_stated_sigma():
    target = noisy()
    target[:, 1] += 0.3 * noise(np.random.default_rng(0), 400)
    only(fit(ROD.readings(target, 0.1)), "does not fit 'b':", "times the stated sigma")


@pytest.mark.parametrize("level", [0.0, 0.05])
@pytest.mark.parametrize("rod", [ROD, Rod(size=70, nodes=range(70))], ids=["few", "many"])
def test_a_missing_source_is_a_misfit(rod, level):
    target = noisy(rod, level) + 0.5 * np.sin(rod.times)[:, None]
    assert any("does not fit" in text for text in fit(rod.tracking(target)).warnings)


def test_a_coarse_step_is_told_with_its_shift():
    rod = Rod(steps=40)
    problem = rod.tracking(noisy(rod, 0.005))
    result = fit(problem)
    only(result, "time step 0.1 is too coarse", "'k' by")
    told = float(result.warnings[0].split("'k' by ")[1].split()[0])
    assert told == pytest.approx(abs(fit(refined(problem)).x[0] - result.x[0]), rel=0.15)


def test_a_step_that_cannot_be_halved(monkeypatch):
    monkeypatch.setattr(euler, "MAX_STEPS", 500)
    only(fit(ROD.tracking(noisy())), "time step was skipped", "500")


def test_a_run_that_did_not_converge():
    options = trrbml.Options(max_iterations=0)
    result = trrbml.minimize(ROD.tracking(noisy()), [0.6, 2.2], options=options)
    assert "did not converge" in result.warnings[0]


@pytest.mark.parametrize("loss", ["huber", "soft-l1"])
def test_spikes_move_neither_a_robust_fit_nor_its_errors(loss):
    target = noisy()
    calm = fit(ROD.tracking(target))
    target[17::40] += 30
    result, spoilt = fit(ROD.tracking(target, loss=loss)), fit(ROD.tracking(target))
    assert abs(result.x[1] - calm.x[1]) < calm.stderr["q"] < 0.1 * abs(spoilt.x[1] - calm.x[1])
    assert result.stderr == pytest.approx(calm.stderr, rel=0.3)
    stated = fit(ROD.readings(target, 0.1, loss))
    assert stated.stderr == pytest.approx(calm.stderr, rel=0.3)
    assert result.warnings == stated.warnings == []


def test_the_building_has_no_warnings_and_no_dense_trajectory():
    problem = trrbml.examples.building(cells=40)
    result = trrbml.minimize(problem)
    tracemalloc.start()
    warnings, peak = result.warnings, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert warnings == []
    assert all(abs(result.parameters[name] - 0.05) < e < 1e-6 for name, e in result.stderr.items())
    assert peak < 8 * problem.size * problem.steps / 2
