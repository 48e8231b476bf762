"""Advection through a material whose properties are laws."""

import numpy as np
import pytest
from general.test_closed_forms import outputs, points
from general.test_fits import with_readings
from general.test_robustness import body
from numpy.testing import assert_allclose

import trrbml

FALLING = ["20 * exp((20 - T) / 40)", {"T": [20, 30], "values": [20, 0.02]}]
ENDS = {"left": {"temperature": 300}, "right": {"temperature": 200}}


def duct(conductivity, advection=1.5e4, **sections):
    """The cell Péclet number is 7.5 over the conductivity."""
    material = {"conductivity": conductivity, "advection": advection}
    stated = {"boundaries": ENDS, "sensors": points(*np.linspace(0, 0.02, 21))} | sections
    return body(material, {"step": 0.2, "end": 30}, 20, **stated)


@pytest.mark.parametrize("conductivity", FALLING)
@pytest.mark.parametrize("across", [None, {"length": 0.02, "cells": 20}])
def test_a_conductivity_that_falls_as_it_warms_brings_no_oscillation(conductivity, across):
    stated = duct(conductivity)
    if across:
        stated["mesh"]["y"], stated["regions"]["body"]["advection"] = across, [1.5e4, 0]
        stated["sensors"] = points(*([x, 0.01] for x in np.linspace(0, 0.02, 21)))
    problem = trrbml.heat_problem(**stated)
    # The exact layer at the outlet is far thinner than a cell.
    assert_allclose(trrbml.FullOrderModel(problem).outputs([])[-1, :-1], 300, atol=0.5)
    assert any("cell Péclet number" in warning for warning in problem.warnings)


def test_one_that_rises_is_not_smeared_where_it_is_high():
    """Above 100 the conductivity is 300, and the steady state is an exponential."""
    found = outputs(**duct({"T": [20, 100], "values": [1, 300]}))[-1]
    assert_allclose(found, 300 - 100 * np.expm1(np.linspace(0, 1, 21)) / np.expm1(1), atol=0.01)


@pytest.mark.parametrize("advection", ["1e4 * v", "1e4 * v * (1 + t / 9)"])
def test_the_added_conductivity_has_exact_derivatives(advection):
    ranges = {"k": {"min": 5, "max": 50}, "v": {"min": 1, "max": 2}}
    stated = duct("k * exp((20 - T) / 90)", advection, parameters=ranges)
    full = trrbml.FullOrderModel(trrbml.heat_problem(**stated | {"time": {"step": 0.5, "end": 3}}))
    mu, way = np.array([20, 1.5]), np.array([7, 0.3])
    differences = (full.outputs(mu + 1e-5 * way) - full.outputs(mu - 1e-5 * way)) / 2e-5
    assert_allclose(full.sensitivities(mu) @ way, differences, atol=1e-6 * abs(differences).max())


def test_a_fit_judges_the_cells_at_the_temperatures_that_it_reaches():
    stated = duct(
        {"T": [20, 60], "values": [20, 2]},
        parameters={"h": {"min": 1e4, "max": 2e4}},
        boundaries={"left": {"convection": {"coefficient": "h", "ambient": 300}}},
        sensors=points(0.01),
    )
    stated = with_readings(stated | {"time": {}}, [1.5e4], 0.1, times=np.linspace(0, 10, 101))
    found = trrbml.minimize(trrbml.heat_problem(**stated))
    assert any("cell Péclet number reaches 3.75." in warning for warning in found.warnings)


def test_euler_steps_are_judged_at_the_lowest_capacity():
    assert not any("Euler" in each for each in trrbml.heat_problem(**duct(40)).warnings)
    stated = duct(40)
    stated["regions"]["body"]["capacity"] = {"T": [20, 100], "values": [4e6, 2.5e5]}
    (warning,) = trrbml.heat_problem(**stated).warnings
    assert "as 2.25 times the conductivity" in warning


def test_a_conductivity_of_zero_has_no_absurd_number():
    assert "reaches over a million." in trrbml.heat_problem(**duct("T - 20")).warnings[0]
