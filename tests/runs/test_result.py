"""Printing, storing and copying results."""

import copy
import json
import math
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from uncertainty.rods import Rod, fit, noise

from trrbml import Coefficient, InputError, Parameter
from trrbml.runs import result as results
from trrbml.runs.numbers import interval, with_error
from trrbml.runs.result_file import load_result

STORED = Path(__file__).parent / "stored" / "result-1.json"
NAME = "<b>λ\x1b"


@pytest.fixture
def result():
    """With a parameter that is undetermined, and a problem that cannot be pickled."""
    rod = Rod(steps=60)
    problem = rod.tracking(
        rod.clean + 0.3 * noise(np.random.default_rng(0), rod.clean.shape),
        parameters=[*rod.arguments["parameters"], Parameter(NAME, 0, 1)],
        stiffness=[(Coefficient(lambda mu: mu[0], lambda mu: [1, 0, 0]), rod.stiffness)],
    )
    return fit(problem, [1.0, 1.0, 0.5])


def test_errors_are_computed_once_and_only_on_use(result, monkeypatch):
    calls, assess = [], results.assess
    monkeypatch.setattr(results, "assess", lambda *given: calls.append(1) or assess(*given))
    shipped = pickle.loads(pickle.dumps(replace(result, problem=None)))
    assert shipped.stderr["k"] == math.inf and "without its problem" in shipped.warnings[0]
    attached = copy.deepcopy(replace(shipped, problem=result.problem))
    assert not calls
    assert attached.stderr["k"] < 0.1 and attached.rms and len(attached.warnings) == 1
    assert len(calls) == 1


def test_items(result):
    assert result["x"] is result.x and result["stderr"] == result.stderr
    assert dict(result)["fun"] == result.fun
    with pytest.raises(KeyError):
        result["save"]


def test_names_stay_text(result):
    text, page = str(result), result._repr_html_()
    assert "undetermined" in text and "Warning:" in text
    row = ["k", *with_error(result.x[0], result.stderr["k"]), interval(*result.intervals["k"])]
    assert row in [re.split(" {2,}", line) for line in text.splitlines()]
    assert "\x1b" not in text
    assert "<b>λ" not in page and "&lt;b&gt;λ" in page


def test_copies_and_files_lose_nothing(result, tmp_path):
    pickled = pickle.loads(pickle.dumps(result))
    record = json.loads(json.dumps(result.to_json(), allow_nan=False))
    assert record["stderr"][NAME] is None and record["objective"] == result.fun
    result.save(tmp_path / "result.json")
    loaded = load_result(tmp_path / "result.json")
    for twin in (pickled, loaded, replace(loaded), copy.copy(result), copy.deepcopy(result)):
        assert twin.to_json() == record and twin.stderr == result.stderr
        np.testing.assert_array_equal(twin.x, result.x)
        np.testing.assert_array_equal(twin.correlation, result.correlation)
    assert loaded.problem is None and copy.deepcopy(result).problem is result.problem


def test_a_failed_save_keeps_the_earlier_file(result, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "result.json"
    path.write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        result.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["", "a\0b"])
def test_saving_needs_the_name_of_a_file(result, name):
    with pytest.raises(InputError, match="not the name of a file"):
        result.save(name)


def test_bytes_that_are_not_text_are_refused(tmp_path):
    (tmp_path / "bad.json").write_bytes(STORED.read_bytes().replace(b"trrbml", b"\xff"))
    with pytest.raises(InputError, match="damaged"):
        load_result(tmp_path / "bad.json")


def test_version_one_loads_and_further_keys_are_ignored(tmp_path):
    record = json.loads(STORED.read_text())
    (tmp_path / "more.json").write_text(json.dumps(record | {"minima": [{}]}))
    loaded = load_result(tmp_path / "more.json")
    assert loaded.to_json() == record
    assert loaded.stderr["idle"] == math.inf and loaded.history[-1].nit == loaded.nit


def test_version_two_loads_with_its_derived_quantities_and_weights():
    path = STORED.with_name("result-2.json")
    record, loaded = json.loads(path.read_text()), load_result(path)
    assert record.items() <= loaded.to_json().items()
    assert loaded.derived == {"r": 1 / loaded.parameters["k"]} and loaded.units == {"r": "K/W"}
    assert list(loaded.stderr) == ["k", "q", "p", "r"] and loaded.weights["experiment 2"] > 1e7


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"version": 3, "stderr": 0}, "version 3.*upgrade"),
        ({"format": "other"}, "its format is 'other'"),
        ({"success": "yes"}, "success"),
        ({"stderr": {"k": 1.0}}, "disagree"),
        ({"derived": {"r": 1.0}}, "disagree"),
        ({"correlation": [[1.0]]}, "disagree"),
    ],
)
def test_a_changed_file_is_refused(change, reason, tmp_path):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(InputError, match=f"bad.json: .*{reason}"):
        load_result(tmp_path / "bad.json")


def test_a_cut_or_missing_file_is_refused(tmp_path):
    content, path = STORED.read_bytes(), tmp_path / "cut.json"
    with pytest.raises(InputError, match="cannot be read"):
        load_result(path)
    for length in range(0, len(content) - 2, 37):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="damaged"):
            load_result(path)
