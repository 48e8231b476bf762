"""Benchmarks, closed forms and orders of convergence."""

import numpy as np
import pytest
from fem.bodies import ALL, UNIT, box, degree, dimension, readings, slab, steady, times, warped
from scipy.special import j0, j1, jn_zeros

import trrbml
from trrbml.files.problems import heat_problem, load
from trrbml.problem.problem import refined


def test_nafems_t3(samples):
    problem = load(samples / "measured" / "nafems-t3.toml")
    assert times(problem)[-1] == pytest.approx(32)
    assert readings(problem)["probe"][-1] == pytest.approx(36.60, abs=0.01)


@pytest.mark.parametrize(("kind", "n"), [("triangle", 80), ("quad9", 20), ("triangle6+quad8", 30)])
def test_nafems_t4(kind, n):
    cooled = {"convection": {"coefficient": 750, "ambient": 0}}
    problem = steady(
        mesh=box(kind, n, lambda points: points * [0.6, 1.0]),
        regions={"all": {"conductivity": 52, "capacity": 0}},
        boundaries={"y0": {"temperature": 100}, "x1": cooled, "y1": cooled},
        sensors={"probe": {"at": [0.6, 0.2]}},
    )
    assert readings(problem)["probe"] == pytest.approx(18.25, abs=0.02)


def test_layered_pipe():
    layers = [
        {"name": "steel", "thickness": 0.01, "cells": 40},
        {"name": "wool", "thickness": 0.04, "cells": 160},
    ]
    problem = steady(
        mesh={"layers": layers, "start": 0.05, "symmetry": "cylindrical"},
        regions={"steel": UNIT | {"conductivity": 40}, "wool": UNIT | {"conductivity": 0.05}},
        boundaries={
            "left": {"temperature": 400},
            "right": {"convection": {"coefficient": 8, "ambient": 290}},
        },
        sensors={"in": {"flux": "left"}, "out": {"flux": "right"}, "skin": {"mean": "right"}},
    )
    flow = 110 / (np.log(0.06 / 0.05) / 40 + np.log(0.1 / 0.06) / 0.05 + 1 / (8 * 0.1))
    found = [values[0] for values in readings(problem).values()]
    assert found == pytest.approx([flow / 0.05, -flow / 0.1, 290 + flow / 0.8], rel=1e-5)


@pytest.mark.parametrize("shape", ["sphere", "cylinder", "cylinder in 2D"])
def test_quenching(shape):
    mesh, outside = slab(100, symmetry="spherical" if shape == "sphere" else "cylindrical"), "right"
    if shape == "cylinder in 2D":
        mesh, outside = {"file": box("quad9", 8, warped), "symmetry": "cylindrical"}, "x1"
    problem = heat_problem(
        mesh=mesh,
        time={"step": 1e-5, "end": 0.1},
        regions={"all": UNIT},
        boundaries={outside: {"temperature": 0}},
        initial={"temperature": 1},
        sensors={
            "centre": {"at": [0, 0.4] if outside == "x1" else [0]},
            "mean": {"mean": "all"},
            "flux": {"flux": outside},
        },
    )
    if shape == "sphere":
        roots = np.pi * np.arange(1, 20)
        weights = [-2 * np.cos(roots), 6 / roots**2, -2 + 0 * roots]
    else:
        roots = jn_zeros(0, 19)
        weights = [2 * j0(0) / (roots * j1(roots)), 4 / roots**2, -2 + 0 * roots]
    found = [values[-1] for values in readings(problem).values()]
    assert found == pytest.approx(np.array(weights) @ np.exp(-0.1 * roots**2), rel=5e-4)


@pytest.mark.parametrize("kind", ALL)
def test_order_in_space(kind):
    """u = 1 + cosh 2x solves -u'' + 4 (u - 1/4) = 3, here on bent cells."""
    targets = np.random.default_rng(0).random((200, dimension(kind)))
    film = {"coefficient": 2.0, "ambient": 1 + np.cosh(2) + np.sinh(2) - 0.5}

    def errors(n):
        problem = steady(
            mesh=box(kind, n, warped),
            regions={"all": UNIT | {"source": 3, "loss": {"coefficient": 4, "ambient": 0.25}}},
            boundaries={"x0": {"temperature": 2}, "x1": {"flux": 1, "convection": film}},
            sensors={"flux": {"flux": "x0"}} | {i: {"at": x} for i, x in enumerate(targets)},
        )
        flux, *found = (values[0] for values in readings(problem).values())
        return np.array([np.linalg.norm(1 + np.cosh(2 * targets[:, 0]) - found), abs(flux)])

    n = 12 // dimension(kind)
    field, flux = np.log2(errors(n) / errors(2 * n))
    assert field == pytest.approx(degree(kind) + 1, abs=0.3)
    assert flux > 2 * degree(kind) - 0.4


@pytest.mark.parametrize("kind", ALL)
def test_order_in_time(kind):
    """Sides and a source that follow u = sin 3t, which every mesh holds exactly."""
    t = np.linspace(0, 1, 161)
    problem = heat_problem(
        mesh=box(kind, 2, warped),
        data={"t": t, "u": np.sin(3 * t), "du": 3 * np.cos(3 * t)},
        time={"step": 1 / 80},
        regions={
            "all": {"conductivity": 0.1, "capacity": 2, "source": {"column": "du", "scale": 2}}
        },
        boundaries={"x0": {"temperature": {"column": "u"}}},
        initial={"temperature": 0},
        sensors={"mean": {"mean": "far"}},
    )
    coarse, fine = (readings(p)["mean"][-1] - np.sin(3) for p in (problem, refined(problem)))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("solver", ["march", "krylov"])
@pytest.mark.parametrize("start", ["steady", "uniform"])
def test_millikelvin_changes_at_300_kelvin(solver, start):
    t = np.arange(200.0)
    wave = np.round(2**20 * np.sin(t / 20)) / 2**30  # Adding 300 rounds nothing off.

    def run(level):
        film = {"coefficient": 5, "ambient": level}
        return readings(
            heat_problem(
                mesh=slab(200, 0.02),
                data={"t": t, "T": level + wave},
                regions={"all": {"conductivity": 400, "capacity": 3e6}},
                boundaries={
                    "left": {"temperature": {"column": "T"}},
                    "right": {"convection": film},
                },
                initial={"temperature": "steady" if start == "steady" else level},
                sensors={"T": {"at": [0.013]}, "q": {"flux": "left"}},
            ),
            solver=solver,
        )

    warm, cold = run(300.0), run(0.0)
    assert np.ptp(cold["T"]) > 1e-3
    assert warm["T"] - 300 == pytest.approx(cold["T"], abs=1e-13, rel=0)
    assert warm["q"] == pytest.approx(cold["q"], abs=1e-12, rel=0)


@pytest.mark.parametrize("kind", ["triangle6", "quad", "tetra10", "hexahedron", "hexahedron20"])
def test_mirrored_cells_and_a_distant_origin_change_nothing(kind):
    def run(move):
        problem = heat_problem(
            mesh=box(kind, 2, lambda points: move(warped(points))),
            time={"step": 0.05, "end": 0.2},
            regions={"all": UNIT},
            boundaries={"x0": {"temperature": 1}, "y1": {"flux": 2}},
            initial={"temperature": 0},
            sensors={"T": {"at": move(np.full(dimension(kind), 0.3))}, "q": {"flux": "x0"}},
        )
        return trrbml.FullOrderModel(problem).outputs([])

    flip = np.array([-1, 1, 1])[: dimension(kind)]
    assert run(lambda x: x * flip + 1e5) == pytest.approx(run(lambda x: x), abs=1e-8)
