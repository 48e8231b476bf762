"""Gradients for every kind of parameter, and what a MeshProblem offers beyond a Problem."""

import pickle

import numpy as np
import pytest
from fem.bodies import UNIT, box, readings, slab, warped

import trrbml
from trrbml.files.problems import heat_problem
from trrbml.problem.problem import refined

NAMES = [
    "k",
    "c",
    "source",
    "loss",
    "room",
    "held",
    "gain",
    "flux",
    "h",
    "air",
    "air_gain",
    "power",
]
MU = np.linspace(0.8, 1.9, len(NAMES))


def everything(start, step=0.01):
    t = np.sort(np.r_[0, 1, np.random.default_rng(0).random(150)])
    return heat_problem(
        mesh=box("triangle+quad", 4, warped),
        data={"t": t, "a": 2 + np.sin(6 * t), "b": 1 + t, "seen": np.where(t < 0.8, t, np.nan)},
        time={"step": step},
        parameters={name: {"min": 0.5, "max": 2} for name in NAMES},
        regions={
            "near": {"conductivity": "k", "capacity": "c", "source": "source"},
            "far": UNIT | {"source": {"column": "b", "scale": "power"}},
            "all": {"loss": {"coefficient": "loss", "ambient": "room"}},
        },
        boundaries={
            "x0": {"temperature": {"column": "a", "scale": "gain"}},
            "x1": {"temperature": "held"},
            "y0": {"flux": "flux", "convection": {"coefficient": "h", "ambient": "air"}},
            "y1": {
                "convection": {"coefficient": "h", "ambient": {"column": "b", "scale": "air_gain"}}
            },
        },
        initial={"temperature": start},
        sensors={
            "point": {"at": [0.1, 0.6], "column": "seen", "sigma": 0.1},
            "mean": {"mean": "y0", "column": "a", "sigma": 0.3},
            "held": {"flux": "x0", "column": "b", "sigma": 5},
            "film": {"flux": "y0", "column": "seen", "scale": -2},
            "surface": {"mean": "x0"},
        },
    )


@pytest.mark.parametrize("solver", ["march", "krylov"])
@pytest.mark.parametrize("start", ["steady", 1.5])
def test_gradient_for_every_kind_of_parameter(solver, start):
    model = trrbml.FullOrderModel(everything(start), solver)
    assert model.solver == solver
    differences = [
        (model.evaluate(MU + step).value - model.evaluate(MU - step).value) / 2e-4
        for step in 1e-4 * np.eye(len(MU))
    ]
    assert np.abs(differences).min() > 1e-2
    assert model.evaluate(MU).gradient == pytest.approx(differences, rel=2e-6)


@pytest.mark.parametrize("start", ["steady", 1.5])
def test_halving_gives_the_model_of_half_the_step(start):
    problem = pickle.loads(pickle.dumps(everything(start)))
    halved, direct = (
        trrbml.FullOrderModel(p) for p in (refined(problem), everything(start, 0.005))
    )
    assert halved.outputs(MU) == pytest.approx(direct.outputs(MU), rel=1e-12)
    assert halved.evaluate(MU).value == pytest.approx(direct.evaluate(MU).value, rel=1e-12)
    assert (problem.steps, halved.problem.steps) == (100, 200)


@pytest.mark.parametrize("start", ["steady", 1.5])
def test_temperatures_include_the_held_nodes(start):
    problem = everything(start)
    trajectory, x = trrbml.FullOrderModel(problem).solve(MU), problem.mesh.points[:, 0]
    surface = readings(problem, MU)["surface"]
    for step in (0, 1, 37, -1):
        field = problem.temperatures(trajectory, step, MU)
        assert field[x == 0] == pytest.approx(surface[step])
        assert field[x == 1] == pytest.approx(1.5 if (start, step) == (1.5, 0) else MU[5])
    assert surface[-1] == pytest.approx(MU[6] * (2 + np.sin(6)))
    with pytest.raises(trrbml.InputError, match="another problem"):
        refined(problem).temperatures(trajectory, 0, MU)


def test_a_steady_field_is_linear_between_held_ends():
    problem = heat_problem(
        mesh=slab(5),
        time={"step": 1, "end": 3},
        regions={"all": UNIT},
        boundaries={"left": {"temperature": 300}, "right": {"temperature": 310}},
    )
    field = problem.temperatures(trrbml.FullOrderModel(problem).solve([]), 3, [])
    assert field == pytest.approx(np.linspace(300, 310, 6))
    assert readings(problem)["all"] == pytest.approx(305)
    assert problem.warnings == ("[initial] is missing, so the run starts from the steady state",)


def test_terms_with_one_coefficient_are_merged():
    layers = [{"name": f"layer{i}", "thickness": 0.1, "cells": 2} for i in range(6)]
    problem = heat_problem(
        mesh={"layers": layers},
        time={"step": 1, "end": 3},
        parameters={"k": {"min": 1, "max": 2}},
        regions={
            f"layer{i}": {"conductivity": "k" if i % 2 else i + 1, "capacity": i + 1, "source": i}
            for i in range(6)
        },
        boundaries={"left": {"flux": 2}},
        initial={"temperature": 300},
    )
    terms = problem.experiment.mass, problem.experiment.stiffness, problem.experiment.sources
    assert [len(group.weights) for group in terms] == [1, 2, 1]
