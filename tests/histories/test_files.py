"""Histories as users state them: closed forms, joint fits, many starts, storage and display."""

import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import erfc

import trrbml
from trrbml.cli import main

K, C, PEAK = 50.0, 4e6, 1e5
TIMES = np.linspace(0, 80, 161)


def triangle(times):
    return np.interp(times, [10, 30, 50], [0, 1, 0])


def repeated_erfc(order, z):
    before, value = 2 / np.sqrt(np.pi) * np.exp(-z * z), erfc(z)
    for n in range(1, order + 1):
        before, value = value, (before - 2 * z * value) / (2 * n)
    return value


def half_space(kind, depth):
    """The rise under a triangle of flux, as in Beck et al. (1985), or one of temperature."""

    def ramp(times):
        times = np.maximum(times, 1e-9)
        length = 2 * np.sqrt(K / C * times)
        if kind == "temperature":
            return 4 * times * repeated_erfc(2, depth / length)
        return 4 * times * length / K * repeated_erfc(3, depth / length)

    return (ramp(TIMES - 10) - 2 * ramp(TIMES - 30) + ramp(TIMES - 50)) / 20


def steel(kind="flux", depths=(0.005,), noise=0.05, seed=0, history=(), k=K, **sections):
    random, peak = np.random.default_rng(seed), PEAK if kind == "flux" else 50.0
    columns = {
        f"T{i}": peak * half_space(kind, depth) + noise * random.normal(size=len(TIMES))
        for i, depth in enumerate(depths)
    }
    unknown = {"min": -1e6, "max": 1e6, "knots": 81, "unit": "W/m²"} | dict(history)
    stated = {
        "version": 2,
        "mesh": {"layers": [{"name": "steel", "thickness": 0.2}]},
        "data": {"time": TIMES} | columns,
        "parameters": {"q": unknown} | ({"k": {"min": 1, "max": 500}} if k == "k" else {}),
        "regions": {"steel": {"conductivity": k, "capacity": C}},
        "boundaries": {"left": {kind: "q"}},
        "initial": {"temperature": 0},
        "sensors": {n: {"at": [x], "column": n} for n, x in zip(columns, depths, strict=True)},
    }
    return trrbml.heat_problem(**stated | sections)


def check_found(history, peak, share):
    errors = np.abs(history.values - peak * triangle(history.times))
    assert np.sqrt(np.mean(errors**2)) < share * peak
    assert np.mean(errors < 2 * history.stderr) > 0.85


@pytest.fixture(scope="module")
def result():
    return trrbml.minimize(steel(depths=(0.003, 0.012), k="k"))


@pytest.mark.parametrize("smoothing", ["auto", 0])
@pytest.mark.parametrize(("kind", "peak"), [("flux", PEAK), ("temperature", 50.0)])
def test_a_triangle_on_a_half_space_comes_back_from_exact_readings(kind, peak, smoothing):
    fit = trrbml.minimize(steel(kind, noise=0, history={"knots": 41, "smoothing": smoothing}))
    assert fit.certified
    found = fit.histories["q"]
    assert found.times == pytest.approx(np.linspace(0, 80, 41))
    assert found.values == pytest.approx(peak * triangle(found.times), abs=1e-3 * peak)


@pytest.mark.parametrize(("kind", "peak"), [("flux", PEAK), ("temperature", 50.0)])
def test_a_triangle_comes_back_from_noisy_readings(kind, peak):
    fit = trrbml.minimize(steel(kind))
    check_found(fit.histories["q"], peak, 0.015)
    assert fit.warnings == []


def test_a_coarse_euler_step_draws_one_short_warning():
    mesh = {"layers": [{"name": "steel", "thickness": 0.2, "cells": 400}]}
    fit = trrbml.minimize(steel(noise=0.005, mesh=mesh, time={"scheme": "euler"}))
    (warning,) = fit.warnings
    assert warning.startswith("The time step 0.5 is too coarse")
    assert warning.count("q[") == 1
    # Implicit Euler brings heat about half a step early, and the rising flux must make up for it.
    rising = fit.grid["time"]["effect"]["q[20]"]
    assert rising == pytest.approx(PEAK * triangle(20) - fit.parameters["q[20]"], abs=200)


