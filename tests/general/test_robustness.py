"""Hard cases for Newton's method, the balance of heat, and runs that have no solution."""

import numpy as np
import pytest
from fem import bodies
from general.test_closed_forms import SIGMA, layer, outputs, points
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import trrbml
from trrbml import InputError
from trrbml.models.general import layout
from trrbml.models.general.model import GeneralModel

BOILING = {"T": [20, 100, 130, 180, 300, 320, 900], "values": [500, 2e3, 4e4, 2e4, 400, 250, 300]}


def body(material, time, cells=40, **sections):
    stated = {
        "temperature_unit": "C",
        "mesh": layer(0.02, cells),
        "time": time,
        "regions": {"body": {"conductivity": 20, "capacity": 4e6} | material},
        "initial": {"temperature": 20},
        "sensors": points(0.0, 0.02),
    }
    return stated | sections


@pytest.mark.parametrize("scheme", ["euler", "adaptive"])
def test_a_quench_follows_a_boiling_curve(scheme):
    quench = {"right": {"convection": {"coefficient": BOILING, "ambient": 20}}}
    stated = body({"conductivity": 1e7}, {"step": 0.02, "end": 500, "scheme": scheme}, 2)
    found = outputs(**stated | {"boundaries": quench, "initial": {"temperature": 850}})[:, 0]
    times = np.linspace(0, 500, len(found))

    def rate(t, y):
        return -np.interp(y, BOILING["T"], BOILING["values"]) * (y - 20) / 8e4

    (exact,) = solve_ivp(rate, (0, 500), [850.0], t_eval=times, rtol=1e-10, max_step=0.5).y
    assert_allclose(found, exact, atol=0.1 if scheme == "adaptive" else 2)


@pytest.mark.parametrize("step", [0.5, 5, 50, 500])
@pytest.mark.parametrize("across", [None, {"length": 0.02, "cells": 30}])
def test_a_quench_in_long_steps_loses_no_heat(step, across):
    quench = {"right": {"convection": {"coefficient": BOILING, "ambient": 20}}}
    sensors = {"mean": {"mean": "body"}, "out": {"flux": "right"}}
    stated = body({}, {"step": step, "end": 1000}, 30, boundaries=quench, sensors=sensors)
    stated["mesh"]["y"] = across
    mean, flux = outputs(**stated | {"initial": {"temperature": 850}}).T
    assert np.all(np.diff(mean) <= 1e-9) and 20 - 1e-6 < mean[-1] < 100
    assert_allclose(8e4 * np.diff(mean), step * flux[1:], rtol=1e-8, atol=1e-3)


@pytest.mark.parametrize("start", [3.0, 300.0])
@pytest.mark.parametrize("step", [1e-3, 1.0, 1e4])
def test_a_cold_body_in_a_furnace(start, step):
    furnace = {"left": {"radiation": {"emissivity": 0.9, "ambient": 2500}}}
    material = {"conductivity": "0.02 + 1e-10 * abs(T)**3", "capacity": "1e3 + 300 * abs(T)"}
    stated = body(material, {"step": step, "end": 20 * step}, 400, boundaries=furnace)
    found = outputs(**stated | {"temperature_unit": "K", "initial": {"temperature": start}})
    assert np.all(np.diff(found[:, 0]) > -1e-6) and found.max() < 2500 + 1e-6
    assert step < 1e4 or found[-1] == pytest.approx(2500)


@pytest.mark.parametrize("ambient", [0.0, 3.0, 300.0])
def test_a_steady_state_that_radiation_alone_sets(ambient):
    sides = {"left": {"flux": 1e4}, "right": {"radiation": {"emissivity": 0.5, "ambient": ambient}}}
    stated = body({}, {"step": 1, "end": 1}, boundaries=sides, initial={"temperature": "steady"})
    face = (1e4 / 0.5 / SIGMA + ambient**4) ** 0.25
    assert_allclose(outputs(**stated | {"temperature_unit": "K"}), [[face + 10, face]] * 2)


@pytest.mark.parametrize("scheme", ["euler", "adaptive"])
@pytest.mark.parametrize(
    "material",
    [
        {"latent": {"heat": 2e8, "from": 30, "to": 30.001}},
        {"latent": {"heat": 2e8, "from": 20, "to": 21}},
        {"capacity": {"T": [29.99, 30, 30.01], "values": [4e6, 2e10 + 4e6, 4e6]}},
        {"capacity": "4e6 + 2e8 * exp(-((T - 37.3) / 0.02)**2) / (0.02 * sqrt(pi))"},
    ],
    ids=["sharp", "from the start", "table", "peak"],
)
def test_all_heat_that_melts_a_body_is_in_it_at_the_end(material, scheme):
    pulse = {"left": {"flux": {"t": [600, 600], "values": [1e4, 0]}}}
    found = outputs(
        **body(material, {"step": 300, "end": 6000, "scheme": scheme}, boundaries=pulse)
    )
    assert_allclose(found[-1], 20 + (6e6 / 0.02 - 2e8) / 4e6, atol=1e-4)


@pytest.mark.parametrize(
    "kind", ["triangle", "triangle6", "quad8", "tetra", "tetra10", "hexahedron"]
)
def test_a_body_of_any_cells_melts_and_mixes_without_losing_heat(kind):
    material = {
        "conductivity": "1 + T / 5",
        "capacity": "1 + T",
        "latent": {"heat": 3, "from": 1, "to": 1.01},
    }
    found = outputs(
        mesh=bodies.box(kind, 12 if bodies.dimension(kind) == 2 else 4),
        time={"step": 0.5, "end": 20},
        regions={"all": material, "near": {"initial": 6}},
        initial={"temperature": 0.5},
        sensors={"near": {"mean": "near"}, "far": {"mean": "far"}},
    )
    enthalpy = (6 + 18 + 3 + 0.5 + 0.125) / 2 - 3
    assert_allclose(found[[0, -1]], [[6, 0.5], [np.sqrt(1 + 2 * enthalpy) - 1] * 2], rtol=1e-8)


