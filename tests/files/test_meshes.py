"""Every format gives the same mesh. The fixtures are a wall of 3 by 1, or 3 by 1 by 1."""

import base64
import json
import lzma
import shutil
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import read_mesh

FIXTURES = Path(__file__).parent / "meshes"
REGIONS = {"brick": 1, "2": 2, "whole wall": 3}
BOUNDARIES = {"left": 1, "2": 1, "ends": 2, "joint": 1}
POINTS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [3, 0, 0], [3, 1, 0]], float)
CELLS = [("triangle", [[0, 1, 2], [0, 2, 3]]), ("quad", [[1, 4, 5, 2]]), ("line", [[3, 0]])]
TAGS = [[1, 1], [2], [1]]


def assert_groups(mesh, regions, boundaries):
    assert region_measures(mesh) == pytest.approx(regions, rel=1e-8)
    assert boundary_measures(mesh) == pytest.approx(boundaries, rel=1e-8)


def write(path, points=POINTS, cells=CELLS, data=None, **options):
    meshio.write(path, meshio.Mesh(points, cells, cell_data=data), **options)
    return path


def test_public_samples(samples):
    folder = samples / "meshes"
    for name, expected in json.loads((folder / "measures.json").read_text()).items():
        mesh = read_mesh(folder / name)
        assert mesh.dimension == expected["dimension"]
        assert_groups(mesh, expected["regions"], expected["boundaries"])
    for name, area in {"quadratic_tri.msh": np.pi / 4, "anisotropy.msh": np.pi}.items():
        assert region_measures(read_mesh(folder / name)) == pytest.approx({"all": area}, rel=2e-4)
    assert_groups(
        read_mesh(folder / "Mesh_1.med", scale=0.01),
        {"left_volume": 1, "right_volume": 1},
        {"left_boundary": 1, "right_boundary": 1},
    )
    volumes = region_measures(read_mesh(folder / "abaqus_tet.inp"))
    assert volumes == pytest.approx({"EB1": 2 / 3, "MAT1": 5 / 12, "MAT2": 1 / 4})


def test_monoblock(samples):
    folder = samples / "meshes" / "monoblock"
    mesh = read_mesh(folder / "mesh_cells.xdmf", boundary_file=folder / "mesh_facets.xdmf")
    assert len(mesh.cells["tetra"]) == 154_130
    assert set(mesh.regions) == {"6", "7", "8"}
    assert sum(len(facets["triangle"]) for facets in mesh.boundaries.values()) == 21_274


@pytest.mark.parametrize("name", sorted(p.name for p in FIXTURES.glob("wall-*.msh")))
def test_gmsh_versions(name):
    mesh = read_mesh(FIXTURES / name)
    assert mesh.points.shape == (15, 2)
    assert {kind: len(c) for kind, c in mesh.cells.items()} == {"triangle": 8, "quad": 4}
    if name == "wall-2.2-all.msh":  # Gmsh itself leaves the groups out.
        assert_groups(mesh, {"all": 3}, {})
    else:
        assert_groups(mesh, REGIONS, BOUNDARIES)


@pytest.mark.parametrize("kind", ["tetra10", "hexahedron20", "hexahedron27"])
def test_second_order_nodes_are_in_meshios_order(kind):
    path = FIXTURES / f"block-{kind}.msh"
    mesh, peer = read_mesh(path), meshio.gmsh.read(path)
    assert_groups(mesh, REGIONS, BOUNDARIES)
    assert np.array_equal(mesh.points[mesh.cells[kind][0]], peer.points[peer.cells_dict[kind][0]])
    for name, x in {"left": 0, "joint": 1, "2": 3}.items():
        for facets in mesh.boundaries[name].values():
            assert mesh.points[facets, 0] == pytest.approx(x)


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_from_meshio(tmp_path, version, binary):
    meshio.gmsh.write(tmp_path / "m.msh", meshio.Mesh(POINTS, CELLS[:1]), version, binary=binary)
    mesh = read_mesh(tmp_path / "m.msh")
    assert len(mesh.points) == 4
    assert_groups(mesh, {"all": 1}, {})


