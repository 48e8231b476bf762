"""`trrbml inspect` shows how a log is read, and gives a [data] section that loads."""

import random
import tomllib
from pathlib import Path

import meshio
import numpy as np
import openpyxl
import pytest

import trrbml
from trrbml.cli.inspecting_logs import is_log
from trrbml.files.meshes import read_mesh

LOGS = sorted((Path(__file__).resolve().parents[1] / "files" / "logs").iterdir())
BODY = """
[mesh]
layers = [{ name = "slab", thickness = 0.1, cells = 2 }]
[regions.slab]
conductivity = 1
capacity = 1e6
[initial]
temperature = 20
[sensors.s]
at = [0.05]
"""


@pytest.fixture
def inspect(run, tmp_path):
    def inspect(text, *words, name="log.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return run("inspect", tmp_path / name, *words)

    return inspect


def keys_of(record):
    keys = tomllib.loads(record["section"])["data"]
    return {key: value for key, value in keys.items() if key != "file"}


@pytest.mark.parametrize("path", LOGS, ids=lambda path: path.name)
def test_the_printed_section_loads_what_is_shown(run, tmp_path, path):
    record = run("inspect", path, "--json").json
    column = [column for column in record["columns"] if column["readings"]][-1]
    key = repr(column["name"] or column["position"])
    problem = tmp_path / "problem.toml"
    problem.write_text(f"{record['section']}{BODY}column = {key}", encoding="utf-8")
    (channel,) = trrbml.load(problem).objective.channels
    found = len(channel.values), channel.values.min(), channel.values.max(), channel.times[0]
    assert found == (column["readings"], column["min"], column["max"], record["start"])


def test_columns_span_and_gaps(inspect):
    rows = (f"2024-05-14 10:{m:02},{m / 2},ok,\n" for m in [0, 1, 2, 3, 30, 31, 32])
    text = "Wall test\nTIMESTAMP,T in,state,spare\nTS,°C,,V\n" + "".join(rows)
    record = inspect(text, "--json").json
    assert [list(column.values()) for column in record["columns"]] == [
        [1, "TIMESTAMP", "time", 0, None, None],
        [2, "T in", "numbers", 7, 0, 16],
        [3, "state", "text", 0, None, None],
        [4, "spare", "nothing", 0, None, None],
    ]
    assert [record[key] for key in ("rows", "start", "end", "spacing")] == [7, 0, 1920, 60]
    assert record["gaps"] == [{"after": 180, "length": 1620, "line": 7}]
    assert (record["date"], record["warnings"]) == ("2024-05-14T10:00:00", [])
    out = inspect(text).out
    assert "1620 s (27 min) after 180 s, line 7" in out and out.endswith(record["section"])
    assert ["T", "in", "2", "numbers", "7", "0", "16"] in map(str.split, out.splitlines())


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Scan,T,Elapsed\n1,5,0\n2,6,10\n3,7,20\n", {"time": "Elapsed"}),
        ("T,Minutes\n5,0\n4,10\n7,20\n", {"time": "Minutes", "time_unit": "min"}),
        ("t,t\n0,5\n1,6\n", {"time": 1}),
        ('"t ""a"" \\";T\n0,5;5\n1,5;6\n', {"time": 't "a" \\'}),
        ("T,RH\n5,3\n4,6\n7,2\n", {"spacing": 1}),
        ("t,id,a\n0,x,1\n1,x,2\n0,y,3\n1,y,4\n", {"time": "t", "where": {"id": "x"}}),
        ("0,x,1\n0,y,3\n1,x,2\n1,y,4\n", {"time": 1, "where": {"2": "x"}}),
    ],
)
def test_the_keys_that_it_finds(inspect, text, keys):
    record = inspect(text, "--json").json
    assert keys_of(record) == keys
    assert ("a guess" in record["section"]) == bool(record["warnings"])


def test_a_damaged_column_is_a_warning(inspect):
    record = inspect("t,a,b\n0,1,2\n1,x,3\n2,4,5\n", "--json").json
    assert [column["holds"] for column in record["columns"]] == ["time", "text", "numbers"]
    assert "line 3, column 2: 'x' is not a number" in record["warnings"][0]


def test_set_settles_what_is_ambiguous(inspect):
    text = "day,T\n01/02/2024,1\n02/02/2024,x\n03/02/2024,3\n"
    assert inspect(text).refuses("`date_order`", "--set")
    words = "--set", "date_order=dmy", "--set", 'missing=["x"]', "--set", "to=2024-02-03"
    record = inspect(text, *words, "--json").json
    assert (record["end"], record["warnings"]) == (2 * 86400, [])
    assert set(keys_of(record)) == {"time", "date_order", "missing", "to"}
    assert inspect(text, "--set", "date_ordr=dmy").refuses("did you mean 'date_order'")
    assert inspect(text, "--set", "dmy").refuses("KEY=VALUE")
    assert inspect(text, "--scale", 2).refuses("for meshes")


def test_the_sheet_with_the_data(run, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Serial", 12])
    sheet = book.create_sheet("Data")
    for row in [["t", "T"], [0, 1], [1, 2], [2, 3]]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    record = run("inspect", tmp_path / "log.xlsx", "--json").json
    assert keys_of(record) == {"time": "t", "sheet": "Data"}


def test_logs_and_meshes_are_told_apart(run, inspect, tmp_path):
    dated = "".join(f"2024-05-14 10:0{i},1.5\n" for i in range(5))
    assert inspect("t T\n0 1\n1 2\n", "--json", name="LOG.DAT").json["rows"] == 2
    assert inspect(dated, "--json", name="log.001").json["rows"] == 5
    mesh = meshio.Mesh(np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]), [("triangle", [[0, 1, 2]])])
    meshio.write(tmp_path / "mesh.dat", mesh)
    whole = (tmp_path / "mesh.dat").read_text()
    for text in (whole, whole[:-12], "no numbers"):
        (tmp_path / "mesh.dat").write_text(text)
        assert not is_log(tmp_path / "mesh.dat")
    for name, text in [
        ("part.msh", "0 1\n1 2\n"),
        ("part.xyz", "0 1\n1 2\n"),
    ]:
        (tmp_path / name).write_text(text)
        with pytest.raises(trrbml.InputError) as error:
            read_mesh(tmp_path / name)
        assert run("inspect", tmp_path / name).refuses(str(error.value))
    assert run("inspect", tmp_path / "absent.csv").refuses("no such file")


def test_a_damaged_log_is_shown_or_refused(run, tmp_path):
    chance = random.Random(0)
    for path in 2 * [path for path in LOGS if path.suffix != ".xlsx"]:
        data = bytearray(path.read_bytes())
        at, other = chance.randrange(len(data)), chance.randrange(len(data))
        data[at : at + chance.choice([0, 1, 8, 400])] = data[other : other + chance.randrange(9)]
        (tmp_path / "log.csv").write_bytes(data)
        outcome = run("inspect", tmp_path / "log.csv", "--json")
        assert outcome.refuses("log.csv") if outcome.code else keys_of(outcome.json)
