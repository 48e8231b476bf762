import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import scipy.io
import scipy.optimize
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits
from twin import KINDS, LOWER, NAMES, TRUTH, UPPER, Twin, points, stationarity

import trrbml
from trrbml import Coefficient, Options, Parameter, Problem, Tracking, minimize

PAPER = ["fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"]
METHODS = pytest.mark.parametrize("method", ["auto", *PAPER])


@pytest.fixture(scope="module")
def building():
    return trrbml.examples.building(cells=20, steps=300)


@METHODS
@pytest.mark.long
def test_converges_from_ten_starts(building, method):
    for start in np.random.default_rng(0).uniform(0.01, 0.1, (10, 2)):
        result = minimize(building, start, method=method)
        assert (result.success, result.certified, result.status) == (True, True, "converged")
        assert_allclose(result.x, 0.05, rtol=1e-5)
        used = {tier for tier, count in result.evaluations.items() if count}
        assert used == {"fom": {"fom"}, "tr-rb-ml": {"fom", "rb", "ml"}}.get(method, {"fom", "rb"})
        assert method == "fom" or result.evaluations["fom"] <= 10


@METHODS
def test_the_papers_options_use_its_stopping_rule(building, method):
    result = minimize(building, [0.026, 0.02], method=method, options=Options.paper(tolerance=1e-6))
    gradient = trrbml.FullOrderModel(building, "march").evaluate(result.x).gradient
    assert result.success
    assert np.linalg.norm(np.clip(result.x - gradient, 0.01, 0.1) - result.x) <= 1e-6


@METHODS
def test_an_optimum_on_a_bound(method):
    twin = Twin(size=20, sensors=5)
    ranges = list(map(Parameter, NAMES, [0.9, 0.5, 0.5, 0], [10, 2, 5, 2.5]))
    result = minimize(twin.problem(parameters=ranges), method=method)
    reference = scipy.optimize.minimize(
        lambda mu: (1e4 * twin.value(mu), 1e4 * twin.gradient(mu)), result.x * 0.99, jac=True,
        bounds=[(p.lower, p.upper) for p in ranges], tol=1e-14,
    )  # fmt: skip
    assert result.success
    assert result.x[3] == 2.5
    assert_allclose(result.x, reference.x, rtol=1e-4)
    assert_allclose(result.jac, twin.gradient(result.x), atol=1e-6 * abs(result.jac).max())


@pytest.mark.parametrize("solver", ["march", "krylov"])
@pytest.mark.parametrize("kind", KINDS)
def test_auto_ends_stationary_on_every_kind_of_problem(kind, solver):
    twin, start = Twin(**KINDS[kind]), points(3, 1)[0]
    result = minimize(twin.problem(), start, options=Options(solver=solver))
    assert result.certified
    assert result.solver == solver
    assert result.fun == pytest.approx(twin.value(result.x), rel=1e-7, abs=1e-16)
    assert result.fun <= twin.value(TRUTH) + 1e-13
    first = stationarity(twin.gradient(start), start)
    assert stationarity(twin.gradient(result.x), result.x) < 1e-5 * first


@pytest.mark.parametrize("method", PAPER)
@pytest.mark.parametrize("kind", ["insulated", "gaps", "steady", "indefinite term"])
def test_the_papers_methods_agree_with_auto(kind, method):
    problem = Twin(size=30, steps=60, **KINDS[kind]).problem()
    result = minimize(problem, method=method)
    assert result.success
    assert_allclose(result.x, minimize(problem).x, rtol=1e-4)


@METHODS
@pytest.mark.parametrize(("unit", "scale"), [(1e-9, 1e-14), (1e7, 1e12)])
def test_the_answer_is_free_of_units(method, unit, scale):
    twin = Twin(size=20, steps=40, sensors=5, noise=0.002)

    def solve(unit, scale):
        squared = Coefficient(lambda mu: mu[1] ** 2, lambda mu: [0, 2 * mu[1], 0, 0])
        (_, left), (_, right), film = twin.stiffness
        problem = twin.problem(
            parameters=list(
                map(Parameter, NAMES, LOWER * [unit, 1, 1, 1], UPPER * [unit, 1, 1, 1])
            ),
            stiffness=[("k", left / unit), (squared, right), film],
            objective=Tracking(twin.target, twin.observe, scale * np.eye(5)),
        )
        result = minimize(problem, method=method)
        assert result.success
        return result.x / [unit, 1, 1, 1]

    assert_allclose(solve(unit, scale), solve(1, 1), rtol=2e-5)


