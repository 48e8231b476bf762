"""General problems on Dask's workers."""

import pytest
from general.test_fits import TRUTH, furnace, with_readings
from runs.test_cluster import local_cluster

import trrbml
from trrbml.models.general.solver import Solver

pytestmark = pytest.mark.long


def test_a_joint_fit_on_workers_is_the_local_one(monkeypatch):
    cold = furnace() | {
        "parameters": {"k0": {"min": 2, "max": 60}},
        "regions": {"body": {"conductivity": "k0", "capacity": 3e6}},
        "boundaries": {"left": {"flux": 1e4}},
        "sensors": {"front": {"at": [0.0]}},
    }
    stated = (
        with_readings(cold, [TRUTH["k0"]], 0.03),
        furnace(scheme="adaptive"),
        furnace({"length": 0.03, "cells": 24}, seed=1),
    )

    def fit(**settings):
        passes.clear()
        problem = trrbml.joint([trrbml.heat_problem(**each) for each in stated])
        return trrbml.minimize(problem, **settings), len(passes)

    passes, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *args: passes.append(1) or solve(*args))
    local, all_passes = fit()
    with local_cluster(1) as cluster:
        found, passes_here = fit(scheduler=cluster.scheduler_address)
    assert found.certified and passes_here < all_passes / 2
    assert found.parameters == pytest.approx(local.parameters, rel=1e-6)
    assert found.stderr == pytest.approx(local.stderr, rel=1e-4)
    assert all(abs(found.parameters[name] - TRUTH[name]) < 3 * found.stderr[name] for name in TRUTH)
