import csv
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from report.cases import NODES, body, from_matrices, warming

import trrbml
from trrbml.files.export import export_fields
from trrbml.files.sensor_table import write_sensors


@pytest.fixture(scope="module")
def problem():
    return warming(body("quad"))


def series(path):
    """The points, the cells, and the temperatures by time."""
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        points, cells = reader.read_points_cells()
        steps = [reader.read_data(step) for step in range(reader.num_steps)]
    return points, cells, {time: data["temperature"] for time, data, _ in steps}


@pytest.mark.parametrize("kind", NODES)
def test_every_kind_of_cell_is_read_back(kind, tmp_path, capsys):
    problem = warming(body(kind))
    (single,) = export_fields(problem, [2.0], tmp_path / "end.vtu")
    export_fields(problem, {"q": 2.0}, tmp_path / "all.xdmf")
    assert capsys.readouterr() == ("", "")
    vtu, (points, cells, fields) = meshio.read(single), series(tmp_path / "all.xdmf")
    for found, (block,) in ((vtu.points, vtu.cells), (points, cells)):
        np.testing.assert_array_equal(found[:, : problem.mesh.dimension], problem.mesh.points)
        np.testing.assert_array_equal(block.data, problem.mesh.cells[block.type])
    np.testing.assert_allclose(vtu.point_data["temperature"], 320)
    assert list(fields) == list(range(100, 111))
    for time, values in fields.items():
        np.testing.assert_allclose(values, 300 + 2 * (time - 100))


def test_mixed_cells_are_read_back(tmp_path):
    kinds = "quad", "triangle"
    places = np.vstack([NODES[kinds[0]], NODES[kinds[1]] + [2, 0]])
    points, numbers = np.unique(places, axis=0, return_inverse=True)
    blocks = np.split(numbers.reshape(1, -1), [len(NODES[kinds[0]])], axis=1)
    problem = warming(meshio.Mesh(points / 2, list(zip(kinds, blocks, strict=True))))
    export_fields(problem, [1.0], tmp_path / "mixed.xdmf", 105)
    cells = {block.type: block.data.tolist() for block in series(tmp_path / "mixed.xdmf")[1]}
    assert cells == {kind: nodes.tolist() for kind, nodes in problem.mesh.cells.items()}


def test_several_times_make_a_collection_in_order_and_between_the_steps(problem, tmp_path):
    written = export_fields(problem, [2.0], tmp_path / "a & b.vtu", [107.25, 100, 107.25])
    assert sorted(written) == sorted(tmp_path.iterdir()) and written[0].name == "a & b.pvd"
    entries = [entry.attrib for entry in ElementTree.parse(written[0]).iter("DataSet")]
    assert [float(entry["timestep"]) for entry in entries] == [100, 107.25]
    for entry, expected in zip(entries, (300, 314.5), strict=True):
        field = meshio.read(tmp_path / entry["file"]).point_data["temperature"]
        np.testing.assert_allclose(field, expected)


def test_the_field_includes_held_nodes(tmp_path):
    problem = trrbml.heat_problem(
        mesh={"layers": [{"name": "a", "thickness": 1.0, "cells": 4}]},
        time={"step": 1.0, "end": 2.0},
        regions={"a": {"conductivity": 1.0, "capacity": 1.0}},
        boundaries={"left": {"temperature": 10.0}, "right": {"temperature": 30.0}},
        initial={"temperature": "steady"},
    )
    mesh = meshio.read(*export_fields(problem, [], tmp_path / "line.vtu"))
    np.testing.assert_allclose(mesh.point_data["temperature"], 10 + 20 * mesh.points[:, 0])


def test_the_numbers_of_a_series_lie_beside_it(problem, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for q in (1.0, 3.0):
        export_fields(problem, [q], "deep/field.xdmf", [110])
    found = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*"))
    assert found == ["deep", "deep/field.h5", "deep/field.xdmf"]
    np.testing.assert_allclose(series(tmp_path / "deep" / "field.xdmf")[2][110], 330)


def test_bad_requests_write_nothing(problem, tmp_path):
    with h5py.File(tmp_path / "mesh.h5", "w") as file:
        file["points"] = [1.0]
    before = (tmp_path / "mesh.h5").read_bytes()
    for name, times, words in [
        ("field.txt", None, "must end in"),
        ("field.vtu", [99], "99 s lies outside the run, from 100 to 110 s"),
        ("field.vtu", [np.nan], "times"),
        ("field.vtu", [], "empty"),
        ("a:b.xdmf", None, "colon"),
        ("mesh.xdmf", None, "mesh.h5: would be overwritten"),
        ("mesh.h5/field.vtu", None, "cannot be written"),
    ]:
        with pytest.raises(ValueError, match=words):
            export_fields(problem, [1.0], tmp_path / name, times)
    with pytest.raises(ValueError, match="no mesh"):
        export_fields(from_matrices(), [1.0], tmp_path / "field.vtu")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_names_in_a_table_of_sensors_stay_text(tmp_path):
    names = ["=1+1", "@SUM(A1)", " -x", 'a,"b"', "a;=b", "two\nlines", "Außen", "time"]
    times = 1.7e9 + np.array([0, 0.001])
    write_sensors(tmp_path / "t.csv", times, dict.fromkeys(names, np.array([1 / 3, -2.0])))
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["time_s", "'=1+1", "'@SUM(A1)", "' -x", *names[3:]]
    expected = [[times[0], 1 / 3], [times[1], -2]]
    np.testing.assert_allclose(np.array(rows, dtype=float)[:, :2], expected, rtol=1e-14)
