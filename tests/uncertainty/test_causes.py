"""A misfit is noticed with or without sigma, and its cause is named.

Run as a module, this prints how often noise alone draws such a warning.
"""

import functools
import re

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import exp1
from slab import FOLDER, slab
from uncertainty.rods import Rod, fit, noise

import trrbml

STEP, SIGMA, TRUTH = 5.0, 0.05, {"k": 1.4, "rho_c": 2e6, "h": 9.0}
LOG = dict(
    zip(
        ("time", "power", "T_room", "T_bottom", "T_top"),
        np.loadtxt(FOLDER / "slab.csv", delimiter=",", skiprows=2).T,
        strict=True,
    )
)
GRID = np.arange(0, LOG["time"][-1] + 1, STEP)


def stated(columns, sigma=SIGMA, initial=21.0, **changes):
    sensors = {
        name: {"at": [x], "column": f"T_{name}", "sigma": sigma}
        for name, x in (("bottom", 0.0), ("top", 0.04))
    }
    return slab(STEP, LOG | columns, sensors=sensors, initial={"temperature": initial}, **changes)


@functools.cache
def course(initial=21.0):
    return trrbml.FullOrderModel(stated({}, initial=initial)).outputs(TRUTH).T


def read(courses, shift=0.0):
    rng, times = np.random.default_rng(1), LOG["time"]
    return {
        f"T_{name}": np.interp(times - shift, GRID, values) + rng.normal(0, SIGMA, len(times))
        for name, values in zip(("bottom", "top"), courses, strict=True)
    }


def lagging(values, seconds):
    kept = seconds / (seconds + STEP)
    return values[0] + lfilter([1 - kept], [1, -kept], values - values[0])


FAULTS = {
    "offsets": (
        lambda: read(course() + np.array([[0.1], [-0.1]])),
        {
            r"offset of (\S+) in the readings of 'bottom'": 0.1,
            r"of (\S+) in the readings of 'top'": -0.1,
        },
    ),
    "offset": (
        lambda: read(course() + np.array([[0], [0.2]])),
        {r"offset of (\S+) in the readings of 'top'": 0.2},
    ),
    "lag": (
        lambda: read([lagging(course()[0], 15), course()[1]]),
        {r"lag of (\S+) s in the sensor 'bottom'": 15},
    ),
    "shift": (lambda: read(course(), -25), {r"shift in time, with all readings (\S+) s ahead": 25}),
    "initial": (lambda: read(course(21.2)), {r"initial level that is higher by ([\d.]*\d)": 0.2}),
}


def cause(result):
    (sentence,) = [warning for warning in result.warnings if "likely cause" in warning]
    return sentence


@pytest.mark.parametrize("sigma", [SIGMA, None])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_cause_is_named_with_its_size_and_its_effect(fault, sigma):
    readings, sizes = FAULTS[fault]
    result, sound = (trrbml.minimize(stated(c, sigma)) for c in (readings(), read(course())))
    assert sound.warnings == []
    assert any("does not fit" in warning for warning in result.warnings)
    causes, effects = cause(result).split("That would explain the residuals")
    assert causes.count(" and ") == len(sizes) - 1
    for pattern, size in sizes.items():
        assert float(re.search(pattern, causes)[1]) == pytest.approx(size, rel=0.3)
    for name, move in re.findall(r"'(\w+)' by (\S+) \(", effects):
        bias = result.parameters[name] - sound.parameters[name]
        assert -float(move) == pytest.approx(bias, rel=0.1, abs=3 * sound.stderr[name])


def test_opposite_offsets_move_the_conductivity_by_several_errors():
    shifted = {"T_bottom": LOG["T_bottom"] + 0.1, "T_top": LOG["T_top"] - 0.1}
    result, sound = (trrbml.minimize(slab(STEP, LOG | columns)) for columns in (shifted, {}))
    move = float(re.search(r"'k' by (\S+) \(", cause(result))[1])
    assert result.parameters["k"] + move == pytest.approx(sound.parameters["k"], rel=0.005)
    assert "offset" in cause(result)


def test_an_offset_is_named_even_if_it_pushes_a_parameter_onto_its_bound():
    readings = read(course() + np.array([[0.3], [0]]))
    result = trrbml.minimize(stated(readings, parameters={"k": {"min": 1.38, "max": 5}}))
    assert result.parameters["k"] == 1.38
    assert re.search(
        r"cause is an offset of \+0.(29|3|31) in the readings of 'bottom'\.", cause(result)
    )


