import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from twin import Twin

import trrbml
from trrbml import Options, Tikhonov, Tracking, minimize

START = [8, 0.6, 4, 0.5]
STORED = Path(__file__).parent / "stored" / "checkpoint-1.npz"


def stop_after(count):
    def callback(step):
        if step.nit == count:
            raise StopIteration

    return callback


def rod():
    """Free of random numbers, which may change between releases of NumPy."""
    size, k = 12, np.arange(1, 41)
    stiffness = 20 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    return trrbml.Problem(
        [trrbml.Parameter("k", 0.1, 10), trrbml.Parameter("q", 0, 9)],
        np.eye(size), [("k", stiffness)], [("q", np.arange(size) / size, np.sin(k / 9))],
        dt=0.05, steps=40, objective=Tracking(np.outer(np.sin(k / 9 - 0.7), np.hanning(size))),
    )  # fmt: skip


@pytest.mark.parametrize("method", ["auto", "fom", "tr-rb", "tr-rb-ml"])
@pytest.mark.parametrize("sensors", [None, 4])
def test_a_resumed_run_goes_on_as_the_whole_one(method, sensors, tmp_path):
    problem, path, seen = Twin(sensors=sensors, noise=1e-3).problem(), tmp_path / "run.npz", []
    unfinished = Options(max_inner_iterations=20)  # Else one subproblem may be all it takes.
    fit = partial(minimize, problem, method=method, options=unfinished)
    whole = fit(START)
    first = fit(START, checkpoint=path, callback=stop_after(1))
    assert [step.nit for step in trrbml.load_checkpoint(path)] == [1]
    rest = fit(checkpoint=path, resume=True, callback=seen.append)
    assert rest.success
    assert seen[0].nit == 2
    assert rest.history[0].seconds == first.history[0].seconds
    assert_allclose(rest.x, whole.x, rtol=5e-6)
    assert abs(rest.evaluations["fom"] - whole.evaluations["fom"]) <= 1
    again = fit(checkpoint=path, resume=True)
    assert (again.success, again.nit) == (True, rest.nit)
    assert again.evaluations["fom"] == rest.evaluations["fom"]


def test_a_killed_run_resumes(tmp_path):
    path = tmp_path / "run.npz"
    script = (
        "import os, sys, trrbml\n"
        "def die(step):\n"
        "    if step.nit == 2: os.kill(os.getpid(), 9)\n"
        "problem = trrbml.examples.building(20, 300)\n"
        "trrbml.minimize(problem, [0.01, 0.1], checkpoint=sys.argv[1], callback=die)"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    seen = []
    problem = trrbml.examples.building(20, 300)
    result = minimize(problem, checkpoint=path, resume=True, callback=seen.append)
    assert seen[0].nit == 3
    assert_allclose(result.x, 0.05, rtol=1e-5)


def test_an_interrupted_write_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    minimize(rod(), [9, 1], checkpoint=path, options=Options(max_iterations=1))
    before = path.read_bytes()

    def interrupt(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        minimize(rod(), [5, 1], checkpoint=path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_changed_problem_or_method_is_refused_with_the_reason(tmp_path):
    twin, path = Twin(size=20, steps=30, sensors=3), tmp_path / "run.npz"
    minimize(twin.problem(), checkpoint=path, options=Options(max_iterations=1))
    target, (_, f, b) = twin.target.copy(), twin.loads[0]
    target[7, 1] += 1e-6
    cubed = trrbml.Coefficient(lambda mu: mu[1] ** 3, lambda mu: [0, 3 * mu[1] ** 2, 0, 0])
    changes = {
        "data": {"objective": Tracking(target, twin.observe)},
        "sensors": {"objective": Tracking(twin.target, twin.observe[::-1])},
        "loss": {"objective": Tracking(twin.target, twin.observe, loss="huber")},
        "time steps": {"dt": twin.dt * 1.001},
        "sources": {"sources": [("q", f, b[1:])]},
        "initial state": {"initial": np.ones(20)},
        "stiffness": {
            "stiffness": [twin.stiffness[0], (cubed, twin.stiffness[1][1]), twin.stiffness[2]]
        },
        "penalty": {"penalty": Tikhonov(1, np.ones(4))},
    }
    for part, change in changes.items():
        with pytest.raises(ValueError, match=rf"different problem \(changed: {part}\)"):
            minimize(twin.problem(**change), checkpoint=path, resume=True)
    with pytest.raises(ValueError, match="method 'auto', not 'fom'"):
        minimize(twin.problem(), method="fom", checkpoint=path, resume=True)


def test_a_damaged_checkpoint_is_refused_or_reads_right(tmp_path):
    path, rng, good = tmp_path / "run.npz", np.random.default_rng(0), STORED.read_bytes()
    expected, refused = [step.to_json() for step in trrbml.load_checkpoint(STORED)], 0
    for trial in range(200):
        damaged = bytearray(good[: rng.integers(len(good))] if trial % 4 == 0 else good)
        if trial % 4:
            damaged[rng.integers(len(good))] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged)
        try:
            assert [step.to_json() for step in trrbml.load_checkpoint(path)] == expected
        except trrbml.InputError as error:
            refused += str(path) in str(error)
    assert refused > 150


def test_a_newer_format_and_a_pickle_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    record = json.dumps({"format": "trrbml checkpoint", "version": 2}).encode()
    np.savez(path, record=np.frombuffer(record, np.uint8))
    with pytest.raises(ValueError, match="format version 2"):
        trrbml.load_checkpoint(path)
    np.savez(path, record=np.array([{}]))
    with pytest.raises(ValueError, match="damaged"):
        trrbml.load_checkpoint(path)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(STORED, tmp_path)
    result = minimize(rod(), checkpoint=path, resume=True)
    assert result.history[0].to_json() == trrbml.load_checkpoint(STORED)[0].to_json()
    assert_allclose(result.x, minimize(rod()).x, rtol=1e-5)
