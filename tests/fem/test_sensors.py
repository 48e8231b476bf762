"""Points are found, and fluxes conserve heat and converge."""

import numpy as np
import pytest
from fem.bodies import ALL, UNIT, box, dimension, readings, sides, slab, steady, warped

from trrbml import InputError
from trrbml.fem.elements import reference
from trrbml.fem.integrals import shape_products
from trrbml.fem.locate import interpolation
from trrbml.files.meshes.objects import from_meshio
from trrbml.files.problems import heat_problem


@pytest.mark.parametrize("kind", ALL)
def test_points_on_nodes_edges_and_the_surface(kind):
    mesh = from_meshio(box(kind, 3, warped), 1.0)
    random = np.random.default_rng(1).random((60, dimension(kind)))
    surface = np.where(random < 0.3, -1e-9, np.where(random > 0.7, 1 + 1e-9, random))
    edges = [mesh.points[cells[:, :2]].mean(axis=1)[:40] for cells in mesh.cells.values()]
    targets = np.vstack([mesh.points[::3], random, surface, *edges])
    weights = interpolation(mesh, targets, [""] * len(targets))
    assert weights @ mesh.points == pytest.approx(targets, abs=1e-8)
    assert weights.sum(axis=1) == pytest.approx(1)
    assert abs(weights).max() < 1 + 1e-9
    with pytest.raises(InputError, match=r"probe: \[1.001.* is outside the body"):
        interpolation(mesh, np.array([[1.001, 0.5, 0.5][: dimension(kind)]]), ["probe"])


def test_a_curved_side_bulges_beyond_its_nodes():
    def ring(points):
        angle = 1.2 * points[:, 1] - 0.3
        return (1 + points[:, :1]) * np.column_stack([np.cos(angle), np.sin(angle)])

    mesh, target = from_meshio(box("quad9", 1, ring), 1.0), np.array([[1.98, 0.0]])
    assert mesh.points[:, 0].max() < 1.92
    assert interpolation(mesh, target, [""]) @ mesh.points == pytest.approx(target)
    with pytest.raises(InputError, match="outside the body"):
        interpolation(mesh, np.array([[0.97, 0.0]]), [""])


@pytest.mark.parametrize("kind", [kind for kind in ALL if dimension(kind) > 1])
@pytest.mark.parametrize("wall", [1.0, 0.01])
def test_a_point_on_a_curved_surface_is_read_from_its_facet(kind, wall):
    def pipe(points):
        radius, angle = 2 - wall * points[:, 0], 1.2 * points[:, 1]
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2:]])

    if wall < 1 and (kind.startswith(("triangle6", "tetra10")) or "pyramid" in kind):
        wall = 0.2  # Thinner ones fold.
    mesh = from_meshio(box(kind, 4, pipe), 1.0)
    local = np.random.default_rng(3).random((40, dimension(kind)))
    local[:, 0] = 0
    targets = pipe(local)
    found = interpolation(mesh, targets, [""] * len(targets)) @ mesh.points
    sagitta = 2 * (1 - np.cos(0.15))
    assert np.linalg.norm(found - targets, axis=1).max() <= 1.001 * sagitta
    beyond_the_arc, beyond_the_flat_end = [-0.1 / wall, 0.4, 0.5], [0.5, -0.002, 0.5]
    for point in beyond_the_arc, beyond_the_flat_end:
        with pytest.raises(InputError, match="outside the body"):
            interpolation(mesh, pipe(np.array([point[: dimension(kind)]])), [""])


def test_many_points_in_many_cells():
    mesh = from_meshio(box("triangle", 120), 1.0)
    targets = np.random.default_rng(2).random((5000, 2))
    weights = interpolation(mesh, targets, [""] * len(targets))
    assert weights @ mesh.points == pytest.approx(targets)
    assert weights.min() >= -1e-15


def test_quadrature_gives_the_textbook_mass_of_a_quadratic_tetrahedron():
    nodes = reference("tetra10").nodes
    mass = shape_products(nodes, "tetra10", np.arange(10)[None], "planar")[0] * 6 * 420
    assert mass[0] == pytest.approx([6, 1, 1, 1, -4, -6, -4, -4, -6, -6])
    assert mass[4, 4:] == pytest.approx([32, 16, 16, 16, 16, 8])


