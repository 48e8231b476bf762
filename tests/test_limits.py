"""Jobs that are too large are refused at once, in a process whose memory and time are capped."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps address space")

CAP, TIMEOUT = 1_500_000_000, 60
"""Bytes, and seconds for all the jobs of a kind together."""

PRELUDE = f"import resource; resource.setrlimit(resource.RLIMIT_AS, ({CAP}, {CAP}))\n"
# One process runs all the jobs of a kind, as starting it takes longer than refusing them.
COMMANDS = """
import contextlib, io, json, sys
from trrbml.cli import fitting, main
for words in json.loads(sys.argv[1]):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main(words)
    print(json.dumps([code, out.getvalue(), err.getvalue()]))
"""
STATEMENTS = """
import json, sys, tomllib
import numpy as np
from trrbml import *
sections = tomllib.loads(open("ordinary.toml").read())
def matrices(steps=2, count=1):
    parameters = [Parameter(f"k{i}", 1, 2) for i in range(count)]
    return Problem(parameters, np.eye(2), [("k0", np.eye(2))], [], dt=1, steps=steps)
for statement in json.loads(sys.argv[1]):
    message = None
    try:
        eval(statement)
    except ValueError as error:
        message = str(error)
    print(json.dumps(message))
"""

LAYERS = 'layers = [{ name = "slab", thickness = 1, cells = 20 }]'
ORDINARY = f"""
[mesh]
{LAYERS}
[data]
file = "log.csv"
time = "t"
[time]
step = 1
[parameters]
q = {{ min = 0, max = 10 }}
[regions.slab]
conductivity = 1
capacity = 2
source = "q"
[initial]
temperature = 0
[sensors]
probe = {{ at = [0.5], column = "T" }}
"""


def sensors(count):
    return "[sensors]\n" + "".join(f"s{i}.at = [0.5]\n" for i in range(count))


PARAMETERS = "[parameters]\n" + "".join(f"p{i} = {{ min = 0, max = 1 }}\n" for i in range(1000))
LIMIT, MEMORY = "more than the limit", "GB of memory"
# Name -> the changes to the ordinary file, the command, the setting that is named, and the cause.
JOBS = {
    "step": ({"step = 1": "step = 1e-9"}, "fit", "[time] step", LIMIT),
    "cells": ({"= 20": "= 60_000_000_000"}, "fit", "[mesh] layers, cells", LIMIT),
    "rows": ({"log.csv": "long.csv"}, "fit", "[data]: long.csv", LIMIT),
    "parameters": ({"[parameters]": PARAMETERS}, "fit", "[parameters]", LIMIT),
    "sensors": ({"[sensors]": sensors(10_000)}, "fit", "[sensors]", LIMIT),
    "starts": ({}, "fit --starts 1000000000", "starts", LIMIT),
    "log size": ({"log.csv": "huge.csv"}, "fit", "[data]: huge.csv", LIMIT),
    "mesh size": ({LAYERS: 'file = "huge.msh"'}, "simulate", "[mesh] file: huge.msh", LIMIT),
    "file size": ({"[mesh]": "#" * 10**7 + "\n[mesh]"}, "fit", "file size.toml", LIMIT),
    "cells memory": ({"= 20": "= 15_000_000"}, "fit", "[mesh] layers, cells", MEMORY),
    "fit memory": ({"= 20": "= 850_000"}, "fit", "[mesh] cells", MEMORY),
    "rows memory": ({"log.csv": "longish.csv"}, "fit", "[data]: longish.csv", MEMORY),
    "log memory": ({"log.csv": "large.csv"}, "fit", "[data]: large.csv", MEMORY),
    "mesh memory": ({LAYERS: 'file = "large.msh"'}, "fit", "[mesh] file: large.msh", MEMORY),
    "steps memory": ({"step = 1": "step = 1.1e-6"}, "fit", "[time] step", MEMORY),
    "series memory": (
        {"step = 1": "step = 1e-5", "[sensors]": sensors(500)},
        "simulate",
        "[time] step",
        MEMORY,
    ),
    "json memory": ({"step = 1": "step = 1.1e-6"}, "simulate --json", "--json", MEMORY),
}
CALLS = {
    "load('step.toml')": "[time] step",
    "heat_problem(**sections | {'time': {'step': 1e-9}})": "[time] step",
    "heat_problem(**sections | {'data': dict.fromkeys('tT', np.broadcast_to(0, 10**10))})": "rows",
    "examples.building(cells=200_000)": "cells",
    "examples.building(cells=3_000)": "cells: this needs",
    "examples.building(steps=10**12)": "steps",
    "matrices(steps=10**12)": "steps",
    "matrices(count=1001)": "parameters",
    "multistart(load('ordinary.toml'), 10**9)": "starts",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "ordinary.toml").write_text(ORDINARY)
    (folder / "log.csv").write_text("t,T\n" + "".join(f"{t},{1.5 * t}\n" for t in range(11)))
    (folder / "long.csv").write_text("t,T\n" + "0,0\n" * (10**7 + 1))
    (folder / "longish.csv").write_text("t,T\n" + "0,0\n" * (5 * 10**6))
    for name, size in ("huge", 5 * 10**9), ("large", 9 * 10**8):
        for path in folder / f"{name}.csv", folder / f"{name}.msh":
            path.touch()
            os.truncate(path, size)  # A hole, which takes no room on the disk.
    for name, (changes, *_) in JOBS.items():
        text = ORDINARY
        for old, new in changes.items():
            text = text.replace(old, new)
        (folder / f"{name}.toml").write_text(text)
    yield folder
    for path in folder.iterdir():
        path.unlink()


def capped(folder, script, *words):
    command = [sys.executable, "-c", PRELUDE + script, *words]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        command, cwd=folder, env=environment, timeout=TIMEOUT, capture_output=True, text=True
    )


def outcomes(folder, script, jobs):
    done = capped(folder, script, json.dumps(list(jobs.values())))
    assert done.returncode == 0, done.stderr
    return dict(zip(jobs, map(json.loads, done.stdout.splitlines()), strict=True))


@pytest.fixture(scope="module")
def commands(folder):
    jobs = {name: [*job[1].split(), f"{name}.toml"] for name, job in JOBS.items()}
    return outcomes(folder, COMMANDS, jobs | {"ordinary": ["fit", "ordinary.toml", "--json"]})


@pytest.fixture(scope="module")
def calls(folder):
    return outcomes(folder, STATEMENTS, {call: call for call in CALLS})


@pytest.mark.parametrize("name", JOBS)
def test_the_command_refuses(commands, name):
    (code, out, err), (*_, setting, cause) = commands[name], JOBS[name]
    assert (code, out) == (2, "")
    message = err.splitlines()[-1]
    assert message.startswith(f"error: {name}.toml") and setting in message and cause in message


@pytest.mark.parametrize("call", CALLS)
def test_python_refuses(calls, call):
    message = calls[call]
    assert CALLS[call] in message and (LIMIT in message or MEMORY in message)


def test_an_ordinary_fit_runs_under_the_same_cap(commands):
    code, out, err = commands["ordinary"]
    assert code == 0, err
    assert json.loads(out)["parameters"] == pytest.approx({"q": 3.0})


def test_the_process_ends_with_status_2(folder):
    done = capped(
        folder, "import runpy; runpy.run_module('trrbml', run_name='__main__')", "fit", "step.toml"
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines()[-1].startswith("error: step.toml: [time] step")
