"""The commands and the pictures, for lumped nodes, contacts, gains and logs over decades."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import trrbml

CHIP = """version = 2
[[data]]
name = "fast"
file = "fast.csv"
time = "t"
[[data]]
name = "slow"
file = "slow.csv"
time = "t"
[time]
start = 0.0
[constants]
P = { value = 2, unit = "W" }
[parameters]
R = { min = 0.1, max = 100, start = 4, unit = "K/W" }
C = { min = 1e-3, max = 10, start = 0.5, unit = "J/K" }
[derived]
tau = { value = "R * C", unit = "s" }
[nodes]
chip = { capacity = "C", power = "P" }
sink = { temperature = 20 }
[links]
path = { between = ["chip", "sink"], conductance = "1 / R" }
[initial]
temperature = 20
[sensors]
diode = { node = "chip", gain = -2e-3, data = "fast", column = "V", sigma = { column = "s" } }
probe = { node = "chip", data = "slow", column = "T", sigma = 0.01 }
"""
FAST, SLOW = np.geomspace(1e-3, 10, 80), np.linspace(1, 10, 10)
SIGMAS = np.where(FAST < 0.1, 2e-5, 2e-6)


@pytest.fixture
def chip(tmp_path):
    """The readings are those of the closed form, for R = 5 and C = 0.2."""
    fast, slow = (30 - 10 * np.exp(-times) for times in (FAST, SLOW))
    tables = {"fast": ("t,V,s", [FAST, -2e-3 * fast, SIGMAS]), "slow": ("t,T", [SLOW, slow])}
    for name, (header, columns) in tables.items():
        rows = np.transpose(columns)
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header=header, comments="")
    (path := tmp_path / "chip.toml").write_text(CHIP)
    return path


def rows(outcome):
    return {line.split()[0]: line.split()[1:] for line in outcome.out.splitlines() if line}


def test_a_fit_without_a_mesh_shows_its_units_and_has_no_field(run, chip, tmp_path):
    outcome = run("fit", chip, "--out", tmp_path)
    result, table = trrbml.load_result(tmp_path / "result.json"), rows(outcome)
    assert result.parameters | result.derived == pytest.approx({"R": 5, "C": 0.2, "tau": 1}, 1e-4)
    assert [table[name][-1] for name in ("R", "C", "tau")] == ["K/W", "J/K", "s"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("<td>K/W</td>", "<th>tau</th>", "P = 2 W", "chip, sink"))
    assert "Temperature field" not in page and "Mesh" not in page + outcome.out
    for command in ("fit", "simulate"):
        assert run(command, chip, "--export", tmp_path / "T.vtu").refuses("--export: lumped nodes")
    assert run("inspect", chip).refuses("is a problem file")


def test_a_simulation_gives_derived_quantities(run, chip):
    outcome, record = run("simulate", chip, "--set", "R=3"), run("simulate", chip, "--json").json
    assert rows(outcome)["R"] == ["3", "--set", "K/W"] and rows(outcome)["tau"] == ["1.50000", "s"]
    assert outcome.err == "" and (record["derived"], record["units"]["C"]) == ({"tau": 2}, "J/K")


def test_plots_follow_the_decades_the_gains_and_the_sigmas(chip):
    result = trrbml.minimize(trrbml.load(chip))
    left, right = trrbml.plot.sensors(result, Figure().subplots()).figure.axes
    assert (left.get_ylabel(), right.get_ylabel()) == ("Temperature", "Reading")
    assert left.get_xscale() == "log" and 1e-4 < left.get_xlim()[0] < 1e-3
    times, volts = right.lines[-1].get_data()
    np.testing.assert_allclose(volts, -2e-3 * (30 - 10 * np.exp(-times)), rtol=1e-4)
    (band,) = trrbml.plot.residuals(result, Figure().subplots(), names="diode").collections
    times, edges = band.get_paths()[0].vertices.T
    clear = np.abs(np.log(times / 0.1)) > 0.2
    np.testing.assert_allclose(np.abs(edges)[clear], np.where(times < 0.1, 2e-5, 2e-6)[clear])
    labels = trrbml.plot.correlations(result, Figure().subplots()).get_yticklabels()
    assert [label.get_text() for label in labels] == ["R (K/W)", "C (J/K)"]
    with pytest.raises(trrbml.InputError, match="has no mesh"):
        trrbml.plot.field(result, Figure().subplots())


def pipe(layers, **sections):
    """A well of 1 mm in a wide body, whose readings hardly matter."""
    return trrbml.heat_problem(
        mesh={"layers": layers, "start": 1e-3, "symmetry": "cylindrical"},
        data={"time": [0.0, 1e6, 2e6, 3e6], "T": [1.0, 1.1, 1.0, 1.1]},
        parameters={"q": {"min": 1, "max": 2}},
        regions={layer["name"]: {"conductivity": 1.0, "capacity": 1.0} for layer in layers},
        boundaries={"left": {"power": "q"}, "right": {"temperature": 0}},
        initial={"temperature": "steady"},
        sensors={"wall": {"at": [1e-3], "column": "T"}},
        **sections,
    )


def test_a_profile_falls_across_a_contact_on_a_logarithmic_radius():
    layers = [{"name": name, "thickness": 0.2, "cells": 4} for name in ("inner", "outer")]
    problem = pipe(layers, links={"gap": {"between": ["outer", "inner"], "conductance": 2.0}})
    result = trrbml.minimize(problem)
    ax = trrbml.plot.field(result, Figure().subplots(), time=0)
    radii, values = ax.lines[0].get_data()
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "r (m)") and np.all(np.diff(values) < 0)
    jump = -np.diff(values)[np.diff(radii) == 0]
    assert jump == pytest.approx([result.x[0] / (2 * np.pi * 0.201 * 2.0)])
