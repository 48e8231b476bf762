"""Nonlinear fits, against the loops that people write with SciPy and scikit-fem."""

import measure
import nonlinear_peers as peers
import numpy as np
import pytest

import trrbml

SIZE, CELLS, STEP, STEPS = (0.05, 0.04), 99, 1.5, 400
PLACES = [[0.004, 0.01], [0.01, 0.03], [0.025, 0.02], [0.04, 0.035]]
TRUTH = np.array([15.0, 8e-4, 0.7])
RANGES = {"k0": (5, 60), "slope": (0, 3e-3), "emissivity": (0.1, 1)}


def plate(readings=None, scheme="euler"):
    """A furnace at 1000 °C shines on one edge of a steel plate, and the next radiates to a room."""
    readings = np.zeros((STEPS + 1, 4)) if readings is None else readings
    columns = {f"T{i}": column for i, column in enumerate(readings.T)}
    return trrbml.heat_problem(
        temperature_unit="C",
        mesh={
            "layers": [{"name": "steel", "thickness": SIZE[0], "cells": CELLS}],
            "y": {"length": SIZE[1], "cells": CELLS},
        },
        data={"time": STEP * np.arange(STEPS + 1)} | columns,
        time={"scheme": scheme},
        parameters={name: {"min": low, "max": high} for name, (low, high) in RANGES.items()},
        regions={"steel": {"conductivity": "k0 * (1 + slope * T)", "capacity": "3.5e6 + 1500 * T"}},
        boundaries={
            "left": {"radiation": {"emissivity": "emissivity", "ambient": 1000}},
            "top": {"radiation": {"emissivity": 0.8, "ambient": 20}},
        },
        initial={"temperature": 20},
        sensors={
            name: {"at": at, "column": name} for name, at in zip(columns, PLACES, strict=True)
        },
    )


def simulated():
    exact = trrbml.FullOrderModel(plate()).outputs(TRUTH)
    return exact, exact + 0.5 * np.random.default_rng(0).normal(size=exact.shape)


def fitted(state, rounds):
    """The median times of the fit, and of the fit with its errors; and one of the results."""
    times, results = [], []
    for problem in [state() for _ in range(rounds)]:
        fit = measure.seconds(lambda p: results.append(trrbml.minimize(p)), problem)
        times.append((fit, fit + measure.seconds(lambda: results[-1].stderr)))
        assert results[-1].certified
    return *np.median(times, axis=0), results[-1]


def test_a_nonlinear_plate(record, request):
    """The peer's time is one solve's, times the solves that its optimiser asks of our model."""
    if not hasattr(pytest.importorskip("sksparse.cholmod"), "analyze"):
        pytest.skip("the peer is written for scikit-sparse 0.4")
    exact, readings = simulated()
    fit, whole, result = fitted(lambda: plate(readings), 3)
    peer, found = peers.Plate(SIZE, CELLS, PLACES, STEP, STEPS), []
    one = measure.seconds(lambda: found.append(peer.outputs(TRUTH)))
    assert np.abs(found[0] - exact).max() < 0.02
    whole_plain = request.config.getoption("--whole-plain")
    outputs = peer.outputs if whole_plain else trrbml.FullOrderModel(plate()).outputs
    start, bounds = plate().box.start, np.transpose(list(RANGES.values()))
    taken = measure.seconds(
        lambda: found.extend(
            peers.with_errors(lambda x: (outputs(x) - readings).ravel(), start, bounds)
        )
    )
    _, x, errors, solves = found
    assert np.all(np.abs(x - result.x) < errors)
    theirs = taken if whole_plain else one * solves
    for name, ours in (("fit", fit), ("fit and errors", whole)):
        detail = f"{ours:.1f} s against {theirs:.0f} s for {solves} solves"
        record(f"Nonlinear plate: {name}", theirs / ours, "x", detail, at_least=40)
    record("  nonlinear plate: errors", whole / fit - 1, "x the fit", at_most=0.5)


def test_the_insulation_board(record, samples):
    """The peer gets the cheapest mesh, tolerance and method that meet our tolerance."""
    path = samples / "experiments" / "insulation.toml"
    fit, whole, result = fitted(lambda: trrbml.load(path), 9)
    log = np.genfromtxt(
        path.with_name("Black-Insulation_q50_Temp.csv"), delimiter=",", skip_header=2
    )
    times, readings = log[:, 0], log[:, 1:4]
    exact = peers.board(result.x, times, 2000, 1e-10)

    def error(outputs):
        return np.max(np.abs(outputs - exact) / np.ptp(exact, axis=0))

    achieved = error(trrbml.FullOrderModel(result.problem).outputs(result.x))
    assert achieved < 1e-4
    start, bounds = result.problem.box.start, (result.problem.box.lower, result.problem.box.upper)
    times_taken = []
    for method in ("LSODA", "BDF"):
        cells = next(
            n
            for n in range(50, 2000, 25)
            if error(peers.board(result.x, times, n, 1e-9)) < achieved
        )
        for rtol in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
            if error(peers.board(result.x, times, cells, rtol, method)) > 1.2 * achieved:
                continue
            found = []

            def run(found=found, settings=(times, cells, rtol, method)):
                found[:] = peers.with_errors(
                    lambda x: (peers.board(x, *settings) - readings).ravel(), start, bounds
                )

            taken = measure.seconds(run)
            if np.allclose(found[0], result.x, rtol=1e-3):
                times_taken.append(
                    (taken, f"{method}, {cells} cells, rtol {rtol:g}, {found[2]} solves")
                )
                break
    for theirs, how in times_taken:
        for name, ours in (("fit", fit), ("fit and errors", whole)):
            detail = f"{ours:.3f} s against {theirs:.2f} s by {how}"
            case = f"insulation.toml: {name}, against {how.split(',')[0]}"
            record(case, theirs / ours, "x", detail, at_least=20 * (name != "fit"))
