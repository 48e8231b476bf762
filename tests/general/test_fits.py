"""Fits of general problems, and all that goes with a fit."""

import pickle

import numpy as np
import pytest
from general.test_closed_forms import column, freezing, layer, neumann, ogata_banks
from general.test_robustness import body
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import trrbml
from trrbml import InputError
from trrbml.cli import main

TIMES = np.linspace(0, 600, 61)
TRUTH = {"k0": 12.0, "k1": 25.0, "eps": 0.7}


def with_readings(stated, truth, noise, seed=0, times=TIMES):
    """Simulate the experiment, and state it again with those readings."""
    blank = trrbml.heat_problem(**stated | {"data": {"time": times, "none": 0 * times}})
    exact = trrbml.FullOrderModel(blank).outputs(truth)
    rows = exact + noise * np.random.default_rng(seed).normal(size=exact.shape)
    sensors = {name: sensor | {"column": name} for name, sensor in stated["sensors"].items()}
    return stated | {
        "data": {"time": times} | dict(zip(sensors, rows.T, strict=True)),
        "sensors": sensors,
    }


def furnace(across=None, hottest=600, scheme="euler", noise=0.3, seed=0):
    stated = {
        "temperature_unit": "C",
        "mesh": layer(0.03, 24, y=across),
        "time": {"scheme": scheme},
        "parameters": {
            "k0": {"min": 2, "max": 60},
            "k1": {"min": 2, "max": 60},
            "eps": {"min": 0.1, "max": 1},
        },
        "regions": {
            "body": {
                "conductivity": {"T": [20, hottest], "values": ["k0", "k1"]},
                "capacity": "3e6 + 1e3 * T",
            }
        },
        "boundaries": {"left": {"radiation": {"emissivity": "eps", "ambient": 1100}}},
        "initial": {"temperature": 20},
        "sensors": {
            name: {"at": [x, *[0.01] * bool(across)]}
            for name, x in (("front", 0.0), ("back", 0.03))
        },
    }
    if across:
        stated["boundaries"]["top"] = {"convection": {"coefficient": "20 + T / 10", "ambient": 20}}
    return with_readings(stated, TRUTH, noise, seed)


@pytest.fixture(scope="module")
def result():
    return trrbml.minimize(trrbml.heat_problem(**furnace()))


@pytest.mark.parametrize("method", ["auto", "fom"])
@pytest.mark.parametrize("across", [None, {"length": 0.03, "cells": 24}])
def test_a_fit_and_its_errors_are_those_of_scipy(method, across):
    problem = trrbml.heat_problem(**(stated := furnace(across)))
    full, readings = (
        trrbml.FullOrderModel(problem),
        np.c_[stated["data"]["front"], stated["data"]["back"]],
    )
    start = np.array(list(TRUTH.values()))
    expected = least_squares(
        lambda mu: (full.outputs(mu) - readings).ravel(),
        start,
        "3-point",
        x_scale=start,
        xtol=1e-12,
    )
    found = trrbml.minimize(problem, method=method)
    assert found.certified and found.evaluations["rb"] == 0
    assert found.x == pytest.approx(expected.x, rel=1e-6)
    errors = 0.3 * np.sqrt(np.diag(np.linalg.inv(expected.jac.T @ expected.jac)))
    assert list(found.stderr.values()) == pytest.approx(errors, rel=0.3)


