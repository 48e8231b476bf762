"""What was written against a release, or stored by it, still works and gives the same numbers."""

import json
import pickle
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from release import program

import trrbml

STORED = program.HERE / "stored"
NUMBERS = json.loads((program.HERE / "numbers.json").read_text())
FIT = 2e-5
"""Fitted parameters are good to the tolerance, 1e-6, and what follows from them to less."""


def assert_same(found, expected, rtol, place=""):
    if isinstance(expected, dict):
        assert list(found) == list(expected), place
        for key in expected:
            assert_same(found[key], expected[key], rtol, f"{place}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, rtol, f"{place}/{index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rtol, abs=1e-14), place
    else:
        assert found == expected, place


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_the_program_gives_its_numbers(part):
    rtol = 1e-7 if part is program.models else FIT
    assert_same(program.plain(part()), NUMBERS[part.__name__], rtol)


@pytest.mark.parametrize(("name", "method"), program.CHECKPOINTS)
def test_a_checkpoint_resumes(name, method, tmp_path):
    path = shutil.copy(STORED / f"{name}-{method}.npz", tmp_path)
    expected = NUMBERS["stored"][f"{name}-{method}.npz"]
    steps = trrbml.load_checkpoint(path)
    assert program.plain([vars(step) for step in steps]) == expected["steps"]
    result = trrbml.minimize(program.PROBLEMS[name](), method=method, checkpoint=path, resume=True)
    assert result.certified and result.nit > 1
    assert result.history[0].seconds == steps[0].seconds
    assert result.history[1].basis_size >= steps[0].basis_size
    assert_allclose(result.x, expected["x"], rtol=FIT)


def test_a_result_opens_whole():
    written = json.loads((STORED / "result.json").read_text())
    unpickled = pickle.loads((STORED / "result.pickle").read_bytes())
    for result in (trrbml.load_result(STORED / "result.json"), unpickled):
        record = result.to_json()
        assert all(record[key] == written[key] for key in written.keys() - {"version"})
        assert result.x.tolist() == list(written["parameters"].values())


def test_a_search_keeps_its_finished_starts_and_resumes_the_others(tmp_path):
    expected = NUMBERS["stored"]["search"]
    assert [status for status, *_ in expected] == ["converged", "max-iterations"]
    folder = shutil.copytree(STORED / "search", tmp_path / "search")
    kept = program.interrupted_search(folder, resume=True, options=program.FEW_STEPS)
    for search in (kept, pickle.loads((STORED / "search.pickle").read_bytes())):
        assert program.plain([[r.status, r.x, r.timings] for r in search.results]) == expected
        assert np.array_equal(search.minima[0].result.x, expected[0][1])
    finished = program.interrupted_search(folder, resume=True)
    assert finished.results[1].history[1].seconds == kept.results[1].history[1].seconds
    assert [minimum.count for minimum in finished.minima] == [2]
