"""The width of a range changes neither the answer nor, by much, the work."""

import functools

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from slab import slab
from uncertainty.rods import Rod

import trrbml
from trrbml import Parameter

METHODS = ["auto", "fom", "tr-rb", "relaxed-tr-rb", "tr-rb-ml"]


@functools.cache
def noisy_rod():
    rod = Rod(steps=60)
    return rod, rod.clean + 0.02 * np.random.default_rng(0).standard_normal(rod.clean.shape)


def rod_fit(method, k, q):
    rod, readings = noisy_rod()
    parameters = [Parameter("k", *k), Parameter("q", *q)]
    return trrbml.minimize(rod.tracking(readings, parameters=parameters), method=method)


@functools.cache
def narrow(method):
    return rod_fit(method, (0.05, 5.0, 1.5), (0.0, 10.0, 0.7))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=6, phases=[Phase.explicit, Phase.generate])
@given(
    st.floats(1, 30), st.floats(1, 30), st.sampled_from(["zero", "tiny", "signed"]), st.booleans()
)
@example(30, 30, "zero", False)
@example(30, 30, "signed", True)
def test_any_width_gives_the_same_fit_for_about_the_same_work(method, first, second, ends, started):
    k, q = 10**first, 10**second
    lower = {"zero": (0, 0), "tiny": (1 / k, 1 / q), "signed": (0, -q)}[ends]
    starts = (1.5, 0.7) if started else (None, None)
    result = rod_fit(method, (lower[0], k, starts[0]), (lower[1], q, starts[1]))
    expected = narrow(method)
    assert result.certified and result.warnings == expected.warnings
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert result.stderr == pytest.approx(expected.stderr, rel=1e-3)
    assert result.evaluations["fom"] <= 3 * expected.evaluations["fom"] + 5
    assert sum(result.evaluations.values()) <= 4 * sum(expected.evaluations.values()) + 10


@pytest.mark.parametrize(
    "ranges",
    [
        {"k": {"min": 0, "max": 1e20, "start": 1}},
        {"k": {"min": 0, "max": 1e15, "start": 1.3}},
        {"k": {"min": 0, "max": 1e20, "start": 1e-12}},
        {"k": {"min": 0, "max": 1e20, "start": 1e8}},
        *({name: {"min": 0, "max": w} for name in ("k", "rho_c", "h")} for w in (1e9, 1e30)),
    ],
    ids=str,
)
def test_the_slab_is_found_in_ranges_that_only_say_positive(ranges):
    result = trrbml.minimize(slab(parameters=ranges, step=10))
    expected = trrbml.minimize(slab(step=10))
    assert result.certified
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert result.stderr == pytest.approx(expected.stderr, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [1e-13, None])
def test_a_tiny_diffusivity_is_found_in_an_ordinary_range(method, start):
    rod, readings = noisy_rod()
    problem = rod.tracking(
        readings,
        parameters=[Parameter("k", 0, 0.1, start), Parameter("q", 0, 10, 1)],
        stiffness=[("k", rod.stiffness * 0.5 / 3e-13)],
    )
    result = trrbml.minimize(problem, method=method)
    assert result.certified
    assert_allclose(result.x, narrow(method).x * [3e-13 / 0.5, 1], rtol=1e-5)


def test_a_coefficient_is_checked_at_its_parameter_s_own_size():
    rod, readings = noisy_rod()

    def fit(factor):
        inverse = trrbml.Coefficient(lambda mu: 1 / mu[0], lambda mu: [-factor / mu[0] ** 2, 0])
        parameters = [Parameter("r", 0, 1e30, 1), Parameter("q", 0, 1e30, 1)]
        problem = rod.tracking(
            readings, parameters=parameters, stiffness=[(inverse, rod.stiffness)]
        )
        return trrbml.minimize(problem), trrbml.taylor_test(problem)

    (right, passing), (wrong, failing) = fit(1), fit(2)
    assert right.certified and passing and not failing
    assert right.x[0] == pytest.approx(1 / narrow("auto").x[0], rel=1e-5)
    assert wrong.status == "wrong-gradient"


