"""Hard cases for Newton's method, the balance of heat, and runs that have no solution."""

import numpy as np
import pytest
from fem import bodies
from general.test_closed_forms import SIGMA, layer, outputs, points
from general.test_fits import with_readings
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import trrbml
from trrbml import InputError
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


HOT = {"left": {"temperature": 300}}


@pytest.mark.parametrize(
    ("material", "sides", "message"),
    [
        (
            {"conductivity": "20 - 0.1 * T"},
            HOT,
            r"\[regions.body\] conductivity: turns negative at T = 200, and the run reaches",
        ),
        (
            {"capacity": "4e6 * (1 - T / 150)"},
            HOT,
            r"\[regions.body\] capacity: turns negative at T = 150,",
        ),
        ({"conductivity": "T - 50"}, HOT, r"conductivity: turns negative at T = \d"),
        ({"conductivity": "sqrt(250 - T)"}, HOT, r"conductivity: has no finite value at T = 250,"),
        ({"conductivity": "20 - T * t / 100"}, HOT, r"conductivity: turns negative at T = "),
        (
            {"conductivity": {"T": [0, 500], "values": [1, -1]}},
            HOT,
            r"conductivity values, entry 2 \(T = 500\): must not be negative",
        ),
        ({"conductivity": {"T": [0, 0], "values": [1, 1]}}, HOT, "T: the temperatures must rise"),
        (
            {"conductivity": {"T": [0, 1], "values": [1]}},
            HOT,
            "has 2 temperatures in `T` and 1 `values`",
        ),
        (
            {"conductivity": "20 - t"},
            HOT,
            r"\[regions.body\] conductivity: turns negative at t = 25 s",
        ),
        ({"capacity": "4e6 + exp(T * t)"}, HOT, "capacity: may depend on both T and time only as"),
        ({"source": "1e5 * exp(T / 10)"}, {}, "no solution beyond t = "),
        ({"latent": {"heat": 1, "from": 5, "to": 5}}, {}, "latent: `to` must be above `from`"),
        ({"latent": {"heat": -1, "from": 5, "to": 6}}, {}, "latent heat: must not be negative"),
        ({"advection": [1, 2]}, {}, "advection: has 2 values, but the mesh is 1D"),
        ({"advection": "T"}, {}, "advection: may not depend on the temperature"),
        (
            {},
            {"left": {"temperature": "T + 1"}},
            r"\[boundaries.left\] temperature: may not depend on the temp",
        ),
        (
            {},
            {"left": {"flux": 1e6, "convection": {"coefficient": "10 - T / 10", "ambient": 20}}},
            r"\[boundaries.left\] convection coefficient: turns negative at T = 100,",
        ),
        (
            {},
            {"left": {"radiation": {"emissivity": 80, "ambient": 20}}},
            "emissivity: must be at most 1",
        ),
        (
            {},
            {"left": {"radiation": {"emissivity": 1, "ambient": -300}}},
            "-300 C is below absolute zero",
        ),
        (
            {},
            {"left": {"radiation": {"emissivity": 1, "ambient": "-10 * t"}}},
            "ambient: is below absolute zero at t = 30 s",
        ),
        (
            {},
            {"left": {"flux": -1e7, "radiation": {"emissivity": 1, "ambient": 20}}},
            "which is below absolute zero",
        ),
        (
            {},
            {"left": {"temperature": 1, "radiation": {"emissivity": 1, "ambient": 20}}},
            "excludes `radiation`",
        ),
    ],
)
def test_a_fault_is_named_with_its_place(material, sides, message):
    with pytest.raises(InputError, match=message):
        outputs(**body(material, {"step": 5, "end": 100}, boundaries=sides))


def test_radiation_needs_the_unit_of_temperature():
    stated = body(
        {},
        {"step": 5, "end": 10},
        boundaries={"left": {"radiation": {"emissivity": 1, "ambient": 900}}},
    )
    with pytest.raises(
        InputError, match=r"\[boundaries.left\] radiation: .* 900 .*temperature_unit"
    ):
        trrbml.heat_problem(**stated | {"temperature_unit": None})


def test_a_law_may_be_wrong_where_the_run_never_gets():
    right = outputs(
        **body({"conductivity": "abs(20 - 0.06 * T)"}, {"step": 5, "end": 100}, boundaries=HOT)
    )
    found = outputs(
        **body({"conductivity": "20 - 0.06 * T"}, {"step": 5, "end": 100}, boundaries=HOT)
    )
    assert_allclose(found, right, rtol=1e-10)


def test_free_convection_may_start_where_its_law_ends():
    def run(law):
        sides = {
            "left": {"flux": 1e4},
            "right": {"convection": {"coefficient": law, "ambient": 20}},
        }
        return outputs(**body({}, {"step": 0.01, "end": 20}, 5, boundaries=sides))

    found = run("1.3 * (T - 20)**0.25")
    assert found[:, 1].min() < 20
    assert_allclose(found, run("1.3 * abs(T - 20)**0.25"), rtol=1e-7)


STEADY = {"initial": {"temperature": "steady"}}
BETWEEN = {"left": {"temperature": 20}, "right": {"temperature": 300}}
HALVES = {"layers": [{"name": name, "thickness": 0.01, "cells": 20} for name in ("body", "back")]}