def test_a_history_and_a_conductivity(result):
    check_found(result.histories["q"], PEAK, 0.01)
    assert abs(result.parameters["k"] - K) < 3 * result.stderr["k"] < 0.01 * K
    assert result.warnings == []
    assert list(result.parameters.values()) == result.x.tolist()
    assert result.stderr["q[7]"] == result.histories["q"].stderr[7]


def test_a_heater_reaches_a_set_point_as_fast_as_its_limit_allows():
    """At 100 W the body follows 50 (1 - exp(-t / 50)), and 60 W then hold it at 30."""
    times = np.linspace(0, 100, 201)
    fit = trrbml.minimize(
        trrbml.heat_problem(
            version=2,
            data={"time": times, "wanted": np.full(201, 30.0)},
            parameters={"P": {"min": 0, "max": 100, "knots": 101, "smoothing": 0}},
            nodes={"body": {"capacity": 100, "power": "P"}, "room": {"temperature": 0}},
            links={"loss": {"between": ["body", "room"], "conductance": 2}},
            initial={"temperature": 0},
            sensors={"body": {"node": "body", "column": "wanted"}},
        )
    )
    power, arrival = fit.histories["P"], -50 * np.log(1 - 30 / 50)
    assert fit.certified
    assert np.all(power.values[power.times < arrival - 2] == 100)
    assert power.values[power.times > arrival + 8] == pytest.approx(60, abs=0.5)


def test_experiments_share_a_history():
    problems = [steel(depths=(0.003,), k="k"), steel(depths=(0.012,), k="k", noise=0.01, seed=1)]
    fit = trrbml.minimize(trrbml.joint(problems))
    assert fit.certified
    check_found(fit.histories["q"], PEAK, 0.01)
    assert abs(fit.parameters["k"] - K) < 3 * fit.stderr["k"] < 0.01 * K
    assert fit.weights["experiment 2"] == pytest.approx(25, rel=0.4)
    assert fit.warnings == []


def test_experiments_have_a_history_each():
    other = steel(
        "temperature",
        depths=(0.004, 0.01),
        k="k",
        seed=1,
        parameters={"held": {"min": -99, "max": 99, "knots": 41}, "k": {"min": 1, "max": 500}},
        boundaries={"left": {"temperature": "held"}},
    )
    fit = trrbml.minimize(trrbml.joint([steel(k="k"), other]))
    check_found(fit.histories["q"], PEAK, 0.015)
    check_found(fit.histories["held"], 50.0, 0.015)
    assert abs(fit.parameters["k"] - K) < 3 * fit.stderr["k"] < 0.02 * K
    assert not any("disagree" in warning for warning in fit.warnings)


def test_many_starts_agree_on_one_minimum(result, tmp_path):
    problem = steel(depths=(0.003, 0.012), k="k")
    for resume in (False, True):
        search = trrbml.multistart(problem, 3, checkpoint=tmp_path, resume=resume)
        assert [minimum.count for minimum in search.minima] == [3]
        found, expected = search.best.histories["q"], result.histories["q"]
        assert found.values == pytest.approx(expected.values, abs=0.1 * expected.stderr.min())
        assert found.stderr == pytest.approx(expected.stderr, rel=0.01)
    assert "q[" not in repr(search)


def test_a_resumed_fit_keeps_its_smoothing(result, tmp_path):
    problem, path = steel(depths=(0.003, 0.012), k="k"), tmp_path / "run.npz"
    first = trrbml.minimize(problem, checkpoint=path, options=trrbml.Options(max_iterations=1))
    assert not first.success
    for _ in range(2):  # The second time, the checkpoint is that of a finished run.
        rest = trrbml.minimize(problem, checkpoint=path, resume=True)
        assert rest.certified
        assert rest.fun == pytest.approx(result.fun, rel=1e-8)
    with pytest.raises(trrbml.InputError, match="changed: parameters"):
        other = steel(depths=(0.003, 0.012), k="k", history={"smoothing": 0})
        trrbml.minimize(other, checkpoint=path, resume=True)


