"""XDMF's sets and includes, on a quadrilateral of area 2 between two triangles in the file."""

import h5py
import pytest

from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import read_mesh

NAMESPACE = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
POINTS = "0 0 1 0 1 1 0 1 3 0 3 1"
GEOMETRY = f'<Geometry GeometryType="XY"><DataItem>{POINTS}</DataItem></Geometry>'
TOPOLOGY = '<Topology Type="Mixed"><DataItem>4 0 1 2 5 1 4 5 2 4 0 2 3</DataItem></Topology>'
BOTH = "/*[self::Topology or self::Geometry]"


def grid(more="", name="mesh"):
    return f'<Grid Name="{name}" GridType="Uniform">{TOPOLOGY}{GEOMETRY}{more}</Grid>'


def tags(name, values):
    return f'<Attribute Name="{name}" Center="Cell"><DataItem>{values}</DataItem></Attribute>'


def members(name, style, values):
    return f'<Set Name="{name}" {style}><DataItem>{values}</DataItem></Set>'


def document(grids):
    return f"<Xdmf {NAMESPACE}><Domain>{grids}</Domain></Xdmf>"


@pytest.fixture
def read(tmp_path):
    def read_grids(grids):
        (tmp_path / "m.xdmf").write_text(document(grids))
        return read_mesh(tmp_path / "m.xdmf")

    return read_grids


def test_sets_beside_tags(read):
    mesh = read(
        grid(
            tags("material", "1 1 2")
            + tags("T", "0.5 1 2")
            + members("wool", 'SetType="Cell"', "1")
            + members("1", 'Type="Cell"', "0 2")
            + members("floor", 'SetType="Node"', "0 1 4")
            + members("side", 'SetType="Face"', "0")
        )
    )
    assert region_measures(mesh) == pytest.approx({"1": 2.5, "2": 0.5, "wool": 2, "set:1": 1})
    assert boundary_measures(mesh) == pytest.approx({"floor": 3})
    assert [note.rpartition(": ")[2] for note in mesh.notes] == ["'T'", "'side'"]


def test_a_node_set_follows_its_grid_when_grids_are_joined(read):
    second = f"""<Grid><Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>
    <Geometry Type="XY"><DataItem>3 0 3 1 7 0</DataItem></Geometry>
    {members("floor", "", "0 2")}</Grid>"""
    assert boundary_measures(read(grid() + second)) == pytest.approx({"floor": 4})


@pytest.mark.parametrize(
    "pointers",
    [
        [f"xpointer(//Grid[@Name='mesh']{BOTH})"],
        [f"xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]{BOTH})"],
        ["element(/1/1/2/1)", "element(/1/1/2/2)"],
        ["xpointer(/Xdmf/Domain/Grid/Topology)", "xpointer(/Xdmf/Domain/Grid/Geometry)"],
    ],
)
def test_the_first_step_of_a_series_includes_the_mesh(read, pointers):
    includes = "".join(f'<xi:include xpointer="{pointer}"/>' for pointer in pointers)
    steps = "".join(f"<Grid>{includes}{tags('region', v)}</Grid>" for v in ("4 5 4", "6 6 6"))
    mesh = read(f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>{grid()}')
    assert region_measures(mesh) == pytest.approx({"4": 1, "5": 2})
    assert mesh.notes == ()


def test_included_tags_do_not_rename_the_others(read):
    include = f'<xi:include xpointer="xpointer(//Grid[1]{BOTH})"/>'
    mesh = read(f"{grid(tags('f', '1 2 1'))}<Grid>{include}{tags('material', '1 1 1')}</Grid>")
    assert region_measures(mesh) == pytest.approx({"1": 1, "2": 2, "material:1": 3})


@pytest.mark.parametrize(("values", "note"), [("1 2", "one value for each"), ("x", "found 'x'")])
def test_faulty_results_on_an_included_mesh_are_noted(read, values, note):
    include = f'<xi:include xpointer="xpointer(//Grid[1]{BOTH})"/>'
    mesh = read(f"{grid()}<Grid>{include}{tags('T', values)}</Grid>")
    assert list(mesh.regions) == ["all"] and note in mesh.notes[0]


@pytest.mark.parametrize("pointer", ["", 'xpointer="xpointer(//Xdmf/Domain/Grid)"'])
def test_an_included_file_finds_its_arrays_beside_itself(read, tmp_path, pointer):
    (folder := tmp_path / "my parts").mkdir()
    with h5py.File(folder / "x.h5", "w") as file:
        file["x"] = list(map(float, POINTS.split()))
    (folder / "tags.txt").write_text("7 8 7")
    text = grid(tags("t", '<xi:include href="tags.txt" parse="text"/>'))
    (folder / "a.xmf").write_text(document(text.replace(f">{POINTS}", ' Format="HDF">x.h5:/x')))
    mesh = read(f'<xi:include href="my%20parts/a.xmf" {pointer}/>')
    assert region_measures(mesh) == pytest.approx({"7": 1, "8": 2})


def test_includes_that_lead_nowhere(read):
    mesh = read(f'{grid()}<Grid Name="t"><xi:include xpointer="id(m)"/>{tags("t", "1")}</Grid>')
    assert [note.rpartition(": ")[2] for note in mesh.notes] == ["'t'", "'id(m)'"]
    spare = f'<xi:include href="gone.xmf"><xi:fallback>{grid()}</xi:fallback></xi:include>'
    assert region_measures(read(spare)) == pytest.approx({"all": 3})


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ('<xi:include href="gone.xmf"/>', "'gone.xmf': cannot be read: no such file"),
        ('<xi:include href="https://mesh.invalid/m.xmf"/>', "only the path of a local file"),
        ('<xi:include href="m.xdmf"/>', "go round in a circle"),
        ('<Grid><xi:include xpointer="xpointer(//Grid)"/></Grid>', "go round in a circle"),
        (grid(members("s", 'SetType="Cell"', "3")), "'s' must hold indices from 0 to 2"),
        (grid(members("s", 'SetType="Node"', "-1")), "'s' refers to a point that does not"),
    ],
)
def test_refusals(read, grids, message):
    with pytest.raises(InputError, match=message):
        read(grids)
