"""Abaqus's syntax, sections and surfaces, on two unit squares side by side."""

import re

import meshio
import pytest

from trrbml.errors import InputError
from trrbml.fem.measures import boundary_measures, region_measures
from trrbml.files.meshes import read_mesh

SQUARES = """*NODE
1,0,0
2,1,0
3,1,1
4,0,1
5,2,0
6,2,1
*ELEMENT,TYPE=DC2D4,ELSET=A
1,1,2,3,4
*ELEMENT,TYPE=DC2D4,ELSET=B
2,2,5,6,3
"""
SURFACES = """*SURFACE,NAME=skin
A,
B,
*SURFACE,NAME=around A
A,S1
A,S2
A,S3
A,S4
*SURFACE,NAME=n1,TYPE=NODE
1
2
*SURFACE,NAME=n2,TYPE=NODE
2
5
"""


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "m.inp").write_text(text)
        return read_mesh(tmp_path / "m.inp")

    return read_text


@pytest.mark.parametrize(
    "cards",
    [
        "*ELS, ELS=C, GENER\n1, 3, 2\n*ELSET, ELSET=C\n2",
        "* el set , el set = C , gen erate\n1, 2, 1",
        "*ELSET, ELSET=C,\nGENERATE\n1, 2, 1",
        "*ELSET, ELSET=my set\nA\n*ELSET, ELSET=C\nMYSET, B\n*END",
        "*NOD\n7,4,0\n8,4,1\n*ELEM, TY=DC 2D4, EL=C\n3,5,7,8,6",
        "*ELSET, ELSET=C\nA, B\n*EL FILE\nHFL\n*ELEMENT OUTPUT, ELSET=C\nHFL\n*NODE PRINT\nNT",
    ],
)
def test_abbreviations_and_blanks(read, cards):
    assert region_measures(read(SQUARES + cards))["C"] == pytest.approx(2)


def test_abbreviated_parts_and_instances(read):
    text = f"*PART,NA=P\n{SQUARES}*ENDPART\n*ASSEM\n*INST,NA=I,PA=P\n1,0,0\n*END INST\n*END ASS"
    mesh = read(text + "\n*PART,NAME=spare\n*END PART")
    assert mesh.points[:, 0].min() == 1
    assert mesh.notes == ("parts without an instance are left out: 'SPARE'",)


@pytest.mark.parametrize(
    ("operation", "names", "length"),
    [
        ("UNION", "skin\naround A", 7),
        ("inter", "skin, around A", 3),
        ("DIFFERENCE", "skin, around A", 3),
        ("DIFF", "around A, skin", 1),
        ("UNION", "n1, n2", 2),
    ],
)
def test_combined_surfaces(read, operation, names, length):
    mesh = read(f"{SQUARES}*SURF, NAME=new, COMB={operation}\n{names}\n{SURFACES}")
    assert boundary_measures(mesh)["new"] == pytest.approx(length)


def test_surfaces_of_instances_are_combined_in_the_assembly(read):
    instances = "".join(f"*INSTANCE,NAME={n},PART=P\n0,{n},0\n*END INSTANCE\n" for n in (2, 4))
    part = f"*PART,NAME=P\n{SQUARES}{SURFACES}*END PART\n"
    mesh = read(f"{part}{instances}*SURFACE,NAME=new,COMBINE=UNION\n2.skin,4.skin")
    assert boundary_measures(mesh)["new"] == pytest.approx(12)


