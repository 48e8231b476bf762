"""What each command prints and writes."""

import json
import pkgutil
import re
import textwrap

import meshio
import numpy as np
import pytest

import trrbml
from trrbml.cli import inspecting, terminal
from trrbml.runs.result_file import load_result

TRUTH = {"k": 1.4, "rho_c": 2e6, "h": 9.0}


def test_help_and_version(run):
    assert run("--version") == (0, f"trrbml {trrbml.__version__}\n", "")
    assert run() == run("-h")
    assert all(f"trrbml {name} " in run().out for name in ("demo", "inspect", "simulate", "fit"))
    assert "trusted network" in " ".join(run("fit", "--help").out.split())


def test_the_problem_file_in_the_help_loads(run, tmp_path):
    text = re.search(r" +version = 2.*T_mid\"\n", run("fit", "--help").out, re.DOTALL).group()
    (tmp_path / "help.toml").write_text(textwrap.dedent(text))
    (tmp_path / "log.csv").write_text("time,T_hot,T_mid\n0,20,20\n60,30,21\n120,30,23\n")
    assert trrbml.load(tmp_path / "help.toml").box.names == ("k",)


def test_inspect_gives_the_measures(run, samples):
    folder = samples / "meshes"
    expected = json.loads((folder / "measures.json").read_text())["two-squares.msh"]
    found = run("inspect", folder / "two-squares.msh", "--json", "--scale", 2).json
    assert set(found) == {"dimension", "nodes", "regions", "boundaries"}
    for groups, factor in (("regions", 4), ("boundaries", 2)):
        assert found[groups] == pytest.approx({n: factor * m for n, m in expected[groups].items()})


def test_inspect_takes_boundaries_from_a_second_file(run, tmp_path):
    points = [[0.0, 0, 0], [3, 0, 0], [0, 4, 0]]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("triangle", [[0, 1, 2]])]))
    facets = meshio.Mesh(points, [("line", [[1, 2]])], cell_data={"tags": [[7]]})
    meshio.write(tmp_path / "b.vtu", facets)
    assert "--boundary-file" in run("inspect", tmp_path / "a.vtu").out
    lines = run("inspect", tmp_path / "a.vtu", "--boundary-file", tmp_path / "b.vtu").out
    rows = [line.split() for line in lines.splitlines()]
    assert ["all", "1", "6"] in rows and ["7", "1", "5"] in rows


def test_simulate_needs_no_parameters_or_readings(run, samples):
    record = run("simulate", samples / "measured" / "nafems-t3.toml", "--json").json
    probe = np.interp(32, record["times"], record["sensors"]["probe"])
    assert probe == pytest.approx(36.6, abs=0.05)


def test_simulate_writes_what_it_prints(run, slab, tmp_path):
    files = "--csv", tmp_path / "a.csv", "--out", tmp_path / "b", "--export", tmp_path / "c.vtu"
    record = run("simulate", slab, "--set", "k=1.4", "--json", *files, "--at", 600).json
    outputs = trrbml.FullOrderModel(trrbml.load(slab)).outputs({"k": 1.4})
    np.testing.assert_allclose(np.transpose(list(record["sensors"].values())), outputs)
    assert (text := (tmp_path / "a.csv").read_text()).startswith("time,bottom,top\n")
    assert (tmp_path / "b" / "sensors.csv").read_text() == text
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table, np.c_[record["times"], outputs])
    mesh = meshio.read(tmp_path / "c.vtu")
    bottom = mesh.point_data["temperature"][mesh.points[:, 0].argmin()]
    assert bottom == pytest.approx(outputs[record["times"].index(600), 0])
    assert re.search(r"\nk +1.4 +--set", run("simulate", slab, "--set", "k=1.4").out)


def test_fit_prints_names_as_they_are(run, slab, edit):
    name = "[bold]:smile: " + "long " * 30 + "[/x]"
    edit("[sensors.top]", f'[sensors."{name}\\u001b"]')
    code, out, _ = run("fit", slab)
    assert code == 0 and re.search(rf"\n{re.escape(name)}\\x1b +0\.0\d+", out)
    assert float(re.search(r"\nk +(\S+) +\S+ +\S+%", out).group(1)) == pytest.approx(1.4, rel=0.02)
    assert re.search(r"back end \w+", out)


