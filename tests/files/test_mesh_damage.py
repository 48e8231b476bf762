"""A damaged file gives the whole mesh or a short error, and prints nothing."""

import random
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from trrbml.errors import InputError
from trrbml.files.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("error")

FIXTURES = Path(__file__).parent / "meshes"
CONVERTED = {
    "text.vtu": {"binary": False},
    "zlib.vtu": {},
    "plain.vtu": {"compression": None},
    "text.xdmf": {"data_format": "XML"},
}
FUZZED = [*sorted(p.name for p in FIXTURES.glob("wall*.[mi][sn][hp]")), "assembly.inp", *CONVERTED]
FUZZED_WITH_ANY_SIZE = [
    "hybrid.msh",
    "netgen-2404.vol",
    "netgen-2608.vol",
    "faults/a2-thickness.inp",
    "faults/a5-combine.inp",
    "faults/m9-side-set.exo",
    "faults/x1-set.xdmf",
    "faults/x2-include.xdmf",
]
WORDS = [
    b"-1",
    b"0",
    b"60000000000",
    b"9" * 30,
    b"nan",
    b"1e999",
    b"0.5",
    b"x",
    b"\xff\xff\xff\x7f",
]
ROUNDS = 100


def original(name, folder):
    if name not in CONVERTED:
        return (FIXTURES / name).read_bytes()
    mesh = read_mesh(FIXTURES / "wall-2.2.msh")
    tags = {"tag": [np.full(len(nodes), nodes.shape[1]) for nodes in mesh.cells.values()]}
    points = np.pad(mesh.points, [(0, 0), (0, 1)])
    meshio.write(folder / name, meshio.Mesh(points, mesh.cells, cell_data=tags), **CONVERTED[name])
    return (folder / name).read_bytes()


def damaged(data, rng):
    at = rng.randrange(len(data))
    lines = data.splitlines(keepends=True)
    row = rng.randrange(len(lines))
    return rng.choice(
        [
            data[:at],
            data[:at] + data[at + rng.randint(1, 40) :],
            data[:at] + rng.randbytes(1) + data[at + 1 :],
            data[:at] + rng.choice(WORDS) + data[at + rng.choice([0, 1, 4]) :],
            b"".join(lines[:row] + lines[row + 1 :]),
            b"".join(lines[: row + 1] + lines[row:]),
        ]
    )


@pytest.mark.parametrize("name", FUZZED + FUZZED_WITH_ANY_SIZE)
@pytest.mark.long
def test_fuzz(tmp_path, capfd, name):
    data, path, rng = original(name, tmp_path), tmp_path / Path(name).name, random.Random(name)
    capfd.readouterr()
    for _ in range(ROUNDS):
        path.write_bytes(damaged(data, rng))
        try:
            mesh = read_mesh(path)
        except InputError as error:
            cause = str(error).removeprefix(f"{path}: ")
            assert cause != str(error) and "\n" not in cause and len(cause) < 300
            continue
        assert np.isfinite(mesh.points).all()
        used = np.unique(np.concatenate([nodes.ravel() for nodes in mesh.cells.values()]))
        assert np.array_equal(used, np.arange(len(mesh.points)))
        if name in FUZZED and path.suffix != ".inp":  # Abaqus files state no counts.
            assert sum(map(len, mesh.cells.values())) >= 12
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("fraction", [0.01, 0.3, 0.99])
def test_truncated_hdf5(tmp_path, fraction):
    data = (FIXTURES / "wall.med").read_bytes()
    (tmp_path / "m.med").write_bytes(data[: int(fraction * len(data))])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_mesh(tmp_path / "m.med")