@pytest.mark.parametrize(
    ("cards", "note"),
    [
        ("*SURFACE,NAME=c,CROP\nskin\n0,0,0,1,1,1\n*SURFACE,NAME=u,COMBINE=UNION\nc", "'c', 'u'"),
        ("*SURFACE,NAME=die,TYPE=SEGMENTS\nSTART,0,0", "analytical.*'die'"),
        ("*SURFACE,NAME=top\nA,SPOS", "faces of shells are left out: 'top'"),
        ("*NSET,NSET=probe\n3", "cover no facet are left out: 'probe'"),
        ("*ELSET,ELSET=_picked,INTERNAL\n1", "internal sets are left out: '_picked'"),
        ("*ELSET,ELSET=none", "without members are left out: 'none'"),
        ("*ELSET,ELSET=G,GENRATE\n1,2", "ELSET, GENRATE"),
        ("*GAP CONDUCTANCE\n1,0", "GAP CONDUCTANCE"),
        ("*ELEMENT,TYPE=DC1D2,ELSET=wire\n9,1,6", "not on the body are left out: 'wire'"),
        ("*ELEMENT,TYPE=DC1D2\n9,1,6", "in no boundary are left out: 1 line"),
        ("*SOLID SECTION,ELSET=A\n.01\n*SOLID SECTION,ELSET=B\n1.D-2,", "thickness of 0.01"),
        ("*SHELL SECTION,ELSET=A,COMPOSITE\n1,3,M\n2,3,M\n*SHELL SECTION,ELSET=B\n3,5", "of 3"),
    ],
)
def test_what_is_left_out_is_noted(read, cards, note):
    (found,) = read(SQUARES + SURFACES + cards).notes
    assert re.search(note, found)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("*EL, ELSET=C\n1", "line 26: 'EL' may stand for ELEMENT or ELSET"),
        ("*SURFACE,NAME=u,COMBINE=UNION\nskim", "no surface 'skim'; did you mean 'skin'"),
        ("*SURFACE,NAME=u,COMBINE=UNION\nskin,n1", "nodes and of elements cannot be combined"),
        ("*SURFACE,NAME=u,COMBINE=DIFFERENCE\nskin", "exactly two"),
        ("*SURFACE,NAME=u,COMBINE=XOR\nskin,skin", "must be UNION"),
        ("*SOLIDSEC,EL=A,M=steel\n,\n*SOLID SECTION,ELSET=B\n2", "thickness is 1 in .* but 2 in"),
        ("*SHELL SECTION,ELSET=A\n<t1>\n*SHELL SECTION,ELSET=B\n<t2>", "<t1> in .* but <t2>"),
        ("*SHELL SECTION,ELSET=A,NODAL THICK\n1", "NODAL THICKNESS is not supported"),
        ("*ELEMENT,TYPE=CAX3\n3,1,2,3", "axisymmetric elements CAX3 are mixed with .* DC2D4"),
    ],
)
def test_refusals(read, cards, message):
    with pytest.raises(InputError, match=message):
        read(SQUARES + SURFACES + cards)


def test_only_the_bodys_sections_count(read):
    wire = "*ELEMENT,TYPE=DC1D2,ELSET=wire\n9,1,2\n*SOLID SECTION,ELSET=wire\n1e-6\n"
    assert read(f"{SQUARES}{wire}*SOLID SECTION,ELSET=A\n1.").notes == ()
    rods = "*NODE\n1,0\n2,1\n3,2\n*ELEMENT,TYPE=DC1D2,ELSET=A\n1,1,2\n*ELEMENT,TYPE=DC1D2,ELSET=B\n"
    with pytest.raises(InputError, match=r"cross-section is 1 in .* but 2 in"):
        read(f"{rods}2,2,3\n*SOLID SECTION,ELSET=A\n1\n*SOLID SECTION,ELSET=B\n2")


@pytest.mark.parametrize("element", ["DCAX4", "CAX4RT", "DCCAX4", "CGAX4"])
def test_axisymmetric_elements(read, element):
    assert read(SQUARES.replace("DC2D4", element)).symmetry == "cylindrical"


def test_meshios_quadrilaterals_demand_no_symmetry(read, tmp_path):
    mesh = read(SQUARES)
    meshio.write(tmp_path / "converted.inp", meshio.Mesh(mesh.points, mesh.cells))
    converted = read_mesh(tmp_path / "converted.inp")
    assert mesh.symmetry is converted.symmetry is None
    assert "CAX4P is not taken as axisymmetric" in converted.notes[0]


def test_a_collapsed_brick_is_a_prism_with_its_surfaces(read):
    nodes = "*NODE\n1,0,0,0\n2,3,0,0\n3,0,4,0\n4,0,0,1\n5,3,0,1\n6,0,4,1\n"
    surfaces = "".join(f"*SURFACE,NAME=s{n}\n1,S{n}\n" for n in range(1, 7))
    mesh = read(f"{nodes}*ELEMENT,TYPE=DC3D8,ELSET=A\n1,1,2,3,3,4,5,6,6\n{surfaces}")
    assert list(mesh.cells) == ["wedge"]
    assert region_measures(mesh) == pytest.approx({"A": 6})
    assert boundary_measures(mesh) == pytest.approx({"s1": 6, "s2": 6, "s3": 3, "s4": 5, "s6": 4})
    with pytest.raises(InputError, match="twice"):
        read(f"{nodes}*ELEMENT,TYPE=DC3D8\n1,1,2,1,3,4,5,4,6")
