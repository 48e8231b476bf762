"""The problem files in examples/, and fits to the public samples."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import trrbml

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
GENERATOR = runpy.run_path(str(EXAMPLES / "generate.py"))


@pytest.mark.parametrize("name", ["slab", "floor", "block"])
def test_an_example_gives_its_planted_values(name):
    problem = trrbml.load(EXAMPLES / name / f"{name}.toml")
    result = trrbml.minimize(problem)
    assert (problem.warnings, problem.title) == ((), f"{name}.toml")
    assert result.success and result.warnings == []
    assert result.parameters == pytest.approx(GENERATOR["PLANTED"][name], rel=0.02)


def test_the_script_writes_the_files_that_are_kept(tmp_path):
    GENERATOR["main"](tmp_path)
    for name in GENERATOR["PLANTED"]:
        new, kept = (
            np.loadtxt(folder / name / f"{name}.csv", delimiter=",", skiprows=2)
            for folder in (tmp_path, EXAMPLES)
        )
        assert new == pytest.approx(kept, abs=0.011)  # The last digit may round the other way.


def test_the_measured_wall(samples):
    problem = trrbml.load(samples / "measured" / "wall.toml")
    result = trrbml.minimize(problem)
    assert result.success
    assert result.parameters == pytest.approx({"k": 0.6804, "rho_c": 1.057e6}, rel=0.01)
    assert problem.date == "2014-10-05T16:30:00"
    assert problem.sensor_kinds == {"inside": "flux", "outside": "flux"}


@pytest.mark.long
def test_planted_values_in_the_monoblock(samples):
    folder, planted = samples / "meshes" / "monoblock", {"k": 130.0, "h": 7e4}
    points = {"top": [-0.005, 0.012, 0.001], "pipe": [-0.007, 0.0, 0.002]}
    sections = {
        "mesh": {"file": folder / "mesh_cells.xdmf", "boundary_file": folder / "mesh_facets.xdmf"},
        "time": {"step": 0.1, "end": 1.2},
        "parameters": {"k": {"min": 50, "max": 250}, "h": {"min": 2e4, "max": 2e5}},
        "regions": {
            6: {"conductivity": "k", "capacity": 2.7e6},
            7: {"conductivity": 380, "capacity": 3.5e6},
            8: {"conductivity": 320, "capacity": 3.4e6},
        },
        "boundaries": {9: {"flux": 5e6}, 10: {"convection": {"coefficient": "h", "ambient": 323}}},
        "initial": {"temperature": 323},
    }
    truth = trrbml.heat_problem(**sections, sensors={n: {"at": x} for n, x in points.items()})
    noisy = np.random.default_rng(0).normal(trrbml.FullOrderModel(truth).outputs(planted), 0.05)
    problem = trrbml.heat_problem(
        **sections,
        data={"t": 0.1 * np.arange(13), **dict(zip(points, noisy.T, strict=True))},
        sensors={n: {"at": x, "column": n, "sigma": 0.05} for n, x in points.items()},
    )
    result = trrbml.minimize(problem)
    assert result.success
    assert result.parameters == pytest.approx(planted, rel=0.01)
