"""Prisms and pyramids against closed forms, alone and among other cells."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from fem.bodies import UNIT, box, readings, steady, warped

import trrbml
from trrbml.fem.elements import reference
from trrbml.fem.integrals import cell_matrices
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import read_mesh
from trrbml.files.meshes.objects import from_meshio

# Gmsh's bar of 3 by 1 by 1 has a hexahedron, then prisms, then a pyramid among tetrahedra.
FIXTURES = Path(__file__).parents[1] / "files" / "meshes"


def unit_matrices(kind):
    nodes = reference(kind).nodes
    (matrices,) = cell_matrices(nodes, kind, np.arange(len(nodes))[None], "planar")
    return [matrix.toarray() for matrix in matrices]


def test_a_prism_is_a_triangle_times_a_line():
    (line_mass, line), (triangle_mass, triangle) = map(unit_matrices, ("line", "triangle"))
    mass, stiffness = unit_matrices("wedge")
    assert mass == pytest.approx(np.kron(line_mass, triangle_mass))
    assert stiffness == pytest.approx(np.kron(line, triangle_mass) + np.kron(line_mass, triangle))


def test_a_pyramids_matrices_are_exact():
    """The third shape function is xy / (1 - z), and the last is z."""
    mass, stiffness = unit_matrices("pyramid")
    assert mass[2] == pytest.approx([1 / 180, 1 / 90, 1 / 45, 1 / 90, 1 / 80])
    assert mass[4, 4] == pytest.approx(1 / 30)
    assert stiffness[2:, 2:][::2, ::2] == pytest.approx(np.array([[28, 9], [9, 36]]) / 108)


@pytest.mark.parametrize("kind", ["wedge", "pyramid", "hexahedron+pyramid"])
def test_patch_of_bent_cells(kind):
    mesh, targets = box(kind, 3, warped), np.random.default_rng(0).random((30, 3))
    assert region_measures(from_meshio(mesh, 1.0))["all"] == pytest.approx(1, rel=1e-12)
    for axis, name in enumerate("xyz"):
        problem = steady(
            mesh=mesh,
            regions={"all": UNIT | {"conductivity": 2}},
            boundaries={f"{name}0": {"temperature": 1}, f"{name}1": {"flux": 6}},
            sensors={"q": {"flux": f"{name}0"}, "mean": {"mean": "all"}}
            | {index: {"at": x} for index, x in enumerate(targets)},
        )
        found = [values[0] for values in readings(problem).values()]
        assert found == pytest.approx([-6, 2.5, *(1 + 3 * targets[:, axis])], rel=1e-10)
        assert problem.warnings == ()


@pytest.mark.parametrize("ending", ["msh", "med", "inp"])
def test_three_layers_in_four_kinds_of_cell(ending, tmp_path):
    targets = np.random.default_rng(1).random((40, 3)) * [3, 1, 1]
    layers = {"bricks": 1, "prisms": 2, "free": 4}
    problem = steady(
        mesh=FIXTURES / f"hybrid.{ending}",
        regions={name: UNIT | {"conductivity": k} for name, k in layers.items()},
        boundaries={
            "left": {"temperature": 0},
            "right": {"convection": {"coefficient": 4, "ambient": 8}},
        },
        sensors={"q": {"flux": "left"}, "floor": {"mean": "floor"}}
        | {index: {"at": x} for index, x in enumerate(targets)},
    )

    def exact(points):
        return np.interp(points[:, 0], range(4), [0, 4, 6, 7])

    found = [values[0] for values in readings(problem).values()]
    assert found == pytest.approx([-4, 4.5, *exact(targets)], rel=1e-10)
    assert problem.warnings == ()
    for name in ("T.vtu", "T.xdmf"):
        mesh = read_mesh(trrbml.export_fields(problem, [], tmp_path / name, 1)[0])
        for kind, nodes in problem.mesh.cells.items():
            assert np.array_equal(mesh.cells[kind], nodes)
    written = meshio.read(tmp_path / "T.vtu")
    assert written.point_data["temperature"] == pytest.approx(exact(written.points))


@pytest.mark.parametrize("ending", ["bdf", "vtk"])
def test_numbered_groups(ending):
    mesh = read_mesh(FIXTURES / f"hybrid.{ending}")
    assert set(mesh.cells) == {"hexahedron", "wedge", "pyramid", "tetra"}
    assert region_measures(mesh) == pytest.approx({"1": 1, "2": 1, "3": 1})
    assert boundary_measures(mesh) == pytest.approx({"4": 1, "5": 1, "6": 3})


@pytest.mark.parametrize("name", ["m.vol", "m.mesh", "m.dat"])
def test_formats_that_order_or_repeat_the_corners_otherwise(tmp_path, name):
    """Tecplot holds every cell as a hexahedron."""
    source = read_mesh(FIXTURES / "hybrid.msh")
    meshio.write(tmp_path / name, meshio.Mesh(source.points, source.cells))
    mesh = read_mesh(tmp_path / name)
    for kind, nodes in source.cells.items():
        assert sorted(np.sort(mesh.cells[kind]).tolist()) == sorted(np.sort(nodes).tolist())
    assert sum(region_measures(mesh).values()) == pytest.approx(3)


def test_a_twisted_prism_is_refused():
    mesh = box("wedge", 1)
    mesh.cells[0].data[0] = mesh.cells[0].data[0, [0, 1, 2, 3, 5, 4]]
    with pytest.raises(trrbml.InputError, match=r"the wedge at .* is degenerate"):
        steady(mesh=mesh, regions={"all": UNIT}, boundaries={"x0": {"temperature": 0}})


@pytest.mark.parametrize(
    ("kind", "warning"),
    [
        ("hexahedron+wedge", "a quadrilateral face meets triangles"),
        ("hexahedron+tetra", "a quadrilateral face meets triangles"),
        ("hexahedron20+pyramid", "first and second order meet"),
        ("triangle+quad8", "first and second order meet"),
    ],
)
def test_cells_that_do_not_conform(kind, warning):
    mesh = box(kind, 2)
    problem = steady(mesh=mesh, regions={"all": UNIT}, boundaries={"x0": {"temperature": 0}})
    (found,) = problem.warnings
    assert warning in found
