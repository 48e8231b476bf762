"""The general model against exact solutions."""

import numpy as np
import pytest
from fem import bodies
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import erf, erfc, erfcx

import trrbml

SIGMA = 5.670374419e-8
SWEEP = pytest.mark.long, pytest.mark.sweep


def layer(thickness, cells=None, **more):
    return {"layers": [{"name": "body", "thickness": thickness, "cells": cells}]} | more


def points(*places):
    return {f"x{i}": {"at": np.atleast_1d(x).tolist()} for i, x in enumerate(places)}


def outputs(mu=(), **sections):
    return trrbml.FullOrderModel(trrbml.heat_problem(**sections)).outputs(mu)


def neumann(x, t, wall=-20.0, start=5.0):
    """Water freezes from a cold wall. Returns the temperatures, and the front's place."""
    solid, liquid = 2.2 / 1.9e6, 0.6 / 4.2e6
    ratio = np.sqrt(solid / liquid)

    def balance(z):
        drawn = 2.2 * -wall * np.exp(-z * z) / erf(z) - 0.6 * ratio * start / erfcx(z * ratio)
        return drawn - 3.3e8 * solid * z * np.sqrt(np.pi)

    z, s = brentq(balance, 1e-3, 2), x / (2 * np.sqrt(solid * t))
    frozen, molten = wall * (1 - erf(s) / erf(z)), start * (1 - erfc(s * ratio) / erfc(z * ratio))
    return np.where(s < z, frozen, molten), 2 * z * np.sqrt(solid * t)


def freezing(width, cells, **time):
    ends = [-width / 2, width / 2]
    water = {
        "conductivity": {"T": ends, "values": [2.2, 0.6]},
        "capacity": {"T": ends, "values": [1.9e6, 4.2e6]},
        "latent": {"heat": 3.3e8, "from": ends[0], "to": ends[1]},
    }
    return {
        "mesh": layer(0.15, cells),
        "time": {"end": 3600} | time,
        "regions": {"body": water},
        "boundaries": {"left": {"temperature": -20}},
        "initial": {"temperature": 5},
        "sensors": points(0.005, 0.015, 0.04) | {"wall": {"flux": "left"}},
    }


@pytest.mark.parametrize(
    ("width", "cells", "time", "allowed"),
    [
        (0.1, 600, {"step": 2}, 0.17),
        (1e-6, 600, {"step": 2}, 0.17),
        (0.01, 3000, {"step": 1}, 0.04),
        (0.1, 600, {"scheme": "adaptive", "step": 360}, 0.17),
        (0.1, None, {"scheme": "adaptive", "step": 360}, 0.2),
        pytest.param(1e-3, None, {"scheme": "adaptive", "step": 360}, 0.2, marks=SWEEP),
        pytest.param(0.1, None, {"step": 2}, 0.2, marks=SWEEP),
    ],
    ids=str,
)
def test_neumanns_freezing_front(width, cells, time, allowed):
    """The front moves from node to node, so the error is half the difference across a cell."""
    problem = trrbml.heat_problem(**freezing(width, cells, **time))
    full, times = trrbml.FullOrderModel(problem), bodies.times(problem)
    late = times >= 1000
    exact, _ = neumann(np.array([0.005, 0.015, 0.04]), times[late, None])
    assert_allclose(full.outputs([])[late, :3], exact, atol=allowed)
    field, x = problem.temperatures(full.solve([]), problem.steps, []), problem.mesh.points[:, 0]
    assert x[field < 0].max() == pytest.approx(neumann(0, 3600)[1], rel=0.03)


def ogata_banks(x, t, v, d):
    width = 2 * np.sqrt(d * t)
    ahead, behind = (x - v * t) / width, (x + v * t) / width
    return (erfc(ahead) + erfcx(behind) * np.exp(-(ahead**2))) / 2


def column(v, d, cells=None, **time):
    return {
        "mesh": layer(4.0, cells),
        "time": {"end": 1.5, "step": 0.01} | time,
        "regions": {"body": {"conductivity": 2 * d, "capacity": 2, "advection": 2 * v}},
        "boundaries": {"left": {"temperature": 1}},
        "initial": {"temperature": 0},
        "sensors": points(0.3, 1.0),
    }


@pytest.mark.parametrize(("v", "d"), [(1.0, 0.1), (1.0, 2e-3), (-0.2, 0.1)])
def test_ogata_and_banks_to_the_tolerance(v, d):
    times = 0.01 * np.arange(1, 151)[:, None]
    exact = ogata_banks(np.array([0.3, 1.0]), times, v, d)
    found = outputs(**column(v, d, scheme="adaptive"))[1:]
    assert np.all(np.abs(found - exact) <= 1e-4 * np.ptp(exact, axis=0) + 1e-7)


