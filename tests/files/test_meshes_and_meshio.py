"""What is read through meshio, and where our own readers agree with it or go further."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import nastran, others, read_mesh

FIXTURES = Path(__file__).parent / "meshes"
POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 6], [0, 0, -12]], float)
TETRA = ("tetra", np.array([[0, 1, 2, 3], [0, 2, 1, 4]]))
FACET = ("triangle", np.array([[0, 1, 3]]))
BULK = (
    "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nGRID,4,,0.,0.,6.\n"
    "CTETRA,1,5,1,2,3,4\nENDDATA\n"
)


@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("m.vtk", "material", {}),
        ("m.vtk", "material", {"file_format": "vtk42", "binary": False}),
        ("m.mesh", "medit:ref", {}),
        ("m.meshb", "medit:ref", {}),
        ("m.bdf", "nastran:ref", {}),
        ("m.vol.gz", "netgen:index", {}),
        ("m.avs", "avsucd:material", {}),
    ],
)
def test_other_formats_with_tags(tmp_path, capfd, name, array, options):
    given = meshio.Mesh(POINTS, [TETRA, FACET], cell_data={array: [[3, 4], [7]]})
    meshio.write(tmp_path / name, given, **options)
    capfd.readouterr()
    mesh = read_mesh(tmp_path / name)
    assert region_measures(mesh) == pytest.approx({"3": 1, "4": 2})
    assert boundary_measures(mesh) == pytest.approx({"7": 3})
    assert capfd.readouterr() == ("", "")


def test_cell_sets_are_groups(tmp_path):
    points = "".join(f"G {n} {x} {y} {z}\n" for n, (x, y, z) in enumerate(POINTS, 1))
    (tmp_path / "m.f3grid").write_text(
        f'{points}Z T4 1 1 2 3 4\nZ T4 2 1 3 2 5\nF T3 1 1 2 4\nZGROUP "rock" SLOT 1\n2\n'
    )
    assert region_measures(read_mesh(tmp_path / "m.f3grid")) == pytest.approx({"zone:rock:1": 2})


def test_su2_markers_have_their_names():
    mesh = read_mesh(FIXTURES / "hybrid.su2")
    assert boundary_measures(mesh) == pytest.approx({"left": 1, "right": 1, "floor": 3})
    assert set(mesh.boundary_aliases) == {"1", "2", "3"}


def test_nastran_continuation_lines_without_marks():
    text = "CPENTA  1       1       1       2       3       4       5       6\n        7\nENDDATA"
    assert "\n+       7\n" in nastran.bulk_data(text.encode())


def test_nastran_plane_elements(tmp_path):
    def read(cards):
        corners = ["0.,,0.", "2.,,0.", "0.,,2.", "2.,,2.", "1.,,0.", "1.,,1.", "0.,,1."]
        grids = "".join(f"GRID,{n},,{x.replace(',,', ',0.,')}\n" for n, x in enumerate(corners, 1))
        (tmp_path / "m.bdf").write_text(f"{grids}{cards}\nENDDATA\n")
        return read_mesh(tmp_path / "m.bdf")

    assert read("CTRIAX6,1,1,1,5,2,6,3,7").symmetry == "cylindrical"
    shells = "CTRIA3,1,1,1,2,3\nCTRIA3,2,2,2,4,3\nPSHELL,1,1,.01\nPSHELL  2       1       "
    lost, thickness = read(shells + "1.-2\nCONM2,9,1,,5.").notes
    assert "'CONM2'" in lost and "thickness of .01" in thickness
    with pytest.raises(InputError, match=r"thickness is \.01 in PSHELL 1, but \.1 in PSHELL 2"):
        read(shells + ".1")


def test_nastran_bulk_data_alone(tmp_path):
    (tmp_path / "m.nas").write_text(BULK)
    assert region_measures(read_mesh(tmp_path / "m.nas")) == pytest.approx({"5": 1})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.bdf", "INCLUDE 'more.bdf'\n" + BULK, "line 1: .* INCLUDE"),
        ("m.bdf", BULK.replace("GRID,4,,", "GRID,4,2,"), "local coordinate systems"),
        ("m.bdf", BULK[:-8], "no ENDDATA"),
        ("m.dat", "ZONE N=4\nZONE N=4\n", "several zones"),
        ("m.mesh", "no mesh\n", "cannot read this as medit"),
        ("m.stl", "solid\n", "unknown mesh format"),
        (
            "m.vtk",
            "# vtk DataFile Version 5.1\nstrip\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
            "0 0 0 1 0 0 0 1 0 1 1 0\nCELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\n"
            "CONNECTIVITY vtktypeint64\n0 1 2 1 3 2\nCELL_TYPES 2\n5\n6\n",
            "leave out a part .*type 6",
        ),
    ],
)
def test_refusals_are_silent(tmp_path, capfd, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


def test_a_reader_that_never_returns(tmp_path, monkeypatch):
    monkeypatch.setattr(others, "_SECONDS", 1)
    (tmp_path / "m.node").write_text("# no nodes\n")
    with pytest.raises(InputError, match="cut short"):
        read_mesh(tmp_path / "m.node")


def test_med_forms_that_meshio_alone_fails_on(tmp_path):
    corners = np.array([[0, 0], [2, 0], [2, 1], [0, 1]], float)
    points = np.vstack([corners, (corners + np.roll(corners, -1, 0)) / 2, [1, 0.5]])
    cells = [("quad8", [range(9)]), ("line3", [[0, 1, 4], [1, 2, 5]]), ("vertex", [[0]])]
    given = meshio.Mesh(points, cells, cell_data={"cell_tags": [[-1], [-2, -3], [0]]})
    given.cell_tags = {-1: ["a"], -2: ["base"], -3: ["none"]}
    meshio.med.write(path := tmp_path / "m.med", given)
    with h5py.File(path, "r+") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step.move("MAI/QU8", "MAI/QU9")
        del step["MAI/PO1/FAM"]
        families = {family.attrs["NUM"]: family for family in file["FAS/mesh/ELEME"].values()}
        del families[-3]["GRO"], families[-1]["GRO/NOM"]
        families[-1]["GRO/NOM"] = np.frombuffer("unità".encode().ljust(80), np.int8)[None]
    mesh = read_mesh(path)
    assert list(mesh.cells) == ["quad9"]
    assert region_measures(mesh) == pytest.approx({"unità": 2})
    assert boundary_measures(mesh) == pytest.approx({"base": 2})


def test_vtu_voxel_beside_text_data(tmp_path):
    corners = " ".join(f"{x} {y} {z}" for z in (0, 3) for y in (0, 2) for x in (0, 1))
    (tmp_path / "m.vtu").write_text(
        f"""<VTKFile type="UnstructuredGrid" version="2.2"><UnstructuredGrid>
        <Piece NumberOfPoints="8" NumberOfCells="1">
        <CellData><Array type="String" Name="note">97 0</Array>
        <DataArray type="Int32" Name="region" NumberOfComponents="1">4</DataArray></CellData>
        <Points><DataArray type="Float32" NumberOfComponents="3">{corners}</DataArray></Points>
        <Cells><DataArray type="UInt32" Name="connectivity">0 1 2 3 4 5 6 7</DataArray>
        <DataArray type="UInt32" Name="offsets">8</DataArray>
        <DataArray type="UInt8" Name="types">11</DataArray></Cells>
        </Piece></UnstructuredGrid></VTKFile>"""
    )
    assert region_measures(read_mesh(tmp_path / "m.vtu")) == pytest.approx({"4": 6})


@pytest.mark.parametrize(
    ("name", "module", "options"),
    [
        ("m.msh", meshio.gmsh, {"fmt_version": "2.2", "binary": False}),
        ("m.msh", meshio.gmsh, {"fmt_version": "2.2"}),
        ("m.msh", meshio.gmsh, {"fmt_version": "4.1"}),
        ("m.xdmf", meshio.xdmf, {}),
        ("m.inp", meshio.abaqus, {}),
    ],
)
def test_our_readers_agree_with_meshio(tmp_path, name, module, options):
    source = read_mesh(FIXTURES / "block-tetra10.msh")
    given = meshio.Mesh(source.points, source.cells)
    module.write(tmp_path / name, given, **options)
    mesh, peer = read_mesh(tmp_path / name), module.read(tmp_path / name)
    assert np.array_equal(mesh.points, peer.points)
    assert np.array_equal(mesh.cells["tetra10"], peer.cells_dict["tetra10"])


@pytest.mark.parametrize(
    "name", ["wall-4.0.msh", "wall-4.1-partitions.msh", "wall-4.1-sparse-parametric-all.msh"]
)
def test_gmsh_files_that_meshio_fails_on(name):
    with pytest.raises((meshio.ReadError, ValueError, LookupError, OverflowError)):
        meshio.gmsh.read(FIXTURES / name)
    assert region_measures(read_mesh(FIXTURES / name))["whole wall"] == pytest.approx(3)


def test_meshio_fails_on_several_xdmf_grids(tmp_path):
    given = meshio.Mesh(POINTS, [TETRA], cell_data={"tag": [[3, 4]]})
    meshio.xdmf.write(path := tmp_path / "m.xdmf", given, data_format="XML")
    text = path.read_text()
    bare = text[text.index("<Grid") : text.index("<Attribute")] + "</Grid>"
    path.write_text(text.replace("<Domain>", "<Domain>" + bare))
    with pytest.raises(meshio.ReadError):
        meshio.xdmf.read(path)
    assert region_measures(read_mesh(path)) == pytest.approx({"3": 1, "4": 2})


def test_meshio_fails_on_abaqus_heat_transfer_and_drops_surfaces(tmp_path):
    text = (
        "*NODE\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n4, 0, 0, 6\n"
        "*ELEMENT, TYPE=C3D4\n1, 1, 2, 3, 4\n*SURFACE, NAME=side\n1, S2\n"
    )
    (path := tmp_path / "m.inp").write_text(text)
    peer = meshio.abaqus.read(path)
    assert "side" not in peer.cell_sets | peer.point_sets
    path.write_text(text.replace("C3D4", "DC3D4"))
    with pytest.raises(meshio.ReadError, match="DC3D4"):
        meshio.abaqus.read(path)
    assert boundary_measures(read_mesh(path)) == pytest.approx({"side": 3})
