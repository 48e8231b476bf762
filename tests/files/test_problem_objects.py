"""Problems stated in Python, and the faults that need a real mesh."""

import copy
from pathlib import Path

import meshio
import numpy as np
import pytest
from fem.bodies import UNIT, box, readings, slab, steady

import trrbml

FLOOR = Path(__file__).resolve().parents[2] / "examples" / "floor" / "floor.msh"
HELD = {"x0": {"temperature": 1}}
DATES = np.datetime64("2024-03-01T23:00") + np.timedelta64(30, "m") * np.arange(6)
VALUES = [1, 2, 3, 4, 5, 6]


def driven(data):
    return trrbml.heat_problem(
        mesh=slab(2),
        data=data,
        regions={"all": UNIT},
        boundaries={"left": {"temperature": {"column": "T"}}},
        initial={"temperature": "steady"},
        sensors={"face": {"mean": "left"}},
    )


def test_a_meshio_mesh_gives_what_its_file_gives():
    sections = {
        "regions": {"screed": UNIT, "insulation": UNIT, "cable": {"source": 1e4}},
        "boundaries": {"top": {"temperature": 0}},
        "sensors": {"q": {"flux": "top"}, "T": {"at": np.array([0.01, 0.02])}},
    }
    untouched = copy.deepcopy(sections["regions"])
    given, read = (readings(steady(mesh=m, **sections)) for m in (meshio.read(FLOOR), FLOOR))
    assert given["T"] == pytest.approx(read["T"])
    assert given["q"] == pytest.approx(-1e4 * 0.01**2 / 0.075)
    assert sections["regions"] == untouched


def test_a_region_and_a_boundary_with_one_number():
    mesh = meshio.Mesh(
        [[0.0], [1.0], [2.0]],
        [("line", [[0, 1], [1, 2]]), ("vertex", [[0], [2]])],
        cell_data={"tags": [[1, 1], [1, 2]]},
    )
    sections = {"regions": {1: UNIT}, "boundaries": {1: {"temperature": 0}, 2: {"flux": 3}}}
    sensors = {name: {"mean": name} for name in ("regions.1", "boundaries.1", 2)}
    found = readings(steady(mesh=mesh, **sections, sensors=sensors))
    assert [values[0] for values in found.values()] == pytest.approx([3, 0, 6])
    with pytest.raises(trrbml.InputError, match="both a region and a boundary"):
        steady(mesh=mesh, **sections, sensors={"T": {"mean": 1}})


@pytest.mark.parametrize("times", [DATES, DATES.astype(str), DATES.tolist()])
def test_a_table_of_dates(times):
    table = {"when": times[::-1], "T": VALUES[::-1]}
    problem = driven({"file": table, "time": 1, "from": "2024-03-01 23:30", "to": "2024-03-02"})
    assert (problem.date, problem.dt) == ("2024-03-01T23:30:00", 1800)
    assert readings(problem)["face"] == pytest.approx(VALUES[1:])


def test_a_data_frame():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"T": [1, None, 3, 4, 5, 6]}, index=DATES, dtype="Float64")
    for table in (frame, frame.tz_localize("UTC"), frame.reset_index(names="time")):
        problem = driven(table)
        assert (problem.date, problem.dt) == ("2024-03-01T23:00:00", 1800)
        assert readings(problem)["face"] == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"when": [0, 1], "T": [1, 2]}, 'no column is called "time" or "t"'),
        ({"t": [0, 1], "T1": [1, 2]}, "no column 'T'; did you mean"),
        ({"t": [0, 1], "T": [1]}, "has 1 rows, but time has 2"),
        ({"t": [0, 2, 1], "T": [1, 2, 3]}, "turns back in row 3"),
        ({"t": [0, np.nan], "T": [1, 2]}, "the time in row 2 is missing"),
        ({"t": [0, 1], "T": ["a", "b"]}, "must hold numbers"),
        ({"t": [0, 1], "T": [1, np.inf]}, "too large to be a reading"),
        ({"t": [0, 1, 2], "T": np.ma.masked_equal([0, 1, 2], 0)}, "covers 1 to 2 s"),
        ({"t": [], "T": []}, "no rows"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(trrbml.InputError, match=message):
        driven(data)


def marked(name, x):
    mesh = box("quad", 2)
    mesh.point_sets[name] = np.flatnonzero(mesh.points[:, 0] == x)
    return mesh


def tangled():
    mesh = box("quad", 2)
    mesh.cells[0].data[0] = mesh.cells[0].data[0, [0, 1, 3, 2]]
    return mesh


def flattened(points):
    return np.where((points == 0.5).all(axis=1, keepdims=True), [0.0, 0.25], points)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions": {"near": UNIT}}, "cell at [0.75, 0.25] has no material; give [regions.all]"),
        ({"regions": {"all": UNIT, "far": UNIT}}, "cell at [0.75, 0.25] has two materials"),
        ({"mesh": tangled()}, "the quad at [0.25, 0.25] is degenerate"),
        ({"mesh": box("triangle", 2, flattened)}, "the triangle at [0, 0.25] is degenerate"),
        ({"mesh": {"file": box("quad", 1), "symmetry": "spherical"}}, "needs a 1D mesh"),
        (
            {"mesh": box("line", 1), "boundaries": HELD | {"x1": HELD["x0"]}},
            "every node has a prescribed",
        ),
        ({"mesh": 3}, "expected a path or a meshio.Mesh"),
        (
            {"mesh": marked("twin", 0), "boundaries": HELD | {"twin": {"flux": 1}}},
            "[boundaries.x0] and [boundaries.twin]: they overlap at [0, 0.25]",
        ),
        (
            {"mesh": marked("joint", 0.5), "sensors": {"q": {"flux": "joint"}}},
            "'joint' lies inside the body",
        ),
        (
            {"regions": {"near": UNIT | {"conductivity": 0}, "far": UNIT}},
            "no steady state, as the part of the body at [0.5, 0]",
        ),
    ],
)
def test_bad_bodies(changes, message):
    sections = {"mesh": box("quad", 2), "regions": {"all": UNIT}, "boundaries": HELD}
    with pytest.raises(trrbml.InputError) as error:
        steady(**sections | changes)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        (
            {"boundaries": HELD | {"y0": {"temperature": 2}}, "sensors": {"q": {"flux": "x0"}}},
            "grows without limit",
        ),
        ({"boundaries": HELD | {"x1": {"flux": 1}, "twin": {"flux": 1}}}, "both is added"),
        ({"sensors": {"T": {"at": [0.5, 0.5, 0]}}}, "the mesh is 2D, so this is [0.5, 0.5]"),
        (
            {
                "parameters": {"h": {"min": 0, "max": 1}},
                "boundaries": {"x0": {"convection": {"coefficient": "h", "ambient": 0}}},
            },
            "prefer a small positive `min`",
        ),
    ],
)
def test_doubtful_bodies(changes, warning):
    sections = {"mesh": marked("twin", 1), "regions": {"all": UNIT}, "boundaries": HELD}
    (found,) = steady(**sections | changes).warnings
    assert warning in found