def test_a_result_keeps_its_histories_when_stored(result, tmp_path):
    result.save(path := tmp_path / "result.json")
    record = json.loads(path.read_text())
    assert list(record["histories"]["q"]) == ["times", "values", "stderr"]
    for again in (trrbml.load_result(path), pickle.loads(pickle.dumps(result))):
        assert again.to_json() == record
        assert repr(again) == repr(result)
        assert trrbml.plot.history(again, Figure().subplots()).get_xlabel() == "Time (s)"
    record["histories"]["q"]["stderr"].pop()
    path.write_text(json.dumps(record))
    with pytest.raises(trrbml.InputError, match="disagree about the history 'q'"):
        trrbml.load_result(path)


def test_the_plot_has_the_band_and_the_unit(result):
    ax, found = trrbml.plot.history(result, Figure().subplots()), result.histories["q"]
    assert ax.get_ylabel() == "q (W/m²)"
    assert ax.lines[0].get_ydata() == pytest.approx(found.values)
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert outline.max() == pytest.approx(max(found.values + 2 * found.stderr))
    assert trrbml.plot.correlations(result, Figure().subplots()).images[0].get_size() == (1, 1)
    with pytest.raises(trrbml.InputError, match="'k' is not a history"):
        trrbml.plot.history(result, name="k")


def test_the_terminal_and_the_report_name_no_knot(tmp_path, capsys):
    readings = PEAK * half_space("flux", 0.005) + np.random.default_rng(0).normal(0, 0.05, 161)
    np.savetxt(tmp_path / "log.csv", np.c_[TIMES, readings], "%.5f", ",", header="t,T", comments="")
    (tmp_path / "flux.toml").write_text(
        """
        version = 2
        mesh.layers = [{ name = "steel", thickness = 0.2 }]
        data = { file = "log.csv", time = "t" }
        parameters.q = { min = -1e6, max = 1e6, knots = 81, unit = "W/m2" }
        regions.steel = { conductivity = 50, capacity = 4e6 }
        boundaries.left.flux = "q"
        initial.temperature = 0
        sensors.inside = { at = [0.005], column = "T" }
        """
    )
    assert main(["fit", str(tmp_path / "flux.toml"), "--out", str(tmp_path)]) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")
    assert "q (W/m2)" in printed
    assert "The history q, within a band" in page
    assert "q[" not in printed + page
    check_found(trrbml.load_result(tmp_path / "result.json").histories["q"], PEAK, 0.015)


def test_a_shared_history_takes_the_first_start_that_is_stated():
    plain, started = steel(history={"min": -10}), steel(history={"min": -10, "start": 7})
    assert set(plain.box.start) == {0}
    assert set(trrbml.joint([plain, started]).box.start) == {7}


@pytest.mark.parametrize("scheme", ["adaptive", "euler"])
@pytest.mark.parametrize("start", [0, "steady"])
def test_knots_beyond_the_run_change_nothing(scheme, start):
    keys = {"time": {"scheme": scheme}, "initial": {"temperature": start}}
    keys["boundaries"] = {"left": {"flux": "q"}, "right": {"temperature": 0}}
    times, values = [-30, -20, -10, 30, 80, 90, 99], np.array([9, 8, 1, 5, 2, 7, 6]) * 1e4
    wide, tight = (steel(history={"knots": each}, **keys) for each in (times, times[2:5]))
    assert "4 knots, the first at -30 s, have no effect" in wide.warnings[0]
    expected = trrbml.FullOrderModel(tight).outputs(values[2:5])
    assert trrbml.FullOrderModel(wide).outputs(values) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("smoothing", ["auto", 0])
def test_a_short_run_shares_a_history_with_a_long_one(smoothing):
    history = {"knots": np.linspace(0, 80, 17), "smoothing": smoothing}
    short = steel(history=history, time={"end": 40}, noise=0)
    both = trrbml.minimize(trrbml.joint([short, steel(history=history, noise=0)])).histories["q"]
    assert both.values == pytest.approx(PEAK * triangle(both.times), abs=1e-3 * PEAK)
    alone = trrbml.minimize(short).histories["q"]
    assert alone.values[:8] == pytest.approx(PEAK * triangle(alone.times[:8]), abs=1e-3 * PEAK)
    assert alone.stderr[-1] > 0.1 * PEAK