@pytest.mark.parametrize("scheme", ["euler", pytest.param("adaptive", marks=pytest.mark.long)])
@pytest.mark.parametrize("across", [None, {"length": 1, "cells": 14}])
@pytest.mark.parametrize("start", ["steady", "start"])
def test_an_unknown_may_sit_anywhere(scheme, across, start):
    names = (
        "k",
        "b",
        "c",
        "rise",
        "heat",
        "melt",
        "v",
        "q",
        "tau",
        "h",
        "sky",
        "eps",
        "held",
        "gain",
        "lag",
        "mixed",
        "node",
    )
    parameters = {
        name: {"min": 0.5, "max": 1} for name in (*names, *["start"] * (start != "steady"))
    }
    material = {
        "conductivity": ["k * exp(b * T / 9) * (1 + t / 4)", "1 + tanh(mixed * T * t)**2"]
        if across
        else "k * exp(b * T / 9) + mixed * t",
        "capacity": {"T": [0, 1, 2], "values": [1, "c", "c + rise"]},
        "latent": {"heat": "heat / 2", "from": "melt", "to": "3 * melt"},
        "advection": ["v * cos(t)", "history"] if across else "v * history",
        "source": "q * exp(-t / tau) - T**2 / 9",
    }
    sides = {
        "left": {"temperature": "held * (1 + 3 * t)**tau"},
        "right": {
            "convection": {"coefficient": "h * (1 + T**2)", "ambient": "history"},
            "radiation": {
                "emissivity": {"T": [-9, 9], "values": [0.1, "eps"]},
                "ambient": "sky + t",
            },
        },
    }
    sides |= {"top": {"flux": "2 - T"}} if across else {}
    stated = {
        "temperature_unit": "C",
        "mesh": layer(1, 14, y=across),
        "time": {"scheme": scheme, "tolerance": 0.05 if scheme == "adaptive" else None},
        "parameters": parameters | {"history": {"min": 0.5, "max": 1, "knots": 3}},
        "regions": {"body": material},
        "boundaries": sides,
        "nodes": {"block": {"capacity": "node * (2 + sin(T))", "power": "-node * T"}},
        "links": {"contact": {"between": ["block", "right"], "conductance": "1 + node * t"}},
        "initial": {"temperature": start},
        "sensors": {
            "mean": {"mean": "body", "gain": "gain", "lag": "lag / 5"},
            "in": {"flux": "left"},
            "out": {"flux": "right"},
            "block": {"node": "block"},
        },
    }
    problem = trrbml.heat_problem(**with_readings(stated, {}, 0.1, times=np.linspace(0, 1, 11)))
    model, rng = trrbml.FullOrderModel(problem)._model, np.random.default_rng(1)
    mu, way = rng.uniform(0.6, 0.9, problem.box.size), rng.normal(size=problem.box.size)
    slopes = model.output_derivatives(mu)
    assert np.abs(slopes).max(axis=(0, 1)).min() > 1e-4
    differences = (model.outputs(mu + 1e-6 * way) - model.outputs(mu - 1e-6 * way)) / 2e-6
    assert_allclose(slopes @ way, differences, atol=2e-6 * np.abs(differences).max())
    assert across or trrbml.taylor_test(problem, mu).passed


def test_taylors_remainder_has_second_order():
    found = trrbml.taylor_test(trrbml.heat_problem(**furnace({"length": 0.03, "cells": 24})))
    assert found.orders == pytest.approx(dict.fromkeys(TRUTH, 2), abs=0.1)


@pytest.mark.parametrize(
    ("name", "expected", "rms"),
    [
        ("insulation", {"k0": 0.05970, "b": 1.080e-3, "h_back": 34.09}, 3.09),
        ("column", {"v": 2.4515, "D": 0.15400}, 0.00697),
    ],
)
def test_the_public_experiments(samples, name, expected, rms):
    found = trrbml.minimize(trrbml.load(samples / "experiments" / f"{name}.toml"))
    assert found.certified
    assert found.parameters == pytest.approx(expected, rel=2e-3)
    assert np.sqrt(np.mean(np.square(list(found.rms.values())))) == pytest.approx(rms, rel=3e-3)


def tracer(cells, d=0.01):
    times = np.linspace(0, 1.5, 76)
    exact = ogata_banks(np.array([0.3, 1.0]), np.maximum(times, 1e-9)[:, None], 1.0, d)
    rows = exact + 0.003 * np.random.default_rng(0).normal(size=exact.shape)
    stated = column(1, 1, cells, scheme="adaptive", step=0.02)
    stated["regions"]["body"] |= {"conductivity": "2 * D", "advection": "2 * v"}
    return stated | {
        "data": {"time": times, "x0": rows[:, 0], "x1": rows[:, 1]},
        "parameters": {"v": {"min": 0.2, "max": 3}, "D": {"min": 1e-4, "max": 1, "start": 1e-3}},
        "sensors": {name: sensor | {"column": name} for name, sensor in stated["sensors"].items()},
    }