LOCAL = [f"2024-10-27 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]
HALF_HOURS = list(range(0, 10800, 1800))


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ({"T": VALUES}, {"spacing": 1800}),
        ({"t": np.arange(8) / 2, "T": [*VALUES, 7, 8]}, {"time": "t", "time_unit": "h", "to": 2.5}),
        ({"t": LOCAL, "T": VALUES}, {"time": "t", "time_zone": "Europe/Rome", "to": LOCAL[-1]}),
        ({"t": [f"{d}Z" for d in DATES], "T": VALUES}, {"time": "t", "time_zone": "Asia/Tokyo"}),
        (
            {"t": [f"{date:%d.%m.%y %Hh%M}" for date in DATES.tolist()], "T": VALUES},
            {"time": "t", "date_format": "%d.%m.%y %Hh%M"},
        ),
        ({"t": HALF_HOURS, "T": [1, "bad", "3", 0, 5, 6]}, {"time": "t", "missing": ["bad", 0]}),
        ({"t": HALF_HOURS, "T": np.array([1, 0, 3, 4, 5, 6.0])}, {"time": "t", "missing": 0}),
        (
            {"t": np.repeat(HALF_HOURS, 2), "id": [7, 8] * 6, "T": np.arange(1, 13) / 2},
            {"time": "t", "where": {"id": 8}},
        ),
    ],
)
def test_the_keys_of_a_log_apply_to_a_table(table, keys):
    untouched = copy.deepcopy(table)
    problem = driven({"file": table, **keys})
    assert (problem.dt, problem.warnings) == (1800, ())
    assert readings(problem)["face"] == pytest.approx(VALUES)
    np.testing.assert_equal(table, untouched)


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        ({"t": HALF_HOURS, "T": [1, 2, -9.9e37, 4, 5, 6]}, "row 3, column 'T': -9.9e+37"),
        ({"t": 1.7e12 + np.array(HALF_HOURS), "T": VALUES}, "milliseconds since 1970"),
        ({"t": HALF_HOURS, "sensor": ["in", "out"] * 3, "T": VALUES}, "long format"),
    ],
)
def test_a_table_draws_the_warnings_of_a_log(table, warning):
    problem = driven(table)
    assert [warning in found for found in problem.warnings] == [True]
    assert readings(problem)["face"] == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "the key `time` is missing; .* `spacing`"),
        ({"time": "t"}, "stands still.*long format"),
        ({"time": "t", "separator": ";"}, "`separator` is for files"),
        ({"time": "t", "where": {"id": "c"}}, "no row has 'c'"),
        ({"time": "t", "where": {"di": "a"}}, r"\[data\] where: there is no column 'di'"),
        ({"time": "t", "where": "a"}, r"\[data\] where: expected"),
        ({"time": "t", "missing": [[1]]}, r"\[data\] missing: expected"),
        ({"spacing": 0}, "expected a positive number"),
    ],
)
def test_bad_keys_for_a_table(keys, message):
    with pytest.raises(trrbml.InputError, match=message):
        driven({"file": {"t": [0, 0, 1, 1], "id": list("abab"), "T": [1, 5, 2, 6]}, **keys})
