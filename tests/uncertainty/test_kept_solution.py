"""Errors from a fit's last solution are those of a fresh solve, however rough the fit left it."""

import numpy as np
import pytest

import trrbml
from trrbml.models import local
from trrbml.runs import latest
from trrbml.uncertainty import experiment

TIMES = np.linspace(10, 600, 60)
READINGS = 20 + 30 * np.sqrt(TIMES / 600) + np.random.default_rng(0).normal(0, 0.1, 60)


def slab(conductivity):
    return trrbml.heat_problem(
        version=2,
        mesh={"layers": [{"name": "slab", "thickness": 0.1, "cells": 200}]},
        data={"time": TIMES, "T": READINGS},
        time={"start": 0},
        parameters={"k": {"min": 0.1, "max": 10}, "start": {"min": 0, "max": 30}},
        regions={"slab": {"conductivity": conductivity, "capacity": 2e6}},
        boundaries={"left": {"flux": 2000}},
        initial={"temperature": "start"},
        sensors={"T": {"at": [0], "column": "T"}},
    )


@pytest.mark.parametrize("iterations", [1, 100])
@pytest.mark.parametrize("conductivity", ["k", "k * (1 + 1e-3 * T)"])
def test_they_need_no_new_state(conductivity, iterations, monkeypatch):
    fresh, options = [], trrbml.Options(max_iterations=iterations)
    monkeypatch.setattr(experiment, "local", lambda *a: fresh.append(a) or local.local(*a))
    kept = trrbml.minimize(slab(conductivity), options=options).stderr
    assert not fresh
    again = trrbml.minimize(slab(conductivity), options=options)
    latest.release()
    assert kept == pytest.approx(again.stderr, rel=1e-7)
    assert fresh
