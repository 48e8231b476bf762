import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from twin import KINDS, TRUTH, Twin, points

import trrbml
from trrbml.problem.problem import refined

SOLVERS = ["march", "krylov"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", KINDS)
def test_matches_plain_time_stepping(kind, solver):
    twin = Twin(penalty=1e-3, **KINDS[kind])
    full = trrbml.FullOrderModel(twin.problem(), solver)
    for mu in points(1, 2):
        found, gradient, states = full.evaluate(mu), twin.gradient(mu), twin.states(mu)
        assert found.value == pytest.approx(twin.value(mu), rel=1e-9)
        assert_allclose(found.gradient, gradient, atol=1e-9 * abs(gradient).max(), rtol=0)
        assert_allclose(full.solve(mu)[:], states, atol=1e-10 * abs(states).max(), rtol=0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["noisy", "steady", "gaps"])
def test_sensitivities_give_the_adjoint_gradient(kind, solver):
    twin, mu = Twin(**KINDS[kind]), points(2, 1)[0]
    state = trrbml.FullOrderModel(twin.problem(), solver)._model.at(mu)
    forward = [state.misfit_derivative.inner(change) for change in state.output_derivatives()]
    assert_allclose(forward, twin.gradient(mu), rtol=1e-8)


def test_gauss_newton_is_the_hessian_at_a_zero_residual():
    twin = Twin(weighted=True, penalty=1e-3)
    rows = [twin.gradient(TRUTH + h) - twin.gradient(TRUTH - h) for h in 1e-5 * np.eye(4)]
    found = trrbml.FullOrderModel(twin.problem())._model.at(TRUTH).gauss_newton()
    assert_allclose(found, np.array(rows) / 2e-5, rtol=1e-6)


def test_a_scalar_decays_as_in_closed_form():
    problem = trrbml.Problem([], [[2.0]], [[3.0]], dt=0.1, steps=400, initial=[5.0])
    for solver in SOLVERS:
        states = trrbml.FullOrderModel(problem, solver).solve([])
        assert_allclose(states[:][:, 0], 5 / 1.15 ** np.arange(401), atol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_trajectory_serves_as_target_through_the_sensors(solver):
    twin = Twin(sensors=4, warm=True)
    target = trrbml.FullOrderModel(twin.problem(), solver).solve(TRUTH)
    objective = trrbml.Tracking(pickle.loads(pickle.dumps(target)), twin.observe)
    mu = points(3, 1)[0]
    for other in SOLVERS:
        found = trrbml.FullOrderModel(twin.problem(objective=objective), other).evaluate(mu)
        assert found.value == pytest.approx(twin.value(mu), rel=1e-9)


def test_a_trajectory_is_indexed_like_a_sequence():
    twin = Twin(steps=7, warm=True)
    found, states = trrbml.FullOrderModel(twin.problem()).solve(TRUTH), twin.states(TRUTH)
    assert len(found) == 8
    assert_allclose(found[0], twin.start, rtol=0)
    assert_allclose(found[-1], states[7])
    assert_allclose(found[np.int64(2)], states[2])
    assert_allclose(found[::-3], states[::-3])
    assert_allclose(list(found), np.asarray(found))
    with pytest.raises(IndexError):
        found[8]


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_array_over_all_steps_and_nodes_is_held(solver):
    problem = trrbml.examples.building(cells=50, steps=6000, forcing="thermostat")
    tracemalloc.start()
    try:
        trrbml.FullOrderModel(problem, solver).evaluate([0.02, 0.03])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * 8 * problem.size * problem.steps


def test_auto_marches_short_runs_and_sources_of_high_rank():
    def chosen(**settings):
        return trrbml.FullOrderModel(Twin(size=300, sensors=2, **settings).problem()).solver

    assert chosen(steps=3000) == "krylov"
    assert chosen(steps=20) == "march"
    assert chosen(steps=1000, sources=40) == "march"


def test_krylov_also_serves_sources_of_high_rank():
    twin, mu = Twin(sources=30, steps=100, sensors=3), points(4, 1)[0]
    found = trrbml.FullOrderModel(twin.problem(), "krylov").evaluate(mu)
    assert_allclose(found.gradient, twin.gradient(mu), rtol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["plain", "gaps", "gaps in a product", "steady"])
def test_halving_the_step_converges_at_first_order(kind, solver):
    problem, values = Twin(size=12, steps=100, **KINDS[kind]).problem(), []
    for _ in range(4):
        values.append(trrbml.FullOrderModel(problem, solver).evaluate(TRUTH / 2).value)
        problem = refined(problem)
    changes = np.diff(values)
    assert changes[1] / changes[2] == pytest.approx(2, abs=0.25)


def test_a_failed_evaluation_names_the_cause_and_leaves_the_model_usable():
    twin = Twin(size=10, steps=5)
    full = trrbml.FullOrderModel(twin.problem())
    with pytest.raises(ValueError, match=r"stiffness.*indefinite.*stiffness\[0\]"):
        full.evaluate([-1, 1, 1, 1])
    with pytest.raises(ValueError, match="mu: expected length 4"):
        full.evaluate([1, 1])
    assert full.evaluate({"k": 2, "k2": 1, "c": 1, "q": 1}).value == pytest.approx(
        twin.value(np.array([2, 1, 1, 1]))
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("penalty", [1e7, 1e14, 1e30])
@pytest.mark.parametrize("sensors", [None, 4])
def test_a_temperature_imposed_by_a_penalty_costs_no_accuracy(sensors, penalty, solver):
    twin, mu = Twin(sensors=sensors, held=penalty, noise=1e-3), points(5, 1)[0]
    full = trrbml.FullOrderModel(twin.problem(), solver)
    reduced = trrbml.ReducedModel(full)
    reduced.extend(mu)
    assert_allclose(full.solve(mu)[:], twin.states(mu), atol=1e-10, rtol=0)
    for model in (full, reduced):
        assert_allclose(model.evaluate(mu).gradient, twin.gradient(mu), rtol=1e-8)
    result = trrbml.minimize(twin.problem(), mu, options=trrbml.Options(solver=solver))
    assert result.certified
    assert_allclose(result.x, TRUTH, rtol=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["plain", "warm", "readings", "steady"])
def test_sensitivities_are_the_derivatives_of_the_outputs(kind, solver):
    twin, mu = Twin(size=20, **KINDS[kind]), points(6, 1)[0]
    full = trrbml.FullOrderModel(twin.problem(), solver)
    outputs = twin.outputs if twin.readings else lambda mu: twin.states(mu) @ twin.observe.T
    exact = np.stack([outputs(mu + 1e-30j * step).imag / 1e-30 for step in np.eye(4)], axis=2)
    assert_allclose(full.outputs(mu), outputs(mu), atol=1e-9 * abs(outputs(mu)).max(), rtol=0)
    assert_allclose(full.sensitivities(mu), exact, atol=1e-9 * abs(exact).max(), rtol=0)


def test_sensitivities_need_neither_an_objective_nor_parameters():
    heated = [[2.0]], [[0.0]], [("q", [1.0], np.ones(5))]
    problem = trrbml.Problem([trrbml.Parameter("q", 0, 9)], *heated, dt=0.1, steps=5)
    assert_allclose(trrbml.FullOrderModel(problem).sensitivities([3])[:, 0, 0], np.arange(6) / 20)
    fixed = trrbml.Problem([], [[2.0]], [[3.0]], dt=0.1, steps=5)
    assert trrbml.FullOrderModel(fixed).sensitivities([]).shape == (6, 1, 0)