def test_exact_readings_of_several_sensors_give_a_narrow_band_and_no_warning():
    times, values = [0, 8, 28, 40, 64, 80], np.array([3, 8, 2, 5, 9, 4]) * 1e4
    keys = {"depths": (0.002, 0.005, 0.01), "history": {"knots": times}}
    keys["mesh"] = {"layers": [{"name": "steel", "thickness": 0.02, "cells": 20}]}
    keys["time"] = {"scheme": "euler"}
    exact = trrbml.FullOrderModel(steel(**keys)).outputs(values)
    data = {"time": TIMES} | {f"T{i}": column for i, column in enumerate(exact.T)}
    fit = trrbml.minimize(steel(**keys, data=data))
    assert fit.histories["q"].values == pytest.approx(values, rel=1e-5)
    assert fit.histories["q"].stderr.max() < 1e-4 * values.max()
    assert not any("does not fit" in warning for warning in fit.warnings)


@pytest.mark.parametrize("loss", ["huber", "soft-l1"])
@pytest.mark.parametrize("spike", [5, 9999])
def test_outliers_under_a_robust_loss_do_not_smooth_a_history(loss, spike):
    readings = PEAK * half_space("flux", 0.005) + np.random.default_rng(0).normal(0, 0.05, 161)
    spoilt = readings + spike * np.isin(np.arange(161), [40, 90, 91])
    keys = {"fit": {"loss": loss, "loss_scale": 0.1}}
    clean, found = (
        trrbml.minimize(steel(data={"time": TIMES, "T0": each}, **keys)).histories["q"]
        for each in (readings, spoilt)
    )
    assert np.all(np.abs(found.values - clean.values) < 3 * clean.stderr)
    assert found.stderr == pytest.approx(clean.stderr, rel=0.3)


def test_outliers_under_a_robust_loss_do_not_lighten_an_experiment():
    keys = {"fit": {"loss": "huber", "loss_scale": 0.1}, "history": {"knots": 9}}
    readings = PEAK * half_space("flux", 0.005) + np.random.default_rng(1).normal(0, 0.05, 161)
    readings[[40, 90]] += 500
    spoilt = steel(data={"time": TIMES, "T0": readings}, **keys)
    assert set(trrbml.minimize(trrbml.joint([spoilt, steel(**keys)])).weights.values()) == {1}


def test_a_slow_method_does_not_keep_the_smoothing_of_its_early_steps():
    times, table = np.arange(101.0), {"t": [20, 50, 80], "values": [0, 1e4, 0]}
    wall = {
        "version": 2,
        "mesh": {"layers": [{"name": "wall", "thickness": 0.01}]},
        "initial": {"temperature": 300},
    }
    places = {"s": {"at": [0.002]}, "u": {"at": [0.006]}}

    def problem(k, flux, **sections):
        return trrbml.heat_problem(
            regions={"wall": {"conductivity": k, "capacity": 1e6}},
            boundaries={"left": {"flux": flux}, "right": {"temperature": 300}},
            **wall | sections,
        )

    true = problem(10, table, time={"end": 100, "step": 1}, sensors=places)
    readings = trrbml.FullOrderModel(true).outputs([])
    readings += 0.01 * np.random.default_rng(0).normal(size=(101, 2))
    readings[[40, 70], 0] += 100
    unknown = problem(
        "k",
        "q",
        data={"time": times, "s": readings[:, 0], "u": readings[:, 1]},
        parameters={"q": {"min": -1e5, "max": 1e5, "knots": 31}, "k": {"min": 1, "max": 100}},
        sensors={name: place | {"column": name} for name, place in places.items()},
        fit={"loss": "huber"},
    )
    fast, slow = (trrbml.minimize(unknown, method=method) for method in ("auto", "fom"))
    assert slow.parameters["k"] == pytest.approx(fast.parameters["k"], abs=0.1 * fast.stderr["k"])
    assert slow.parameters["k"] == pytest.approx(10, abs=2 * slow.stderr["k"])
