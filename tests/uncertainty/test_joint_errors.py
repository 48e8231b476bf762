"""The errors of joint fits, of derived quantities, and of readings with a sigma each."""

import json
import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from bars import Bar, least_squares_fit
from numpy.testing import assert_allclose

import trrbml
from trrbml import Tikhonov, joint, minimize
from trrbml.problem.objective import Channel, Readings

STEPS = 200
UNEVEN = 0.002 * 30 ** np.random.default_rng(5).random(STEPS)


def doubts(result):
    """The bars' steps are coarse, and their readings come from those very steps."""
    return [warning for warning in result.warnings if "time step" not in warning]


def number_after(words, warning):
    assert words in warning
    return float(warning.partition(words)[2].split()[0])


def one_sensor(bar, sigmas=None, change=0.0, rows=slice(None)):
    """With a single sensor and a stated sigma, nothing about the noise is left to chance."""
    sigma = None if sigmas is None else float(np.median(sigmas))
    scales = sigma / sigmas if np.ndim(sigmas) else None
    values = (bar.readings[:, 0] + change)[rows]
    channel = Channel("end", bar.times[rows], values, sigma, scales=scales)
    return Readings([channel], [(1.0, sp.csr_array(bar.observe[:1]))])


def test_a_sigma_for_each_reading_gives_weighted_least_squares():
    bar = Bar("q", steps=STEPS, noise=UNEVEN)
    result = minimize(bar.problem(objective=one_sensor(bar, UNEVEN)))
    column, readings = bar.outputs({"q": 1.0})[:, 0], bar.readings[:, 0]
    information = np.sum((column / UNEVEN) ** 2)
    value = np.sum(column * readings / UNEVEN**2) / information
    assert result.parameters["q"] == pytest.approx(value, rel=1e-7)
    assert result.stderr["q"] == pytest.approx(information**-0.5, rel=1e-6)
    assert result.rms["end"] == pytest.approx(np.sqrt(np.mean((value * column - readings) ** 2)))
    assert not doubts(result)
    finer = Bar("q", steps=2 * STEPS).outputs({"q": 1.0})[1::2, 0]
    shift = np.sum(finer * readings / UNEVEN**2) / np.sum((finer / UNEVEN) ** 2) - value
    assert result.grid["time"]["effect"]["q"] == pytest.approx(2 * shift, rel=0.02)


def test_a_cause_is_weighed_by_each_reading():
    bar = Bar("q", steps=STEPS, noise=UNEVEN)
    result = minimize(bar.problem(objective=one_sensor(bar, UNEVEN, change=0.05)))
    design = np.column_stack([bar.outputs({"q": 1.0})[:, 0], np.ones(STEPS)]) / UNEVEN[:, None]
    offset = np.linalg.lstsq(design, (bar.readings[:, 0] + 0.05) / UNEVEN)[0][1]
    assert f"an offset of {offset:+.2g} in the readings of 'end'" in " ".join(result.warnings)


def test_a_few_readings_with_a_huge_sigma_are_no_leap():
    sigmas = np.where(np.arange(STEPS) % 40 == 0, 5.0, 0.01)
    bar = Bar("kq", steps=STEPS, noise=sigmas)
    assert not doubts(minimize(bar.problem(stated=True)))


def test_the_errors_of_experiments_add_as_their_information():
    bars = Bar("q", noise=0.02, seed=3), Bar("q", size=5, gain=1e-3, noise=1e-5, seed=4)
    result = minimize(joint([b.problem(objective=one_sensor(b, b.noise)) for b in bars]))
    information = sum(np.sum((b.outputs({"q": 1.0})[:, 0] / b.noise) ** 2) for b in bars)
    assert result.stderr["q"] == pytest.approx(information**-0.5, rel=1e-6)


def test_together_they_fix_what_neither_does():
    confounded, plain = Bar("kcq", noise=0.01), Bar("k", noise=0.01, seed=1)
    assert minimize(confounded.problem()).stderr["c"] == math.inf
    result = minimize(joint([confounded.problem(), plain.problem()]))
    covariance = least_squares_fit([confounded, plain], "kcq")[2]
    assert_allclose(list(result.stderr.values()), np.sqrt(np.diag(covariance)), rtol=0.3)
    assert not doubts(result)


def test_a_disagreement_says_how_far_the_others_would_move():
    bars = [Bar("kq", noise=0.01, seed=seed, k=k) for seed, k in enumerate([0.7, 0.72, 0.7])]
    result = minimize(joint([bar.problem() for bar in bars]))
    (warning,) = doubts(result)
    shift = least_squares_fit(bars[::2], "kq")[0][0] - result.x[0]
    stated = number_after("leaving out experiment 2 would move 'k' by ", warning)
    assert stated == pytest.approx(shift, rel=0.03)  # It is of first order, and has two digits.


