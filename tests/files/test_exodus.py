"""Exodus files in each kind of netCDF, with the sides numbered as the format's manual has them."""

import sys

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import read_mesh

CUBE = "000 200 220 020 002 202 222 022"
EDGES = "100 210 120 010 001 201 221 021 102 212 122 012"
CENTRES = "111 110 112 011 211 101 121"
STRIP = "00 10 11 01 30 31"
STRIP_BLOCKS = [("TRI3", [[1, 2, 3], [1, 3, 4]]), ("quad", [[2, 5, 6, 3]])]


def names(*words):
    return np.array([list(word.ljust(33, "\0")) for word in words], "S1")


def write(path, points, blocks, side_sets=(), storage="classic", **arrays):
    """A side set is a list of pairs of an element and a side. Their IDs are 10, 20 and so on."""
    arrays |= zip(
        ["coordx", "coordy", "coordz"],
        np.array([list(point) for point in points.split()], float).T,
        strict=False,
    )
    types = {f"connect{n}": element for n, (element, _) in enumerate(blocks, 1)}
    arrays |= {name: np.int32(nodes) for name, (_, nodes) in zip(types, blocks, strict=True)}
    for number, pairs in enumerate(side_sets, 1):
        arrays[f"elem_ss{number}"], arrays[f"side_ss{number}"] = np.int32(pairs).T
        arrays["ss_prop1"] = 10 * np.arange(1, number + 1, dtype=np.int32)
    if storage == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
            for name, element in types.items():
                file[name].attrs["elem_type"] = np.bytes_(element)
        return path
    if storage == "classic":
        file = netcdf_file(path, "w")
    else:
        file = pytest.importorskip("netCDF4").Dataset(path, "w", format=storage)
    with file:
        for name, values in arrays.items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            (variable := file.createVariable(name, values.dtype, axes))[:] = values
            if name in types:
                variable.elem_type = types[name]
    return path


@pytest.mark.parametrize("storage", ["classic", "hdf5", "NETCDF4", "NETCDF3_64BIT_DATA"])
def test_blocks_and_sets(tmp_path, storage):
    path = write(
        tmp_path / "m.exo",
        STRIP,
        STRIP_BLOCKS,
        [[(2, 3)], [(1, 1), (3, 1)]],
        storage,
        eb_names=names("", "rock wool"),
        ss_names=names("left", ""),
        ns_names=names("right", ""),
        node_ns1=np.int32([5, 6]),
        node_ns2=np.int32([3, 4]),
        els_prop1=np.int32([7]),
    )
    mesh = read_mesh(path)
    assert region_measures(mesh) == pytest.approx({"block1": 1, "rock wool": 2})
    assert boundary_measures(mesh) == pytest.approx({"left": 1, "20": 3, "right": 1, "nodes2": 1})
    assert list(mesh.region_aliases) == ["block2"]
    assert mesh.notes == ("element sets are left out: '7'",)


@pytest.mark.parametrize(
    ("element", "points", "sides", "first"),
    [
        ("BAR2", "0 1", "1 2", 1),
        ("TRI3", "00 10 01", "12 23 31", 1),
        ("TRI3", "000 100 010", "12 23 31", 1),
        ("TRI3", "000 100 010", "12 23 31", 3),
        ("QUAD4", "000 100 110 010", "12 23 34 41", 1),
        ("SHELL4", "000 100 110 010", "12 23 34 41", 3),
        ("TETRA4", "000 100 010 001", "124 234 143 132", 1),
        ("PYRAMID5", "000 100 110 010 001", "125 235 345 415 1432", 1),
        ("WEDGE", "000 100 010 001 101 011", "1254 2365 1463 132 456", 1),
        ("HEX8", CUBE, "1265 2376 3487 1584 1432 5678", 1),
    ],
)
def test_numbers_of_sides(tmp_path, element, points, sides, first):
    blocks = [(element, [range(1, len(points.split()) + 1)])]
    sets = [[(1, first + index)] for index in range(len(sides.split()))]
    mesh = read_mesh(write(tmp_path / "m.e", points, blocks, sets))
    found = [
        {str(node + 1) for facets in mesh.boundaries[f"{n}0"].values() for node in facets.ravel()}
        for n in range(1, len(sets) + 1)
    ]
    assert found == [set(side) for side in sides.split()]


@pytest.mark.parametrize("element", ["TRI3", "TRISHELL3"])
def test_a_side_set_on_the_face_of_a_shell_is_noted(tmp_path, element):
    blocks = [(element, [[3, 1, 2], [1, 3, 4]])]
    mesh = read_mesh(write(tmp_path / "m.e", "000 100 110 010", blocks, [[(1, 1), (2, 1)]]))
    assert not mesh.boundaries
    assert mesh.notes == ("side sets on the faces of shells are left out: '10'",)


@pytest.mark.parametrize(
    "points",
    [
        f"{CUBE} {EDGES}",
        f"{CUBE} {EDGES} {CENTRES}",
        f"{CUBE} 100 210 120 010 102 212 122 012 001 201 221 021",  # As meshio writes them.
    ],
)
def test_second_order_hexahedra(tmp_path, points):
    blocks = [("HEX", [range(1, len(points.split()) + 1)])]
    mesh = read_mesh(write(tmp_path / "m.e", points, blocks, [[(1, 2)]]))
    assert region_measures(mesh) == pytest.approx({"block1": 8})
    assert boundary_measures(mesh) == pytest.approx({"10": 4})
    assert all((mesh.points[nodes, 0] == 2).all() for nodes in mesh.boundaries["10"].values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"side_sets": [[(4, 1)]]}, "element 4 does not exist"),
        ({"side_sets": [[(3, 5)]]}, "a quad has no side 5"),
        ({"node_ns1": np.int32([7])}, "'nodes1' refers to a point that does not exist"),
        ({"blocks": [("TRI4", [[1, 2, 3, 4]])]}, "'TRI4' with 4 nodes are not supported"),
        ({"blocks": [("TETRA8", [[1] * 8])]}, "'TETRA8' with 8 nodes are not supported"),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write(tmp_path / "m.e", STRIP, **{"blocks": STRIP_BLOCKS} | changes))


def test_names_that_were_never_written(tmp_path):
    with h5py.File(write(tmp_path / "m.e", STRIP, STRIP_BLOCKS, storage="hdf5"), "r+") as file:
        file.create_dataset("eb_names", (2, 33), "S1")
    assert list(read_mesh(tmp_path / "m.e").regions) == ["block1", "block2"]


def test_cdf5_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    (tmp_path / "m.exo").write_bytes(b"CDF\x05")
    with pytest.raises(InputError, match=r"m\.exo: .*pip install netCDF4"):
        read_mesh(tmp_path / "m.exo")
