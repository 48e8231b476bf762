"""Fits from problem files, as a user runs them: the reading and the standard errors included."""

import json
import subprocess
import sys

import jobs
import measure
import pytest

USUAL = {"rows": 10_000, "cells": 200, "sensors": 10}
FIT = """
import time
from trrbml import load, minimize
start = time.perf_counter()
result = minimize(load({file!r}))
errors = result.stderr
seconds = time.perf_counter() - start
assert result.certified
for name, value in {planted!r}.items():
    assert abs(result.parameters[name] - value) < 5 * errors[name] < 0.05 * value, name
"""


def fit(file, planted):
    return measure.in_process(FIT.format(file=str(file), planted=planted))


def test_the_measured_wall(record, samples, tmp_path, monkeypatch):
    # An installed package has its bytecode. The first round writes it, and the median drops that.
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path))

    def command():
        words = ["-m", "trrbml", "fit", samples / "measured" / "wall.toml", "--json"]
        done = subprocess.run([sys.executable, *words], capture_output=True, check=True)
        found = json.loads(done.stdout)["parameters"]
        assert found == pytest.approx({"k": 0.6804, "rho_c": 1.057e6}, rel=0.01)

    seconds = measure.seconds(command, rounds=5)
    record("trrbml fit wall.toml", seconds, "s", "start-up included", at_most=2)


def test_the_monoblock(record, samples, tmp_path):
    run = fit(jobs.monoblock(tmp_path, samples, steps=300), jobs.MONOBLOCK)
    record("Monoblock: load, fit, errors", run["seconds"], "s", "154,130 tetrahedra, 300 steps")
    record("Monoblock: peak memory", run["megabytes"], "MB")


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return fit(jobs.wall(tmp_path_factory.mktemp("usual"), **USUAL), jobs.WALL)


def test_the_usual_size(record, usual):
    size = ", ".join(f"{count:,} {name}" for name, count in USUAL.items())
    record("Usual file: load, fit, errors", usual["seconds"], "s", size)
    record("Usual file: peak memory", usual["megabytes"], "MB")


@pytest.mark.parametrize("name", USUAL)
def test_ten_times_the_size(record, usual, tmp_path, name):
    run = fit(jobs.wall(tmp_path, **USUAL | {name: 10 * USUAL[name]}), jobs.WALL)
    for label, key, unit in ("time", "seconds", "s"), ("peak memory", "megabytes", "MB"):
        detail = f"{run[key]:.3g} {unit}"
        record(f"Ten times the {name}: {label}", run[key] / usual[key], "x", detail, at_most=10)