@pytest.mark.parametrize("cells", [None, 1000])
def test_a_tracer_test_finds_velocity_and_dispersion(cells):
    problem = trrbml.heat_problem(**tracer(cells))
    found = trrbml.minimize(problem)
    assert found.certified and found.warnings == []
    assert bool(problem.warnings) == bool(cells)  # The start's Péclet number is too high.
    assert np.all(np.abs(found.x - [1, 0.01]) < 3 * np.array(list(found.stderr.values())))


def test_a_fit_on_cells_too_long_for_the_flow_says_so():
    found = trrbml.minimize(trrbml.heat_problem(**tracer(40)))
    assert any("cell Péclet number reaches" in warning for warning in found.warnings)


def frozen(cells, unknowns, noise=0.2):
    times, places = np.arange(0, 3601.0, 20), np.array([0.005, 0.015, 0.04])
    exact, _ = neumann(places, np.maximum(times, 1e-9)[:, None])
    rows = exact + noise * np.random.default_rng(0).normal(size=exact.shape)
    stated, ranges = (
        freezing(0.01, cells, step=4),
        {"heat": (1e7, 1e9), "ice": (0.5, 5), "water": (0.1, 3)},
    )
    stated["regions"]["body"]["latent"]["heat"] = "heat"
    stated["regions"]["body"]["conductivity"]["values"] = [
        "ice" if "ice" in unknowns else 2.2,
        "water",
    ]
    return trrbml.heat_problem(
        **stated
        | {
            "data": {"time": times} | {f"x{i}": values for i, values in enumerate(rows.T)},
            "parameters": {
                name: dict(zip(("min", "max"), ranges[name], strict=True)) for name in unknowns
            },
            "sensors": {f"x{i}": {"at": [x], "column": f"x{i}"} for i, x in enumerate(places)},
        }
    )


def test_a_sharp_latent_heat_is_found_and_certified_among_its_kinks():
    found = trrbml.minimize(problem := frozen(300, ("heat", "water")))
    assert found.certified
    assert found.x == pytest.approx([3.3e8, 0.6], rel=0.03)
    errors, full = np.array(list(found.stderr.values())), trrbml.FullOrderModel(problem)._model
    nearby = found.x + 0.3 * errors * np.random.default_rng(0).normal(size=(12, 2))
    assert min(full.at(mu).value for mu in nearby) > found.fun - 0.01 * 0.2**2


def test_the_ripple_behind_a_front_does_not_bias_a_fit_in_silence():
    found = trrbml.minimize(frozen(150, ("heat", "ice", "water"), noise=0.05))
    assert found.parameters["ice"] < 2.2 - 3 * found.stderr["ice"]
    assert any("mesh" in warning and "'ice'" in warning for warning in found.warnings)


def test_a_search_backs_away_from_points_without_a_solution(monkeypatch):
    """The conductivity turns negative within the run for any slope above 1 / 300."""
    stated = {
        "mesh": layer(0.03, 20),
        "parameters": {"slope": {"min": -0.01, "max": 0.05, "start": -0.009}},
        "regions": {"body": {"conductivity": "10 * (1 - slope * T)", "capacity": 3e6}},
        "boundaries": {"left": {"temperature": "300 * tanh(t / 50)"}},
        "initial": {"temperature": 0},
        "sensors": {"back": {"at": [0.03]}},
    }
    from trrbml.optimize.tiers import Tier

    trials, trial = [], Tier.trial
    monkeypatch.setattr(Tier, "trial", lambda *args: trials.append(trial(*args)) or trials[-1])
    found = trrbml.minimize(trrbml.heat_problem(**with_readings(stated, [0.0032], 0)))
    assert None in trials and found.certified
    assert found.x == pytest.approx([0.0032], rel=1e-7)