def test_fit_prints_the_time_of_load_fit_and_errors_together(run, slab, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def charge(path, seconds):
        real = pkgutil.resolve_name(path)

        def slow(*arguments, **options):
            clock[0] += seconds
            return real(*arguments, **options)

        monkeypatch.setattr(path, slow)

    charge("trrbml.files.problems.reader._problem", 1)
    charge("trrbml.runs.run.wrong_derivatives", 20)
    charge("trrbml.runs.result.assess", 300)
    assert "Load, fit and errors took 321.00 s" in run("fit", slab).out


def test_python_prints_the_same_tables(run, slab, edit):
    edit("[sensors.top]", '[sensors."温度計の上"]')
    problem = trrbml.load(slab)
    search = trrbml.multistart(problem, 2)
    _, parameters, sensors, minima, _ = run("fit", slab, "--starts", 2).out.split("\n\n")
    assert str(search.best).split("\n\n")[1:3] == [parameters, sensors]
    assert str(search).partition("\n")[2] == minima
    assert [len(line) for line in sensors.splitlines()] == [24, 24, 19]  # Five wide characters.


def test_starts_list_the_minima_and_are_saved(run, slab, tmp_path):
    out, field = tmp_path / "out", tmp_path / "field.vtu"
    record = run("fit", slab, "--starts", 3, "--json", "--out", out, "--export", field).json
    assert record["parameters"] == pytest.approx(TRUTH, rel=0.02)
    best = {"parameters": record["parameters"], "objective": record["objective"], "count": 3}
    assert record["minima"] == [best]
    assert json.loads((out / "result.json").read_text()) == record
    assert load_result(out / "result.json").parameters == record["parameters"]
    assert "Minima from 3 starts" in (out / "report.html").read_text(encoding="utf-8")
    assert f"{len(meshio.read(field).points)} nodes" in record["grid"]["mesh"]["description"]
    assert run("fit", slab, "--out", out, "--resume").refuses("from a run with --starts")


def test_an_undetermined_error_is_null_and_warned_of(run, slab, edit):
    edit("scale = 25.0", 'scale = "area"')
    edit("[parameters]", "[parameters]\narea = { min = 1, max = 100 }")
    outcome = run("fit", slab, "--json")
    assert outcome.json["stderr"]["area"] is None
    assert outcome.err == "".join(f"warning: {text}\n" for text in outcome.json["warnings"]) != ""


def test_a_fit_runs_on_a_cluster(run, slab):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        record = run("fit", slab, "--json", "--scheduler", cluster.scheduler_address).json
        assert cluster.scheduler.n_tasks > 0
    assert record["parameters"] == pytest.approx(TRUTH, rel=0.02) and "minima" not in record


def test_only_a_long_run_shows_progress(run, slab, monkeypatch):
    assert "iteration" not in run("fit", slab, "--json").err
    monkeypatch.setattr(terminal, "_PROGRESS_DELAY", 0.0)
    outcome = run("fit", slab, "--json")
    assert outcome.err.count("iteration ") == outcome.json["nit"]


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("simulate FILE --set rho=1", ["slab.toml", "--set", "did you mean 'rho_c'"]),
        ("simulate FILE --set k=1,4", ["'1,4' is not a number"]),
        ("simulate FILE --set k=nan", ["k=nan", "finite"]),
        ("simulate FILE --set k=99", ["slab.toml", "99", "outside", "'k'"]),
        ("simulate FILE --set k", ["NAME=VALUE"]),
        ("simulate FILE --set k=1 --set k=2", ["twice"]),
        ("simulate FILE --at 1", ["--export"]),
        ("simulate FILE --csv .", ["it is a folder"]),
        ("fit FILE --export f.vtu --at -5 --out out", ["--at: -5 s lies outside"]),
        ("fit FILE --export f.png", ["f.png", ".vtu"]),
        ("fit FILE --method trrb --out out", ["did you mean 'tr-rb'"]),
        ("fit FILE --resume", ["--out"]),
        ("fit FILE --starts 0", ["--starts"]),
        ("fit FILE --out slab/slab.csv", ["slab.csv: cannot be written"]),
        ("fit FILE --out slab/slab.csv/deep", ["deep: cannot be written"]),
        ("fit FILE --jsno", ["--jsno", "trrbml fit --help"]),
        ("fit", ["FILE"]),
        ("fti FILE", ["fti"]),
        ("fit [red]missing.toml --out out", ["[red]missing.toml"]),
        ("inspect missing.msh", ["missing.msh"]),
        ("inspect FILE", ["slab.toml", "format"]),
        ("demo --method none", ["method"]),
    ],
)
def test_bad_input_is_told_in_a_line_or_two(run, slab, tmp_path, monkeypatch, words, told):
    monkeypatch.chdir(tmp_path)
    assert run(*(slab if word == "FILE" else word for word in words.split())).refuses(*told)
    assert [path.name for path in tmp_path.iterdir()] == ["slab"]


