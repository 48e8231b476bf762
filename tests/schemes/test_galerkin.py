"""Discontinuous Galerkin in time: its algebra, its order, and every tier on it."""

import numpy as np
import pytest
import scipy.linalg
from fem.closed_forms import heated_slab, line_source, periodic_wall, stated
from numpy.testing import assert_allclose

import trrbml
from trrbml.schemes.basis import TimeBasis
from trrbml.schemes.euler import ImplicitEuler
from trrbml.schemes.galerkin import Galerkin


def uneven(degree, cells=17, seed=0):
    lengths = 10 ** np.random.default_rng(seed).uniform(-3, 0, cells)
    return Galerkin(np.append(0, np.cumsum(np.repeat(lengths, [1, 3] + [1] * (cells - 2)))), degree)


def dense(scheme):
    return scheme.derivative(np.eye(scheme.steps))


def test_degree_zero_is_implicit_euler():
    assert_allclose(dense(Galerkin(0.25 * np.arange(9), 0)), dense(ImplicitEuler(8, 0.25)))


@pytest.mark.parametrize("degree", range(4))
def test_the_constants_that_the_bounds_rely_on(degree):
    scheme = uneven(degree)
    matrix = dense(scheme)
    values = scipy.linalg.svdvals(matrix)
    assert np.linalg.eigvalsh(matrix + matrix.T)[0] > -1e-13 * values[0]
    assert values[0] <= scheme.norm <= 3 * values[0]
    assert 0.9 * values[-1] <= scheme.slowest_rate() <= values[-1]
    assert_allclose(scheme.derivative(np.eye(scheme.steps), adjoint=True), matrix.T)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("turn", [1, np.exp(0.15j)])
def test_the_kernel_solves_like_numpy(adjoint, turn):
    scheme, rng = uneven(3), np.random.default_rng(1)
    mass, stiffness = np.array([1, 0, 2, 1e-3, 1.0]), turn * np.array([0, 3, 1e4, 1, 0.1])
    loads, matrix = rng.standard_normal((scheme.steps, 5)), dense(scheme)
    found = scheme.solve_modes(mass, stiffness, loads, adjoint)
    for m, a, load, y in zip(mass, stiffness, loads.T, found.T, strict=True):
        system = m * (matrix.T if adjoint else matrix) + a * np.eye(scheme.steps)
        assert_allclose(y, np.linalg.solve(system, load), atol=1e-9 * np.abs(y).max())


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_order_within_a_cell_and_at_its_end(degree):
    def errors(cells):
        scheme, inside = Galerkin(np.linspace(0, 3, cells + 1), degree), np.linspace(1, 3, 501)
        y = scheme.solve_modes(np.ones(1), np.ones(1), scheme.unit[:, None])[:, 0]
        return [
            np.abs(scheme.sampling(t) @ np.append(0, y) + np.expm1(-t)).max()
            for t in (inside, np.array([3.0]))
        ]

    assert_allclose(
        np.log2(np.divide(errors(6), errors(12))), [degree + 1, 2 * degree + 1], atol=0.4
    )


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_input_keeps_its_integral_and_its_value_at_each_edge(degree):
    scheme, rng = uneven(degree), np.random.default_rng(2)
    times, values = np.sort(rng.uniform(-1, scheme.span + 1, 200)), rng.standard_normal(200)
    coordinates, at_edges = (
        scheme.coordinates(times, values),
        scheme.sampling(scheme.edges[1:])[:, 1:],
    )
    assert_allclose(at_edges @ coordinates, np.interp(scheme.edges[1:], times, values), atol=1e-9)
    knots = np.r_[0, times[(times > 0) & (times < scheme.span)], scheme.span]
    heights = np.interp(knots, times, values)
    stored = scheme.solve_modes(np.ones(1), np.zeros(1), coordinates[:, None])[:, 0]
    assert (at_edges @ stored)[-1] == pytest.approx(
        np.diff(knots) @ (heights[1:] + heights[:-1]) / 2
    )


def short_wall():
    truth, sections = periodic_wall()
    data = {name: column[:80] for name, column in sections["data"].items()}
    return truth, sections | {"data": data, "fit": {}}


CASES = [heated_slab, line_source, short_wall]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_all_solvers_agree_and_give_the_gradient(case):
    problem, mu = stated(case), 1.3 * np.array(list(case()[0].values()))
    models = [trrbml.FullOrderModel(problem, solver) for solver in ("auto", "krylov", "march")]
    first, *others = (model.evaluate(mu) for model in models)
    for other in others:
        assert other.value == pytest.approx(first.value, rel=1e-9)
        assert_allclose(other.gradient, first.gradient, rtol=1e-8)
    for step, given in zip(np.diag(1e-5 * mu), first.gradient, strict=True):
        change = models[0].evaluate(mu + step).value - models[0].evaluate(mu - step).value
        assert change / (2 * step.sum()) == pytest.approx(given, rel=1e-5)
    axis = models[1]._model.system.terms.step_axis
    assert isinstance(axis, TimeBasis) == (case is not line_source)


@pytest.mark.parametrize("solver", ["auto", "krylov"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_the_bounds_hold(case, solver):
    problem, truth = stated(case), np.array(list(case()[0].values()))
    full = trrbml.FullOrderModel(problem, solver)
    exact, reduced = trrbml.FullOrderModel(problem, "march"), trrbml.ReducedModel(full)
    points = truth * np.array([[1.3, 0.8], [0.7, 1.1], [1.25, 0.85]])
    for coarseness in (0.1, 1e-3, 1e-11):
        reduced._model.enrich(full._model.at(points[0]), coarseness, coarseness)
        learned = trrbml.KernelModel(reduced)
        learned.train(points[:2])
        for mu in points[::2]:
            right = exact.evaluate(mu)
            for model in (reduced, learned):
                found, bound = model.evaluate(mu), model.estimate(mu)
                assert abs(found.value - right.value) <= bound.value
                assert np.all(abs(found.gradient - right.gradient) <= bound.gradient)
    assert reduced.estimate(points[0]).value < 1e-2 * full.evaluate(points[0]).value


@pytest.mark.parametrize("case", [heated_slab, line_source], ids=lambda case: case.__name__)
def test_the_bounds_on_state_and_adjoint_hold_in_the_plain_integral(case):
    problem, truth = stated(case), np.array(list(case()[0].values()))
    full, scheme = trrbml.FullOrderModel(problem, "march"), problem.experiment.scheme
    reduced, mu = trrbml.ReducedModel(full), truth * [1.1, 0.9]
    reduced._model.enrich(full._model.at(truth * [0.8, 1.2]), 1e-3, 1e-3)
    exact, found, bound = full._model.at(mu), reduced._model.at(mu), reduced.estimate(mu)
    experiment, centre, shift = problem.experiment, problem.box.centre, scheme.slowest_rate() / 2
    mass, stiffness = (
        t.combine(t.weights.values(centre)) for t in (experiment.mass, experiment.stiffness)
    )
    lengths = np.diff(scheme.edges)
    weights = np.repeat(lengths / scheme.unit[:: scheme.degree + 1] ** 2, scheme.degree + 1)
    for name, power, limit in (("primal", 1, bound.state), ("adjoint", -1, bound.adjoint)):
        lifted = getattr(found, name).dense() @ reduced._model.system.basis.rows
        error = (getattr(exact, name).dense() - lifted)[1:]
        squares = np.einsum("ki,ki->k", error, error @ (stiffness + shift * mass))
        assert 0 < np.sqrt(weights**power @ squares) <= limit