def test_an_entry_that_the_run_never_reaches_draws_a_warning(result):
    assert not any("never reaches" in warning for warning in result.warnings)
    found = trrbml.minimize(trrbml.heat_problem(**furnace(hottest=1500)))
    (warning,) = (warning for warning in found.warnings if "never reaches" in warning)
    assert warning.startswith(
        "[regions.body] conductivity: the entry at T = 1500 is unknown ('k1')"
    )


def test_what_needs_the_papers_bounds_refuses_and_says_why():
    problem = trrbml.heat_problem(**furnace())
    why = r"linear, symmetric.*\[regions.body\] conductivity depends on the temperature"
    for method in ("tr-rb", "relaxed-tr-rb", "tr-rb-ml"):
        with pytest.raises(InputError, match=why):
            trrbml.minimize(problem, method=method)
    with pytest.raises(InputError, match=why):
        trrbml.ReducedModel(trrbml.FullOrderModel(problem))
    with pytest.raises(InputError, match=why):
        trrbml.FullOrderModel(problem, "krylov")


def test_what_is_linear_stays_on_the_fast_path():
    stated = furnace() | {
        "parameters": {"k": {"min": 1, "max": 50}},
        "boundaries": {"left": {"flux": "1e4 * exp(-t / 60)"}},
    }
    stated["regions"] = {
        "body": {
            "conductivity": "k",
            "capacity": 3e6,
            "advection": 0,
            "latent": {"heat": 0, "from": 0, "to": 1},
        }
    }
    assert trrbml.minimize(trrbml.heat_problem(**stated)).evaluations["rb"] > 0


def test_a_history_in_a_nonlinear_body():
    stated = furnace() | {"parameters": {}, "sensors": {"near": {"at": [0.002]}}}
    stated["regions"]["body"]["conductivity"] = "12 + T / 40"
    triangle = {"t": [100, 250, 400], "values": [0, 3e5, 0]}
    stated["boundaries"] = {
        "left": {"flux": triangle, "radiation": {"emissivity": 0.8, "ambient": 20}}
    }
    stated = with_readings(stated, [], 0.2)
    stated["boundaries"]["left"]["flux"] = "q"
    found = trrbml.minimize(
        trrbml.heat_problem(
            **stated | {"parameters": {"q": {"min": -1e5, "max": 1e6, "knots": 25, "start": 0}}}
        )
    )
    history = found.histories["q"]
    errors = np.abs(history.values - np.interp(history.times, triangle["t"], triangle["values"]))
    assert found.certified and errors.max() < 3e3 and np.mean(errors < 2 * history.stderr) > 0.85


def test_a_joint_fit_of_a_linear_and_a_nonlinear_experiment(result):
    cold = furnace() | {
        "parameters": {"k0": {"min": 2, "max": 60}},
        "boundaries": {"left": {"flux": 1e4}},
    }
    cold["regions"] = {"body": {"conductivity": "k0", "capacity": 3e6}}
    cold["sensors"] = {"front": {"at": [0.0]}, "back": {"at": [0.03]}}
    problems = [
        trrbml.heat_problem(**each) for each in (with_readings(cold, [12], 0.003), furnace())
    ]
    found = trrbml.minimize(trrbml.joint(problems))
    assert found.certified and found.stderr["k0"] < result.stderr["k0"] / 5
    assert all(abs(found.parameters[name] - TRUTH[name]) < 3 * found.stderr[name] for name in TRUTH)
    with pytest.raises(InputError, match="in experiment 2, "):
        trrbml.minimize(trrbml.joint(problems), method="tr-rb")


@pytest.mark.parametrize("scheme", ["euler", "adaptive"])
def test_a_checkpoint_resumes_and_knows_its_laws(scheme, tmp_path):
    stated, path = furnace(scheme=scheme), tmp_path / "run.npz"
    whole = trrbml.minimize(trrbml.heat_problem(**stated))
    trrbml.minimize(
        trrbml.heat_problem(**stated), checkpoint=path, options=trrbml.Options(max_iterations=2)
    )
    rest = trrbml.minimize(trrbml.heat_problem(**stated), checkpoint=path, resume=True)
    assert rest.certified and rest.nit == whole.nit
    assert rest.x == pytest.approx(whole.x, rel=1e-9)
    stated["regions"]["body"]["capacity"] = "3e6 + 1.001e3 * T"
    with pytest.raises(InputError, match="changed: equations"):
        trrbml.minimize(trrbml.heat_problem(**stated), checkpoint=path, resume=True)