def test_big_endian_gmsh(tmp_path):
    (tmp_path / "m.msh").write_bytes(
        b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n2\n"
        + struct.pack(">i3di3d", 4, 0, 0, 0, 9, 0, 2, 0)
        + b"\n$EndNodes\n$Elements\n1\n"
        + struct.pack(">8i", 1, 1, 2, 1, 5, 1, 4, 9)
        + b"\n$EndElements\n"
    )
    assert_groups(read_mesh(tmp_path / "m.msh"), {"5": 2}, {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["wall-4.0.msh", "wall.inp"])
def test_text_saved_on_windows(tmp_path, name, encoding):
    text = (FIXTURES / name).read_text().replace("brick", "béton")
    (path := tmp_path / name.upper()).write_text(text, encoding, newline="\r\n")
    assert region_measures(read_mesh(path))["béton"] == pytest.approx(1)


def test_carriage_returns_alone(tmp_path):
    (tmp_path / "m.msh").write_text((FIXTURES / "wall-2.2.msh").read_text(), newline="\r")
    assert_groups(read_mesh(tmp_path / "m.msh"), REGIONS, BOUNDARIES)


def test_xdmf_grids_with_different_arrays_stay_apart(tmp_path):
    text = write(tmp_path / "m.xdmf", data={"a": TAGS}).read_text()
    grid = text[text.index("<Grid") : text.index("</Domain>")]
    (tmp_path / "m.xdmf").write_text(text.replace(grid, grid + grid.replace('"a"', '"b"')))
    assert set(read_mesh(tmp_path / "m.xdmf").regions) == {"a:1", "a:2", "b:1", "b:2"}


def test_med_groups():
    assert_groups(
        read_mesh(FIXTURES / "wall.med"),
        {"brick": 1, "G_2D_2": 2, "whole wall": 3},
        {"left": 1, "G_1D_2": 1, "ends": 2, "joint": 1},
    )


def test_med_node_groups_and_unnamed_families(tmp_path):
    mesh = meshio.Mesh(
        POINTS, CELLS, {"point_tags": [0, 0, 0, 0, 4, 4]}, {"cell_tags": [[-6, -6], [-7], [0]]}
    )
    mesh.point_tags = {4: ["right"]}
    meshio.write(tmp_path / "m.med", mesh)
    assert_groups(read_mesh(tmp_path / "m.med"), {"-6": 1, "-7": 2}, {"right": 1})


@pytest.mark.parametrize("name", ["wall.inp", "block-hexahedron27.inp"])
def test_abaqus_from_gmsh(name):
    mesh = read_mesh(FIXTURES / name)
    assert region_measures(mesh)["whole_wall"] == pytest.approx(3)
    assert boundary_measures(mesh)["ends"] == pytest.approx(2)


def test_abaqus_assembly():
    mesh = read_mesh(FIXTURES / "assembly.inp")
    in_parts = {"Lower half": 0.5, "_PickedSet2": 1}
    assert_groups(
        mesh,
        {f"{i}.{name}": area for i in "AB" for name, area in in_parts.items()}
        | {"Base": 0.5, "Both": 1.5},
        {"Top": 1, "Skin": 4, "Base": 1, "Right": 1},
    )
    assert mesh.points[mesh.boundaries["Top"]["line"], 1] == pytest.approx(1)
    assert mesh.points[mesh.boundaries["Base"]["line"][0]] == pytest.approx(np.c_[[5, 5], [0, 1]])


@pytest.mark.parametrize(
    ("element", "corners", "faces"),
    [
        ("DC3D4", "000 100 010 001", "123 142 243 341"),
        ("DC3D8", "000 100 110 010 001 101 111 011", "1234 5876 1562 2673 3784 4851"),
        ("DC2D4", "00 10 11 01", "12 23 34 41"),
        ("DC3D6", "000 100 010 001 101 011", "123 465 1452 2563 3641"),
        ("DC3D5", "000 100 110 010 001", "1234 152 253 354 451"),
    ],
)
def test_abaqus_sides_and_includes(tmp_path, element, corners, faces):
    nodes = [f"{n}, {', '.join(xyz)}" for n, xyz in enumerate(corners.split(), 1)]
    (tmp_path / "nodes.txt").write_text("\n".join(nodes))
    lines = ["*node, nset=Nall", "*include, input=nodes.txt", f"*element, type={element}"]
    lines += [",".join(map(str, [7, *range(1, len(nodes) + 1)]))]
    lines += [f"*surface, name=s{n}\n7, S{n}" for n in range(1, len(faces.split()) + 1)]
    (tmp_path / "m.inp").write_text("\n".join(lines))
    found = [
        {str(node + 1) for node in facets.ravel()}
        for boundary in read_mesh(tmp_path / "m.inp").boundaries.values()
        for facets in boundary.values()
    ]
    assert found == [set(face) for face in faces.split()]


@pytest.mark.parametrize("row", ["1, 1, 2, 3", "1, 1, 3, 2"])
def test_abaqus_second_order_line(tmp_path, row):
    text = f"*NODE\n1, 0\n2, 1\n3, 2\n*ELEMENT, TYPE=DC1D3\n{row}\n*NSET, NSET=end\n3"
    (tmp_path / "m.inp").write_text(text)
    assert_groups(read_mesh(tmp_path / "m.inp"), {"all": 2}, {"end": 1})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.xdmf", {"data_format": "HDF"}),
        ("m.xdmf", {"data_format": "XML"}),
        ("m.xdmf", {"data_format": "Binary"}),
        ("m.vtu", {"binary": False}),
        ("m.vtu", {"compression": None}),
        ("m.vtu", {"compression": "lzma", "header_type": "UInt64"}),
        ("m.vtu", {}),
    ],
)
def test_cell_tags(tmp_path, name, options):
    data = {"f": TAGS, "T": [[0.5, 1], [2.0], [3.0]], "gmsh:geometrical": [[5, 6], [7], [8]]}
    mesh = read_mesh(write(tmp_path / name, data=data, **options))
    assert_groups(mesh, {"1": 1, "2": 2}, {"1": 1})