def test_a_coarse_mesh_does_not_oscillate_and_says_that_it_smears():
    stated = column(1.0, 1e-3, cells=80, step=0.025, end=6) | {
        "sensors": points(*np.arange(0.05, 4, 0.05))
    }
    stated["boundaries"]["right"] = {"temperature": 0}
    problem = trrbml.heat_problem(**stated)
    found = trrbml.FullOrderModel(problem).outputs([])
    assert found.min() > -1e-9 and found.max() < 1 + 1e-9
    assert "[regions.body] advection: the cell Péclet number reaches 25." in problem.warnings[0]
    assert "Euler steps of 0.025 s smear a moving front as 12.5 times" in problem.warnings[1]
    assert trrbml.heat_problem(**column(1.0, 0.1, cells=80)).warnings == ()


def travelling(cells, **time):
    """The source makes T = exp(t - x) a solution."""
    body = {
        "conductivity": "1 + T",
        "capacity": "1 + tanh(T)",
        "source": "(1 + tanh(T)) * T - T * (1 + 2 * T)",
        "advection": 0.0,
    }
    return {
        "mesh": layer(1.0, cells),
        "time": {"start": -24, "end": 1} | time,
        "regions": {"body": body},
        "boundaries": {"left": {"temperature": "exp(t)"}, "right": {"flux": "-(1 + T) * T"}},
        "initial": {"temperature": 0},
        "sensors": points(0.5, 1.0) | {"in": {"flux": "left"}, "out": {"flux": "right"}},
    }


TRAVELLED = np.array([np.exp(0.5), 1, np.e * (1 + np.e), -2])


def orders(errors):
    sizes = np.abs(errors).max(axis=1)
    return np.log2(sizes[:-1] / sizes[1:])


def test_a_manufactured_solution_converges_at_first_order_in_euler_steps():
    errors = [outputs(**travelling(400, step=step))[-1] - TRAVELLED for step in (0.1, 0.05, 0.025)]
    assert orders(errors) == pytest.approx(1, abs=0.05)


