"""Problem files: what they mean where a key is left out, and how bad ones are refused."""

import random
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import trrbml

LAYERS = 'layers = [{ name = "béton", thickness = 0.2, cells = 8 }]'
TOML = f"""\
[mesh]
{LAYERS}

[data]
file = "log.csv"
time = "t"

[parameters]
k = {{ min = 0.5, max = 2.0 }}

[regions."béton"]
conductivity = "k"
capacity = 1e3

[boundaries.left]
temperature = {{ column = "inside" }}

[boundaries.right]
convection = {{ coefficient = 8.0, ambient = 5.0 }}

[initial]
temperature = "steady"

[sensors.probe]
at = [0.05]
column = "probe"

[sensors.loss]
flux = "right"
"""
ROWS = {t: f"{t},{20 + t / 10},{17 + t / 20}" for t in range(0, 101, 2)}


@pytest.fixture
def load(tmp_path):
    def load(old="", new="", rows=ROWS, encoding="utf-8", text=TOML):
        assert old in text
        (tmp_path / "log.csv").write_text("\n".join(["t,inside,probe", *rows.values()]))
        text = text.replace(old, new, 1) if old else text + new
        (tmp_path / "wall.toml").write_text(text, encoding=encoding)
        return trrbml.load(tmp_path / "wall.toml")

    return load


def misfit(problem):
    return trrbml.FullOrderModel(problem).evaluate(problem.box.start).value


def test_the_grid_follows_the_data(load):
    problem = load()
    assert (problem.objective.start, problem.dt, problem.steps) == (0, 2, 50)
    assert (problem.title, problem.date, problem.warnings) == ("wall.toml", None, ())
    assert problem.sensor_kinds == {"probe": "temperature", "loss": "flux"}
    assert [len(channel.times) for channel in problem.objective.channels] == [51, 0]


@pytest.mark.parametrize(("step", "steps"), [(7, 15), (30, 4), (1000, 1), (0.1, 1000)])
def test_no_step_loses_a_reading(load, step, steps):
    problem = load(new=f"[time]\nstep = {step}")
    assert (problem.dt, problem.steps) == (step, steps)
    assert problem.objective.channels[0].times == pytest.approx(list(ROWS))


def test_the_misfit_takes_readings_at_their_own_times(load):
    rows = ROWS | {40: "40,24,", 42: "42.7,24.27,19"}
    more = "sigma = 0.5\nscale = 2\n[time]\nstep = 7\nstart = 10\nend = 90\n[fit]\nskip = 20"
    problem = load('column = "probe"', f'column = "probe"\n{more}', rows)
    times = np.array([42.7 if t == 42 else t for t in range(30, 91, 2) if t != 40])
    values = 2 * np.where(times == 42.7, 19, 17 + times / 20)
    model = trrbml.FullOrderModel(problem).outputs(problem.box.start)[:, 0]
    residuals = (np.interp(times, 10 + 7 * np.arange(13), model) - values) / 0.5
    assert misfit(problem) == pytest.approx(residuals @ residuals)
    assert problem.skipped["probe"][0] == pytest.approx(range(10, 30, 2))