def test_errors_in_the_problem_name_the_file(run, slab, edit, samples):
    edit("conductivity", "conductivty")
    assert run("fit", slab).refuses("slab.toml", "concrete", "'conductivity'")
    assert run("fit", samples / "measured" / "nafems-t3.toml").refuses("nafems-t3.toml", "none")


@pytest.mark.parametrize(
    ("error", "told"),
    [(MemoryError(), "out of memory"), (ImportError("No module named 'h5py'"), "install")],
)
def test_what_the_machine_lacks_is_no_traceback(run, monkeypatch, error, told):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(inspecting, "read_mesh", fail)
    assert run("inspect", "part.msh").refuses(told)


@pytest.mark.parametrize(
    "error",
    [ValueError("shapes differ"), OSError("stray"), ImportError("no x", name="trrbml.models")],
    ids=repr,
)
@pytest.mark.parametrize(
    ("words", "target"),
    [
        ("fit", "trrbml.cli.fitting.minimize"),
        ("simulate", "trrbml.cli.simulating.FullOrderModel"),
        ("simulate", "trrbml.files.problems.reader.checked_sections"),
    ],
)
def test_our_own_bug_is_not_blamed_on_the_file(run, slab, monkeypatch, words, target, error):
    def buggy(*_, **__):
        raise error

    monkeypatch.setattr(target, buggy)
    code, out, err = run(words, slab)
    assert (code, out) == (3, "")
    assert "in buggy" in err and "a fault in trrbml" in err and "slab.toml" not in err


def test_a_search_tells_a_bug_from_bad_input(run, slab, monkeypatch):
    def buggy(*_, **__):
        raise error

    monkeypatch.setattr("trrbml.runs.batch.minimize", buggy)
    error = ValueError("shapes differ")
    code, _, err = run("fit", slab, "--starts", 2)
    assert code == 3 and "in buggy" in err and "shapes differ" in err
    for error in trrbml.InputError("no steady state"), MemoryError("the factor"):
        assert run("fit", slab, "--starts", 2).refuses("slab.toml", str(error))


def test_a_bug_in_a_mesh_reader_is_not_called_damage(run, tmp_path, monkeypatch):
    points = [[0.0, 0, 0], [3, 0, 0], [0, 4, 0]]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("triangle", [[0, 1, 2]])]))
    assert run("inspect", tmp_path / "a.vtu", "--scale", 1e200, "--json").refuses("--scale")
    monkeypatch.setattr("trrbml.files.meshes.vtu._kind", lambda *_: int("bug"))
    assert run("inspect", tmp_path / "a.vtu").code == 3


def test_impossible_file_names_are_bad_input(run, slab, tmp_path):
    (tmp_path / "loop.inp").symlink_to("loop.inp")
    assert run("inspect", tmp_path / "loop.inp").refuses("loop.inp: cannot be read")
    (tmp_path / "null.toml").write_text('mesh.file = "\\u0000.inp"\ntime = { step = 1, end = 2 }')
    assert run("simulate", tmp_path / "null.toml").refuses("[mesh] file", "cannot be read")
    long = tmp_path / f"{'x' * 300}.xdmf"
    assert run("simulate", slab, "--export", long).refuses("cannot be written")


