"""Several problem files in one fit: the terminal, the files that it writes, and its pictures."""

import re

import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure

import trrbml


@pytest.fixture
def second(slab):
    """The same slab on a mesh of its own, with its own film coefficient and twice the sigma."""
    text = slab.read_text(encoding="utf-8").replace("sigma = 0.05", "sigma = 0.1")
    text = text.replace("0.04 }", "0.04, cells = 30 }").replace("\nh =", "\nh2 =")
    (path := slab.with_name("second.toml")).write_text(text.replace('"h"', '"h2"'), "utf-8")
    return path


def test_two_files_are_fitted_together(run, slab, second, tmp_path):
    alone, out = trrbml.minimize(trrbml.load(slab)), tmp_path / "run"
    outcome = run("fit", slab, second, "--out", out, "--export", tmp_path / "T.vtu")
    assert outcome.code == 0, outcome.err
    for line in ("slab.toml: top ", "second.toml: top ", "Mesh of second.toml: 30 cells"):
        assert line in outcome.out
    result = trrbml.load_result(out / "result.json")
    expected = alone.parameters | {"h2": alone.parameters["h"]}
    assert result.parameters == pytest.approx(expected, rel=2e-3)
    assert result.stderr["k"] == pytest.approx(alone.stderr["k"] / np.sqrt(1.25), rel=0.02)
    page = (out / "report.html").read_text(encoding="utf-8")
    sections = re.findall(r"<h2>Experiment: (.*?)</h2>(.*?)</section>", page, re.DOTALL)
    images = {name: body.count("<img") for name, body in sections}
    assert images == {"slab.toml": 3, "second.toml": 3}
    fields = [meshio.read(tmp_path / f"T-{name}.vtu") for name in ("slab", "second")]
    assert len(fields[1].points) == 31 != len(fields[0].points)
    hottest = [field.point_data["temperature"].max() for field in fields]
    assert hottest[0] == pytest.approx(hottest[1], abs=0.01)
    again = run("fit", slab, second, "--out", out, "--resume", "--json").json
    assert (again["nit"], again["grid"].keys()) == (result.nit, result.grid.keys())
    assert again["parameters"] == pytest.approx(result.parameters, rel=1e-9)


def test_files_that_do_not_belong_together_are_refused(run, slab, second, edit):
    assert run("fit", slab, second, slab.parent / "." / slab.name).refuses("named twice")
    assert run("fit", slab, second, "--export", "T.vtu", "--at", 1e9).refuses("slab.toml: --at")
    edit("min = 0.2", "min = 0.3")
    assert run("fit", slab, second).refuses("'k'", "0.3 to 5 in slab.toml", "in second.toml")
    edit("thickness", "thikness")
    assert run("fit", second, slab).refuses("slab.toml", "thikness")


def test_plots_tell_the_experiments_apart(slab, second):
    result = trrbml.minimize(trrbml.joint(map(trrbml.load, [slab, second])))

    def legend(**choice):
        ax = trrbml.plot.residuals(result, Figure().subplots(), **choice)
        return [text.get_text() for text in ax.get_legend().get_texts()]

    assert legend() == list(result.rms) and len(result.rms) == 4
    assert legend(names=["second.toml", "slab.toml: top"]) == [*legend()[2:], "slab.toml: top"]
    ax = trrbml.plot.field(result, Figure().subplots(), experiment="second.toml")
    assert (ax.get_title(), len(ax.lines[0].get_xdata())) == ("second.toml", 31)
    with pytest.raises(trrbml.InputError, match=r"did you mean 'second.toml'"):
        trrbml.plot.field(result, Figure().subplots(), experiment="second")