def test_many_starts_and_pickles(result):
    search = trrbml.multistart(pickle.loads(pickle.dumps(result.problem)), 4)
    assert [minimum.count for minimum in search.minima] == [4]
    assert search.best.x == pytest.approx(result.x, rel=1e-6)


@pytest.mark.long
def test_errors_hold_over_repeated_noise():
    fits = [trrbml.minimize(trrbml.heat_problem(**furnace(seed=seed))) for seed in range(150)]
    scores = np.array([[(f.parameters[n] - TRUTH[n]) / f.stderr[n] for n in TRUTH] for f in fits])
    assert all(fit.certified for fit in fits)
    assert np.all(np.abs(np.mean(np.abs(scores) < 1.96, axis=0) - 0.945) < 0.045)


def test_the_command_line_reports_and_exports(tmp_path, capsys):
    import meshio

    stated = furnace({"length": 0.03, "cells": 6}, noise=0)["data"]
    np.savetxt(
        tmp_path / "log.csv",
        np.transpose(list(stated.values())),
        delimiter=",",
        header="t,front,back",
        comments="",
    )
    (tmp_path / "hot.toml").write_text(
        """
        temperature_unit = "C"
        mesh.layers = [{ name = "body", thickness = 0.03, cells = 24 }]
        mesh.y = { length = 0.03, cells = 6 }
        data = { file = "log.csv", time = "t" }
        parameters.eps = { min = 0.1, max = 1 }
        regions.body.conductivity = { T = [20, 600], values = [12, 25] }
        regions.body.capacity = "3e6 + 1e3 * T"
        boundaries.left.radiation = { emissivity = "eps", ambient = 1100 }
        boundaries.top.convection = { coefficient = "20 + T / 10", ambient = 20 }
        initial.temperature = 20
        sensors.front = { at = [0, 0.01], column = "front" }
        """
    )
    arguments = ["--out", str(tmp_path), "--export", str(tmp_path / "end.vtu"), "--at", "600"]
    assert main(["fit", str(tmp_path / "hot.toml"), *arguments]) == 0
    assert trrbml.load_result(tmp_path / "result.json").x == pytest.approx([0.7], rel=1e-7)
    assert "eps" in capsys.readouterr().out and "<img" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    mesh = meshio.read(next(tmp_path.glob("end*.vtu")))
    (node,) = np.flatnonzero(np.abs(mesh.points[:, :2] - [0, 0.01]).sum(axis=1) < 1e-9)
    assert mesh.point_data["temperature"][node] == pytest.approx(stated["front"][-1], rel=1e-6)


def test_a_minimum_that_misses_a_short_pulse_draws_a_warning():
    ranges = {"q": (1e3, 1e6), "t0": (100, 400), "w": (1, 100)}
    stated = body(
        {},
        {"scheme": "adaptive"},
        20,
        boundaries={"left": {"flux": "q * exp(-((t - t0) / w)**2)"}},
        parameters={name: {"min": low, "max": high} for name, (low, high) in ranges.items()},
    )
    problem = trrbml.heat_problem(**with_readings(stated, [2e5, 203, 4], 0.01))
    wrong, right = (trrbml.minimize(problem, x) for x in ([1.06e5, 204, 7.5], [2e5, 203, 4]))
    assert wrong.fun > 2 * right.fun and not any("not fit" in each for each in right.warnings)
    assert any("a few readings of 'x0': near 2" in each for each in wrong.warnings)


def test_a_start_without_a_solution_is_named():
    stated = body(
        {"conductivity": "k - T / 10"},
        {"step": 10},
        parameters={"k": {"min": 1, "max": 90}},
        boundaries={"left": {"temperature": 300}},
    )
    problem = trrbml.heat_problem(**with_readings(stated, [50], 0.01))
    with pytest.raises(trrbml.InputError, match=r"turns negative .* the fit's start \(k = 10\)"):
        trrbml.minimize(problem, [10])
