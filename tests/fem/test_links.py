"""Contacts, conductivity by axis, powers and lumped nodes, against closed forms."""

import meshio
import numpy as np
import pytest
from fem.bodies import ALL, UNIT, box, degree, dimension, readings, slab, steady, times
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import erfcx, exp1

import trrbml

GAP = {"gap": {"between": ["near", "far"], "conductance": 4.0}}
HALVES = {"near": UNIT, "far": {"conductivity": 2.0, "capacity": 1.0}}
ENDS = {"x0": {"temperature": 1.0}, "x1": {"temperature": 0.0}}


def run(end, **sections):
    """The times and the sensors' values of an adaptive run."""
    problem = trrbml.heat_problem(version=2, time={"end": end, "tolerance": 1e-5}, **sections)
    return times(problem), readings(problem)


def shuffled(mesh):
    """The same mesh with its nodes in a random order."""
    order = np.random.default_rng(0).permutation(len(mesh.points))
    new = np.argsort(order)
    sets = {name: new[nodes] for name, nodes in mesh.point_sets.items()}
    cells = [(block.type, new[block.data]) for block in mesh.cells]
    return meshio.Mesh(mesh.points[order], cells, point_sets=sets, cell_sets=mesh.cell_sets)


@pytest.mark.parametrize("kind", ALL)
def test_a_contact_adds_its_resistance_on_every_type_of_cell(kind):
    sensors = {"in": {"flux": "x0"}, "near": {"mean": "near"}, "far": {"mean": "far"}}
    sensors |= {"side": {"mean": "y0"}} if dimension(kind) > 1 else {}
    problem = steady(
        mesh=shuffled(box(kind, 2)), regions=HALVES, boundaries=ENDS, links=GAP, sensors=sensors
    )
    # The resistances 1/2, 1/4 and 1/4 are in series.
    expected = {"in": 1.0, "near": 0.75, "far": 0.125, "side": 0.4375}
    for name, values in readings(problem).items():
        assert values[-1] == pytest.approx(expected[name], rel=1e-10)
    field = problem.temperatures(trrbml.FullOrderModel(problem).solve([]), 1, [])
    on_contact = np.sort(field[problem.mesh.points[:, 0] == 0.5])
    assert_allclose(on_contact, np.repeat([0.25, 0.5], len(on_contact) // 2), rtol=1e-10)


@pytest.mark.parametrize("kind", ["line", "triangle6", "hexahedron"])
def test_regions_that_were_meshed_apart_can_be_in_contact(kind):
    mesh = box(kind, 2)
    cells, count = mesh.cells[0].data.copy(), len(mesh.points)
    cells[mesh.cell_sets["far"][0]] += count
    apart = meshio.Mesh(
        np.vstack([mesh.points, mesh.points + 1e-13]),
        [(kind, cells)],
        point_sets={"x0": mesh.point_sets["x0"], "x1": mesh.point_sets["x1"] + count},
        cell_sets=mesh.cell_sets,
    )
    sections = {"mesh": apart, "regions": HALVES, "boundaries": ENDS}
    problem = steady(**sections, links=GAP, sensors={"in": {"flux": "x0"}})
    assert readings(problem)["in"][-1] == pytest.approx(1.0, rel=1e-9)
    with pytest.raises(trrbml.InputError, match="meshed apart, and inf cannot merge"):
        steady(**sections, links={"gap": GAP["gap"] | {"conductance": np.inf}})


def quarters(n):
    """A square whose regions a, b, c and d are its quarters, with a and b below."""
    mesh = box("quad", n)
    x, y = mesh.points[mesh.cells[0].data].mean(axis=1).T > 0.5
    mesh.cell_sets = {name: [np.flatnonzero(x + 2 * y == i)] for i, name in enumerate("abcd")}
    return mesh


@pytest.mark.parametrize(
    ("pairs", "copies"), [(["ab"], 2), (["ab", "cd"], 5), (["ab", "cd", "ac", "bd"], 11)]
)
def test_contacts_may_end_inside_the_body_or_cross(pairs, copies):
    def conducted(conductance):
        problem = steady(
            mesh=quarters(4),
            regions=dict.fromkeys("abcd", UNIT),
            boundaries=ENDS,
            links={pair: {"between": list(pair), "conductance": conductance} for pair in pairs},
            sensors={"in": {"flux": "x0"}, "out": {"flux": "x1"}},
        )
        assert len(problem.mesh.points) == 25 + copies
        found = readings(problem)
        assert found["in"][-1] == pytest.approx(-found["out"][-1], rel=1e-8)
        return found["in"][-1]

    assert conducted(1e7) == pytest.approx(1, rel=1e-6)
    if "cd" in pairs:
        assert conducted(1.0) == pytest.approx(0.5, rel=1e-10)
    else:  # The halves apart bound it from below, and isotherms across both from above.
        assert 0.75 < conducted(1.0) < 1


def test_a_contact_in_a_pipe_counts_its_area_on_an_automatic_mesh():
    layers = [{"name": "near", "thickness": 1.0}, {"name": "far", "thickness": 2.0}]
    problem = trrbml.heat_problem(
        version=2,
        mesh={"layers": layers, "start": 1.0, "symmetry": "cylindrical"},
        parameters={"R": {"min": 0.01, "max": 10}},
        regions=HALVES,
        boundaries={"left": {"power": 3.0}, "right": {"temperature": 0.0}},
        links={"gap": GAP["gap"] | {"conductance": "1 / R"}},
        initial={"temperature": "steady"},
        time={"tolerance": 1e-7},
        sensors={"inside": {"mean": "left"}},
    )
    inner, outer = 3 / (2 * np.pi) * np.log(2), 3 / (4 * np.pi) * np.log(2)
    jump = 3 * 0.7 / (4 * np.pi)
    assert readings(problem, [0.7])["inside"][-1] == pytest.approx(inner + jump + outer, rel=1e-6)
    field = problem.temperatures(trrbml.FullOrderModel(problem).solve([0.7]), 1, [0.7])
    assert_allclose(field[problem.mesh.points[:, 0] == 2], [outer + jump, outer], rtol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in ALL if dimension(kind) > 1])
def test_each_axis_has_its_own_conductivity(kind):
    along = [2.0, 5.0, 0.3][: dimension(kind)]
    for axis, conductivity in zip("xyz", along, strict=False):
        problem = steady(
            mesh=box(kind, 2),
            regions={"all": {"conductivity": along, "capacity": 1}},
            boundaries={f"{axis}0": {"temperature": 1}, f"{axis}1": {"temperature": 0}},
            sensors={"in": {"flux": f"{axis}0"}},
        )
        assert readings(problem)["in"][-1] == pytest.approx(conductivity, rel=1e-10)


def test_an_orthotropic_plate_cools_as_the_product_of_two_slabs():
    cold = {"temperature": 0.0}
    problem = trrbml.heat_problem(
        version=2,
        mesh={"layers": [{"name": "all", "thickness": 1}], "y": {"length": 0.5}},
        time={"end": 0.2, "step": 0.04},
        regions={"all": {"conductivity": [3.0, 0.2], "capacity": 1}},
        boundaries={"right": cold, "top": cold},
        initial={"temperature": 1},
        sensors={"corner": {"at": [0, 0]}},
    )
    t, n = times(problem)[1:, None], np.arange(60) + 0.5
    slabs = [
        (2 / np.pi * (-1) ** (n - 0.5) / n * np.exp(-((np.pi * n) ** 2) * rate * t)).sum(1)
        for rate in (3, 0.8)
    ]
    assert_allclose(readings(problem)["corner"][1:], slabs[0] * slabs[1], atol=1e-4)


@pytest.mark.parametrize(
    ("mesh", "volume"),
    [
        (slab(3, 2.0), 2),
        (slab(3, 2.0, symmetry="cylindrical"), 4 * np.pi),
        (slab(3, 2.0, symmetry="spherical"), 32 * np.pi / 3),
        (slab(3, 2.0, y={"length": 3, "cells": 2}), 6),
        (slab(3, 2.0, y={"length": 3, "cells": 2}, symmetry="cylindrical"), 12 * np.pi),
        (slab(3, 2.0, y={"length": 3, "cells": 2}, z={"length": 5, "cells": 2}), 30),
    ],
)
def test_a_power_is_the_total_for_the_body(mesh, volume):
    problem = trrbml.heat_problem(
        mesh=mesh,
        time={"step": 1, "end": 2},
        regions={"all": {"conductivity": 1, "capacity": 4, "power": 7, "source": 2}},
        boundaries={"right": {"power": 5}},
        initial={"temperature": 0},
    )
    assert readings(problem)["all"][-1] == pytest.approx(2 * (12 / volume + 2) / 4, rel=1e-10)


def test_a_ladder_of_nodes_follows_the_matrix_exponential():
    capacities, conductances = np.array([1e-3, 0.05, 2.0]), np.array([2.0, 0.5, 1.5])
    nodes = {name: {"capacity": c} for name, c in zip("abc", capacities, strict=True)}
    nodes["a"]["power"], nodes["d"] = 3.0, {"temperature": 20.0}
    pairs = zip(["ab", "bc", "cd"], conductances, strict=True)
    links = {pair: {"between": list(pair), "conductance": g} for pair, g in pairs}
    t, found = run(1.0, nodes=nodes, links=links, initial={"temperature": 20})
    steps = np.eye(3) - np.eye(3, k=1)
    stiffness = steps.T @ np.diag(conductances) @ steps
    final = np.linalg.solve(stiffness, [3, 0, 0])
    expected = [20 + final - expm(-stiffness / capacities[:, None] * time) @ final for time in t]
    assert_allclose(np.transpose([found[name] for name in "abc"]), expected, atol=1e-5 * final[0])
    assert_allclose(found["d"], 20)


def test_a_stirred_bath_tied_to_a_thick_wall_cools_as_the_closed_form():
    t, found = run(
        1.0,
        mesh={"layers": [{"name": "wall", "thickness": 12}]},
        regions={"wall": {"conductivity": 2, "capacity": 3}},
        nodes={"bath": {"capacity": 1.5, "initial": 80}},
        links={"wet": {"between": ["bath", "left"], "conductance": np.inf}},
        initial={"temperature": 20},
        sensors={"bath": {"node": "bath"}, "into": {"flux": "left"}},
    )
    rate = np.sqrt(6) / 1.5
    share = erfcx(rate * np.sqrt(t))
    assert_allclose(found["bath"], 20 + 60 * share, atol=60e-5)
    flux = 1.5 * 60 * (rate / np.sqrt(np.pi * t[1:]) - rate**2 * share[1:])
    assert_allclose(found["into"][1:], flux, atol=1e-5 * flux[0])


def test_a_borehole_without_storage_is_a_line_source_behind_a_resistance():
    t, found = run(
        1e4,
        mesh={
            "layers": [{"name": "soil", "thickness": 900}],
            "start": 0.01,
            "symmetry": "cylindrical",
        },
        regions={"soil": UNIT},
        nodes={"fluid": {"power": 50}},
        links={"grout": {"between": ["left", "fluid"], "conductance": "1 / (2 * pi * 0.01 * 0.1)"}},
        initial={"temperature": 0},
        sensors={"fluid": {"node": "fluid"}},
    )
    expected = 50 * 0.1 + 50 / (4 * np.pi) * exp1(0.01**2 / (4 * t[1:]))
    assert_allclose(found["fluid"][1:], expected, rtol=2e-5)


@pytest.mark.parametrize("conductance", [5.0, np.inf])
@pytest.mark.parametrize("kind", ["line", "triangle", "quad8", "tetra10", "wedge"])
def test_a_heater_node_drives_its_power_through_a_face(kind, conductance):
    problem = steady(
        mesh=box(kind, 3 - degree(kind), lambda points: 2 * points),
        regions={"all": UNIT},
        boundaries={"x1": {"temperature": 0}},
        nodes={"heater": {"power": 3}},
        links={"film": {"between": ["heater", "x0"], "conductance": conductance}},
        sensors={"heater": {"node": "heater"}, "in": {"flux": "x0"}},
    )
    found, flux = readings(problem), 3 / 2 ** (dimension(kind) - 1)
    assert found["in"][-1] == pytest.approx(flux, rel=1e-10)
    assert found["heater"][-1] == pytest.approx(flux * (2 + 1 / conductance), rel=1e-10)
