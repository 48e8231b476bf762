"""The gallery's files give their planted values, and the manual shows them as they are."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import trrbml

ROOT = Path(__file__).resolve().parents[2]
GALLERY = ROOT / "examples" / "gallery"
GENERATOR = runpy.run_path(str(GALLERY / "generate.py"))


@pytest.mark.parametrize("name", GENERATOR["PLANTED"])
def test_an_entry_gives_its_planted_values_and_is_in_the_manual(name):
    problem = trrbml.load(GALLERY / f"{name}.toml")
    result = trrbml.minimize(problem)
    assert result.certified
    assert (problem.warnings, result.warnings) == ((), [])
    for parameter, value in GENERATOR["PLANTED"][name].items():
        assert abs(result.parameters[parameter] - value) < 3 * result.stderr[parameter] < value / 4
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert (GALLERY / f"{name}.toml").read_text(encoding="utf-8") in page
    assert f"(images/gallery-{name}.png)" in page


def test_the_surface_flux_lies_within_its_band():
    flux = trrbml.minimize(trrbml.load(GALLERY / "surface-flux.toml")).histories["q"]
    t = flux.times
    planted = 3e5 * np.exp(-(((t - 18) / 6) ** 2)) + 1.5e5 * np.exp(-(((t - 38) / 4) ** 2))
    assert np.all(abs(flux.values - planted) < 3 * flux.stderr)
    assert np.median(flux.stderr) < 0.03 * planted.max()


@pytest.mark.long
def test_the_script_writes_the_logs_that_are_kept(tmp_path):
    def numbers(path):
        return np.genfromtxt(path, delimiter=",", skip_header=2)[:, 1:]

    GENERATOR["write_logs"](tmp_path)
    for kept in GALLERY.glob("*.csv"):
        old = numbers(kept)  # The last digit may round the other way.
        assert np.all(abs(numbers(tmp_path / kept.name) - old) <= 3e-3 * np.ptp(old, axis=0))