def test_a_step_that_is_cut_is_still_the_schemes_own():
    """The front crosses hundreds of cells in one step. The heat balance shows one Euler step."""
    material = {"latent": {"heat": 2e8, "from": 21, "to": 21.00001}}
    sensors = {"in": {"flux": "left"}} | points(0.001)
    problem = trrbml.heat_problem(
        **body(
            material,
            {"step": 50, "end": 50},
            2000,
            boundaries={"left": {"temperature": 120}},
            sensors=sensors,
        )
    )
    assert GeneralModel(problem).at(np.empty(0)).latest.cuts.tolist() == [1]
    full = trrbml.FullOrderModel(problem)
    field, x = problem.temperatures(full.solve([]), 1, []), problem.mesh.points[:, 0]
    heat = 4e6 * (field - 20) + 2e8 * np.clip((field - 21) / 1e-5, 0, 1)
    assert 50 * full.outputs([])[1, 0] == pytest.approx(
        np.sum(np.diff(x) * (heat[1:] + heat[:-1]) / 2), rel=1e-7
    )


def test_a_step_too_long_for_a_growing_source_is_taken_in_parts():
    """One Euler step would give 1 / (1 - 3) < 0. Its parts have derivatives too."""
    problem = trrbml.heat_problem(
        time={"step": 1, "end": 1},
        parameters={"a": {"min": 1, "max": 5}},
        nodes={"body": {"capacity": 1, "power": "a * T", "initial": 1}},
        sensors={"body": {"node": "body"}},
    )
    full = trrbml.FullOrderModel(problem)
    end, higher = (full.outputs([a])[1, 0] for a in (3, 3 + 1e-7))
    assert end > np.exp(3)
    assert full.sensitivities([3])[1, 0, 0] == pytest.approx((higher - end) / 1e-7, rel=1e-5)


PLATE = {"length": 0.02, "cells": 30}


def growing(across, **sections):
    """A source that outgrows the loss through the held face, by e in a second."""
    stated = body({"source": "4e6 * T"}, {"step": 3, "end": 3}, 30, **sections)
    stated["mesh"]["y"], stated["sensors"] = across, {"mean": {"mean": "body"}}
    return stated | {"boundaries": {"left": {"temperature": 20}}}


def test_a_large_mesh_takes_such_a_step_in_the_same_parts():
    plate = trrbml.FullOrderModel(trrbml.heat_problem(**growing(PLATE)))
    found = plate.outputs([])
    assert plate.backend != "band" and found[1, 0] > 20 * np.exp(2)
    assert_allclose(found, outputs(**growing(None)), rtol=1e-7)


@pytest.mark.parametrize("across", [None, PLATE])
def test_an_unstable_steady_state_is_no_start(across):
    with pytest.raises(InputError, match="runs away"):
        outputs(**growing(across, initial={"temperature": "steady"}))


def test_a_steady_state_close_to_running_away_is_one():
    stated = growing(PLATE, initial={"temperature": "steady"})
    stated["regions"]["body"]["source"] = "20 * (1.5 / 0.02)**2 * T"
    assert_allclose(outputs(**stated), 20 * np.tan(1.5) / 1.5, rtol=3e-3)


def test_a_large_mesh_factorises_again_within_a_step_that_changes_much(monkeypatch):
    """The conductivity falls 250-fold in the first step."""
    material = {"conductivity": "20 * exp(-T / 300)", "advection": "1.8e4 * sin(t / 20)"}
    sides = {"left": {"flux": "q"}, "right": {"temperature": 20}}
    stated = body(material | {"capacity": "4e6 + 3e3 * T"}, {"step": 20, "end": 40}, 30)
    stated |= {"boundaries": sides, "parameters": {"q": {"min": 1e5, "max": 3e5}}}

    def slopes():
        return trrbml.FullOrderModel(trrbml.heat_problem(**stated)).sensitivities([1.8e5])

    in_a_band = slopes()
    monkeypatch.setattr(layout, "_WIDEST_BAND", -1)
    monkeypatch.setattr(layout, "_SMALL_BAND", -1)
    assert_allclose(slopes(), in_a_band, atol=1e-7 * in_a_band.max())


@pytest.mark.parametrize("scheme", ["euler", "adaptive"])
def test_a_rectangle_and_a_box_that_are_insulated_across_follow_their_layer(scheme):
    def last_reading(axes):
        material = {
            "conductivity": "10 + 0.02 * T",
            "capacity": "3e6 + 1e3 * T",
            "latent": {"heat": 1e8, "from": 100, "to": 120},
            "advection": [500] + [0] * len(axes),
        }
        problem = trrbml.heat_problem(
            temperature_unit="C",
            mesh={"layers": [{"name": "a", "thickness": 0.02, "cells": 6}]}
            | {axis: {"length": 0.01, "cells": 1} for axis in axes},
            time={"scheme": scheme, "end": 200, "step": 5},
            regions={"a": material},
            boundaries={"left": {"radiation": {"emissivity": 0.8, "ambient": 1000}}},
            initial={"temperature": 20},
            sensors={"back": {"mean": "right"}},
        )
        return trrbml.FullOrderModel(problem).outputs([])[-1, 0]

    layer, *others = map(last_reading, ("", "y", "yz"))
    assert layer > 120 and others == pytest.approx([layer, layer], rel=1e-8)