@pytest.mark.parametrize(
    ("names", "regions"),
    [
        (("a", "MaterialIDs"), {"0": 1, "4": 2}),
        (("a", "gmsh:physical"), {"4": 2}),
        (("a", "b"), {"a:1": 1, "a:2": 2, "b:0": 1, "b:4": 2}),
    ],
)
def test_choice_among_arrays(tmp_path, names, regions):
    data = dict(zip(names, [TAGS, [[0, 0], [4], [0]]], strict=True))
    assert region_measures(read_mesh(write(tmp_path / "m.vtu", data=data))) == pytest.approx(
        regions
    )


@pytest.mark.parametrize("codec", [None, zlib, lzma])
@pytest.mark.parametrize("encoding", ["raw", "base64"])
def test_vtu_in_pieces_with_appended_data(tmp_path, encoding, codec):
    appended = bytearray()

    def array(name, kind, values):
        data = np.array(values, np.dtype(kind.lower()).newbyteorder(">")).tobytes()
        parts = [struct.pack(">Q", len(data)), data]
        if codec:
            blocks = [codec.compress(data[i : i + 32]) for i in range(0, len(data), 32)]
            sizes = [len(blocks), 32, len(data) % 32, *map(len, blocks)]
            parts = [np.array(sizes, ">u8").tobytes(), b"".join(blocks)]
        offset = len(appended)
        appended.extend(b"".join(map(bytes if encoding == "raw" else base64.b64encode, parts)))
        return f'<DataArray Name="{name}" type="{kind}" format="appended" offset="{offset} "/>'

    pieces = "".join(
        f"""<Piece NumberOfPoints="4" NumberOfCells="1">
        <Points>{array("Points", "Float32", POINTS[rows])}</Points>
        <Cells>{array("connectivity", "Int32", range(4))}{array("offsets", "Int64", [4])}
        {array("types", "UInt8", [code])}</Cells>
        <CellData>{array("region", "Int32", [code])}</CellData></Piece>"""
        for rows, code in [([0, 1, 3, 2], 8), ([1, 4, 5, 2], 9)]
    )
    compressor = {None: "", zlib: "vtkZLibDataCompressor", lzma: "vtkLZMADataCompressor"}[codec]
    (tmp_path / "m.vtu").write_bytes(
        f"""<VTKFile type="UnstructuredGrid" byte_order="BigEndian" header_type="UInt64"
        compressor="{compressor}"><UnstructuredGrid>{pieces}</UnstructuredGrid>
        <AppendedData encoding="{encoding}">\n _""".encode()
        + appended
        + b"\n</AppendedData></VTKFile>"
    )
    mesh = read_mesh(tmp_path / "m.vtu")
    assert len(mesh.points) == 6
    assert_groups(mesh, {"8": 1, "9": 2}, {})


def test_xdmf_with_tags_in_further_grids(tmp_path):
    def tags(kind, nodes, value, geometry):
        return f"""<Grid>{geometry}<Topology TopologyType="{kind}" NumberOfElements="1">
        <DataItem Dimensions="1 {len(nodes.split())}" NumberType="Int">{nodes}</DataItem></Topology>
        <Attribute Name="t" Center="Cell"><DataItem Dimensions="1 1">{value}</DataItem></Attribute>
        </Grid>"""

    include = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["Mesh/x"], file["Mesh/cells"] = POINTS[:4, :2], CELLS[0][1]
    (tmp_path / "m.xdmf").write_text(
        f"""<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
        <Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid>
        <Topology TopologyType="Triangle"><DataItem Format="HDF">m.h5:/Mesh/cells</DataItem>
        </Topology><Geometry GeometryType="XY"><DataItem Format="HDF">m.h5:/Mesh/x</DataItem>
        </Geometry></Grid>
        {tags("Triangle", "3 2 0", 4, include)}
        {tags("PolyLine", "1 2", 5, reference)}
        </Domain></Xdmf>"""
    )
    mesh = read_mesh(tmp_path / "m.xdmf")
    assert len(mesh.cells["triangle"]) == 2
    assert_groups(mesh, {"4": 0.5}, {"5": 1})


