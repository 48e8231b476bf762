"""Random combinations of all linear features, against a dense twin."""

import numpy as np
import pytest
from fem.dense_twin import END, Experiment
from numpy.testing import assert_allclose

import trrbml

STEPS = 40


def seeds(quick, all_told):
    long = (pytest.param(seed, marks=pytest.mark.long) for seed in range(quick, all_told))
    return pytest.mark.parametrize("seed", [*range(quick), *long])


def drawn(seed, **time):
    """An experiment, its problem, and a point within its ranges."""
    twin = Experiment(seed)
    return twin, trrbml.heat_problem(**twin.stated(step=END / STEPS, **time)), twin.point()


@seeds(40, 400)
def test_euler_steps_give_the_twins_outputs_misfit_and_gradient(seed):
    twin, problem, p = drawn(seed)
    expected, mu = twin.outputs(p, STEPS), problem.box.point("mu", p)
    way = {name: twin.rng.normal(size=np.shape(value)) for name, value in p.items()}
    higher, lower = (
        twin.misfit(twin.outputs({name: p[name] + h * way[name] for name in p}, STEPS))
        for h in (1e-5, -1e-5)
    )
    for solver in ("auto", "march", "krylov"):
        full = trrbml.FullOrderModel(problem, solver)
        assert_allclose(full.outputs(mu), expected, atol=1e-8 * abs(expected).max())
        found = full.evaluate(mu)
        assert found.value == pytest.approx(twin.misfit(expected), rel=1e-8)
        slope = found.gradient @ problem.box.point("way", way)
        assert slope == pytest.approx((higher - lower) / 2e-5, rel=1e-5, abs=1e-8 * found.value)


@seeds(15, 200)
def test_the_reduced_model_stays_within_its_bounds(seed):
    twin, problem, p = drawn(seed, scheme=["euler", "adaptive"][seed % 2])
    full = trrbml.FullOrderModel(problem)
    reduced = trrbml.ReducedModel(full)
    reduced._model.enrich(full._model.at(problem.box.point("mu", p)), 0.03, 0.03)
    for mu in (p, twin.point()):
        exact, found, bound = full.evaluate(mu), reduced.evaluate(mu), reduced.estimate(mu)
        assert abs(found.value - exact.value) <= bound.value < np.inf
        assert np.all(abs(found.gradient - exact.gradient) <= bound.gradient)
    reduced.extend(p)
    assert reduced.evaluate(p).value == pytest.approx(full.evaluate(p).value, rel=1e-7)


@seeds(8, 100)
def test_the_adaptive_scheme_gives_the_limit_of_the_twins_steps(seed):
    twin, problem, p = drawn(seed, scheme="adaptive", tolerance=1e-5)
    coarse, middle, fine = (twin.outputs(p, n * STEPS)[::n] for n in (10, 20, 40))
    limit, doubt = (8 * fine - 6 * middle + coarse) / 3, abs(2 * fine - 3 * middle + coarse) / 3
    allowed = 2e-5 * np.ptp(limit, axis=0) + 1e-7 * abs(limit).max() + doubt
    assert np.median(doubt) < 1e-5 * abs(limit).max()
    assert np.all(abs(trrbml.FullOrderModel(problem).outputs(p) - limit) <= allowed)
