"""Files as meshers write them give the right groups, or an error that names the way out."""

import gzip
import shutil
from pathlib import Path

import meshio
import pytest

from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import read_mesh
from trrbml.files.meshes.formats import mesh_format

FIXTURES = Path(__file__).parent / "meshes"
FAULTS = FIXTURES / "faults"
READ = {
    "a1-axisymmetric.inp": ({"A": 1, "B": 1}, {}),
    "a3-abbreviation.inp": ({"A": 1, "B": 1, "C": 1, "G": 3, "H": 3}, {}),
    "a4-blanks.inp": ({"A": 1, "B": 1, "C": 1}, {}),
    "a5-combine.inp": ({"A": 1, "B": 1}, {"L": 1, "R": 1, "BOTH": 2}),
    "m1a-cells-in-no-set.inp": ({"Edge": 1}, {"Edge": 1}),
    "m1b-saveall-one-group.msh": ({"core": 1}, {}),
    "m1c-overlapping-materials.inp": ({"whole": 2, "insert": 1}, {}),
    "m2-hex27.med": ({"cube": 1}, {}),
    "m3-calculix-named.msh": ({"Eall": 1 / 6}, {}),
    "m4-netgen-names.vol": ({"brick": 0.5, "wool": 0.5}, {"floor": 1}),
    "m6-tet10.mesh": ({"1": 1}, {}),
    "m7-prism.inp": ({"slab": 0.5}, {}),
    "m9-side-set.exo": ({"plate": 1}, {"hot": 1}),
    "x1-set.xdmf": ({"steel": 0.5}, {}),
    "x2-include.xdmf": ({"1": 0.5, "2": 0.5}, {}),
}
REFUSED = {
    "a2-thickness.inp": "thickness is 0.01 in .* line 12, but 0.1 in .* line 14",
    "m5-hex27.bdf": "CHEXA 1 has 27 nodes",
    "m8-cube.unv": "UNV.* export MED from Salome",
}


def measures(path):
    mesh = read_mesh(path)
    return region_measures(mesh), boundary_measures(mesh)


@pytest.mark.parametrize("name", sorted(path.name for path in FAULTS.iterdir()))
@pytest.mark.parametrize("saved_as", ["", "mesh.msh"])
def test_each_form_under_any_name(tmp_path, name, saved_as):
    path = shutil.copy(FAULTS / name, tmp_path / (saved_as or name))
    if name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[name]):
            read_mesh(path)
    else:
        assert measures(path) == tuple(map(pytest.approx, READ[name]))


@pytest.mark.parametrize("name", ["vtk", "vtu", "avsucd", "tecplot", "su2", "dolfin-xml", "medit"])
def test_meshios_formats_are_told_by_their_content(tmp_path, name):
    mesh = read_mesh(FAULTS / "m3-calculix-named.msh")
    meshio.write(tmp_path / "m.inp", meshio.Mesh(mesh.points, mesh.cells), name)
    assert mesh_format(tmp_path / "m.inp") == name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("TetrahedraP2", "HexahedraQ2", "HexahedraQ2 is not supported"),
        ("P2\n 6", "P2\n 7", "TetrahedraP2: expected a count, and 11 numbers"),
    ],
)
def test_medit_cells_that_are_not_read(tmp_path, old, new, message):
    (tmp_path / "m.mesh").write_text((FAULTS / "m6-tet10.mesh").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "m.mesh")


def test_medit_facets_of_second_order(tmp_path):
    facets = " TrianglesP2\n 1\n 1 2 4 9 12 21 7\n TetrahedraP2"
    text = (FAULTS / "m6-tet10.mesh").read_text().replace(" TetrahedraP2", facets)
    (tmp_path / "m.mesh").write_text(text)
    assert measures(tmp_path / "m.mesh") == (pytest.approx({"1": 1}), pytest.approx({"7": 0.5}))


def test_the_name_decides_where_the_content_has_two_marks(tmp_path):
    text = "*HEADING\nGRID 1 of 3\n" + (FAULTS / "m7-prism.inp").read_text()
    (tmp_path / "m.inp").write_text(text)
    (tmp_path / "m.txt").write_text(text, "utf-16")
    assert mesh_format(tmp_path / "m.inp") == mesh_format(tmp_path / "m.txt") == "abaqus"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.txt", "# Created by COMSOL Multiphysics.\n0 1\n", "COMSOL as a Nastran"),
        ("m.mphbin", "\0\1", "COMSOL as a Nastran"),
        ("m.cdb", "x", "Ansys Mechanical as"),
        ("ds.dat", "/batch\n/prep7\nnblock,3,,8\n", "Ansys Mechanical as"),
        ("m.inp", "/COM,ANSYS RELEASE 2023 R1\n", "Ansys Mechanical as"),
        ("m.msh", '(0 "Grid")\n(2 3)\n', "Fluent mesh"),
        ("m.k", "*KEYWORD\n*NODE\n", "LS-DYNA"),
        ("m.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("m.step", "ISO-10303-21;\n", "CAD geometry.* mesh it"),
    ],
)
def test_other_programs_files_get_a_way_to_convert(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize(("version", "skin"), [(2404, 12), (2608, 6)])
def test_netgens_own_files(tmp_path, version, skin):
    """The first is a bar in 3D, and the second a strip of second order."""
    data = (FIXTURES / f"netgen-{version}.vol").read_bytes()
    expected = {"brick": 1, "rock wool": 2}, {"left": 1, "right": 1, "joint": 1, "skin": skin}
    for name, content in {"m.vol": data, "m.vol.gz": gzip.compress(data)}.items():
        (tmp_path / name).write_bytes(content)
        assert measures(tmp_path / name) == tuple(map(pytest.approx, expected))
    (tmp_path / "m.vol.gz").write_bytes(gzip.compress(data)[:-20])
    with pytest.raises(InputError, match="cut short"):
        read_mesh(tmp_path / "m.vol.gz")


@pytest.mark.parametrize("kind", ["tetra10", "hexahedron20"])
def test_netgens_order_of_nodes(tmp_path, kind):
    source = read_mesh(FIXTURES / f"block-{kind}.msh")
    meshio.write(tmp_path / "m.vol", meshio.Mesh(source.points, source.cells))
    assert (read_mesh(tmp_path / "m.vol").cells[kind] == source.cells[kind]).all()


def test_a_name_that_is_another_groups_number_draws_a_warning(tmp_path):
    text = (FAULTS / "m4-netgen-names.vol").read_text().replace("1 brick", "1 2")
    (tmp_path / "m.vol").write_text(text)
    mesh = read_mesh(tmp_path / "m.vol")
    assert mesh.regions["1"]["triangle"] == [0] and mesh.region_aliases["2"]["triangle"] == [1]
    assert "the group '1' has the name '2'" in mesh.warnings[0]


def test_gmsh_notes_what_is_left_out():
    (note,) = (n for n in read_mesh(FIXTURES / "wall-2.2-all.msh").notes if "members" in n)
    assert "'brick'" in note and "'left'" in note
    assert any("groups of points" in note for note in read_mesh(FIXTURES / "wall-2.2.msh").notes)
    assert read_mesh(FIXTURES / "hybrid.msh").notes == ()