@pytest.mark.parametrize(("size", "message"), [(6 * 10**10, "limit"), (45, "never written")])
def test_a_dataset_without_data(tmp_path, size, message):
    with h5py.File(shutil.copy(FIXTURES / "wall.med", tmp_path), "r+") as file:
        (mesh,) = file["ENS_MAA"].values()
        (step,) = mesh.values()
        del step["NOE/COO"]
        step.create_dataset("NOE/COO", (size,), float, chunks=(10,))
    with pytest.raises(InputError, match=f"NOE/COO.*{message}"):
        read_mesh(tmp_path / "wall.med")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("wall-2.2.msh", "$Nodes\n15", "$Nodes\n60000000000", "before the 60,000,000,000 entries"),
        ("wall-2.2-binary.msh", "$Nodes\n15", "$Nodes\n60000000000", "60,000,000,000 entries"),
        ("wall-2.2.msh", "$Nodes\n15", "$Nodes\n14", "more data than announced"),
        ("wall-2.2.msh", "$Elements\n", "$Elements\n6000000000", "more than the limit"),
        ("wall-2.2.msh", "\n2 1 0 0.5", "\n2 1 0 0,5", "line 16: expected a number, found '0,5'"),
        ("wall-2.2.msh", "\n2 1 0 0.5", "\n1 1 0 0.5", "node 1 is defined twice"),
        ("wall-2.2.msh", "\n1 15 2", "\n1 15 " + "9" * 30, "element 1 of .* is damaged"),
        ("wall-2.2.msh", "2.2 0 8", "3 0 8", "version 3.0 is not read"),
        ("wall-2.2.msh", "$EndElements", "", "cut short"),
        ("wall-2.2.msh", '"brick"', '"2"', "one group's name and another's number"),
        ("split-2.2_2.msh", "", "", "only partition 2"),
        ("split-4.1_2.msh", "", "", "only partition 2"),
        ("assembly.inp", "*End Assembly", "", "ASSEMBLY on line 20 has no .END"),
        ("assembly.inp", "1, 1, 2, 3", "1, 1, 2", "line 9: each DC2D3 must have"),
        ("assembly.inp", "_top_s2", "_top_s3", "did you mean '_Top_S2'"),
        ("assembly.inp", "s2, S2", "s2, S4", "has no side 'S4'"),
        ("assembly.inp", "*Step", "*Tie", "TIE on line 44 is not supported"),
        ("assembly.inp", "*Step", "*Include, input=assembly.inp", "over and over"),
        (
            "assembly.inp",
            "*Step",
            "*Include, input=gone.inp",
            "'gone.inp': cannot be read: no such file",
        ),
        ("hybrid.inp", "type=C3D6", "type=C3D15", "C3D15 are not supported"),
        ("hybrid.msh", "\n3 2 6 2\n", "\n3 2 18 2\n", "wedge15 are not supported"),
        ("netgen-2608.vol", "points\n", "points\n6000000000", "points: 600,.* are announced"),
        ("netgen-2608.vol", " 2 1 0 0 6", " 2 1 0 0 5", "2D with 5 nodes are not supported"),
        ("netgen-2608.vol", "segmentsgi3", "segmentsgi9", "'edgesegmentsgi9' is not supported"),
        ("netgen-2608.vol", "\n2 rock wool", "", "materials: 2 are announced, but there are 1"),
        ("zlib.vtu", 'Cells="12"', 'Cells="60000000000"', "more than the limit"),
        ("zlib.vtu", 'Points="15"', 'Points="60000000000"', "180,000,000,000 numbers"),
        ("text.xdmf", '"15 3"', '"60000000000 3"', "180,000,000,000 numbers"),
    ],
)
def test_errors_name_the_place_and_the_cause(tmp_path, name, old, new, message):
    data = original(name, tmp_path)
    assert old.encode() in data
    (tmp_path / name).write_bytes(data.replace(old.encode(), new.encode(), 1))
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_mesh(tmp_path / name)


def test_bad_arguments(tmp_path):
    (tmp_path / "empty.msh").touch()
    (tmp_path / "folder.vtu").mkdir()
    for name, message in {
        "empty.msh": "is empty",
        "folder.vtu": "a folder",
        "gone.med": "no such file",
        "part.step": "unknown mesh format",
    }.items():
        with pytest.raises(InputError, match=message):
            read_mesh(tmp_path / name)
    for scale in (0, -1, np.nan, np.inf, 1e308):
        with pytest.raises(InputError, match="scale"):
            read_mesh(FIXTURES / "wall-2.2.msh", scale=scale)