@pytest.mark.parametrize(
    ("kind", "symmetry", "start"),
    [(kind, "planar", 20.0) for kind in ALL]
    + [(kind, "cylindrical", "steady") for kind in ("line3", "triangle+quad", "triangle6")]
    + [("line", "spherical", 20.0)],
)
def test_fluxes_add_up_to_the_heat_gained(kind, symmetry, start):
    t = np.linspace(0, 1, 11)
    conditions = {
        "x0": {"temperature": {"column": "wave", "scale": "gain"}},
        "x1": {"flux": 3, "convection": {"coefficient": "h", "ambient": {"column": "wave"}}},
        "y0": {"temperature": 18},
        "z0": {"flux": {"column": "wave"}},
        "z1": {"temperature": 18},
    }
    problem = heat_problem(
        mesh={"file": box(kind, 2, lambda points: 1 + warped(points)), "symmetry": symmetry},
        data={"t": t, "wave": 21 + np.sin(5 * t)},
        parameters={name: {"min": 0.5, "max": 5} for name in ("k", "c", "h", "gain")},
        regions={
            "near": {"conductivity": "k", "capacity": "c"},
            "far": {"conductivity": 0.7, "capacity": "c"},
            "all": {"source": {"column": "wave"}, "loss": {"coefficient": 0.4, "ambient": 15}},
        },
        boundaries={side: conditions[side] for side in sides(kind) if side in conditions},
        initial={"temperature": start},
        sensors={"mean": {"mean": "all"}} | {side: {"flux": side} for side in sides(kind)},
    )
    found = readings(problem, {"k": 2, "c": 3, "h": 4, "gain": 1.1})
    power = ["planar", "cylindrical", "spherical"].index(symmetry)
    volume = (2 ** (power + 1) - 1) / (power + 1)
    inflow = sum({"x0": 1, "x1": 2**power}.get(side, volume) * found[side] for side in sides(kind))
    gained = 3 * np.diff(found["mean"], prepend=found["mean"][0]) / problem.dt
    expected = volume * (gained - 21 - np.sin(5 * t) + 0.4 * (found["mean"] - 15))
    first = 0 if start == "steady" else 1
    assert inflow[first:] == pytest.approx(expected[first:], abs=1e-9)
    assert start == "steady" or found["mean"][0] == start
    assert not np.any(found.get("y1", 0))


@pytest.mark.parametrize("kind", ["triangle", "quad", "triangle6"])
def test_flux_converges_where_held_sides_meet(kind):
    """A heated 2 x 1 rectangle, cold all round, whose side x = 0 takes a known share."""
    odd = np.arange(1, 4001, 2)
    exact = -np.sum(8 * np.tanh(odd * np.pi) / (odd * np.pi) ** 3)

    def error(n):
        problem = steady(
            mesh=box(kind, n, lambda points: points * [2, 1]),
            regions={"all": UNIT | {"source": 1}},
            boundaries={side: {"temperature": 0} for side in sides(kind)},
            sensors={"q": {"flux": "x0"}},
        )
        return abs(readings(problem)["q"][0] - exact)

    assert error(64) < min(error(32) / 3, 1e-3)


def test_a_flux_sensor_sees_the_conditions_of_groups_that_overlap_it():
    mesh = box("quad", 4)
    mesh.point_sets["patch"] = np.intersect1d(
        mesh.point_sets["x1"], np.flatnonzero(mesh.points[:, 1] <= 0.25)
    )
    mesh.point_sets["ends"] = np.union1d(mesh.point_sets["x0"], mesh.point_sets["x1"])
    problem = steady(
        mesh=mesh,
        regions={"all": UNIT},
        boundaries={"x0": {"temperature": 0}, "patch": {"flux": 8}},
        sensors={name: {"flux": name} for name in ("x0", "x1", "patch", "ends")},
    )
    assert [q[0] for q in readings(problem).values()] == pytest.approx([-2, 2, 8, 0])


def test_sensors_at_the_centre_of_a_sphere():
    problem = steady(
        mesh=slab(200, symmetry="spherical"),
        regions={"all": UNIT | {"source": 6}},
        boundaries={"right": {"temperature": 0}},
        sensors={"T": {"mean": "left"}, "q": {"flux": "left"}, "out": {"flux": "right"}},
    )
    assert [v[0] for v in readings(problem).values()] == pytest.approx([1, 0, -2], abs=1e-4)
