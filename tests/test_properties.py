"""Properties that hold on random small problems, the edges included."""

import os
from unittest import mock

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from twin import KINDS, LOWER, NAMES, TRUTH, UPPER, Twin, points, stationarity

import trrbml
from trrbml.solvers import backends

EXAMPLES = int(os.environ.get("TRRBML_EXAMPLES", "40"))


@st.composite
def twins(draw, kinds=tuple(KINDS)):
    kind = KINDS[draw(st.sampled_from(kinds))]
    varied = {
        "seed": draw(st.integers(0, 10**6)),
        "size": draw(st.sampled_from([1, 2, 3, 9, 30, 70])),
        "steps": draw(st.sampled_from([1, 2, 7, 40, 200])),
        "sources": draw(st.integers(0, 3)),
        "contrast": draw(st.sampled_from([1, 1, 1e-8, 1e4])),
        "penalty": draw(st.sampled_from([0, 1e-3])),
    }
    if kind.get("indefinite") or kind.get("steady"):
        varied["contrast"] = max(varied["contrast"], 1)
    return Twin(**kind | varied)


def rounding(twin):
    """What double precision leaves of a plain solve with this twin's matrices."""
    return 1e-9 * max(twin.contrast, 1)


SEEDS, SOLVERS = st.integers(0, 10**6), st.sampled_from(["march", "krylov"])


@settings(max_examples=EXAMPLES)
@given(twins(), SEEDS)
@example(Twin(size=1, steps=1), 0)
@example(Twin(size=9, sources=0, warm=True), 0)
@example(Twin(size=9, contrast=1e-8), 0)
def test_all_solvers_and_back_ends_match_the_twin(twin, seed):
    mu = points(seed, 1)[0]
    value, gradient = twin.value(mu), twin.gradient(mu)
    scale = rounding(twin) * (value + np.sqrt(value * twin.value(mu * [1, 1, 1, 0] + 1e-3))) + 1e-20
    for backend in ["superlu", "cholmod"][: 1 + bool(backends.cholmod())]:
        for solver in ("march", "krylov"):
            with mock.patch.dict(os.environ, TRRBML_BACKEND=backend):
                full = trrbml.FullOrderModel(twin.problem(), solver)
            found = full.evaluate(mu)
            assert full.backend == backend
            assert abs(found.value - value) <= 10 * scale
            assert abs(found.gradient - gradient).max() <= 100 * (
                scale + rounding(twin) * abs(gradient).max()
            )


@settings(max_examples=EXAMPLES)
@given(twins(), SEEDS, SOLVERS, st.sampled_from([0.5, 1e-2, 1e-11]))
@example(Twin(size=30, contrast=1e8), 0, "krylov", 1e-2)
@example(Twin(size=30, contrast=1e8), 0, "march", 1e-11)
def test_bounds_hold(twin, seed, solver, coarseness):
    full, (snapshot, *others) = trrbml.FullOrderModel(twin.problem(), solver), points(seed, 3)
    reduced = trrbml.ReducedModel(full)
    reduced._model.system.absorb(full._model.at(snapshot), coarseness, coarseness)
    learned = trrbml.KernelModel(reduced)
    learned.train([snapshot, others[0]])
    for mu in (snapshot, others[1], LOWER):
        exact = full.evaluate(mu)
        for model in (reduced, learned):
            found, bound = model.evaluate(mu), model.estimate(mu)
            assert abs(found.value - exact.value) <= bound.value
            assert np.all(abs(found.gradient - exact.gradient) <= bound.gradient)


@settings(max_examples=EXAMPLES)
@given(
    twins(),
    SEEDS,
    SOLVERS,
    st.sampled_from(["auto"] * 4 + ["fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"]),
)
@example(Twin(size=1, steps=1), 0, "krylov", "auto")
@example(Twin(size=9, sources=0), 0, "krylov", "auto")
@example(Twin(size=30, contrast=1e-8, sensors=4), 0, "krylov", "auto")
def test_success_implies_stationarity_and_auto_succeeds(twin, seed, solver, method):
    if not twin.readings and np.isnan(twin.target).all():
        twin.target[0, 0] = 1
    start, options = points(seed, 1)[0], trrbml.Options(solver=solver, max_iterations=60)
    result = trrbml.minimize(twin.problem(), start, method=method, options=options)
    assert result.success or method != "auto"
    if result.success:
        scale = max(twin.value(mu) for mu in (start, LOWER, UPPER))
        assert stationarity(twin.gradient(result.x), result.x) <= 1e-4 * scale + 1e-16
        assert twin.value(result.x) <= twin.value(start) * (1 + 1e-6) + 1e-16


@settings(max_examples=EXAMPLES // 2)
@given(SEEDS, st.integers(-9, 9), st.integers(-6, 6), st.integers(-6, 6), SOLVERS)
def test_units_and_the_order_of_nodes_do_not_change_the_answer(seed, power, time, heat, solver):
    twin, options = (
        Twin(seed, size=15, steps=80, noise=1e-3, warm=True),
        trrbml.Options(solver=solver),
    )
    order = np.random.default_rng(seed).permutation(15)
    unit, second, kelvin = 10.0**power, 10.0**time, 10.0**heat
    units = np.array([1, 1, unit, 1])

    def shuffled(matrix):
        return matrix[order][:, order]

    other = twin.problem(
        parameters=list(map(trrbml.Parameter, NAMES, LOWER * units, UPPER * units)),
        mass=[(c, shuffled(m) * second / (unit if c == "c" else 1)) for c, m in twin.mass],
        stiffness=[(c, shuffled(a)) for c, a in twin.stiffness],
        sources=[(c, f[order] * kelvin, b[1:]) for c, f, b in twin.loads],
        dt=twin.dt * second,
        initial=twin.start[order] * kelvin,
        objective=trrbml.Tracking(twin.target[:, order] * kelvin),
    )
    found, expected = (trrbml.minimize(p, options=options) for p in (other, twin.problem()))
    assert found.success
    assert_allclose(found.x / units, expected.x, rtol=1e-5)
    assert_allclose(expected.x, TRUTH, rtol=0.05)