def test_an_ambient_temperature_may_have_a_huge_range():
    convection = {"coefficient": "h", "ambient": "room"}
    fits = [
        trrbml.minimize(
            slab(
                parameters={"room": room}, boundaries={"right": {"convection": convection}}, step=10
            )
        )
        for room in ({"min": 0, "max": 1e30}, {"min": 10, "max": 30})
    ]
    assert fits[0].certified
    assert_allclose(fits[0].x, fits[1].x, rtol=1e-5)


def test_the_reduced_and_kernel_models_keep_their_snapshots_over_many_decades():
    rod, readings = noisy_rod()
    parameters = [Parameter("k", 0, 1e20), Parameter("q", 0, 10)]
    full = trrbml.FullOrderModel(rod.tracking(readings, parameters=parameters))
    reduced = trrbml.ReducedModel(full)
    learned, snapshots = trrbml.KernelModel(reduced), [[0.5, 1], [1e-6, 1], [1e5, 1]]
    for mu in snapshots:
        reduced.extend(mu)
        if mu is snapshots[0]:
            learned.train([mu])
    for model, mu in [(learned, snapshots[0]), *((reduced, mu) for mu in snapshots)]:
        exact, found = full.evaluate(mu).value, model.evaluate(mu).value
        assert found == pytest.approx(exact, rel=1e-7)
        assert abs(found - exact) <= model.estimate(mu).value


def test_a_wide_run_resumes(tmp_path):
    problem = slab(parameters={"k": {"min": 0, "max": 1e20, "start": 1e-3}}, step=10)
    whole, path = trrbml.minimize(problem), tmp_path / "run.npz"
    part = trrbml.minimize(problem, options=trrbml.Options(max_iterations=1), checkpoint=path)
    rest = trrbml.minimize(problem, checkpoint=path, resume=True)
    assert rest.certified and not part.certified and rest.nit == whole.nit
    assert_allclose(rest.x, whole.x, rtol=1e-6)


def test_a_point_short_of_the_optimum_is_judged_by_its_own_residuals():
    problem = slab(parameters={"k": {"min": 0, "max": 1e20, "start": 1}}, step=10)
    start = {"rho_c": 2e6, "h": 9}
    result = trrbml.minimize(problem, start, options=trrbml.Options(max_iterations=0))
    told = f"{max(result.rms.values()) / 0.05:.3g} times the stated sigma"
    assert any("does not fit" in warning and told in warning for warning in result.warnings)


def test_a_bound_at_zero_is_left_where_the_slope_there_says_nothing():
    """Under an even source, the middle of a rod feels its cooled end only for a large k."""
    rod = Rod(steps=60, size=30, nodes=(0, 10))
    model = {
        "sources": [("q", np.ones(30) / 30, rod.profile)],
        "stiffness": [("k", rod.stiffness / 1e9)],
    }
    ranges = [Parameter("k", 0, 1e30), Parameter("q", -1e30, 1e30)]
    exact = trrbml.FullOrderModel(rod.tracking(rod.clean, parameters=ranges, **model))
    problem = rod.tracking(exact.outputs([4e8, -3])[1:], parameters=ranges, **model)
    for start in (None, [0, -1]):
        result = trrbml.minimize(problem, start)
        assert result.certified
        assert_allclose(result.x, [4e8, -3], rtol=1e-5)


@pytest.mark.parametrize("conductivity", [1e12, 1e13, 1e14, 1e16])
def test_rounding_is_named_whether_or_not_it_leaves_the_matrices_definite(conductivity):
    regions = {"concrete": {"conductivity": conductivity, "capacity": "rho_c", "source": "k"}}
    try:
        result = trrbml.minimize(
            slab(60, regions=regions), options=trrbml.Options(max_iterations=20)
        )
        said = "" if result.certified else " ".join(result.warnings)
    except trrbml.InputError as error:
        said = str(error)
    assert "rounding" in said


def test_a_conductivity_that_rounding_swamps_is_not_certified():
    regions = {"concrete": {"conductivity": 1e11, "capacity": "rho_c", "source": "k"}}
    result = trrbml.minimize(slab(60, regions=regions), options=trrbml.Options(max_iterations=20))
    assert not result.certified
    assert any("rounding may leave a relative error" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", METHODS)
def test_a_trial_that_overflows_is_a_step_back(method):
    result = rod_fit(method, (-1e20, 1e20, 30.0), (-1e20, 1e20, 1.0))
    assert result.certified
    assert_allclose(result.x, narrow(method).x, rtol=1e-5)
