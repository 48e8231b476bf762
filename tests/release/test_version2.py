"""The same promise holds for joint fits, budgets, histories, posteriors and multigrid."""

import json
import pickle
import shutil

import pytest
from release import second_program as program
from release.test_release import assert_same

import trrbml

NUMBERS = json.loads((program.HERE / "numbers.json").read_text())
FIT, ERRORS = 1e-3, 0.03
"""The fit's weights and grids are settled to a share of its errors, which are estimates."""


def test_the_program_gives_its_numbers():
    numbers, result = program.fitted()
    assert_same(numbers, NUMBERS["fitted"], FIT)
    assert_same(program.uncertainty(result), NUMBERS["uncertainty"], ERRORS)
    assert_same(program.by_multigrid(), NUMBERS["multigrid"], 2e-5)


def test_a_checkpoint_resumes(tmp_path):
    path = shutil.copy(program.HERE / "checkpoint.npz", tmp_path)
    steps = trrbml.load_checkpoint(path)
    result = trrbml.minimize(program.everything(), checkpoint=path, resume=True)
    assert result.certified and result.history[2].seconds == steps[2].seconds
    assert result.parameters["C"] == pytest.approx(NUMBERS["fitted"]["values"]["C"], rel=FIT)


def test_a_result_opens_whole():
    written = json.loads((program.HERE / "result.json").read_text())
    unpickled = pickle.loads((program.HERE / "result.pickle").read_bytes())
    for result in (trrbml.load_result(program.HERE / "result.json"), unpickled):
        record = json.loads(json.dumps(result.to_json()))
        assert all(record[key] == written[key] for key in written.keys() - {"version"})
        assert result.budget["C"]["gain"] == NUMBERS["uncertainty"]["gain"]
