"""Read the other formats of volume meshes that meshio knows.

Its readers print what they skip, and some never return from a file that is cut short. So they run
in a process of their own, whose output is captured and whose time is limited.
"""

import pickle
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np

from trrbml import limits
from trrbml.errors import InputError
from trrbml.files.meshes import meshio_process
from trrbml.files.meshes.contents import Contents
from trrbml.files.meshes.objects import meshio_contents
from trrbml.files.meshes.text import check_file, mesh_bytes
from trrbml.files.text import utf8_or_cp1252

_NO_VOLUMES = {"obj", "off", "ply", "stl", "svg", "wkt"}
_SECONDS = 30.0
"""meshio's process may take this long, plus the file's size over `_BYTES_PER_SECOND`."""
_BYTES_PER_SECOND = 1e5
_MEMORY_PER_BYTE = 10
_SKIPPED_CELLS_WARNING = re.compile(
    r"cells that meshio cannot handle \(type \d+\)|End-of-file reached|could not parse line"
    r"|doesn't know Gmf(Edges|Triangles|Quadrilaterals|Tetrahedra|Hexahedra|Prisms|Pyramids)\w*"
    r"|expected \d+ markers"
)
"""These warnings from meshio mean that a part of the mesh is missing."""


def read(path: Path) -> Contents:
    file_format = _format(path)
    limits.check_memory("file size", _MEMORY_PER_BYTE * check_file(path))
    if file_format == "tecplot" and len(re.findall(rb"(?im)^[ \t]*ZONE\b", mesh_bytes(path))) > 1:
        raise InputError("there are several zones; export exactly one")
    with TemporaryDirectory() as folder:
        if file_format == "nastran":
            path = _bulk_data(path, Path(folder))
        mesh = _run_meshio(file_format, path, Path(folder, "mesh.pickle"))
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise InputError(
            "GRID: local coordinate systems are not supported; export in the basic one"
        )
    if file_format == "exodus":
        _name_blocks(mesh)
    if file_format == "flac3d":
        _localise_sets(mesh)
    return meshio_contents(mesh)


def _format(path: Path) -> str:
    for ending, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(ending) and formats[0] not in _NO_VOLUMES:
            return str(formats[0])
    raise InputError(
        "unknown mesh format; the name must end in .msh (Gmsh), .xdmf, .med, .inp (Abaqus), .vtu "
        "or as another volume mesh that meshio reads, such as .vtk, .mesh, .bdf or .exo"
    )


def _run_meshio(file_format: str, path: Path, out: Path) -> meshio.Mesh:
    command = [sys.executable, "-P", meshio_process.__file__, file_format, str(path), str(out)]
    seconds = _SECONDS + path.stat().st_size / _BYTES_PER_SECOND
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds, check=False
        )
    except subprocess.TimeoutExpired:
        raise InputError(
            f"meshio found no end to the {file_format} data in {seconds:.0f} s; are they cut short?"
        ) from None
    if done.returncode:
        raise InputError(f"meshio's {file_format} reader stopped with status {done.returncode}")
    with out.open("rb") as file:
        result = pickle.load(file)
    if isinstance(result, str):
        raise InputError(result)
    printed = re.sub(r"\x1b\[[\d;]*m", "", utf8_or_cp1252(done.stderr))
    if loss := _SKIPPED_CELLS_WARNING.search(" ".join(printed.split())):
        raise InputError(f"meshio would leave out a part of the mesh ({loss[0]})")
    return result


def _bulk_data(path: Path, folder: Path) -> Path:
    """Copy a Nastran file, adding the optional line BEGIN BULK, which meshio needs."""
    data = mesh_bytes(path)
    if skipped := re.search(rb"(?im)^(INCLUDE|GRDSET|CQUADX?|CTRIAX|C[A-Z]+\d*(?=\*))\b", data):
        line = data.count(b"\n", 0, skipped.start()) + 1
        raise InputError(f"line {line}: meshio cannot read this {utf8_or_cp1252(skipped[0])} card")
    if b"ENDDATA" not in data:
        raise InputError("there is no ENDDATA; is the file cut short?")
    start = b"" if b"BEGIN BULK" in data else b"BEGIN BULK\n"
    (copy := folder / "mesh.bdf").write_bytes(start + data.decode("ascii", "ignore").encode())
    return copy


def _name_blocks(mesh: meshio.Mesh) -> None:
    """Make a set of each Exodus block, whose name and number meshio drops."""
    for index, block in enumerate(mesh.cells):
        if block.type in ("hexahedron20", "hexahedron27"):
            raise InputError(f"block {index + 1}: meshio misorders the nodes of a {block.type}")
        mesh.cell_sets[f"block{index + 1}"] = [
            np.arange(len(block) if other is block else 0) for other in mesh.cells
        ]


def _localise_sets(mesh: meshio.Mesh) -> None:
    """Renumber meshio's FLAC3D sets within each block, and drop cell data that are not tags."""
    starts = np.cumsum([0, *map(len, mesh.cells)])[:-1]
    for members in mesh.cell_sets.values():
        members[:] = [rows - start for rows, start in zip(members, starts, strict=True)]
    mesh.cell_data.clear()
