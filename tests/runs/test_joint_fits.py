"""Joint fits against SciPy, their weights, and their checkpoints and searches."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from bars import Bar, least_squares_fit
from numpy.testing import assert_allclose
from scipy.special import erfc

import trrbml
from trrbml import InputError, Options, Tracking, joint, minimize
from trrbml.optimize.methods import METHODS

KELVIN = Bar("kq", noise=0.02)
ALIKE = Bar("pk", "p", size=11, steps=45, noise=0.03, seed=1)
VOLTS = Bar("pk", "p", size=11, steps=45, gain=1e-3, noise=5e-6, seed=1)


def joined(*bars, **settings):
    return joint([bar.problem(**settings) for bar in bars])


@pytest.mark.parametrize("method", METHODS)
def test_stated_sigmas_give_the_plain_sum(method):
    x, fun, covariance = least_squares_fit([KELVIN, VOLTS], "kqp")
    result = minimize(joined(KELVIN, VOLTS, stated=True), method=method)
    assert result.certified and set(result.weights.values()) == {1}
    assert_allclose([*result.x, result.fun], [*x, fun], rtol=2e-6)
    assert (result.evaluations["ml"] > 0) == (method == "tr-rb-ml")
    if method == "auto":
        # The errors allow for the chance correlation between the two sensors of an experiment.
        assert_allclose(list(result.stderr.values()), np.sqrt(np.diag(covariance)), rtol=0.15)
        assert not [warning for warning in result.warnings if "time step" not in warning]


def test_similar_noise_keeps_the_plain_sum():
    problem = joined(KELVIN, ALIKE)
    x, fun, _ = least_squares_fit([KELVIN, ALIKE], "kqp", [1, 1])
    result = minimize(problem)
    assert result.problem is problem and "Weight" not in str(result)
    assert_allclose([*result.x, result.fun], [*x, fun], rtol=2e-6)


def test_a_perfect_fit_keeps_the_plain_sum():
    result = minimize(joined(Bar("kq"), Bar("pk", "p", gain=1e-2)))
    assert result.certified and set(result.weights.values()) == {1}
    assert_allclose(result.x, [0.7, 2.0, 1.2], rtol=1e-5)


def own_variance(bar):
    return least_squares_fit([bar], bar.names, [1])[1] / (bar.readings.size - 2)


@pytest.mark.parametrize("method", ["auto", "fom", "tr-rb"])
def test_volts_and_kelvin_are_weighed_by_their_own_noise(method):
    result = minimize(joined(KELVIN, VOLTS), method=method)
    weights = list(result.weights.values())
    assert_allclose(weights, [1, own_variance(KELVIN) / own_variance(VOLTS)], rtol=0.1)
    x, fun, covariance = least_squares_fit([KELVIN, VOLTS], "kqp", weights)
    assert result.certified and "Weight" in str(result)
    assert_allclose([*result.x, result.fun], [*x, fun], rtol=2e-6)
    assert trrbml.FullOrderModel(result.problem).evaluate(result.x).value == pytest.approx(fun)
    expected = np.sqrt(own_variance(KELVIN) * np.diag(covariance))
    assert_allclose(list(result.stderr.values()), expected, rtol=0.25)


def test_a_stated_sigma_keeps_its_meaning_beside_an_estimated_one():
    result = minimize(joint([KELVIN.problem(stated=True), VOLTS.problem()]))
    assert_allclose(list(result.weights.values()), [1, 1 / own_variance(VOLTS)], rtol=0.1)


def test_a_disagreement_does_not_pass_for_noise():
    other = Bar("pk", "p", size=11, steps=45, noise=0.02, seed=1, k=1.0)
    result = minimize(joined(Bar("kq", steps=400, noise=0.02), other))
    assert set(result.weights.values()) == {1}
    assert any("The experiments disagree" in warning for warning in result.warnings)


def test_experiments_may_differ_in_objective_and_solver():
    long = Bar("kq", size=60, steps=3000, noise=0.02)
    tracking = Tracking(long.readings, long.observe, np.eye(2) / long.dt)
    problem = joint([long.problem(objective=tracking), ALIKE.problem()])
    search = trrbml.multistart(problem, 2)
    assert search.best.solver == "krylov and march" and search.minima[0].count == 2
    assert_allclose(search.best.x, least_squares_fit([long, ALIKE], "kqp", [1, 1])[0], rtol=2e-6)
    assert list(search.best.rms)[1:3] == ["experiment 1: output 2", "experiment 2: end"]


@pytest.mark.parametrize("method", ["auto", "relaxed-tr-rb"])
def test_a_run_resumes_before_and_after_it_is_weighed(method, tmp_path):
    problem, path = joined(KELVIN, VOLTS), tmp_path / "run.npz"
    whole = minimize(problem, method=method)
    for stop in (1, whole.nit - 1, whole.nit):
        first = minimize(
            problem, method=method, checkpoint=path, options=Options(max_iterations=stop)
        )
        rest = minimize(problem, method=method, checkpoint=path, resume=True)
        assert rest.certified and rest.weights == whole.weights
        assert rest.history[0].seconds == first.history[0].seconds
        assert_allclose([*rest.x, rest.fun], [*whole.x, whole.fun], rtol=2e-6)
    assert rest.nit == whole.nit


def test_a_checkpoint_knows_its_experiments(tmp_path):
    settings = {"checkpoint": tmp_path / "run.npz", "resume": True}
    minimize(joined(KELVIN, ALIKE), **settings)
    other = Bar("pk", "p", size=11, steps=45, noise=0.03, seed=2)
    with pytest.raises(InputError, match=r"changed: data of experiment 2\)"):
        minimize(joined(KELVIN, other), **settings)
    for problem in (KELVIN.problem(), joined(KELVIN, ALIKE, other)):
        with pytest.raises(InputError, match="changed: the number of experiments"):
            minimize(problem, **settings)


def test_starts_and_batches_end_under_the_weights_of_a_single_fit(tmp_path):
    problem = joined(KELVIN, VOLTS)
    single = minimize(problem)
    search = trrbml.multistart(problem, 3, checkpoint=tmp_path)
    resumed = trrbml.multistart(problem, 3, checkpoint=tmp_path, resume=True)
    assert [minimum.count for minimum in search.minima + resumed.minima] == [3, 3]
    with ThreadPoolExecutor(1) as pool:
        batch = trrbml.minimize_many([problem], executor=pool)
    for result in (*search.results, *resumed.results, *batch):
        assert result.weights == single.weights
        assert [step.nit for step in result.history] == list(range(1, result.nit + 1))
        assert_allclose([*result.x, result.fun], [*single.x, single.fun], rtol=2e-6)
    assert search.best.stderr == pytest.approx(single.stderr, rel=1e-3)


def test_a_stored_result_keeps_its_experiments(tmp_path):
    result = minimize(joined(KELVIN, VOLTS))
    result.save(tmp_path / "result.json")
    loaded = trrbml.load_result(tmp_path / "result.json")
    assert loaded.weights == result.weights and str(loaded) == str(result)
    assert loaded.to_json() == json.loads((tmp_path / "result.json").read_text())


def half_space(depth, rows):
    """A deep body under a flux of 1000, with the closed form for k = 0.05 as its readings."""
    times = np.linspace(0, 600, rows)[1:]
    lengths = 2 * np.sqrt(0.05 / 2e6 * times)
    rise = np.exp(-((depth / lengths) ** 2)) / np.sqrt(np.pi) - depth / lengths * erfc(
        depth / lengths
    )
    return trrbml.heat_problem(
        version=2,
        mesh={"layers": [{"name": "body", "thickness": 0.5}]},
        data={"time": times, "T": 1000 / 0.05 * lengths * rise},
        time={"start": 0.0},
        parameters={"k": {"min": 0.01, "max": 100, "start": 50}},
        regions={"body": {"conductivity": "k", "capacity": 2e6}},
        boundaries={"left": {"flux": 1000.0}},
        initial={"temperature": 0.0},
        sensors={"probe": {"at": [depth], "column": "T", "sigma": 1e-3}},
    )


def test_each_experiment_is_refined_on_its_own_and_resumes_there(tmp_path):
    problem = joint([half_space(0.0, 30), half_space(0.002, 50)])
    settings = {"checkpoint": tmp_path / "run.npz", "resume": True}
    result, again = minimize(problem, **settings), minimize(problem, **settings)
    assert result.certified and result.x[0] == pytest.approx(0.05, rel=2e-4)
    sizes = [[own.size for own in p.experiments.values()] for p in (problem, result.problem)]
    assert sizes[0][0] < sizes[1][0] != sizes[1][1]
    assert [own.size for own in again.problem.experiments.values()] == sizes[1]
    assert (again.nit, again.fun) == (result.nit, pytest.approx(result.fun))
