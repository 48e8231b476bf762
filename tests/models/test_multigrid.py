"""The multigrid path is held to the direct one."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from fem.test_combinations import drawn, seeds
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

import trrbml
from trrbml import InputError, _kernels
from trrbml.errors import NotDefiniteError
from trrbml.linalg import cores
from trrbml.models import local
from trrbml.models.linear import corrections, subspace
from trrbml.solvers import cholesky, coarsening, fill, multigrid
from trrbml.solvers.spectrum import is_semidefinite

MULTIGRID, DIRECT = (trrbml.Options(solver=name) for name in ("multigrid", "krylov"))
MASS = skfem.BilinearForm(lambda u, v, w: u * v)
CONDUCTION = skfem.BilinearForm(lambda u, v, w: w.part * dot(grad(u), grad(v)))


def cube(cells, element=skfem.ElementTetP1, stretch=1.0):
    edges = np.linspace(0, 1, cells + 1)
    return skfem.Basis(skfem.MeshTet.init_tensor(edges, edges, edges / stretch), element())


def heated(basis, truth=(0.3, 0.08, 0.6), penalty=0.0, sensors=4, noise=0.003, steps=60):
    """Two materials with a cooled surface and a switching heater, and perhaps a held face."""
    size = basis.doflocs.max(axis=1)
    inside = np.linalg.norm(basis.global_coordinates().T / size - 0.55, axis=2).T < 0.3
    inside = np.repeat(inside[:, :1], inside.shape[1], axis=1)
    mass, film = MASS.assemble(basis), MASS.assemble(basis.boundary())
    film.data[np.abs(film.data) < 1e-12 * film.data.max()] = 0
    heater = mass @ np.exp(-20 * np.square(basis.doflocs.T / size - 0.25).sum(axis=1))
    held, random = penalty * (basis.doflocs[0] == 1), np.random.default_rng(0)
    names = "outer", "inner", "film"
    model = {
        "parameters": [
            trrbml.Parameter(n, v / 10, v * 30) for n, v in zip(names, truth, strict=True)
        ],
        "mass": mass,
        "stiffness": [
            ("outer", CONDUCTION.assemble(basis, part=1.0 * ~inside)),
            ("inner", CONDUCTION.assemble(basis, part=1.0 * inside)),
            ("film", film * size[2]),
            *[(1.0, sp.diags_array(held))] * bool(penalty),
        ],
        "sources": [
            (100.0, heater, 1.0 * (np.arange(steps) % 20 < 9)),
            *[(1.0, held, np.linspace(0, 1, steps))] * bool(penalty),
        ],
        "dt": 2 / steps,
        "steps": steps,
    }
    observe = sp.eye_array(basis.N, format="csr")
    observe = observe[random.choice(basis.N, sensors, replace=False)] if sensors else observe
    blank = trrbml.Problem(
        **model, objective=trrbml.Tracking(np.zeros((steps, observe.shape[0])), observe)
    )
    readings = trrbml.FullOrderModel(blank, "krylov").outputs(truth)[1:]
    readings += noise * readings.std() * random.standard_normal(readings.shape)
    return trrbml.Problem(**model, objective=trrbml.Tracking(readings, observe))


def refuse_large_factors(monkeypatch, size):
    def analysed(self, matrices, analyse=cholesky.MatrixFamily.__init__):
        assert matrices[0].shape[0] < size / 4, "a factorisation was prepared"
        analyse(self, matrices)

    monkeypatch.setattr(cholesky.MatrixFamily, "__init__", analysed)


CASES = {
    "plain": lambda: heated(cube(10)),
    "without noise": lambda: heated(cube(9), noise=0),
    "contrast": lambda: heated(cube(10), truth=(0.3, 3e3, 0.6), noise=2e-5),
    "stretched": lambda: heated(cube(10, stretch=100)),
    "second order": lambda: heated(cube(5, skfem.ElementTetP2)),
    "held": lambda: heated(cube(9), penalty=1e20),
    "nearly held": lambda: heated(cube(9), penalty=1e4),
    "one sensor": lambda: heated(cube(9), sensors=1),
    "a whole field": lambda: heated(cube(7), sensors=0),
}


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_that_of_the_direct_solver(name, monkeypatch):
    problem = CASES[name]()
    direct, full = (
        trrbml.minimize(problem, options=DIRECT),
        trrbml.FullOrderModel(problem, "krylov"),
    )
    errors, warnings = np.array(list(direct.stderr.values())), direct.warnings
    with monkeypatch.context() as patched:
        refuse_large_factors(patched, problem.size)
        result = trrbml.minimize(problem, options=MULTIGRID)
        assert result.certified and (result.solver, result.backend) == ("multigrid", "pyamg")
        assert [each[:30] for each in result.warnings] == [each[:30] for each in warnings]
    assert np.all(np.abs(result.x - direct.x) < np.maximum(2e-6 * direct.x, 0.01 * errors))
    if name != "without noise":
        assert_allclose(list(result.stderr.values()), errors, rtol=0.01)
        assert result.fun == pytest.approx(full.evaluate(result.x).value, rel=1e-4)


@pytest.mark.parametrize("name", ["plain", "held", "a whole field"])
def test_so_are_the_states_the_gradient_and_the_sensitivities(name):
    problem, mu = CASES[name](), [0.5, 0.05, 1.0]
    ours, theirs = (trrbml.FullOrderModel(problem, each) for each in ("multigrid", "krylov"))
    for ask in (lambda m: m.outputs(mu), lambda m: m.solve(mu)[17], lambda m: m.sensitivities(mu)):
        assert_allclose(ask(ours), expected := ask(theirs), atol=1e-8 * np.abs(expected).max())
    assert ours.evaluate(mu).value == pytest.approx(theirs.evaluate(mu).value, rel=1e-8)
    assert_allclose(ours.evaluate(mu).gradient, theirs.evaluate(mu).gradient, rtol=1e-6)


@seeds(25, 200)
def test_so_is_a_random_experiment(seed):
    _, problem, point = drawn(seed, scheme=["euler", "adaptive"][seed % 2])
    mu = problem.box.point("mu", point)
    ours, theirs = (trrbml.FullOrderModel(problem, each) for each in ("multigrid", "auto"))
    expected = theirs.outputs(mu)
    assert_allclose(ours.outputs(mu), expected, atol=1e-7 * np.ptp(expected))
    expected = theirs.sensitivities(mu) * mu
    assert_allclose(ours.sensitivities(mu) * mu, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["fom", "tr-rb", "tr-rb-ml"])
def test_the_other_methods_run_on_it(method):
    problem = heated(cube(5))
    result = trrbml.minimize(problem, method=method, options=MULTIGRID)
    assert result.certified and result.x == pytest.approx(trrbml.minimize(problem).x, rel=1e-4)


def test_the_bounds_hold_against_it():
    full = trrbml.FullOrderModel(heated(cube(5)), "multigrid")
    reduced = trrbml.ReducedModel(full)
    reduced.extend([0.5, 0.05, 1.0])
    for mu in ([0.5, 0.05, 1.0], [0.1, 0.5, 1.0]):
        error = reduced.evaluate(mu).value - full.evaluate(mu).value
        assert abs(error) <= reduced.estimate(mu).value


def test_a_fit_resumes_joins_and_is_sampled(tmp_path):
    problem, path = heated(cube(6)), tmp_path / "fit.npz"
    trrbml.minimize(
        problem, options=trrbml.Options(solver="multigrid", max_iterations=2), checkpoint=path
    )
    resumed, direct = (
        trrbml.minimize(problem, options=MULTIGRID, checkpoint=path, resume=True),
        trrbml.minimize(problem),
    )
    both = trrbml.minimize(trrbml.joint([problem, heated(cube(6))]), options=MULTIGRID)
    for result in (resumed, both):
        assert result.certified and result.x == pytest.approx(direct.x, rel=1e-5)
    ours, theirs = (trrbml.sample(each).draws for each in (resumed, direct))
    for name, draws in ours.items():
        assert draws.std() == pytest.approx(theirs[name].std(), rel=0.04)


@pytest.mark.parametrize("solvers", [("multigrid", "krylov"), ("krylov", "multigrid")])
@pytest.mark.parametrize("name", ["plain", "a whole field"])
def test_a_resumed_fit_keeps_its_solver_unless_another_is_named(name, solvers, tmp_path):
    problem, (first, second), path = CASES[name](), solvers, tmp_path / "fit.npz"
    expected = trrbml.minimize(problem).x
    for asked, used in (("auto", first), (second, second)):
        options = trrbml.Options(solver=first, max_iterations=2)
        trrbml.minimize(problem, options=options, checkpoint=path)
        options = trrbml.Options(solver=asked)
        result = trrbml.minimize(problem, options=options, checkpoint=path, resume=True)
        assert result.certified and result.solver == used
        assert result.x == pytest.approx(expected, rel=1e-5)


def test_where_it_converges_badly_it_factorises_and_says_so(monkeypatch):
    problem = heated(cube(9, stretch=100))
    monkeypatch.setattr(corrections, "_SLOW", 0)
    monkeypatch.setattr(corrections, "_HOPELESS", 1)
    result = trrbml.minimize(problem, options=MULTIGRID)
    assert (
        result.certified and result.backend != "pyamg" and corrections.FELL_BACK in result.warnings
    )
    assert result.x == pytest.approx(trrbml.minimize(problem).x, rel=1e-4)
    monkeypatch.setattr(corrections, "available_memory", lambda: -1)
    with pytest.raises(InputError, match="solver: multigrid does not converge"):
        trrbml.minimize(problem, options=MULTIGRID)


def test_a_fit_backs_away_from_a_point_where_it_stalls(monkeypatch):
    problem, grow, calls = heated(cube(6)), subspace.Subspace._grow, []

    def stalling_once(self, *arguments):
        calls.append(self._terms.cancellation(arguments[0]))
        return 0.01 if len(set(calls)) == 2 else grow(self, *arguments)

    expected = trrbml.minimize(problem, options=DIRECT).x
    monkeypatch.setattr(subspace.Subspace, "_grow", stalling_once)
    result = trrbml.minimize(problem, options=MULTIGRID)
    assert len(set(calls)) > 2 and result.certified
    assert result.x == pytest.approx(expected, rel=1e-4)


def test_a_stall_at_the_start_is_an_error(monkeypatch):
    monkeypatch.setattr(subspace, "_PROGRESS", 0)
    monkeypatch.setattr(subspace, "_MOST_IDLE_ROUNDS", 1)
    with pytest.raises(InputError, match=r"stalls at an error of .* at the fit's start"):
        trrbml.minimize(heated(cube(6)), options=MULTIGRID)


def test_it_refuses_what_is_not_linear_or_not_definite():
    stated = {
        "mass": np.ones((2, 2)),
        "stiffness": [("k", np.ones((2, 2)))],
        "dt": 1,
        "steps": 3,
    }
    stated |= {"parameters": [trrbml.Parameter("k", 1, 2)], "sources": [(1.0, [1, 0], [1, 1, 1])]}
    with pytest.raises(InputError, match="singular or indefinite"):
        trrbml.FullOrderModel(trrbml.Problem(**stated), "multigrid").outputs([1])
    with pytest.raises(InputError, match='"multigrid" needs linear'):
        trrbml.FullOrderModel(
            trrbml.Problem(**stated, transport=[(1.0, np.eye(2, k=1))]), "multigrid"
        )


@pytest.mark.parametrize("variant", _kernels.VARIANTS.values())
@pytest.mark.parametrize("recipe", [None, *range(len(coarsening.RECIPES))])
def test_each_lane_solves_with_its_own_shift(variant, recipe, monkeypatch):
    monkeypatch.setattr(_kernels, "VARIANT", variant)
    monkeypatch.setattr(cores, "LONG", 0)
    basis, random = cube(9), np.random.default_rng(0)
    order = random.permutation(basis.N)
    mass, stiffness = (
        sp.csr_array(m)[order][:, order]
        for m in (MASS.assemble(basis), CONDUCTION.assemble(basis, part=1.0))
    )
    solver, shifts = multigrid.Multigrid(stiffness, mass, 1.0, recipe), np.geomspace(0.1, 1e5, 11)
    solver.adapt(2 * stiffness, mass, np.array([2, 1]))
    loads = random.standard_normal((11, basis.N)) * (np.arange(11) != 3)[:, None]
    found, steps = solver.solve(loads, shifts, 1e-10, 200)
    for load, shift, row in zip(loads, shifts, found, strict=True):
        exact = spsolve(sp.csc_array(2 * stiffness + shift * mass), load)
        assert_allclose(row, exact, atol=1e-8 * np.abs(exact).max())
    assert steps[3] == 0 and steps.max() < (200 if recipe is None else 35)
    with pytest.raises(NotDefiniteError):
        solver.solve(loads[:1], np.array([-100.0]), 1e-10, 200)


def test_a_wide_solid_is_never_factorised_and_a_plate_is(monkeypatch):
    def grid(*counts):
        eyes = [sp.eye_array(count) for count in counts]
        terms = []
        for axis, count in enumerate(counts):
            matrix = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(count, count))
            for other in eyes[:axis]:
                matrix = sp.kron(other, matrix)
            for other in eyes[axis + 1 :]:
                matrix = sp.kron(matrix, other)
            terms.append(matrix)
        size, stiffness = np.prod(counts), [(1.0, sp.csr_array(sum(terms)))]
        return trrbml.Problem(
            [], sp.eye_array(size), stiffness, [(1.0, np.ones(size), [1.0])], dt=1, steps=1
        )

    assert trrbml.FullOrderModel(grid(260, 260)).solver != "multigrid"
    assert trrbml.FullOrderModel(grid(700, 10, 10)).solver != "multigrid"
    refuse_large_factors(monkeypatch, 41**3)
    assert trrbml.FullOrderModel(grid(41, 41, 41)).solver == "multigrid"


def test_a_wide_matrix_is_found_definite_or_not_without_a_factor(monkeypatch):
    basis = cube(5, skfem.ElementTetP2)
    mass, stiffness = (
        sp.csr_array(MASS.assemble(basis)),
        sp.csr_array(CONDUCTION.assemble(basis, part=1.0)),
    )
    monkeypatch.setattr(fill, "WIDE", -1)
    refuse_large_factors(monkeypatch, basis.N)
    assert is_semidefinite(mass) and is_semidefinite(stiffness)
    assert not is_semidefinite(stiffness - 0.01 * mass) and not is_semidefinite(
        mass - 1e-3 * stiffness
    )


@pytest.mark.parametrize("name", ["plain", "without noise", "held", "a whole field"])
@pytest.mark.parametrize("method", ["auto", "fom"])
def test_errors_from_the_basis_are_those_of_full_solves(name, method, monkeypatch):
    problem = CASES[name]()
    exact = trrbml.minimize(problem, method=method)
    errors, effects = exact.stderr, exact.grid["time"]["effect"]
    monkeypatch.setattr(local, "_LARGE", 0)
    result = trrbml.minimize(problem, method=method)
    assert result.stderr == pytest.approx(errors, rel=0.01, abs=1e-10)
    assert result.grid["time"]["effect"] == pytest.approx(effects, rel=0.02)
    assert len(result.warnings) == len(exact.warnings)
