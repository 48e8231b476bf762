"""Tell a mesh file's format from its content, or else from the ending of its name."""

import codecs
import re
import zlib
from contextlib import suppress
from pathlib import Path

from trrbml.errors import InputError
from trrbml.files.meshes.hdf5 import HDF5_MARK, open_hdf5
from trrbml.files.meshes.text import GZIP_MARK, GZIP_WINDOW
from trrbml.files.text import marked_encoding

_HEAD_BYTES = 2**16
"""This much of a file's start is searched for the marks of a format."""

_ENDINGS = {
    ending: name
    for name, endings in {
        "gmsh": ".msh .msh2 .msh4",
        "xdmf": ".xdmf .xmf",
        "med": ".med",
        "abaqus": ".inp",
        "vtu": ".vtu",
        "exodus": ".e .exo .ex2",
        "netgen": ".vol .vol.gz",
        "unv": ".unv",
        "comsol": ".mphtxt .mphbin .mph",
        "ansys": ".cdb",
        "fluent": ".cas .msh.gz .msh.h5 .cas.gz .cas.h5",
    }.items()
    for ending in endings.split()
}
_SURFACE_FORMATS = {"obj", "off", "ply", "stl", "svg", "wkt"}

_MARKS = {
    "exodus": rb"\ACDF[\x01\x02\x05]",
    "vtk": rb"\A\s{0,99}# vtk DataFile",
    "gmsh": rb"^[ \t]{0,99}\$MeshFormat\b",
    "xdmf": rb"<Xdmf[\s>]",
    "vtu": rb"<VTKFile\s",
    "dolfin-xml": rb"<dolfin[\s>]",
    "netgen": rb"^mesh3d[ \t]*$",
    "medit": rb"^[ \t]{0,99}MeshVersionFormatted\b",
    "su2": rb"^NDIME *=",
    "ls-dyna": rb"^\*KEYWORD\b",
    "abaqus": rb"(?i)^[ \t]{0,99}\*(?:HEADING|NODE|ELEMENT|PART|INCLUDE)[ \t]*(?:,|$)",
    "nastran": rb"^(?:BEGIN BULK|GRID\*?[ ,]+\d)",
    "tecplot": rb"(?i)^[ \t]{0,99}VARIABLES *= *[\"X]",
    "avsucd": rb"\A(?:#.*\n)*[ \t]*\d+(?:[ \t]+\d+){4}[ \t]*\n",
    "unv": rb"\A\s{0,99}-1[ \t]*\n[ \t]*\d+[ \t]*\n",
    "comsol": rb"^# (?:Created by COMSOL|Major & minor version)",
    "ansys": rb"(?i)^(?:NBLOCK,|/PREP7|/COM, *ANSYS)",
    "fluent": rb"\A\s{0,99}\((?:0|1|2|10)[ (\"]",
    "gambit": rb"^\*\* GAMBIT NEUTRAL FILE",
    "mfem": rb"\AMFEM .{0,20}mesh",
    "cad": rb"\A(?:ISO-10303-21|DBRep_DrawableShape|\s{0,99}CASCADE Topology)",
}
"""Each format is known by this pattern. Where several match, the name or else the first decides."""
_HDF5_MEMBERS = {"med": "ENS_MAA", "exodus": "num_el_blk"}

_CONVERSIONS = {
    "unv": (
        "an I-DEAS universal file (UNV)",
        "export MED from Salome, or convert it with Gmsh: gmsh FILE.unv -save -o FILE.msh",
    ),
    "comsol": ("a COMSOL file", "export the mesh from COMSOL as a Nastran file (.nas or .bdf)"),
    "ansys": (
        "an Ansys APDL file",
        "export the mesh from Ansys Mechanical as a Nastran or Abaqus input file",
    ),
    "fluent": (
        "an Ansys Fluent mesh",
        "export it from Fluent as a Nastran or Abaqus file, or convert it to VTU with ParaView",
    ),
    "ls-dyna": ("an LS-DYNA keyword file", "export it from LS-PrePost as a Nastran file"),
    "gambit": ("a GAMBIT neutral file", "export the mesh as a Gmsh, Nastran or Abaqus file"),
    "mfem": ("an MFEM mesh", "convert it to VTU with MFEM's Mesh::PrintVTU"),
    "cad": ("a CAD geometry", "mesh it in Gmsh or Salome, and save it as .msh or .med"),
}
"""These formats are not read. Each has its description, and the way to one that is read."""


def mesh_format(path: Path) -> str:
    """Return the name of the file's format, as meshio spells it."""
    named, found = _by_name(path), _by_content(path)
    name = found[0] if found and named not in found else named
    if name in _CONVERSIONS:
        raise InputError("this is {}, which is not read; {}".format(*_CONVERSIONS[name]))
    if name is None:
        raise InputError(
            "unknown mesh format; save it as .msh (Gmsh), .xdmf, .med, .inp (Abaqus), .vtu, .exo, "
            ".vol or another volume mesh that meshio reads, such as .vtk, .mesh or .bdf"
        )
    return name


def _by_name(path: Path) -> str | None:
    name = path.name.lower()
    for ending, known in _ENDINGS.items():
        if name.endswith(ending):
            return known
    import meshio

    for ending, formats in meshio.extension_to_filetypes.items():
        if name.endswith(ending) and formats[0] not in _SURFACE_FORMATS:
            return str(formats[0])
    return None


def _by_content(path: Path) -> list[str]:
    """Return the formats whose marks the file has. Its reader reports why it cannot be read."""
    head = b""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
    if head.startswith(HDF5_MARK):
        with suppress(InputError), open_hdf5(path) as members:
            return [name for name, member in _HDF5_MEMBERS.items() if member in members]
        return []
    if head.startswith(GZIP_MARK):
        with suppress(zlib.error):
            head = zlib.decompressobj(GZIP_WINDOW).decompress(head, _HEAD_BYTES)
        return ["netgen"] if re.search(_MARKS["netgen"], head, re.MULTILINE) else []
    if encoding := marked_encoding(head):
        head = head.decode(encoding, "replace").encode().removeprefix(codecs.BOM_UTF8)
    head = re.sub(rb"\r\n?", b"\n", head)
    return [name for name, mark in _MARKS.items() if re.search(mark, head, re.MULTILINE)]