def test_a_value_far_below_the_width_of_its_range_is_still_found():
    twin = Twin(size=20, sensors=5)
    ranges = list(map(Parameter, NAMES, LOWER, [10, 2, 5, 1e7]))
    assert_allclose(minimize(twin.problem(parameters=ranges), [1, 1, 1, 1]).x, TRUTH, rtol=1e-5)


@METHODS
def test_a_residual_that_stays_large(method):
    twin = Twin(size=20, steps=60, sensors=4)
    twin.target = twin.target[::-1, ::-1] * 1.5 + np.sin(np.arange(60) / 3)[:, None]
    result = minimize(twin.problem(), method=method)
    assert result.success
    assert stationarity(twin.gradient(result.x), result.x) < 1e-5 * result.fun


def test_an_optimum_where_the_jacobian_vanishes():
    bowl = Coefficient(lambda mu: 1 + (mu[0] - 1) ** 2, lambda mu: [2 * (mu[0] - 1)])
    problem = Problem(
        [Parameter("p", -1, 4)], [[1.0]], [[1.0]], [(bowl, [1.0], np.ones(20))],
        dt=0.1, steps=20, objective=Tracking(-np.ones(20)),
    )  # fmt: skip
    result = minimize(problem, [3.0])
    assert result.success
    assert result.x[0] == pytest.approx(1, abs=1e-5)


@METHODS
@pytest.mark.parametrize("noise", [0, 0.01])
def test_data_that_fix_only_a_ratio(method, noise):
    twin = Twin(size=30, insulated=True, warm=True, sources=0)
    mass, stiffness = twin.mass[0][1] + twin.mass[1][1], sum(a for _, a in twin.stiffness)
    model = {"mass": [("c", mass)], "stiffness": [("k", stiffness / 10)]}
    truth = trrbml.FullOrderModel(twin.problem(**model)).solve([1.5, 1, 3, 1])[1:]
    truth += noise * np.random.default_rng(0).standard_normal(truth.shape)
    result = minimize(twin.problem(**model, objective=Tracking(truth)), [4, 1, 1, 1], method=method)
    assert result.success
    assert result.x[0] / result.x[2] == pytest.approx(0.5, rel=1e-5 + noise)
    assert_allclose(result.x[[1, 3]], 1, rtol=1e-12)  # These two have no effect, and stay.


@METHODS
def test_a_start_at_the_optimum_ends_at_once(building, method):
    result = minimize(building, [0.05, 0.05], method=method)
    assert (result.success, result.nit, result.evaluations["fom"]) == (True, 0, 1)


@METHODS
def test_a_wrong_gradient_is_not_called_a_success(method):
    twin = Twin(size=10, steps=20, sensors=3)
    wrong = Coefficient(lambda mu: mu[0], lambda mu: [-1, 0, 0, 0])
    problem = twin.problem(stiffness=[(wrong, twin.stiffness[0][1]), *twin.stiffness[1:]])
    result = minimize(problem, [5, 1, 1, 1], method=method, options=Options(max_iterations=60))
    assert result.status == "wrong-gradient"
    assert "stiffness[0]: the derivative by 'k' is given as -1" in result.message
    assert not result.success
    assert not result.certified


def test_the_search_backs_away_from_where_the_model_has_no_solution():
    twin = Twin(size=20, sensors=5)
    ranges = list(map(Parameter, NAMES, [-3, 0.5, 0.5, 0], UPPER))
    assert_allclose(minimize(twin.problem(parameters=ranges), [9, 1, 1, 1]).x, TRUTH, rtol=1e-5)


@METHODS
def test_limits_and_callbacks_end_a_run_with_its_best_point(building, method):
    full, seen = trrbml.FullOrderModel(building, "march"), []

    def stop(step):
        seen.append(step)
        raise StopIteration

    stopped = minimize(building, [0.011, 0.09], method=method, callback=stop)
    limited = minimize(building, [0.011, 0.09], method=method, options=Options(max_iterations=1))
    assert (stopped.status, limited.status) == ("stopped", "max-iterations")
    assert not any([stopped.success, stopped.certified, limited.success, limited.certified])
    assert len(seen) == stopped.nit == len(limited.history) == 1
    assert_allclose([seen[0].x, limited.x], [stopped.x] * 2, rtol=1e-12)
    exact = full.evaluate(stopped.x)
    assert_allclose([seen[0].fun, stopped.fun], exact.value, rtol=1e-7)
    assert_allclose(stopped.jac, exact.gradient, rtol=1e-6)
    assert stopped.fun <= full.evaluate([0.011, 0.09]).value * (1 + 1e-9)