def test_a_misfit_names_its_experiment_and_its_effect_on_the_whole():
    sound, offset = Bar("kq", steps=STEPS, noise=0.01), Bar("kq", steps=STEPS, noise=0.01, seed=1)
    clean = minimize(joint([sound.problem(True), offset.problem(True)]))
    offset.readings[:, 1] += 0.1
    result = minimize(joint([sound.problem(True), offset.problem(True, title="b.toml")]))
    (cause,) = [warning for warning in result.warnings if "likely cause" in warning]
    assert cause.startswith("b.toml: The likely cause is an offset of +0.1 in the readings of 'mid")
    assert number_after("'q' by ", cause) == pytest.approx(clean.x[1] - result.x[1], rel=0.15)


@pytest.mark.parametrize("sigma", [None, 0.01])
def test_an_experiment_of_one_reading_gets_the_noise_of_the_others(sigma):
    long, short = Bar("kq", steps=STEPS, noise=0.01), Bar("p", "p", noise=0.01, seed=1)
    single = short.problem(objective=one_sensor(short, sigma, rows=slice(20, 21)))
    result = minimize(joint([long.problem(stated=bool(sigma)), single]))
    assert result.stderr["p"] == pytest.approx(0.01 / short.outputs({"p": 1.0})[20, 0], rel=0.1)
    borrowed = "experiment 2: There are too few readings (1) to tell their noise"
    assert [warning.startswith(borrowed) for warning in doubts(result)] == [True] * (not sigma)


def test_each_penalty_counts_once():
    bar, penalty = Bar("q", noise=0.02), Tikhonov(1e5, [1.0])
    problem = bar.problem(objective=one_sensor(bar, 0.02), penalty=penalty)
    result = minimize(joint([problem, bar.problem(objective=one_sensor(bar, 0.02))]))
    column = bar.outputs({"q": 1.0})[:, 0] / 0.02
    information, score = 2 * column @ column, 2 * column @ bar.readings[:, 0] / 0.02
    assert result.x[0] == pytest.approx((score + 1e5) / (information + 1e5), rel=1e-7)
    assert "The penalty, rather than the data, holds 'q'" in " ".join(result.warnings)


@pytest.mark.long
def test_intervals_hold_and_false_alarms_are_rare():
    inside, alarms = [], 0
    for seed in range(150):
        volts = Bar("pk", "p", gain=1e-3, noise=1e-5, seed=1000 + seed)
        result = minimize(joint([Bar("kq", noise=0.02, seed=seed).problem(), volts.problem()]))
        errors = np.array(list(result.stderr.values()))
        inside.append(np.abs(result.x - [0.7, 2.0, 1.2]) < 1.96 * errors)
        alarms += bool(doubts(result))
    assert np.all(np.abs(np.mean(inside, axis=0) - 0.945) < 0.046) and alarms <= 3


def test_a_derived_quantity_has_the_error_of_its_gradient():
    bar = Bar("kq", noise=0.01)
    result = minimize(bar.problem(derived={"r": "q**2 / k", "two": "2"}))
    (k, q), errors = result.x, np.array([result.stderr["k"], result.stderr["q"]])
    slopes = errors * [-(q**2) / k**2, 2 * q / k]
    assert result.derived == {"r": pytest.approx(q**2 / k), "two": 2}
    assert result.stderr["r"] == pytest.approx(np.sqrt(slopes @ result.correlation @ slopes))
    assert result.stderr["two"] == 0


def test_a_ratio_keeps_its_error_where_its_parts_have_none():
    free, known = Bar("kcq", noise=0.01), Bar("kq", noise=0.01)
    formulas = {"a": "k / c", "product": "k * c", "almost": "k / c**1.001"}
    result, expected = minimize(free.problem(derived=formulas)), minimize(known.problem())
    assert result.derived["a"] == pytest.approx(expected.parameters["k"], rel=1e-5)
    assert result.stderr["a"] == pytest.approx(expected.stderr["k"], rel=1e-3)
    assert {result.stderr[name] for name in ("k", "c", "product", "almost")} == {math.inf}


def test_a_quantity_of_an_idle_parameter_or_without_a_value_is_undetermined():
    result = minimize(Bar("kp", noise=0.01).problem(derived={"s": "k + p", "root": "sqrt(-k)"}))
    assert result.stderr["s"] == result.stderr["root"] == math.inf
    assert "'root' has no finite value" in " ".join(result.warnings) and "undefined" in str(result)
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["derived"]["root"] is None


def test_derived_quantities_and_units_are_printed_and_stored(tmp_path):
    bar, units = Bar("kq", noise=0.01), {"k": "W/(m K)", "r": "K/W"}
    result = minimize(bar.problem(derived={"r": "1 / k"}, units=units))
    rows = {line.split()[0]: line for line in str(result).splitlines() if line}
    assert rows["k"].endswith("W/(m K)") and rows["r"].endswith("K/W")
    result.save(tmp_path / "result.json")
    for twin in (trrbml.load_result(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert (twin.derived, twin.units, twin.stderr) == (result.derived, units, result.stderr)
    # Only what release 0.1.0 could not read gets the new version.
    assert (result.to_json()["version"], minimize(bar.problem()).to_json()["version"]) == (2, 1)
