"""The command as a process of its own: its streams, its imports, and signals."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

import trrbml

COMMAND = [sys.executable, "-m", "trrbml"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def test_the_wall_is_fitted_without_the_heavy_libraries(samples):
    words = [
        "-X",
        "importtime",
        "-m",
        "trrbml",
        "fit",
        samples / "measured" / "wall.toml",
        "--json",
    ]
    done = subprocess.run([sys.executable, *words], text=True, check=True, **PIPES)
    record = json.loads(done.stdout)
    assert record["success"] is True and record["status"] == "converged"
    assert record["parameters"] == pytest.approx({"k": 0.6804, "rho_c": 1.057e6}, rel=0.01)
    assert {"stderr", "objective", "evaluations", "warnings"} <= set(record)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {
        "matplotlib",
        "jinja2",
        "meshio",
        "h5py",
        "dask",
        "distributed",
        "pandas",
    }


def test_help_loads_no_numerical_library():
    words = ["-X", "importtime", "-m", "trrbml", "inspect", "--help"]
    done = subprocess.run([sys.executable, *words], text=True, check=True, **PIPES)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"numpy", "scipy"}
    assert all(ending in done.stdout for ending in (".msh", ".med", ".vtk", ".bdf", ".exo"))


@pytest.mark.parametrize("library", ["typer", "numpy"])
def test_ctrl_c_while_a_library_loads(slab, tmp_path, library):
    (tmp_path / f"{library}.py").write_text("raise KeyboardInterrupt")
    done = subprocess.run([*COMMAND, "fit", slab], cwd=tmp_path, text=True, **PIPES)
    assert done.returncode == 130
    assert done.stderr.strip().startswith("Interrupted.") and "Traceback" not in done.stderr


def test_a_terminal_without_unicode_gets_escapes(slab, edit):
    edit("[sensors.top]", '[sensors."温度"]')
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, "simulate", slab], env=environment, **PIPES)
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\u6e29\u5ea6" in done.stdout


def test_a_closed_pipe_does_not_stop_the_work(slab, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "simulate", slab, "--out", tmp_path]
    done = subprocess.run(command, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0 and (tmp_path / "sensors.csv").exists()


@pytest.mark.parametrize("sign", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_killed_fit_resumes_where_it_was(run, slab, tmp_path, sign):
    out = tmp_path / "out"
    out.mkdir()
    (out / "result.json").write_text("earlier")
    checkpoint, words = out / "checkpoint.npz", ["fit", slab, "--method", "fom", "--json"]
    with subprocess.Popen(
        [*COMMAND, *words, "--out", out],
        text=True,
        # A test run in the background inherits a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **PIPES,
    ) as process:
        while not (checkpoint.exists() and trrbml.load_checkpoint(checkpoint)):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.002)
        process.send_signal(sign)
        _, err = process.communicate()
    assert process.returncode == (130 if sign == signal.SIGINT else -sign)
    assert "Traceback" not in err and ("--resume" in err) == (sign == signal.SIGINT)
    assert (out / "result.json").read_text() == "earlier"

    finished = [step.to_json() for step in trrbml.load_checkpoint(checkpoint)]
    whole, resumed = run(*words).json, run(*words, "--out", out, "--resume").json
    assert len(finished) < resumed["nit"] == whole["nit"]
    assert resumed["history"][: len(finished)] == finished  # Down to the seconds that they took.
    assert resumed["parameters"] == pytest.approx(whole["parameters"], rel=1e-6)
    assert json.loads((out / "result.json").read_text()) == resumed