def test_progress_goes_to_standard_error_on_request(building, capsys):
    minimize(building)
    assert capsys.readouterr() == ("", "")
    result = minimize(building, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert err.count("iteration") == result.nit > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [0.2, 0.05]}, r"x0: 0.2 lies outside the bounds.*'walls'"),
        ({"x0": [0.05]}, "x0: expected length 2"),
        ({"x0": [np.nan, 0.05]}, "x0: must be finite.*NaN"),
        ({"x0": {"wall": 0.05}}, "unknown parameter 'wall'; did you mean 'walls'"),
        ({"method": "trrb"}, "method: 'trrb' is unknown; did you mean 'tr-rb'"),
        ({"options": {"tolerance": 1}}, "options: expected Options"),
        ({"callback": 3}, "callback"),
        ({"resume": True}, "resume: needs the checkpoint"),
    ],
)
def test_bad_arguments(building, arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(building, **arguments)


def test_options_are_checked_and_frozen():
    for name, value in [("tolerance", 0), ("shrink", 1), ("solver", "lu"), ("max_iterations", 1.5)]:
        with pytest.raises(ValueError, match=name):
            Options.paper(**{name: value})
    with pytest.raises(FrozenInstanceError):
        Options().solver = "march"


def test_nothing_to_fit():
    twin = Twin(size=5, steps=3)
    for objective in (None, Tracking(np.full((3, 5), np.nan))):
        with pytest.raises(ValueError, match="no readings"):
            minimize(twin.problem(objective=objective))


def test_two_threads_disturb_neither_each_other_nor_the_blas_settings(building):
    problems = [building, Twin(sensors=4).problem(), building]
    alone, together = [minimize(problem).x for problem in problems], threading.Barrier(3)

    def fit(problem):
        together.wait()
        return minimize(problem).x

    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = threadpool_info()
        for found, expected in zip(pool.map(fit, problems), alone, strict=True):
            assert_allclose(found, expected, rtol=1e-10)
        assert threadpool_info() == before


def test_recovers_film_coefficients_planted_in_the_steel_rail(samples):
    rail = scipy.io.loadmat(samples / "matrices" / "rail_ODE_unit_matrices_5177.mat")
    names, planted, steps = [f"h{i}" for i in range(7)], np.linspace(30, 90, 7), 400
    coolant = np.where(np.arange(steps) % 100 < 50, 20.0, 300.0)
    model = {
        "parameters": [Parameter(name, 5, 500) for name in names],
        "mass": 654 * 7580 * rail["M"],
        "stiffness": [(26.4, rail["S"])] + [(n, rail[f"M_GAMMA_{n[1]}"]) for n in names],
        "sources": [(n, rail[f"B_{n[1]}"], coolant) for n in names],
        "dt": 10.0,
        "steps": steps,
        "initial": np.full(5177, 1000.0),
    }
    states = trrbml.FullOrderModel(Problem(**model), "march").solve(planted)
    nodes = [rail[f"M_GAMMA_{i}"].diagonal().argmax() for i in range(7)]
    observe = scipy.sparse.eye(5177, format="csr")[nodes]
    result = minimize(Problem(**model, objective=Tracking(states[1:][:, nodes], observe)))
    assert result.certified
    assert_allclose(result.x, planted, rtol=1e-5)


@METHODS
def test_curvatures_that_differ_by_many_decades(method):
    twin, truth = Twin(size=24, sensors=4), [0.05, 0.003]
    (_, left), (_, right), film = twin.stiffness
    model = {
        "parameters": [Parameter("a", 0, 1e3), Parameter("b", 0, 1e3)],
        "mass": twin.mass[0][1] + twin.mass[1][1],
        "stiffness": [("a", left), ("b", right), film],
        "sources": [(1e4, f, b[1:]) for _, f, b in twin.loads],
        "dt": 0.1,
        "steps": twin.steps,
    }
    target = trrbml.FullOrderModel(Problem(**model)).solve(truth)
    result = minimize(Problem(**model, objective=Tracking(target, twin.observe)), method=method)
    assert result.success
    assert_allclose(result.x, truth, rtol=1e-5)


@METHODS
def test_a_gradient_that_is_infinite_on_a_bound(method):
    root = Coefficient(lambda v: np.sqrt(v[0]), lambda v: [0.5 / np.sqrt(v[0]) if v[0] else np.inf])
    model = ([Parameter("v", 0, 100)], [[1.0]], [[1.0]], [(root, [1.0], np.ones(20))])
    target = trrbml.FullOrderModel(Problem(*model, dt=0.1, steps=20)).solve([0.5])
    problem = Problem(*model, dt=0.1, steps=20, objective=Tracking(target))
    assert minimize(problem, method=method).x[0] == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(ValueError, match=r"sources\[0\].*gradient.*must be finite"):
        minimize(problem, [0], method=method)