@pytest.mark.parametrize(
    ("law", "sections", "first"),
    [
        ("(T - 100) * (T - 150)", {"boundaries": BETWEEN} | STEADY, 100),
        ("T - 30", {"boundaries": BETWEEN} | STEADY, 20),
        ("(T - 22) * (T - 30) / 100", {"boundaries": HOT}, 22),
        ("(T - 20) * (T - 25) / 100", {"boundaries": {"left": {"flux": 4e5}}}, 20),
        ("T - 20", {"boundaries": HOT | {"right": {"temperature": "20 - t / 20"}}}, 20),
        ("(T - 20) * (200 - T) / 100", {"boundaries": {"left": {"flux": 1e6}}}, 200),
        ("T - 50", {}, 20),
    ],
)
def test_a_fault_near_the_start_does_not_pass_for_an_undershoot(law, sections, first):
    with pytest.raises(InputError, match=f"conductivity: turns negative at T = {first},"):
        outputs(**body({"conductivity": law}, {"step": 5, "end": 100}, **sections))


def test_nor_does_one_between_two_initial_temperatures():
    stated = body({}, {"step": 5, "end": 100}, mesh=HALVES)
    stated["regions"] = {
        "all": {"conductivity": "(T - 100) * (T - 150) / 100", "capacity": 1e6},
        "back": {"initial": 300},
    }
    with pytest.raises(InputError, match="conductivity: turns negative at T = 100,"):
        outputs(**stated)


def test_nor_one_in_a_region_that_warms_far_less_than_the_rest():
    sides = {
        "left": {"temperature": 1e3},
        "right": {"convection": {"coefficient": 10, "ambient": 60}},
    }
    stated = body({"conductivity": 0.01}, {"step": 5, "end": 100}, mesh=HALVES, boundaries=sides)
    stated["regions"]["back"] = {"conductivity": "20 - T", "capacity": 1e4}
    with pytest.raises(InputError, match=r"back\] conductivity: turns negative at T = 20,"):
        outputs(**stated)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("law", ["{}**0.25", "({} * (1 + t))**0.25"])
def test_a_law_may_end_at_the_start_of_heating_or_of_cooling(sign, law):
    def run(excess):
        film = {"coefficient": law.format(excess), "ambient": 20}
        sides = {"left": {"flux": sign * 1e4}, "right": {"convection": film}}
        return outputs(**body({}, {"step": 0.1, "end": 10}, 3, boundaries=sides))

    found = run(f"({sign} * (T - 20))")
    assert np.min(sign * (found[:, 1] - 20)) < 0
    assert_allclose(found, run(f"max({sign} * (T - 20), 0)"), rtol=1e-9)


@pytest.mark.parametrize("start", [10, 60, 400])
def test_an_unknown_latent_heat_that_the_run_never_reaches_draws_a_warning(start):
    stated = body({"latent": {"heat": 2e8, "from": "m", "to": "m + 5"}}, {}, boundaries=HOT)
    stated["parameters"] = {"m": {"min": 0, "max": 500, "start": start}}
    found = trrbml.minimize(trrbml.heat_problem(**with_readings(stated, [70], 0)))
    words = f"latent: is unknown ('m'), but the run never reaches its range from {start} to"
    assert any(words in each for each in found.warnings) == (start != 60)
    assert found.x == pytest.approx([70 if start == 60 else start])


@pytest.mark.parametrize(
    ("emissivity", "most"),
    [("e", 1.2), ("e * t / 300", 2.4), ({"T": [20, 100], "values": [0.5, "e"]}, 1.2), ("e / 2", 0)],
)
def test_an_emissivity_above_one_draws_a_warning(emissivity, most):
    sides = {"left": {"radiation": {"emissivity": emissivity, "ambient": 900}}}
    stated = body({}, {}, boundaries=sides, parameters={"e": {"min": 0.1, "max": 2}})
    found = trrbml.minimize(trrbml.heat_problem(**with_readings(stated, [1.2], 0)))
    words = (
        f"[boundaries.left] radiation emissivity: reaches {most}, but no surface has more than 1"
    )
    assert [each for each in found.warnings if "emissivity" in each] == [words] * bool(most)


@pytest.mark.parametrize(
    "law",
    ["20 + 2000 * exp(-((T - m{}) / 3)**2)", "20 + max(0, T - m{})", "20 * exp(T / (m{}))"],
)
def test_a_conductivity_that_mixes_in_time_keeps_its_peaks_and_kinks(law):
    def run(time):
        stated = body({"conductivity": law.format(time)}, {"step": 5, "end": 40}, 20)
        stated |= {"boundaries": HOT, "parameters": {"m": {"min": 100, "max": 200}}}
        full = trrbml.FullOrderModel(trrbml.heat_problem(**stated))
        return full.outputs([150]), 150 * full.sensitivities([150])[..., 0]

    assert_allclose(run(" - 1e-12 * t"), run(""), atol=1e-6)


def test_it_may_not_be_negative_between_two_nodes():
    stated = body(
        {"conductivity": "(T - 100) * (T - 120 - t / 99)"}, {"step": 1e-3, "end": 1e-3}, 2
    )
    with pytest.raises(InputError, match="conductivity: turns negative at T = 10"):
        outputs(**stated | {"boundaries": HOT})
