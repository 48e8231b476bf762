"""Multigrid is held to the direct solvers where parts of a problem differ by many decades."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from numpy.testing import assert_allclose
from skfem import models

import trrbml
from trrbml import Parameter
from trrbml.models import local

SIDE, STEPS = 8, 80
NODES = np.indices((SIDE,) * 3).reshape(3, -1).T / (SIDE - 1)
ONE, STEP = sp.eye_array(SIDE), sp.eye_array(SIDE - 1, SIDE, k=1) - sp.eye_array(SIDE - 1, SIDE)
EDGES = sp.vstack(
    [
        sp.kron(sp.kron(a, b), c)
        for a, b, c in [(STEP, ONE, ONE), (ONE, STEP, ONE), (ONE, ONE, STEP)]
    ]
).tocsr()
ALONG = abs(EDGES) @ NODES[:, 0] / 2
LEFT, RIGHT = ALONG < 0.49, ALONG > 0.51
"""The edges of two halves of a cube. Those between them belong to neither."""
NEAR, FAR = (1.0 * (np.linalg.norm(NODES - centre, axis=1) < 0.25) for centre in (0.2, 0.8))
TOP, END = (sp.diags_array(1.0 * (NODES[:, axis] == 1)) for axis in (2, 0))
SWITCH = 1.0 * (np.arange(STEPS) % 30 < 15)
RANGES = {"a": (0.01, 10), "b": (0.01, 10), "h": (1, 1000)}
TRUTH = {"a": 0.5, "b": 2.0, "h": 30.0, "q": 70.0, "r": 20.0}


def conduction(edges):
    return sp.csr_array(EDGES.T @ sp.diags_array(SIDE**2 * 1.0 * edges) @ EDGES)


def cube(right=~LEFT, sources=((100.0, NEAR, SWITCH),), ranges=(), gains=1.0, penalty=0.0):
    """A cube of two materials on a grid, with two sensors in each, and its noisy readings."""
    ranges, size = RANGES | dict(ranges), len(NODES)
    model = {
        "parameters": [Parameter(name, *ends) for name, ends in ranges.items()],
        "mass": sp.eye_array(size),
        "stiffness": [
            ("a", conduction(LEFT)),
            ("b", conduction(right) + penalty * END),
            ("h", TOP),
        ],
        "sources": list(sources),
        "dt": 1 / STEPS,
        "steps": STEPS,
    }
    chosen = sp.eye_array(size, format="csr")[[5, size // 4 + 17, size - 90, size - 150]]
    observe = sp.diags_array(gains * np.ones(4)) @ chosen
    states = trrbml.FullOrderModel(trrbml.Problem(**model), "march").solve(
        [TRUTH[n] for n in ranges]
    )
    readings = states[1:] @ observe.T + np.random.default_rng(0).normal(0, 1e-3, (STEPS, 4))
    return trrbml.Problem(**model, objective=trrbml.Tracking(readings, observe))


def two_heaters(ratio):
    """Two unconnected halves, whose sensors make up for the ratio of their heaters."""
    sources = (100 * ratio, NEAR, SWITCH), (100.0, FAR, SWITCH[::-1])
    return cube(RIGHT, sources, gains=np.array([1 / ratio, 1 / ratio, 1, 1]))


def held(penalty):
    """A face is held by a penalty that has been added into a conduction matrix."""
    value = "b", penalty * END.diagonal(), np.sin(np.arange(STEPS) / 10)
    return cube(sources=[(100.0, NEAR, SWITCH), value], penalty=penalty)


def fit(problem, solver, start=None):
    return trrbml.minimize(problem, start, options=trrbml.Options(solver=solver))


SIGNED = {"q": (-500, 500)}
CASES = {
    "a heater starts at zero": lambda: (cube(sources=[("q", NEAR, SWITCH)], ranges=SIGNED), None),
    "so does one on a part of its own": lambda: (
        cube(RIGHT, [(100.0, NEAR, SWITCH), ("q", FAR, SWITCH)], SIGNED),
        None,
    ),
    "a film starts far too high": lambda: (cube(ranges={"h": (1, 1e12)}), [1, 1, 1e10]),
    "a conductivity starts at zero": lambda: (cube(ranges={"a": (0, 10)}), [0, 1, 10]),
    "heat hardly arrives at first": lambda: (cube(ranges={"a": (1e-4, 10)}), [1e-3, 1, 10]),
    "one heater is far weaker": lambda: (two_heaters(1e4), None),
    "a penalty of 1e12": lambda: (held(1e12), None),
    "a penalty of 1e20": lambda: (held(1e20), None),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_that_of_the_direct_solver(name):
    problem, start = CASES[name]()
    direct, result = fit(problem, "krylov", start), fit(problem, "multigrid", start)
    errors = np.array(list(direct.stderr.values()))
    assert direct.certified and result.certified
    assert np.all(np.abs(direct.x - [TRUTH[name] for name in direct.parameters]) < 4 * errors)
    assert np.all(np.abs(result.x - direct.x) < 0.03 * errors)
    assert result.stderr == pytest.approx(direct.stderr, rel=0.005)


@pytest.mark.parametrize("name", ["a heater starts at zero", "so does one on a part of its own"])
def test_a_derivative_is_found_that_the_state_does_not_show(name):
    problem, mu = CASES[name]()[0], [1, 1, 10, 0]
    ours, direct = (trrbml.FullOrderModel(problem, name) for name in ("multigrid", "march"))
    assert_allclose(ours.sensitivities(mu), direct.sensitivities(mu), atol=1e-9)


@pytest.mark.parametrize("solver", ["march", "krylov", "multigrid"])
def test_a_penalty_within_a_conduction_matrix_costs_no_digits(solver):
    soft, hard = (trrbml.FullOrderModel(held(penalty), solver) for penalty in (1e12, 1e30))
    assert_allclose(hard.outputs([1, 1, 10]), soft.outputs([1, 1, 10]), atol=1e-7)


@pytest.mark.parametrize("solver", ["krylov", "multigrid"])
@pytest.mark.parametrize("added", [False, True], ids=["apart", "added in"])
@pytest.mark.parametrize(
    "kind", [(skfem.MeshTet, skfem.ElementTetP2), (skfem.MeshHex, skfem.ElementHex2)]
)
def test_nor_does_one_on_faces_of_second_order(kind, added, solver):
    basis = skfem.Basis(kind[0].init_tensor(*[np.linspace(0, 1, 4)] * 3), kind[1]())
    mass, stiffness, times = (
        models.mass.assemble(basis),
        models.laplace.assemble(basis),
        np.arange(30),
    )
    is_held = basis.doflocs[0] > 1 - 1e-9
    face = models.mass.assemble(basis.boundary(lambda x: x[0] == 1))
    face = sp.csr_array(face.multiply(np.outer(is_held, is_held))) * 1e24
    problem = trrbml.Problem(
        [Parameter("k", 0.1, 10)],
        mass=mass,
        stiffness=[("k", stiffness + face)] if added else [("k", stiffness), (1.0, face)],
        sources=[(1.0, face @ np.ones(basis.N), np.sin(times / 5))],
        dt=0.03,
        steps=30,
    )
    step, expected = (mass / 0.03 + stiffness).toarray(), np.zeros((31, basis.N))
    step[is_held] = np.eye(basis.N)[is_held]
    for k in times:
        load = np.where(is_held, np.sin(k / 5), mass @ expected[k] / 0.03)
        expected[k + 1] = np.linalg.solve(step, load)
    assert_allclose(trrbml.FullOrderModel(problem, solver).solve([1.0])[:], expected, atol=1e-7)


def test_nearly_redundant_parameters_get_the_errors_of_the_direct_solver():
    problem = cube(
        sources=[("q", NEAR, SWITCH), ("r", NEAR, SWITCH + 1e-3 * SWITCH[::-1])],
        ranges={"q": (-1e4, 1e4), "r": (-1e4, 1e4)},
    )
    direct, result = fit(problem, "krylov"), fit(problem, "multigrid")
    assert result.stderr == pytest.approx(direct.stderr, rel=0.005)


def test_errors_from_a_basis_hold_for_faint_sensors(monkeypatch):
    problem = two_heaters(1e5)
    expected = fit(problem, "krylov").stderr
    monkeypatch.setattr(local, "_LARGE", 0)
    assert fit(problem, "krylov").stderr == pytest.approx(expected, rel=0.005)


def test_outputs_that_are_too_faint_earn_no_certificate():
    result = fit(two_heaters(1e9), "multigrid")
    assert not result.certified
    assert any("so faint a part of the field" in warning for warning in result.warnings)
