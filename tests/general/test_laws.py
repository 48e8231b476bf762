"""Laws with peaks and kinks, with faults where a run goes, or with parts that it never reaches."""

import numpy as np
import pytest
from general.test_closed_forms import layer, outputs, points
from general.test_fits import with_readings
from general.test_robustness import body
from numpy.testing import assert_allclose

import trrbml
from trrbml import InputError
from trrbml.models.general import laws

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


@pytest.mark.parametrize("width", [3, 20, 50])
@pytest.mark.parametrize("height", [1, 6e7])
def test_a_peak_is_tabulated_beyond_where_its_tail_underflows(width, height):
    source = {"source": f"{height} * exp(-((T - 200) / {width})**2)"}
    problem = trrbml.heat_problem(**body(source, {"step": 1, "end": 1}))
    (term,) = (term for term in problem.experiment.equations.terms if term.law)
    for reference in (20, 190, 800):
        pieces = laws.table(term, np.empty(0), reference, np.array([-4e3, 4e3])).pieces
        temperatures = np.linspace(-3e3, 3e3, 9001)
        found = pieces.at(temperatures - reference, 0) / height
        assert_allclose(found, np.exp(-(((temperatures - 200) / width) ** 2)), atol=1e-10)


def test_a_law_on_a_face_that_is_held_all_over_is_idle():
    sides = {name: {"temperature": 300} for name in ("bottom", "top")}
    stated = body({}, {"step": 1, "end": 3}, 4, boundaries=sides, sensors=points([0.01, 0.5]))
    stated["mesh"] = layer(0.02, 4, y={"length": 1, "cells": 1})
    stated["nodes"] = {"lump": {"capacity": "1 + T", "power": 1}}
    stated["sensors"]["lump"] = {"node": "lump"}
    sides["left"] = {"radiation": {"emissivity": "T / 400", "ambient": 900}}
    assert_allclose(outputs(**stated)[1:, 0], 300)
