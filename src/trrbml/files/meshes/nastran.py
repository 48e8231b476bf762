"""Prepare Nastran bulk data for meshio, and check them for what it would misread."""

import re
from collections.abc import Iterator

from meshio.nastran._nastran import nastran_to_meshio_type

from trrbml.errors import InputError
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.notes import left_out
from trrbml.files.text import utf8_or_cp1252

_REFUSED = re.compile(
    rb"(?im)^(INCLUDE|GRDSET|CQUAD(X\d?)?|CTRIAX|CTRAX3|CPLST[NS]\d|C[A-Z]+\d*(?=\*))\b"
)
_AXISYMMETRIC = {"CTRAX6", "CTRIAX6"}
_FIELD_WIDTH, _LAST_COLUMN = 8, 72
_HEXAHEDRON_FIELDS = 22
"""A CHEXA has its own number, that of its property and up to 20 nodes."""


def bulk_data(data: bytes) -> str:
    """Return the cards with the line BEGIN BULK and the continuation marks that meshio needs."""
    if skipped := _REFUSED.search(data):
        line = data.count(b"\n", 0, skipped.start()) + 1
        raise InputError(f"line {line}: meshio cannot read this {utf8_or_cp1252(skipped[0])} card")
    if b"ENDDATA" not in data:
        raise InputError("there is no ENDDATA; is the file cut short?")
    text = re.sub(r"\r\n?", "\n", data.decode("ascii", "ignore"))
    text = re.split(r"(?m)^[ \t]*BEGIN BULK.*\n", text, maxsplit=1)[-1]
    text = re.sub(r"(?m)^ (?= {7,}\d)", "+", text)
    for fields in _cards(text, "CHEXA"):
        if (given := sum(map(bool, fields))) > _HEXAHEDRON_FIELDS:
            raise InputError(
                f"CHEXA {fields[0][:20]} has {given - 2} nodes, but Nastran allows 20 at most; "
                "save the mesh as .msh, or with Mesh.SecondOrderIncomplete = 1 in Gmsh"
            )
    return "BEGIN BULK\n" + text


def add_properties(contents: Contents, text: str) -> None:
    """Take the symmetry and the thickness from the cards, and note the elements that are lost."""
    names = set(re.findall(r"(?m)^(?:C(?!ORD|END)|RB|MPC)[A-Z0-9]*", text))
    known = names & nastran_to_meshio_type.keys()
    contents.notes += left_out("elements and constraints of these types", sorted(names - known))
    if contents.dimension != 2:
        return
    plane = {name for name in known if nastran_to_meshio_type[name].startswith(("tri", "quad"))}
    contents.set_symmetry(plane & _AXISYMMETRIC, plane - _AXISYMMETRIC)
    used = contents.groups(2)
    shells = (fields for fields in _cards(text, "PSHELL") if len(fields) > 2 and fields[2])
    contents.check_thickness(
        {f"PSHELL {number}": _real(size) for number, _, size, *_ in shells if number in used}
    )


def _cards(text: str, name: str) -> Iterator[list[str]]:
    """Yield the fields of each card with this name, in any of the three formats."""
    for card in re.finditer(rf"(?m)^{name}(\*?)[ ,].*(?:\n[+*,$].*)*", text):
        fields, width = [], _FIELD_WIDTH * (2 if card[1] else 1)
        for line in card[0].split("\n"):
            if line.startswith("$"):
                continue
            if "," in line:
                fields += [field for field in line.split(",")[1:] if not field.startswith("+")]
            else:
                starts = range(_FIELD_WIDTH, _LAST_COLUMN, width)
                fields += [line[start : start + width] for start in starts]
        yield [field.strip() for field in fields]


def _real(field: str) -> str:
    """Spell a number as Python does. Nastran may leave out the E before an exponent."""
    return re.sub(r"(?<=[\d.])(?=[+-])", "e", field)