def test_seconds_since_1970_at_ten_hertz(load):
    rows = {i: f"{1_700_000_000 + i / 10:.1f},20,17" for i in range(3001)}
    problem = load(rows=rows)
    assert (problem.steps, len(problem.objective.channels[0].times)) == (3000, 3001)
    assert problem.dt == pytest.approx(0.1, rel=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(load, encoding):
    assert misfit(load(encoding=encoding)) == misfit(load())


def test_no_break_spaces(load):
    assert misfit(load(text=TOML.replace(" ", "\xa0"))) == misfit(load())


def test_optional_keys_are_passed_on(load):
    text = f'version = 1\n{TOML}[fit]\nloss = "huber"\nloss_scale = 2'
    keys = "file = '.\\log.csv'\ndecimal = '.'\nencoding = 'ascii'\nfrom = 10\nto = 50"
    problem = load('file = "log.csv"', keys, text=text)
    assert (problem.objective.loss, problem.objective.loss_scale) == ("huber", 2)
    assert (problem.objective.start, problem.steps) == (10, 20)


@pytest.mark.parametrize(
    ("new", "rows", "warning"),
    [
        ("", {t: f"{t},,17" for t in range(22, 60, 2)}, "gap of 40 s after 20 s, row 12"),
        ("[time]\nstep = 20", {30: "30,35,17"}, "faster than a [time] step of 20 s"),
        ("[fit]\nskip = 97", {98: "98,30,", 100: "100,30,"}, "has no reading from 97 to 100 s"),
    ],
)
def test_warnings(load, new, rows, warning):
    (found,) = load(new=new, rows=ROWS | rows).warnings
    assert warning in found


CONDITIONS = TOML[TOML.index("[boundaries.left]") : TOML.index("[initial]")]
BAD = [
    ("[mesh]", "[mesch]", "[mesch]: unknown section; did you mean 'mesh'?"),
    ("[mesh]", "version = 3\n[mesh]", "format 3, but this trrbml reads only formats up to 2"),
    ("capacity", "capasity", "[regions.béton]: unknown key 'capasity'; did you mean 'capacity'?"),
    ("capacity = 1e3", "", "[regions.béton]: the key `capacity` is missing"),
    ("ambient", "ambiant", "[boundaries.right] convection: unknown key 'ambiant'; did you mean"),
    ("thickness", "thick", "[mesh] layers, entry 1: unknown key 'thick'"),
    ('regions."béton"', "regions.beton", "no region 'beton'; did you mean 'béton'?"),
    ("boundaries.left", "boundaries.Left", "no boundary 'Left'; did you mean 'left'?"),
    ('flux = "right"', 'flux = "béton"', "[sensors.loss] flux: the mesh has no boundary"),
    ('flux = "right"', 'mean = "rigth"', "did you mean 'right'?"),
    ('= "k"', '= "K"', "conductivity: 'K' is not among the [parameters]; did you mean 'k'?"),
    ('= "k"', "= 1.0", "[parameters] k: is declared, but no region or boundary uses it"),
    ('= "k"', "= k", "line 12: not valid TOML"),
    ("1e3", '"1e3 J"', "write a number without units"),
    ("1e3", "1,5", "the decimal mark is a point"),
    ("1e3", "-1", "capacity: must not be negative"),
    ("1e3", "nan", "capacity: expected a number or a parameter's name, or an"),
    ("1e3", "true", "capacity: expected a number"),
    ("1e3", "1" + "0" * 400, "capacity: expected a number"),
    ("2.0", "inf", "[parameters.k] max: expected a number, got inf"),
    ("0.5", "-0.5", "conductivity: must not be negative, but the parameter 'k' has min = -0.5"),
    ("0.5", "5.0", "[parameters] k: parameter 'k': the range is empty"),
    ('"inside"', '"insde"', "[boundaries.left] temperature: "),
    ('"inside"', '"insde"', "did you mean 'inside'?"),
    ('{ column = "inside" }', '"inside"', 'a logged column is { column = "inside" }'),
    ('"log.csv"', '"lost.csv"', "lost.csv: cannot be read"),
    ('[data]\nfile = "log.csv"\ntime = "t"', "", "the column 'inside' needs a [data] section"),
    ('time = "t"', 'time = "t"\nfrom = nan', "[data] from: expected a number or a date"),
    ('time = "t"', 'time = "t"\nfrom = 100', "with one row of data, `step` and `end` must be"),
    (
        "convection",
        "temperature = 1\nconvection",
        "a prescribed `temperature` excludes `convection`",
    ),
    (CONDITIONS, "", "[initial] temperature: there is no steady state"),
    ('"steady"', '"stedy"', "did you mean 'steady'?"),
    ("[0.05]", "[0.2001]", "[sensors.probe] at: [0.2001] is outside the body"),
    ("[0.05]", "[50]", "in metres, the mesh spans [0] to [0.2]"),
    ("[0.05]", "[0.05, 1]", "has 2 coordinates, but the mesh is 1D"),
    ("[0.05]", '[0.05]\nmean = "left"', "exactly one of `at`, `mean` and `flux`"),
    ("[0.05]", "[0.05]\nsigma = 0", "[sensors.probe] sigma: expected a positive number"),
    ("cells = 8", "cells = 60_000_000_000", "[mesh] layers, cells: 60,000,000,000 cells"),
    ("cells = 8", "cells = 0", "cells: expected a whole number, at least 1"),
    (LAYERS, 'file = "lost.msh"', "lost.msh"),
    (LAYERS, LAYERS + '\nfile = "a.msh"', "either a `file` or some `layers`"),
    (LAYERS, LAYERS + '\nsymmetry = "spherical"', "[boundaries.left]: at [0] it lies at radius 0"),
    (LAYERS, LAYERS + '\nsymmetry = "spherical"\nstart = -1', "x is the radius, but is negative"),
    ("", "[time]\nstep = 1e-9", "[time] step: 100,000,000,000 steps are more than the limit"),
    ("", "[time]\nend = 101", "column 'inside' covers 0 to 100 s, but the run is from 0 to 101"),
    ("", "[time]\nstart = 100", "must be after the start"),
    ("", "[fit]\nskip = 200", "[fit] skip: 200 s leave out the whole run"),
    ("", "[fit]\nloss = 'hubert'", "did you mean 'huber'?"),
    ("", "[fit]\nloss_scale = 2", "[fit] loss_scale: has no effect"),
]


@pytest.mark.parametrize(("old", "new", "message"), BAD, ids=[case[2][:40] for case in BAD])
def test_bad_input_names_the_file_the_place_and_the_cause(load, old, new, message):
    with pytest.raises(trrbml.InputError, match=r"^\S*wall\.toml[:,] [^\n]*$") as error:
        load(old, new)
    assert message in str(error.value)


@pytest.mark.filterwarnings("error")
def test_damaged_copies_are_read_or_refused(load):
    chance, expected, outcomes = random.Random(0), misfit(load()), set()
    values = [
        "0",
        "-1",
        "1e-320",
        "1e-59",
        "1e59",
        "1e308",
        "inf",
        '""',
        '"k"',
        "[]",
        "[[1]]",
        "{}",
        "true",
        "2024-01-01",
        "07:00:00",
    ]
    for _ in range(300):
        at, lines = chance.randrange(len(TOML)), TOML.split("\n")
        line, damage = chance.randrange(len(lines)), chance.randrange(5)
        key, _, _ = lines[line].rpartition("=")
        closing = " }" * (key.count("{") - key.count("}")) + "]" * key.count("[")
        lines[line] = "" if damage == 3 else f"{key}= {chance.choice(values)}{closing}"
        text = (
            TOML[:at],
            TOML[:at] + TOML[at + 1 :],
            TOML[:at] + chance.choice('\0\n #"[]{}=,.-09ex\\') + TOML[at:],
            *["\n".join(lines)] * 2,
        )[damage]
        try:
            found = misfit(load(text=text))
        except trrbml.InputError:
            outcomes.add("refused")
            continue
        same = tomllib.loads(text) == tomllib.loads(TOML)
        assert found == expected if same else np.isfinite(found), text
        outcomes.add("same" if same else "another problem")
    assert len(outcomes) == 3


def test_a_layered_problem_imports_no_heavy_library(load, tmp_path):
    load()
    script = "import sys, trrbml; trrbml.load(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, tmp_path / "wall.toml"])
    assert "skfem" in modules.decode().split()
    assert not {"meshio", "h5py", "pandas", "matplotlib"} & set(modules.decode().split())
