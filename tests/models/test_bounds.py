"""No bound is ever below the true error, and the bounds vanish with it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from twin import KINDS, NAMES, TRUTH, Twin, combine, points

import trrbml
from trrbml.models.linear import residuals

CASES = pytest.mark.parametrize("kind", KINDS)
SOLVERS = pytest.mark.parametrize("solver", ["march", "krylov"])


def assert_bounded(model, full, mu):
    exact, found, bound = full.evaluate(mu), model.evaluate(mu), model.estimate(mu)
    assert abs(found.value - exact.value) <= bound.value < np.inf
    assert np.all(np.abs(found.gradient - exact.gradient) <= bound.gradient)
    assert np.all(np.isfinite(bound.gradient))
    return exact, bound


def coarse(full, mu, tolerance):
    reduced = trrbml.ReducedModel(full)
    reduced._model.system.absorb(full._model.at(mu), tolerance, tolerance)
    return reduced


def energy(reduced, exact, approximate):
    """The norm X of the difference between a full and a reduced field, by plain products."""
    error = exact.dense() - approximate.dense() @ reduced._model.system.basis.rows
    return np.sqrt(np.sum(error * (error @ reduced._model.residuals.constants.norm.matrix)))


@SOLVERS
@CASES
@pytest.mark.long
def test_reduced_bounds_hold_on_every_basis(kind, solver):
    full = trrbml.FullOrderModel(Twin(**KINDS[kind]).problem(), solver)
    reduced, anchor = trrbml.ReducedModel(full), points(0, 1)[0]
    for seed, tolerance in enumerate([None, 0.3, 1e-2, 1e-5, 1e-11]):
        if tolerance:
            reduced._model.system.absorb(full._model.at(anchor), tolerance, tolerance)
        for mu in [anchor, TRUTH, *points(seed + 1, 2)]:
            assert_bounded(reduced, full, mu)


@SOLVERS
@CASES
def test_reduced_bounds_vanish_at_a_snapshot(kind, solver):
    full = trrbml.FullOrderModel(Twin(**KINDS[kind]).problem(), solver)
    reduced, mu = trrbml.ReducedModel(full), points(5, 1)[0]
    reduced.extend(mu)
    exact, bound = assert_bounded(reduced, full, mu)
    # A rate in the outputs multiplies rounding errors by the number of steps.
    scale = 100 if KINDS[kind].get("readings") else 1
    assert bound.value < scale * 1e-6 * exact.value
    assert bound.gradient.max() < scale * 1e-4 * abs(exact.gradient).max()


@SOLVERS
@pytest.mark.parametrize("kind", ["plain", "insulated", "far", "steady", "indefinite term"])
def test_state_and_adjoint_bounds_hold_and_are_sharp(kind, solver):
    full = trrbml.FullOrderModel(Twin(**KINDS[kind]).problem(), solver)
    reduced = coarse(full, TRUTH / 2, 1e-2)
    for mu in points(6, 3):
        exact, state = full._model.at(mu), reduced._model.at(mu)
        bounds, error = reduced._model.bounds(state), energy(reduced, exact.primal, state.primal)
        assert error <= bounds.delta_primal <= 300 * error
        assert energy(reduced, exact.adjoint, state.adjoint) <= bounds.delta_adjoint


@pytest.mark.parametrize("kind", ["noisy", "gaps", "steady"])
def test_dual_norms_equal_those_taken_in_the_full_space(kind, monkeypatch):
    full = trrbml.FullOrderModel(Twin(**KINDS[kind]).problem(), "krylov")
    reduced, mu = coarse(full, TRUTH / 2, 1e-3), points(7, 1)[0]
    state, rows = reduced._model.at(mu), reduced._model.system.basis.rows
    residual = full._model.system.residual(
        state.thetas, state.primal.in_space(lambda c: c @ rows)
    ).dense()
    inverse = np.linalg.inv(reduced._model.residuals.constants.norm.matrix.toarray())
    found = reduced._model.residuals.primal((state.thetas, state.primal.dense(), True))
    assert found == pytest.approx(np.sqrt(np.sum(residual * (residual @ inverse))), rel=1e-8)
    monkeypatch.setattr(residuals, "_MOST_OUTPUT_VECTORS", 0)
    direct = residuals.Residuals(
        reduced._model.system, reduced._model.residuals.constants.reference
    ).adjoint(state.thetas, state)
    assert reduced._model.residuals.adjoint(state.thetas, state) == pytest.approx(direct, rel=1e-7)


@SOLVERS
@CASES
def test_kernel_bounds_hold(kind, solver):
    full = trrbml.FullOrderModel(Twin(**KINDS[kind]).problem(), solver)
    reduced = coarse(full, TRUTH, 1e-4)
    learned = trrbml.KernelModel(reduced)
    for training in ([TRUTH], TRUTH * (1 + 0.01 * points(8, 8) / 10), points(9, 12)):
        learned.train(training)
        for mu in [training[-1], 1.002 * TRUTH, *points(10, 1)]:
            assert_bounded(learned, full, mu)
    exact, state = full._model.at(mu), learned._model.at(mu)
    for index in range(4):
        error = energy(reduced, exact.sensitivity(index), state.sensitivity(index))
        assert error <= learned._model.bounds(state).delta_sensitivity(index)


def test_the_kernel_bound_has_the_factor_two_on_the_target():
    """With u = 1, a learned 0 and a target of 10, the error is 19. The printed bound gives 11."""
    problem = trrbml.Problem(
        [trrbml.Parameter("q", 0, 1)], [[1e-9]], [[1.0]], [("q", [1.0], [1.0])],
        dt=1, steps=1, objective=trrbml.Tracking([[10.0]]),
    )  # fmt: skip
    reduced = trrbml.ReducedModel(trrbml.FullOrderModel(problem))
    reduced.extend([1])
    learned = trrbml.KernelModel(reduced)
    learned.train([[0]])
    assert learned.evaluate([1]).value == pytest.approx(100)
    assert 21 <= learned.estimate([1]).value <= 24


def test_kernel_bounds_shrink_with_the_error():
    full = trrbml.FullOrderModel(Twin().problem())
    reduced, mu = trrbml.ReducedModel(full), TRUTH / 1.5
    reduced.extend(mu)
    values = []
    for spread in (0.3, 0.03, 0.003):
        learned = trrbml.KernelModel(reduced)
        learned.train(mu * (1 + spread * np.vstack([np.eye(4), -np.eye(4)])))
        values.append(learned.estimate(mu).value)
    assert values[2] < values[1] / 10 < values[0] / 100


@pytest.mark.parametrize("kind", ["plain", "gaps", "steady"])
def test_the_kernel_model_interpolates_and_has_the_chain_rule_gradient(kind):
    reduced = coarse(trrbml.FullOrderModel(Twin(**KINDS[kind]).problem()), TRUTH, 1e-5)
    learned, training = trrbml.KernelModel(reduced), points(11, 14)
    learned.train(training)
    for mu in training[-10:]:
        assert learned.evaluate(mu).value == pytest.approx(reduced.evaluate(mu).value, rel=1e-4)
    forgotten = learned.evaluate(training[0]).value
    assert forgotten != pytest.approx(reduced.evaluate(training[0]).value, rel=1e-3)
    mu = training.mean(axis=0)
    values = [
        learned.evaluate(mu + h).value - learned.evaluate(mu - h).value for h in 1e-4 * np.eye(4)
    ]
    assert_allclose(learned.evaluate(mu).gradient, np.array(values) / 2e-4, rtol=1e-5)


def test_the_kernel_model_follows_a_growing_basis_and_must_be_trained():
    full = trrbml.FullOrderModel(Twin().problem())
    reduced = coarse(full, TRUTH, 1e-2)
    learned = trrbml.KernelModel(reduced)
    with pytest.raises(ValueError, match="not trained"):
        learned.evaluate(TRUTH)
    learned.train(points(12, 3))
    before = learned.evaluate(TRUTH).value
    reduced.extend(TRUTH / 2)
    assert learned.evaluate(TRUTH).value == pytest.approx(before, rel=1e-9)
    assert_bounded(learned, full, TRUTH)


def test_bounds_hold_at_the_zero_end_of_a_range():
    twin = Twin(insulated=True, sensors=3)
    film = np.diag(np.eye(twin.size)[0])
    problem = twin.problem(stiffness=[*twin.stiffness, ("q", film)])
    full = trrbml.FullOrderModel(problem)
    assert_bounded(coarse(full, TRUTH, 1e-3), full, [1, 1, 1, 0])


def test_reduced_solves_do_not_grow_with_the_steps():
    sizes = []
    for steps in (2_000, 20_000):
        reduced = trrbml.ReducedModel(
            trrbml.FullOrderModel(trrbml.examples.building(10, steps, "thermostat"))
        )
        reduced.extend([0.02, 0.03])
        sizes.append(reduced._model.at(np.full(2, 0.03)).primal.space.size)
    assert sizes[1] < 1.6 * sizes[0]


@SOLVERS
def test_bounds_vanish_far_from_the_centre_of_a_wide_box(solver):
    ranges = [trrbml.Parameter(name, 0, 1e3) for name in NAMES]
    full = trrbml.FullOrderModel(Twin(sensors=4).problem(parameters=ranges), solver)
    reduced = trrbml.ReducedModel(full)
    for mu in ([500, 30, 500, 1], [0.04, 3, 1, 1]):
        reduced.extend(mu)
        exact, bound = assert_bounded(reduced, full, mu)
        assert bound.value < 1e-6 * exact.value
        assert bound.gradient.max() < 1e-4 * abs(exact.gradient).max()


def papers_norm(twin, problem, errors):
    """As documented: at the centre of the box, with the shift, and weighted by the step."""
    shift, centre = np.sin(np.pi / (4 * twin.steps + 2)) / twin.dt, problem.box.centre
    norm = combine(twin.stiffness, centre) + (not twin.steady) * shift * combine(twin.mass, centre)
    return np.sqrt(twin.dt * np.sum(errors * (errors @ norm)))


def papers_adjoint(twin, states, mu, basis):
    """Equation (3), or its Galerkin projection (8), stepped backwards."""
    mass, stiffness = (basis @ combine(m, mu) @ basis.T for m in (twin.mass, twin.stiffness))
    loads = 2 * (states[1:] @ twin.observe.T - twin.target) @ twin.product @ twin.observe
    adjoint = [np.zeros(len(basis))]
    for load in loads[::-1] @ basis.T:
        inertia = mass @ adjoint[-1] / twin.dt
        adjoint.append(np.linalg.solve(mass / twin.dt + stiffness, load + inertia))
    return np.array(adjoint[:0:-1]) @ basis


@SOLVERS
@pytest.mark.parametrize("kind", ["plain", "insulated", "noisy", "steady"])
@pytest.mark.parametrize("snapshot", [TRUTH / 2, [0.1, 2.0, 0.5, 1.0]], ids=["near", "far"])
def test_the_public_bounds_on_state_and_adjoint(kind, solver, snapshot):
    twin = Twin(size=30, **KINDS[kind])
    problem = twin.problem()
    full = trrbml.FullOrderModel(problem, solver)
    reduced, mu = coarse(full, np.array(snapshot), 3e-2), 1.1 * np.array(snapshot)
    learned, basis = trrbml.KernelModel(reduced), reduced._model.system.basis.rows
    learned.train([snapshot, TRUTH])
    exact, axis = twin.states(mu), full._model.system.terms.axis
    for model in (learned, reduced):
        states = axis.expand(model._model.at(mu).primal.dense() @ basis)[-twin.steps :]
        error = papers_norm(twin, problem, states - exact[1:])
        assert error <= model.estimate(mu).state <= 500 * error
    assert learned.estimate(mu).adjoint is None
    if solver == "march" and not twin.readings:
        approximate = papers_adjoint(twin, np.vstack([exact[0], states]), mu, basis)
        error = papers_norm(
            twin, problem, approximate - papers_adjoint(twin, exact, mu, np.eye(30))
        )
        assert error <= reduced.estimate(mu).adjoint
    before = reduced.estimate(mu)
    reduced.extend(mu)
    after = reduced.estimate(mu)
    assert 0 < after.state < 1e-4 * before.state and 0 < after.adjoint < 1e-4 * before.adjoint


def test_the_bounds_on_state_and_adjoint_are_sharp_for_one_unknown():
    """With no mass and an empty basis, the errors are u = 3 and p = 26 over a time of 4."""
    problem = trrbml.Problem(
        [trrbml.Parameter("q", 0, 9)], [[0.0]], [[1.0]], [("q", [1.0], np.ones(400))],
        dt=0.01, steps=400, objective=trrbml.Tracking(np.full(400, -10.0)),
    )  # fmt: skip
    bounds = trrbml.ReducedModel(trrbml.FullOrderModel(problem, "march")).estimate([3])
    assert 3 <= bounds.state / 2 <= 1.12 * 3
    assert 26 <= bounds.adjoint / 2 <= 1.17 * 26
