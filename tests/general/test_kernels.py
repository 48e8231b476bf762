"""Every variant of the kernels and every sparse solver, against dense matrices in NumPy."""

from functools import cache

import numpy as np
import pytest
from general.test_closed_forms import SIGMA, layer, points
from numpy.testing import assert_allclose

import trrbml
from trrbml.models.general import layout
from trrbml.schemes.galerkin import Galerkin

CELLS, STEPS, STEP = 12, 6, 0.05
RADAU = {
    "euler": np.ones(1),
    "adaptive": np.array([4 - np.sqrt(6), 4 + np.sqrt(6), 10]) / 10,
}


def rod(scheme, count, flow):
    """A rod with laws in all places, whose source is a series of ``count`` terms."""
    series = " + ".join(f"q{i} * cos({i} * T)" for i in range(count))
    material = {"conductivity": "1 + k * T**2", "capacity": "exp(T / 2)", "source": series}
    problem = trrbml.heat_problem(
        temperature_unit="C",
        mesh=layer(1, CELLS),
        time={"step": STEP, "end": STEP * STEPS, "scheme": scheme},
        parameters={name: {"min": 0, "max": 1} for name in ["k", *(f"q{i}" for i in range(count))]},
        regions={"body": material | {"advection": flow}},
        boundaries={"left": {"radiation": {"emissivity": 0.8, "ambient": 3}}},
        initial={"temperature": 0},
        sensors=points(0.0, 1.0),
    )
    experiment = problem.experiment
    if scheme == "adaptive":
        experiment = experiment.on(Galerkin(STEP * np.arange(STEPS + 1), 2))
    return trrbml.FullOrderModel(trrbml.problem.problem.with_experiment(problem, experiment))._model


def dense(scheme, mu, flow):
    """Solve the same rod by Radau's collocation. The parameters may be complex."""
    size, nodes = CELLS + 1, RADAU[scheme]
    mass, stiffness, transport = matrices = np.zeros((3, size, size))
    for i in range(CELLS):
        matrices[:, i : i + 2, i : i + 2] += [
            np.array([[2, 1], [1, 2]]) / (6 * CELLS),
            np.array([[1, -1], [-1, 1]]) * CELLS,
            np.array([[-1, 1], [-1, 1]]) * flow / 2,
        ]
    powers = np.arange(1, len(nodes) + 1)
    butcher = nodes[:, None] ** powers / powers @ np.linalg.inv(nodes[:, None] ** (powers - 1))

    def residual(stages, old):
        u = stages.reshape(-1, size)
        source = sum(q * np.cos(i * u) for i, q in enumerate(mu[1:]))
        inflow = source @ mass - (u + mu[0] * u**3 / 3) @ stiffness - u @ transport.T
        inflow[:, 0] += 0.8 * SIGMA * (276.15**4 - (u[:, 0] + 273.15) ** 4)
        return (2 * (np.exp(u / 2) - np.exp(old / 2)) @ mass - STEP * butcher @ inflow).ravel()

    states = [np.zeros(size, complex)]
    for _ in range(STEPS):
        stages = np.tile(old := states[-1], len(nodes))
        for iteration in range(14):
            now = residual(stages, old)
            if iteration < 4:
                moved = [residual(stages + 1e-7 * unit, old) for unit in np.eye(len(stages))]
                jacobian = (moved - now).T.real / 1e-7
            stages = stages - np.linalg.solve(jacobian, now)
        states.append(stages[-size:])
    return np.array(states)[:, [0, -1]]


@cache
def expected(scheme, count, flow):
    """Return parameters, a direction, the outputs, and their slope by a complex step."""
    rng = np.random.default_rng(count)
    mu, way = rng.uniform(0.1, 0.3, count + 1), rng.normal(size=count + 1)
    found = dense(scheme, mu + 1e-20j * way, flow)
    return mu, way, found.real, found.imag * 1e20


def check(model, mu, way, values, slopes):
    assert_allclose(model.outputs(mu), values, atol=1e-10)
    assert_allclose(model.output_derivatives(mu) @ way, slopes, atol=1e-8)


@pytest.mark.usefixtures("variant")
@pytest.mark.parametrize("scheme", RADAU)
@pytest.mark.parametrize("count", [2, 8])
def test_a_band(scheme, count):
    model = rod(scheme, count, 1.5)
    assert model.backend == "band"
    check(model, *expected(scheme, count, 1.5))


@pytest.mark.usefixtures("variant")
@pytest.mark.parametrize("scheme", RADAU)
@pytest.mark.parametrize(("count", "flow"), [(2, 0), (8, 0), (8, 1.5)])
def test_a_kept_factorisation(scheme, count, flow, backend, monkeypatch):
    monkeypatch.setattr(layout, "_WIDEST_BAND", -1)
    monkeypatch.setattr(layout, "_SMALL_BAND", -1)
    model = rod(scheme, count, flow)
    assert model.backend == ("superlu" if flow else backend)
    check(model, *expected(scheme, count, flow))