def test_xdmf_series_in_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("m.xdmf") as writer:
        writer.write_points_cells(POINTS, CELLS[:1])
        for time in range(2):
            writer.write_data(time, point_data={"T": POINTS[:, 0]})
    assert_groups(read_mesh("m.xdmf"), {"all": 1}, {})


def test_boundary_file_with_other_points(tmp_path):
    cells = write(tmp_path / "cells.xdmf", (POINTS + 0.1)[:, :2], CELLS[:2])
    points = (POINTS + 0.1)[[5, 4, 1]].astype(np.float32)
    facets = write(tmp_path / "f.xdmf", points, [("line", [[0, 1], [1, 2]])], {"f": [[7, 8]]})
    assert_groups(read_mesh(cells, boundary_file=facets, scale=2), {"all": 12}, {"7": 2, "8": 4})

    write(facets, points * 1000, [("line", [[0, 1]])], {"f": [[7]]})
    with pytest.raises(InputError, match=r"f\.xdmf: the point .* is not a node of the mesh"):
        read_mesh(cells, boundary_file=facets)
    write(facets, points, [("line", [[0, 2]])], {"f": [[7]]})
    with pytest.raises(InputError, match="'7': its facets are not sides"):
        read_mesh(cells, boundary_file=facets)
    with pytest.raises(InputError, match="no tagged lines"):
        read_mesh(cells, boundary_file=cells)


@pytest.mark.parametrize("columns", [[0, 1, 2], [0, 2, 1], [2, 0, 1]])
def test_any_coordinate_plane_and_unused_nodes(tmp_path, columns):
    points = np.vstack([POINTS + np.array([0, 0, 7]), [9, 9, 9]])[:, columns]
    assert np.array_equal(read_mesh(write(tmp_path / "m.vtu", points)).points, POINTS[:, :2])


def test_a_group_off_the_body_is_left_out(tmp_path):
    cells = [CELLS[0], ("line", [[3, 0], [4, 5]])]
    path = write(tmp_path / "m.vtu", cells=cells, data={"tag": [[1, 1], [2, 3]]})
    assert_groups(read_mesh(path), {"1": 1}, {"2": 1})
    write(path, cells=cells, data={"tag": [[1, 1], [2, 2]]})
    with pytest.raises(InputError, match=r"'2': the line at \[3, 0.5, 0\] is not a side"):
        read_mesh(path)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".med", ".inp", ".msh"])
@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (POINTS + POINTS[:, [2, 2, 0]] ** 2, CELLS[:2], "coordinate plane"),
        (POINTS, [("line", [[0, 1], [1, 2]])], "coordinate axis"),
        (POINTS, [("triangle", [[0, 1, 4]])], "span fewer dimensions"),
        (POINTS, [("triangle", [[0, 1, 6]])], "does not exist|never defined"),
        (POINTS, [("triangle", [[0, 1, -2]])], "does not exist|never defined"),
        (POINTS, [("quad", [[0, 1, 2, 2]])], "twice"),
        (POINTS, [("line", [[0, 1], [2, 3], [4, 5]])], "no two cells share a node"),
        (np.where(POINTS == 3, np.nan, POINTS), CELLS[:1], "point 5 of 6 .* finite"),
    ],
)
def test_unusable_meshes(tmp_path, suffix, points, cells, message):
    path = tmp_path / f"m{suffix}"
    options = {"file_format": "gmsh22"} if suffix == ".msh" else {}
    write(path, points, cells, **options)
    with pytest.raises(InputError, match=f"m{suffix}: .*({message})"):
        read_mesh(path)


def test_a_missing_hdf5_file_is_named(tmp_path):
    write(tmp_path / "m.xdmf")
    shutil.move(tmp_path / "m.h5", tmp_path / "other.h5")
    with pytest.raises(
        InputError, match=r"m\.xdmf: <Geometry>: 'm\.h5': cannot be read: no such file"
    ):
        read_mesh(tmp_path / "m.xdmf")


def test_gmsh_files_need_neither_meshio_nor_h5py():
    code = (
        "import sys; from trrbml.files.meshes import read_mesh; read_mesh(sys.argv[1]); "
        "print(sorted({'meshio', 'h5py'} & set(sys.modules)))"
    )
    output = subprocess.check_output([sys.executable, "-c", code, FIXTURES / "wall-2.2.msh"])
    assert output.strip() == b"[]"