def test_an_overflow_in_a_simulation_is_bad_input(run, slab, monkeypatch):
    outputs = trrbml.FullOrderModel.outputs
    monkeypatch.setattr(trrbml.FullOrderModel, "outputs", lambda *given: outputs(*given) + np.inf)
    assert run("simulate", slab, "--json").refuses("slab.toml", "overflow")


def test_a_fit_takes_the_solver_that_is_named(run, slab):
    usual, named = (
        run("fit", slab, "--json", *more).json for more in ([], ["--solver", "multigrid"])
    )
    assert named["solver"] == "multigrid" != usual["solver"]
    assert named["parameters"] == pytest.approx(usual["parameters"], rel=1e-4)
    assert run("fit", slab, "--solver", "krilov").refuses("solver", "did you mean 'krylov'")


def test_a_failed_run_keeps_the_earlier_result(run, slab, edit, tmp_path):
    out = tmp_path / "out"
    first = run("fit", slab, "--out", out, "--resume")
    assert first.code == 0 and "starting afresh" in first.err
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert set(before) == {"result.json", "report.html", "checkpoint.npz"}
    checkpoint = before.pop("checkpoint.npz")

    short = run("fit", slab, "--out", out, "--method", "fom", "--max-iterations", 1, "--json")
    assert short.code == 1 and short.json["status"] == "max-iterations"
    assert json.loads((out / "result-unconverged.json").read_text()) == short.json

    assert run("fit", slab, "--out", out, "--resume").refuses("checkpoint.npz", "method 'fom'")

    (out / "checkpoint.npz").write_bytes(checkpoint[:-100])
    assert run("fit", slab, "--out", out, "--resume").refuses("checkpoint.npz", "damaged")
    (out / "checkpoint.npz").write_bytes(checkpoint)
    edit("scale = 25.0", "scale = 26.0")
    assert run("fit", slab, "--out", out, "--resume").refuses("checkpoint.npz", "different problem")
    assert {name: (out / name).read_bytes() for name in before} == before


def test_a_fit_says_what_the_file_lacks(run, slab):
    text = slab.read_text(encoding="utf-8")
    slab.write_text(text[: text.index("[sensors.")], encoding="utf-8")
    assert run("fit", slab).refuses("slab.toml: [sensors]", "`column`")


def test_days_taken_for_seconds_explain_a_short_run(run, tmp_path):
    rows = "".join(f"{45000 + row / 288:.8f},20\n" for row in range(20))
    (tmp_path / "log.csv").write_text("t,T\n" + rows)
    (file := tmp_path / "days.toml").write_text(
        'mesh.layers = [{ name = "a", thickness = 1, cells = 2 }]\n'
        'data = { file = "log.csv", time = "t" }\n'
        "regions.a = { conductivity = 1, capacity = 1 }\n"
        "fit.skip = 600\n"
    )
    assert run("simulate", file).refuses("[fit] skip", "spreadsheet's date")


def test_a_fit_may_add_its_posterior(run, slab, tmp_path):
    outcome = run("fit", slab, "--sample", "500", "--out", tmp_path / "run")
    record = json.loads((tmp_path / "run" / "result.json").read_text())
    assert (
        "Effective draws" in outcome.out and min(record["posterior"]["effective"].values()) >= 500
    )
    assert record["posterior"]["deviation"] == pytest.approx(record["stderr"], rel=0.2)
    assert "<h2>Posterior</h2>" in (tmp_path / "run" / "report.html").read_text()
    assert trrbml.load_result(tmp_path / "run" / "result.json").stderr == record["stderr"]


def test_an_interrupted_posterior_does_not_cost_the_fit(run, slab, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("trrbml.cli.fitting.sample", interrupted)
    assert run("fit", slab, "--sample", "500", "--out", tmp_path / "run").code == 130
    assert trrbml.load_result(tmp_path / "run" / "result.json").success