@pytest.mark.parametrize("wild", [[0, 0], [-201, -199, -200.5, -202, -198]])
def test_a_burst_of_wild_readings_is_noticed_without_sigma(wild):
    readings = read(course())
    readings["T_top"][100 : 100 + len(wild)] = wild
    problem = stated(readings, sigma=None)
    (warning,) = [w for w in trrbml.minimize(problem).warnings if "leap" in w]
    assert "'top' leap where the model does not, first at 6000 s" in warning
    named = [w for w in problem.warnings if "row 101, column 'T_top': -201 is far" in w]
    assert len(named) == any(wild)


def test_a_course_without_a_known_cause_is_noticed_despite_a_generous_sigma():
    wave = 0.15 * np.sin(GRID / 1200)
    result = trrbml.minimize(stated(read(course() + np.outer([1, 0], wave)), sigma=0.3))
    (warning,) = result.warnings
    assert "does not fit 'bottom': the residuals follow a systematic course" in warning


def pumping_test(start, sigma):
    """Theis's drawdown, in a log whose first row is 1,322 s after the pump was started."""
    times = np.linspace(1322, 20_000, 80)
    drawdown = 0.01 / (4 * np.pi * 5e-3) * exp1(30**2 * 2e-3 / (4 * 5e-3 * times))
    edges = np.geomspace(0.1, 5000, 13)
    layers = [{"name": f"r{i}", "thickness": d, "cells": 10} for i, d in enumerate(np.diff(edges))]
    return trrbml.heat_problem(
        mesh={"layers": layers, "start": 0.1, "symmetry": "cylindrical"},
        data={"t": times, "s": drawdown + np.random.default_rng(0).normal(0, 0.002, len(times))},
        time={"step": 4, "start": start},
        parameters={"T": {"min": 1e-4, "max": 1}, "S": {"min": 1e-6, "max": 0.1}},
        regions={layer["name"]: {"conductivity": "T", "capacity": "S"} for layer in layers},
        boundaries={"left": {"flux": 0.01 / (2 * np.pi * 0.1)}},
        initial={"temperature": 0},
        sensors={"well": {"at": [30], "column": "s", "sigma": sigma}},
    )


@pytest.mark.parametrize("sigma", [0.002, None])
def test_a_log_that_begins_late_points_to_start(sigma):
    late, right = (trrbml.minimize(pumping_test(start, sigma)) for start in (None, 0))
    (warning,) = [w for w in late.warnings if "contradict the initial state" in w]
    assert "`start`" in warning and "1322 s" in warning and "'well'" in warning
    assert right.warnings == []
    assert right.x == pytest.approx([5e-3, 2e-3], rel=0.02)


def test_neither_a_spike_nor_an_offset_is_taken_for_a_late_start():
    spiked, offset = read(course()), read(course() + np.array([[1.0], [0]]))
    spiked["T_top"][0] += 3
    for columns, loss in ((spiked, "huber"), (offset, "squares")):
        result = trrbml.minimize(stated(columns, fit={"loss": loss}))
        assert not any("contradict" in warning for warning in result.warnings)
    assert "offset of +0.99 in the readings of 'bottom'" in cause(result)


NOISES = {
    "white": lambda rng, shape: noise(rng, shape),
    "correlated": lambda rng, shape: noise(rng, shape, 0.9),
    "their sum": lambda rng, shape: (noise(rng, shape) + noise(rng, shape, 0.9)) / 2**0.5,
    "shared": lambda rng, shape: (noise(rng, shape, 0.7) + noise(rng, (shape[0], 1), 0.7)) / 2**0.5,
    "spikes": lambda rng, shape: noise(rng, shape) + 40 * (rng.random(shape) < 0.03),
}


def false_alarms(kind, sigma, fits):
    rod, rng, alarms = Rod(), np.random.default_rng(7), 0
    for _ in range(fits):
        readings = rod.clean + 0.02 * NOISES[kind](rng, rod.clean.shape)
        result = fit(rod.readings(readings, sigma, "huber" if kind == "spikes" else "squares"))
        alarms += any("does not fit" in w or "contradict" in w for w in result.warnings)
    return alarms


@pytest.mark.parametrize("sigma", [0.02, None])
@pytest.mark.long
def test_noise_alone_raises_fewer_than_one_alarm_in_twenty(sigma):
    assert sum(false_alarms(kind, sigma, 12) for kind in NOISES) < 12 * len(NOISES) / 20


if __name__ == "__main__":
    for kind in NOISES:
        counts = [false_alarms(kind, sigma, 200) for sigma in (0.02, None)]
        print(f"{kind}: {counts[0]} alarms in 200 fits with sigma, and {counts[1]} without")