def test_it_converges_at_second_order_in_space():
    time = {"scheme": "adaptive", "tolerance": 1e-8, "step": 1}
    errors = [outputs(**travelling(cells, **time))[-1] - TRAVELLED for cells in (8, 16, 32)]
    assert orders(errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_radau_step_has_the_order_of_its_degree(degree):
    from trrbml.models.hierarchy import simulate
    from trrbml.problem.problem import with_experiment
    from trrbml.schemes.galerkin import Galerkin

    problem = trrbml.heat_problem(
        version=2,
        time={"end": 2, "tolerance": 1e-9},
        nodes={"body": {"capacity": "1 + T", "power": "-(1 + T) * T**2", "initial": 1}},
        sensors={"body": {"node": "body"}},
    )
    errors = []
    for cells in (8, 16):
        scheme = Galerkin(np.linspace(0, 2, cells + 1), degree)
        values = simulate(
            with_experiment(problem, problem.experiment.on(scheme)), np.empty(0)
        ).values
        errors.append(1 + (scheme.sampling(np.array([2.0])) @ values)[0] - 1 / 3)
    assert orders(errors)[0] > 2 * degree + 0.7


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_automatic_grids_meet_their_tolerance(tolerance):
    found = outputs(**travelling(None, scheme="adaptive", tolerance=tolerance, step=1))
    assert_allclose(found[-1], TRAVELLED, rtol=tolerance)


@pytest.mark.parametrize(("unit", "zero"), [("K", 0.0), ("C", -273.15)])
def test_a_body_cools_by_radiation_into_space(unit, zero):
    found = outputs(
        version=2,
        temperature_unit=unit,
        mesh=layer(0.01, 2, symmetry="spherical"),
        time={"end": 3000, "tolerance": 1e-6},
        regions={"body": {"conductivity": 1e8, "capacity": 3e6}},
        boundaries={"right": {"radiation": {"emissivity": 0.7, "ambient": zero}}},
        initial={"temperature": 1500 + zero},
        sensors=points(0.0) | {"out": {"flux": "right"}},
    )
    exact = (1500.0**-3 + 3 * 0.7 * SIGMA * 3 / 0.01 / 3e6 * np.linspace(0, 3000, 101)) ** (-1 / 3)
    assert_allclose(found[:, 0] - zero, exact, atol=2e-3)
    assert_allclose(found[:, 1], -0.7 * SIGMA * exact**4, atol=0.3)


@pytest.mark.parametrize("kind", bodies.ALL)
def test_kirchhoffs_steady_state_is_exact_on_every_kind_of_cell(kind):
    """The potential is linear in x, and a radiating face fixes its slope."""
    mesh = bodies.box(kind, 4)

    def potential(temperature):
        return quad(lambda value: 2 * np.exp(value / 700), 1000, temperature)[0]

    face = brentq(lambda value: potential(value) + 0.8 * SIGMA * (value**4 - 300**4), 300, 1000)
    middle = brentq(lambda value: potential(value) - potential(face) / 2, 300, 1000)
    found = outputs(
        temperature_unit="K",
        mesh=mesh,
        time={"step": 1, "end": 2},
        regions={"all": {"conductivity": "2 * exp(T / 700)", "capacity": "1e3 + T"}},
        boundaries={
            "x0": {"temperature": 1000},
            "x1": {"radiation": {"emissivity": 0.8, "ambient": 300}},
        },
        initial={"temperature": "steady"},
        sensors=points([0.5] * bodies.dimension(kind))
        | {"face": {"mean": "x1"}, "in": {"flux": "x0"}, "out": {"flux": "x1"}},
    )
    assert_allclose(found, [[middle, face, -potential(face), potential(face)]] * 3, rtol=1e-9)


@pytest.mark.parametrize("kind", ["triangle6", "quad", "hexahedron", "tetra10"])
def test_a_flow_along_a_turned_axis_gives_the_steady_exponential(kind):
    size = bodies.dimension(kind)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    found = outputs(
        mesh=bodies.box(kind, 20 // bodies.degree(kind) ** (size - 1), lambda x: x @ turn),
        time={"step": 1, "end": 1},
        regions={"all": bodies.UNIT | {"advection": (2 * turn[0]).tolist()}},
        boundaries={"x0": {"temperature": 0}, "x1": {"temperature": 1}},
        initial={"temperature": "steady"},
        sensors=points(np.full(size, 0.5) @ turn) | {"in": {"flux": "x0"}},
    )
    assert_allclose(found[-1], np.array([np.e - 1, -2]) / (np.e**2 - 1), rtol=3e-3)


@pytest.mark.parametrize(
    ("power", "conductance", "function"),
    [
        ("5 * exp(-t / tau)", 0.3, lambda t, y: 5 * np.exp(-t / 2) - 0.3 * y),
        (
            "exp(-((t - 3 * tau) / 0.01)**2) * 300",
            0.3,
            lambda t, y: 300 * np.exp(-(((t - 6) / 0.01) ** 2)) - 0.3 * y,
        ),
        (
            "min(t / tau, 1)",
            "0.3 + sin(t / tau)**2",
            lambda t, y: min(t / 2, 1) - (0.3 + np.sin(t / 2) ** 2) * y,
        ),
        (
            "tanh(t - tau * T)",
            {"t": [4, 4], "values": [0, "tau"]},
            lambda t, y: np.tanh(t - 2 * y) - 2 * (t > 4) * y,
        ),
    ],
)
def test_signals_that_mix_time_and_parameters_follow_scipy(power, conductance, function):
    found = outputs(
        [2.0],
        version=2,
        time={"end": 10, "tolerance": 1e-6},
        parameters={"tau": {"min": 0.5, "max": 3, "start": 1}},
        nodes={
            "body": {"capacity": "1 + t / 10", "power": power, "initial": 0},
            "room": {"temperature": 0},
        },
        links={"loss": {"between": ["body", "room"], "conductance": conductance}},
        sensors={"body": {"node": "body"}},
    )
    (exact,) = solve_ivp(
        lambda t, y: function(t, y) / (1 + t / 10),
        (0, 10),
        [0.0],
        t_eval=np.linspace(0, 10, 101),
        rtol=1e-11,
        atol=1e-12,
        max_step=0.004,
    ).y
    assert_allclose(found[:, 0], exact, atol=1.5e-6 * np.ptp(exact))


def test_a_body_that_heats_itself_is_followed_until_shortly_before_it_runs_away():
    found = outputs(
        time={"step": 1, "end": 49, "scheme": "adaptive"},
        nodes={"lump": {"capacity": 1, "power": "T**2 / 1000"}},
        initial={"temperature": 20},
        sensors={"lump": {"node": "lump"}},
    )
    assert_allclose(found[:, 0], 1000 / (50 - np.arange(50)), atol=1e-4 * 980)
